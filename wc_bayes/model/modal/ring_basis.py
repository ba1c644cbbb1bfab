"""The kernels of a local trend on even rings, as bases whose coefficients are independent.

The random walk and the damped slope are diagonalised together. Whatever their two scales are, their sum is then one
fixed matrix times independent normals, so a model needs one standard normal for each ring, and factorises nothing.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.rings import N_EDGES, Rings
from wc_bayes.model.modal.specification import REVERSION
from wc_bayes.model.rings import EDGE, Array

# The trend of the default's preliminary fit, which must suit any data.
TREND = TRENDS["quadratic"]
# Past the data, each ring is at most this share of its distance from them. Interpolating between the borders then
# loses under 3% of a random walk's sd.
WIDEST = 0.25
# The rings end this many ranges out, where a damped slope has long been adding up as a random walk does.
LAST_BORDER = 30.0
# Takes the slopes at the two edges to their sum and their difference, and back. Given the levels on even rings, those
# two are independent.
SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def jax_copy(array: Array) -> Array:
    """JAX remembers the precision in which it first saw a NumPy array, and fails if it then sees it in the other."""
    return jnp.array(array.copy())


class Basis(NamedTuple):
    """The levels at the `borders` are `levels` times some coefficients, and are zero at the first border.

    The coefficients are independent. Each has the variance 1 under a random walk of sd 1, and `slope_variance` under
    a damped slope of sd 1.
    """

    borders: np.ndarray
    levels: np.ndarray
    slope_variance: np.ndarray

    def sd(self, walk: Array, damped_slope: Array) -> Array:
        """Of each coefficient, under the sum of the two."""
        return jnp.hypot(walk, damped_slope * jnp.sqrt(jax_copy(self.slope_variance)))


class RingBasis(NamedTuple):
    """All that is fixed by the number of rings.

    Attributes:
        inside: Over the training range.
        outside: For the innovations past either edge. Its borders are distances from that edge.
        edge_variance, edge_covariance: Under a damped slope of sd 1, of the sum and the difference of the slopes at the
            edges, (2,); and between those and the coefficients of `inside`, (2, rings).
        shapes, states: The trend's shapes at the borders, with the mean 0 and the sd 1, (borders, shapes); and the
            state of TREND that each stands for.
        projection: The least-squares fit of those shapes to each column of `inside.levels`, (shapes, rings).
        remainder: What is left of those columns, less their means, (borders, rings).
    """

    inside: Basis
    outside: Basis
    edge_variance: np.ndarray
    edge_covariance: np.ndarray
    shapes: np.ndarray
    states: np.ndarray
    projection: np.ndarray
    remainder: np.ndarray


@lru_cache(8)
def ring_basis(n_rings: int) -> RingBasis:
    borders, edges, levels = np.linspace(-EDGE, EDGE, n_rings + 1), slice(N_EDGES), slice(N_EDGES, None)
    walk, slope = Rings(0, borders).kernels(-EDGE, 0 * KNOTS, REVERSION)
    inside = _diagonalised(borders, walk[levels, levels], slope[levels, levels])
    edge_variance = np.diagonal(SUM_AND_DIFFERENCE @ slope[edges, edges] @ SUM_AND_DIFFERENCE)
    edge_covariance = SUM_AND_DIFFERENCE @ np.linalg.solve(inside.levels[1:], slope[levels, edges][1:]).T

    shapes = np.column_stack(list(TREND.shapes(borders, {})))
    states = 1 / shapes.std(axis=0)
    shapes = (shapes - shapes.mean(axis=0)) * states
    centred = inside.levels - inside.levels.mean(axis=0)
    projection = np.linalg.lstsq(shapes, centred)[0]
    remainder = centred - shapes @ projection
    return RingBasis(inside, _outside(n_rings), edge_variance, edge_covariance, shapes, states, projection, remainder)


def _outside(n_rings: int) -> Basis:
    """The slope at the edge is known, so the damped slope's kernel is taken given it."""
    distances = [0.0]
    while distances[-1] < LAST_BORDER:
        distances.append(distances[-1] + max(1 / n_rings, WIDEST * distances[-1]))
    borders, levels = np.array(distances), slice(N_EDGES, None)
    walk, slope = Rings(0, borders).kernels(0.0, 0 * KNOTS, REVERSION)
    carried = slope[levels, 0]
    return _diagonalised(borders, walk[levels, levels], slope[levels, levels] - np.outer(carried, carried))


def _diagonalised(borders: np.ndarray, walk: np.ndarray, slope: np.ndarray) -> Basis:
    """B and d, smoothest first, with walk = B B' and slope = B diag(d) B'. Both are zero at the first border."""
    variances, vectors = linalg.eigh(slope[1:, 1:], walk[1:, 1:])
    levels = walk[:, 1:] @ vectors[:, ::-1]
    # An eigenvector's sign depends on the library, and saved draws must mean the same on every machine.
    first_large = np.argmax(np.abs(levels) > np.abs(levels).max(axis=0) / np.pi, axis=0)
    return Basis(borders, levels * np.sign(levels[first_large, np.arange(len(variances))]), variances[::-1])
