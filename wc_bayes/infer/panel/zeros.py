"""The zeros that are no readings: those before a launch, after a stop, on closed days, and a few lost ones."""

import numpy as np

from wc_bayes.infer.modal.search.faults import FAR_ABOVE
from wc_bayes.infer.modal.search.timetable import CLOSED_NATS
from wc_bayes.infer.panel import by_series
from wc_bayes.model.modal.calendar import year_numbers
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.panel.closures import CALENDAR_OCCASIONS, Closures
from wc_bayes.model.rings import Points

# A run of zeros at an end is a launch or a stop only if it is this many times as long as any between the readings.
LONGER = 2.0
# Zeros are lost readings if they are at most this share of a series, whose others are nearly all far above zero.
# A count must also be this large, or it could be zero by chance.
FEW_ZEROS, LARGE_COUNT = 0.05, 15
# The kinds of occasion that come once a year, and so must have been closed in two.
YEARLY = (3, 4)


def find_closures(points: Points, above: np.ndarray, spec: Specification) -> Closures:
    """For rows in order of series and date, which lie `above` zero by so much."""
    series, count, u = np.asarray(points.unit), spec.n_units, points.u[:, spec.lead]
    flags = [at for at in range(points.u.shape[1]) if at != spec.lead and len(np.unique(points.u[:, at])) == 2]
    holidays = spec.holidays
    found = Closures(spec.lead, np.tile([-np.inf, np.inf], (count + 1, 1)), np.zeros(0), np.array(flags, int), holidays)
    found = found._replace(closed=np.zeros((count + 1, sum(found.counts(points.features.shape[1]))), bool))
    is_zero = (above == 0) & (np.bincount(series, above < 0, count) == 0)[series]
    if not is_zero.any():
        return found
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, series[~is_zero], u[~is_zero])
    np.maximum.at(last, series[~is_zero], u[~is_zero])
    between = (first[series] <= u) & (u <= last[series])
    found = found._replace(closed=_closed(found, points.take(between), is_zero[between]))
    is_open = ~found.is_zero(series, points)
    series, u, is_zero, between = series[is_open], u[is_open], is_zero[is_open], between[is_open]
    surprise, longest = (
        _surprise(series[between], is_zero[between], count),
        _longest_runs(series, is_zero & between, count),
    )
    # A series whose readings are all well above zero shows that in fewer rows.
    lowest, typical = by_series.quantiles(series[~is_zero], above[is_open][~is_zero], count, [0.1, 0.5])
    surprise = np.maximum(surprise, CLOSED_NATS / 2.5 * (longest == 0) * (lowest > FAR_ABOVE * typical))
    for end, (outside, edge) in enumerate([(u < first[series], first), (u > last[series], last)]):
        run = np.bincount(series[outside], minlength=count)
        ends = (run * surprise > CLOSED_NATS) & (run > LONGER * longest) | (run > 0) & np.isinf(edge)
        found.active[:-1][ends, end] = edge[ends] + (2 * end - 1) * 1e-9
    return found


def lost_zeros(series: np.ndarray, above: np.ndarray, count: int, one: float) -> np.ndarray:
    """Which of the open rows are a rare zero far from the rest, as when out of stock. A count is `one` above zero."""
    is_zero = above == 0
    if not is_zero.any():
        return is_zero
    lowest, typical = by_series.quantiles(series[~is_zero], above[~is_zero], count, [0.02, 0.5])
    rare = by_series.means(series, is_zero, count) <= FEW_ZEROS
    return is_zero & (rare & (lowest > FAR_ABOVE * typical) & (typical > LARGE_COUNT * one))[series]


def _closed(closures: Closures, points: Points, is_zero: np.ndarray) -> np.ndarray:
    """An occasion is closed, in one series or in all, if every row of it reads zero and open ones would seldom do so.

    The kinds are taken in turn, each among the rows that the earlier ones left open.
    """
    series, (count, width) = np.asarray(points.unit), closures.closed.shape
    found, is_open, years = (
        np.zeros((count, width), bool),
        np.ones(len(series), bool),
        year_numbers(points.days(closures.input)),
    )
    occasions = closures.occasions(points)
    # Holidays and flags say more than the dates that they fall on.
    order = [0, 2, 1, *range(len(CALENDAR_OCCASIONS), len(occasions)), *YEARLY]
    for kind in order * 2:
        cells, back = np.unique(series * width + occasions[kind], return_inverse=True)
        whose, which = np.divmod(cells, width)
        all_zero, rows = np.bincount(back, ~is_zero) == 0, np.bincount(back, is_open)
        if not (all_zero & (rows > 0)).any():
            continue
        if kind in YEARLY:
            all_zero &= by_series.sds(back, years * 1.0, len(cells)) > 0
        # By chance, some occasions of a series that is often zero are so throughout. Each is judged against the rest.
        zeros, total = (np.bincount(series, one, count)[whose] - rows for one in (is_open & is_zero, is_open))
        nats = all_zero * -rows * np.log((np.maximum(zeros, 0) + 1) / (np.maximum(total, 0) + 2))
        # The zeros of a month come in runs, so each year counts as a few rows at most.
        nats /= np.maximum(rows / 6 / np.maximum(np.ptp(years), 1), 1) if kind == YEARLY[0] else 1
        found[whose, which] |= nats > CLOSED_NATS
        everywhere = np.bincount(which, np.bincount(back, ~is_zero), width) == 0
        found |= everywhere & (np.bincount(which, nats, width) > CLOSED_NATS)
        is_open &= ~found[series, occasions[kind]]
    return found


def _surprise(series: np.ndarray, is_zero: np.ndarray, count: int) -> np.ndarray:
    """Minus the log of the chance that a zero is followed by another, which is at least that of any zero."""
    follows = np.append(False, is_zero[:-1] & (np.diff(series) == 0))
    plain = (np.bincount(series, is_zero, count) + 1) / (np.bincount(series, minlength=count) + 2)
    again = (np.bincount(series, is_zero & follows, count) + 4 * plain) / (np.bincount(series, follows, count) + 4)
    return -np.log(np.maximum(plain, again))


def _longest_runs(series: np.ndarray, marked: np.ndarray, count: int) -> np.ndarray:
    run, longest = np.cumsum(~marked), np.zeros(count, int)
    np.maximum.at(longest, series[marked], np.bincount(run[marked], minlength=len(run) + 1)[run[marked]])
    return longest
