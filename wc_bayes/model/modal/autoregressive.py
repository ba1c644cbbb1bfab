"""Autoregressive terms: errors that persist for a while and then decay, with a ring for each row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, sparse

from wc_bayes import schema
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.modal.innovations import Innovations, accumulated_variance, recursion
from wc_bayes.model.modal.local import Added
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Future, Input, Named, taken
from wc_bayes.model.modal.positions import between_knots, positions
from wc_bayes.model.modal.priors import AUTOREGRESSION, AUTOREGRESSIVE_WALK, LIFETIME_POWER, Normal
from wc_bayes.model.modal.rings import past
from wc_bayes.model.modal.smoother import Autoregression, Smoother
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.model.rings import EDGE, Array, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional

# The quickest term decays in this many steps.
QUICKEST = 2.0
# Times are rounded to this share of a step, so that no two rings all but coincide.
TICKS = 64
# A burst of volatility is the mean square of the scores within about this many rows, and of this many calm ones.
BURST_ROWS, CALM_ROWS = 4, 4.0
# Numbers in the draws of the states that are held at once.
BLOCK_SIZE = 2**21


def nearby(squares: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each ring's sum of squared scores and number of rows: both summed around it, and their usual ratio."""
    window = np.exp(-np.abs(np.arange(-5 * BURST_ROWS, 5 * BURST_ROWS + 1)) / BURST_ROWS)
    total, count = ndimage.convolve1d(np.array([squares, counts], float), window, mode="constant")
    logs = np.sum(counts * np.log((total + 1e-9) / (count + 1e-9)), axis=-1, keepdims=True)
    return total, count, np.exp(logs / np.maximum(counts.sum(axis=-1, keepdims=True), 1))


def scale_prior(rates: np.ndarray) -> Normal:
    decaying = AUTOREGRESSION.mean + LIFETIME_POWER * np.log(np.maximum(rates, 1e-300) * QUICKEST)
    return Normal(
        *(np.where(rates > 0, *pair) for pair in zip((decaying, AUTOREGRESSION.sd), AUTOREGRESSIVE_WALK, strict=True))
    )


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """Implements `Local`. It is a sum of first-order terms, so a forecast starts where the data ended and returns to
    the usual level.

    Attributes:
        step: The usual gap between two rows, in u. Times are counted in these from the lower edge.
        times, volatility: Each ring's time, and a factor on the innovations that lead up to it.
        rates, scales: Each term's rate of decay, and the sd of its innovations in one step. The rate 0 is a random
            walk, which then takes the place of the local trend's.
        ahead: The volatility below and above the data.
        bursts: The log of the share of each ring's volatility that is a passing burst. The noise has it too.
        burst_cost: What a row pays for its burst, as a multiple of the log density of a gamma of shape 1.
    """

    input: Input
    step: Annotated[float, schema.Number(low=schema.POSITIVE)]
    times: Annotated[np.ndarray, schema.Array("times")]
    volatility: Annotated[np.ndarray, schema.Array("times", low=schema.POSITIVE)]
    rates: Annotated[np.ndarray, schema.Array("terms", low=0)]
    scales: Annotated[np.ndarray, schema.Array("terms", low=schema.POSITIVE)]
    ahead: Annotated[np.ndarray, schema.Array("2", low=0)]
    bursts: Annotated[np.ndarray, schema.Array("times", low=-50, high=50)]
    burst_cost: Annotated[float, schema.Number(low=0)] = 0.0

    prior_by_noise = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), 1

    @property
    def prior(self) -> Normal:
        return scale_prior(self.rates)

    @property
    def limits(self) -> tuple[float, float]:
        return -12.0, 3.0

    @property
    def walks(self) -> bool:
        return not self.rates.all()

    def scale_names(self, names: Sequence[str]) -> list[str]:
        lives = (f"autoregression over {1 / rate:.3g} steps" if rate else "random walk" for rate in self.rates)
        return [f"{words} in {names[self.input]}" for words in lives]

    def time(self, u: np.ndarray) -> np.ndarray:
        return np.round((u + EDGE) / self.step * TICKS) / TICKS

    def ring(self, points: Points) -> np.ndarray:
        """The nearest one to each row."""
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, self.time(points.u[:, self.input]))

    def profile_at_rings(self, noise: Noise, profile: Array) -> Array:
        return between_knots(positions(self.times * self.step - EDGE, noise.log_spans[self.input])) @ profile

    def burst(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """What it adds to the log sd of these training rows' noise, and the nats that each row pays for that."""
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

    def touched(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        return self.ring(points), np.ones((len(points.u), 1))

    def steps(self, times: np.ndarray | None = None) -> Autoregression:
        """Between its own rings, or between these `times`, which include those. The walk has no share in a burst."""
        sds = self.scales * self.volatility[:, None] * np.exp(-self.bursts[:, None] * (self.rates == 0))
        if times is None:
            return Autoregression.between(self.times, self.rates, sds)
        return Autoregression.between(times, self.rates, sds[np.searchsorted(self.times, times)])

    def solve(self, statistics: Statistics, noise: Noise) -> "SolvedAutoregression":
        return SolvedAutoregression(self, statistics)

    def integrated(self, statistics: Statistics, scales: Array, noise: Noise, profile: Array) -> Statistics:
        """By the Kalman filter, on every column of [X, y] at once."""
        sums, precision = jnp.column_stack([statistics.zx[:, 0], statistics.zy]), statistics.zz[:, 0, 0]
        kept, variance = self.steps()
        variance *= (
            scales / self.scales * jnp.exp(self.profile_at_rings(noise, profile - noise.profile))[:, None]
        ) ** 2

        def step(
            state: tuple[Array, Array], ring: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (mean, covariance), (kept, variance, precision, sums) = state, ring
            mean, covariance = kept[:, None] * mean, jnp.outer(kept, kept) * covariance + jnp.diag(variance)
            predicted, cross = mean.sum(axis=0), covariance.sum(axis=0)
            gain = cross / (1 + precision * cross.sum())
            updated = (
                mean + jnp.outer(gain, sums - precision * predicted),
                covariance - precision * jnp.outer(gain, cross),
            )
            return updated, (predicted, cross.sum())

        start = jnp.zeros((len(self.rates), sums.shape[1])), jnp.zeros((len(self.rates),) * 2)
        predicted, spread = jax.lax.scan(step, start, (kept, variance, precision, sums))[1]
        errors = sums - precision[:, None] * predicted
        explained = sums.T @ predicted + predicted.T @ errors + errors.T * (spread / (1 + precision * spread)) @ errors
        return statistics.less(explained, jnp.log1p(precision * spread).sum())

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Their power over that of the noise, at so many cycles per unit of u, as if the rings were evenly spaced."""
        gap = np.ptp(self.times) / (len(self.times) - 1)
        kept, angle = np.exp(-self.rates * gap), 2 * np.pi * np.asarray(frequency)[..., None] * gap * self.step
        response = np.maximum(1 + kept**2 - 2 * kept * np.cos(angle), 1e-12)
        return np.sum(self.scales**2 * accumulated_variance(self.rates, gap) / response, axis=-1)

    def forecast_states(self, future: Future, factors: np.ndarray) -> dict[object, Named]:
        """`sds` are those of the innovations to come, (draws, terms)."""
        change = (future.scale * np.exp(future.values["autoregressive_change"]))[:, None]
        return {self: {"sds": change * np.where(self.rates > 0, 1, future.volatility[:, None]) * factors * self.scales}}

    def eigenmodes(self, state: Named) -> list[Eigenmode]:
        """An amplitude is the sd that a term reaches over one range."""
        sds = state["sds"] * self.ahead[1] * np.sqrt(accumulated_variance(self.rates, np.array(1 / self.step)))
        return [
            Eigenmode("swing" if rate else "random walk", self.input, np.full(len(sd), -rate / self.step), sd)
            for rate, sd in zip(self.rates, sds.T, strict=True)
        ]

    def quantities(self, state: Named, names: Sequence[str]) -> Named:
        return {f"swing_sd({names[self.input]})": np.linalg.norm(state["sds"], axis=1) * self.ahead[1]}

    def check(self, place: schema.Place) -> None:
        place.require(len(self.times) > 1 and (np.diff(self.times) > 0).all(), "have rising times")
        place.require(0 < len(self.rates) <= 16, "have from 1 to 16 terms")


@dataclass(frozen=True, eq=False)
class SolvedAutoregression:
    """Implements `Solved`."""

    terms: Autoregressive
    given: Statistics

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self._steps, self.given.zz[:, 0, 0])

    @cached_property
    def sums(self) -> np.ndarray:
        """(rings, weights + 1): those of each column of [X, y] in each ring."""
        return self.given.z_both[:, 0]

    @cached_property
    def fitted(self) -> np.ndarray:
        """What the terms would take of each of those columns, were that the readings."""
        return self.smoother.fitted(self.sums)

    @cached_property
    def statistics(self) -> Statistics:
        explained = self.sums.T @ self.fitted
        return self.given.less((explained + explained.T) / 2, self.smoother.log_determinant)

    def means(self, sums: np.ndarray) -> np.ndarray:
        return self.smoother.fitted(sums[:, 0])[:, None]

    def derivatives_times(self, vector: np.ndarray) -> np.ndarray:
        each = zip(*(part.T for part in self._steps), strict=True)
        found = [recursion(kept, own[:, None] * recursion(kept, vector, backward=True)) for kept, own in each]
        return 2 * np.stack(found, axis=-1)

    def traces(self, less: np.ndarray) -> np.ndarray:
        columns, (kept, variance) = np.asfortranarray(less[:, 0]), self._steps
        summed = (recursion(own, columns, backward=True) for own in kept.T)
        taken = np.einsum("kr,rk->k", np.array([np.einsum("rc,rc->r", one, one) for one in summed]), variance)
        return 2 * (self.given.zz[:, 0, 0] @ self.smoother.with_sum - taken)

    def as_fitted(self, points: Points) -> Added:
        ring = self.terms.ring(points)
        return Added(self.fitted[ring, -1], self.fitted[ring, :-1], self.smoother.with_sum.sum(axis=1)[ring])

    def at(self, points: Points, *, lasting: bool = False) -> "AutoregressiveRows":
        return AutoregressiveRows(self, points, lasting)

    @cached_property
    def _steps(self) -> Autoregression:
        return self.terms.steps()


class AutoregressiveRows:
    """Implements `AtRows`. A row between two rings gets a ring of its own, in which nothing was seen."""

    def __init__(self, solved: SolvedAutoregression, points: Points, lasting: bool) -> None:
        terms = solved.terms
        time = terms.time(points.u[:, terms.input])
        inside = np.clip(time, terms.times[0], terms.times[-1])
        times = np.union1d(terms.times, inside)
        self.smoother, self.sums, self.fitted = solved.smoother, solved.sums, solved.fitted
        if len(times) > len(terms.times):
            own, precision = np.searchsorted(times, terms.times), np.zeros(len(times))
            self.sums = np.zeros((len(times), solved.sums.shape[1]))
            precision[own], self.sums[own] = solved.given.zz[:, 0, 0], solved.sums
            self.smoother = Smoother(terms.steps(times), precision)
            self.fitted = self.smoother.fitted(self.sums)
        self.terms, self.ring = terms, np.searchsorted(times, inside)
        self.past = [] if lasting else list(past(time, terms.times[0], terms.times[-1]))
        # What each state of its ring adds to a row.
        self.coefficients = np.exp(-np.abs(time - inside)[:, None] * terms.rates) * (terms.rates == 0 if lasting else 1)

    def added(self, given: "Conditional") -> Added:
        variance = given.noise["sd"] ** 2 * self._known.variance
        for one in self._innovations(given.states[self.terms]):
            variance[:, one.rows] += one.variance()
        return Added(np.tile(self._known.mean, (len(variance), 1)), self._known.gain, variance)

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        found = self._known.mean - weights @ self._known.gain.T
        step = max(BLOCK_SIZE // self.smoother.factor.shape[1], 1)
        for paths in (slice(start, start + step) for start in range(0, len(which), step)):
            states = self.smoother.deviations(len(found[paths]), generator)[:, self.ring]
            found[paths] += given.noise["sd"][which[paths]] * np.einsum("prk,rk->pr", states, self.coefficients)
        for one in self._innovations(taken(given.states[self.terms], len(given.mean), which)):
            found[:, one.rows] += one.sample(generator)
        return found

    def _innovations(self, state: Named) -> Iterator[Innovations]:
        for beyond in self.past:
            for rate, sd in zip(self.terms.rates.tolist(), state["sds"].T, strict=True):
                yield Innovations(beyond.rows, beyond.span, sd * self.terms.ahead[beyond.upper], rate)

    @cached_property
    def _known(self) -> Added:
        both, variance = self.fitted[self.ring], self.smoother.with_sum.sum(axis=1)[self.ring]
        # Past the data the terms decay apart, and each is needed by itself.
        apart = (self.coefficients != 1).any(axis=1)
        for ring in np.unique(self.ring[apart]).tolist():
            own = self.coefficients[rows := apart & (self.ring == ring)]
            both[rows] = own @ self.smoother.means_at(ring, self.sums)
            variance[rows] = np.sum(own @ self.smoother.covariances[ring] * own, axis=1)
        return Added(both[:, -1], both[:, :-1], variance)
