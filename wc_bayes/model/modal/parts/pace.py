"""How fast a clock runs. The curve is not linear in its rates, so the sums hold them to first order."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels
from wc_bayes.model.modal.algebra import steady_factor
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.parts.base import FIXED, Future, Named, Part
from wc_bayes.model.modal.positions import N_TERMS
from wc_bayes.model.rings import EDGE, Points


@dataclass(frozen=True, eq=False)
class Pace(Part):
    """Its weights are the rates less their priors' `centres`, with the `sds` of those priors.

    `slopes` are the curve's, at even steps between the edges, when the clock has its own rates. A forecast does not
    use them: each draw takes rates from the posterior, and reads the curve where that clock points.
    """

    clock: Annotated[Clock, schema.Record.of(Clock)]
    centres: Annotated[np.ndarray, schema.Array("rates")]
    sds: Annotated[np.ndarray, schema.Array("rates", low=schema.POSITIVE)]
    slopes: Annotated[np.ndarray, schema.Array("_")]

    @property
    def size(self) -> int:
        return len(self.sds)

    @property
    def priors(self) -> dict[str, str]:
        """The standard normals that pick a draw's rates."""
        return {f"rate {at}": "standard" for at in range(self.size)}

    def columns(self, points: Points) -> np.ndarray:
        clock = self.clock
        slope = np.interp(clock.positions(points.u), np.linspace(-EDGE, EDGE, len(self.slopes)), self.slopes)
        return (slope * clock.readings(points.u) / clock.span)[:, None] * clock.terms(points.u)

    def baseline(self, points: Points) -> np.ndarray:
        return self.columns(points) @ (self.centres - self.clock.rates)

    def first_order(self, outlook: Named, points: Points) -> np.ndarray:
        """(draws, rows): what the sums take a draw's rates to add to rows that are not moved."""
        return (outlook["rates"] - self.clock.rates) @ self.columns(points).T

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {FIXED: np.diag(self.sds**2)}

    def foreseen(self) -> "Pace":
        return replace(self, slopes=np.zeros(1))

    def pinned(self, dynamics: Named, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        normal = np.column_stack(list(dynamics.values()))
        return mean + (steady_factor(covariance) @ normal[..., None])[..., 0]

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        return {"rates": self.centres + mean}

    def moved(self, outlook: Named, points: Points) -> Points:
        return points._replace(u=self.clock.retimed(points.u, outlook["rates"][0]))

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        """The log of the factor by which a stress speeds time up, from its lowest value to its highest."""
        rates = outlook["rates"] / np.exp(outlook["rates"][:, :1])
        stresses = zip(self.clock.stresses, rates[:, 1::N_TERMS].T, strict=True)
        return {f"log_acceleration({labels.chains[at]})": values for at, values in stresses}

    def check(self, place: schema.Place) -> None:
        place.require(len(self.slopes), "have a slope")
