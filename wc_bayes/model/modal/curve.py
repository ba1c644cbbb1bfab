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
# The share of the range, at an edge, over which a draw's slope is compared with that of the units' shape.
NEAR_EDGE = 0.25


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
        """(rows, unit's weights), but for the multiple past the data, whose coefficient is `shape_gained`."""
        given, chain = self.given, self.fleet.chain
        borders, rows = given.layout.borders[chain], np.arange(len(self.unit))[:, None]
        nearest, values = interpolation(given.layout.positions(self.points.u)[:, chain], borders)
        found = np.zeros((len(rows), N_STATES + len(borders)))
        found[rows, N_STATES + nearest] = values
        for mode in self.past:
            found[mode.rows, SLOPE] = mode.side * mode.span
            carried = self.wander(mode, slice(1)).carried()[0]
            found[mode.rows, UPPER_SLOPE if mode.side > 0 else LOWER_SLOPE] = mode.side * carried
        return found

    @cached_property
    def shape_gained(self) -> np.ndarray:
        """(draws, rows): the units' shape goes on as each draw's shared curve does, plus any slope that it lacks."""
        given, chain = self.given, self.fleet.chain
        borders, found = given.layout.borders[chain], np.zeros((len(given.mean), len(self.unit)))
        lacking = self.fleet.shape - given.mean[:, given.layout.levels(chain)]
        for mode in self.past:
            edge = -int(mode.side > 0)
            inner = np.argmin(np.abs(np.abs(borders - borders[edge]) - NEAR_EDGE) + (borders == borders[edge]))
            slope = (lacking[:, edge] - lacking[:, inner]) / abs(borders[edge] - borders[inner])
            gained = (given.mean[:, None, mode.columns] @ mode.coefficients())[:, 0]
            found[:, mode.rows] = gained + slope[:, None] * mode.span
        return found

    def wander(self, mode: Slope, draws: np.ndarray | slice = slice(None)) -> Wander:
        level_sd, slope_sd = (part[draws][:, [int(mode.side > 0)]] for part in self.fleet[-2:])
        return Wander(level_sd, slope_sd, self.given.dynamics.reversion[draws, None], mode.span)

    def by_unit(self) -> list[tuple[int, np.ndarray]]:
        order = np.argsort(self.unit, kind="stable")
        codes, starts = np.unique(self.unit[order], return_index=True)
        return list(zip(codes, np.split(order, starts[1:]), strict=False))

    def gaussians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the shared weights w, a row adds N(mean - (gain + shape_gained * the multiple's gain) w, variance).

        They are (draws, rows), (rows, weights) and (draws, rows).
        """
        units, count, gained = self.fleet.units, len(self.unit), self.shape_gained
        gain, known = np.empty((count, units.gain.shape[-1])), np.empty(gained.shape)
        for code, rows in self.by_unit():
            gain[rows] = self.coefficients[rows] @ units.gain[code]
            rest, multiple = self.coefficients[rows] @ units.root[code].T, units.root[code][:, MULTIPLE]
            known[:, rows] = np.sum(rest**2, axis=1)
            known[:, rows] += gained[:, rows] * (2 * rest @ multiple + gained[:, rows] * (multiple @ multiple))
        variance = self.fleet.size[:, None] ** 2 * known
        for mode in self.past:
            variance[:, mode.rows] += self.wander(mode).variance()
        mean = np.sum(self.coefficients * units.mean[self.unit], axis=1) + gained * units.mean[self.unit, MULTIPLE]
        return mean, gain, variance

    def paths(self, which: np.ndarray, weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        units, found = self.fleet.units, np.empty((len(which), len(self.unit)))
        for code, rows in self.by_unit():
            normal = self.fleet.size[which, None] * generator.standard_normal((len(which), units.root.shape[1]))
            own = units.mean[code] - weights @ units.gain[code].T + normal @ units.root[code]
            found[:, rows] = own @ self.coefficients[rows].T + own[:, [MULTIPLE]] * self.shape_gained[:, rows][which]
        for mode in self.past:
            found[:, mode.rows] += self.wander(mode, which).sample(generator, self.unit[mode.rows])
        return found


def gaussians(given: Conditional, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, (draws, rows).

    Each row is c'w plus innovations still to come, so its variance is c' Cov c plus theirs.
    """
    mean, variance = np.zeros((2, len(given.mean), len(points.u)))
    matrix = given.layout.design(points)
    units = None if given.fleet is None else UnitRows(given, given.fleet, points)
    if units is not None:
        mean, gain, variance = units.gaussians()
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
    used = used if units is None else np.arange(matrix.shape[1])
    places, shared = np.searchsorted(given.columns, used), matrix.T[None, used]
    step = max(BLOCK_SIZE // max(shared.size, 1), 1)
    for draws in (slice(start, start + step) for start in range(0, len(mean), step)):
        coefficients = np.repeat(shared, len(mean[draws]), axis=0) if rolled else shared
        for columns, rows, values in rolled:
            coefficients[:, np.searchsorted(used, columns)[:, None], rows] += values[draws]
        if units is not None and units.past:
            multiples = units.fleet.units.gain[units.unit, MULTIPLE].T
            coefficients = coefficients - units.shape_gained[draws, None] * multiples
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
