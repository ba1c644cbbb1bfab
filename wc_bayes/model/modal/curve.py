"""The curve at some rows, for draws of the dynamics that share a layout: as Gaussians, or as joint paths."""

from functools import cached_property

import numpy as np

from wc_bayes.model.modal.ensemble import Conditional, Fleet
from wc_bayes.model.modal.layout import LOWER_SLOPE, N_STATES, SLOPE, UPPER_SLOPE, row_blocks
from wc_bayes.model.modal.rollout import Slope, Wander, roll_outs
from wc_bayes.model.modal.units import MULTIPLE
from wc_bayes.model.rings import Points, interpolation

# Numbers in one block of coefficients, (draws, weights, rows).
BLOCK_SIZE = 2**18


class UnitRows:
    """Each row's own chain in a fleet, as `coefficients` on its unit's weights."""

    def __init__(self, given: Conditional, fleet: Fleet, points: Points) -> None:
        assert points.unit is not None
        self.given, self.fleet, self.points, self.unit = given, fleet, points, points.unit

    @cached_property
    def past(self) -> list[Slope]:
        modes = roll_outs(self.given.layout._replace(cycles=()), self.given.dynamics, self.points)
        return [mode for mode in modes if isinstance(mode, Slope) and mode.chain == self.fleet.chain]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(rows, unit's weights). Past the data, the multiple is of what the shared curve gains on average."""
        given, chain = self.given, self.fleet.chain
        borders, rows = given.layout.borders[chain], np.arange(len(self.unit))[:, None]
        nearest, values = interpolation(given.layout.positions(self.points.u)[:, chain], borders)
        found = np.zeros((len(rows), N_STATES + len(borders)))
        found[rows, N_STATES + nearest] = values
        for mode in self.past:
            found[mode.rows, SLOPE] = mode.side * mode.span
            found[mode.rows, MULTIPLE] = np.mean(given.mean[:, None, mode.columns] @ mode.coefficients(), axis=0)[0]
            carried = self.wander(mode, slice(1)).carried()[0]
            found[mode.rows, UPPER_SLOPE if mode.side > 0 else LOWER_SLOPE] = mode.side * carried
        return found

    def wander(self, mode: Slope, draws: np.ndarray | slice = slice(None)) -> Wander:
        level_sd, slope_sd = (part[draws][:, [int(mode.side > 0)]] for part in self.fleet[3:])
        return Wander(level_sd, slope_sd, self.given.dynamics.reversion[draws, None], mode.span)

    def by_unit(self) -> list[tuple[int, np.ndarray]]:
        order = np.argsort(self.unit, kind="stable")
        codes, starts = np.unique(self.unit[order], return_index=True)
        return list(zip(codes, np.split(order, starts[1:]), strict=False))

    def gaussians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row adds N(mean - gain w, variance) for the shared weights w: (rows,), (rows, weights), (draws, rows)."""
        units, count = self.fleet.units, len(self.unit)
        gain, known = np.empty((count, units.gain.shape[-1])), np.empty(count)
        for code, rows in self.by_unit():
            gain[rows] = self.coefficients[rows] @ units.gain[code]
            known[rows] = np.sum((self.coefficients[rows] @ units.root[code].T) ** 2, axis=1)
        variance = self.fleet.size[:, None] ** 2 * known
        for mode in self.past:
            variance[:, mode.rows] += self.wander(mode).variance()
        return np.sum(self.coefficients * units.mean[self.unit], axis=1), gain, variance

    def paths(self, which: np.ndarray, weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        units, found = self.fleet.units, np.empty((len(which), len(self.unit)))
        for code, rows in self.by_unit():
            normal = self.fleet.size[which, None] * generator.standard_normal((len(which), units.root.shape[1]))
            own = units.mean[code] - weights @ units.gain[code].T + normal @ units.root[code]
            found[:, rows] = own @ self.coefficients[rows].T
        for mode in self.past:
            found[:, mode.rows] += self.wander(mode, which).sample(generator, self.unit[mode.rows])
        return found


def gaussians(given: Conditional, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, (draws, rows).

    Each row is c'w plus innovations still to come, so its variance is c' Cov c plus theirs.
    """
    mean, variance = np.zeros((2, len(given.mean), len(points.u)))
    matrix = given.layout.design(points)
    if given.fleet is not None:
        mean[:], gain, variance[:] = UnitRows(given, given.fleet, points).gaussians()
        matrix -= gain
    rolled = []
    for mode in roll_outs(given.layout, given.dynamics, points):
        variance[:, mode.rows] += mode.variance()
        values = mode.coefficients()
        if len(values) == 1:
            matrix[mode.rows[:, None], mode.columns] += values[0].T
        else:
            rolled.append((mode.columns, mode.rows, values))
    used = np.unique(np.concatenate([np.flatnonzero(matrix.any(axis=0)), *(columns for columns, _, _ in rolled)]))
    places, shared = np.searchsorted(given.columns, used), matrix.T[None, used]
    step = max(BLOCK_SIZE // max(shared.size, 1), 1)
    for draws in (slice(start, start + step) for start in range(0, len(mean), step)):
        coefficients = np.repeat(shared, len(mean[draws]), axis=0) if rolled else shared
        for columns, rows, values in rolled:
            coefficients[:, np.searchsorted(used, columns)[:, None], rows] += values[draws]
        mean[draws] += (given.mean[draws][:, None, used] @ coefficients)[:, 0]
        spread = given.covariance[draws][:, places[:, None], places] @ coefficients
        variance[draws] += np.maximum(np.einsum("dwr,dwr->dr", spread, coefficients), 0)
    return mean, variance


def paths(
    given: Conditional,
    which: np.ndarray,
    weights: np.ndarray,
    points: Points,
    generator: np.random.Generator | None,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """(paths, rows), each from one of the draws `which` and its `weights`. Without a generator, innovations are zero.

    With the mask `wanted`, only what those weights and their modes add, and nothing of any unit.
    """
    mask = np.ones(weights.shape[1], bool) if wanted is None else wanted
    weights = weights * mask
    curve = np.hstack([weights @ given.layout.design(points.take(rows)).T for rows in row_blocks(len(points.u))])
    distinct, back = np.unique(which, return_inverse=True)
    for mode in roll_outs(given.layout, given.dynamics.take(distinct), points):
        if not mask[mode.columns].any():
            continue
        values, states = mode.coefficients(), weights[:, mode.columns]
        gained = np.empty((len(which), len(mode.rows)))
        for at, one in enumerate(values):
            own = back == at if len(values) > 1 else slice(None)
            gained[own] = states[own] @ one
        if generator is not None:
            gained += mode._replace(dynamics=given.dynamics.take(which)).sample(generator, mask[mode.columns])
        curve[:, mode.rows] += gained
    if given.fleet is not None and wanted is None and generator is not None:
        curve += UnitRows(given, given.fleet, points).paths(which, weights, generator)
    return curve
