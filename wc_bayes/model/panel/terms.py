"""The terms of a panel: a few columns, times weights that stay as they are or follow a recurrence in time.

A term is a part whose weights are never formed. A panel has one copy of it for each series, so the weights are
integrated out, and only the covariance that they give the rings is kept. Time is in u, from 0 at the panel's last date.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.bases import KINDS, OF_DATE, OF_VALUE, Basis, Levels, product
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.rings import past
from wc_bayes.model.rings import Points

STATIONARY, WALK, SLOPE, SHOCK = "stationary", "walk", "slope", "shock"


class Loaded(NamedTuple):
    """One term at some places: their `time`, and its `columns` there, (places, width)."""

    time: np.ndarray
    columns: np.ndarray

    def take(self, places: np.ndarray | slice) -> "Loaded":
        return Loaded(self.time[places], self.columns[places])


@dataclass(frozen=True, eq=False)
class Term:
    """Its columns are the product of the `factors`, or one column of ones.

    Attributes:
        name: What it is, in words, which the names of any inputs that it multiplies follow.
        prior: The name of its scales' priors.
        kind: How its weights move. "stationary" ones have the sd 1 and decay at the `rate`, so with the rate 0 they
            are constant. A "walk" gains the variance 1 in each range, and a "slope" is the integral of a stationary
            weight; both are zero at the last date. A "shock" is drawn anew on each date.
        season: The cycle that it is shown with: a calendar's clock, or a period that was given.
        early: Days by which its calendar turns early, as in `Cycle`.
    """

    name: Annotated[str, schema.Text()]
    prior: Annotated[str, schema.Text()]
    kind: Annotated[str, schema.Text(STATIONARY, WALK, SLOPE, SHOCK)] = STATIONARY
    factors: Annotated[tuple[Basis, ...], schema.Many(KINDS, 0, 3)] = ()
    rate: Annotated[float, schema.Number(low=0)] = 0.0
    season: Annotated[str, schema.Text("", "given", *CLOCKS)] = ""
    early: Annotated[float, schema.Number(-31, 31)] = 0.0

    @property
    def width(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def constant(self) -> bool:
        return self.kind == STATIONARY and not self.rate

    @property
    def is_driver(self) -> bool:
        """Whether its columns differ from series to series. Its weights are then constant."""
        return any(isinstance(factor, (*OF_VALUE, Levels)) for factor in self.factors)

    @property
    def lasting(self) -> bool:
        """Whether it belongs to the curve's level, and not to a season, a date or a passing departure."""
        of_date = bool(self.season) or any(isinstance(factor, OF_DATE) for factor in self.factors)
        return not of_date and (self.constant or self.kind in (WALK, SLOPE))

    def text(self, names: list[str]) -> str:
        inputs = (names[factor.input] for factor in self.factors if isinstance(factor, OF_VALUE))
        return " ".join([self.name, *inputs])

    def columns(self, points: Points) -> np.ndarray:
        if not self.factors:
            return np.ones((len(points.u), 1))
        return product(self.factors, points._replace(clock=np.asarray(points.clock) + self.early))

    def covariance(self, first: Loaded, second: Loaded) -> np.ndarray:
        """Between two sets of places, for the scale 1."""
        products = first.columns @ second.columns.T
        return products if self.constant else products * self._of_weights(first.time[:, None], second.time)

    def variance(self, at: Loaded) -> np.ndarray:
        return np.sum(at.columns**2, axis=1) * self._of_weights(at.time, at.time)

    def draw(self, at: Loaded, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, places): joint draws for the scale 1, by the recurrence, at a cost that is linear in the places."""
        if self.kind == SHOCK:
            times, back = np.unique(at.time, return_inverse=True)
            return generator.standard_normal((count, len(times)))[:, back] * at.columns[:, 0]
        start, found = generator.standard_normal((count, self.width)), np.zeros((count, len(at.time)))
        if self.kind == STATIONARY:
            found += start @ at.columns.T * np.exp(-self.rate * np.abs(at.time))
        sd = np.full(count, 1.0 if self.kind == WALK else np.sqrt(2 * self.rate))
        # Each of these processes is the same backward in time, so both sides start from the last date.
        for side in () if self.constant else past(at.time, 0.0, 0.0):
            loadings = at.columns[side.rows].T[None]
            found[:, side.rows] += Innovations(
                side.rows, side.span, sd, self.rate, self.kind == SLOPE, loadings
            ).sample(generator)
            if self.kind == SLOPE:
                found[:, side.rows] += start @ loadings[0] * side.carried(self.rate)
        return found

    def check(self, place: schema.Place) -> None:
        place.require(self.constant or not self.is_driver, "have constant weights for a driver")
        place.require(self.rate > 0 or self.kind != SLOPE, "have a rate for its slope")
        place.require(self.kind != SHOCK or not self.factors, "have no factors for a shock")

    def _of_weights(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of one weight between two times."""
        if self.kind == STATIONARY:
            return np.exp(-self.rate * np.abs(first - second))
        if self.kind == SHOCK:
            return 1.0 * (first == second)
        near, far = np.minimum(np.abs(first), np.abs(second)), np.maximum(np.abs(first), np.abs(second))
        together = np.sign(first) == np.sign(second)
        if self.kind == WALK:
            return near * together
        lost = -np.expm1(-self.rate * near)
        on_one_side = 2 * self.rate * near - lost * (1 + np.exp(-self.rate * (far - near)))
        return np.where(together, on_one_side, lost * np.expm1(-self.rate * far)) / self.rate**2
