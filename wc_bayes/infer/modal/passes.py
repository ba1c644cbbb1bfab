"""The passes over all the rows, when the sample is not all of them: set bad readings aside, and sum the rest."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.infer.modal.preliminary import PreliminaryFit, optimised
from wc_bayes.infer.modal.search.autoregression import over_many
from wc_bayes.infer.modal.search.faults import Faults, within
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.positions import KNOTS, positions
from wc_bayes.model.modal.statistics import Statistics, Weighted, row_blocks
from wc_bayes.model.rings import EDGE, Observed, Points, Training, add_fields

# With one input, rows are first summed in bins: over thirty to the shortest cycle that is sought, or fewer with none.
FINE_BINS, PLAIN_BINS = 2**17, 2**14
# For the noise's profile, residuals are pooled in this many cells, and each counts as at most this many sds.
CELLS, LARGEST_SCORE = 64, 4.0


class Screen(NamedTuple):
    """Tells bad readings as the sample's were told. It holds only arrays, as it is sent to workers.

    `noise` is the sd of a row of precision 1. `by_unit` is the mean of each unit's own weights.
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
        fit, by_unit = faults.fit, None
        found = fit.residuals
        noise = fit.noise_sd * float(np.sqrt(1 + np.quantile(found.leverage, 0.99)))
        if units := fit.form.per_unit:
            smoothed = units.solve(fit.regression.statistics, fit.form.noise).smoothed
            # A unit's own curve is known only roughly from a sample, so in a fleet only a gross departure counts.
            by_unit = smoothed.mean - smoothed.gain @ found.mean
            noise = noise * (1 + float(np.linalg.norm(units.scales)))
        if fit.form.autoregressive:
            # Between the sample's rows those terms are hardly known, so only a departure well beyond them counts.
            squares = fit.weighted.precision * (fit.weighted.y - fit.design @ found.mean) ** 2
            noise = float(np.sqrt(noise**2 + squares[fit.keep].mean()))
        seen, runs = np.quantile(fit.rows.points.u[fit.keep], [0, 1], axis=0), fit.sample.runs
        return cls(fit.form, found.mean, noise, faults.limit, fit.spec.lead, runs, by_unit, seen, found.covariance)

    def curve(self, points: Points) -> np.ndarray:
        values = self.form.curve(points, self.mean) + self.form.baseline(points)
        if self.form.per_unit and self.by_unit is not None:
            for rows in row_blocks(len(values)):
                unit, columns = self.form.per_unit.touched(points.take(rows))
                values[rows] += np.sum(columns * self.by_unit[unit], axis=1)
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
            checked = rows.take(outer[block])
            design = self.form.design(checked.points)
            low, high = self.bounds(checked, np.maximum(np.sum(design @ self.covariance * design, axis=1), 0))
            bad[outer[block]] = (checked.y[:, 0] < low) | (checked.y[:, 0] > high)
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


class Scatter(NamedTuple):
    """A preliminary fit's curve, and the variance of a row of precision 1, with which to fit the noise's profile again.

    The sample's profile is a few percent out. Over a million rows that costs hundreds of nats, and not the same number
    on each scale, so it would choose between the scales in place of the curve.
    """

    form: Form
    mean: np.ndarray
    variance: float

    def by_cell(self, rows: Weighted) -> np.ndarray:
        """(3, CELLS): the count, and the sums of the position and of the squared score. They add up across chunks."""
        position = np.clip(self.form.noise.position(rows.points.u), -EDGE, EDGE)
        squares = (rows.y - self.form.curve(rows.points, self.mean)) ** 2 + rows.scatter
        return _by_cell(
            position, rows.weight, position, np.minimum(squares * rows.precision / self.variance, LARGEST_SCORE**2)
        )


def over_all_rows(
    training: Training, output: int, fits: list[PreliminaryFit], faults: Faults
) -> tuple[list[PreliminaryFit], Callable[[Observed], np.ndarray]]:
    """The fits with the statistics of all the rows in their regressions, and the test that told the bad ones."""
    screen, forms, points = Screen.of(faults), [over_many(fit.form) for fit in fits], training.sample.points
    first, table = forms[0], None
    # Only rival scales need the noise exactly. A sample shows too little of a fleet's units to tell it from them.
    refined = len(fits) > 1 and not first.local and fits[0].spec.noise is None
    scatters = [Scatter(fit.form, fit.residuals.mean, fit.noise_sd**2) for fit in fits if refined]
    # Even bins will do unless something tells neighbouring rows apart.
    by_row = first.local or first.effects or first.formula or first.noise.timetable or points.sigma is not None
    if by_row or points.u.shape[1] > 1 or points.features.shape[1]:
        if scatters:
            forms = list(
                map(_refined, fits, training.reduce(partial(_scatter, screen, scatters, output), operator.add))
            )
        sums = training.reduce(partial(_summarise, screen, forms, output), _add_each)
    else:
        count = FINE_BINS if first.cycles else PLAIN_BINS
        # A calendar's phase is not a function of u alone, so there each row is judged by itself.
        table = None if any(cycle.clock for cycle in first.cycles) else _table(screen, count)
        bins = training.reduce(partial(_fine_bins, screen, table, forms, output, count), operator.add)
        if scatters:
            forms = list(map(_refined, fits, map(Scatter.by_cell, scatters, map(_of_bins, forms, bins))))
        sums = [form.summarise(_of_bins(form, one)) for form, one in zip(forms, bins, strict=True)]
    each = zip(fits, forms, sums, strict=True)
    summed = [replace(fit, regression=replace(fit.regression, form=form, statistics=one)) for fit, form, one in each]
    return list(map(optimised, summed)), partial(screen.bad, table=table)


def _refined(fit: PreliminaryFit, scatter: np.ndarray) -> Form:
    """The fit's form, with the profile that its `Scatter.by_cell` of all the rows gives."""
    noise = fit.form.noise
    sampled, leverage = _by_cell(noise.position(fit.rows.points.u), fit.rows.weight * fit.keep, fit.residuals.leverage)
    known = (sampled > 0) & (scatter[0] > 0)
    count, leverage = scatter[0, known], leverage[known] / sampled[known]
    position, squares = scatter[1:, known] / count
    # The curve's own error adds the leverage to a cell's squares, give or take as much, however many rows it has.
    errors = np.sqrt(squares / (1 + leverage)) * np.exp(np.interp(position, KNOTS, noise.profile))
    return replace(
        fit.form,
        noise=noise._replace(profile=fit.centred(fit_profile(position, errors, 1 / (1 / count + leverage**2)))),
    )


def _by_cell(position: np.ndarray, weight: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    cells = np.clip(((position + EDGE) * CELLS).astype(int), 0, CELLS - 1)
    return np.array([np.bincount(cells, weight * values, CELLS) for values in (1, *columns)])


def _scatter(screen: Screen, scatters: list[Scatter], output: int, rows: Observed) -> np.ndarray:
    rows = screen.honest(rows.output(output))
    return np.array([one.by_cell(one.form.weigh(rows)) for one in scatters])


def _summarise(screen: Screen, forms: list[Form], output: int, rows: Observed) -> list[Statistics]:
    rows = screen.honest(rows.output(output))
    return [form.summarise(form.weigh(rows)) for form in forms]


def _add_each(first: list[Statistics], second: list[Statistics]) -> list[Statistics]:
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
