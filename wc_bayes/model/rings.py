"""Rings: distances from the anchor, ring borders, and reading a chain between its borders."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

# A NumPy or a JAX array. Functions that take one work on both, so a saved model predicts without compiling.
Array = Any
Metric = Callable[[np.ndarray, np.ndarray], np.ndarray]
T = TypeVar("T")

# The order of each named distance's norm. Mahalanobis is Euclidean after whitening.
NORMS = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf, "mahalanobis": 2}
# The ring coordinate u runs from -EDGE to EDGE over the training rows.
EDGE = 0.5
# A row is past an edge once it is farther out than rounding could put it.
PAST = 1e-12
# Calendar months differ from their mean length by up to 8%, and still count as evenly spaced.
SPACING_TOLERANCE = 0.12


class Points(NamedTuple):
    """Rows as the model sees them: ring coordinates (rows, chains) and other features (rows, features)."""

    u: np.ndarray
    features: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.u[rows], self.features[rows])


class Observed(NamedTuple):
    """Scaled training rows. `y` is (rows, outputs), and a row stands for `weight` rows."""

    points: Points
    y: np.ndarray
    weight: np.ndarray


class Training(Protocol):
    """Training rows that may be too many to hold."""

    @property
    def sample(self) -> Observed:
        """Distinct rows, the same whatever order the data came in."""

    @property
    def complete(self) -> bool:
        """Whether the sample is all the data."""

    def reduce(self, summarise: Callable[[Observed], T], merge: Callable[[T, T], T]) -> T:
        """One pass over all the rows, chunk by chunk."""

    def gather(self) -> Observed:
        """All the rows at once."""


def distance(x: np.ndarray, anchor: np.ndarray, metric: str | Metric, whitening: np.ndarray) -> np.ndarray:
    """d(anchor, x) for each row of x."""
    if isinstance(metric, str):
        return np.linalg.norm((x - anchor) @ whitening, ord=NORMS[metric], axis=1)
    found = np.asarray(metric(x, anchor), dtype=float)
    if found.shape != (len(x),) or not np.all(np.isfinite(found) & (found >= 0)):
        raise ValueError(
            "metric(x, anchor) takes x of shape (rows, inputs), and must return one finite distance >= 0 "
            f"for each row; it returned shape {found.shape} for {len(x)} rows"
        )
    return found


def ring_index(u: np.ndarray, n_rings: int) -> np.ndarray:
    """The paper's t = floor(d / delta), as floats. The farthest training row closes the last ring."""
    rings = (u + EDGE) * n_rings
    return np.where(rings <= n_rings * (1 + PAST), np.clip(np.floor(rings), 0, n_rings - 1), np.floor(rings))


def even_steps(u: np.ndarray) -> int | None:
    """The number of steps that span u, if its values lie on an even grid. Gaps are allowed."""
    gaps = np.diff(np.unique(u))
    gaps = gaps[gaps > 1e-9]
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    on_grid = np.abs(steps - np.round(steps)) < SPACING_TOLERANCE
    return int(np.round(steps).sum()) if on_grid[steps < 4.5].all() and np.median(steps) < 1.5 else None


def choose_rings(u: np.ndarray, most: int) -> tuple[int, float]:
    """A number of rings, and their width: a whole number of steps where u is evenly spaced."""
    steps = even_steps(u)
    if steps is None:
        return most, 1 / most
    per_ring = -(-steps // most)
    return -(-steps // per_ring), per_ring / steps


def interpolation(position: np.ndarray, n_rings: int) -> tuple[np.ndarray, np.ndarray]:
    """The cubic through the four nearest borders, at fractional rings in [0, n_rings].

    Returns the borders' indices and their Lagrange weights, both (rows, 4), or narrower with fewer borders.
    """
    size = min(4, n_rings + 1)
    first = np.clip(np.floor(position).astype(int) - 1, 0, n_rings + 1 - size)
    gaps = [position - first - node for node in range(size)]
    weights = np.ones((size, len(position)))
    for node in range(size):
        for other in set(range(size)) - {node}:
            weights[node] *= gaps[other] / (node - other)
    return first[:, None] + np.arange(size), weights.T
