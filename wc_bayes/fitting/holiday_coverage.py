"""Warnings for rows at which a model's holidays have run out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import GREGORIAN_CYCLE, YEAR, dates_in, day_numbers, year_numbers
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.posterior import Posterior
from wc_bayes.model.rings import Points
from wc_bayes.names import quote

# From one year to the next, Easter or a lunar holiday comes at most this many days earlier, or later.
# One that keeps to a weekday comes at most so many earlier.
MOVING_DAYS, WEEKDAY_DAYS = 20, 2
# A holiday is yearly if it has dates in this many years, and in this share of those from its first to its last.
FEWEST_YEARS, YEARLY_SHARE = 3, 0.8
# A list of less than a year has a rhythm of its own once it has this many gaps longer than a long weekend.
FEWEST_GAPS, LONG_WEEKEND = 3, 4
# A holiday had an effect if that is this many sds of the noise, in the root sum of squares over its latest rows.
EFFECT_SDS, EFFECT_ROWS = 3.0, 128
REMEDY = "give holidays as a list of dates that covers them"


class Coverage(NamedTuple):
    """A model's holidays, and the kinds among them that had an effect and whose dates stop before the others do."""

    dates: Dates
    stopped: tuple[int, ...]

    @classmethod
    def of(cls, dates: Dates, posterior: Posterior, trained: Points) -> "Coverage":
        return cls(dates, tuple(kind for kind in _stopping(dates) if _had_effect(dates, kind, posterior, trained)))

    def problems(self, times: np.ndarray) -> Iterator[str]:
        """What is missing at these local times, in words that do not depend on which rows they are."""
        if message := outside_table(self.dates, times):
            yield message
        lost, names = [], self.dates.names
        for kind in self.stopped:
            own = np.unique(self.dates.days[self.dates.kinds == kind])
            if _is_missed(own, *self.dates.periods(np.unique(day_numbers(times)))):
                lost.append(f"{quote(names[kind]) if kind < len(names) else 'a holiday'} after {_written(own[-1])}")
        if lost:
            yield (
                f"the table of holidays has no dates for {', '.join(lost)}, so later rows are predicted without the "
                f"effect that was learned; unless that is right, {REMEDY}"
            )


def kept_holidays(posterior: Posterior) -> Dates | None:
    """The dates that a model was given, with each holiday as its own kind."""
    forecaster = posterior.outputs[0].forecaster
    return forecaster.holidays if isinstance(forecaster, ModalForecaster) else None


def extent(dates: Dates) -> str:
    """A country's table covers whole years, and a list only its own dates."""
    ends = np.array([dates.days.min(), dates.days.max()])
    return "runs from {} to {}".format(*(year_numbers(ends) if dates.names else map(_written, ends)))


def outside_table(dates: Dates, times: np.ndarray) -> str:
    """A warning if any of these local times lie where the table or list would have needed more dates, or else ""."""
    days, (starts, stops) = np.unique(dates.days), dates.periods(times)
    opening, closing = dates_in(12 * (year_numbers(days[[0, -1]]) - 1970) + np.array([0, 12]), 1)
    if dates.names:
        early, late = day_numbers(times) < opening, day_numbers(times) >= closing
    else:
        before, after = -_due_after(-days[::-1]), _due_after(days)
        # A list that starts or ends about the turn of the year covers that year.
        before = min(before, opening - 1) if days[0] - opening < MOVING_DAYS else before
        after = max(after, closing) if closing - days[-1] < MOVING_DAYS else after
        early, late = np.minimum(starts[:, 0], times) <= before, np.maximum(stops[:, 0], times) > after
    if not (sides := [side for side, rows in (("before", early), ("after", late)) if rows.any()]):
        return ""
    return (
        f"the {'table' if dates.names else 'list'} of holidays {extent(dates)}, so rows {' and '.join(sides)} that are "
        f"taken to have no holidays; {REMEDY}"
    )


def _due_after(days: np.ndarray) -> int:
    """The first day on which these sorted dates could have gone on, judged by what followed them a year before."""
    last, gaps = int(days[-1]), np.diff(days)
    misses = np.abs(days - (last - YEAR))
    if misses.min() <= MOVING_DAYS + 1:
        due = days[misses.argmin() + 1] + int(YEAR) - (MOVING_DAYS if misses.min() > 1 else WEEKDAY_DAYS)
    else:
        due = days[days > last - YEAR][0] + int(YEAR)
    if last - days[0] < YEAR and np.sum(gaps > LONG_WEEKEND) >= FEWEST_GAPS:
        due = min(due, last + gaps.max())
    return max(int(due), last + 1)


def _is_missed(days: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> bool:
    """Whether any of these periods, (rows, 1), comes after a yearly holiday's dates, and at its time of year."""
    ahead = (days + MOVING_DAYS - starts) % YEAR
    return bool(np.any((stops > _due_after(days)) & (ahead < stops - starts + 2 * MOVING_DAYS)))


def _stopping(dates: Dates) -> Iterator[int]:
    """The yearly holidays whose dates stop before the table's last year."""
    years = year_numbers(dates.days)
    for kind in np.unique(dates.kinds).tolist():
        own = np.unique(years[dates.kinds == kind])
        if own[-1] < years.max() and len(own) >= max(FEWEST_YEARS, YEARLY_SHARE * (np.ptp(own) + 1)):
            yield kind


def _had_effect(dates: Dates, kind: int, posterior: Posterior, trained: Points) -> bool:
    rows = np.flatnonzero(dates.columns(trained)[:, kind])
    if not len(rows):
        return False
    points = trained.take(rows[np.argsort(trained.days(dates.input)[rows])[-EFFECT_ROWS:]])
    # Four centuries on, the dates and weekdays are the same, and the model knows of no holidays.
    ordinary = points._replace(clock=np.asarray(points.clock) + GREGORIAN_CYCLE)
    with numerics():
        on, off = (posterior.moments(one, "linearised") for one in (points, ordinary))
    return bool((np.sum((on.mean - off.mean) ** 2, axis=1) > EFFECT_SDS**2 * np.mean(off.noise, axis=1)).any())


def _written(day: int) -> str:
    return str(np.datetime64(int(day), "D"))
