"""The effects that a dated record is offered: of working days, the month, holidays and drivers, and their drift."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.climb import heights
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search import seasons
from wc_bayes.infer.modal.search.loop import FREE, Proposal
from wc_bayes.model.modal.bases import Basis, Lags, Levels, MonthDays, Value, Waves, Weekdays
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.effects import Drift, Effect
from wc_bayes.model.rings import EDGE

WEEKEND, EACH_DAY = np.array([[0.0, 0, 0, 0, 0, 1, 1]]), np.eye(7)
# Pay days, bills and month ends. Later dates are counted from the end of the month.
MONTH_DAYS = np.r_[1:17, -14:0]
FEWEST_MONTHS = 4
# Harmonics of the day in a smooth effect, in a driver's, and the most in a sharp one.
SMOOTH, DRIVEN, SHARP = 2, 3, 12
MOST_RINGS = 48
# An effect stays unless the evidence is this many nats better without it.
IDLE = -0.5


class Pace(NamedTuple):
    """A drift fades in `life` days, or steps where there are no dates.

    Its outermost ring is `first` of them wide, and each other is `widening` times wider than the next.
    """

    life: float
    first: float
    widening: float


DAYS_OUTLINE, DAYS_SHAPE = Pace(3.0, 1.0, 1.6), Pace(7.0, 3.0, 1.6)
WEEKENDS, WEEKDAYS = Pace(70.0, 7.0, 1.25), Pace(56.0, 14.0, 1.35)
# A driver's slope, in steps.
SLOPE = Pace(100.0, 100 / 6, 1.25)


def effects(pilot: Pilot) -> Iterator[Proposal]:
    """All at once, since each has its own size, which the rows may take to zero."""
    offered = [*_of_calendar(pilot), *_of_drivers(pilot)] if pilot.spec.is_record else []
    if new := [part for part in offered if part.key not in {known.key for known in pilot.form.parts}]:
        yield Proposal(pilot.refit(pilot.form.adding(*new)), FREE)


def idle_effects(pilot: Pilot) -> Iterator[Proposal]:
    """Drops those that the evidence does not miss, which makes the rest of the fit quicker."""
    own = [part for part in pilot.form.all(Effect) if part.prior != "holiday"]
    muted = np.tile(pilot.dynamics, (len(own) + 1, 1))
    for dynamics, part in zip(muted, own, strict=False):
        dynamics[pilot.form.slots(part)["size"]] = -np.inf
    *without, whole = heights(pilot.regression.marginal, muted) if own else [0.0]
    if idle := [part for part, height in zip(own, without, strict=True) if height > whole + IDLE]:
        yield Proposal(pilot.refit(pilot.form.without(*idle)), FREE)


def _of_calendar(pilot: Pilot) -> Iterator[Effect]:
    spec, known = pilot.spec, {cycle.clock for cycle in pilot.form.all(Cycle)}
    if spec.frequencies is not None and not known or not np.ptp(spec.days[spec.lead]):
        return
    lead, days = spec.lead, pilot.rows.points.days(spec.lead)
    if "day" in known:
        smooth, sharp = _day(pilot, SMOOTH), _day(pilot, SHARP)
        yield _drift(pilot, (smooth,), "the day's outline", "day", DAYS_OUTLINE)
        yield _drift(pilot, (sharp,), "the day's shape", "day", DAYS_SHAPE)
        if "week" in seasons.offered(days):
            weekly = "week" if "week" in known else "day"
            yield Effect((Weekdays(lead, WEEKEND), sharp), "the day at weekends", "effect", weekly)
            yield Effect((Weekdays(lead, EACH_DAY), _day(pilot, SMOOTH)), "the day by weekday", "effect", weekly)
    if "week" in known:
        yield Effect((Weekdays(lead, WEEKEND),), "weekends", "effect", "week")
        yield _drift(pilot, (Weekdays(lead, WEEKEND),), "weekends' drift", "week", WEEKENDS)
        if "day" not in known:
            yield _drift(pilot, (Weekdays(lead, EACH_DAY),), "weekdays' drift", "week", WEEKDAYS)
    if spec.frequencies is None and spec.step_days < 1.5 and spec.years > FEWEST_MONTHS / 12:
        yield Effect((MonthDays(lead, MONTH_DAYS),), "days of the month", "effect", "")
        yield Effect((MonthDays(lead, np.r_[1:4, -3:0]),), "the turn of the month", "effect", "")


def _of_drivers(pilot: Pilot) -> Iterator[Effect]:
    points, daily = pilot.rows.points, any(cycle.clock == "day" for cycle in pilot.form.all(Cycle))
    step = pilot.spec.step_days or 1
    pace = SLOPE._replace(life=SLOPE.life * step, first=SLOPE.first * step)
    for input in pilot.spec.drivers:
        value = Value(input, float(points.u[:, input].mean()), float(points.u[:, input].std()) or 1.0)
        yield _drift(pilot, (value,), "drift in the slope of", "", pace)
        if points.lagged is not None:
            yield Effect((Lags(input, value.sd),), "the lag of", "effect", "")
        if daily:
            is_flag = len(np.unique(points.u[:, input])) == 2
            yield Effect((_day(pilot, SHARP if is_flag else DRIVEN), value), "the day, times", "effect", "")
    if daily and 0 < pilot.spec.n_offsets <= 4:
        yield Effect((_day(pilot, SHARP // 2), Levels(points.features.mean(axis=0))), "the day by level", "effect", "")


def _day(pilot: Pilot, most: int) -> Waves:
    lead = pilot.spec.lead
    return Waves(lead, "day", min(most, max(seasons.highest_harmonic("day", pilot.rows.points.days(lead)), 1)))


def _drift(pilot: Pilot, factors: tuple[Basis, ...], name: str, cycle: str, pace: Pace) -> Drift:
    span = (pilot.spec.step_days or 1) / pilot.spec.step
    back = np.append(0, np.cumsum(pace.first * pace.widening ** np.arange(MOST_RINGS))) / span
    back = np.append(back[back < 1 - np.diff(back, append=2 * back[-1] - back[-2]) / 2], 1)
    return Drift(factors, name, "effect_drift", cycle, pilot.spec.lead, EDGE - back[::-1], span / pace.life)
