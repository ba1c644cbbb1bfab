"""A repair, a refill or a recharge: one unit jumps back toward where it began, and goes on from there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit, best_of, fit_sample
from wc_bayes.infer.modal.search.faults import step_cost
from wc_bayes.infer.modal.search.units import with_spread
from wc_bayes.model.modal.covariates import Repairs

# A jump is tried if it is so many robust sds of the changes between readings. Each repair takes three weights.
SUSPECT, MOST_REPAIRS = 5.0, 150
# A change is compared with those of so many gaps on either side, and with the unit's usual one.
NEAR = 2
# A jump that over this share of the units make together is a step of the shared curve.
SHARED = 0.75
# The median of the absolute values of a standard normal.
MEDIAN_SIZE = 0.6745


class Readings(NamedTuple):
    """The mean `y` of each `unit` at each of its values of `u`, in order, with the number of one such `row`."""

    unit: np.ndarray
    u: np.ndarray
    y: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, fit: PreliminaryFit, y: np.ndarray) -> "Readings":
        kept, units = np.flatnonzero(fit.keep), np.asarray(fit.rows.points.unit)
        _, first, back = np.unique((units + 1j * fit.sample.u)[kept], return_index=True, return_inverse=True)
        rows = kept[first]
        return cls(units[rows], fit.sample.u[rows], np.bincount(back, y[kept]) / np.bincount(back), rows)

    def shifted(self, values: np.ndarray, by: int) -> np.ndarray:
        """The value so many readings earlier, or NaN where the unit has none."""
        at = np.arange(len(values)) - by
        inside = at.clip(0, len(values) - 1)
        return np.where((at == inside) & (self.unit[inside] == self.unit), values[inside], np.nan)

    def medians(self, values: np.ndarray) -> np.ndarray:
        """At each reading, the median of its unit's values."""
        starts, counts = np.unique(self.unit, return_index=True, return_counts=True)[1:]
        ordered, known = (
            values[np.lexsort((values, self.unit))],
            np.add.reduceat(np.isfinite(values), starts, dtype=int),
        )
        return ((ordered[starts + (known - 1).clip(0) // 2] + ordered[starts + known // 2]) / 2).repeat(counts)


def with_repairs(fits: list[PreliminaryFit]) -> PreliminaryFit:
    """The best of these scales, with any repairs; or else the first, which is plain, if they show only there.

    On a logarithmic scale, wear that starts again from zero climbs so fast that it seems to undo the repair.
    """
    trials = map(_repaired, dict.fromkeys([best := best_of(fits), fits[0]]))
    return next((trial for trial in trials if trial.sample.repairs), best)


def _repaired(fit: PreliminaryFit) -> PreliminaryFit:
    """All the suspects go in at once, as each would hide the others. Those that do not pay for a step then go."""
    if not fit.form.lines or (fit.form.formula and fit.form.formula.has_unit_plate):
        return fit
    repairs, cost = _suspects(fit), step_cost(len(fit.keep))
    while repairs.size:
        # From the start again, since the units' random walks have been standing in for the repairs.
        trial = with_spread(fit_sample(fit.sample._replace(repairs=repairs), replace(fit.form, per_unit=None)))
        if (paid := _gains(trial) > cost).all():
            return trial if trial.evidence - fit.evidence > cost else fit
        repairs = repairs.take(paid)
    return fit


def setbacks(fit: PreliminaryFit) -> np.ndarray:
    """A first guess at what each repair adds to its unit's start: as large a share of its age as of its wear."""
    repairs, readings = fit.sample.repairs, Readings.of(fit, fit.weighted.y)
    assert repairs is not None
    found, position = np.zeros(repairs.size), fit.trend.rings.positions(fit.rows.points)
    for at in np.argsort(repairs.at):
        own = readings.unit == repairs.units[at]
        after, y, rows = np.searchsorted(readings.u[own], repairs.at[at]), readings.y[own], readings.row[own]
        if 1 < after < len(y):
            age = position[rows[after - 1 : after + 1]].mean() - position[rows[0]]
            age += found[repairs.units == repairs.units[at]].sum()
            found[at] = -age * np.clip((y[after - 1] - y[after]) / (y[after - 1] - y[0] or np.inf), 0, 1)
    return found


def _gains(fit: PreliminaryFit) -> np.ndarray:
    """The nats that each repair's jump gains, given the others."""
    part, repairs = next((one, one.covariates) for one in fit.form.by_covariate if isinstance(one.covariates, Repairs))
    columns, own = part.columns(repairs.sides(fit.form.probe(repairs.u))), fit.form.weights_of(part)
    jumps = columns[1::2] - columns[::2]
    variances = np.sum(jumps @ fit.residuals.covariance[own, own] * jumps, axis=1)
    return (jumps @ fit.mean_of(part)) ** 2 / np.maximum(variances, 1e-300) / 2


def _jumps(readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """How far each reading lies from where its unit's slope nearby leads from the one before, and if that is large."""
    gap, change = (values - readings.shifted(values, 1) for values in (readings.u, readings.y))
    slope = change / gap
    near = [readings.medians(slope), *(readings.shifted(slope, by) for by in range(-NEAR, NEAR + 1) if by)]
    jump = change - gap * np.ma.median(np.ma.masked_invalid(near), axis=0).filled(np.nan)
    sizes = np.abs(jump)
    usual = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else np.inf
    return jump, sizes > SUSPECT * np.maximum(readings.medians(sizes), usual) / MEDIAN_SIZE + 1e-9


def _suspects(fit: PreliminaryFit) -> Repairs:
    """Jumps against a unit's drift so far, which last, and which the whole fleet does not make with it."""
    others = [part for part in fit.form.parts if part is not fit.trend and part not in fit.form.by_covariate]
    readings = Readings.of(fit, fit.weighted.y - sum(fit.columns_of(part) @ fit.mean_of(part) for part in others))
    (unit, u, y, rows), (jump, large) = readings, _jumps(readings)
    last_u, last_y, found = readings.shifted(u, 1), readings.shifted(y, 1), []
    drift = last_y - y[np.searchsorted(unit, unit)]
    back = large & (drift * (y - last_y) < 0) & (drift * jump < 0) & np.isfinite(readings.shifted(u, -1))
    for at in np.flatnonzero(back)[np.argsort(-np.abs(jump[back]), kind="stable")][: 2 * MOST_REPAIRS]:
        # A bad reading, or a run of them, is undone by a like jump the other way.
        undone = large & (unit == unit[at]) & (np.abs(jump + jump[at]) < np.abs(jump[at]) / 2)
        across = (last_u < (middle := (last_u[at] + u[at]) / 2)) & (middle < u)
        together = np.sum(across & (jump / jump[at] > 0.5)) > max(SHARED * across.sum(), 1)
        found += [at] * (not undone.any() and not together)
    chosen = np.sort(np.array(found[:MOST_REPAIRS], int))
    points = fit.rows.points.take(rows[chosen])
    points.u[:, fit.spec.lead] = (last_u[chosen] + u[chosen]) / 2
    return Repairs(fit.spec.lead, unit[chosen], points.u, points.features)
