"""The setting `monotone`: the posterior, projected on the curves that rise or fall along some inputs.

The fit is left free, and each draw is then replaced by its isotonic regression, weighted by the posterior's precision
(Lin and Dunson, 2014). That is done on a grid along those inputs, for each combination of the others that is asked for.

A row's quantiles must not hang on the other rows or on a seed, so for those the draws are not random. Each Gaussian
component is cut into a few curves at fixed normal scores. These are projected inside the data, and past the data they
are held wherever they would turn back.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import isotonic_regression

from wc_bayes.model.forecast import Moments, NoiseShape
from wc_bayes.model.link import Warp
from wc_bayes.model.rings import EDGE, Array, Points

MOST_INPUTS = 3
# Each component is cut into so many curves, which keep this share of its sd around them so that densities are smooth.
CURVES, KEPT_SD = 8, 0.25
# Each sd around a curve changes by at most its rise over this, so that the quantiles of a reading keep to it too.
QUANTILE_SDS = 6.0
# Numbers in one block of the components' curves, and the most in all the paths.
BLOCK_SIZE, MOST_DRAWN = 2**22, 2 * 10**8
# Paths are drawn at the very values that were asked for, if that takes no more than so many times their number.
MOST_FILLING = 4


class Spacing(NamedTuple):
    """A grid has so many `cells` inside the data. Outside them, each node is this `ratio` farther than the last."""

    cells: int
    ratio: float


# For the quantiles along a lone input; for those along one of several, and for paths; and along several at once.
FINE, PLAIN, COARSE = Spacing(1024, 1.04), Spacing(64, 1.2), Spacing(16, 1.5)


class Monotone(NamedTuple):
    """For each input: its `direction`, which is 1, -1 or 0 for none; `days` as in `Form`; and a `log_span` as in
    `Rings`, by which its grid is made finer toward zero."""

    direction: np.ndarray
    days: np.ndarray
    log_span: np.ndarray

    def moments(self, points: Points, free: Callable[[Points], Moments]) -> Moments:
        """`free` gives the posterior's components at any rows."""
        own = free(points)
        count, alone = len(own.mean), points.u.shape[1] == 1 and points.unit is None and not points.features.size
        nodes = self._nodes(points, FINE if alone else PLAIN)
        ranks = count * np.arange(CURVES)[:, None] + np.random.default_rng(0).permutation(count)
        scores = special.ndtri((ranks + 0.5) / ranks.size)[..., None, None]
        again = np.tile(np.arange(count), CURVES)
        warp = Warp(*(_taken(part, again, 3, 0) for part in own.warp))
        shape = NoiseShape(*(_taken(part, again, 4, 1) for part in own.noise_kinds()))
        found, line = np.empty((3, CURVES * count, *own.mean.shape[1:])), self._lines(points)[1]
        per_block = max(BLOCK_SIZE // (CURVES * count * int(np.prod(list(map(len, nodes))))), 1)
        for block in np.unique(line // per_block):
            grid = Grid(self, points.take(rows := line // per_block == block), nodes)
            mean, curve, noise = np.broadcast_arrays(*(at_nodes := free(grid.points))[:3])
            cut = (mean + scores * np.sqrt((1 - KEPT_SD**2) * curve)).reshape(-1, *mean.shape[1:])
            curve, noise = (np.tile(part, (CURVES, 1, 1)) for part in (KEPT_SD**2 * curve, noise))
            found[:, :, rows] = grid.projected(
                Moments(cut, curve, noise, shape=at_nodes.shape), at_nodes, outside=False
            )[:3]
        return Moments(found[0], found[1], found[2] if points.sigma is None else own.noise[again], warp, shape)

    def grid(self, points: Points, draws: int) -> "Grid":
        """On which to draw so many paths for these rows."""
        nodes, n_lines = self._nodes(points, PLAIN), len(self._lines(points)[0])
        asked = [np.unique(points.u[:, at]) for at in np.flatnonzero(self.direction)]
        if n_lines * np.prod(list(map(len, asked)), dtype=float) <= MOST_FILLING * len(points.u):
            nodes = list(map(np.union1d, nodes, asked))
        if (size := draws * n_lines * np.prod(list(map(len, nodes)), dtype=float)) > MOST_DRAWN:
            raise ValueError(
                f"monotone paths for {n_lines:,} combinations of the other inputs take {size:,.0f} numbers, and the "
                f"limit is {MOST_DRAWN:,}; ask for fewer draws or rows at a time"
            )
        return Grid(self, points, nodes)

    def _nodes(self, points: Points, spacing: Spacing) -> list[np.ndarray]:
        """Along each input: over the data, and as far out as these rows lie. Those that two calls share are equal."""
        found, spacing = [], spacing if np.count_nonzero(self.direction) == 1 else COARSE
        for at in np.flatnonzero(self.direction):
            low, high = min(points.u[:, at].min(initial=0), -EDGE), max(points.u[:, at].max(initial=0), EDGE)
            steps = np.log(max(high, -low) * spacing.cells) / np.log(spacing.ratio)
            outward = spacing.ratio ** np.arange(np.ceil(steps) + 2) / spacing.cells
            nodes = np.concatenate([-outward, np.linspace(0, 1, spacing.cells + 1), 1 + outward])
            if span := self.log_span[at]:
                nodes = np.append(nodes, np.expm1(span * nodes[(nodes < 1) & (span * nodes > -20)]) / np.expm1(span))
            nodes = np.unique(nodes - EDGE)
            found.append(nodes[np.searchsorted(nodes, low, "right") - 1 : np.searchsorted(nodes, high) + 1])
        return found

    def _lines(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The first row with each combination of the other inputs, and the number of each row's combination."""
        unit = np.zeros(len(points.u)) if points.unit is None else points.unit
        others = np.column_stack([unit, points.features, points.u[:, self.direction == 0]])
        _, first, line = np.unique(others, axis=0, return_index=True, return_inverse=True)
        return first, line.ravel()


class Grid:
    """All the combinations of some `nodes`, for each combination of the other inputs among the rows `asked`."""

    def __init__(self, monotone: Monotone, asked: Points, nodes: list[np.ndarray]) -> None:
        self.monotone, self.asked, self.nodes = monotone, asked, nodes
        self.inputs = np.flatnonzero(monotone.direction)
        self.first, self.line = monotone._lines(asked)
        self.shape = (len(self.first), *map(len, nodes))

    @cached_property
    def points(self) -> Points:
        line, *places = np.indices(self.shape).reshape(len(self.shape), -1)
        found = self.asked.take(self.first[line])._replace(sigma=None)
        for at, nodes, place in zip(self.inputs, self.nodes, places, strict=True):
            found.u[:, at] = nodes[place]
            if found.clock is not None:
                first, last = self.monotone.days[at]
                found.clock[:, at] = first + (nodes[place] + EDGE) * (last - first)
        return found

    def projected(self, drawn: Moments, free: Moments, *, outside: bool = True) -> Moments:
        """At the rows that were asked for, from draws and the `free` posterior at the grid's points.

        Without `outside`, only the nodes inside the data are in the isotonic regression.
        """
        mean, curve, noise = (self._gridded(part) for part in np.broadcast_arrays(*drawn[:3]))
        matched = free.matched()
        weight = 1 / np.maximum(self._gridded(matched.curve + matched.noise).mean(axis=-1, keepdims=True), 1e-100)
        mean, sds = mean.copy(), [np.sqrt(curve), np.sqrt(noise)]
        axes = list(zip(itertools.count(2), self.nodes, self.monotone.direction[self.inputs]))
        for axis, nodes, sign in axes:
            within = slice(None) if outside else slice(*np.searchsorted(nodes, [-EDGE, np.nextafter(EDGE, 1)]))
            values, weights = (
                np.moveaxis(one, axis, -1)[..., within] for one in (mean, np.broadcast_to(weight, mean.shape))
            )
            for path in zip(*np.nonzero((sign * np.diff(values) < 0).any(axis=-1)), strict=True):
                values[path] = isotonic_regression(values[path], weights=weights[path], increasing=sign > 0).x
        # Unlike a regression along one input, a running maximum along it keeps the order along the others.
        for axis, nodes, sign in axes:
            for outward, side in zip(_from_edge(mean, axis, nodes), (-sign, sign), strict=True):
                outward[...] = side * np.maximum.accumulate(side * outward, axis=-1)
        widest = np.resize(drawn.noise_kinds().sd.max(axis=(0, 2, 3)), len(mean)).reshape(-1, *[1] * (mean.ndim - 1))
        for (sd, size), (axis, nodes, _) in itertools.product(zip(sds, (1, widest), strict=True), axes):
            for outward, values in zip(_from_edge(sd, axis, nodes), _from_edge(mean, axis, nodes), strict=True):
                most = np.abs(np.diff(values)) / (QUANTILE_SDS * size)
                for at in range(1, outward.shape[-1]):
                    before, reach = outward[..., at - 1], most[..., at - 1]
                    outward[..., at] = np.minimum(np.maximum(outward[..., at], before - reach), before + reach)
        rows = self.line * int(np.prod(self.shape[1:]))
        warp = Warp(*(_taken(part, rows, 3, 1) for part in drawn.warp))
        shape = NoiseShape(*(_taken(part, rows, 4, 2) for part in drawn.noise_kinds()))
        return Moments(
            self._interpolated(mean), self._interpolated(sds[0]) ** 2, self._interpolated(sds[1]) ** 2, warp, shape
        )

    def _gridded(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self.shape, values.shape[-1])

    def _interpolated(self, values: Array) -> np.ndarray:
        corners = []
        for at, nodes in zip(self.inputs, self.nodes, strict=True):
            u = self.asked.u[:, at]
            cell = np.clip(np.searchsorted(nodes, u) - 1, 0, len(nodes) - 2)
            corners.append((cell, ((u - nodes[cell]) / np.diff(nodes)[cell])[:, None]))

        def along(places: tuple[np.ndarray, ...]) -> np.ndarray:
            if len(places) == len(corners):
                return values[:, self.line, *places]
            cell, share = corners[len(places)]
            lower, upper = along((*places, cell)), along((*places, cell + 1))
            return np.where(share < 1, lower + share * (upper - lower), upper)

        return along(())


def _from_edge(values: np.ndarray, axis: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Views with that axis last, which start at the data's upper edge and run down and up."""
    values, edge = np.moveaxis(values, axis, -1), int(np.searchsorted(nodes, EDGE))
    return values[..., edge::-1], values[..., edge:]


def _taken(values: Array, places: np.ndarray, n_axes: int, axis: int) -> Array:
    """Along one of the axes that it broadcasts to, unless it is the same along that."""
    return np.take(values, places, axis) if np.ndim(values) == n_axes and np.shape(values)[axis] > 1 else values
