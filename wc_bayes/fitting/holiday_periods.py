"""The days for which each row stands, and whose holidays it gets.

A date may mark the start of its week, month or quarter, its end, or a day within it. The dates suggest which, and the
targets can overrule them.
"""

from collections.abc import Iterator

import numpy as np

from wc_bayes.model.modal.bases import LONGEST_PERIOD, Dates, Waves
from wc_bayes.model.modal.calendar import (
    MONTH,
    YEAR,
    commonest,
    dates_in,
    day_numbers,
    days_of_month,
    month_numbers,
    weekdays,
)
from wc_bayes.model.modal.specification import LATEST
from wc_bayes.model.rings import Observed
from wc_bayes.tables.day_rules import FEW_DATES
from wc_bayes.tables.spacing import COMPLETE

# The log Bayes factor by which other periods must beat the usual ones. It is twice the customary 3, since
# differences of independent noise overstate the evidence by up to that factor.
OVERRULING_NATS = 6.0
# Prior variances of a holiday's effect, over the noise's, of which the evidence picks one.
EFFECT_VARIANCES = 10.0 ** np.arange(-2, 5)
# Harmonics of the year that are allowed for, so that the season is not taken for a holiday. They span its months.
HARMONICS = 6
# A date within this many days of the turn of the month marks that turn, as its first or last working day does.
NEAR_TURN = 4
# A gap within this share of a month may be one, as five weeks is.
MONTH_TOLERANCE = 0.16
# Dates keep to a step of days, and not to the months, if more than this share of their gaps are multiples of it.
STEADY = 0.9
HALF_MONTH, WEEK, FRIDAY = 15, 7, 4
HALF_MICROSECOND = 0.5e-6 / 86_400


def with_periods(dates: Dates, rows: Observed) -> Dates:
    """The dates, with the periods that these rows stand for."""
    days = day_numbers(times := rows.points.days(dates.input))
    unit = np.zeros(len(days), int) if rows.points.unit is None else rows.points.unit
    # The last microsecond of a period, as pandas gives its end, is rounded into the next day.
    rounded = int(np.median(days - times) > HALF_MICROSECOND)
    offered = [
        one._replace(before=one.before + rounded)
        for one in _offered(dates, np.unique(days)[-LATEST:] - rounded, _usual_gap(times, unit))
    ]
    if len(offered) == 1:
        return offered[0]
    order = np.lexsort((days, unit))
    evidence = np.array([_evidence(one, rows.take(order), unit[order]) for one in offered])
    return offered[evidence.argmax() if evidence.max() > evidence[0] + OVERRULING_NATS else 0]


def _usual_gap(times: np.ndarray, unit: np.ndarray) -> float:
    """The median gap between the latest times, or a longer one if each unit has its own day of the week or month."""
    steps = np.diff(np.unique(np.column_stack([unit, day_numbers(times)]), axis=0), axis=0)
    own, gap = steps[steps[:, 0] == 0, 1], float(np.median(np.diff(np.unique(times)[-LATEST:])))
    if gap < 1 or not unit.any() or not len(own):
        return gap
    if np.mean(np.abs(own / MONTH - 1) < MONTH_TOLERANCE) >= COMPLETE and np.mean(own == 4 * WEEK) < COMPLETE:
        return max(gap, MONTH)
    weeks = own[own % WEEK == 0]
    return max(gap, float(np.gcd.reduce(weeks))) if len(weeks) >= COMPLETE * len(own) else gap


def _offered(dates: Dates, days: np.ndarray, gap: float) -> Iterator[Dates]:
    """The periods that these dates could mark, with the usual ones first."""
    dates, months = dates._replace(span=int(np.clip(round(gap), 1, LONGEST_PERIOD))), round(gap / MONTH)
    date, length = days_of_month(days)
    marks, counts = np.unique(np.where(date == length, 31, date), return_counts=True)
    marks = marks[counts > counts.max() / 2]
    # Four-weekly dates drift through the months, but the second Tuesday of each is not always four weeks on.
    drifts = len(days) > FEW_DATES and np.mean(np.diff(days) % dates.span == 0) > STEADY and gap < YEAR - 1
    if dates.span == 1:
        yield dates
    elif months and abs(gap / months / MONTH - 1) < MONTH_TOLERANCE and not drifts:
        yield from _of_months(dates, days, months)
    elif len(marks) in (2, 3) and abs(gap * len(marks) / MONTH - 1) < MONTH_TOLERANCE and not drifts:
        starting, ending = (_bordered(dates, 1, 0, marks, after) for after in range(2))
        yield from (ending, starting) if marks[-1] == 31 else (starting, ending)
    else:
        yield from _of_days(dates, days)


def _of_days(dates: Dates, days: np.ndarray) -> Iterator[Dates]:
    """Periods of one length. A week that is dated from Friday to Sunday has usually just ended."""
    ending, alone, weekday = dates._replace(before=dates.span - 1), dates._replace(span=1), commonest(weekdays(days))
    if dates.span % WEEK == 0:
        yield from (ending, dates) if weekday >= FRIDAY else (dates, ending)
        yield dates._replace(before=weekday + (dates.span - WEEK) * (weekday >= FRIDAY))
        yield alone
    elif dates.span < WEEK and np.mean(np.diff(days) == dates.span) < COMPLETE:
        # Such as Monday, Wednesday and Friday, which periods of one length cannot tile.
        yield from (alone, dates, ending)
    else:
        yield from (dates, ending, alone)


def _of_months(dates: Dates, days: np.ndarray, months: int) -> Iterator[Dates]:
    """Periods of so many `months`: the calendar's own, and those that start or end at each date."""
    date, length = days_of_month(days)
    early, late = date <= NEAR_TURN, length - date < NEAR_TURN
    calendar = _bordered(dates, months, 0, first := np.array([1]))
    if np.mean(early | late) >= COMPLETE:
        turn = commonest(month_numbers(days + HALF_MONTH) % months)
        starting, ending = (
            _bordered(dates, months, turn, first)._replace(before=one) for one in (-HALF_MONTH, HALF_MONTH)
        )
        yield from (ending, starting) if late.sum() > early.sum() else (starting, ending)
        yield calendar
    else:
        phase, mark = commonest(month_numbers(days) % months), np.array([int(np.median(date))])
        yield calendar
        yield _bordered(dates, months, phase, mark)._replace(before=-HALF_MONTH)
        yield _bordered(dates, months, phase, mark, after=1)._replace(before=HALF_MONTH)


def _bordered(dates: Dates, months: int, phase: int, marks: np.ndarray, after: int = 0) -> Dates:
    """With periods that start `after` days past these dates of the month, in every month of this step and phase."""
    # The borders reach past the holidays to where more would be due, and by the periods on either side of a row.
    first, last = month_numbers(dates.days[[0, -1]]) // months + np.array([-1, 1]) * (3 + 12 // months)
    borders = dates_in((months * np.arange(first, last + 1) + phase)[:, None], marks) + after
    return dates._replace(borders=np.unique(borders))


def _evidence(dates: Dates, rows: Observed, unit: np.ndarray) -> float:
    """The log marginal likelihood, up to a constant, of a ridge regression on the holidays in each row's period.

    The rows are in order of unit and date. Differences between neighbours remove the trend and each unit's level, and
    the other inputs and the season are projected out.
    """
    points, same = rows.points, np.diff(unit) == 0
    each, every = dates.columns(points), dates._replace(kinds=0 * dates.kinds).columns(points)
    others = np.hstack([points.u, points.features, Waves(dates.input, "year", HARMONICS).columns(points)])
    x, y, others = (np.diff(part, axis=0)[same] for part in (np.hstack([every, each]), rows.y, others))
    x, y = (part - others @ np.linalg.lstsq(others, part, rcond=None)[0] for part in (x, y))
    count = len(y) - others.shape[1]
    if count < 1:
        return 0.0
    eigenvalues, axes = np.linalg.eigh(x.T @ x)
    precisions = np.maximum(eigenvalues, 0) + 1 / EFFECT_VARIANCES[:, None]
    squares = np.maximum(np.sum(y**2, axis=0) - (1 / precisions) @ (axes.T @ x.T @ y) ** 2, 1e-300)
    penalty = np.log(precisions * EFFECT_VARIANCES[:, None]).sum(axis=1, keepdims=True)
    return float(np.max(-count * np.log(squares) - penalty, axis=0).sum() / 2)
