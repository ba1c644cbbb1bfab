"""A quick, flexible fit of the sample under one plan. The search reads its residuals and compares its evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wc_bayes.infer.modal.brief import ROWS_PER_VALUE, Brief, check_size
from wc_bayes.infer.modal.climb import climb
from wc_bayes.infer.modal.memory import Memory
from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.model.link import Warp, mean_and_sd
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import NOISE, PASSING, WALK, of_chain
from wc_bayes.model.modal.layout import N_STATES, NOISE_KNOTS, Layout
from wc_bayes.model.modal.priors import GIVEN, dynamics_names
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.sites import bounded
from wc_bayes.model.modal.sums import Lens, Seen
from wc_bayes.model.modal.trends import stacked
from wc_bayes.model.modal.units import Spread
from wc_bayes.model.rings import Observed

TREND = "quadratic"
# Broad medians and spreads of log sizes, from nearly clean to all noise. The learned priors depend on a pilot.
BROAD = GIVEN | {
    "noise": (-1.5, 2.0),
    "size": (-0.7, 1.0),
    "input_size": (-1.2, 1.2),
    "walk": (-2.3, 1.8),
    "passing": (-0.7, 1.8),
    "drift": (-3.0, 1.5),
}
# A second start has this much less wander, in logs, as the rings may have been imitating what is now in the plan.
CALMER = 2.5
# The noise's log size stays within this of its mean. Beyond that, a few tied rows would decide the whole fit.
WIDEST_PROFILE = 2.0
# Above this leverage the curve mostly wanders.
WANDERING = 0.3
FLAT = np.zeros(len(NOISE_KNOTS))


class Plan(NamedTuple):
    """`keep` marks the rows of the sample that are not set aside. `profile` and `follow` are as in `Lens`."""

    layout: Layout
    logged: bool
    keep: np.ndarray
    profile: np.ndarray = FLAT
    spread: Spread | None = None
    follow: float = 0.0


class Residuals(NamedTuple):
    """Of each row of the sample, kept or not, on the lens's scale.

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
    """`rows` is the sample, for one output. `evidence` is that of the kept rows."""

    rows: Observed
    brief: Brief
    zero: float
    plan: Plan
    frame: Frame
    seen: Seen
    design: np.ndarray
    dynamics: np.ndarray
    evidence: float

    def refit(self, *, calm: bool = False, **changes: Any) -> "Pilot":
        """With these fields of the plan changed."""
        plan = self.plan._replace(**changes)
        return fit_pilot(self.rows, self.brief, self.zero, plan, self, calm=calm)

    @cached_property
    def residuals(self) -> Residuals:
        mean, covariance, scale = (part[0] for part in self.frame.smooth(stacked([TREND]), self.dynamics[None]))
        noise = self.frame.sites.covariance(
            self.dynamics, self.frame.sites.trend_columns(stacked([TREND]), self.dynamics[None])[0]
        )[1]
        matrix, y, known = self.design, self.seen.y, 0.0
        if (units := self.frame.units) is not None and (unit := self.rows.points.unit) is not None:
            nearest, values = self.frame.lens.unit_design(self.rows.points)
            own = unit[:, None], N_STATES + nearest
            matrix = matrix - np.einsum("rk,rkw->rw", values, units.gain[own])
            y = y - np.sum(values * units.mean[own], axis=1)
            known = np.sum(np.einsum("rk,rkq->rq", values, units.root.mT[own]) ** 2, axis=1)
        leverage = self.seen.precision * (known + np.maximum(np.sum(matrix @ covariance * matrix, axis=1), 0) / noise)
        precision = self.seen.precision / (scale**2 * noise)
        return Residuals(y - matrix @ mean, matrix, mean, scale**2 * covariance, precision, leverage)

    @cached_property
    def unexplained(self) -> np.ndarray:
        """A residual's variance, over that of the row's noise."""
        leverage = self.residuals.leverage
        return np.where(self.plan.keep, np.maximum(1 - leverage, 1e-6), 1 + leverage)

    @cached_property
    def scores(self) -> np.ndarray:
        """How far each row lies from what all the others predict for it, in sds."""
        return self.residuals.values * np.sqrt(self.residuals.precision / self.unexplained)

    @cached_property
    def order(self) -> np.ndarray:
        """The kept rows, along the first input."""
        order = np.argsort(self.rows.points.u[:, 0], kind="stable")
        return order[self.plan.keep[order]]

    @cached_property
    def outruns_rings(self) -> bool:
        """Whether the rows follow each other along one curve, more closely than its rings do."""
        u, layout = self.rows.points.u[:, 0], self.plan.layout
        lone = layout.n_chains == 1 and not self.brief.n_units
        return lone and len(np.unique(u)) > max(len(u) / ROWS_PER_VALUE, len(layout.borders[0]))

    @cached_property
    def memory(self) -> Memory | None:
        """Of the residuals, if they clearly have one."""
        found = Memory.of(self.scores[self.order]) if self.outruns_rings else None
        return found if found and found.nats > np.log(len(self.order)) else None

    @cached_property
    def leverage(self) -> float:
        """A typical row's. Wide rings hide a random walk's, so there it is what a ring for each row would give."""
        if not self.outruns_rings:
            return self._ring_leverage
        layout, found, order = self.plan.layout, self.residuals, self.order
        levels, position = layout.levels(0), layout.positions(self.rows.points.u[order])[:, 0]
        path = (found.values + self.design[:, levels] @ found.mean[levels])[order]
        changes = np.diff(path) * np.sqrt(found.precision[order[1:]])
        walk = np.exp(2 * (self.dynamics[of_chain(0, WALK)] - self.dynamics[NOISE])) * np.median(np.diff(position))
        # A change has the walk's variance and twice the noise's. This is the steady smoother's gain for the two.
        return float(np.clip(np.sqrt(walk / max(2 * changes.var() - walk, walk)), self._ring_leverage, 0.999))

    @cached_property
    def _ring_leverage(self) -> float:
        return float(np.clip(np.median(self.residuals.leverage[self.plan.keep]), 1e-3, 0.999))

    @cached_property
    def roughness(self) -> float:
        """The typical sd of a row around what the others predict for it."""
        return float(
            np.exp(-np.mean(np.log(self.residuals.precision[self.plan.keep])) / 2) / np.sqrt(1 - self._ring_leverage)
        )

    def with_profile(self) -> "Pilot":
        """With noise that changes across the data as these residuals do."""
        position = self.plan.layout.noise_position(self.rows.points.u[self.order])
        errors = self.scores[self.order] * np.exp(np.interp(position, NOISE_KNOTS, self.plan.profile))
        if self.memory:
            # Errors that persist are larger in wider rings, and what each row adds to them is not.
            innovations, variances = self.memory.whiten(errors[:, None], self.rows.points.u[self.order, 0])
            errors = innovations[:, 0] / np.sqrt(variances)
        profile = self.centred(fit_profile(position, errors, self.rows.weight[self.order]))
        # The residuals speak of the wander only as far as it is what they consist of.
        follow = min(self.leverage / WANDERING, 1.0) * (self.plan.layout.n_chains == 1)
        return self.refit(profile=profile, follow=follow)

    def centred(self, profile: np.ndarray) -> np.ndarray:
        """With the mean 0 over the kept rows, and held near it."""
        position = self.plan.layout.noise_position(self.rows.points.u[self.plan.keep])
        return np.clip(profile - np.interp(position, NOISE_KNOTS, profile).mean(), -WIDEST_PROFILE, WIDEST_PROFILE)


def fit_pilot(
    rows: Observed, brief: Brief, zero: float, plan: Plan, earlier: Pilot | None = None, *, calm: bool = False
) -> Pilot:
    """It starts from the dynamics of an `earlier` one, and with `calm` from a quieter version of them too."""
    check_size(plan.layout, brief)
    lens, top, height = _lens(rows, brief, zero, plan)
    seen = lens.see(rows)
    design = earlier.design if earlier and earlier.plan.layout is plan.layout else plan.layout.design(rows.points)
    sums = lens.summarise(seen._replace(weight=seen.weight * plan.keep), design)
    frame = Frame(lens, sums, brief.reversion, plan.spread, brief.known_scale, top=top, height=height)
    return settle(
        Pilot(rows, brief, zero, plan, frame, seen, design, earlier.dynamics if earlier else FLAT[:0], 0.0), calm=calm
    )


def settle(pilot: Pilot, *, calm: bool = False) -> Pilot:
    """Climb from the pilot's dynamics to the mode of its frame."""
    layout = pilot.frame.layout
    mean, sd = np.array([BROAD[name] for name in dynamics_names(layout, TREND)]).T
    start = np.tile(mean, (1 + calm, 1))
    start[:, : len(pilot.dynamics)] = pilot.dynamics[: len(mean)]
    for which in (WALK, PASSING):
        start[1:, of_chain(np.arange(layout.n_chains), which)] -= CALMER
    if pilot.brief.known_scale:
        mean[NOISE], sd[NOISE], start[:, NOISE] = 0, 1e-6, 0
    priors = np.tile(mean, (len(start), 1)), np.tile(sd, (len(start), 1))
    peaks = climb(ModalProcess(pilot.frame.sites, stacked([TREND] * len(start)), *priors, 1.0), (start - mean) / sd)
    best = np.argmax(peaks.evidence)
    return replace(pilot, dynamics=bounded(mean + sd * peaks.centre[best]), evidence=float(peaks.evidence[best]))


def _lens(rows: Observed, brief: Brief, zero: float, plan: Plan) -> tuple[Lens, float, float]:
    """The kept rows are standardised anew. Returns the lens, and the `top` and `height` of a frame."""
    kept = rows.take(plan.keep)
    y = np.log(kept.y - zero) if plan.logged else kept.y
    centre, scale = (float(part[0]) for part in mean_and_sd(y, kept.weight))
    warp = Warp() if brief.known_scale else Warp(centre, scale or 1.0, plan.logged, zero if plan.logged else 0.0)
    bars = FLAT
    if kept.sigma is not None and not brief.known_scale:
        sizes = np.log(kept.sigma / warp.slope(kept.y[:, 0]))
        position = plan.layout.noise_position(kept.points.u)
        bars = np.median(sizes) + fit_profile(position, np.exp(np.clip(sizes - np.median(sizes), -20, 20)), kept.weight)
    lens = Lens(plan.layout, warp, plan.profile, bars, brief.n_units, brief.unit_chain, plan.follow)
    return lens, float(y.max()), float(np.ptp(y))
