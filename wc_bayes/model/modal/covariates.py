"""What sets some units of a fleet apart from the others: a treatment that they were given, or a repair."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.positions import BENDS, N_TERMS, positions, smooth_terms
from wc_bayes.model.modal.priors import TREATMENT_BEND
from wc_bayes.model.rings import Points

# How far past a step, in u, a row is taken to have it.
JUST_AFTER = 1e-11


class Treatments(NamedTuple):
    """Whatever is constant within each unit: the `features` that mark such categories, and such numeric `inputs`.

    The values are taken from their `centres`, so that the shared curve is that of an average unit.
    """

    features: Annotated[np.ndarray, schema.Array("_", int, low=0)]
    inputs: Annotated[np.ndarray, schema.Array("_", int, indexes="inputs")]
    log_spans: Annotated[np.ndarray, schema.Array("_", low=0, high=100)]
    centres: Annotated[np.ndarray, schema.Array("_")] = np.zeros(1)

    @property
    def name(self) -> str:
        return "treatment"

    @property
    def size(self) -> int:
        return len(self.features) + N_TERMS * len(self.inputs)

    def values(self, points: Points) -> np.ndarray:
        """(rows, size)."""
        shares = np.append(1, np.full(len(BENDS), TREATMENT_BEND))
        smooth = (smooth_terms(one) * shares for one in positions(points.u[:, self.inputs], self.log_spans).T)
        return np.hstack([points.features[:, self.features], *smooth]) - self.centres

    def centred(self, points: Points) -> "Treatments":
        return self._replace(centres=self.centres + self.values(points).mean(axis=0))

    def check(self, place: schema.Place) -> None:
        place.require(len(self.log_spans) == len(self.inputs), "have a log span for each input")
        place.require(len(self.centres) == self.size, "have a centre for each value")


class Repairs(NamedTuple):
    """Each is of one of the `units`, at a row with this `u` and these `features`. It lasts from there along `input`."""

    input: Annotated[int, schema.Whole(indexes="inputs")]
    units: Annotated[np.ndarray, schema.Array("_", int, indexes="units")]
    u: Annotated[np.ndarray, schema.Array("_ inputs")]
    features: Annotated[np.ndarray, schema.Array("_ features")]

    @property
    def name(self) -> str:
        return "repair"

    @property
    def size(self) -> int:
        return len(self.units)

    @property
    def at(self) -> np.ndarray:
        return self.u[:, self.input]

    def values(self, points: Points) -> np.ndarray:
        """(rows, size): 1 for a row of that unit after that repair."""
        assert points.unit is not None
        u = points.u if points.unmoved is None else points.unmoved
        return 1.0 * ((points.unit[:, None] == self.units) & (u[:, [self.input]] > self.at))

    def sides(self, points: Points) -> Points:
        """A row just before each repair and one just after, in turn. `points` are any rows at its `u`."""
        both = points._replace(features=self.features, unit=self.units).take(np.arange(self.size).repeat(2))
        both.u[1::2, self.input] += JUST_AFTER
        return both

    def take(self, which: np.ndarray) -> "Repairs":
        return Repairs(self.input, self.units[which], self.u[which], self.features[which])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.u) == len(self.features) == self.size, "have a row for each repair")


Covariates = Annotated[
    Treatments | Repairs,
    schema.OneOf({"treatments": schema.Record.of(Treatments), "repairs": schema.Record.of(Repairs)}),
]
