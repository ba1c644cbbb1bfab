"""How a unit departs from the shared curve in a lasting way: by an offset, a rate, and a multiple of that curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.parts.base import Label, Named, Part, Transition
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.rings import EDGE, Array, Points

KINDS = ("offset", "rate", "multiple")
# The share of the range, at an edge, over which a draw's slope is compared with that of `shape`.
NEAR_EDGE = 0.25


@dataclass(frozen=True, eq=False)
class UnitLines(Part):
    """The multiple lets a young unit borrow the shape that old ones have shown.

    A multiple times the shared curve is not linear in the weights, so it is taken of `shape`, an estimate of that curve
    at the borders. Rates and multiples fan out from the position `pivot`, where the units were new.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    shape: Annotated[np.ndarray, schema.Array("_")]
    pivot: Annotated[float, schema.Number()] = -EDGE

    @property
    def size(self) -> int:
        return len(KINDS)

    @property
    def label(self) -> Label:
        return Label("line in", (self.rings.input,))

    @property
    def priors(self) -> dict[str, str]:
        return {kind: kind for kind in KINDS}

    @property
    def shape_from_pivot(self) -> np.ndarray:
        return self.shape - self.shape[0] - (self.pivot + EDGE) * (self.shape[-1] - self.shape[0])

    def columns(self, points: Points) -> np.ndarray:
        shape = self.rings.columns(points) @ self.shape_from_pivot
        return np.column_stack([np.ones(len(shape)), self.rings.positions(points) - self.pivot, shape])

    def kernels(self, profile: Array) -> dict[str, Array]:
        return dict(zip(KINDS, map(np.diag, np.eye(len(KINDS))), strict=True))

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        """The shape goes on as each draw's shared curve does, plus any slope that the draw lacks at the edge."""
        borders, lacking = self.rings.borders, self.shape - state["shared_levels"]
        for past in self.rings.past(points):
            edge = -past.upper
            inner = np.argmin(np.abs(np.abs(borders - borders[edge]) - NEAR_EDGE) + (borders == borders[edge]))
            slope = (lacking[:, edge] - lacking[:, inner]) / abs(borders[edge] - borders[inner])
            gained = state["shared_change"][:, past.rows] + slope[:, None] * past.span
            yield Transition(past.rows, np.array([KINDS.index("multiple")]), gained[:, None])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.shape) == len(self.rings.borders), "have the shared shape at each border")
