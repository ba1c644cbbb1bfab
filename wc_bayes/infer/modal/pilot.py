"""A quick, flexible fit of the sample under one form. The search reads its residuals and compares its evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.climb import climb
from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.infer.modal.specification import PILOT_TREND, Specification, check_size
from wc_bayes.model.link import mean_and_sd
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.marginal import bounded, trend_codes
from wc_bayes.model.modal.noise import FLAT, KNOTS, Noise
from wc_bayes.model.modal.parts.base import Part
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.priors import GIVEN
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.sums import Weighted
from wc_bayes.model.rings import ROWS_PER_VALUE, Observed

TREND = trend_codes(PILOT_TREND)
# Broad medians and spreads of log sizes, from nearly clean to all noise. The learned priors depend on a pilot.
BROAD = GIVEN | {
    "noise": (-1.5, 2.0),
    "size": (-0.7, 1.0),
    "input_size": (-1.2, 1.2),
    "walk": (-2.3, 1.8),
    "passing": (-0.7, 1.8),
    "drift": (-3.0, 1.5),
    "swings_ahead": (0.0, 1.0),
}
# A second start has this much less wander, in logs, as the rings may have been imitating what is now in the form.
CALMER = 2.5
# The noise's log size stays within this of its mean. Beyond that, a few tied rows would decide the whole fit.
WIDEST_PROFILE = 2.0
# Above this leverage the curve mostly wanders.
WANDERING = 0.3


class Sample(NamedTuple):
    """The `rows` of one output, of which those that it would not `keep` are set aside.

    `zero` is as in `Specification.zeros`. `runs` are stretches of the leading input's u that are bad throughout.
    Where some readings are censored, `completed` has the rows with each of those at its expected value.
    """

    rows: Observed
    spec: Specification
    zero: float
    keep: np.ndarray
    runs: tuple[tuple[float, float], ...] = ()
    completed: Observed | None = None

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
class Pilot:
    """`evidence` is that of the kept rows."""

    sample: Sample
    regression: Regression
    weighted: Weighted
    design: np.ndarray
    dynamics: np.ndarray
    evidence: float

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
    def chain(self) -> Chain:
        """That of the leading input, or of a clock."""
        return self.form.chain_along(self.form.noise.clock.input if self.form.noise.clock else self.spec.lead)

    @property
    def possible(self) -> np.ndarray:
        """The rows that its link can take."""
        return self.rows.y[:, 0] > (self.form.link.zero if self.form.link.bends else -np.inf)

    def refit(self, form: Form | None = None, *, keep: np.ndarray | None = None, calm: bool = False) -> "Pilot":
        sample = self.sample if keep is None else self.sample._replace(keep=keep)
        return fit_pilot(sample, form or self.form, self, calm=calm)

    def with_runs(self, runs: tuple[tuple[float, float], ...]) -> "Pilot":
        return replace(self, sample=self.sample._replace(runs=runs))

    def columns_of(self, part: Part) -> np.ndarray:
        return self.design[:, self.form.weights_of(part)]

    def mean_of(self, part: Part) -> np.ndarray:
        return self.residuals.mean[self.form.weights_of(part)]

    def variance_of(self, part: Part) -> np.ndarray:
        return self.residuals.covariance.diagonal()[self.form.weights_of(part)]

    @cached_property
    def residuals(self) -> Residuals:
        regression, marginal, precision = self.regression, self.regression.marginal, self.weighted.precision
        mean, covariance, scale = (part[0] for part in regression.smooth(TREND, self.dynamics[None]))
        noise = marginal.covariance(self.dynamics, marginal.trend_columns(TREND, self.dynamics))[1]
        matrix, y, known = self.design, self.weighted.y, np.zeros(1)
        if regression.local is not None:
            added = regression.local.at(self.rows.points).inside()
            matrix, y, known = matrix - added.gain, y - added.mean, added.variance
        leverage = precision * (known + np.maximum(np.sum(matrix @ covariance * matrix, axis=1), 0) / noise)
        return Residuals(
            y - matrix @ mean, matrix, mean, scale**2 * covariance, precision / (scale**2 * noise), leverage
        )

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
    def outruns_rings(self) -> bool:
        """Whether the rows follow each other along one curve, more closely than its rings do."""
        u, lone = self.sample.u, self.chain.alone and not self.spec.n_units
        return lone and len(np.unique(u)) > max(len(u) / ROWS_PER_VALUE, len(self.chain.rings.borders))

    @cached_property
    def persists(self) -> bool:
        """Whether each residual clearly carries over to the next."""
        scores = self.scores[self.order].clip(-3, 3)
        correlation = scores[1:] @ scores[:-1] / max(scores @ scores, 1e-300)
        return self.outruns_rings and correlation > np.sqrt(2 * np.log(len(scores)) / len(scores))

    @cached_property
    def leverage(self) -> float:
        """A typical row's. Wide rings hide a random walk's, so there it is what a ring for each row would give."""
        if not self.outruns_rings or self.regression.local is not None:
            return self._ring_leverage
        chain, found, order = self.chain, self.residuals, self.order
        changes = np.diff((found.values + self.columns_of(chain) @ self.mean_of(chain))[order])
        changes *= np.sqrt(found.precision[order[1:]])
        gap = np.median(np.diff(chain.rings.positions(self.rows.points)[order]))
        walk = np.exp(2 * (self.form.dynamics_of(chain, self.dynamics)["walk"] - self.dynamics[NOISE])) * gap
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

    def profiled(self) -> Noise:
        """The noise, changing across the data as these residuals do."""
        noise, profile = self.form.noise, self.centred(fit_profile(*self.along_noise()))
        # The residuals speak of the wander only as far as it is what they consist of.
        return noise._replace(profile=profile, follow=min(self.leverage / WANDERING, 1.0) * self.chain.alone)

    def centred(self, profile: np.ndarray) -> np.ndarray:
        """With the mean 0 over the kept rows, and held near it."""
        position = self.form.noise.position(self.rows.points.u[self.keep])
        return np.clip(profile - np.interp(position, KNOTS, profile).mean(), -WIDEST_PROFILE, WIDEST_PROFILE)


def fit_pilot(sample: Sample, form: Form, earlier: Pilot | None = None, *, calm: bool = False) -> Pilot:
    """It starts from the dynamics of an `earlier` one, and with `calm` from a quieter version of them too."""
    check_size(form, sample.spec)
    form, top, height = _standardised(sample, form)
    weighted, known = form.weigh(sample.rows), earlier.form.parts if earlier else ()
    design = np.hstack(
        [earlier.columns_of(one) if earlier and one in known else one.columns(weighted.points) for one in form.parts]
    )
    sums = form.summarise(weighted._replace(weight=weighted.weight * sample.keep), design)
    start = dict(zip(earlier.form.keys, earlier.dynamics, strict=True)) if earlier else {}
    dynamics = np.array([start.get(key, BROAD[prior][0]) for key, prior in zip(form.keys, form.priors, strict=True)])
    regression = Regression(form, sums, sample.spec.known_scale, top, height)
    return settle(Pilot(sample, regression, weighted, design, dynamics, 0.0), calm=calm)


def settle(pilot: Pilot, *, calm: bool = False) -> Pilot:
    """Climb from the pilot's dynamics to the mode of its regression."""
    mean, sd = np.array([BROAD[name] for name in pilot.form.priors]).T
    start = np.array([pilot.dynamics, *[calmer(pilot.form, pilot.dynamics)] * (calm and pilot.chain.walks)])
    if pilot.spec.known_scale:
        mean[NOISE], sd[NOISE], start[:, NOISE] = 0, 1e-6, 0
    priors = np.tile(mean, (len(start), 1)), np.tile(sd, (len(start), 1))
    peaks = climb(ModalProcess(pilot.regression.marginal, TREND.repeat(len(start)), *priors, 1.0), (start - mean) / sd)
    best = np.argmax(peaks.evidence)
    return replace(pilot, dynamics=bounded(mean + sd * peaks.centre[best]), evidence=float(peaks.evidence[best]))


def calmer(form: Form, dynamics: np.ndarray) -> np.ndarray:
    wandering = [form.slots(chain)[name] for chain in form.all(Chain) for name in chain.wandering]
    return dynamics - CALMER * np.isin(np.arange(len(dynamics)), wandering)


def _standardised(sample: Sample, form: Form) -> tuple[Form, float, float]:
    """The form with the kept rows standardised anew, and the `top` and `height` of its regression."""
    kept = (sample.completed or sample.rows).take(sample.keep)
    y = form.link._replace(centre=0.0, scale=1.0).standardise(kept.y)
    centre, scale = (float(part[0]) for part in mean_and_sd(y, kept.weight))
    link, bars = form.link._replace(centre=centre, scale=scale or 1.0), FLAT
    link = form.link if sample.spec.known_scale or sample.spec.formula else link
    if kept.points.sigma is not None and not sample.spec.known_scale:
        sizes, position = np.log(kept.points.sigma / link.slope(kept.y[:, 0])), form.noise.position(kept.points.u)
        bars = np.median(sizes) + fit_profile(position, np.exp(np.clip(sizes - np.median(sizes), -20, 20)), kept.weight)
    return replace(form, link=link, noise=form.noise._replace(bars=bars)), float(y.max()), float(np.ptp(y))
