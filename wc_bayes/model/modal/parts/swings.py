"""Swings: errors that persist for a while and then fade, on rings as fine as the rows."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np
from scipy import ndimage, sparse

from wc_bayes import schema
from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.modal.fading import Smoother, Transitions, fading_paths, gathered
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Future, Input, Named
from wc_bayes.model.modal.parts.local import Added, LocalPart, Touched
from wc_bayes.model.modal.rings import past
from wc_bayes.model.modal.sums import Sums
from wc_bayes.model.rings import EDGE, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional

# Times are rounded to this share of a step, so that no two rings all but coincide.
TICKS = 64
# A burst is the mean square of the scores within about this many rows, and of this many more that are calm.
BURST_ROWS, CALM_ROWS = 4, 4.0
# Numbers in the draws of the states that are held at once.
BLOCK_SIZE = 2**21


def nearby(squares: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each ring's sum of squared scores and number of rows: both summed around it, and their usual ratio."""
    window = np.exp(-np.abs(np.arange(-5 * BURST_ROWS, 5 * BURST_ROWS + 1)) / BURST_ROWS)
    total, count = ndimage.convolve1d(np.array([squares, counts], float), window, mode="constant")
    logs = np.sum(counts * np.log((total + 1e-9) / (count + 1e-9)), axis=-1, keepdims=True)
    return total, count, np.exp(logs / np.maximum(counts.sum(axis=-1, keepdims=True), 1))


@dataclass(frozen=True, eq=False)
class Swings(LocalPart):
    """A few modes that fade, added up. A forecast starts where the data ended, and returns to the usual level.

    Attributes:
        step: The usual gap between two rows, in u. Times are counted in these from the lower edge.
        times, volatility: Each ring's time, and a factor on the innovations that lead up to it.
        rates, sizes: Each mode's rate of fading, and the sd of what it gathers in one step. The rate 0 is a random
            walk, which then takes the place of the chain's.
        ahead: The volatility below and above the data.
        bursts: The log of the part of each ring's volatility that is a passing disturbance. The noise has it too.
        burst_cost: What a row pays for its burst, as a multiple of the log density of a gamma's of shape 1.
    """

    input: Input
    step: Annotated[float, schema.Number(low=schema.POSITIVE)]
    times: Annotated[np.ndarray, schema.Array("times")]
    volatility: Annotated[np.ndarray, schema.Array("times", low=schema.POSITIVE)]
    rates: Annotated[np.ndarray, schema.Array("modes", low=0)]
    sizes: Annotated[np.ndarray, schema.Array("modes", low=schema.POSITIVE)]
    ahead: Annotated[np.ndarray, schema.Array("2", low=0)]
    bursts: Annotated[np.ndarray, schema.Array("times", low=-50, high=50)]
    burst_cost: Annotated[float, schema.Number(low=0)] = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), 1

    @property
    def n_sizes(self) -> int:
        return len(self.sizes)

    @property
    def priors(self) -> dict[str, str]:
        """How much larger they are past the data, of which the rows say nothing."""
        return {"ahead": "swings_ahead"}

    @property
    def walks(self) -> bool:
        return not self.rates.all()

    @property
    def fading_sd(self) -> float:
        """Of the modes that fade, together."""
        fades = self.rates > 0
        return float(np.sqrt(np.sum(self.sizes[fades] ** 2 / self.rates[fades]) / 2))

    @property
    def volatilities(self) -> np.ndarray:
        """(rings, modes). A burst passes, so the walk has no share in it."""
        return np.where(self.rates > 0, self.volatility[:, None], (self.volatility * np.exp(-self.bursts))[:, None])

    def time(self, u: np.ndarray) -> np.ndarray:
        return np.round((u + EDGE) / self.step * TICKS) / TICKS

    def ring(self, points: Points) -> np.ndarray:
        """The nearest."""
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, self.time(points.u[:, self.input]))

    def disturbance(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        burst = self.bursts[self.ring(points)]
        return burst, self.burst_cost * (2 * burst + np.expm1(-2 * burst))

    def burst_without(self, points: Points, scores: np.ndarray, seen: np.ndarray) -> np.ndarray | float:
        """The factor on each training row's variance, had its own score been left out of its burst.

        `scores` are (draws, rows), under the bursts, and count where they were `seen`.
        """
        if not (self.walks and self.burst_cost):
            return 1.0
        ring = self.ring(points)
        burst, by_ring = np.exp(2 * self.bursts[ring]), sparse.eye_array(len(self.times), format="csr")[ring]
        squares = np.where(seen, scores**2 * burst, 0)
        total, count, usual = nearby(squares @ by_ring, seen @ by_ring)
        without = ((total[:, ring] - squares) / usual + CALM_ROWS) / (count[:, ring] - 1 + CALM_ROWS)
        return np.where(seen, without / burst, 1)

    def touched(self, points: Points, noise: Noise) -> Touched:
        ring = self.ring(points)
        return Touched(ring, np.zeros((len(ring), 1), int), np.ones((len(ring), 1)))

    def transitions(self, times: np.ndarray | None = None) -> Transitions:
        """Between its own rings, or between these `times`, which include those."""
        sds = self.volatilities * self.sizes
        if times is None:
            return Transitions.between(self.times, self.rates, sds)
        return Transitions.between(times, self.rates, sds[np.searchsorted(self.times, times)])

    def solve(self, sums: Sums, noise: Noise) -> "Filtered":
        return Filtered(self, sums)

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Their power over that of the noise, at so many cycles per unit of u, as if the rings were evenly spaced."""
        gap = np.ptp(self.times) / (len(self.times) - 1)
        kept, angle = np.exp(-self.rates * gap), 2 * np.pi * np.asarray(frequency)[..., None] * gap * self.step
        response = np.maximum(1 + kept**2 - 2 * kept * np.cos(angle), 1e-12)
        return np.sum(self.sizes**2 * gathered(self.rates, np.array(gap)) / response, axis=-1)

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        """`sizes` are those of the innovations to come, (draws, modes)."""
        factor = (
            np.where(self.rates > 0, 1, future.surprise[:, None]) * np.exp(dynamics["ahead"])[:, None] * future.local
        )
        return {"noise": future.noise[:, None], "sizes": future.noise[:, None] * factor * self.sizes}

    def modes(self, outlook: Named, weights: np.ndarray, unit: np.ndarray) -> list[Mode]:
        """An amplitude is the sd that a mode reaches over one range."""
        sds = unit[:, None] * outlook["sizes"] * self.ahead[1] * np.sqrt(gathered(self.rates, np.array(1 / self.step)))
        return [
            Mode("swing" if rate else "random walk", self.input, np.nan, np.full(len(sd), -rate / self.step), sd)
            for rate, sd in zip(self.rates, sds.T, strict=True)
        ]

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        return {f"swing_sd({labels.chains[self.input]})": np.linalg.norm(outlook["sizes"], axis=1) * self.ahead[1]}

    def check(self, place: schema.Place) -> None:
        place.require(len(self.times) > 1 and (np.diff(self.times) > 0).all(), "have rising times")
        place.require(0 < len(self.rates) <= 16, "have from 1 to 16 modes")


@dataclass(frozen=True, eq=False)
class Filtered:
    """Implements `Solved`."""

    swings: Swings
    given_sums: Sums

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.swings.transitions(), self.given_sums.zz[:, 0, 0])

    @cached_property
    def seen(self) -> np.ndarray:
        """(rings, weights + 1): the sums of each column of the design matrix, and of y."""
        return self.given_sums.z_both[:, 0]

    @cached_property
    def fitted(self) -> np.ndarray:
        """What the swings would take of each, were it the readings."""
        return self.smoother.fitted(self.seen)

    @cached_property
    def sums(self) -> Sums:
        explained = self.seen.T @ self.fitted
        return self.given_sums.less((explained + explained.T) / 2, self.smoother.log_determinant)

    def at(self, points: Points) -> "SwingRows":
        return SwingRows(self, points)

    def as_fitted(self, points: Points) -> Added:
        ring = self.swings.ring(points)
        return Added(self.fitted[ring, -1], self.fitted[ring, :-1], self.smoother.with_sum.sum(axis=1)[ring])


class SwingRows:
    """Implements `AtRows`. A row between two rings gets a ring of its own, in which nothing was seen."""

    def __init__(self, solved: Filtered, points: Points) -> None:
        swings = solved.swings
        time = swings.time(points.u[:, swings.input])
        inside = np.clip(time, swings.times[0], swings.times[-1])
        times = np.union1d(swings.times, inside)
        self.smoother, self.seen, self.fitted = solved.smoother, solved.seen, solved.fitted
        if len(times) > len(swings.times):
            own, precision = np.searchsorted(times, swings.times), np.zeros(len(times))
            self.seen = np.zeros((len(times), solved.seen.shape[1]))
            precision[own], self.seen[own] = solved.given_sums.zz[:, 0, 0], solved.seen
            self.smoother = Smoother(swings.transitions(times), precision)
            self.fitted = self.smoother.fitted(self.seen)
        self.swings, self.ring = swings, np.searchsorted(times, inside)
        self.past = list(past(time, swings.times[0], swings.times[-1]))
        # What each state of its ring adds to a row.
        self.coefficients = np.exp(-np.abs(time - inside)[:, None] * swings.rates)

    def inside(self) -> Added:
        return self._known

    def added(self, given: "Conditional") -> Added:
        swings, outlook, known = self.swings, given.outlook_of(self.swings), self._known
        variance = outlook["noise"] ** 2 * known.variance
        for beyond in self.past:
            future = outlook["sizes"] ** 2 @ gathered(swings.rates[:, None], beyond.span)
            variance[:, beyond.rows] += future * swings.ahead[beyond.upper] ** 2
        return Added(np.tile(known.mean, (len(variance), 1)), known.gain, variance)

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        swings, outlook, known = self.swings, given.outlook_of(self.swings), self._known
        found, step = known.mean - weights @ known.gain.T, max(BLOCK_SIZE // self.smoother.factor.shape[1], 1)
        for paths in (slice(start, start + step) for start in range(0, len(which), step)):
            states = self.smoother.deviations(len(found[paths]), generator)[:, self.ring]
            found[paths] += outlook["noise"][which[paths]] * np.einsum("prk,rk->pr", states, self.coefficients)
        for beyond in self.past:
            future = fading_paths(swings.rates, beyond.span, len(which), generator)
            size = swings.ahead[beyond.upper]
            found[:, beyond.rows] += size * np.einsum("pk,pkr->pr", outlook["sizes"][which], future)
        return found

    def lasting(self) -> "SwingRows":
        found = copy.copy(self)
        vars(found).pop("_known", None)
        found.past, found.coefficients = [], self.coefficients * (self.swings.rates == 0)
        return found

    @cached_property
    def _known(self) -> Added:
        both, variance = self.fitted[self.ring], self.smoother.with_sum.sum(axis=1)[self.ring]
        # Past the data the modes fade apart, and each is needed by itself.
        apart = (self.coefficients != 1).any(axis=1)
        for ring in np.unique(self.ring[apart]).tolist():
            own = self.coefficients[rows := apart & (self.ring == ring)]
            both[rows] = own @ self.smoother.means_at(ring, self.seen)
            variance[rows] = np.sum(own @ self.smoother.covariances[ring] * own, axis=1)
        return Added(both[:, -1], both[:, :-1], variance)
