"""What the time of the week, or a flag, does to a reading: it may be noisier then, or the place may be closed."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.calendar import day_numbers, hours, weekdays
from wc_bayes.model.modal.parts.base import Input
from wc_bayes.model.rings import Points

WEEK = (7, 24)


class Timetable(NamedTuple):
    """A closed row reads exactly `zero`, on the standardised scale.

    Attributes:
        log_size, closed_hours: By weekday from Monday, and by hour.
        closed_days: Dates, as days since 1970.
        closed_ends: For each input, whether it closes at its lower and at its upper end. Those are flags.
        closed_levels: For each feature, whether the level that it marks is closed.
    """

    input: Input
    zero: Annotated[float, schema.Number()]
    log_size: Annotated[np.ndarray, schema.Array("7 24", low=-50, high=50)]
    closed_hours: Annotated[np.ndarray, schema.Array("7 24", bool)]
    closed_days: Annotated[np.ndarray, schema.Array("_", int)]
    closed_ends: Annotated[np.ndarray, schema.Array("inputs 2", bool)]
    closed_levels: Annotated[np.ndarray, schema.Array("features", bool)]

    @classmethod
    def plain(cls, input: int, zero: float, points: Points) -> "Timetable":
        ends, levels = np.zeros((points.u.shape[1], 2), bool), np.zeros(points.features.shape[1], bool)
        return cls(input, zero, np.zeros(WEEK), np.zeros(WEEK, bool), np.zeros(0, int), ends, levels)

    @property
    def is_plain(self) -> bool:
        parts = self.log_size, self.closed_hours, self.closed_ends, self.closed_levels
        return not (len(self.closed_days) or any(part.any() for part in parts))

    def cells(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weekday and hour."""
        return weekdays(points.days(self.input)), hours(points.days(self.input))

    def closed(self, points: Points) -> np.ndarray:
        found = self.closed_hours[self.cells(points)] | np.isin(day_numbers(points.days(self.input)), self.closed_days)
        found |= np.where(points.u > 0, self.closed_ends[:, 1], self.closed_ends[:, 0]).any(axis=1)
        return found | (points.features[:, self.closed_levels] == 1).any(axis=1)
