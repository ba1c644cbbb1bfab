"""How a unit departs from the shared curve in a lasting way: in its level, its rate, and perhaps its timing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.parts.base import Label, Named, Part, Transition
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.timing import TIMING, of_units
from wc_bayes.model.rings import EDGE, Array, Points

KINDS = ("offset", "rate", "multiple", *TIMING)
OFFSET, RATE, MULTIPLE, START, PACE = range(len(KINDS))
# The share of the range, at an edge, over which a draw's slope is compared with that of `shape`.
NEAR_EDGE = 0.25


@dataclass(frozen=True, eq=False)
class UnitLines(Part):
    """A unit's curve is offset + rate t + (1 + multiple) f(t), where f is shared and t is the unit's own time.

    The multiple lets a young unit borrow the shape that old ones have shown. A multiple times f is not linear in the
    weights, so it is taken of `shape`, an estimate of f at the borders. Rates and multiples fan out from the position
    `pivot`, where the units were new. If the rings have a timing, the start and the pace are weights too. Their columns
    are the derivatives of the unit's curve, at the `estimates` of its rate and its multiple.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    shape: Annotated[np.ndarray, schema.Array("_")]
    pivot: Annotated[float, schema.Number()] = -EDGE
    estimates: Annotated[np.ndarray, schema.Array("_ 2"), schema.OPTIONAL] = field(
        default_factory=lambda: np.zeros((1, 2))
    )

    @property
    def size(self) -> int:
        return len(KINDS) if self.rings.timing else START

    @property
    def label(self) -> Label:
        return Label("line in", (self.rings.input,))

    @property
    def priors(self) -> dict[str, str]:
        return {kind: kind for kind in KINDS[: self.size]}

    @property
    def shape_from_pivot(self) -> np.ndarray:
        return self.shape - self.shape[0] - (self.pivot + EDGE) * (self.shape[-1] - self.shape[0])

    def columns(self, points: Points) -> np.ndarray:
        rings, position = self.rings, self.rings.positions(points)
        found = [np.ones(len(position)), position - self.pivot, rings.interpolated(self.shape_from_pivot, position)]
        if self.rings.timing:
            rate, multiple = of_units(self.estimates, points).T
            slope = rate + (1 + multiple) * rings.interpolated(np.gradient(self.shape, rings.borders), position)
            found += [slope, slope * self.rings.own_time(points)[1]]
        return np.column_stack(found)

    def baseline(self, points: Points) -> np.ndarray | float:
        """The rings already place each row at the estimates of its start and pace, so those are taken off again."""
        if not (timing := self.rings.timing):
            return 0.0
        return -np.sum(self.columns(points)[:, START:] * timing.estimates(points), axis=1)

    def kernels(self, profile: Array) -> dict[str, Array]:
        return dict(zip(self.priors, map(np.diag, np.eye(self.size)), strict=True))

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        """The shape goes on as each draw's shared curve does, plus any slope that the draw lacks at the edge."""
        borders, lacking = self.rings.borders, self.shape - state["shared_levels"]
        for past in self.rings.past(points):
            edge = -past.upper
            inner = np.where(
                borders == borders[edge], np.inf, np.abs(np.abs(borders - borders[edge]) - NEAR_EDGE)
            ).argmin()
            slope = (lacking[:, edge] - lacking[:, inner]) / abs(borders[edge] - borders[inner])
            gained = [state["shared_change"][:, past.rows] + slope[:, None] * past.span]
            if self.rings.timing:
                own = points.take(past.rows)
                steeper = state["shared_slope_change"][:, past.rows] * (1 + of_units(self.estimates, own)[:, 1])
                gained += [steeper, steeper * self.rings.own_time(own)[1]]
            yield Transition(past.rows, np.arange(MULTIPLE, self.size), np.stack(gained, axis=1))

    def check(self, place: schema.Place) -> None:
        place.require(len(self.shape) == len(self.rings.borders), "have the shared shape at each border")
        place.require(len(self.estimates), "have estimates")
