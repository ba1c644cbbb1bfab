"""A driver: another input of a time series, with a slope and a smooth departure from that slope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.parts.base import Label, Named, Part, Transition
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.rings import N_EDGES, Rings
from wc_bayes.model.rings import EDGE, Array, Points

# The departure is a damped slope that lasts about half of the driver's range.
REVERSION = 2.0


@dataclass(frozen=True, eq=False)
class Driver(Part):
    """Its weights are the slope, and then the departure's slope at both edges and its level at each border.

    A `faint` one has small priors, because a clock or a formula does most of that input's work.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    faint: Annotated[bool, schema.Flag()] = False

    @property
    def size(self) -> int:
        return 1 + N_EDGES + len(self.rings.borders)

    @property
    def label(self) -> Label:
        return Label("driver", (self.rings.input,))

    @property
    def priors(self) -> dict[str, str]:
        return {name: "stress" if self.faint else f"driver_{name}" for name in ("slope", "bend")}

    def columns(self, points: Points) -> np.ndarray:
        edges = np.zeros((len(points.u), N_EDGES))
        return np.column_stack([self.rings.positions(points), edges, self.rings.columns(points)])

    def kernels(self, profile: Array) -> dict[str, Array]:
        bend = self.rings.kernels(0.0, 0 * KNOTS, REVERSION)[1]
        return {"slope": np.diag(np.arange(self.size) == 0) * 1.0, "bend": np.pad(bend, (1, 0))}

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        for past in self.rings.past(points):
            yield Transition(past.rows, np.array([1 + past.upper]), past.carried(REVERSION)[None])

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        return (past.damped_slope(state["bend"], REVERSION) for past in self.rings.past(points))

    def eigenmodes(self, state: Named, weights: np.ndarray) -> list[Eigenmode]:
        at_borders = weights[:, :1] * self.rings.borders + weights[:, 1 + N_EDGES :]
        return [Eigenmode("driver", self.rings.input, np.zeros(len(weights)), EDGE * np.ptp(at_borders, axis=1))]
