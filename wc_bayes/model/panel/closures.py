"""When a series reads exactly zero: before its launch, after it has stopped, and whenever it is closed."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import dates_of_year, hours, weekdays
from wc_bayes.model.modal.parts.base import Input
from wc_bayes.model.rings import Points

# The number of occasions of each of the calendar's kinds: hours, hours at weekends or not, weekdays, months and dates.
CALENDAR_OCCASIONS = (24, 48, 7, 12, 12 * 31)


class Closures(NamedTuple):
    """An occasion is a set of rows, such as Sundays, a holiday or one value of a flag. The last series is any new one.

    Attributes:
        active: For each series, the values of u between which it may be other than zero.
        closed: For each series, whether it is closed on each occasion.
        flags: The inputs that have two values.
    """

    input: Input
    active: Annotated[np.ndarray, schema.Array("all_series 2", finite=False)]
    closed: Annotated[np.ndarray, schema.Array("all_series occasions", bool)]
    flags: Annotated[np.ndarray, schema.Array("_", int, indexes="inputs")]
    holidays: Annotated[Dates | None, schema.Nullable(schema.Record.of(Dates))] = None

    def counts(self, n_features: int) -> list[int]:
        """The number of occasions of each kind."""
        holidays = [2, self.holidays.size + 1] if self.holidays else []
        return [*CALENDAR_OCCASIONS, *holidays, *[2] * (len(self.flags) + n_features)]

    def occasions(self, points: Points) -> np.ndarray:
        """(kinds, rows): each row's occasion of each kind, numbered through all the kinds."""
        distinct, first, back = np.unique(points.days(self.input), return_index=True, return_inverse=True)
        day, hour, (month, date) = weekdays(distinct), hours(distinct), np.divmod(dates_of_year(distinct) - 101, 100)
        found = [hour, hour + 24 * (day >= 5), day, month, 31 * month + date]
        if self.holidays:
            marks = self.holidays.columns(points.take(first))
            found += [marks.any(axis=1), marks.any(axis=1) * (1 + marks.argmax(axis=1))]
        each = np.vstack([np.array(found)[:, back], points.u[:, self.flags].T > 0, points.features.T == 1])
        return each + np.cumsum([0, *self.counts(points.features.shape[1])])[:-1, None]

    def is_inactive(self, series: np.ndarray, points: Points) -> np.ndarray:
        first, last = self.active[series].T
        return (points.u[:, self.input] < first) | (points.u[:, self.input] > last)

    def is_zero(self, series: np.ndarray, points: Points) -> np.ndarray:
        found = self.is_inactive(series, points)
        return found | self.closed[series, self.occasions(points)].any(axis=0) if self.closed.any() else found

    def check(self, place: schema.Place) -> None:
        place.bind("occasions", sum(self.counts(place.lengths["features"])))
