"""What a panel is given before any fit: its rings, and every term that its dates and other inputs could show."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.infer.modal.layout import holiday_effects
from wc_bayes.infer.modal.search import calendar
from wc_bayes.infer.modal.search.annual import SPECIAL_DATES
from wc_bayes.infer.panel import by_series
from wc_bayes.model.modal.bases import (
    Basis,
    Harmonics,
    Hinges,
    Levels,
    MonthDays,
    TradingDays,
    Value,
    Waves,
    Weekdays,
    YearDays,
)
from wc_bayes.model.modal.calendar import CLOCKS, MONTH, MONTHLY, SEASON_NAMES, YEAR
from wc_bayes.model.modal.parts.effects import (
    DETAIL,
    EACH_DAY,
    FEWEST_MONTHS,
    MONTH_DAYS,
    OUTLINE,
    WEEKEND,
    YEAR_DAYS,
)
from wc_bayes.model.modal.specification import LATEST, Specification
from wc_bayes.model.panel.panel import Drivers
from wc_bayes.model.panel.rings import DateRings
from wc_bayes.model.panel.terms import SHOCK, SLOPE, WALK, Term
from wc_bayes.model.rings import EDGE, Points

# The latest dates have a ring each: so many weeks of them, within these limits. A pass costs the cube of the rings.
FINE_WEEKS, FINE_RINGS = 5, (400, 840)
# The dates before those share at most about so many. Each is a whole number of weeks, or of days, if it can be.
WIDE_RINGS = 110
# The series' dates are put on one grid if together they are this many times as close as a series' own.
SCATTERED = 3.0
# The steps in which the autoregressive terms decay, and the days in which a slope does.
LIVES, SLOPE_DAYS = (2, 8, 40), 3000.0
# The most harmonics that a cycle other than the year has.
MOST_HARMONICS = 12
# A season's shape returns to the usual one in about so many of its periods, and its outline in so many.
SHAPE_PERIODS, OUTLINE_PERIODS = 10, 3
# A grouping has the calendar's terms that are at most this wide.
WIDEST_GROUPED = 30
# Numbers in the drivers' columns of all the series' rings.
MOST_NUMBERS = 10**8
# A driver's slope may change at these places in its range, over this width, by about this much. The data say nothing of
# the change at either edge, which makes the slope past them less sure.
BEND = np.array([-EDGE, -1 / 3, -1 / 6, 0, 1 / 6, 1 / 3, EDGE]), 0.03, 3.0


def date_rings(points: Points, spec: Specification) -> DateRings:
    """With a ring for each date."""
    u, days = points.u[:, spec.lead], points.days(spec.lead)
    order = np.lexsort((u, np.asarray(points.unit)))
    gaps = np.diff(u[order])[np.diff(np.asarray(points.unit)[order]) == 0]
    own, (dates, first) = float(np.median(gaps[gaps > 0])), np.unique(u, return_index=True)
    step, local = float(np.median(np.diff(dates[-LATEST:]))), days[first]
    if step * SCATTERED < own:
        # The grid's cells are centred on the readings' usual place within a step.
        offset = np.angle(np.mean(np.exp(2j * np.pi * u / own))) / (2 * np.pi)
        cell = np.unique(np.round(u / own - offset), return_inverse=True)[1]
        step, (dates, local) = own, (by_series.means(cell, one, cell.max() + 1) for one in (u, days))
    return DateRings(spec.lead, step, dates, local, np.arange(len(dates)))


def has_wide_rings(rings: DateRings) -> bool:
    return _n_early(rings) > WIDE_RINGS


def widened(rings: DateRings, special: np.ndarray) -> DateRings:
    """With the early dates in wide rings. The latest `special` ones keep their own, as far as there is room."""
    if not has_wide_rings(rings):
        return rings
    count, days, step = _n_early(rings), rings.days, rings.step_days
    least = (days[count] - days[0]) / WIDE_RINGS
    period = max(next((length for length in (7.0, 1.0) if 3 * least > length), step), step)
    back = (days[count] - days[:count] - step / 2) // (period * np.ceil(least / period))
    starts = np.append(np.diff(back, prepend=back[0]) != 0, np.ones(len(days) - count, bool))
    special = special & (np.arange(len(days)) < count) & (step > 0.5)
    special &= np.cumsum(special[::-1])[::-1] <= WIDE_RINGS / 2
    starts[1:] |= special[1:] | special[:-1]
    return rings._replace(ring=np.cumsum(starts))


def _n_early(rings: DateRings) -> int:
    return len(rings.u) - int(np.clip(FINE_WEEKS * 7 / rings.step_days, *FINE_RINGS))


def calendar_terms(rings: DateRings, spec: Specification, dates: np.ndarray) -> list[Term]:
    """The level comes first. `dates` are those of the year that stand out."""
    span, monthly = float(np.ptp(spec.days[spec.lead])), rings.step_days > MONTHLY
    return [
        Term("the level", ""),
        Term("the random walk", "walk", WALK),
        Term("the damped slope", "slope" if monthly else "fine_slope", SLOPE, rate=span / SLOPE_DAYS),
        *(Term(f"autoregression over {life} steps", "autoregression", rate=1 / (life * rings.step)) for life in LIVES),
        Term("shocks", "shocks", SHOCK),
        *_seasons(rings, spec),
        *_special_days(rings, spec, dates),
    ]


def _seasons(rings: DateRings, spec: Specification) -> Iterator[Term]:
    lead, days, span = spec.lead, rings.days, float(np.ptp(spec.days[spec.lead]))
    clocks = calendar.offered(days) if spec.frequencies is None else {}
    yearly = calendar.clock_of(YEAR, days)
    if spec.frequencies is None and span > YEAR_DAYS and calendar.highest_harmonic(yearly, days):
        clocks[yearly] = calendar.highest_harmonic(yearly, days)
    for _, frequency in spec.frequencies or ():
        if clock := calendar.clock_of(span / frequency, days):
            clocks[clock] = max(calendar.highest_harmonic(clock, days), 1)
            continue
        waves = Harmonics(lead, frequency, int(np.clip(0.5 / frequency / rings.step + 1e-3, 1, MOST_HARMONICS)))
        name = f"the cycle of {span / frequency:.4g} days"
        yield Term(name, "season", factors=(waves,), season="given")
        yield Term(f"drift in {name}", "season_drift", factors=(waves,), rate=frequency / SHAPE_PERIODS, season="given")
    for clock, highest in clocks.items():
        name, early = f"the {SEASON_NAMES[clock]} season", calendar.month_lead(days) * (clock == "months")
        outline = Waves(lead, clock, min(highest, OUTLINE), 1.0)
        whole = Waves(lead, clock, min(highest, MOST_HARMONICS if clock == "day" else 3 if clock == "week" else 6), 0.0)
        found: list[tuple[str, str, tuple[Basis, ...], float]] = [
            (name, "season", (outline if clock == "year" else whole,), 0)
        ]
        if clock == "year" and highest > OUTLINE:
            found.append(
                (f"the detail of {name}", "sharp_season", (Waves(lead, clock, min(highest, DETAIL), 0.25),), 0)
            )
        elif clock == "week" and "day" in clocks:
            day = Waves(lead, "day", min(clocks["day"], MOST_HARMONICS // 2))
            found.append(("the day at weekends", "sharp_season", (Weekdays(lead, WEEKEND), day), 0))
            found.append(("weekends", "sharp_season", (Weekdays(lead, WEEKEND),), 0))
            found.append(("the day by weekday", "sharp_season", (Weekdays(lead, EACH_DAY), day._replace(count=2)), 0))
        else:
            found.append((f"drift in {name}", "season_drift", (whole,), SHAPE_PERIODS))
        if clock in ("day", "months") and highest > OUTLINE:
            found.append((f"the outline of {name}", "season_outline", (outline,), 0))
            found.append((f"drift in the outline of {name}", "season_drift", (outline,), OUTLINE_PERIODS))
        for words, prior, factors, periods in found:
            rate = span / (periods * CLOCKS[clock]) if periods else 0.0
            yield Term(words, prior, factors=factors, rate=rate, season=clock, early=early)


def _special_days(rings: DateRings, spec: Specification, dates: np.ndarray) -> Iterator[Term]:
    lead, span, step = spec.lead, float(np.ptp(spec.days[spec.lead])), rings.step_days
    if spec.holidays is not None:
        effects = holiday_effects(spec.holidays, spec._replace(step_days=step))
        yield from (Term(one.name, "holiday", factors=one.factors) for one in effects)
    if spec.frequencies is not None:
        return
    if MONTHLY < step < 1.5 * MONTH and calendar.clock_of(YEAR, rings.days) == "months":
        yield Term("trading days", "special_days", factors=(TradingDays(lead),), early=calendar.month_lead(rings.days))
    if step < 1.5 and span > FEWEST_MONTHS * MONTH:
        yield Term("days of the month", "special_days", factors=(MonthDays(lead, MONTH_DAYS),))
    if len(dates):
        yield Term(SPECIAL_DATES, "holiday", factors=(YearDays(lead, dates),))


def still_inputs(points: Points, spec: Specification) -> np.ndarray:
    """Marks the inputs other than the date that never change within a series."""
    sds = by_series.sds(np.asarray(points.unit), points.u, spec.n_units)
    return (sds.max(axis=0) <= 1e-12) & (np.arange(points.u.shape[1]) != spec.lead)


def driver_terms(points: Points, spec: Specification, zero: np.ndarray, daily: bool) -> tuple[list[Term], Drivers]:
    """`zero` is where each input's lies, in u. The centres of the columns are left for the caller to fill in."""
    series, count = np.asarray(points.unit), spec.n_units
    usual, rows = np.ones((count + 1, len(zero))), np.bincount(series, minlength=count)
    moving = [at for at in np.flatnonzero(~still_inputs(points, spec)).tolist() if at != spec.lead]
    for at in (at for at in moving if (points.u[:, at] > zero[at]).all()):
        level, spread = (of(series, points.u[:, at] - zero[at], count) for of in (by_series.means, by_series.sds))
        known = spread > 1e-12
        if by_series.line(np.log(level[known]), np.log(spread[known]), rows[known], 0.5)[1] > 0.5:
            usual[:, at] = np.exp(np.log(level[known]).mean())
            usual[:-1, at] = np.where(rows > 0, level, usual[-1, at])
    ratios = (points.u - zero) / usual[series]
    drivers = Drivers(
        zero, usual, ratios.min(axis=0), np.maximum(np.ptp(ratios, axis=0), 1e-12), np.zeros((count + 1, 0))
    )
    u, terms = drivers.relative(points, usual[series]).u, []
    for at in moving:
        value = Value(at, 0.0, float(np.sqrt(np.mean(by_series.sds(series, u[:, at], count) ** 2))))
        terms.append(Term("the slope on", "driver", factors=(value,)))
        if len(np.unique(points.u[:: max(len(u) // LATEST, 1), at])) > 2:
            terms.append(Term("the bend in", "driver_bend", factors=(Hinges(at, *BEND),)))
        if daily:
            terms.append(Term("the day, times", "driver_bend", factors=(Waves(spec.lead, "day", 2), value)))
    if points.features.shape[1] and np.ptp(points.features, axis=0).any():
        terms.append(Term("the levels of categories", "driver", factors=(Levels(points.features.mean(axis=0)),)))
    return terms, drivers


def grouped_terms(terms: tuple[Term, ...]) -> np.ndarray:
    """Which of them a group may have."""
    return np.array(
        [one.is_driver or (one.constant and bool(one.factors) and one.width <= WIDEST_GROUPED) for one in terms]
    )


def check_size(count: int, rings: DateRings, terms: tuple[Term, ...]) -> None:
    width = sum(term.width for term in terms if term.is_driver)
    if (size := count * len(rings.sizes) * max(width, 1)) > MOST_NUMBERS:
        raise ValueError(
            f"{count:,} series, with {len(rings.sizes):,} rings and {width:,} columns for their other inputs, need "
            f"{size:,} numbers, and the limit is {MOST_NUMBERS:,}; group the levels of a category, or fit the "
            "table in parts"
        )
