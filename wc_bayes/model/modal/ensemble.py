"""The forms that a fit averages over, the guide over them, and what each draw says of the ring weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import DRIFT, NOISE, PASSING, WALK, of_cycle
from wc_bayes.model.modal.layout import CURVATURE, SLOPE, Layout
from wc_bayes.model.modal.priors import UNSEEN, lawfulness
from wc_bayes.model.modal.process import ModalProcess, Weights
from wc_bayes.model.modal.rollout import Dynamics
from wc_bayes.model.modal.sites import bounded
from wc_bayes.model.modal.trends import TRENDS, Trend, stacked
from wc_bayes.model.modal.units import Units
from wc_bayes.model.program import Process

# A draw's standard normals end with those of UNSEEN, one for the scale, and one that picks its kind of noise.
N_UNSEEN = len(UNSEEN) + 2
# A step that has happened may happen again. The log of its chance to add to the walk, as a median and spread.
STEP_AGAIN = (-3.0, 1.2)
# The most, in logs, that being far from a law takes off the future wander of a curve that mostly wanders.
MOST_CALMING = 0.65


class Mixture(NamedTuple):
    """The guide: for each form a `weight`, and N(centre, factor factor') over its standardised dynamics.

    Predictions mix equally over `components`, which are draws after reweighting, each of the form in `owners`.
    NUTS leaves `chains` (chains, draws, dynamics) in the same way, with their `chain_owners`.
    """

    weight: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    components: np.ndarray
    owners: np.ndarray
    chains: np.ndarray | None = None
    chain_owners: np.ndarray | None = None


class Fleet(NamedTuple):
    """The units, which differ along `chain` by multiples of `shape`, among other things.

    For each draw, the sd that they are measured in, and their wander.
    """

    units: Units
    chain: int
    shape: np.ndarray
    size: np.ndarray
    level_sd: np.ndarray
    slope_sd: np.ndarray


class Conditional(NamedTuple):
    """The smoother's Gaussian, for those `draws` that share a layout. `covariance` is among `columns` only."""

    draws: np.ndarray
    layout: Layout
    warp: Warp
    shape: NoiseShape
    dynamics: Dynamics
    mean: np.ndarray
    columns: np.ndarray
    covariance: np.ndarray
    fleet: Fleet | None = None


class Forms(Protocol):
    """What a forecast needs of the forms."""

    @property
    def trends(self) -> tuple[str, ...]:
        """A key of TRENDS for each form."""

    @property
    def log_y(self) -> list[bool]: ...

    def layout(self, form: int) -> Layout: ...

    def chain_trends(self, heaviest: str) -> list[str]:
        """The value of `trend=` that describes each chain, given the one whose forms weigh most."""

    def process(self, form: int) -> Process:
        """For `ring_model`, with its ring weights."""

    def condition(
        self, owners: np.ndarray, standard: np.ndarray, *, outer: bool = False, prior: bool = False
    ) -> Iterator[Conditional]:
        """For draws of the forms `owners`. `outer` leaves out the weights that rows past the data do not need."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Implements `Forms`. A form is a trend in a frame.

    `mean` and `sd` (forms, dynamics + UNSEEN) are the normal priors, and `odds` the forms' log prior weights.
    `power` and `law` are as in `Prior`.
    """

    frames: tuple[Frame, ...]
    frame_of: np.ndarray
    trends: tuple[str, ...]
    odds: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    power: float
    law: np.ndarray
    beta: float = 0.0

    @property
    def n_dynamics(self) -> int:
        return self.mean.shape[1] - len(UNSEEN)

    @property
    def log_y(self) -> list[bool]:
        return [bool(self.frames[at].lens.warp.logged) for at in self.frame_of]

    def layout(self, form: int) -> Layout:
        return self.frames[self.frame_of[form]].layout

    def chain_trends(self, heaviest: str) -> list[str]:
        return [heaviest] * self.frames[0].layout.n_chains

    def process(self, form: int, *, collapsed: bool = False) -> ModalProcess:
        frame, own = self.frames[self.frame_of[form]], slice(self.n_dynamics)
        trend = TRENDS[self.trends[form]].trend
        priors = self.mean[form, own], self.sd[form, own], np.float64(self.power)
        return ModalProcess(
            frame.sites,
            Trend(*np.array(trend)),
            *priors,
            None if collapsed else Weights.of(frame),
            self.beta,
        )

    def by_frame(self, owners: np.ndarray) -> Iterator[tuple[np.ndarray, ModalProcess]]:
        """Which of these draws share a frame, and one collapsed process with a leading axis over them."""
        for at in np.unique(self.frame_of[owners]):
            draws = np.flatnonzero(self.frame_of[owners] == at)
            forms, own = owners[draws], slice(self.n_dynamics)
            priors = self.mean[forms, own], self.sd[forms, own], np.float64(self.power)
            yield (
                draws,
                ModalProcess(
                    self.frames[at].sites, stacked([self.trends[at] for at in forms]), *priors, None, self.beta
                ),
            )

    def condition(
        self, owners: np.ndarray, standard: np.ndarray, *, outer: bool = False, prior: bool = False
    ) -> Iterator[Conditional]:
        for draws, process in self.by_frame(owners):
            forms = owners[draws]
            frame, size = self.frames[self.frame_of[forms[0]]], self.n_dynamics
            values = self.mean[forms] + self.sd[forms] * standard[draws, : self.mean.shape[1]]
            dynamics, layout = bounded(values[:, :size]), frame.layout
            columns = layout.outer_columns() if outer and frame.spread is None else np.arange(layout.n_weights)
            if prior:
                factors = frame.trend_factor(process.trend, dynamics)
                covariance = np.array(list(map(frame.prior_covariance, dynamics, factors)))
                mean, scale = np.zeros(covariance.shape[:2]), np.ones(len(draws))
            else:
                mean, covariance, scale = frame.smooth(process.trend, dynamics, columns)
            # A fleet's units wander as they will, however lawful their shared curve is.
            unit_surprise = np.exp(values[:, size + UNSEEN.index("surprise")])
            values[:, size:] += self.law * lawfulness(frame.lens, dynamics, scale)[:, None]
            unseen = dict(zip(UNSEEN, values[:, size:].T, strict=True))
            # Wander that the rows hardly show may die down. Wander that is most of their scatter goes on.
            calmest = np.log(unit_surprise) - MOST_CALMING / max(frame.lens.follow**2, 1e-9)
            unseen["surprise"] = np.maximum(unseen["surprise"], calmest)
            # The scale is known to within about this, in logs.
            scale = scale * np.exp(
                standard[draws, -2] / np.sqrt(2 * (frame.sites.n_rows + frame.sites.prior_count - 2))
            )
            surprise = standard[draws, size + UNSEEN.index("surprise")]
            again = frame.step_sd * np.exp(STEP_AGAIN[0] + STEP_AGAIN[1] * surprise)
            numbers = _numbers(frame, process, dynamics, unseen, scale, again)._replace(vertex=_vertex(layout, mean))
            warp = frame.lens.warp._replace(knee=np.minimum(frame.top + frame.height * np.exp(unseen["knee"]), 100))
            covariance *= scale[:, None, None] ** 2
            fleet = _fleet(frame, scale * np.exp(dynamics[:, NOISE]), unit_surprise)
            yield Conditional(draws, layout, warp, frame.shape, numbers, mean, columns, covariance, fleet)


def _numbers(
    frame: Frame,
    process: ModalProcess,
    dynamics: np.ndarray,
    unseen: dict[str, np.ndarray],
    scale: np.ndarray,
    again: np.ndarray,
) -> Dynamics:
    layout, lens, sites, count = frame.layout, frame.lens, frame.sites, len(dynamics)
    growth, turn = sites.growth_and_turn(process.trend, dynamics)
    # An S-curve always levels off, so it needs no horizon.
    fade, grow, bend = (np.where(turn > 0, np.inf, np.exp(unseen[name])[:, None]) for name in UNSEEN[:3])
    future = (scale * np.exp(unseen["surprise"]))[:, None, None] * np.exp(frame.lens.wander_profile[[0, -1]])
    level_sd, slope_sd = (np.exp(sites.of_chains(dynamics, which))[..., None] * future for which in (WALK, PASSING))
    drifts = [of_cycle(layout, at, DRIFT) for at in range(len(layout.cycles))]
    return Dynamics(
        noise=(dynamics[:, NOISE] + np.log(scale))[:, None] + lens.profile + lens.bars - lens.bars.mean(),
        least_noise=np.zeros(count),
        noise_horizon=np.exp(unseen["noise_horizon"]),
        noise_change=unseen["noise_change"],
        reversion=np.full(count, frame.reversion),
        growth=growth,
        turn=turn,
        fade=fade,
        grow=grow,
        bend=bend,
        level_sd=np.hypot(level_sd, again[:, None, None]),
        slope_sd=slope_sd,
        shift=np.zeros((1, len(drifts))),
        cycle_growth=np.array([[cycle.growth for cycle in layout.cycles]]),
        drift=scale[:, None] * np.exp(dynamics[:, drifts]),
    )


def _vertex(layout: Layout, mean: np.ndarray) -> np.ndarray:
    """Scaling and dose curves that level off in log x stay level. A parabola in plain x is free to turn."""
    starts = np.array([layout.chain_start(chain) for chain in range(layout.n_chains)])
    slope, curvature = mean[:, starts + SLOPE], mean[:, starts + CURVATURE]
    bound = (layout.log_span != 0) & (curvature != 0)
    return np.divide(-slope, 2 * curvature, out=np.full(slope.shape, np.inf), where=bound)


def _fleet(frame: Frame, noise: np.ndarray, surprise: np.ndarray) -> Fleet | None:
    if frame.spread is None or frame.units is None:
        return None
    future = (noise * surprise)[:, None] * np.exp(frame.lens.wander_profile[[0, -1]])
    spread = frame.spread
    return Fleet(frame.units, frame.lens.unit_chain, spread.shape, noise, spread.walk * future, spread.passing * future)
