"""The rings along one input, on its own scale or its logarithm's."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.clock import Clocked
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.rings import EDGE, PAST, Points, interpolation

# A row within this share of a ring from its border is on it.
ON_BORDER = 1e-6


class Past(NamedTuple):
    """The `rows` that lie `span` past an edge, on the `side` -1 or 1."""

    side: int
    rows: np.ndarray
    span: np.ndarray

    @property
    def upper(self) -> int:
        """Its place in a pair of the lower and the upper edge."""
        return int(self.side > 0)


class Between(NamedTuple):
    """The `rows` that lie inside a ring, where a random walk is a bridge between its two borders.

    Each is a `share` of the way through its `ring`, over which a unit walk gathers the variance `gathered`.
    """

    rows: np.ndarray
    ring: np.ndarray
    share: np.ndarray
    gathered: np.ndarray

    def variance(self) -> np.ndarray:
        return self.gathered * self.share * (1 - self.share)

    def sample(self, count: int, generator: np.random.Generator, groups: np.ndarray | None = None) -> np.ndarray:
        """(count, rows). Each of `groups` has its own path. A bridge at s is (1 - s) times a walk at s / (1 - s)."""
        places = np.column_stack(
            [0 * self.ring if groups is None else groups, self.ring, self.share / (1 - self.share)]
        )
        places, back = np.unique(places, axis=0, return_inverse=True)
        first = np.append(True, np.diff(places[:, :2], axis=0).any(axis=1))
        steps = np.where(first, places[:, 2], np.diff(places[:, 2], prepend=0))
        shocks = np.sqrt(steps) * generator.standard_normal((count, len(steps)))
        walks, starts = np.cumsum(shocks, axis=1), np.flatnonzero(first)[np.cumsum(first) - 1]
        walks -= walks[:, starts] - shocks[:, starts]
        return walks[:, back.ravel()] * (1 - self.share) * np.sqrt(self.gathered)


class Rings(NamedTuple):
    """`borders` are positions: u itself where `log_span` is 0, and otherwise the logarithm, which spans that much.

    With `on_rows`, every training row lies on a border, so the noise holds nothing of the wander inside a ring.
    With a `clock`, the positions are its readings.
    """

    input: Annotated[int, schema.Whole(indexes="chains")]
    borders: Annotated[np.ndarray, schema.Array("_")]
    log_span: Annotated[float, schema.Number(0, 100)] = 0.0
    on_rows: Annotated[bool, schema.Flag()] = False
    clock: Clocked = None

    def positions(self, points: Points) -> np.ndarray:
        return self.clock.positions(points.u) if self.clock else positions(points.u[:, self.input], self.log_span)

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

    def between(self, points: Points, profile: np.ndarray) -> Between | None:
        """`profile` is the log size of the walk at even steps over the data."""
        if not self.on_rows:
            return None
        position, widths = self.positions(points), np.diff(self.borders)
        ring = np.clip(np.searchsorted(self.borders, position) - 1, 0, len(widths) - 1)
        share = (position - self.borders[ring]) / widths[ring]
        if not len(rows := np.flatnonzero(np.abs(share - 0.5) < 0.5 - ON_BORDER)):
            return None
        size = np.interp(self.borders[1:] - widths / 2, np.linspace(-EDGE, EDGE, len(profile)), profile)
        return Between(rows, ring[rows], share[rows], (widths * np.exp(2 * size))[ring[rows]])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.borders) > 1 and (np.diff(self.borders) > 0).all(), "have rising borders")


def past(values: np.ndarray, low: float = -EDGE, high: float = EDGE) -> Iterator[Past]:
    for side, span in ((-1, low - values), (1, values - high)):
        if len(rows := np.flatnonzero(span > PAST)):
            yield Past(side, rows, span[rows])
