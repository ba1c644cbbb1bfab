"""How the values of an input would go on: in even steps, by factors, or by the calendar that they keep."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.files.zones import DAY, seconds_ahead, seconds_ahead_at_wall
from wc_bayes.model.rings import even_steps

# More steps than this are not listed.
MOST_STEPS = 10**6
# The share of a calendar's dates that the data must have, and of theirs that must be on it. Holidays take the rest.
COMPLETE = 0.8
# In a sample of many rows, a time of day is part of the calendar once it is seen about this often.
WELL_SEEN = 20
# Gaps in a count of steps make a pattern once they have come this often, at most so many steps apart.
LEAST_REPEATS, LONGEST_PATTERN = 3, 400

_HOUR = 3600
_MONTH = 365.25 / 12 * DAY
# With Monday as 0, as `_weekday` counts.
_WEEKEND = (5, 6)

Rule = Callable[[np.ndarray], np.ndarray]


class Steps(NamedTuple):
    """Values past the edge, in order, up to the end. With `only`, the data have no values between these."""

    values: np.ndarray
    only: bool = False


def even(known: np.ndarray, edge: float, end: float, *, sampled: bool = False) -> Steps | None:
    """For distinct, sorted values on an even grid. `sampled` says that they are only some of the data's."""
    size = _step_size(known, sampled)
    if size is None or abs(end - edge) / size > MOST_STEPS:
        return None
    step = np.copysign(size, end - edge)
    return Steps(edge + step * np.arange(1, int((end - edge) / step + 1e-9) + 1))


def numbered(known: np.ndarray, edge: float, end: float, *, sampled: bool) -> Steps | None:
    """As `even`, but gaps that repeat go on too: the weekends of numbered days, or the nights of numbered hours."""
    steps, size = even(known, edge, end, sampled=sampled), _step_size(known, sampled)
    if steps is None or size is None:
        return None
    seen, wanted = (np.round((values - known[0]) / size).astype(np.int64) for values in (known, steps.values))
    kept = _pattern(seen, sampled)
    return steps if kept.all() else Steps(steps.values[kept[wanted % len(kept)]], True)


def nearest(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each value, the nearest of the steps."""
    steps = np.sort(steps)
    return steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, values)]


def on_grid(values: np.ndarray, known: np.ndarray, *, sampled: bool) -> np.ndarray:
    """Each value at the nearest point of the known values' even grid, if they have one, however far out it lies."""
    # Whole seconds gather no rounding over the steps.
    unit = DAY if np.abs(known * DAY - np.round(known * DAY)).max() < 1e-4 < np.diff(known * DAY).min() / 1e3 else None
    known, values = (np.round(known * unit), values * unit) if unit else (known, values)
    size = _step_size(known, sampled)
    return (values if size is None else known[-1] + size * np.round((values - known[-1]) / size)) / (unit or 1)


def _step_size(known: np.ndarray, sampled: bool) -> float | None:
    if len(known) < 2:
        return None
    shares = (known - known[0]) / np.ptp(known)
    count = even_steps(shares)
    if count is None and sampled:
        # Most of a sample's gaps are of many steps, but its least is one.
        count = round(1 / max(np.diff(shares).min(), 1e-10))
        count = count if np.abs(shares * count - np.round(shares * count)).max() < 1e-3 else None
    return None if count is None else float(np.ptp(known) / count)


def _pattern(seen: np.ndarray, sampled: bool) -> np.ndarray:
    """Which steps of a repeating stretch the data keep, for their counts of steps from the first."""
    best, total = np.ones(1, bool), seen[-1] + 1
    for length in range(2, min(total // LEAST_REPEATS, LONGEST_PATTERN) + 1) if len(seen) < total else ():
        kept = np.bincount(seen % length, minlength=length) > 0
        enough = len(seen) >= (WELL_SEEN * kept.sum() if sampled else COMPLETE * kept.mean() * total)
        # A longer stretch could leave out a step or two by chance.
        best = kept if enough and kept.mean() < 0.9 * best.mean() else best
    return best


def calendar(days: np.ndarray, zone: str | None, edge: float, end: float, *, sampled: bool) -> Steps | None:
    """For distinct, sorted dates, as days in UTC. `sampled` says that they are only some of the data's."""
    seconds = np.round(days * DAY)
    # A float of days is good to a microsecond or so.
    if np.abs(days * DAY - seconds).max() > 1e-4:
        return even(days, edge, end, sampled=sampled)
    clock = zone or "UTC"
    wall = np.unique(seconds + seconds_ahead(clock, seconds)).astype(np.int64)
    limits = np.round(np.array([edge, end]) * DAY)
    start, stop = (limits + seconds_ahead(clock, limits)).astype(np.int64)
    low, high = min(start, stop), max(start, stop)
    steps = _monthly(wall, start, low, high) or _weekly(wall, low, high, sampled) or _exact(wall, start, stop)
    if steps is None:
        # In whole seconds, the steps gather no rounding.
        steps = even(np.unique(seconds), *limits, sampled=sampled)
        return steps and Steps(steps.values / DAY)
    found = np.unique(steps.values - seconds_ahead_at_wall(clock, steps.values))
    found = found[(found >= limits.min()) & (found <= limits.max()) & (found != limits[0])]
    return Steps(found[:: 1 if end > edge else -1] / DAY, steps.only)


def _monthly(wall: np.ndarray, start: int, low: int, high: int) -> Steps | None:
    """One or two dates in every month, quarter, year or other whole number of months."""
    days, months = wall // DAY, _month(wall)
    gaps = np.diff(np.unique(months))
    if len(wall) < 2 or not len(gaps) or np.median(np.diff(wall)) < 12 * DAY:
        return None
    apart, counts = np.unique(gaps, return_counts=True)
    step = int(apart[counts.argmax()])
    wanted = np.arange(_month(low) - 1, _month(high) + 2)
    wanted = wanted[(wanted - _month(start)) % step == 0]
    if np.ptp(np.diff(days)) == 0 and (days[1] - days[0]) % 7 == 0 and len(days) > 2:
        return None
    if len(gaps) + 1 >= COMPLETE * len(wall):
        # The first rule that fits best, so a tie goes to the plainest.
        rule = max(_day_rules(days[np.abs(wall - start).argmin()]), key=lambda rule: np.mean(rule(months) == days))
        if (fits := np.mean(rule(months) == days) >= COMPLETE) or _about_months(wall, step):
            rule = rule if fits else _day_of_month(start // DAY - _first(_month(start)) + 1)
            return Steps(rule(wanted[wanted != _month(start)]) * DAY + start % DAY, bool(fits))
    marks = np.unique(np.where(days == _first(months + 1) - 1, 31, days - _first(months) + 1))
    if len(marks) == 2 and step == 1 and len(wall) >= max(5, 2 * COMPLETE * len(gaps)):
        return Steps(np.concatenate([_day_of_month(mark)(wanted) for mark in marks]) * DAY + start % DAY, True)
    return None


def _about_months(wall: np.ndarray, step: int) -> bool:
    """Whether the dates wander by a few days about one day of the month. Those exactly 30 days apart do not."""
    gaps = np.diff(wall) / (step * _MONTH)
    drift = np.ptp(wall) / np.ptp(_month(wall)) / _MONTH - 1
    return bool(np.ptp(gaps) > 0 and np.mean(np.abs(gaps - 1) < 0.15) >= COMPLETE and abs(drift) < 0.03)


def _day_rules(day: int) -> Iterator[Rule]:
    """The ways to pick a day from each month that could have given this one."""
    date = int(day - _first(_month(day * DAY))) + 1
    yield _day_of_month(31)
    yield from map(_day_of_month, dict.fromkeys([date, 1, 15, 29, 30]))
    mask = "".join(str(int(at == _weekday(day))) for at in range(7))
    yield lambda months: _offset(_first(months + 1), -1, "1111100")
    yield lambda months: _offset(_first(months), 0, "1111100")
    yield lambda months: _offset(_first(months), min(date - 1, 27) // 7, mask)
    yield lambda months: _offset(_first(months + 1), -1, mask)


def _day_of_month(date: int) -> Rule:
    return lambda months: np.minimum(_first(months) + date, _first(months + 1)) - 1


def _offset(days: np.ndarray, count: int, mask: str) -> np.ndarray:
    return np.busday_offset(days.astype("datetime64[D]"), count, roll="forward", weekmask=mask).astype(np.int64)


def _weekly(wall: np.ndarray, low: int, high: int, sampled: bool) -> Steps | None:
    """The same times of day on the same days of each week: working days, office hours, or three shifts."""
    times, days = np.unique(wall % DAY), np.arange(wall[0] // DAY, wall[-1] // DAY + 1)
    if len(wall) < 1.5 * len(times) or (high - low) / DAY * len(times) > MOST_STEPS:
        return None
    passed, seen = (np.bincount(_weekday(part), minlength=7) for part in (days, np.unique(wall // DAY)))
    # A day that was passed over once may have been a holiday, unless it is at the weekend. So may one that was kept.
    skipped = (seen <= passed // 10) & (passed >= np.where(np.isin(range(7), _WEEKEND), 1, 2))
    kept = days[~skipped[_weekday(days)]]
    if not len(kept):
        return None
    expected = np.sum(
        np.searchsorted(times, wall[-1] - kept * DAY, "right") - np.searchsorted(times, wall[0] - kept * DAY)
    )
    if len(wall) < COMPLETE * expected and not (sampled and len(wall) > WELL_SEEN * len(times)):
        return None
    wanted = np.arange(low // DAY, high // DAY + 1)
    values = (wanted[~skipped[_weekday(wanted)], None] * DAY + times).ravel()
    gaps = np.diff(times, append=times[0] + DAY)
    plain = np.ptp(gaps) == 0 and (not skipped.any() or (skipped.sum() == 6 and len(times) == 1))
    # A logger that runs day and night also records the hour that the clocks repeat.
    return None if plain and gaps[0] <= _HOUR and not sampled else Steps(values, not plain)


def _exact(wall: np.ndarray, start: int, stop: int) -> Steps | None:
    """Even steps of whole days on the local clock, such as fortnights."""
    steps = even(wall, start, stop)
    whole = (
        steps is not None and not (wall % DAY != start % DAY).any() and not (steps.values % DAY != start % DAY).any()
    )
    return steps if whole else None


def _month(seconds: np.ndarray | int) -> np.ndarray:
    return np.asarray(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _first(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _weekday(days: np.ndarray | int) -> np.ndarray:
    return (np.asarray(days) + 3) % 7
