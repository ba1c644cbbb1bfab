"""The rings along one input, on its own scale or its logarithm's."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.rings import EDGE, PAST, Points, interpolation


class Past(NamedTuple):
    """The `rows` that lie `span` past an edge, on the `side` -1 or 1."""

    side: int
    rows: np.ndarray
    span: np.ndarray

    @property
    def upper(self) -> int:
        """Its place in a pair of the lower and the upper edge."""
        return int(self.side > 0)


class Rings(NamedTuple):
    """`borders` are positions: u itself where `log_span` is 0, and otherwise the logarithm, which spans that much."""

    input: Annotated[int, schema.Whole(indexes="chains")]
    borders: Annotated[np.ndarray, schema.Array("_")]
    log_span: Annotated[float, schema.Number(0, 100)] = 0.0

    def positions(self, points: Points) -> np.ndarray:
        return positions(points.u[:, self.input], self.log_span)

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The borders that make up each row's level, and their coefficients. Past the data, it is the outermost."""
        return interpolation(self.positions(points), self.borders)

    def columns(self, points: Points) -> np.ndarray:
        """The same, as (rows, borders)."""
        found = np.zeros((len(points.u), len(self.borders)))
        np.put_along_axis(found, *self.nearest(points), axis=1)
        return found

    def past(self, points: Points) -> Iterator[Past]:
        return past(self.positions(points), self.borders[0], self.borders[-1])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.borders) > 1 and (np.diff(self.borders) > 0).all(), "have rising borders")


def past(values: np.ndarray, low: float = -EDGE, high: float = EDGE) -> Iterator[Past]:
    for side, span in ((-1, low - values), (1, values - high)):
        if len(rows := np.flatnonzero(span > PAST)):
            yield Past(side, rows, span[rows])


def positions(u: np.ndarray, log_span: np.ndarray | float) -> np.ndarray:
    """A whole span below the data, a logarithm goes on as u does, so that zero and less have a place."""
    if not np.any(log_span):
        return u
    span = np.where(log_span > 0, log_span, 1)
    ratio = 1 + (u + EDGE) * np.expm1(span)
    bent = np.maximum(ratio, np.exp(-span))
    return np.where(log_span > 0, np.log(bent) / span + (ratio - bent) / np.expm1(span) - EDGE, u)
