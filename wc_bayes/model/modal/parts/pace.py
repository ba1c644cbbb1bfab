"""The rates of a clock. The curve is not linear in them, so the sufficient statistics hold them to first order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.parts.base import FIXED, Future, Label, Named, Part
from wc_bayes.model.modal.parts.unit_lines import PACE, UnitLines
from wc_bayes.model.modal.positions import N_TERMS
from wc_bayes.model.rings import EDGE, Array, Points


@dataclass(frozen=True, eq=False)
class Pace(Part):
    """Its weights are the rates less the `centres` of their priors, which have these `sds`.

    `slopes` are the curve's, at even steps between the edges, when the clock has its own rates. A forecast does not
    use them: each draw takes rates from the posterior, and reads the curve where that clock points. Where units have
    their own timing, the rates set the mean of their paces, and the column of the pace in their `lines` serves instead.
    """

    clock: Annotated[Clock, schema.Record.of(Clock)]
    centres: Annotated[np.ndarray, schema.Array("rates")]
    sds: Annotated[np.ndarray, schema.Array("rates", low=schema.POSITIVE)]
    slopes: Annotated[np.ndarray, schema.Array("_")]
    lines: Annotated[UnitLines | None, schema.Nullable(schema.Record.of(UnitLines)), schema.OPTIONAL] = None

    @property
    def size(self) -> int:
        return len(self.sds)

    @property
    def label(self) -> Label:
        return Label("pace of", (self.clock.input,))

    def columns(self, points: Points) -> np.ndarray:
        clock = self.clock
        if self.lines:
            return self.lines.columns(points)[:, [PACE]] * clock.terms(points.u)
        if not self.slopes.any():
            return np.zeros((len(points.u), self.size))
        slope = np.interp(clock.positions(points.u), np.linspace(-EDGE, EDGE, len(self.slopes)), self.slopes)
        return (slope * clock.readings(points.u) / clock.span)[:, None] * clock.terms(points.u)

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {FIXED: np.diag(self.sds**2)}

    def first_order(self, rates: np.ndarray, points: Points) -> np.ndarray:
        """What other rates, (..., rates), would add to the curve at these rows."""
        return (rates - self.clock.rates) @ self.columns(points).T

    def drawn(self, mean: np.ndarray, covariance: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Its weights for each draw. The symmetric root of their correlations gives saved `normals` their meaning."""
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))[..., None]
        unit = np.where(sd > 0, sd, np.inf)
        sizes, axes = np.linalg.eigh(np.clip(covariance / unit / unit.mT, -1, 1))
        return mean + (sd * axes * np.sqrt(np.maximum(sizes, 0))[:, None] @ axes.mT @ normals[..., None])[..., 0]

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        return {"rates": self.centres + mean}

    def quantities(self, state: Named, weights: np.ndarray, names: Sequence[str], number: int) -> Named:
        """The log of the factor by which a stress speeds time up, from its lowest value to its highest."""
        rates = state["rates"] / np.exp(state["rates"][:, :1])
        stresses = zip(self.clock.stresses, rates[:, 1::N_TERMS].T, strict=True)
        return {f"log_acceleration({names[at]})": values for at, values in stresses}

    def check(self, place: schema.Place) -> None:
        place.require(len(self.slopes), "have a slope")
        place.require(not self.lines or self.lines.rings.timing, "have lines only if those have a timing")
