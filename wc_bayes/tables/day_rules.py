"""The rule that picks the days on which there are rows: working days, every other one, the 15th and the last.

Days are whole numbers since 1970. Of the rules that are offered, the one that describes the data's days in the fewest
nats is taken, so a few missing or stray rows change nothing.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import MONTH, commonest, dates_in, month_numbers, weekdays
from wc_bayes.tables.spacing import LEAST_REPEATS

# The nats that each choice in a rule costs. A rule must save more than that in missing and stray days.
STEP_NATS, COUNT_NATS, DATE_NATS, SEASON_NATS, HOLIDAY_NATS = 1.0, 2.0, 3.0, 6.0, 2.0
# A day of the week, or a time of day, is no part of the rule if at most one in this many has a row.
SELDOM = 10
# A rota repeats within this many days.
LONGEST_ROTA = 56
# Dates in each month.
MOST_DATES = 4
# A month of the year can be told to have no rows once the data span this many.
SEASON_MONTHS = 18
# So few dates could fit one of the many ways to pick a day by chance, and are offered only the first kinds of way.
FEW_DATES, PLAIN_FAMILIES = 4, 3
# The latest rows set the phase of a step of months, as it may have slipped before them.
PHASE_ROWS = 5
# Holidays and weekends move a date by less than this many days.
FARTHEST_MOVE = 14
MONDAY_TO_FRIDAY = np.arange(7) < 5

# The days from a first to a last, and perhaps some on either side.
Picker = Callable[[int, int], np.ndarray]
# For parameters and months that broadcast together, a day in each month.
Family = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Rule(NamedTuple):
    """`nats` is the cost of stating it. An `even` rule's days are all the same distance apart."""

    pick: Picker
    nats: float
    even: bool = False

    def days(self, first: int, last: int) -> np.ndarray:
        found = np.unique(self.pick(first, last))
        return found[(first <= found) & (found <= last)]

    def counts(self, days: np.ndarray) -> tuple[int, int]:
        """How many of its days lie within the span of these sorted ones, and how many of those are among them."""
        due = self.days(days[0], days[-1])
        return len(due), int(_among(due, days).sum())

    def description_length(self, days: np.ndarray) -> float:
        """The nats that state the rule, which of its days are missing, and which other days are present."""
        due, kept = self.counts(days)
        return self.nats + subset_nats(due, due - kept) + subset_nats(days[-1] - days[0] + 1 - due, len(days) - kept)


EVERY_DAY = Rule(lambda first, last: np.arange(first, last + 1), 0.0, True)


def best_rule(days: np.ndarray, holidays: Dates | None) -> Rule:
    """For at least two distinct, sorted days. The plainest rules are tried first, until one fits exactly."""
    scored = []
    for rule in _offered(days, holidays):
        scored.append((length := rule.description_length(days), rule))
        if length <= rule.nats + 1e-6:
            break
    if holidays is not None:
        changed = [one for _, rule in scored for one in _around_holidays(rule, days, holidays)]
        scored += [(rule.description_length(days), rule) for rule in changed]
    return min(scored, key=lambda pair: pair[0])[1]


def subset_nats(total: int, chosen: int) -> float:
    """The cost of saying how many out of a total were chosen, and which."""
    ways = math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
    return ways + math.log1p(chosen)


def _offered(days: np.ndarray, holidays: Dates | None) -> Iterator[Rule]:
    gaps, week = np.diff(days), _week(days)
    gap, step = float(np.median(gaps)), commonest(gaps)
    phase = commonest(days % step)
    stepped = Rule(lambda first, last: np.arange(first + (phase - first) % step, last + 1, step), STEP_NATS, True)
    workings = list(_working_days(days, week, holidays))
    # Dates four weeks apart may also be the first Tuesdays of their months, so steps of weeks come first.
    yield from [EVERY_DAY, *[stepped] * (step % 7 == 0 and len(days) > 2)]
    if gap > MONTH / (2 * MOST_DATES):
        for working, nats in workings:
            yield from _monthly(days, working, nats)
    yield stepped
    if 1 < step < LONGEST_ROTA:
        # The same step, counted again from each row, for a series that has slipped.
        slipping = partial(_counted_from, np.busdaycalendar("1111111"), step, days)
        yield Rule(slipping, STEP_NATS + COUNT_NATS, True)
    if gap < LONGEST_ROTA:
        yield Rule(partial(_in_cycle, week[weekdays(np.arange(7))]), STEP_NATS, week.sum() in (1, 7))
        for working, nats in workings:
            yield from _counted(days, working, nats)
        yield from _rota(days)


def _week(days: np.ndarray) -> np.ndarray:
    """Which days of the week, from Monday, have rows."""
    whole, rest = divmod(int(days[-1] - days[0]) + 1, 7)
    passed, seen = whole + ((np.arange(7) - weekdays(days[0])) % 7 < rest), np.bincount(weekdays(days), minlength=7)
    # A day that was passed over once may have been a holiday, unless it is at the weekend. So may one that was kept.
    return (seen > seen.max() // SELDOM) | (passed < 1 + MONDAY_TO_FRIDAY)


def _working_days(
    days: np.ndarray, week: np.ndarray, holidays: Dates | None
) -> Iterator[tuple[np.busdaycalendar, float]]:
    """The days that the data may count as working days, each with its cost."""
    weeks = [MONDAY_TO_FRIDAY, *[week] * bool(week.sum() in (5, 6) and (week != MONDAY_TO_FRIDAY).any())]
    for nats, mask in enumerate(weeks):
        yield np.busdaycalendar(mask), nats
        if holidays is not None:
            closed = holidays.days[~np.isin(holidays.kinds, holidays.kinds[_among(holidays.days, days)])]
            yield np.busdaycalendar(mask, closed.astype("datetime64[D]")), nats + HOLIDAY_NATS


def _in_cycle(kept: np.ndarray, first: int, last: int) -> np.ndarray:
    days = np.arange(first, last + 1)
    return days[kept[days % len(kept)]]


def _rota(days: np.ndarray) -> Iterator[Rule]:
    """The same days of a stretch that repeats, as four on and four off, or two days of every other week."""
    total, found = int(days[-1] - days[0]) + 1, []
    for length in range(3, min(total // LEAST_REPEATS, LONGEST_ROTA) + 1):
        seen = np.bincount(days % length, minlength=length)
        kept = seen > seen.max() // SELDOM
        nats, hits = COUNT_NATS + subset_nats(length, kept.sum()), int(seen[kept].sum())
        due = max(round(total * kept.mean()), hits)
        rest = subset_nats(due, hits) + subset_nats(max(total - due, len(days) - hits), len(days) - hits)
        found.append((nats + rest, Rule(partial(_in_cycle, kept), nats)))
    yield from (rule for _, rule in sorted(found, key=lambda pair: pair[0])[:1])


def _counted(days: np.ndarray, working: np.busdaycalendar, nats: float) -> Iterator[Rule]:
    """Every so many working days. The count may start again at each row, as it does after a day off."""
    numbers = _numbered(days, working)
    if (step := commonest(np.diff(numbers))) > 1 and len(days) > LEAST_REPEATS:
        yield Rule(partial(_counted_from, working, step, np.array([commonest(numbers % step)])), nats + COUNT_NATS)
        yield Rule(partial(_counted_from, working, step, numbers), nats + 2 * COUNT_NATS)


def _counted_from(working: np.busdaycalendar, step: int, starts: np.ndarray, first: int, last: int) -> np.ndarray:
    """The working days that lie a multiple of `step` past the latest of the `starts`, as `_numbered` counts them."""
    low, high = _numbered(np.array([first, last]), working)
    wanted = np.arange(low - 1, high + 2)
    wanted = wanted[(wanted - starts[np.maximum(np.searchsorted(starts, wanted) - 1, 0)]) % step == 0]
    return _offset(np.zeros(1, int), wanted, "forward", working)


def _numbered(days: np.ndarray, working: np.busdaycalendar) -> np.ndarray:
    """The working days since 1970."""
    origin, dates = (_offset(one, 0, "forward", working).astype("datetime64[D]") for one in (np.zeros(1, int), days))
    return np.busday_count(origin, dates, busdaycal=working)


def _monthly(days: np.ndarray, working: np.busdaycalendar, nats: float) -> Iterator[Rule]:
    """One date or a few in each month, quarter or other whole number of months, or in some months of each year."""
    seen = np.unique(month_numbers(days))
    if len(seen) < 2:
        return
    step = commonest(np.diff(seen))
    cycles = [(np.arange(step) == commonest(seen[-PHASE_ROWS:] % step), 0.0)]
    if np.ptp(seen) >= SEASON_MONTHS and step < 12 and not (season := np.isin(range(12), seen % 12)).all():
        cycles.append((season, SEASON_NATS))
    families = _families(working, commonest(weekdays(days)))[: None if len(days) > FEW_DATES else PLAIN_FAMILIES]
    ways = [partial(family, parameter) for family, parameters in families for parameter in parameters]
    for cycle, cost in cycles:
        months = _in_cycle(cycle, seen[0] - 1, seen[-1] + 1)
        table = np.vstack([family(parameters[:, None], months) for family, parameters in families])
        chosen: list[Callable[[np.ndarray], np.ndarray]] = []
        left, inside = days, (days[0] <= table) & (table <= days[-1])
        while len(chosen) < MOST_DATES and len(left) and len(days) > LEAST_REPEATS * len(chosen) + 1:
            hits = _among(table, left)
            chosen.append(ways[best := int(np.argmax(2 * hits.sum(axis=1) - (inside & ~hits).sum(axis=1)))])
            left = np.setdiff1d(left, table[best])
            yield Rule(partial(_in_months, tuple(chosen), cycle), nats + cost + DATE_NATS * len(chosen))


def _families(working: np.busdaycalendar, weekday: int) -> list[tuple[Family, np.ndarray]]:
    """The ways to pick a day from a month, with their parameters. In a tie the first is taken."""

    def moved(roll: str, date: np.ndarray, months: np.ndarray) -> np.ndarray:
        return _offset(dates_in(months, date), 0, roll, working)

    def nth(among: np.busdaycalendar, count: np.ndarray, months: np.ndarray) -> np.ndarray:
        """From 0 at the start of the month, or from -1 at its end."""
        return _offset(dates_in(months + (count < 0), 1), count, "forward", among)

    dates, ends, weekly = np.r_[31, 1:31], np.array([-1, 0]), np.busdaycalendar(np.arange(7) == weekday)
    return [
        (lambda date, months: dates_in(months, date), dates),
        (partial(nth, working), ends),
        (partial(nth, weekly), np.r_[0:4, -1]),
        *((partial(moved, roll), dates) for roll in ("backward", "forward")),
        (partial(nth, working), np.r_[1:15, -5:-1]),
        (lambda back, months: dates_in(months, 31) - back, np.arange(1, 6)),
    ]


def _in_months(
    ways: tuple[Callable[[np.ndarray], np.ndarray], ...], cycle: np.ndarray, first: int, last: int
) -> np.ndarray:
    months = _in_cycle(cycle, int(month_numbers(first)) - 1, int(month_numbers(last)) + 1)
    return np.concatenate([way(months) for way in ways])


def _around_holidays(rule: Rule, days: np.ndarray, holidays: Dates) -> Iterator[Rule]:
    """The rule without the holidays that the data left out, and with those moved to the next or the last working day.

    A holiday that never fell on one of the rule's days is treated as most of the others were.
    """
    count, due = holidays.kinds.max() + 1, _among(holidays.days, rule.days(days[0], days[-1]))
    met, kept = (np.bincount(holidays.kinds[one], minlength=count) for one in (due, due & _among(holidays.days, days)))
    skipped, n_met = 2 * kept < met, int(np.count_nonzero(met))
    if not skipped.any():
        return
    closed = np.unique(holidays.days[np.where(met > 0, skipped, 2 * skipped.sum() > n_met)[holidays.kinds]])
    nats = rule.nats + HOLIDAY_NATS + subset_nats(n_met, n_met - skipped.sum())
    working = np.busdaycalendar(MONDAY_TO_FRIDAY | _week(days), closed.astype("datetime64[D]"))

    def pick(roll: str | None, first: int, last: int) -> np.ndarray:
        found = rule.pick(first - FARTHEST_MOVE, last + FARTHEST_MOVE)
        off = _among(found, closed)
        return found[~off] if roll is None else np.where(off, _offset(found, 0, roll, working), found)

    yield from (Rule(partial(pick, roll), nats) for roll in (None, "forward", "backward"))


def _offset(days: np.ndarray, count: np.ndarray | int, roll: str, working: np.busdaycalendar) -> np.ndarray:
    return np.busday_offset(days.astype("datetime64[D]"), count, roll, busdaycal=working).astype(np.int64)  # type: ignore[call-overload]


def _among(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As `np.isin`, and quicker, for sorted `known` values."""
    return known.take(np.searchsorted(known, values), mode="clip") == values if len(known) else np.isin(values, known)
