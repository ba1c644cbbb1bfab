"""The modal model inside the data: each row as a linear function of the ring weights, and sums over rows."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.modes import CYCLE_RINGS, N_STATES, Modes
from wc_bayes.model.rings import EDGE, PAST, Array, Observed, Points, interpolation

# Rows are summed in this many bands of equal noise, enough for a noise that changes smoothly.
NOISE_BANDS = 12
# Rows whose design matrix is held at once.
BLOCK_ROWS = 8192


class Statistics(NamedTuple):
    """Weighted sums over each noise band, for rows with the design matrix X. They add up across chunks."""

    count: Array
    position: Array
    xx: Array
    xy: Array
    yy: Array

    def merge(self, other: "Statistics") -> "Statistics":
        return Statistics(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def design(modes: Modes, points: Points) -> np.ndarray:
    """(rows, weights). A row past the data gets the outermost level and no rotation; roll-outs add the rest."""
    rows = np.arange(len(points.u))[:, None]
    matrix = np.zeros((len(rows), modes.n_weights))
    matrix[:, 0] = 1
    matrix[:, 1 : len(modes.is_offset)] = points.features
    for chain in range(modes.n_chains):
        columns, values = level_columns(modes, chain, points.u[:, chain])
        matrix[rows, columns] = values
    for rotation in np.flatnonzero(modes.harmonic):
        cycle = modes.cycle[rotation]
        u = points.u[:, modes.chain[cycle], None]
        borders, values = interpolation(np.clip(u[:, 0] + EDGE, 0, 1) * CYCLE_RINGS, CYCLE_RINGS)
        columns, values = modes.rotation_start(rotation) + 2 * borders, values * (np.abs(u) - EDGE <= PAST)
        phase = modes.harmonic[rotation] * modes.frequency[cycle] * u
        matrix[rows, columns] = values * np.cos(phase)
        matrix[rows, columns + 1] = -values * np.sin(phase)
    return matrix


def level_columns(modes: Modes, chain: int, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights that make up a chain's level at u, and their coefficients."""
    first, second = modes.borders[chain, :2]
    n_rings = int(modes.n_rings[chain])
    borders, values = interpolation(np.clip((u - first) / (second - first), 0, n_rings), n_rings)
    return modes.chain_start(chain) + N_STATES + borders, values


def noise_position(modes: Modes, u: np.ndarray) -> np.ndarray:
    """Where rows lie along the axis on which the log noise is linear. It levels off past the data."""
    position = u @ modes.noise_axis[:-1] + modes.noise_axis[-1]
    inside = np.clip(position, -EDGE, EDGE)
    horizon = modes.priors.noise_horizon
    return inside + horizon * np.tanh((position - inside) / horizon)


def summarise(modes: Modes, rows: Observed, scatter: np.ndarray | float = 0.0) -> Statistics:
    """The sums for one output. Where a row is the mean of several, `scatter` is their variance around it."""
    position = noise_position(modes, rows.points.u)
    band = np.clip(((position + EDGE) * NOISE_BANDS).astype(int), 0, NOISE_BANDS - 1)
    y, size = rows.y[:, 0], modes.n_weights
    xx, xy = np.zeros((NOISE_BANDS, size, size)), np.zeros((NOISE_BANDS, size))
    for at in range(NOISE_BANDS):
        members = np.flatnonzero(band == at)
        for start in range(0, len(members), BLOCK_ROWS):
            block = members[start : start + BLOCK_ROWS]
            root = np.sqrt(rows.weight[block])
            matrix = design(modes, rows.points.take(block))
            matrix *= root[:, None]
            xx[at] += matrix.T @ matrix
            xy[at] += (root * y[block]) @ matrix
    count, position, yy = (
        np.bincount(band, rows.weight * values, NOISE_BANDS) for values in (1, position, y**2 + scatter)
    )
    return Statistics(count, position, xx, xy, yy)
