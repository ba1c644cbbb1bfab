"""Rings: distances from the anchor, ring borders, and interpolating between those."""

import itertools
from collections.abc import Callable, Iterable, Sequence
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
# Up to this many rows for each distinct value of an input count as one at each.
ROWS_PER_VALUE = 1.1
# The steps in which a driver's running means forget. The first is all but the row before.
LAG_LIVES = (0.3, 1.5, 6.0, 24.0)


class Points(NamedTuple):
    """Rows as the model sees them: ring coordinates (rows, inputs) and other features (rows, features).

    `clock` (rows, inputs) has the local time of each date, in days since 1970. `unit` has a fleet's codes.
    `sigma` has the rows' error bars, up to a common factor. `lagged` (rows, inputs, lives) has running means of each u
    over the rows before, less the row's own. `trials` has those of each binomial reading. `groups` (rows, groupings)
    has the codes of the categories that a panel's series belong to. Where a draw's clock has moved u, `unmoved` has it
    as it was, and `reading` has what that clock reads.
    """

    u: np.ndarray
    features: np.ndarray
    clock: np.ndarray | None = None
    unit: np.ndarray | None = None
    sigma: np.ndarray | None = None
    lagged: np.ndarray | None = None
    trials: np.ndarray | None = None
    groups: np.ndarray | None = None
    unmoved: np.ndarray | None = None
    reading: np.ndarray | None = None

    def days(self, input: int) -> np.ndarray:
        assert self.clock is not None
        return self.clock[:, input]

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.u[rows], self.features[rows], *(None if part is None else part[rows] for part in self[2:]))


class Observed(NamedTuple):
    """Scaled training rows. `y` is (rows, outputs), and a row stands for `weight` rows."""

    points: Points
    y: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Observed":
        return Observed(self.points.take(rows), self.y[rows], self.weight[rows])

    def output(self, at: int) -> "Observed":
        return self._replace(y=self.y[:, [at]])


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

    def map(self, work: Callable[[Any, Any], T], common: Any, jobs: Sequence[Any]) -> Iterable[T]:
        """`work(common, job)` for each job, in order: on Dask's workers if the rows are there, or else on each core."""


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


def interpolation(position: np.ndarray, borders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cubic through the four nearest borders. A position outside them is moved to the outermost.

    Returns the borders' indices and their Lagrange weights, both (rows, 4), or narrower with fewer borders.
    """
    size, position = min(4, len(borders)), np.clip(position, borders[0], borders[-1])
    nearest = (
        np.clip(np.searchsorted(borders, position, "right") - 2, 0, len(borders) - size) + np.arange(size)[:, None]
    )
    nodes = borders[nearest]
    gaps, weights = position - nodes, np.ones(nodes.shape)
    for node, other in itertools.permutations(range(size), 2):
        weights[node] *= gaps[other] / (nodes[node] - nodes[other])
    return nearest.T, weights.T


def add_fields(first: T, second: T) -> T:
    """Merge two tuples of sums."""
    return type(first)(*(mine + theirs for mine, theirs in zip(first, second, strict=True)))  # type: ignore[call-overload]


def share_left_by_cubic(x: np.ndarray, y: np.ndarray) -> float:
    """Of the variance of y. It is small for a smooth curve."""
    powers = np.vander((x - x.mean()) / (np.ptp(x) or 1), 4)
    return float(np.var(y - powers @ np.linalg.lstsq(powers, y)[0]) / y.var()) if np.ptp(y) else 0.0
