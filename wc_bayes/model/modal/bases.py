"""Small sets of columns that the effects multiply together. With independent unit weights, each has about the sd 1."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.calendar import CLOCKS, dates_of_year, day_numbers, days_of_month, turns, weekdays
from wc_bayes.model.modal.parts.base import Input
from wc_bayes.model.modal.positions import N_TERMS, positions, smooth_terms
from wc_bayes.model.rings import EDGE, LAG_LIVES, Points

# The days for which one row can stand: a thousand years.
LONGEST_PERIOD = 366_000


class Waves(NamedTuple):
    """The first `count` harmonics of a calendar's cycle. Their sds fall as their order to the power `falling`."""

    input: Input
    clock: Annotated[str, schema.Text(*CLOCKS)]
    count: Annotated[int, schema.Whole(1, 200)]  # type: ignore[assignment]
    falling: Annotated[float, schema.Number(0, 4)] = 0.5

    @property
    def size(self) -> int:
        return 2 * self.count

    def columns(self, points: Points) -> np.ndarray:
        return _waves(turns(self.clock, points.days(self.input)), self.count, self.falling)


class Harmonics(NamedTuple):
    """The same for a cycle that is not the calendar's, with this `frequency` in u."""

    input: Input
    frequency: Annotated[float, schema.Number(low=schema.POSITIVE)]
    count: Annotated[int, schema.Whole(1, 200)]  # type: ignore[assignment]
    falling: Annotated[float, schema.Number(0, 4)] = 0.5

    @property
    def size(self) -> int:
        return 2 * self.count

    def columns(self, points: Points) -> np.ndarray:
        return _waves(self.frequency * points.u[:, self.input], self.count, self.falling)


class TradingDays(NamedTuple):
    """How many more of each weekday than usual a row's month has, and whether it is a February of 29 days."""

    input: Input

    @property
    def size(self) -> int:
        return 8

    def columns(self, points: Points) -> np.ndarray:
        days = points.days(self.input)
        date, length = days_of_month(days)
        extra = (np.arange(7) - weekdays(days - date + 1)[:, None]) % 7 < (length - 28)[:, None]
        return np.column_stack([extra - extra.mean(axis=1, keepdims=True), length == 29])


class Weekdays(NamedTuple):
    """A column for each of `masks`, which says with a 1 which days from Monday on it marks."""

    input: Input
    masks: Annotated[np.ndarray, schema.Array("_ 7")]
    centred: Annotated[bool, schema.Flag()] = True

    @property
    def size(self) -> int:
        return len(self.masks)

    def columns(self, points: Points) -> np.ndarray:
        masks = self.masks - self.centred * self.masks.mean(axis=1, keepdims=True)
        return masks.T[weekdays(points.days(self.input))]


class MonthDays(NamedTuple):
    """A column for each of `days`, counted from 1 at the start of the month, or from -1 at its end."""

    input: Input
    days: Annotated[np.ndarray, schema.Array("_", int, low=-31, high=31)]

    @property
    def size(self) -> int:
        return len(self.days)

    def columns(self, points: Points) -> np.ndarray:
        date, length = days_of_month(points.days(self.input))
        return 1.0 * ((date[:, None] == self.days) | ((date - length - 1)[:, None] == self.days))


class YearDays(NamedTuple):
    """A column for each of the `dates` that come every year, such as 1225."""

    input: Input
    dates: Annotated[np.ndarray, schema.Array("_", int, low=101, high=1231)]

    @property
    def size(self) -> int:
        return len(self.dates)

    def columns(self, points: Points) -> np.ndarray:
        return 1.0 * (dates_of_year(points.days(self.input))[:, None] == self.dates)


class YearEnd(NamedTuple):
    """The days from Christmas Eve to New Year's Day, and a hump over the three weeks around them."""

    input: Input

    @property
    def size(self) -> int:
        return 2

    def columns(self, points: Points) -> np.ndarray:
        month, date = np.divmod(dates_of_year(points.days(self.input)), 100)
        away = np.abs(np.select([month == 12, month == 1], [date - 28, date + 3], np.inf))
        return np.column_stack([away <= 4, np.maximum(1 - away / 12, 0)])


class Dates(NamedTuple):
    """A column for each of the `kinds` of date and each of the `shifts`.

    A row stands for a period, and counts the `days` in the period that lies that many periods before its own.

    Attributes:
        span, before: A row's period has `span` days, and starts this many days `before` its date.
        borders: The first days of periods of unequal length, such as months. With these, a row's period is the one
            in which that start lies.
        names: Those of the kinds that the data met, where they come from a country's table.
    """

    input: Input
    days: Annotated[np.ndarray, schema.Array("dates", int)]
    kinds: Annotated[np.ndarray, schema.Array("dates", int, low=0, high=1000)]
    shifts: Annotated[np.ndarray, schema.Array("_", int, low=-31, high=31)]
    span: Annotated[int, schema.Whole(1, LONGEST_PERIOD)] = 1
    before: Annotated[int, schema.Whole(-LONGEST_PERIOD, LONGEST_PERIOD), schema.OPTIONAL] = 0
    borders: Annotated[np.ndarray | None, schema.Nullable(schema.Array("_", int)), schema.OPTIONAL] = None
    names: Annotated[tuple[str, ...], schema.Many(schema.Text()), schema.OPTIONAL] = ()

    @property
    def size(self) -> int:
        return (int(self.kinds.max(initial=0)) + 1) * len(self.shifts)

    def columns(self, points: Points) -> np.ndarray:
        (starts, stops), found = self.periods(points.days(self.input)), []
        for kind in range(self.size // len(self.shifts)):
            own = np.unique(self.days[self.kinds == kind])
            found.append(np.searchsorted(own, stops) - np.searchsorted(own, starts))
        return np.hstack(found) * 1.0

    def periods(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For local times in days, (rows, shifts): the first day of each period, and the day after its last."""
        starts = day_numbers(times)[:, None] - self.before
        if self.borders is None:
            return starts - self.span * self.shifts, starts - self.span * (self.shifts - 1)
        following = np.searchsorted(self.borders, starts, "right") - self.shifts
        return self.borders.take(following - 1, mode="clip"), self.borders.take(following, mode="clip")

    def check(self, place: schema.Place) -> None:
        is_rising = self.borders is None or (len(self.borders) > 1 and (np.diff(self.borders) > 0).all())
        place.require(is_rising, "have rising borders")


class Value(NamedTuple):
    """An input itself, standardised."""

    input: Input
    centre: Annotated[float, schema.Number()]
    sd: Annotated[float, schema.Number(low=schema.POSITIVE)]

    @property
    def size(self) -> int:
        return 1

    def columns(self, points: Points) -> np.ndarray:
        return (points.u[:, [self.input]] - self.centre) / self.sd


class Lags(NamedTuple):
    """An input's running means, as far as they differ from its present value, in units of its `sd`."""

    input: Input
    sd: Annotated[float, schema.Number(low=schema.POSITIVE)]

    @property
    def size(self) -> int:
        return len(LAG_LIVES)

    def columns(self, points: Points) -> np.ndarray:
        return np.zeros((len(points.u), self.size)) if points.lagged is None else points.lagged[:, self.input] / self.sd


class Ramps(NamedTuple):
    """A column for each two neighbouring `borders`, which rises from 0 to 1 between them."""

    input: Input
    borders: Annotated[np.ndarray, schema.Array("_")]

    @property
    def size(self) -> int:
        return len(self.borders) - 1

    def columns(self, points: Points) -> np.ndarray:
        widths = np.maximum(np.diff(self.borders), 1e-300)
        return np.clip(points.u[:, [self.input]] - self.borders[:-1], 0, widths) / widths


class Smooth(NamedTuple):
    """A column for each of the `mixes` of an input's `smooth_terms`, which go on `horizon` ranges past the data."""

    input: Input
    log_span: Annotated[float, schema.Number(0, 100)]
    mixes: Annotated[np.ndarray, schema.Array(f"{N_TERMS} _")]
    horizon: Annotated[float, schema.Number(low=schema.POSITIVE)]

    @property
    def size(self) -> int:
        return self.mixes.shape[1]

    def columns(self, points: Points) -> np.ndarray:
        position = positions(points.u[:, self.input], self.log_span)
        inside = np.clip(position, -EDGE, EDGE)
        return smooth_terms(inside + self.horizon * np.tanh((position - inside) / self.horizon)) @ self.mixes


class Hinges(NamedTuple):
    """A column for each of the `knots`, which is level toward the middle and has the `slope` outward from the knot.

    With independent weights, the slope takes a random step at each knot. The corners are rounded over this `width`.
    """

    input: Input
    knots: Annotated[np.ndarray, schema.Array("_")]
    width: Annotated[float, schema.Number(low=schema.POSITIVE)]
    slope: Annotated[float, schema.Number(low=0)]

    @property
    def size(self) -> int:
        return len(self.knots)

    def columns(self, points: Points) -> np.ndarray:
        past = points.u[:, [self.input]] - self.knots
        return self.slope * (self.width * np.logaddexp(0, past / self.width) - (1 - np.sign(self.knots)) / 2 * past)


class Levels(NamedTuple):
    """The features that mark the levels of categories, less their `shares` of the rows."""

    shares: Annotated[np.ndarray, schema.Array("features")]

    @property
    def size(self) -> int:
        return len(self.shares)

    def columns(self, points: Points) -> np.ndarray:
        return points.features - self.shares


Basis = (
    Waves
    | Harmonics
    | TradingDays
    | Weekdays
    | MonthDays
    | YearDays
    | YearEnd
    | Dates
    | Value
    | Lags
    | Ramps
    | Smooth
    | Hinges
    | Levels
)
# Those that are a function of an input's value, and are named with it.
OF_VALUE = (Value, Lags, Smooth, Hinges)
# Those that mark special days, and all those that come and go with the date.
OF_DAYS = (MonthDays, YearDays, YearEnd, Dates, TradingDays)
OF_DATE = (*OF_DAYS, Waves, Harmonics, Weekdays, Lags)
KINDS = schema.OneOf({kind.__name__.lower(): schema.Record.of(kind) for kind in Basis.__args__})
Factors = Annotated[tuple[Basis, ...], schema.Many(KINDS, 1, 3)]


def product(factors: tuple[Basis, ...], points: Points) -> np.ndarray:
    """Every column of one factor times every column of the others."""
    found = factors[0].columns(points)
    for factor in factors[1:]:
        found = (found[:, :, None] * factor.columns(points)[:, None, :]).reshape(
            len(found), found.shape[1] * factor.size
        )
    return found


def _waves(turned: np.ndarray, count: int, falling: float) -> np.ndarray:
    order = np.arange(1.0, count + 1)
    angles, sd = 2 * np.pi * turned[:, None] * order, order**-falling
    return np.hstack([np.cos(angles) * sd, np.sin(angles) * sd]) / np.linalg.norm(sd)
