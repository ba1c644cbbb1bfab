"""A fitted model as one immutable record, and the plumbing that takes a user's rows through it in chunks."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from wc_bayes.errors import warn_data
from wc_bayes.files.zones import is_fixed
from wc_bayes.fitting.bounds import Bounds
from wc_bayes.fitting.checks import checked_method
from wc_bayes.fitting.holiday_coverage import Coverage, kept_holidays
from wc_bayes.fitting.hull import faces, outside
from wc_bayes.fitting.interpolation import interpolated
from wc_bayes.fitting.numerics import numerics
from wc_bayes.fitting.set_aside import SetAside
from wc_bayes.model.forecast import Labels, Moments
from wc_bayes.model.gaussian_paths import LIKE_DRAWS, gaussian_paths
from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.likelihoods.rounded import Rounded
from wc_bayes.model.link import Link
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.statistics import row_blocks
from wc_bayes.model.monotone import Monotone
from wc_bayes.model.posterior import Posterior
from wc_bayes.model.predictive import Predictive, averaged_probabilities
from wc_bayes.model.rings import Points
from wc_bayes.tables.clocks import on_clock_of
from wc_bayes.tables.columns import Schema, as_frame, typed_frame
from wc_bayes.tables.rows import shares
from wc_bayes.tables.scaling import Scaling
from wc_bayes.tables.sources import in_memory, with_column
from wc_bayes.tables.units import Units

# Rows predicted at once, which bounds the memory that a prediction takes.
CHUNK_ROWS = 2048
INTERPOLATED_ROWS = 20_000
MOST_THREADS = 4
# Beyond this many ranges from the data, variances overflow.
FARTHEST = 1e30
# A monotone curve's grid is finer toward zero where an input spans this factor. From zero, it spans the other.
LEAST_FACTOR, FACTOR_FROM_ZERO = 10.0, 1e3


class OwnRows(NamedTuple):
    """Where one target was read: `low` and `high` as in `Scaling`, and the rest as in a `Fitted` of it alone."""

    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray
    n_rows: int
    sigma: np.ndarray | None


class HeldOut(NamedTuple):
    """The encoded rows that have all their inputs and at least one target. `kept` marks them among those given."""

    x: np.ndarray
    y: np.ndarray
    labels: pd.Index
    trials: np.ndarray | None
    kept: np.ndarray


@dataclass(frozen=True)
class Fitted:
    """`rows` are the training rows, or a sample of them when there were many, as inputs and then targets.

    `sigma` has their error bars, if any were given. If the targets were read on different rows, one that is missing
    is NaN in `rows`, and each has its `own_rows`. With `trials`, the target is the share of those that succeeded.
    `direction` is as in `Monotone`.
    """

    scaling: Scaling
    targets: Schema
    link: Link
    posterior: Posterior
    rows: np.ndarray
    n_rows: int
    n_dropped: int
    seed: int
    bounds: Bounds
    sigma: np.ndarray | None = None
    set_aside: SetAside | None = None
    own_rows: tuple[OwnRows, ...] = ()
    trials: np.ndarray | None = None
    direction: np.ndarray | None = None

    @cached_property
    def apart(self) -> list["Fitted"]:
        """Each target's own model, if they were read on different rows, and otherwise none."""
        return [
            Fitted(
                scaling=replace(self.scaling, low=own.low, high=own.high),
                targets=self.targets.only(at),
                link=self.link.output(at),
                posterior=Posterior((self.posterior.outputs[at].alone,), np.eye(1)),
                rows=own.rows,
                n_rows=own.n_rows,
                n_dropped=self.n_dropped + self.n_rows - own.n_rows,
                seed=self.seed,
                bounds=self.bounds.output(at),
                sigma=own.sigma,
                direction=self.direction,
                set_aside=self.set_aside and self.set_aside.of_output(at, len(self.inputs.columns)),
            )
            for at, own in enumerate(self.own_rows)
        ]

    @property
    def units(self) -> Units | None:
        return self.scaling.units

    @property
    def unit_columns(self) -> tuple[int, ...]:
        """The positions of the inputs that name the units, if there are any."""
        return self.units.columns if self.units else ()

    def unit_of(self, x: np.ndarray) -> np.ndarray:
        """The code of each encoded row's unit. Without units, all the rows are of one."""
        return self.units.codes(x) if self.units else np.zeros(len(x), int)

    @property
    def inputs(self) -> Schema:
        return self.scaling.inputs

    @property
    def x(self) -> np.ndarray:
        return self.rows[:, : len(self.inputs.columns)]

    @property
    def y(self) -> np.ndarray:
        return self.rows[:, len(self.inputs.columns) :]

    @property
    def classes(self) -> tuple:
        """Empty for a regression."""
        return self.targets.columns[0].levels

    @property
    def several_targets(self) -> bool:
        return len(self.targets.columns) > 1

    @property
    def output_names(self) -> list[str]:
        return [str(level) for level in self.classes[-len(self.link.scale) :]] or self.targets.names

    @property
    def likelihood(self) -> Likelihood:
        """That of a new reading."""
        return self.posterior.likelihood or (Rounded() if self.bounds.whole else Likelihood())

    @cached_property
    def monotone(self) -> Monotone | None:
        if self.direction is None:
            return None
        scaling, ends = self.scaling, np.zeros((2, len(self.inputs.columns)))
        ends[:, self.inputs.numeric] = scaling.low, scaling.high
        days, (low, high) = scaling.clock(ends), ends[:, scaling.varying_columns]
        factor = np.where(low < 0, 1, high / np.where(low > 0, low, high / FACTOR_FROM_ZERO))
        days = np.zeros((len(low), 2)) if days is None else days.T
        return Monotone(self.direction, days, np.where(factor > LEAST_FACTOR, np.log(np.minimum(factor, 1e14)), 0))

    def moments(self, points: Points, method: str) -> Moments:
        """A monotone curve is not linear in anything, so its "linearised" Gaussian has the moments of its draws."""
        method = checked_method(method)
        if self.monotone is None:
            return self.posterior.moments(points, method)
        found = self.monotone.moments(points, self.posterior.moments)
        return found if method == "svi" else found.matched()

    def paths(
        self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False, method: str = "svi"
    ) -> Moments:
        if checked_method(method) == "linearised" and len(points.u):
            like = self.paths(points, int(np.clip(draws, *LIKE_DRAWS)), generator)
            marginal = _by_blocks(points, lambda some: self.moments(some, method))
            found = gaussian_paths(marginal, like, generator.standard_normal((draws, len(like.mean))))
            return self.posterior.with_common_noise(found, points, generator) if noisy else found
        if self.monotone is None or not len(points.u):
            return self.posterior.paths(points, draws, generator, noisy=noisy)
        grid = self.monotone.grid(points, draws)
        return grid.projected(self.posterior.paths(grid.points, draws, generator), self.free_at(grid.points))

    def free_at(self, points: Points) -> Moments:
        """One Gaussian for each row, before any projection on monotone curves."""
        return _by_blocks(points, lambda some: self.posterior.moments(some).matched())

    @property
    def labels(self) -> Labels:
        return Labels(self.scaling.axis_names, self.scaling.feature_names)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The kept rows as X and y, for a refit."""
        y = self.y if self.trials is None else np.round(self.y * self.trials[:, None])
        return self.inputs.decode(self.x), self.targets.decode(y)

    def beside(self, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
        """The error bars or the trials of these kept rows, by the name of that argument."""
        given = {"sigma": self.sigma, "trials": self.trials}
        return {name: values[rows] for name, values in given.items() if values is not None}

    def encode(self, table: Any) -> tuple[np.ndarray, pd.Index]:
        frame = as_frame(table)
        self.warn_of_holidays(x := self.inputs.encode(self.inputs.select(frame)))
        return x, frame.index

    def warn_of_holidays(self, x: np.ndarray) -> None:
        """Where these rows lie past the dates that the model has for its holidays."""
        for one in self.apart:
            one.warn_of_holidays(x)
        if not self.apart and (coverage := self._coverage) is not None:
            at = self.scaling.varying_columns[coverage.dates.input]
            for problem in coverage.problems(self.inputs.columns[at].local(x[np.isfinite(x[:, at]), at])):
                warn_data(problem)

    @cached_property
    def _coverage(self) -> Coverage | None:
        dates = kept_holidays(self.posterior)
        return None if dates is None else Coverage.of(dates, self.posterior, self.points(self.x))

    def held_out(self, table: Any, y: Any, trials: Any = None) -> HeldOut:
        """With `trials`, y counts successes. Without them, a binomial model takes y for their share."""
        frame, targets = in_memory(table, y)
        if targets.shape[1] != len(self.targets.columns):
            raise ValueError(f"y has {targets.shape[1]} columns, and the model has {len(self.targets.columns)}")
        if targets.shape[1] > 1:
            targets = self.targets.select(targets)
        x = self.encode(frame)[0]
        values = self.targets.encode(targets if self.classes else typed_frame(targets))
        if trials is not None:
            if self.trials is None:
                raise ValueError('trials are for a model with likelihood="binomial"; leave them out')
            values, trials = shares(values, with_column(frame, targets, trials, "trials").iloc[:, -1])
        elif self.trials is not None and (values > 1).any():
            raise ValueError(
                f"this model forecasts shares, and y goes up to {np.nanmax(values):g}; divide it by its trials"
            )
        keep = ~np.isnan(x).any(axis=1) & ~np.isnan(values).all(axis=1)
        if not keep.any():
            raise ValueError("there is no row without a missing value to score")
        return HeldOut(x[keep], values[keep], frame.index[keep], None if trials is None else trials[keep], keep)

    def points(self, x: np.ndarray) -> Points:
        points = self.scaling.points(x)
        if not (np.abs(points.u) < FARTHEST).all():
            raise ValueError(f"a row lies more than {FARTHEST:g} training ranges from the data; check its units")
        return points

    def following(self, x: np.ndarray) -> "Fitted":
        """For predicting these rows in chunks: a driver's lag reaches from one chunk into the next."""
        return self if self.scaling.history is None else replace(self, scaling=self.scaling.following(x))

    def predictive(
        self,
        x: np.ndarray,
        method: str = "svi",
        sigma: np.ndarray | None = None,
        trials: np.ndarray | None = None,
        *,
        read: bool = False,
    ) -> Predictive:
        """Without their own error bars in `sigma`, or their own `trials`, rows have typical ones. `read` censors it."""
        points = self.points(x)._replace(sigma=sigma)
        return self.likelihood.with_trials(trials).predictive(
            self.moments(points, method), self.link, *self.bounds.at(points.u, read=read)
        )

    def sample(
        self, x: np.ndarray, draws: int, generator: np.random.Generator, *, noise: bool, method: str = "svi"
    ) -> np.ndarray:
        """(draws, rows, outputs), joint over complete rows."""
        return self.sample_at(self.points(x), draws, generator, noise=noise, method=method)

    def sample_at(
        self, points: Points, draws: int, generator: np.random.Generator, *, noise: bool, method: str = "svi"
    ) -> np.ndarray:
        """The same at points, which may have error bars or trials of their own."""
        with numerics():
            paths = self.paths(points._replace(trials=None), draws, generator, noisy=noise, method=method)
            return self.drawn(paths, self.bounds.at(points.u), generator if noise else None, points.trials)

    def drawn(
        self,
        paths: Moments,
        ends: tuple[np.ndarray, np.ndarray],
        generator: np.random.Generator | None,
        trials: np.ndarray | None = None,
    ) -> np.ndarray:
        """Paths of the curve in the targets' units, within these `ends`. A `generator` adds the noise."""
        curve = np.clip(self.link.restore(paths.warp.restore(paths.mean)), *ends)
        if generator is None:
            return curve
        noisy = np.clip(self.link.restore(self.posterior.add_noise(paths, generator)), *ends)
        return self.likelihood.with_trials(trials).draw(curve, noisy, generator)

    def map_predictive(self, x: np.ndarray, method: str, compute: Callable[[Predictive], np.ndarray]) -> np.ndarray:
        """As `map_rows`, for a function of the predictive that gives (rows, statistics, outputs) in the targets' units.

        Very many rows of one input are interpolated.
        """

        whole = self.following(x)

        def exact(some: np.ndarray, function: Callable[[Predictive], np.ndarray] = compute) -> np.ndarray:
            return self.map_rows(some, lambda rows: function(whole.predictive(some[rows], method)))

        def sd(predictive: Predictive) -> np.ndarray:
            return np.linalg.norm(mean_and_sds(predictive)[:, 1:], axis=1, keepdims=True)

        forecasters = [part.forecaster for part in self.posterior.outputs]
        if (
            len(x) < INTERPOLATED_ROWS
            or x.shape[1] > 1
            or self.bounds.whole
            or self.trials is not None
            or self.direction is not None
            or not isinstance(forecasters[0], ModalForecaster)
        ):
            return exact(x)
        wave = min(one.shortest_wave for one in forecasters) * self.scaling.axis_ranges[0]  # type: ignore[attr-defined]
        # Missing values sort last, as one.
        distinct, back = np.unique(x[:, 0], return_inverse=True)
        known = distinct[~np.isnan(distinct)]
        found = interpolated(
            known, lambda rows: exact(known[rows, None]), lambda rows: exact(known[rows, None], sd), wave
        )
        return np.concatenate([found, np.full((1, *found.shape[1:]), np.nan)])[back]

    def map_rows(self, x: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Stack `compute(row numbers)` over chunks of nearby rows. A row with a missing input gives NaN."""
        complete = np.flatnonzero(~np.isnan(x).any(axis=1))
        # Each of a panel's series is solved by itself, and only once if its rows come together.
        by_unit = self.unit_columns * any(one.by_series for one in self.posterior.outputs)
        order = complete[np.lexsort(x[complete][:, [self.scaling.varying_columns[0], *by_unit]].T)]
        # The first chunk is small, as it runs alone to fill the caches. The threads share the rest.
        size = int(np.clip(len(order) // (2 * MOST_THREADS), CHUNK_ROWS // 8, CHUNK_ROWS))
        chunks = np.split(order, range(CHUNK_ROWS // 8, len(order), size))
        with numerics():
            first = compute(chunks[0])
            result = np.full((len(x), *first.shape[1:]), np.nan)
            result[chunks[0]] = first

            def fill(rows: np.ndarray) -> None:
                result[rows] = compute(rows)

            with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
                list(pool.map(fill, chunks[1:]))
        return result

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """(rows, classes), for a classifier, whose link gives logits."""

        def compute(rows: np.ndarray) -> np.ndarray:
            mean, curve, noise = self.predictive(x[rows]).moments[:3]
            return averaged_probabilities(Moments(self.link.restore(mean), self.link.scale**2 * curve, noise))

        return self.map_rows(x, compute)

    def beyond(self, x: np.ndarray) -> np.ndarray:
        result, complete = np.full(len(x), np.nan), ~np.isnan(x).any(axis=1)
        result[complete] = self.scaling.beyond(x[complete])
        if self.scaling.radial is None and len(self.scaling.varying) > 1:
            inside = result == 0
            result[inside] = outside(self.scaling.axis_u(x[inside][:, self.inputs.numeric]), self._faces)
        return result

    def beyond_each(self, x: np.ndarray) -> list[np.ndarray]:
        """For each output, past the rows at which it was read."""
        return [one.beyond(x) for one in self.apart] or [self.beyond(x)] * len(self.output_names)

    @cached_property
    def _faces(self) -> np.ndarray:
        return faces(self.scaling.axis_u(self.x[:, self.inputs.numeric]))


def _by_blocks(points: Points, gaussians: Callable[[Points], Moments]) -> Moments:
    """One Gaussian for each row, found for a block of rows at a time."""
    blocks = [gaussians(points.take(rows))[:3] for rows in row_blocks(len(points.u))]
    mean, curve, noise = (np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True))
    return Moments(mean, curve, noise)


def mean_and_sds(predictive: Predictive) -> np.ndarray:
    """(rows, 3, outputs): the mean, and the sds of the curve and of the noise."""
    mean, curve, noise = np.moveaxis(predictive.summary(), -1, 0)
    return np.stack([mean, np.sqrt(curve), np.sqrt(noise)], axis=1)


def models_apart(model: Any) -> list[Any]:
    """An estimator for each of `Fitted.apart`."""
    return [type(model)(**model._settings)._adopt(one) for one in fitted_state(model).apart]


def fitted_state(model: Any, table: Any = None) -> Fitted:
    """The record inside a fitted estimator. If it knows only a UTC offset, it takes on the clock of these rows."""
    check_is_fitted(model)
    if not hasattr(model, "_fitted"):
        raise TypeError(f"expected a WeightCaster or a WeightCasterClassifier, not a {type(model).__name__}")
    fitted = model._fitted
    if table is None or not any(column.zone and is_fixed(column.zone) for column in fitted.inputs.columns):
        return fitted
    return replace(fitted, scaling=on_clock_of(fitted.scaling, as_frame(table)))
