"""The part of a clock that belongs to a unit: it may start ahead of the others, and run faster."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.clock import FASTEST
from wc_bayes.model.modal.covariates import Covariates
from wc_bayes.model.rings import Points

TIMING = ("start", "pace")


class Shift(NamedTuple):
    """What each of the `covariates` adds to a unit's start and to its pace."""

    covariates: Covariates
    effects: Annotated[np.ndarray, schema.Array("_ 2", low=-FASTEST, high=FASTEST)]

    def check(self, place: schema.Place) -> None:
        place.require(len(self.effects) == self.covariates.size, "have an effect for each covariate")


class Timing(NamedTuple):
    """A unit reads the shared curve at origin + start + exp(pace) (p - origin), where p is the shared position.

    The curve is not linear in a start or a pace. The sufficient statistics hold them to first order around these
    estimates: each of the `units` has its own, plus any `shifts`, and a unit that was never seen has only the shifts.
    """

    origin: Annotated[float, schema.Number()]
    units: Annotated[np.ndarray, schema.Array("units 2", low=-FASTEST, high=FASTEST)]
    shifts: Annotated[tuple[Shift, ...], schema.Many(schema.Record.of(Shift), most=2)] = ()

    def estimates(self, points: Points) -> np.ndarray:
        """(rows, 2): the start and the pace."""
        return of_units(self.units, points) + sum(one.covariates.values(points) @ one.effects for one in self.shifts)

    def own_time(self, shared: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For rows at these shared positions: the positions of their units' starts, and the time since then."""
        start, pace = self.estimates(points).T
        return self.origin + start, np.exp(pace) * (shared - self.origin)


def of_units(table: np.ndarray, points: Points) -> np.ndarray:
    """Each row's unit's entry in a table, and zeros for a new unit."""
    assert points.unit is not None
    return table[np.minimum(points.unit, len(table) - 1)] * (points.unit < len(table))[:, None]


Timed = Annotated[Timing | None, schema.Nullable(schema.Record.of(Timing)), schema.OPTIONAL]
