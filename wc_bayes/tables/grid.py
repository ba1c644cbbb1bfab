"""How an input goes on past the data: out to a value, or for a number of steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from wc_bayes.errors import warn_data
from wc_bayes.files.dates import is_off_utc, parse_date
from wc_bayes.files.durations import parse_durations
from wc_bayes.files.zones import DAY, seconds_ahead_at_wall
from wc_bayes.model.modal.bases import Dates
from wc_bayes.names import list_names, quote
from wc_bayes.tables.calendars import Calendar, even_dates, find_calendar
from wc_bayes.tables.columns import MAX_MAGNITUDE, Column
from wc_bayes.tables.scaling import Scaling
from wc_bayes.tables.spacing import COMPLETE, Steps, even, numbered, on_grid
from wc_bayes.tables.survey import SAMPLE_ROWS, spread_by_factors

DEFAULT_ROWS = 50
# The data's own spacing is kept up to this many rows.
MOST_SPACED_ROWS = 1000
MOST_ROWS = 10**6
# Of all the levels together.
MOST_TOTAL_ROWS = 10**7
# Microseconds, in which pandas counts, overflow at ten times this.
MOST_DAYS = 10**7
# A unit has a spacing of its own once it was read at this many places.
LEAST_PLACES = 3
# One that is read on most of the fleet's days needs this many to show that it leaves some out by a rule.
CLEAR_PLACES = 20
# One with no rule of its own keeps to the fleet's, unless its gaps are this many times as long.
MOST_THINNING = 3


def rows_up_to(
    scaling: Scaling,
    x: np.ndarray,
    text: str,
    count: int | None,
    date_order: str | None,
    *,
    seasonal: bool = False,
    held: Mapping[int, float] | None = None,
    holidays: Dates | None = None,
) -> pd.DataFrame:
    """The rows for `predict --to`. One input of numbers is not `held` at a value, nor are the units or one category.

    Each unit, or each level of that category, gets its own rows, and a unit gets them on its own calendar.
    """
    inputs, held = scaling.inputs, held or {}
    free = [at for at in range(len(inputs.columns)) if at not in held]
    numeric, categories = [at for at in free if at in inputs.numeric], [at for at in free if at not in inputs.numeric]
    named = list(scaling.label_columns)
    of_units = len(named) > 1 and set(categories) <= set(named)
    if len(numeric) != 1 or (len(categories) > 1 and not of_units):
        names = [inputs.names[at] for at in free]
        raise ValueError(
            f"--to needs a model of one input; hold all but one of {list_names(names)} with --at COLUMN=VALUE, "
            "or give a file with those columns"
        )
    if of_units:
        chosen = [at for at in named if at in held]
        first = x[(x[:, chosen] == [held[at] for at in chosen]).all(axis=1)]
        first = first[np.unique(first[:, named], axis=0, return_index=True)[1]] if len(first) else first
        if not len(first):
            raise ValueError("the unit given in --at had no complete row in training")
    else:
        first = np.arange(len(inputs.columns[categories[0]].levels) if categories else 1.0)
        first = np.repeat(first[:, None] * 1.0, len(inputs.columns), axis=1)
    first[:, list(held)], levels, units = list(held.values()), len(first), scaling.units
    most = min(MOST_ROWS, MOST_TOTAL_ROWS // levels)
    if count is not None and not 1 <= count <= most:
        raise ValueError(f"--rows must be from 1 to {most:,}")
    (at,) = numeric
    column, ends = inputs.columns[at], [limits[inputs.numeric.index(at)] for limits in (scaling.low, scaling.high)]
    end = read_value(column, text, "--to", date_order)
    shared = Sequel(column, np.union1d(x[:, at], ends), len(x) >= SAMPLE_ROWS, seasonal, holidays)
    own = shared.of_units(x[:, at], units.codes(x)) if units and column.kind == "date" else {}
    own = {unit: sequel for unit, sequel in own.items() if sequel.calendar is not None}
    codes = units.codes(first).tolist() if units else [0] * levels
    sequels, edge = [own.get(unit, shared) for unit in codes], float(np.clip(end, *ends))
    values = {one: one.up_to(edge, end, count, min(MOST_SPACED_ROWS, MOST_ROWS // levels)) for one in set(sequels)}
    rows = np.repeat(first, [len(values[one]) for one in sequels], axis=0)
    rows[:, at] = np.concatenate([values[one] for one in sequels])
    return inputs.decode(rows).set_axis(inputs.names, axis=1)


def read_value(column: Column, text: str, flag: str, date_order: str | None) -> float:
    """An option's value for an input, encoded. A date with no zone of its own is on the input's local clock."""
    try:
        if column.kind == "date":
            if column.zone is None and is_off_utc(text):
                column.warn_of_zone(f"{flag} {text}")
            return parse_date(text, date_order, column.zone).timestamp() / DAY
        value = _days(text, flag) if column.kind == "duration" else float(text)
    except ValueError as error:
        example = " like 48:00:00, 36h or 3d" * (column.kind == "duration")
        reason = f": {error}" if column.kind == "date" else f", not {text!r}"
        raise ValueError(f"{flag} takes a {column.kind}{example} for {column.name!r}{reason}") from None
    if not np.isfinite(value):
        raise ValueError(f"{flag} takes a finite number, not {text!r}")
    return value


def _days(text: str, flag: str) -> float:
    try:
        days = float(text)
    except ValueError:
        span = parse_durations(pa.array([text.strip()]))[0]
        days = (pd.to_timedelta([text]).to_numpy()[0] if np.isnat(span) else span) / np.timedelta64(1, "D")
    else:
        warn_data(f"{flag} {text} was read as days; for hours, write {text}h")
    if not abs(days) < MOST_DAYS:
        raise ValueError(text)
    return days


@dataclass(frozen=True, eq=False)
class Sequel:
    """What follows an input's `known` values, which are distinct and sorted, and if `sampled` only some of the data's.

    A `seasonal` model is known only at the data's own steps, so a given count of rows keeps to those too.
    Dates leave out those of the `holidays` that the data left out.
    """

    column: Column
    known: np.ndarray
    sampled: bool
    seasonal: bool
    holidays: Dates | None = None

    @cached_property
    def calendar(self) -> Calendar | None:
        if self.column.kind != "date":
            return None
        return find_calendar(self.known, self.column.zone, self.holidays, sampled=self.sampled)

    @cached_property
    def gap(self) -> float:
        return float(np.median(np.diff(self.known)))

    @cached_property
    def regular(self) -> bool:
        """Whether the values keep to a calendar, to even steps or to even factors."""
        return self.steps(self.known[-1], self.known[-1] + self.gap) is not None

    def of_units(self, values: np.ndarray, units: np.ndarray) -> dict[float, "Sequel"]:
        """What follows for each unit of a fleet, from the value and the unit of each of its rows."""
        return {unit: self._of_unit(np.sort(own)) for unit, own in pd.Series(values).groupby(units).unique().items()}

    def _of_unit(self, known: np.ndarray) -> "Sequel":
        """A unit that is read when the others are has their calendar, of which the whole fleet shows more."""
        passed = np.ptp(np.searchsorted(self.known, known[[0, -1]])) + 1
        if len(known) < LEAST_PLACES or len(known) == passed:
            return self
        own = replace(self, known=known)
        if len(known) >= CLEAR_PLACES and self.calendar and own.calendar and own.calendar.beats(self.calendar):
            return own
        if len(known) >= COMPLETE * passed:
            return self
        if self.sampled:
            # A sample of a unit's rows shows little of its calendar, but it does show its own day of the week.
            weekly = self.column.kind == "date" and not (np.diff(self.column.local(known)) % 7).any()
            return own if weekly and self.gap < 7 and len(known) > 2 * LEAST_PLACES else self
        return self if not own.regular and self.regular and own.gap <= MOST_THINNING * self.gap else own

    def next(self, edge: float, count: int) -> np.ndarray:
        """So many values after the edge. Where the data keep to no rule, they are the usual gap or factor apart."""
        ahead = np.arange(1, count + 1)
        if by_factors := self._by_factors(edge, edge):
            with np.errstate(over="ignore"):
                values = edge * np.exp(np.median(np.diff(np.log(self.known[self.known > 0]))) * ahead)
            if not values[-1] < MAX_MAGNITUDE:
                raise ValueError(f"{quote(self.column.name)} goes up by factors, and {count:,} more would overflow")
            return self._tidied(values, edge, by_factors)
        values = edge + (max(round(self.gap), 1) if self._whole_days(edge) else self.gap) * ahead
        # Nights, weekends and holidays make the way longer than the usual gap suggests.
        for stretch in (1, 1.5, *2 ** np.arange(1, 22)):
            if (steps := self.steps(edge, edge + stretch * self.gap * (count + 1))) is None:
                break
            if len(steps.values) >= count:
                values = steps.values[:count]
                break
        if self.column.kind != "number" and values[-1] - edge > MOST_DAYS:
            raise ValueError(f"{count:,} steps of {quote(self.column.name)} go past the last date that can be written")
        return self._tidied(values, edge, by_factors)

    def up_to(self, edge: float, end: float, count: int | None, most: int) -> np.ndarray:
        """`count` values, or the data's own steps if there are at `most` so many. An end at the edge is alone."""
        if end == edge:
            return np.array([end])
        steps, by_factors = self.steps(edge, end), self._by_factors(edge, end)
        if count is None and steps is not None and steps.only and len(steps.values):
            picked = np.linspace(0, len(steps.values), DEFAULT_ROWS + 1)[1:].round().astype(int) - 1
            values = steps.values if len(steps.values) <= most else steps.values[picked]
            end = values[-1]
        elif count is None and steps is not None and len(steps.values) <= most:
            close = 1e-9 * (end if by_factors else np.ptp(self.known))
            values = np.append(steps.values[np.abs(steps.values - end) > close], end)
        else:
            values = (np.geomspace if by_factors else np.linspace)(edge, end, (count or DEFAULT_ROWS) + 1)[1:]
            if not by_factors and (count is None or self.seasonal):
                values = _on_steps(values, steps, self.known, edge, self.sampled)
        values = self._tidied(values, end, by_factors)
        return np.append(values[:-1], end) if self.column.kind == "number" else values

    def steps(self, edge: float, end: float) -> Steps | None:
        """The data's own steps past the edge, if they keep to a rule."""
        if self.calendar is not None:
            return self.calendar.steps(edge, end)
        if self.column.kind == "date":
            return even_dates(self.known, edge, end, sampled=self.sampled)
        if self._by_factors(edge, end):
            logarithms = even(np.log(self.known[self.known > 0]), np.log(edge), np.log(end))
            return logarithms and Steps(np.exp(logarithms.values))
        return (numbered if self.seasonal else even)(self.known, edge, end, sampled=self.sampled)

    def _by_factors(self, edge: float, end: float) -> bool:
        uneven = self.column.kind != "date" and min(edge, end) > 0 and even(self.known, edge, edge) is None
        return uneven and _by_factors(self.known)

    def _whole_days(self, value: float) -> bool:
        return self.column.kind == "date" and not (self.column.local(np.append(self.known, value)) % 1).any()

    def _tidied(self, values: np.ndarray, given: float, by_factors: bool) -> np.ndarray:
        if self._whole_days(given):
            midnights = pd.unique(np.round(self.column.local(values))) * DAY
            return (midnights - seconds_ahead_at_wall(self.column.zone or "UTC", midnights)) / DAY
        if self.column.kind != "number":
            return values
        # Rounding in the steps would show as 0.30000000000000004. Logarithms lose a few more digits.
        return np.array([float(f"{value:.{12 if by_factors else 15}g}") for value in values])


def _on_steps(values: np.ndarray, steps: Steps | None, known: np.ndarray, edge: float, sampled: bool) -> np.ndarray:
    """All but the last of the values on the data's own steps, if there are enough of those."""
    end = values[-1]
    if steps is None:
        found = np.append(on_grid(values[:-1], known, sampled=sampled), end)
        return found if (np.diff(found, prepend=edge) * (end - edge) > 0).all() else values
    inner = steps.values[np.abs(steps.values - end) > 1e-9 * np.ptp(known)]
    if len(inner) < len(values) - 1:
        return values
    picked = np.arange(1, len(values)) * (len(inner) + 1) // len(values) - 1
    return np.append(inner[picked], end)


def _by_factors(known: np.ndarray) -> bool:
    positive = known[known > 0]
    if known[0] < 0 or len(positive) < 3:
        return False
    logarithms = np.log(positive)
    central = abs((np.median(logarithms) - logarithms[0]) / np.ptp(logarithms) - 0.5) < 0.2
    return central and (spread_by_factors(positive) or np.ptp(np.diff(logarithms)) < 0.01 * np.diff(logarithms).min())
