"""The passes over all the rows, when the sample is not all of them: set bad readings aside, and sum the rest."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.scatter import Gauge, refined
from wc_bayes.infer.modal.search.faults import Faults, within
from wc_bayes.infer.modal.search.swings import over_many
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.local import LocalPart
from wc_bayes.model.modal.parts.own_trend import OwnTrend
from wc_bayes.model.modal.parts.swings import Filtered
from wc_bayes.model.modal.parts.units import LEVELS, Fleet, Units
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.sums import Sums, Weighted, row_blocks
from wc_bayes.model.rings import EDGE, Observed, Points, Training, add_fields

# With one input, rows are first summed in bins: over thirty to the shortest cycle that is sought, or fewer with none.
FINE_BINS, PLAIN_BINS = 2**17, 2**14


class Screen(NamedTuple):
    """Tells bad readings as the sample's were told. It holds only arrays, as it is sent to workers.

    `noise` is the sd of a row of precision 1. `by_unit` is each unit's departure from the curve, at the borders.
    Outside `seen`, the least and greatest u of the sample's kept rows, the weights' `covariance` widens the bounds.
    """

    form: Form
    mean: np.ndarray
    noise: float
    limit: float
    lead: int
    runs: tuple[tuple[float, float], ...]
    by_unit: np.ndarray | None
    seen: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, faults: Faults) -> "Screen":
        pilot = faults.pilot
        found, fleet, by_unit = pilot.residuals, pilot.regression.local, None
        variance = np.median(pilot.weighted.precision / found.precision) * (1 + np.quantile(found.leverage, 0.99))
        noise = float(np.sqrt(variance))
        if isinstance(fleet, Fleet):
            by_unit = (fleet.smoothed.mean - fleet.smoothed.gain @ found.mean)[:, LEVELS]
            # A unit's own curve is known only roughly from a sample, so in a fleet only a gross departure counts.
            noise *= 1 + float(np.linalg.norm(fleet.units.spread.sds))
        if isinstance(fleet, Filtered):
            # Between the sample's rows the swings are hardly known, so only a departure well beyond them counts.
            noise = float(
                np.sqrt(
                    noise**2
                    + np.mean(
                        pilot.weighted.precision * (pilot.weighted.y - pilot.design @ found.mean) ** 2, where=pilot.keep
                    )
                )
            )
        seen, runs = np.quantile(pilot.rows.points.u[pilot.keep], [0, 1], axis=0), pilot.sample.runs
        return cls(pilot.form, found.mean, noise, faults.limit, pilot.spec.lead, runs, by_unit, seen, found.covariance)

    def curve(self, points: Points) -> np.ndarray:
        values = self.form.curve(points, self.mean) + self.form.baseline(points)
        if self.by_unit is not None:
            unit, nearest, shares = self.form.all(Units)[0].touched(points, self.form.noise)
            values += np.sum(shares * self.by_unit[unit[:, None], nearest], axis=1)
        return values

    def bad(self, rows: Observed, table: np.ndarray | None = None) -> np.ndarray:
        """`table` has the `bounds` at the centres of even bins of a lone input, and saves a design matrix."""
        if table is None:
            low, high = self.bounds(rows)
        else:
            low, high = table[:, _bins(self.form, rows.points.u, table.shape[1])]
        u, y = rows.points.u, rows.y[:, 0]
        bad = (y < low) | (y > high)
        outer = np.flatnonzero(bad)[np.any((u[bad] < self.seen[0]) | (u[bad] > self.seen[1]), axis=1)]
        for block in row_blocks(len(outer)):
            doubted = rows.take(outer[block])
            design = self.form.design(doubted.points)
            low, high = self.bounds(doubted, np.maximum(np.sum(design @ self.covariance * design, axis=1), 0))
            bad[outer[block]] = (doubted.y[:, 0] < low) | (doubted.y[:, 0] > high)
        bad |= within(u[:, self.lead], self.runs)
        return (
            bad
            if (closures := self.form.noise.timetable) is None
            else np.where(closures.closed(rows.points), y != closures.zero, bad)
        )

    def honest(self, rows: Observed) -> Observed:
        return rows.take(~self.bad(rows) & self.form.noise.is_open(rows.points))

    def bounds(self, rows: Observed, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """(2, rows): the lowest and highest honest readings, where the curve itself has this `variance`."""
        curve, warp = self.curve(rows.points), self.form.link
        precision = self.form.weigh(rows._replace(y=warp.restore(curve)[:, None])).precision
        reach = min(self.limit, 1e100) * np.sqrt(self.noise**2 / precision + variance)
        return warp.restore(np.array([curve - reach, curve + reach]))


def over_all_rows(
    training: Training, output: int, pilots: list[Pilot], faults: Faults
) -> tuple[list[Pilot], Callable[[Observed], np.ndarray]]:
    """The pilots with the sums of all the rows in their regressions, and the test that told the bad ones."""
    screen, forms, sample = Screen.of(faults), [over_many(pilot.form) for pilot in pilots], training.sample
    points, table = sample.points, None
    # Only rival scales need the noise exactly. A sample shows too little of a fleet's units to tell it from them.
    gauges = [Gauge.of(pilot) for pilot in pilots] if len(pilots) > 1 and not forms[0].all(LocalPart) else []
    if (
        points.u.shape[1] > 1
        or points.features.shape[1]
        or points.unit is not None
        or points.sigma is not None
        or not _binned(forms[0])
    ):
        if gauges:
            scatters = training.reduce(partial(_scatter, screen, gauges, output), operator.add)
            forms = list(map(refined, pilots, scatters))
        sums = training.reduce(partial(_summarise, screen, forms, output), _add_each)
    else:
        count = FINE_BINS if forms[0].all(Cycle) else PLAIN_BINS
        # A calendar's phase is not a function of u alone, so there each row is judged by itself.
        table = None if any(cycle.clock for cycle in forms[0].all(Cycle)) else _table(screen, count)
        bins = training.reduce(partial(_fine_bins, screen, table, forms, output, count), operator.add)
        if gauges:
            forms = list(map(refined, pilots, map(Gauge.scatter, gauges, map(_of_bins, forms, bins))))
        sums = [form.summarise(_of_bins(form, one)) for form, one in zip(forms, bins, strict=True)]
    return [
        settle(replace(pilot, regression=replace(pilot.regression, form=form, sums=one)))
        for pilot, form, one in zip(pilots, forms, sums, strict=True)
    ], partial(screen.bad, table=table)


def _binned(form: Form) -> bool:
    """Whether even bins are fine enough: swings and a timetable tell neighbouring rows apart."""
    return (
        not any(isinstance(part, LocalPart | Effect | OwnTrend) for part in form.parts) and form.noise.timetable is None
    )


def _scatter(screen: Screen, gauges: list[Gauge], output: int, rows: Observed) -> np.ndarray:
    rows = screen.honest(rows.output(output))
    return np.array([gauge.scatter(gauge.form.weigh(rows)) for gauge in gauges])


def _summarise(screen: Screen, forms: list[Form], output: int, rows: Observed) -> list[Sums]:
    rows = screen.honest(rows.output(output))
    return [form.summarise(form.weigh(rows)) for form in forms]


def _add_each(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return list(map(add_fields, first, second))


def _bins(form: Form, u: np.ndarray, count: int) -> np.ndarray:
    return np.clip(((positions(u, form.noise.log_spans)[:, 0] + EDGE) * count).astype(int), 0, count - 1)


def _table(screen: Screen, count: int) -> np.ndarray:
    """The widest of the bounds at each bin's two edges, so that a steep curve or a step loses no honest row."""
    u, span = np.linspace(0, 1, count + 1), screen.form.noise.log_spans[0]
    points = Points((np.expm1(span * u) / np.expm1(span) if span else u)[:, None] - EDGE, np.empty((count + 1, 0)))
    low, high = screen.bounds(Observed(points, points.u, np.ones(count + 1)))
    return np.array([np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])])


def _fine_bins(
    screen: Screen, table: np.ndarray | None, forms: list[Form], output: int, count: int, rows: Observed
) -> np.ndarray:
    """(forms, 5, bins): the count, and the sums of u, of the clock, of y and of y squared."""
    rows = rows.output(output)
    weight, points, found = rows.weight * ~screen.bad(rows, table), rows.points, np.zeros((len(forms), 5, count))
    for own, form in zip(found, forms, strict=True):
        bins, y = _bins(form, points.u, count), form.link.standardise(rows.y[:, 0])
        for at, values in enumerate((1, points.u[:, 0], None if points.clock is None else points.clock[:, 0], y, y**2)):
            if values is not None:
                own[at] = np.bincount(bins, weight * values, count)
    return found


def _of_bins(form: Form, sums: np.ndarray) -> Weighted:
    count, *totals = sums[:, sums[0] > 0]
    u, clock, mean, square = np.array(totals) / count
    points = Points(u[:, None], np.empty((len(u), 0)), clock[:, None])
    seen = form.weigh(Observed(points, form.link.restore(mean)[:, None], count))
    return Weighted(*seen[:5], np.maximum(square - mean**2, 0))
