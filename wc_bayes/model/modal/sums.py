"""How one group of forms sees the rows, and the sums over them that are all that its likelihood needs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.layout import NOISE_KNOTS, Layout, row_blocks
from wc_bayes.model.rings import Observed, Points, interpolation


class Sums(NamedTuple):
    """For rows with the design matrix X, weighted by their precision. They add up across chunks.

    `log_slope` is the sum of the logs of d(y, whitened) / dz, which makes the evidence of two lenses comparable.
    For each unit of a fleet, Z is its rows' design on the levels of the units' chain.
    """

    n_rows: float
    log_slope: float
    xx: np.ndarray
    xy: np.ndarray
    yy: float
    zz: np.ndarray
    zx: np.ndarray
    zy: np.ndarray


class Seen(NamedTuple):
    """Rows on a lens's scale. Where a row is the mean of several, `scatter` is their variance around it."""

    points: Points
    y: np.ndarray
    weight: np.ndarray
    precision: np.ndarray
    log_slope: np.ndarray
    scatter: np.ndarray | float = 0.0


class Lens(NamedTuple):
    """A scale for x and for y, and the relative size of each row's noise.

    `profile` is the log size of the noise at NOISE_KNOTS, and `bars` that of a typical error bar there. A fleet has
    `n_units`, which differ along `unit_chain`. The log size of the wander is `follow` times the profile.
    """

    layout: Layout
    warp: Warp
    profile: np.ndarray
    bars: np.ndarray
    n_units: int = 0
    unit_chain: int = 0
    follow: float = 0.0

    @property
    def wander_profile(self) -> np.ndarray:
        return self.follow * self.profile

    def see(self, rows: Observed) -> Seen:
        z = rows.y[:, 0]
        log_slope = -np.log(self.warp.slope(z))
        log_size = np.interp(self.layout.noise_position(rows.points.u), NOISE_KNOTS, self.profile)
        if rows.sigma is not None:
            log_size += np.clip(np.log(rows.sigma) + log_slope - self.bars.mean(), -20, 20)
        return Seen(rows.points, self.warp.standardise(z), rows.weight, np.exp(-2 * log_size), log_slope - log_size)

    def curve(self, points: Points, weights: np.ndarray) -> np.ndarray:
        values = np.empty(len(points.u))
        for block in row_blocks(len(values)):
            values[block] = self.layout.design(points.take(block)) @ weights
        return values

    def unit_design(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The borders that make up each row's level on the units' chain, and their coefficients."""
        chain = self.unit_chain
        return interpolation(self.layout.positions(points.u)[:, chain], self.layout.borders[chain])

    def summarise(self, rows: Seen, design: np.ndarray | None = None) -> Sums:
        """`design` saves computing the rows' design matrix again."""
        size, levels = self.layout.n_weights, len(self.layout.borders[self.unit_chain])
        weight, root = rows.weight * rows.precision, np.sqrt(rows.weight * rows.precision)
        both, by_unit = np.zeros((size + 1, size + 1)), np.zeros((self.n_units * levels, levels + size + 1))
        for block in row_blocks(len(weight)):
            points = rows.points.take(block)
            matrix = np.column_stack([self.layout.design(points) if design is None else design[block], rows.y[block]])
            matrix *= root[block, None]
            both += matrix.T @ matrix
            if points.unit is not None and self.n_units:
                nearest, values = self.unit_design(points)
                values, order = values * root[block, None], np.arange(len(matrix))[:, None]
                own = np.zeros((len(matrix), levels))
                own[order, nearest] = values
                cells, which = np.unique(points.unit[:, None] * levels + nearest, return_inverse=True)
                spread = sparse.csr_array(
                    (values.ravel(), (which.ravel(), order.repeat(nearest.shape[1]))), (len(cells), len(matrix))
                )
                by_unit[cells] += spread @ np.hstack([own, matrix])
        units = by_unit.reshape(self.n_units, levels, levels + size + 1)
        return Sums(
            float(rows.weight.sum()),
            float(rows.weight @ rows.log_slope),
            both[:-1, :-1],
            both[:-1, -1],
            float(both[-1, -1] + np.sum(weight * rows.scatter)),
            units[..., :levels],
            units[..., levels:-1],
            units[..., -1],
        )
