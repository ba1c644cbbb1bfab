"""The regression estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from wc_bayes.analysis.ahead import beside, free_axis, held_rows, read_held, rows_ahead, without_last
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import crossings
from wc_bayes.analysis.failures import failures
from wc_bayes.analysis.lives import life
from wc_bayes.analysis.quantities import summary
from wc_bayes.analysis.ring_weights import ring_weights
from wc_bayes.analysis.summary import faults_in_words, set_aside_table, steps_table
from wc_bayes.analysis.totals import contrast, total
from wc_bayes.errors import warn_data
from wc_bayes.estimator.base import Caster
from wc_bayes.fitting import steps
from wc_bayes.fitting.checks import checked_draws, checked_level, checked_levels
from wc_bayes.fitting.fitted import fitted_state, mean_and_sds
from wc_bayes.model.predictive import Predictive

# Numbers in one call's draws: 4 GB.
MOST_DRAWN = 5 * 10**8


class WeightCaster(RegressorMixin, Caster):
    """Predicts beyond the range of the data, with intervals that widen there.

    `WeightCaster().fit(X, y)` needs no settings; docs/reference.md lists them. X is an array, a DataFrame or a
    Dask DataFrame of numbers, dates and categories. With several targets, results gain a last axis of outputs.
    A row with a missing input is dropped from a fit, and is predicted as NaN.
    """

    def fit(self, X: Any, y: Any, sigma: Any = None, trials: Any = None) -> Self:
        """Fit the rows X to the target y.

        Args:
            sigma: Each row's error bar. Only their ratios count, as in SciPy's `curve_fit`, unless `noise` is set.
            trials: Under the binomial likelihood, each row's number of trials, or one number for all. y then counts
                successes, and forecasts are of their share.
        """
        fitted = steps.fit(self, X, y, classes=False, sigma=sigma, trials=trials)
        for message in faults_in_words(fitted):
            warn_data(message)
        return self._adopt(fitted)

    @property
    def set_aside_(self) -> pd.DataFrame:
        """The rows that were set aside as bad readings, under their positions in the training data."""
        return set_aside_table(fitted_state(self))

    @property
    def steps_(self) -> pd.DataFrame:
        """The steps that were found: the `input`, where each is `at`, and its `size` in the target's units."""
        return steps_table(fitted_state(self))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """The `median`, `lower`, `upper` and `meaning` of what was found, in the user's units, averaged over the forms.

        The rows are `noise`, `level` and `slope[<input>]`, at the upper edge of the leading input with the others at
        their medians, without seasons or autoregressive terms; `unit_slope[<unit>]`; and a formula's own sites. A slope
        along dates is per day. Whatever is constant within a unit has a `level_effect`, a `rate_effect` and a
        `pace_effect`: for each level of a category against its first, or for each unit of a number.
        """
        return summary(Axis.named(fitted_state(self), None), checked_level(level))

    def ring_weights(self, to: Any = None) -> pd.DataFrame:
        """mu_t and sigma_t in the user's units, over all the forms, along the leading input and as far as `to`.

        A row for each `ring` and `weight`, with `start`, `stop`, `rows`, `mu` and `sigma`. The "level" is the curve at
        the ring's middle, without seasons, and the "slope" is its rise across the ring, per day along dates.
        """
        return ring_weights(fitted_state(self), to)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation, noise included."""
        fitted = fitted_state(self, X)
        x, _ = fitted.encode(X)
        mean, curve, noise = self._shaped(fitted.map_predictive(x, "svi", mean_and_sds)).swapaxes(0, 1)
        return (mean.copy(), np.hypot(curve, noise)) if return_std else mean.copy()

    def predict_quantiles(self, X: Any, levels: Any, method: str = "svi") -> np.ndarray:
        """(rows, levels).

        "svi" takes the posterior's draws through the real model, and "linearised" is the first-order Gaussian.
        """
        fitted, levels = fitted_state(self, X), checked_levels(levels)
        x, _ = fitted.encode(X)
        return self._shaped(fitted.map_predictive(x, method, lambda predictive: predictive.quantiles(levels)))

    def predict_frame(self, X: Any, level: float = 0.9, method: str = "svi") -> pd.DataFrame:
        """A table with X's index: mean, std, lower, upper, beyond, curve_std, noise_std and median.

        `beyond` is a row's distance past the training data, as a share of their range; within the ranges, its
        distance from the combinations that were seen. With several targets, the columns are (target, statistic).
        """
        fitted, level = fitted_state(self, X), checked_level(level)
        (x, index), levels = fitted.encode(X), np.array([1 - level, 1, 1 + level]) / 2

        def compute(predictive: Predictive) -> np.ndarray:
            return np.concatenate([mean_and_sds(predictive), predictive.quantiles(levels)], axis=1)

        frames, found = {}, fitted.map_predictive(x, method, compute).T
        for name, values, beyond in zip(fitted.output_names, found, fitted.beyond_each(x), strict=True):
            mean, curve, noise, lower, median, upper = values
            columns = {"mean": mean, "std": np.hypot(curve, noise), "lower": lower, "upper": upper, "beyond": beyond}
            frames[name] = pd.DataFrame(columns | {"curve_std": curve, "noise_std": noise, "median": median})
        frame = pd.concat(frames, axis=1) if fitted.several_targets else frames.popitem()[1]
        return frame.set_axis(index)

    def forecast(
        self, steps: int | None = None, to: Any = None, at: Mapping[Any, Any] | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """The data's own calendar continued, for each unit from its own last row: the inputs beside `predict_frame`.

        Args:
            steps, to: How many rows ahead, or else the date, duration or number at which to end.
            at: A value for each of the other inputs, as `{"price": 4.5}`, or "last" for that of each unit's last row.
                Naming a unit gives that one alone.
        """
        fitted = fitted_state(self)
        at, kept = without_last(fitted, at)
        axis = free_axis(fitted, read_held(fitted, at))
        inputs = fitted.inputs.decode(rows_ahead(axis, held_rows(axis, kept), steps, to))
        return beside(inputs.set_axis(fitted.inputs.names, axis=1), self.predict_frame(inputs, level))

    def predict_covariance(self, X: Any) -> np.ndarray:
        """The paper's Sigma_y for each row, (rows, outputs, outputs): linearised, with the noise included."""
        fitted = fitted_state(self, X)
        x, _ = fitted.encode(X)
        whole = fitted.following(x)

        def compute(rows: np.ndarray) -> np.ndarray:
            if fitted.likelihood.known_scale:
                return np.sum(mean_and_sds(whole.predictive(x[rows], "linearised"))[:, 1:, None] ** 2, axis=1)
            mean, covariance = fitted.posterior.covariance(whole.points(x[rows]))
            slope = fitted.link.slope(fitted.link.restore(mean))
            if fitted.monotone:
                sd = np.linalg.norm(mean_and_sds(whole.predictive(x[rows], "linearised"))[:, 1:], axis=1)
                slope = sd / np.sqrt(np.einsum("rii->ri", covariance))
            return slope[:, :, None] * covariance * slope[:, None, :]

        return fitted.map_rows(x, compute)

    def sample(
        self, X: Any, draws: int = 100, *, noise: bool = True, random_state: int | None = None, method: str = "svi"
    ) -> np.ndarray:
        """(draws, rows), joint over the rows. `noise=False` draws the curve alone. The seed is by default the fit's.

        "linearised" paths have that Gaussian at each row, and between rows the correlations of the "svi" paths.
        """
        fitted, draws = fitted_state(self, X), checked_draws(draws)
        x, _ = fitted.encode(X)
        shape = (draws, len(x), len(fitted.output_names))
        if np.prod(shape, dtype=float) > MOST_DRAWN:
            raise ValueError(f"{draws:,} draws of {len(x):,} rows are over the limit of {MOST_DRAWN:,} numbers")
        generator = np.random.default_rng(fitted.seed if random_state is None else random_state)
        result, complete = np.full(shape, np.nan), ~np.isnan(x).any(axis=1)
        result[:, complete] = fitted.sample(x[complete], draws, generator, noise=noise, method=method)
        return self._shaped(result)

    def total(
        self, X: Any, by: Any = None, every: str | None = None, level: float = 0.9, *, baseline: Any = None
    ) -> pd.DataFrame:
        """The sum of new readings over X's rows: its `mean`, `lower`, `median` and `upper`, from joint paths.

        Args:
            by: A column of X, or a list of them, with a total for each group. They need not be inputs.
            every: A pandas period, as "W", "M", "Q" or "Y", with a total for each one that the rows are dated in.
                A `DataWarning` names any that they cover only in part.
            baseline: Add up `contrast`'s differences from these rows instead, and give the `probability` of a gain.
        """
        return total(fitted_state(self, X), X, by, every, level, baseline)

    def contrast(self, X: Any, baseline: Any, level: float = 0.9) -> pd.DataFrame:
        """The curve at each row of X, less the curve at the row in the same place of `baseline`, draw by draw.

        The table has X's index: `lower`, `median`, `upper`, and the `probability` that the difference is above zero.
        """
        return contrast(fitted_state(self, X), X, baseline, level)

    def crossing(
        self,
        limit: Any,
        X: Any = None,
        *,
        along: str | int | None = None,
        start: Any = None,
        stop: Any = None,
        level: float = 0.9,
        noise: bool = False,
        method: str = "svi",
    ) -> pd.DataFrame:
        """Where the curve first reaches `limit`, from above or below, as the input rises from `start`.

        The table has X's index. `lower`, `median` and `upper` are in the input's type, and are infinite or NaT where
        that share of the paths has not arrived by `stop`. `probability` is the share that has, and `beyond` is the
        median's distance past the data.

        Args:
            limit: A value of the target; with several targets, `{name: value}` for one of them.
                Many values, such as readings to invert, go with X's rows in turn, or without X label the table's rows.
            X: The other inputs, such as the unit. By default, a row for each level seen in training.
            along: The input that moves, where more than one can within a unit.
            start, stop: By default the smallest training value, and about ten training ranges past the largest.
                After a recharge or a clean-up, give a `start` in the latest cycle; a warning suggests one.
            noise: The limit is one noisy reading, and the answer is where it was taken: an inverse calibration.
            method: The paths that are followed, as in `sample`.
        """
        options = {"along": along, "start": start, "stop": stop, "level": level, "noise": noise, "method": method}
        return pd.concat([one.table for one in crossings(fitted_state(self), limit, X, **options)])

    def failures(
        self,
        limit: float | Mapping[str, float],
        within: Any,
        level: float = 0.9,
        *,
        at: Mapping[Any, Any] | None = None,
        along: str | int | None = None,
    ) -> pd.DataFrame:
        """How many of the units that are short of `limit` reach it `within` so much of their own last row.

        The table has a row for each value of `within`: `mean`, `lower`, `median` and `upper`, from paths that are joint
        over the units. Along dates, `within` is a duration or a number of days; or a date, by which all are counted.
        Other inputs stay as in each unit's last row, unless `at` gives their values. `along` is as for `crossing`.
        """
        fitted = fitted_state(self)
        return failures(fitted, limit, within, read_held(fitted, at), level, along).table

    def life(
        self,
        limit: float | Mapping[str, float],
        shares: Any = (0.1, 0.5),
        at: Mapping[Any, Any] | None = None,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """For each share, the age by which that share of all such units has reached `limit`: 0.1 is the B10 life.

        `lower`, `median` and `upper` are the uncertainty about the population, and are infinite or NaT past about ten
        training ranges. `at` has a value for each of the other inputs, as `{"celsius": 25}`. A treatment's
        category that it leaves out gets rows for each level. In a destructive test, each reading is of one unit.
        """
        fitted = fitted_state(self)
        return life(fitted, limit, shares, read_held(fitted, at), level).table

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared, over the rows with no missing value. With several targets, the mean of each one's."""
        x, values, weight = self._complete(X, y, sample_weight)
        predicted = fitted_state(self, X).map_predictive(x, "svi", mean_and_sds)[:, 0]
        each = [
            r2_score(values[read, at], predicted[read, at], sample_weight=None if weight is None else weight[read])
            for at, read in enumerate(~np.isnan(values.T))
            if read.any()
        ]
        return float(np.mean(each))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values if self._fitted.several_targets else values[..., 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
