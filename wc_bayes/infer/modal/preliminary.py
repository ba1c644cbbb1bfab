"""A preliminary fit: the sample under one form with a flexible trend and broad priors, at the posterior mode.

The search reads its residuals and compares its evidence.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.layout import PRELIMINARY_TREND, check_size
from wc_bayes.infer.modal.mode import find_local_mode, find_modes
from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.model.link import mean_and_sd
from wc_bayes.model.modal.covariates import Repairs
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.marginal import Hyperparameters, trend_codes
from wc_bayes.model.modal.noise import FLAT, Noise
from wc_bayes.model.modal.parts.base import Part
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.priors import FIXED_PRIORS, KNOWN_NOISE_SD, PRELIMINARY_PRIORS, Normal
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.statistics import Weighted
from wc_bayes.model.rings import ROWS_PER_VALUE, Observed

TREND = trend_codes(PRELIMINARY_TREND)
# The noise's log size stays within this of its mean. Beyond that, a few tied rows would decide the whole fit.
WIDEST_PROFILE = 2.0
# Above this leverage, a row's scatter is mostly the curve's own innovations.
MOSTLY_INNOVATIONS = 0.3
# The units' scales are ratios to the noise, so readings without any are given this much, in the target's sds.
LEAST_FLEET_NOISE = 1e-4


class PseudoObservations(NamedTuple):
    """What stands in for some `rows` under a likelihood that is not Gaussian.

    Each `value` is on the link's scale before that is standardised, and has this `share` of a reading's precision.
    """

    rows: np.ndarray
    value: np.ndarray
    share: np.ndarray


class Sample(NamedTuple):
    """The `rows` of one output, of which those that it would not `keep` are set aside.

    `zero` is as in `Specification.zeros`. `runs` are stretches of the leading input's u that are bad throughout.
    """

    rows: Observed
    spec: Specification
    zero: float
    keep: np.ndarray
    runs: tuple[tuple[float, float], ...] = ()
    pseudo: PseudoObservations | None = None
    repairs: Repairs | None = None

    @property
    def u(self) -> np.ndarray:
        """Along the leading input."""
        return self.rows.points.u[:, self.spec.lead]


class Residuals(NamedTuple):
    """Of each row of the sample, kept or not, on the form's scale.

    The curve is `matrix` times the weights, which have the posterior `mean` and `covariance`. A row's noise has
    the `precision`, and its `leverage` is the curve's variance there over that of the noise.
    """

    values: np.ndarray
    matrix: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray
    leverage: np.ndarray


@dataclass(frozen=True, eq=False)
class PreliminaryFit:
    """`values` are the form's hyperparameters, and `evidence` is that of the kept rows.

    `local_covariance` is as in `LocalOptimum`, from when the local block's scales were last estimated.
    """

    sample: Sample
    regression: Regression
    weighted: Weighted
    design: np.ndarray
    values: np.ndarray
    evidence: float = 0.0
    local_covariance: np.ndarray | None = None

    @property
    def form(self) -> Form:
        return self.regression.form

    @property
    def rows(self) -> Observed:
        return self.sample.rows

    @property
    def spec(self) -> Specification:
        return self.sample.spec

    @property
    def keep(self) -> np.ndarray:
        return self.sample.keep

    @property
    def trend(self) -> LocalTrend:
        """That of the leading input, or of a clock."""
        return self.form.trend_along(self.form.noise.clock.input if self.form.noise.clock else self.spec.lead)

    @property
    def possible(self) -> np.ndarray:
        """The rows that its link can take."""
        return self.rows.y[:, 0] > (self.form.link.zero if self.form.link.bends else -np.inf)

    @property
    def named(self) -> Hyperparameters:
        return self.regression.marginal.unpack(self.values[None])

    def refit(
        self, form: Form | None = None, *, keep: np.ndarray | None = None, local: bool = False
    ) -> "PreliminaryFit":
        sample = self.sample if keep is None else self.sample._replace(keep=keep)
        return fit_sample(sample, form or self.form, self, local=local)

    def with_runs(self, runs: tuple[tuple[float, float], ...]) -> "PreliminaryFit":
        return replace(self, sample=self.sample._replace(runs=runs))

    def weights(self) -> np.ndarray:
        """Their posterior mean, without the cost of `residuals`."""
        return self.regression.smooth(TREND, self.named, slice(0))[0][0]

    def columns_of(self, part: Part) -> np.ndarray:
        return self.design[:, self.form.weights_of(part)]

    def mean_of(self, part: Part) -> np.ndarray:
        return self.residuals.mean[self.form.weights_of(part)]

    def variance_of(self, part: Part) -> np.ndarray:
        return self.residuals.covariance.diagonal()[self.form.weights_of(part)]

    @cached_property
    def residuals(self) -> Residuals:
        regression = self.regression
        marginal = self.regression.marginal
        precision = self.weighted.precision
        named = self.named
        mean, covariance, scale = (part[0] for part in regression.smooth(TREND, named))
        noise = marginal.covariance(named, marginal.trend_columns(TREND, named))[1].item()
        matrix, y, known = self.design, self.weighted.y, np.zeros(1)
        if regression.local is not None:
            added = regression.local.as_fitted(self.rows.points)
            matrix, y, known = matrix - added.gain, y - added.mean, added.variance
        leverage = precision * (known + np.maximum(np.sum(matrix @ covariance * matrix, axis=1), 0) / noise)
        return Residuals(
            y - matrix @ mean, matrix, mean, scale**2 * covariance, precision / (scale**2 * noise), leverage
        )

    @property
    def noise_sd(self) -> float:
        """That of a row of precision 1."""
        return float(np.sqrt(self.weighted.precision[0] / self.residuals.precision[0]))

    @cached_property
    def unexplained(self) -> np.ndarray:
        """A residual's variance, over that of the row's noise."""
        leverage = self.residuals.leverage
        return np.where(self.keep, np.maximum(1 - leverage, 1e-6), 1 + leverage)

    @cached_property
    def scores(self) -> np.ndarray:
        """How far each row lies from what all the others predict for it, in sds."""
        return self.residuals.values * np.sqrt(self.residuals.precision / self.unexplained)

    @cached_property
    def order(self) -> np.ndarray:
        """The kept rows, along the leading input."""
        order = np.argsort(self.sample.u, kind="stable")
        return order[self.keep[order]]

    @cached_property
    def one_row_each(self) -> bool:
        """Whether the rows follow each other along one curve, with about one at each value."""
        u, lone = self.sample.u, self.trend.alone and not self.spec.n_units
        return lone and len(np.unique(u)) > len(u) / ROWS_PER_VALUE

    @cached_property
    def outruns_rings(self) -> bool:
        """Whether they do so more closely than its rings do."""
        return self.one_row_each and len(np.unique(self.sample.u)) > len(self.trend.rings.borders)

    @cached_property
    def autocorrelated(self) -> bool:
        """Whether each residual clearly carries over to the next."""
        scores = self.scores[self.order].clip(-3, 3)
        correlation = scores[1:] @ scores[:-1] / max(scores @ scores, 1e-300)
        return self.outruns_rings and correlation > np.sqrt(2 * np.log(len(scores)) / len(scores))

    @cached_property
    def leverage(self) -> float:
        """A typical row's. Wide rings hide a random walk's, so there it is what a ring for each row would give."""
        if not self.outruns_rings or self.form.local:
            return self._ring_leverage
        trend, found, order = self.trend, self.residuals, self.order
        changes = np.diff((found.values + self.columns_of(trend) @ self.mean_of(trend))[order])
        changes *= np.sqrt(found.precision[order[1:]])
        gap = np.median(np.diff(trend.rings.positions(self.rows.points)[order]))
        walk = np.exp(2 * (self.form.values_of(trend, self.values)["walk"] - self.values[NOISE])) * gap
        # A change has the walk's variance and twice the noise's. This is the steady smoother's gain for the two.
        return float(np.clip(np.sqrt(walk / max(2 * changes.var() - walk, walk)), self._ring_leverage, 0.999))

    @cached_property
    def _ring_leverage(self) -> float:
        return float(np.clip(np.median(self.residuals.leverage[self.keep]), 1e-3, 0.999))

    @cached_property
    def roughness(self) -> float:
        """The typical sd of a row around what the others predict for it."""
        log_precision = np.mean(np.log(self.residuals.precision[self.keep]))
        return float(np.exp(-log_precision / 2) / np.sqrt(1 - self._ring_leverage))

    def along_noise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each kept row's position on the noise's axis, its score as it would be with no profile, and its count."""
        position = self.form.noise.position(self.rows.points.u[self.order])
        errors = self.scores[self.order] * np.exp(np.interp(position, KNOTS, self.form.noise.profile))
        return position, errors, self.rows.weight[self.order]

    def even_scores(self) -> np.ndarray:
        """The kept rows' scores, in order, as they would be if the noise had no profile and no bursts."""
        scores, terms = self.along_noise()[1], self.form.autoregressive
        return scores * np.exp(terms.burst(self.rows.points)[0][self.order]) if terms else scores

    def profiled(self) -> Noise:
        """The noise, changing across the data as these residuals do, unless it is known."""
        if self.spec.noise is not None:
            return self.form.noise
        noise, profile = self.form.noise, self.centred(fit_profile(*self.along_noise()))
        # The residuals speak of the innovations only as far as those are what they consist of.
        return noise._replace(profile=profile, follow=min(self.leverage / MOSTLY_INNOVATIONS, 1.0) * self.trend.alone)

    def centred(self, profile: np.ndarray) -> np.ndarray:
        """With the mean 0 over the kept rows, and held near it."""
        position = self.form.noise.position(self.rows.points.u[self.keep])
        return np.clip(profile - np.interp(position, KNOTS, profile).mean(), -WIDEST_PROFILE, WIDEST_PROFILE)


def fit_sample(
    sample: Sample, form: Form, earlier: PreliminaryFit | None = None, *, local: bool = False
) -> PreliminaryFit:
    """It starts from the hyperparameters of an `earlier` fit. With `local`, the local block's scales are fitted too."""
    check_size(form, sample.spec)
    form, top, height = _standardised(sample, form)
    weighted = _weighed(sample, form)
    known = earlier.form.parts if earlier and earlier.rows.points is sample.rows.points else ()
    design = np.hstack(
        [earlier.columns_of(one) if earlier and one in known else one.columns(weighted.points) for one in form.parts]
    )
    statistics = form.summarise(weighted._replace(weight=weighted.weight * sample.keep), design)
    start = dict(zip(_keys(earlier.form), earlier.values, strict=True)) if earlier else {}
    values = np.array([start.get(*pair) for pair in zip(_keys(form), broad_prior(form, sample.spec).mean, strict=True)])
    regression = Regression(form, statistics, sample.spec.noise_of(form) is not None, top, height)
    covariance = earlier.local_covariance if earlier and form.local else None
    return optimised(PreliminaryFit(sample, regression, weighted, design, values, 0.0, covariance), local=local)


def optimised(fit: PreliminaryFit, *, local: bool = False) -> PreliminaryFit:
    """At the mode for its regression, starting from its values."""
    prior, values = broad_prior(fit.form, fit.spec), fit.values.copy()
    if (known := fit.spec.noise_of(fit.form)) is not None:
        values[NOISE] = known
    if local and fit.form.local:
        regression, values, covariance = find_local_mode(fit.regression, TREND, prior, values)
        fit = replace(fit, regression=regression, local_covariance=covariance)
    found = find_modes(fit.regression.marginal, TREND, Normal(prior.mean[None], prior.sd[None]), values[None])
    return replace(fit, values=found.centre[0], evidence=float(found.evidence[0]))


def broad_prior(form: Form, spec: Specification) -> Normal:
    known = FIXED_PRIORS | PRELIMINARY_PRIORS | known_noise_prior(spec, form)
    return Normal.stacked(known[one.prior] for one in form.hyperparameters)


def known_noise_prior(spec: Specification, form: Form) -> dict[str, Normal]:
    return {} if (known := spec.noise_of(form)) is None else {"noise": Normal(known, KNOWN_NOISE_SD)}


def best_of(fits: "list[PreliminaryFit]") -> PreliminaryFit:
    return max(fits, key=lambda fit: fit.evidence)


def _keys(form: Form) -> list[tuple]:
    """What each hyperparameter is, so that a like form can start from it."""
    seen, found = Counter[tuple](), []
    for part, name, _ in form.hyperparameters:
        seen[key := (part and part.label[:2], name)] += 1
        found.append((*key, seen[key]))
    return found


def _weighed(sample: Sample, form: Form) -> Weighted:
    weighted = form.weigh(sample.rows)
    if sample.spec.n_units and sample.spec.noise_of(form) is None and not form.formula:
        weighted = weighted._replace(scatter=LEAST_FLEET_NOISE**2 / weighted.precision)
    if sample.pseudo is None:
        return weighted
    (rows, value, share), y, weight = sample.pseudo, weighted.y.copy(), weighted.weight.copy()
    y[rows] = (value - form.link.centre) / form.link.scale - form.baseline(weighted.points.take(rows))
    weight[rows] *= share
    return weighted._replace(y=y, weight=weight)


def _standardised(sample: Sample, form: Form) -> tuple[Form, float, float]:
    """The form with the kept rows standardised anew, and the `top` and `height` of its regression."""
    kept = sample.rows.take(sample.keep)
    y = form.link._replace(centre=0.0, scale=1.0).standardise(kept.y)
    centre, scale = (float(part[0]) for part in mean_and_sd(y, kept.weight))
    link, bars = form.link._replace(centre=centre, scale=scale or 1.0), FLAT
    link = form.link if sample.spec.known_noise is not None or sample.spec.formula else link
    if kept.points.sigma is not None:
        sizes, position = np.log(kept.points.sigma / link.slope(kept.y[:, 0])), form.noise.position(kept.points.u)
        bars = np.median(sizes) + fit_profile(position, np.exp(np.clip(sizes - np.median(sizes), -20, 20)), kept.weight)
    elif sample.spec.noise is not None:
        bars = FLAT - np.log(link.scale)
    return replace(form, link=link, noise=form.noise._replace(bars=bars)), float(y.max()), float(np.ptp(y))
