"""Which weights the modal recurrence has, and each row inside the data as a linear function of them.

The weights are one vector: the intercept, the features and the steps; then each chain; then each cycle.
"""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.calendar import turns
from wc_bayes.model.rings import EDGE, PAST, Points, interpolation

# A chain's weights start with these four states, which carry it past the data. Its levels follow.
# A bathtub, which has no curvature, keeps its steady slope in that place.
SLOPE, CURVATURE, LOWER_SLOPE, UPPER_SLOPE, N_STATES = range(5)
# A cycle's start with the errors in its frequency and growth. Complex amplitudes follow, as pairs.
SHIFT, GROWTH, N_CYCLE_STATES = range(3)
# The log size of the noise is given at these positions along the noise axis, and is straight between them.
NOISE_KNOTS = np.linspace(-EDGE, EDGE, 5)
# Rows whose design matrix is held at once.
BLOCK_ROWS = 4096


class Cycle(NamedTuple):
    """A fundamental on one chain, and its harmonics. Its phase advances exactly, so it needs only a few rings.

    Attributes:
        frequency: In cycles per unit of u.
        harmonics: The multiples in use. The first `n_drifting` have an amplitude at each border of `n_rings`
            rings, and the rest have one throughout.
        spectrum: The relative size of each harmonic's drift.
        waveform: (harmonics, 2) the complex amplitudes around which errors in frequency and growth are linearised.
        growth: The rate, per unit of u, of the drifting amplitudes.
        shift_sd: How far off the frequency may be, in radians per unit of u.
        clock: The calendar's cycle that gives the phase, or "" where u does.
    """

    chain: int
    frequency: float
    harmonics: np.ndarray
    n_drifting: int
    n_rings: int
    spectrum: np.ndarray
    waveform: np.ndarray
    growth: float = 0.0
    shift_sd: float = 0.0
    clock: str = ""

    @property
    def borders(self) -> np.ndarray:
        return np.linspace(-EDGE, EDGE, self.n_rings + 1)

    @property
    def size(self) -> int:
        return N_CYCLE_STATES + 2 * (len(self.harmonics) + self.n_drifting * self.n_rings)

    def columns(self, border: int) -> np.ndarray:
        """Among the cycle's weights, the real part of each harmonic's amplitude at a border."""
        order = np.arange(len(self.harmonics))
        before = order + np.minimum(order, self.n_drifting) * self.n_rings
        return N_CYCLE_STATES + 2 * (before + border * (order < self.n_drifting))


class Layout(NamedTuple):
    """Attributes:
    borders: Each chain's ring borders, as positions.
    anchor: (chains,) the position at which each chain starts.
    log_span: (chains,) 0 where a position is u itself. Otherwise it is the input's logarithm, which spans this.
    is_offset: (features,) whether a feature is a category's offset.
    noise_axis: (chains + 1,) the line in the positions, constant last, along which the noise changes.
    days: (chains, 2) the local times at both edges of a chain of dates, and otherwise zeros.
    steps: The values of the first chain's u at which the level steps.
    """

    borders: tuple[np.ndarray, ...]
    anchor: np.ndarray
    log_span: np.ndarray
    is_offset: np.ndarray
    noise_axis: np.ndarray
    days: np.ndarray
    steps: tuple[float, ...] = ()
    cycles: tuple[Cycle, ...] = ()

    @property
    def n_chains(self) -> int:
        return len(self.borders)

    @property
    def n_weights(self) -> int:
        return self.cycle_start(len(self.cycles))

    @property
    def step_start(self) -> int:
        return 1 + len(self.is_offset)

    @property
    def step_weights(self) -> slice:
        return slice(self.step_start, self.chain_start(0))

    def chain_start(self, chain: int) -> int:
        return self.step_start + len(self.steps) + chain * N_STATES + sum(map(len, self.borders[:chain]))

    def cycle_start(self, cycle: int) -> int:
        return self.chain_start(self.n_chains) + sum(one.size for one in self.cycles[:cycle])

    def levels(self, chain: int) -> slice:
        return slice(self.chain_start(chain) + N_STATES, self.chain_start(chain + 1))

    def positions(self, u: np.ndarray) -> np.ndarray:
        """A whole span below the data, a logarithm goes on as u does, so that zero and less have a place."""
        if not self.log_span.any():
            return u
        span = np.where(self.log_span > 0, self.log_span, 1)
        ratio = 1 + (u + EDGE) * np.expm1(span)
        bent = np.maximum(ratio, np.exp(-span))
        return np.where(self.log_span > 0, np.log(bent) / span + (ratio - bent) / np.expm1(span) - EDGE, u)

    def noise_position(self, u: np.ndarray) -> np.ndarray:
        return self.positions(u) @ self.noise_axis[:-1] + self.noise_axis[-1]

    def phase(self, cycle: Cycle, points: Points) -> np.ndarray:
        """Of the fundamental, in radians."""
        u = points.u[:, cycle.chain]
        if not cycle.clock:
            return 2 * np.pi * cycle.frequency * u
        first, last = self.days[cycle.chain]
        days = first + (u + EDGE) * (last - first) if points.clock is None else points.clock[:, cycle.chain]
        return 2 * np.pi * turns(cycle.clock, days)

    def design(self, points: Points) -> np.ndarray:
        """(rows, weights). A row past the data gets the outermost level and no cycle; roll-outs add the rest."""
        rows, positions = np.arange(len(points.u))[:, None], self.positions(points.u)
        matrix = np.zeros((len(rows), self.n_weights))
        matrix[:, 0] = 1
        matrix[:, 1 : self.step_start] = points.features
        matrix[:, self.step_weights] = points.u[:, :1] > np.array(self.steps)
        for chain, borders in enumerate(self.borders):
            nearest, values = interpolation(positions[:, chain], borders)
            matrix[rows, self.levels(chain).start + nearest] = values
        for at, cycle in enumerate(self.cycles):
            u, split = points.u[:, cycle.chain], cycle.n_drifting
            angles = self.phase(cycle, points)[:, None] * cycle.harmonics
            waves = np.stack([np.cos(angles), -np.sin(angles)], axis=-1) * (np.abs(u) - EDGE <= PAST)[:, None, None]
            (nearest, values), shares = interpolation(u, cycle.borders), np.zeros((len(u), cycle.n_rings + 1))
            shares[rows, nearest] = values
            start = self.cycle_start(at) + N_CYCLE_STATES
            for part in (waves[:, :split, None] * shares[:, None, :, None], waves[:, split:]):
                width = int(np.prod(part.shape[1:]))
                matrix[:, start : (start := start + width)] = part.reshape(len(u), width)
        return matrix

    def outer_columns(self) -> np.ndarray:
        """The weights that a row needs when it lies past the data in every input."""
        found = [np.arange(self.chain_start(0))]
        for chain in range(self.n_chains):
            found.append(np.append(self.chain_start(chain) + np.arange(N_STATES + 1), self.levels(chain).stop - 1))
        for at, cycle in enumerate(self.cycles):
            ends = np.append(cycle.columns(0), cycle.columns(cycle.n_rings))
            found.append(self.cycle_start(at) + np.concatenate([np.arange(N_CYCLE_STATES), ends, ends + 1]))
        return np.unique(np.concatenate(found))


def row_blocks(count: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, max(count, 1), BLOCK_ROWS)]
