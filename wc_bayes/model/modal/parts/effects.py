"""Effects of the calendar and of other inputs: products of bases, whose weights stay as they are or drift."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.bases import (
    OF_DATE,
    OF_DAYS,
    OF_VALUE,
    Basis,
    Factors,
    Lags,
    Levels,
    MonthDays,
    TradingDays,
    Value,
    Waves,
    Weekdays,
    YearEnd,
    product,
)
from wc_bayes.model.modal.calendar import CLOCKS, MONTH, YEAR
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.parts.base import Input, Label, Named, Part, Transition
from wc_bayes.model.modal.rings import past
from wc_bayes.model.rings import EDGE, PAST, Array, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.form import Form
    from wc_bayes.model.modal.specification import Specification

WEEKEND, EACH_DAY = np.array([[0.0, 0, 0, 0, 0, 1, 1]]), np.eye(7)
# Pay days, bills and month ends, once there are so many months. Later dates are counted from the end of the month.
MONTH_DAYS, FEWEST_MONTHS = np.r_[1:17, -14:0], 4
# Harmonics of the day in a smooth effect, in a driver's, and in a sharp one.
SMOOTH, DRIVEN, SHARP = 2, 3, 12
# A year is offered once the dates span this many days, with so many harmonics in its outline and in its detail.
YEAR_DAYS, OUTLINE, DETAIL = 400, 3, 18
MOST_RINGS = 48


class Lifetime(NamedTuple):
    """A drift decays in `life`. Its outermost ring is `first` wide, and each other is `widening` times the next."""

    life: float
    first: float
    widening: float


# In days, but a driver's slope is in steps.
OF_OUTLINE, OF_SHAPE, OF_WEEKDAYS = Lifetime(3, 1, 1.6), Lifetime(7, 3, 1.6), Lifetime(56, 14, 1.35)
OF_SLOPE = Lifetime(300, 50, 1.25)


@dataclass(frozen=True, eq=False)
class Effect(Part):
    """Its weights are independent, and share one scale.

    Attributes:
        name: What it is, in words, which the names of any inputs that it multiplies follow.
        prior: The name of its scale's prior.
        cycle: The calendar's cycle that it is shown with, if any.
    """

    factors: Factors
    name: Annotated[str, schema.Text()]
    prior: Annotated[str, schema.Text()]
    cycle: Annotated[str, schema.Text("", *CLOCKS)]

    @classmethod
    def offered(cls, form: "Form", spec: "Specification", points: Points) -> Iterator[tuple[Part, str]]:
        """To a monthly series, trading days. To a high-frequency one: the day on each weekday, special days, the year,
        and what its drivers may do."""
        lead, known = spec.lead, {cycle.clock for cycle in form.cycles}
        # Readings that scatter around the 1st, and so make the months turn early, do not stand for one month each.
        by_month = any(cycle.clock == "months" and not cycle.early for cycle in form.cycles)
        if by_month and spec.frequencies is None and 0 < spec.step_days < 1.5 * MONTH:
            yield cls((TradingDays(lead),), "trading days", "trading_days", ""), "all"
        if not spec.high_frequency:
            return
        found: list[tuple[str, str, tuple[Basis, ...]]] = []
        if "day" in known and np.ptp(spec.days[lead]) > 1.5 * CLOCKS["week"]:
            shown = "week" if "week" in known else "day"
            found.append(("the day at weekends", shown, (Weekdays(lead, WEEKEND), _day(spec, SHARP))))
            found.append(("the day by weekday", shown, (Weekdays(lead, EACH_DAY), _day(spec, SMOOTH))))
        if spec.frequencies is None and spec.step_days < 1.5 and spec.years > FEWEST_MONTHS / 12:
            found.append(("days of the month", "", (MonthDays(lead, MONTH_DAYS),)))
        for at in spec.drivers:
            value = _standardised(at, points)
            if points.lagged is not None:
                found.append(("the lag of", "", (Lags(at, value.sd),)))
            if "day" in known:
                is_flag = len(np.unique(points.u[:, at])) == 2
                found.append(("the day, times", "", (_day(spec, SHARP if is_flag else DRIVEN), value)))
        if "day" in known and 0 < spec.n_offsets <= 4:
            found.append(("the day by level", "", (_day(spec, SHARP // 2), Levels(points.features.mean(axis=0)))))
        if spec.frequencies is None and spec.years:
            found += [(name, "", factors) for name, factors in _turn_of_the_year(spec, known, points)]
            yield from ((cls((waves,), name, "faint", shown), "all") for name, shown, waves in _year(spec, known))
        yield from ((cls(factors, name, "effect", shown), "all") for name, shown, factors in found)

    @property
    def width(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        return self.width

    @property
    def priors(self) -> dict[str, str]:
        return {"sd": self.prior}

    @property
    def label(self) -> Label:
        inputs = tuple(factor.input for factor in self.factors if isinstance(factor, OF_VALUE))
        lasting = not any(isinstance(factor, OF_DATE) for factor in self.factors)
        special = not self.cycle and any(isinstance(factor, OF_DAYS) for factor in self.factors)
        return Label(self.name, inputs, lasting, self.cycle, special)

    def columns(self, points: Points) -> np.ndarray:
        return product(self.factors, points)

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {"sd": np.eye(self.size)}

    def quantities(self, state: Named, weights: np.ndarray, names: Sequence[str], number: int) -> Named:
        return {f"sd({self.label.text(names)})": state["sd"]}


@dataclass(frozen=True, eq=False)
class Drift(Effect):
    """Each ring along `input` has its own weights, which follow an autoregression that decays at the `rate`.

    The `borders` crowd toward the upper edge, where a forecast starts.
    """

    input: Input
    borders: Annotated[np.ndarray, schema.Array("_")]
    rate: Annotated[float, schema.Number(low=schema.POSITIVE)]

    @classmethod
    def offered(cls, form: "Form", spec: "Specification", points: Points) -> Iterator[tuple[Part, str]]:
        """To a high-frequency series: a drift in its shortest calendar cycle, and in each driver's slope."""
        if not spec.high_frequency:
            return
        known, days = {cycle.clock for cycle in form.cycles}, spec.step_days / spec.step
        found: list[tuple[str, str, Basis, Lifetime, float]] = []
        if "day" in known:
            found.append(("the day's outline", "day", _day(spec, SMOOTH), OF_OUTLINE, days))
            found.append(("the day's shape", "day", _day(spec, SHARP), OF_SHAPE, days))
        elif "week" in known:
            found.append(("weekdays' drift", "week", Weekdays(spec.lead, EACH_DAY), OF_WEEKDAYS, days))
        found += [
            ("drift in the slope of", "", _standardised(at, points), OF_SLOPE, 1 / spec.step) for at in spec.drivers
        ]
        for name, shown, basis, (life, first, widening), span in found:
            back = np.append(0, np.cumsum(first * widening ** np.arange(MOST_RINGS))) / span
            back = np.append(back[back < 1 - np.diff(back, append=2 * back[-1] - back[-2]) / 2], 1)
            yield cls((basis,), name, "effect_drift", shown, spec.lead, EDGE - back[::-1], span / life), "all"

    @property
    def size(self) -> int:
        return len(self.borders) * self.width

    def columns(self, points: Points) -> np.ndarray:
        """Straight between the borders. A row past them has none, as the transition gives it all."""
        u, borders = points.u[:, self.input], self.borders
        inside = (borders[0] - PAST <= u) & (u <= borders[-1] + PAST)
        shares = np.column_stack([np.interp(u, borders, one) * inside for one in np.eye(len(borders))])
        return (shares[:, :, None] * product(self.factors, points)[:, None, :]).reshape(len(u), self.size)

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {"sd": np.kron(np.exp(-self.rate * np.abs(self.borders[:, None] - self.borders)), np.eye(self.width))}

    def outer(self) -> np.ndarray:
        return np.r_[: self.width, self.size - self.width : self.size]

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        for beyond in past(points.u[:, self.input], self.borders[0], self.borders[-1]):
            decayed = product(self.factors, points.take(beyond.rows)).T * np.exp(-self.rate * beyond.span)
            yield Transition(beyond.rows, self.outer().reshape(2, -1)[beyond.upper], decayed)

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        for beyond in past(points.u[:, self.input], self.borders[0], self.borders[-1]):
            basis, sd = product(self.factors, points.take(beyond.rows)), state["sd"] * np.sqrt(2 * self.rate)
            yield Innovations(beyond.rows, beyond.span, sd, self.rate, loadings=basis.T[None])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.borders) > 1 and (np.diff(self.borders) > 0).all(), "have rising borders")


def _year(spec: "Specification", known: set[str]) -> Iterator[tuple[str, str, Waves]]:
    """What the search found no clear evidence for. A year or two cannot rule it out either, so it is only shrunk."""
    if spec.years * YEAR > YEAR_DAYS:
        if "year" not in known:
            yield "a faint yearly season", "", Waves(spec.lead, "year", OUTLINE, 1.0)
        count = min(int(YEAR / spec.step_days / 2), DETAIL)
        yield "the detail of the year", "year" * ("year" in known), Waves(spec.lead, "year", count, 0.25)


def _turn_of_the_year(
    spec: "Specification", known: set[str], points: Points
) -> Iterator[tuple[str, tuple[Basis, ...]]]:
    """Much that people do changes then, above all on working days. `known` has the calendar's cycles that are there."""
    end, working = YearEnd(spec.lead), Weekdays(spec.lead, 1 - WEEKEND, centred=False)
    if spec.step_days < 1.5 and end.columns(points).all(axis=1).any():
        yield "the turn of the year", (end,)
        if known & {"week", "day"}:
            yield "working days at the turn of the year", (end, working)
        if "day" in known:
            yield "the day at the turn of the year", (end, working, _day(spec, DRIVEN))


def _standardised(input: int, points: Points) -> Value:
    return Value(input, float(points.u[:, input].mean()), float(points.u[:, input].std()) or 1.0)


def _day(spec: "Specification", most: int) -> Waves:
    """So many harmonics of the day, or as many as the rows' spacing resolves."""
    return Waves(spec.lead, "day", int(np.clip(0.5 / spec.step_days + 1e-3, 1, most)))
