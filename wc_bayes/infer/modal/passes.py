"""The passes over all the rows, when the sample is not all of them: set bad readings aside, and sum the rest."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.faults import Faults, within
from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.scatter import Gauge, refined
from wc_bayes.model.modal.layout import N_STATES, row_blocks
from wc_bayes.model.modal.sums import Lens, Seen, Sums
from wc_bayes.model.rings import EDGE, Observed, Points, Training, add_fields

# With one input, rows are first summed in bins: over thirty to the shortest cycle that is sought, or fewer with none.
FINE_BINS, PLAIN_BINS = 2**17, 2**14


class Screen(NamedTuple):
    """Tells bad readings as the sample's were told. It holds only arrays, as it is sent to workers.

    `noise` is the sd of a row of precision 1. `by_unit` is each unit's departure from the curve, at the borders.
    Outside `seen`, the least and greatest u of the sample's kept rows, the weights' `covariance` widens the bounds.
    """

    lens: Lens
    mean: np.ndarray
    noise: float
    limit: float
    runs: tuple[tuple[float, float], ...]
    by_unit: np.ndarray | None
    seen: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, faults: Faults) -> "Screen":
        pilot = faults.pilot
        found, units = pilot.residuals, pilot.frame.units
        noise = float(
            np.sqrt(np.median(pilot.seen.precision / found.precision) * (1 + np.quantile(found.leverage, 0.99)))
        )
        by_unit = None if units is None else (units.mean - units.gain @ found.mean)[:, N_STATES:]
        # A unit's own curve is known only roughly from a sample, so in a fleet only a gross departure counts.
        noise += 0 if pilot.frame.spread is None else noise * float(np.linalg.norm(pilot.frame.spread[:5]))
        seen = np.quantile(pilot.rows.points.u[pilot.plan.keep], [0, 1], axis=0)
        return cls(pilot.frame.lens, found.mean, noise, faults.limit, faults.runs, by_unit, seen, found.covariance)

    def curve(self, points: Points) -> np.ndarray:
        values = self.lens.curve(points, self.mean)
        if self.by_unit is not None and points.unit is not None:
            nearest, shares = self.lens.unit_design(points)
            values += np.sum(shares * self.by_unit[points.unit[:, None], nearest], axis=1)
        return values

    def bad(self, rows: Observed, table: np.ndarray | None = None) -> np.ndarray:
        """`table` has the `bounds` at the centres of even bins of a lone input, and saves a design matrix."""
        if table is None:
            low, high = self.bounds(rows)
        else:
            low, high = table[:, _bins(self.lens, rows.points.u, table.shape[1])]
        u, y = rows.points.u, rows.y[:, 0]
        bad = (y < low) | (y > high)
        outer = np.flatnonzero(bad)[np.any((u[bad] < self.seen[0]) | (u[bad] > self.seen[1]), axis=1)]
        for block in row_blocks(len(outer)):
            doubted = rows.take(outer[block])
            design = self.lens.layout.design(doubted.points)
            low, high = self.bounds(doubted, np.maximum(np.sum(design @ self.covariance * design, axis=1), 0))
            bad[outer[block]] = (doubted.y[:, 0] < low) | (doubted.y[:, 0] > high)
        return bad | within(u[:, 0], self.runs)

    def honest(self, rows: Observed) -> Observed:
        return rows.take(~self.bad(rows))

    def bounds(self, rows: Observed, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """(2, rows): the lowest and highest honest readings, where the curve itself has this `variance`."""
        curve, warp = self.curve(rows.points), self.lens.warp
        precision = self.lens.see(rows._replace(y=warp.restore(curve)[:, None])).precision
        reach = min(self.limit, 1e100) * np.sqrt(self.noise**2 / precision + variance)
        return warp.restore(np.array([curve - reach, curve + reach]))


def over_all_rows(
    training: Training, output: int, pilots: list[Pilot], faults: Faults
) -> tuple[list[Pilot], Callable[[Observed], np.ndarray]]:
    """The pilots with the sums of all the rows in their frames, and the test that told the bad ones."""
    screen, lenses, sample = Screen.of(faults), [pilot.frame.lens for pilot in pilots], training.sample
    points, table = sample.points, None
    # Only rival scales need the noise exactly. A sample shows too little of a fleet's units to tell it from them.
    gauges = [Gauge.of(pilot) for pilot in pilots] if len(pilots) > 1 and points.unit is None else []
    if points.u.shape[1] > 1 or points.features.shape[1] or points.unit is not None or sample.sigma is not None:
        if gauges:
            scatters = training.reduce(partial(_scatter, screen, gauges, output), operator.add)
            lenses = list(map(refined, pilots, scatters))
        sums = training.reduce(partial(_summarise, screen, lenses, output), _add_each)
    else:
        count = FINE_BINS if lenses[0].layout.cycles else PLAIN_BINS
        # A calendar's phase is not a function of u alone, so there each row is judged by itself.
        table = None if any(cycle.clock for cycle in lenses[0].layout.cycles) else _table(screen, count)
        bins = training.reduce(partial(_fine_bins, screen, table, lenses, output, count), operator.add)
        if gauges:
            lenses = list(map(refined, pilots, map(Gauge.scatter, gauges, map(_of_bins, lenses, bins))))
        sums = [lens.summarise(_of_bins(lens, one)) for lens, one in zip(lenses, bins, strict=True)]
    return [
        settle(replace(pilot, frame=replace(pilot.frame, lens=lens, sums=one)))
        for pilot, lens, one in zip(pilots, lenses, sums, strict=True)
    ], partial(screen.bad, table=table)


def _scatter(screen: Screen, gauges: list[Gauge], output: int, rows: Observed) -> np.ndarray:
    rows = screen.honest(rows.output(output))
    return np.array([gauge.scatter(gauge.lens.see(rows)) for gauge in gauges])


def _summarise(screen: Screen, lenses: list[Lens], output: int, rows: Observed) -> list[Sums]:
    rows = screen.honest(rows.output(output))
    return [lens.summarise(lens.see(rows)) for lens in lenses]


def _add_each(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return list(map(add_fields, first, second))


def _bins(lens: Lens, u: np.ndarray, count: int) -> np.ndarray:
    return np.clip(((lens.layout.positions(u)[:, 0] + EDGE) * count).astype(int), 0, count - 1)


def _table(screen: Screen, count: int) -> np.ndarray:
    """The widest of the bounds at each bin's two edges, so that a steep curve or a step loses no honest row."""
    u, span = np.linspace(0, 1, count + 1), screen.lens.layout.log_span[0]
    points = Points((np.expm1(span * u) / np.expm1(span) if span else u)[:, None] - EDGE, np.empty((count + 1, 0)))
    low, high = screen.bounds(Observed(points, points.u, np.ones(count + 1)))
    return np.array([np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])])


def _fine_bins(
    screen: Screen, table: np.ndarray | None, lenses: list[Lens], output: int, count: int, rows: Observed
) -> np.ndarray:
    """(lenses, 5, bins): the count, and the sums of u, of the clock, of y and of y squared."""
    rows = rows.output(output)
    weight, points, found = rows.weight * ~screen.bad(rows, table), rows.points, np.zeros((len(lenses), 5, count))
    for own, lens in zip(found, lenses, strict=True):
        bins, y = _bins(lens, points.u, count), lens.warp.standardise(rows.y[:, 0])
        for at, values in enumerate((1, points.u[:, 0], None if points.clock is None else points.clock[:, 0], y, y**2)):
            if values is not None:
                own[at] = np.bincount(bins, weight * values, count)
    return found


def _of_bins(lens: Lens, sums: np.ndarray) -> Seen:
    count, *totals = sums[:, sums[0] > 0]
    u, clock, mean, square = np.array(totals) / count
    points = Points(u[:, None], np.empty((len(u), 0)), clock[:, None])
    seen = lens.see(Observed(points, lens.warp.restore(mean)[:, None], count))
    return Seen(*seen[:5], np.maximum(square - mean**2, 0))
