"""Another input of a record: it takes nothing from the rings of time, and has a slope and a bend of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.modal.noise import FLAT
from wc_bayes.model.modal.parts.base import Future, Named, Part
from wc_bayes.model.modal.rings import Past, Rings
from wc_bayes.model.modal.wander import N_EDGES, Wander, wander_kernels
from wc_bayes.model.rings import EDGE, Points

# A bend lasts about half of the driver's range.
REVERSION = 2.0


@dataclass(frozen=True, eq=False)
class Driver(Part):
    """Its weights are the slope, and then the bend's: its slope at both edges, and its level at each border.

    A `faint` one is a stress, which does most of its work through a clock.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    faint: Annotated[bool, schema.Flag()] = False

    @property
    def size(self) -> int:
        return 1 + N_EDGES + len(self.rings.borders)

    @property
    def priors(self) -> dict[str, str]:
        return {name: "stress" if self.faint else f"driver_{name}" for name in ("slope", "bend")}

    @property
    def key(self) -> str:
        return f"driver {self.rings.input}"

    def columns(self, points: Points) -> np.ndarray:
        edges = np.zeros((len(points.u), N_EDGES))
        return np.column_stack([self.rings.positions(points), edges, self.rings.columns(points)])

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        bend = wander_kernels(self.rings.borders, 0.0, FLAT, REVERSION)[1]
        return {"slope": np.diag(np.arange(self.size) == 0) * 1.0, "bend": np.pad(bend, (1, 0))}

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        return {"bend": (future.scale * np.exp(dynamics["bend"]))[:, None]}

    def roll_outs(self, outlook: Named, points: Points) -> Iterator["Bend"]:
        sd = outlook["bend"]
        return (Bend(past, Wander(0 * sd, sd, 0 * sd + REVERSION, past.span)) for past in self.rings.past(points))

    def modes(self, outlook: Named, weights: np.ndarray, unit: np.ndarray) -> list[Mode]:
        at_borders = weights[:, :1] * self.rings.borders + weights[:, 1 + N_EDGES :]
        return [
            Mode("driver", self.rings.input, np.nan, np.zeros(len(weights)), unit * EDGE * np.ptp(at_borders, axis=1))
        ]

    def groups(self, labels: Labels, number: int) -> dict[str, np.ndarray]:
        return {f"trend({labels.chains[self.rings.input]})": np.ones(self.size, bool)}


class Bend(NamedTuple):
    """A driver's roll-out."""

    past: Past
    wander: Wander

    @property
    def rows(self) -> np.ndarray:
        return self.past.rows

    @property
    def columns(self) -> np.ndarray:
        return np.array([1 + self.past.upper])

    def coefficients(self) -> np.ndarray:
        return self.past.side * self.wander.carried()[:1, None]

    def variance(self) -> np.ndarray:
        return self.wander.variance()

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        return self.wander.sample(generator)
