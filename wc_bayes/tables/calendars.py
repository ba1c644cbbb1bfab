"""The calendar that dates keep: a rule for their days, and their times on each day of the week."""

from typing import NamedTuple

import numpy as np

from wc_bayes.files.zones import DAY, seconds_ahead, seconds_ahead_at_wall
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import MONTH, commonest, dates_in, month_numbers, weekdays
from wc_bayes.tables.day_rules import EVERY_DAY, SELDOM, Rule, best_rule, subset_nats
from wc_bayes.tables.spacing import COMPLETE, LEAST_REPEATS, MOST_STEPS, WELL_SEEN, Steps, even

# The nats by which one rule must describe the days better than another, to be clearly the right one.
CLEAR_NATS = 7.0
# Rows this many days apart keep to their days at any time of day. Closer ones do so within this many seconds.
RARE_DAYS, WANDERING = 12, 4 * 3600
# The nats by which a day of the week must describe its rows better with hours of its own.
OWN_HOURS_NATS = 4.0
# If none of this many latest rows keeps to a calendar, the data have left it.
LATEST_ROWS = 3
HOUR = 3600


class Calendar(NamedTuple):
    """Days are whole numbers, and times are seconds after midnight, both on the `clock`.

    Attributes:
        days: Those that have rows.
        times, open: The times of day, and which of them each day of the week has, from Monday.
        only: Whether the data have no values between the calendar's.
    """

    clock: str
    days: np.ndarray
    rule: Rule
    times: np.ndarray
    open: np.ndarray
    only: bool

    def steps(self, edge: float, end: float) -> Steps | None:
        """From one date to another, as days in UTC."""
        limits = np.round(np.array([edge, end]) * DAY)
        start, stop = (int(one) for one in _wall(self.clock, limits) // DAY)
        if abs(stop - start) * len(self.times) * len(self.days) / (np.ptp(self.days) + 1) > MOST_STEPS:
            return None
        days = self.rule.days(min(start, stop), max(start, stop))
        if len(self.times) == 1 and start in self.days:
            # A row that came a little early or late stands for the one that was due.
            is_due = len(self.rule.days(start, start))
            days = days[np.abs(days - start) > (0 if is_due else np.median(np.diff(self.days)) // 3)]
        wall = (days[:, None] * DAY + self.times)[self.open[weekdays(days)]]
        found = np.unique(wall - seconds_ahead_at_wall(self.clock, wall))
        if len(self.times) >= DAY // HOUR and np.ptp(np.diff(self.times, append=self.times[0] + DAY)) == 0:
            # A logger that runs day and night also records the hour that the clocks repeat.
            again = wall - seconds_ahead(self.clock, wall + DAY)
            found = np.union1d(found, again[_wall(self.clock, again) == wall])
        found = found[(found >= limits.min()) & (found <= limits.max()) & (found != limits[0])]
        return Steps(found[:: 1 if end > edge else -1] / DAY, self.only)

    def beats(self, other: "Calendar") -> bool:
        """Whether its own days keep clearly better to its rule than to the other's, which is already paid for."""
        rival = other.rule.description_length(self.days) - other.rule.nats
        return self.rule.description_length(self.days) + CLEAR_NATS < rival


def find_calendar(known: np.ndarray, zone: str | None, holidays: Dates | None, *, sampled: bool) -> Calendar | None:
    """For distinct, sorted dates, as days in UTC. `sampled` says that they are only some of the data's."""
    if (seconds := _whole_seconds(known)) is None or len(seconds) < 2 or _ignores_days(seconds):
        return None
    # Dates that were taken in UTC keep to its clock, whichever they are shown on.
    clock = min(dict.fromkeys([zone or "UTC", "UTC"]), key=lambda one: len(np.unique(_wall(one, seconds) % DAY)))
    wall = np.unique(_wall(clock, seconds))
    days = np.unique(wall // DAY)
    if len(days) < 2:
        return None
    rule = best_rule(days, holidays)
    holds = _holds(rule, days, sampled)
    if len(days) >= COMPLETE * len(wall):
        time, gap = np.quantile(wall[-LATEST_ROWS:] % DAY, 0.5, method="lower"), np.median(np.diff(days))
        is_steady = np.mean(np.abs(wall % DAY - time) <= (0 if rule.even else WANDERING)) >= COMPLETE
        if found := (rule if holds and (is_steady or gap >= RARE_DAYS and not rule.even) else _about_months(days)):
            return Calendar(
                clock, days, found, np.array([time]), np.ones((7, 1), bool), found is rule and not rule.even
            )
    if not holds or (hours := _hours(wall, days, sampled)) is None:
        return None
    times, is_open = hours
    is_even = rule is EVERY_DAY and is_open.all() and np.ptp(np.diff(times, append=times[0] + DAY)) == 0
    return Calendar(clock, days, rule, times, is_open, not is_even)


def even_dates(known: np.ndarray, edge: float, end: float, *, sampled: bool) -> Steps | None:
    """Even steps of elapsed time. In whole seconds, they gather no rounding."""
    if (seconds := _whole_seconds(known)) is None:
        return even(known, edge, end, sampled=sampled)
    steps = even(seconds, round(edge * DAY), round(end * DAY), sampled=sampled)
    return steps and Steps(steps.values / DAY)


def _whole_seconds(days: np.ndarray) -> np.ndarray | None:
    seconds = np.round(days * DAY)
    # A float of days is good to a microsecond or so.
    return None if np.abs(days * DAY - seconds).max() > 1e-4 else np.unique(seconds)


def _wall(clock: str, seconds: np.ndarray) -> np.ndarray:
    return (seconds + seconds_ahead(clock, seconds)).astype(np.int64)


def _ignores_days(seconds: np.ndarray) -> bool:
    """Whether the dates keep to a step, such as seven hours, that does not fit into whole days or they into it."""
    gaps = np.diff(seconds)
    step = commonest(gaps)
    return bool(len(gaps) > 1 and DAY % step and step % DAY and not (gaps % step).any())


def _holds(rule: Rule, days: np.ndarray, sampled: bool) -> bool:
    """Whether most rows are on the rule's days, the latest among them, and most of its days have a row."""
    due, kept = rule.counts(days)
    if kept < COMPLETE * len(days) or not rule.counts(days[-LATEST_ROWS:])[1]:
        return False
    if sampled or kept >= COMPLETE * due:
        return True
    # With many rows missing, or an outage, a clear rule needs only that most rows are on consecutive days of its own.
    is_clear = rule.even or rule.description_length(days) + CLEAR_NATS < EVERY_DAY.description_length(days)
    return is_clear and bool(np.median(np.diff(np.searchsorted(rule.days(days[0], days[-1]), days))) <= 1)


def _about_months(days: np.ndarray) -> Rule | None:
    """For dates that wander by a few days about one day of the month: the last row's day, in the months after it."""
    months = month_numbers(days)
    step = round(float(np.median(np.diff(days))) / MONTH)
    if not step or not np.ptp(months):
        return None
    gaps, drift = np.diff(days) / (step * MONTH), np.ptp(days) / np.ptp(months) / MONTH - 1
    if not (np.ptp(gaps) > 0 and np.mean(np.abs(gaps - 1) < 0.15) >= COMPLETE and abs(drift) < 0.03):
        return None

    def pick(first: int, last: int) -> np.ndarray:
        wanted = np.arange(int(month_numbers(first)), int(month_numbers(last)) + 1)
        return dates_in(wanted[(wanted - months[-1]) % step == 0], days[-1] - dates_in(months[-1], 1) + 1)

    return Rule(pick, 0.0)


def _hours(wall: np.ndarray, days: np.ndarray, sampled: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The times of day, and which of them each day of the week has, if the days keep to any."""
    times, counts = np.unique(wall % DAY, return_counts=True)
    if len(wall) < 1.5 * len(times):
        return None
    # Times that came seldom, or only once where the others recur, are strays.
    times = times[counts > max(counts.max() // (2 * SELDOM), np.median(counts) >= LEAST_REPEATS)]
    if not np.isin(wall[-LATEST_ROWS:] % DAY, times).any():
        return None
    regular = wall[np.isin(wall % DAY, times)]
    seen, passed = np.zeros((2, 7, len(times)), int)
    np.add.at(seen, (weekdays(regular // DAY), np.searchsorted(times, regular % DAY)), 1)
    passed += np.bincount(weekdays(days), minlength=7)[:, None]
    passed[weekdays(days[0])] -= days[0] * DAY + times < wall[0]
    passed[weekdays(days[-1])] -= days[-1] * DAY + times > wall[-1]
    is_open = _open_hours(seen, passed, sampled)
    kept = seen[is_open].sum()
    is_complete = kept >= COMPLETE * passed[is_open].sum() or (sampled and kept > WELL_SEEN * len(times))
    return (times, is_open) if is_complete and kept >= COMPLETE * len(wall) else None


def _open_hours(seen: np.ndarray, passed: np.ndarray, sampled: bool) -> np.ndarray:
    """From the rows that were `seen` at each weekday and time, out of those that could have been."""
    shut = (seen <= seen.max(axis=1, keepdims=True) // SELDOM) & (passed > 1)
    if sampled and seen[~shut].mean() < WELL_SEEN / 2:
        # So thin a sample shows only when each day starts and ends.
        shut &= (np.cumsum(~shut, axis=1) == 0) | (np.cumsum(~shut[:, ::-1], axis=1)[:, ::-1] == 0)
    missing = (passed[~shut].sum() - seen[~shut].sum() + 1) / (passed[~shut].sum() + 2)
    saved = -np.log(missing) * np.sum((passed - seen) * shut, axis=1)
    # Hours are shut in stretches, so what must be stated is where those start and end.
    changes = np.count_nonzero(np.diff(shut, axis=1), axis=1)
    costs = np.array([subset_nats(seen.shape[1], count) for count in changes]) + OWN_HOURS_NATS
    return ~(shut & (saved > costs)[:, None])
