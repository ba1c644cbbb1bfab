"""The rings along one input, on its own scale or its logarithm's, and the two stochastic trends that run on them."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.clock import Clocked
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.positions import KNOTS, between_knots, positions
from wc_bayes.model.modal.timing import Timed
from wc_bayes.model.rings import EDGE, PAST, Array, Points, interpolation

# A row within this share of a ring from its border is on it.
ON_BORDER = 1e-6
# A damped slope has a state at the lower edge and one at the upper.
N_EDGES = 2


class Past(NamedTuple):
    """The `rows` that lie `span` past an edge, on the `side` -1 or 1."""

    side: int
    rows: np.ndarray
    span: Array

    @property
    def upper(self) -> int:
        """Its place in a pair of the lower and the upper edge."""
        return int(self.side > 0)

    def carried(self, rate: float) -> Array:
        """What a slope of 1 at the edge adds to the level at these rows, while it is damped at this rate."""
        return -self.side * self.span.__array_namespace__().expm1(-rate * self.span) / rate

    def damped_slope(self, sd: np.ndarray, rate: float) -> Innovations:
        """The innovations of a damped slope whose stationary sd is `sd`, (draws,)."""
        return Innovations(self.rows, self.span, sd * np.sqrt(2 * rate), rate, integrated=True)


class Rings(NamedTuple):
    """`borders` are positions: u itself where `log_span` is 0, and otherwise the logarithm, which spans that much.

    With `on_rows`, every training row lies on a border, so the noise holds nothing of the walk inside a ring.
    With a `clock`, the positions are its readings. With a `timing`, each unit then moves them to its own time.
    """

    input: Annotated[int, schema.Whole(indexes="inputs")]
    borders: Annotated[np.ndarray, schema.Array("_")]
    log_span: Annotated[float, schema.Number(0, 100)] = 0.0
    on_rows: Annotated[bool, schema.Flag()] = False
    clock: Clocked = None
    timing: Timed = None

    def positions(self, points: Points) -> np.ndarray:
        return np.add(*self.own_time(points)) if self.timing else self.shared_positions(points)

    def own_time(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        assert self.timing is not None
        return self.timing.own_time(self.shared_positions(points), points)

    def shared_positions(self, points: Points) -> np.ndarray:
        if self.clock:
            return self.clock.positions(points.u, points.reading)
        return positions(points.u[:, self.input], self.log_span)

    def columns(self, points: Points) -> np.ndarray:
        """(rows, borders): each row's level in terms of those at the borders. Past the data, it is the outermost."""
        found = np.zeros((len(points.u), len(self.borders)))
        np.put_along_axis(found, *interpolation(self.positions(points), self.borders), axis=1)
        return found

    def interpolated(self, levels: np.ndarray, position: np.ndarray) -> np.ndarray:
        """At these positions, as the `columns` give it from these `levels` at the borders."""
        nearest, weights = interpolation(position, self.borders)
        return np.sum(levels[nearest] * weights, axis=1)

    def past(self, points: Points) -> Iterator[Past]:
        return past(self.positions(points), self.borders[0], self.borders[-1])

    def kernels(self, anchor: float, profile: Array, rate: float) -> tuple[Array, Array]:
        """Covariances of the slope at both edges and of the level at each border, which is zero at the anchor.

        The first is under a random walk of unit variance for each range. The second is under a slope of sd 1 that is
        damped at this rate. `profile` is the log size of the innovations at KNOTS, as a NumPy or a JAX array.
        """
        gather, middles, walk, slope = _increments(tuple(self.borders.tolist()), float(anchor), rate)
        gather = gather * profile.__array_namespace__().exp(middles @ profile)
        return gather * walk @ gather.T, gather @ slope @ gather.T

    def bridges(self, points: Points, sd: np.ndarray, profile: np.ndarray) -> Iterator[Innovations]:
        """A random walk between the borders of a ring. At the share s of the way, it is 1 - s times a walk that has
        run for s / (1 - s)."""
        if not self.on_rows:
            return
        position, widths = self.positions(points), np.diff(self.borders)
        ring = np.clip(np.searchsorted(self.borders, position) - 1, 0, len(widths) - 1)
        share = (position - self.borders[ring]) / widths[ring]
        if len(rows := np.flatnonzero(np.abs(share - 0.5) < 0.5 - ON_BORDER)):
            ring, share = ring[rows], share[rows]
            size = np.sqrt(widths) * np.exp(np.interp(self.borders[1:] - widths / 2, KNOTS, profile))
            loadings = ((1 - share) * size[ring])[None, None]
            yield Innovations(rows, share / (1 - share), sd, loadings=loadings, series=ring)

    def check(self, place: schema.Place) -> None:
        place.require(len(self.borders) > 1 and (np.diff(self.borders) > 0).all(), "have rising borders")


def past(values: np.ndarray, low: float = -EDGE, high: float = EDGE) -> Iterator[Past]:
    for side, span in ((-1, low - values), (1, values - high)):
        if len(rows := np.flatnonzero(span > PAST)):
            yield Past(side, rows, span[rows])


def at_positions(position: np.ndarray, log_span: float) -> np.ndarray:
    """The u at these positions: the inverse of `positions`."""
    if not log_span:
        return position
    bent = np.maximum(position + EDGE, -1)
    return np.expm1(log_span * bent) / np.expm1(log_span) + (position + EDGE - bent) - EDGE


@lru_cache(8)
def _increments(places: tuple[float, ...], anchor: float, rate: float) -> tuple[np.ndarray, ...]:
    """Of the slope at both edges and the level gained in each ring: the map that adds them up, their places among
    the knots, their variances under the walk, and their covariance under the damped slope."""
    borders, widths = np.array(places), np.diff(places)
    starts, ends = (np.concatenate([borders[[0, -1]], part]) for part in (borders[:-1], borders[1:]))
    carried = np.append([1, 1], -np.expm1(-rate * widths) / rate)
    gaps = np.maximum(starts[:, None] - ends, starts - ends[:, None]).clip(0)
    slope = np.outer(carried, carried) * np.exp(-rate * gaps)
    np.fill_diagonal(slope[N_EDGES:, N_EDGES:], 2 * (rate * widths + np.expm1(-rate * widths)) / rate**2)
    gather = np.eye(N_EDGES + len(borders), len(carried))
    gather[N_EDGES:, N_EDGES:] = np.tri(len(borders), len(widths), -1) - np.clip((anchor - borders[:-1]) / widths, 0, 1)
    return gather, between_knots((starts + ends) / 2), ends - starts, slope
