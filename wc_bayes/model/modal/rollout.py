"""The modal recurrence past the data: phi's powers on the outermost ring, and the innovations still to come.

Dynamics have a leading axis of draws here, and results are (draws, rows).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.modes import (
    CURVATURE,
    CYCLE_SIZE,
    LOGISTIC,
    LOWER_SLOPE,
    QUADRATIC,
    SLOPE,
    UPPER_SLOPE,
    Modes,
    real_mode,
)
from wc_bayes.model.modal.priors import Dynamics
from wc_bayes.model.rings import EDGE, PAST


@dataclass(frozen=True)
class Trend:
    """One chain's trend at the rows that lie `span` past its `edge`, on the `side` -1 or 1."""

    modes: Modes
    dynamics: Dynamics
    chain: int
    side: int
    edge: float
    rows: np.ndarray | slice
    span: np.ndarray

    def coefficients(self) -> dict[int, np.ndarray]:
        """How much each of the chain's states adds to the outermost level."""
        start, rate = self.modes.chain_start(self.chain), self.dynamics.reversion[:, None]
        offset = self.edge - self.modes.anchor[self.chain]
        found = {
            start + SLOPE: self._real_mode(offset),
            start + (UPPER_SLOPE if self.side > 0 else LOWER_SLOPE): self._lost * (self.side / rate),
        }
        if self.modes.trend[self.chain] == QUADRATIC:
            found[start + CURVATURE] = (offset + self.side * self.span) ** 2 - offset**2
        return found

    def variance(self) -> np.ndarray:
        return self._level_variance(self.span, self._lost)

    def sample(self, generator: np.random.Generator) -> np.ndarray:
        """Step the innovations of level and slope exactly from each distinct row to the next."""
        spans, back = np.unique(self.span, return_inverse=True)
        steps = np.diff(spans, prepend=0.0)
        _, slope_sd, rate = self._scales()
        lost = -np.expm1(-rate * steps)
        slope_variance = slope_sd**2 * lost * (2 - lost)
        covariance = slope_sd**2 * lost**2 / rate
        left = np.maximum(self._level_variance(steps, lost) - covariance**2 / slope_variance, 0)
        shocks = np.sqrt(slope_variance) * generator.standard_normal(lost.shape)
        gains = covariance / slope_variance * shocks + np.sqrt(left) * generator.standard_normal(lost.shape)
        slope = np.zeros(len(rate))
        for at in range(len(steps)):
            gains[:, at] += slope * lost[:, at] / rate[:, 0]
            slope = slope * (1 - lost[:, at]) + shocks[:, at]
        return np.cumsum(gains, axis=1)[:, back]

    def _scales(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dynamics = self.dynamics
        return (
            dynamics.level_sd[:, [self.chain]],
            dynamics.slope_sd[:, [self.chain]],
            dynamics.reversion[:, None],
        )

    @cached_property
    def _lost(self) -> np.ndarray:
        """The share of a passing slope that is gone after each span."""
        return -np.expm1(-self.dynamics.reversion[:, None] * self.span)

    def _level_variance(self, span: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """What `wander` adds over the span, less the part that the slope at its start decides."""
        level_sd, slope_sd, rate = self._scales()
        variance = (level_sd**2 + 2 * slope_sd**2 / rate) * span
        variance -= (slope_sd / rate) ** 2 * lost * (2 + lost)
        return np.maximum(variance, 0, out=variance)

    def _real_mode(self, offset: float) -> np.ndarray:
        """The slope goes on changing up to a horizon, and then stays as it is."""
        priors, growth = self.modes.priors, self.dynamics.growth[:, [self.chain]]
        turn = self.dynamics.turn[:, None] if self.modes.trend[self.chain] == LOGISTIC else None
        level_sd, slope_sd, _ = self._scales()
        mess = level_sd + slope_sd + priors.noise_share * self.dynamics.noise[:, None]
        clean = (np.minimum(np.abs(growth), priors.clean_rate) / mess / priors.clean_law) ** 8
        growing = self.side * growth > 0
        horizon = np.where(growing, priors.growth_horizon * clean / (1 + clean), priors.fade_horizon * (1 + clean))
        # An S-curve always levels off, so it needs no horizon.
        curved = np.minimum(self.span, horizon if turn is None else np.inf)
        gained = real_mode(offset + self.side * curved, growth, turn) - real_mode(np.array(offset), growth, turn)
        return gained + self.side * np.exp(np.minimum(growth * (offset + self.side * horizon), 100)) * (
            self.span - curved
        )


class Rotation(NamedTuple):
    """One rotation at the rows that lie `span` past the data, on the `side` -1 or 1."""

    modes: Modes
    dynamics: Dynamics
    rotation: int
    side: int
    rows: np.ndarray | slice
    span: np.ndarray

    def coefficients(self) -> dict[int, np.ndarray]:
        """The coefficients of the outermost complex amplitude."""
        column = self.modes.rotation_start(self.rotation) + (CYCLE_SIZE - 2 if self.side > 0 else 0)
        size, phase = self._growth(), self._phase()
        return {column: size * np.cos(phase), column + 1: -size * np.sin(phase)}

    def variance(self) -> np.ndarray:
        return self._drift() ** 2 * self.span

    def sample(self, generator: np.random.Generator) -> np.ndarray:
        spans, back = np.unique(self.span, return_inverse=True)
        shocks = generator.standard_normal((2, len(self.dynamics.noise), len(spans)))
        real, imaginary = np.cumsum(shocks * np.sqrt(np.diff(spans, prepend=0.0)), axis=-1)[..., back]
        phase = self._phase()
        return self._drift() * (real * np.cos(phase) - imaginary * np.sin(phase))

    def _of_cycle(self, values: np.ndarray) -> np.ndarray:
        return values[:, [self.modes.cycle[self.rotation]]]

    def _growth(self) -> np.ndarray:
        rate = self.side * self._of_cycle(self.dynamics.cycle_growth)
        return np.exp(rate * np.minimum(self.span, np.where(rate > 0, self.modes.priors.growth_horizon, np.inf)))

    def _phase(self) -> np.ndarray:
        frequency = self.modes.frequency[self.modes.cycle[self.rotation]]
        turned = frequency * (EDGE + self.span) + self._of_cycle(self.dynamics.shift) * self.span
        return self.side * self.modes.harmonic[self.rotation] * turned

    def _drift(self) -> np.ndarray:
        at_edge = np.exp(self.side * EDGE * self._of_cycle(self.dynamics.cycle_growth))
        return self.modes.amplitude[self.rotation] * self._of_cycle(self.dynamics.drift) * at_edge * self._growth()


def roll_outs(modes: Modes, dynamics: Dynamics, u: np.ndarray) -> Iterator[Trend | Rotation]:
    """Every mode that some of these rows need rolled out."""
    for side in (-1, 1):
        for chain in range(modes.n_chains):
            edge = EDGE if side > 0 else min(-EDGE, float(modes.borders[chain, 0]))
            span = side * (u[:, chain] - edge)
            if (rows := _past(span)) is not None:
                yield Trend(modes, dynamics, chain, side, edge, rows, span[rows])
        for rotation in np.flatnonzero(modes.harmonic):
            span = side * u[:, modes.chain[modes.cycle[rotation]]] - EDGE
            if (rows := _past(span)) is not None:
                yield Rotation(modes, dynamics, int(rotation), side, rows, span[rows])


def _past(span: np.ndarray) -> np.ndarray | slice | None:
    """The rows with a positive span: a slice where they are consecutive, which is much faster to index by."""
    rows = np.flatnonzero(span > PAST)
    if not len(rows):
        return None
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
