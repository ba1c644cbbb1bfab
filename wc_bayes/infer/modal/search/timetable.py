"""The timetable of a series: when it is closed, and how noisy each hour and weekday is."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.model.modal.calendar import day_numbers
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.timetable import WEEK, Timetable
from wc_bayes.model.rings import Observed

# Some rows are closed if all of them read zero, and open ones would do that with a chance under e to the minus this.
CLOSED_NATS = 9.0
# The log size of the noise stays within this of its mean.
WIDEST = 2.0
# A score counts as at most this many sds, so that one large one does not make its hour noisy.
LARGEST_SCORE = 3.5
# Sds of the log size between hours or weekdays, of which the evidence picks one.
SPREADS = np.array([0.0, 0.08, 0.16, 0.3, 0.6])


def find_timetable(rows: Observed, spec: Specification, zero: float) -> Timetable | None:
    """With its closures. The likeliest is taken first, and the others are then judged among the rows left open."""
    if not (spec.timed and np.ptp(spec.days[spec.lead])):
        return None
    table = Timetable.plain(spec.lead, zero if np.isfinite(zero) else 0.0, rows.points)
    is_zero = rows.y[:, 0] == zero
    while is_zero.any() and not is_zero.all() and (rows.y >= zero).all():
        is_open, best, most = ~table.closed(rows.points), table, CLOSED_NATS
        for trial, own in _closures(table, rows, spec):
            if (own & is_open).any() and is_zero[own].all() and not is_zero[others := is_open & ~own].all():
                nats = -np.sum(own & is_open) * np.log((is_zero[others].sum() + 1) / (others.sum() + 2))
                best, most = (trial, nats) if nats > most else (best, most)
        if best is table:
            break
        table = best
    return table


def by_hour(fit: PreliminaryFit, noise: Noise) -> Noise:
    """The noise, with a size at each hour and weekday that is that of these residuals, shrunk toward their mean."""
    if (table := noise.timetable) is None or not fit.spec.high_frequency or fit.spec.noise is not None:
        return noise
    (weekday, hour), log_size = table.cells(fit.rows.points.take(fit.order)), np.zeros(WEEK)
    squares = np.minimum(fit.scores[fit.order] ** 2, LARGEST_SCORE**2) * np.exp(2 * table.log_size[weekday, hour])
    for group, count, shape in ((hour, WEEK[1], (1, -1)), (weekday, WEEK[0], (-1, 1))):
        log_size += _shrunk(squares * np.exp(-2 * log_size[weekday, hour]), group, count).reshape(shape)
    log_size = np.clip(log_size - log_size[weekday, hour].mean(), -WIDEST, WIDEST)
    return noise._replace(timetable=table._replace(log_size=log_size))


def _shrunk(squares: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Each group's log sd, under the spread between groups that their evidence favours."""
    count = np.bincount(group, minlength=n_groups)
    seen = count > 0
    means = np.bincount(group, squares, n_groups) / np.maximum(count, 1) + 1e-6 * squares.mean() + 1e-300
    found = np.log(means[seen] / np.average(means, weights=count)) / 2
    # That of such an estimate, with tails as heavy as these are.
    variance = max(np.var(squares / means[group]), 2) / 4 / count[seen]
    total = SPREADS[:, None] ** 2 + variance
    spread = SPREADS[np.argmin(np.sum(np.log(total) + found**2 / total, axis=1) + 4 * (SPREADS > 0))]
    shrunk = np.zeros(n_groups)
    shrunk[seen] = found * spread**2 / (spread**2 + variance)
    return shrunk


def _closures(table: Timetable, rows: Observed, spec: Specification) -> Iterator[tuple[Timetable, np.ndarray]]:
    """Each timetable with one more closure, and the rows that this covers."""
    points, (weekday, hour) = rows.points, table.cells(rows.points)
    day, hours = np.indices(WEEK)
    sets = [day < 7, day < 5, day >= 5, *(day == one for one in range(7))] if spec.step_days < 7 else []
    # With a row a day, the hour that it is stamped with says nothing.
    stretches = [hours < 24, *(hours == one for one in np.unique(hour) if spec.step_days < 1)]
    for cells in (days & stretch for days in sets for stretch in stretches):
        yield table._replace(closed_hours=table.closed_hours | cells), cells[weekday, hour]
    for input in (at for at in spec.drivers if len(np.unique(points.u[:, at])) == 2):
        for end in range(2):
            ends = table.closed_ends.copy()
            ends[input, end] = True
            yield table._replace(closed_ends=ends), (points.u[:, input] > 0) == end
    for at, marks in enumerate(points.features.T):
        yield table._replace(closed_levels=table.closed_levels | (np.arange(spec.n_offsets) == at)), marks == 1
    if (dates := spec.holidays) is not None and dates.span == 1:
        for days in (dates.days, *(dates.days[dates.kinds == kind] for kind in np.unique(dates.kinds))):
            own = np.isin(day_numbers(points.days(spec.lead)), days)
            yield table._replace(closed_days=np.union1d(table.closed_days, days)), own
