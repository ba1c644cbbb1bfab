"""The modal recurrence past the data: phi's powers on the outermost ring, and the innovations still to come.

Dynamics have a leading axis of draws here, or of length 1 where all draws agree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.layout import (
    CURVATURE,
    GROWTH,
    LOWER_SLOPE,
    NOISE_KNOTS,
    SHIFT,
    SLOPE,
    UPPER_SLOPE,
    Cycle,
    Layout,
)
from wc_bayes.model.modal.trends import RUN_IN, mode_slope, real_mode
from wc_bayes.model.rings import EDGE, PAST, Points

# A cycle grows for at most this many ranges past the data, so far predictions stay finite.
CYCLE_HORIZON = 1.0
# Errors in a cycle's frequency and growth are linearised, which is good for about this many ranges.
LINEAR_HORIZON = 4.0
# The distance, in ranges, over which the noise takes on its size beyond the data.
NOISE_SETTLING = 0.15
# A parabola in log x that has turned inside the data bends on for at most this many times as far as it was seen to.
TURN_TRUST = 5.0
NO_VERTEX = np.empty(0)


class Dynamics(NamedTuple):
    """The numbers that carry the rings outward. Rates are per unit of position.

    Attributes:
        noise: (draws, knots) the log sd of the noise along its axis.
        least_noise: (draws,) a variance that is added to it.
        noise_horizon, noise_change: (draws,) how far past the data its log goes on changing, and a further
            change that it takes on there.
        reversion: (draws,) the rate at which a passing slope fades.
        growth, turn: (draws, chains) as for `real_mode`.
        fade, grow, bend: (draws, chains) how far past the data a slope goes on fading or growing, and a parabola
            bending. After that the slope stays as it is.
        level_sd, slope_sd: (draws, chains, 2) the random walk and the passing slope, below and above the data.
        shift, cycle_growth, drift: (draws, cycles) added radians, the amplitude's rate, and its random walk.
        vertex: (draws, chains) how far from the anchor a parabola is level, where it must not turn back unseen.
    """

    noise: np.ndarray
    least_noise: np.ndarray
    noise_horizon: np.ndarray
    noise_change: np.ndarray
    reversion: np.ndarray
    growth: np.ndarray
    turn: np.ndarray
    fade: np.ndarray
    grow: np.ndarray
    bend: np.ndarray
    level_sd: np.ndarray
    slope_sd: np.ndarray
    shift: np.ndarray
    cycle_growth: np.ndarray
    drift: np.ndarray
    vertex: np.ndarray = NO_VERTEX

    def take(self, draws: np.ndarray) -> "Dynamics":
        return Dynamics(*(part[draws] if len(part) == len(self.noise) else part for part in self))

    def noise_variance(self, layout: Layout, u: np.ndarray) -> np.ndarray:
        """(draws, rows)."""
        position = layout.noise_position(u)
        inside, width = np.clip(position, -EDGE, EDGE), NOISE_KNOTS[1] - NOISE_KNOTS[0]
        left = np.minimum((inside + EDGE) // width, len(NOISE_KNOTS) - 2).astype(int)
        horizon, past = self.noise_horizon[:, None], np.maximum(np.abs(u).max(axis=1) - EDGE, 0)
        along = inside - NOISE_KNOTS[left] + horizon * np.tanh((position - inside) / horizon)
        log_sd = self.noise[:, left] + np.diff(self.noise)[:, left] / width * along
        log_sd += self.noise_change[:, None] * np.tanh(past / NOISE_SETTLING)
        return self.least_noise[:, None] + np.exp(2 * np.minimum(log_sd, 50))


class Wander(NamedTuple):
    """A random walk plus a reverting slope, at `span` past an edge. The first three are (draws, 1)."""

    level_sd: np.ndarray
    slope_sd: np.ndarray
    rate: np.ndarray
    span: np.ndarray

    def carried(self) -> np.ndarray:
        """The level that a passing slope of 1 at the edge goes on to add."""
        return -np.expm1(-self.rate * self.span) / self.rate

    def variance(self) -> np.ndarray:
        """What the innovations add to the level, given the slope at the edge."""
        lost = -np.expm1(-self.rate * self.span)
        variance = (self.level_sd**2 + 2 * self.slope_sd**2 / self.rate) * self.span
        return np.maximum(variance - (self.slope_sd / self.rate) ** 2 * lost * (2 + lost), 0)

    def sample(self, generator: np.random.Generator, groups: np.ndarray | None = None) -> np.ndarray:
        """Step level and slope exactly from each distinct row to the next. Each of `groups` has its own path."""
        groups = np.zeros(len(self.span)) if groups is None else groups
        (owner, spans), back = (part.T for part in np.unique(np.c_[groups, self.span], axis=0, return_inverse=True))
        first = np.append(True, np.diff(owner) != 0)
        steps = np.where(first, spans, np.diff(spans, prepend=0.0))
        lost = -np.expm1(-self.rate * steps)
        slope_variance = self.slope_sd**2 * lost * (2 - lost) + 1e-300
        covariance = self.slope_sd**2 * lost**2 / self.rate
        left = np.maximum(self._replace(span=steps).variance() - covariance * (covariance / slope_variance), 0)
        shocks = np.sqrt(slope_variance) * generator.standard_normal(left.shape)
        gains = covariance / slope_variance * shocks + np.sqrt(left) * generator.standard_normal(left.shape)
        at = np.flatnonzero(first)
        while len(at := at[at + 1 < len(first)] + 1):
            at = at[~first[at]]
            gains[:, at] += gains[:, at - 1] + shocks[:, at - 1] * lost[:, at] / self.rate
            shocks[:, at] += shocks[:, at - 1] * (1 - lost[:, at])
        return gains[:, back.ravel()]


class Slope(NamedTuple):
    """One chain at the rows that lie `span` past its edge, on the `side` -1 or 1."""

    layout: Layout
    dynamics: Dynamics
    chain: int
    side: int
    rows: np.ndarray
    span: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        states = [SLOPE, CURVATURE, UPPER_SLOPE if self.side > 0 else LOWER_SLOPE]
        return self.layout.chain_start(self.chain) + np.array(states)

    def coefficients(self) -> np.ndarray:
        """(draws, columns, rows): how much each state adds to the outermost level."""
        growth, turn, fade, grow, bend = (part[:, [self.chain]] for part in self.dynamics[5:10])
        offset = self.layout.borders[self.chain][-(self.side > 0)] - self.layout.anchor[self.chain]
        # A run-in is a start, so it is not followed far back.
        horizon = np.where(self.side * growth > 0, grow, np.where(turn < 0, 1 / RUN_IN, fade))
        curved = np.minimum(self.span, horizon)
        reached = offset + self.side * curved
        gained = real_mode(reached, growth, turn) - real_mode(np.array(offset), growth, turn)
        gained += self.side * mode_slope(reached, growth, turn) * (self.span - curved)
        if self.dynamics.vertex.size:
            ahead = self.side * (self.dynamics.vertex[:, [self.chain]] - offset)
            bend = np.minimum(bend, np.maximum(ahead, -TURN_TRUST * ahead))
        bent = np.minimum(self.span, bend)
        parabola = (2 * self.side * offset + bent) * bent + 2 * (self.side * offset + bent) * (self.span - bent)
        second = np.where(turn < 0, self.side * self.span, parabola)
        return np.stack(np.broadcast_arrays(gained, second, self.side * self._wander().carried()), axis=1)

    def variance(self) -> np.ndarray:
        return self._wander().variance()

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        """The innovations' effect. `wanted` says which columns count."""
        return self._wander().sample(generator)

    def _wander(self) -> Wander:
        level_sd, slope_sd = (part[:, self.chain, [int(self.side > 0)]] for part in self.dynamics[10:12])
        return Wander(level_sd, slope_sd, self.dynamics.reversion[:, None], self.span)


class Rotation(NamedTuple):
    """One cycle at the rows that lie `span` past the data, on the `side` -1 or 1, with its fundamental's `phase`."""

    layout: Layout
    dynamics: Dynamics
    at: int
    side: int
    rows: np.ndarray
    span: np.ndarray
    phase: np.ndarray

    @property
    def cycle(self) -> Cycle:
        return self.layout.cycles[self.at]

    @property
    def columns(self) -> np.ndarray:
        real = self.cycle.columns(self.cycle.n_rings * (self.side > 0))
        return self.layout.cycle_start(self.at) + np.concatenate([real, real + 1, [SHIFT, GROWTH]])

    def coefficients(self) -> np.ndarray:
        """Of the outermost complex amplitudes, and of the errors in frequency and growth."""
        cycle, turned = self.cycle, self._turned()
        own = slice(cycle.n_drifting)
        wave = (cycle.waveform[own] @ [1, 1j])[:, None] * turned[:, own] * np.exp(self.side * EDGE * cycle.growth)
        wave *= self.side * np.minimum(self.span, LINEAR_HORIZON)
        errors = np.stack([-(cycle.harmonics[own] @ wave.imag), wave.real.sum(axis=1)], axis=1)
        return np.concatenate([turned.real, -turned.imag, errors], axis=1)

    def variance(self) -> np.ndarray:
        return (self._drift() * self._growth()) ** 2 * np.sum(self.cycle.spectrum**2) * self.span

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        spans, back = np.unique(self.span, return_inverse=True)
        drift, turned = self._drift(), self._turned()
        total = np.zeros((len(drift), len(self.span)))
        for at in np.flatnonzero(wanted[: self.cycle.n_drifting]):
            shocks = generator.standard_normal((2, len(drift), len(spans))) * np.sqrt(np.diff(spans, prepend=0.0))
            real, imaginary = np.cumsum(shocks, axis=-1)[..., back]
            total += self.cycle.spectrum[at] * (real * turned[:, at].real - imaginary * turned[:, at].imag)
        return drift * total

    def _growth(self) -> np.ndarray:
        rate = self.side * self.dynamics.cycle_growth[:, [self.at]]
        return np.exp(rate * np.minimum(self.span, np.where(rate > 0, CYCLE_HORIZON, np.inf)))

    def _turned(self) -> np.ndarray:
        """(draws, harmonics, rows): phi's power, as a complex factor on each amplitude."""
        phase = self.phase + self.side * self.dynamics.shift[:, [self.at]] * self.span
        turned = np.exp(1j * self.cycle.harmonics[:, None] * phase[:, None, :])
        turned[:, : self.cycle.n_drifting] *= self._growth()[:, None, :]
        return turned

    def _drift(self) -> np.ndarray:
        return self.dynamics.drift[:, [self.at]] * np.exp(self.side * EDGE * self.dynamics.cycle_growth[:, [self.at]])


def roll_outs(layout: Layout, dynamics: Dynamics, points: Points) -> Iterator[Slope | Rotation]:
    """Every mode that some of these rows need rolled out."""
    positions = layout.positions(points.u)
    for side in (-1, 1):
        for chain, borders in enumerate(layout.borders):
            span = side * (positions[:, chain] - borders[-(side > 0)])
            if len(rows := np.flatnonzero(span > PAST)):
                yield Slope(layout, dynamics, chain, side, rows, span[rows])
        for at, cycle in enumerate(layout.cycles):
            span = side * points.u[:, cycle.chain] - EDGE
            if len(rows := np.flatnonzero(span > PAST)):
                yield Rotation(layout, dynamics, at, side, rows, span[rows], layout.phase(cycle, points.take(rows)))
