"""The regression of the units' lines on their covariates: what a treatment or a repair does."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.covariates import Covariates
from wc_bayes.model.modal.parts.base import Label, Part
from wc_bayes.model.modal.parts.unit_lines import KINDS, UnitLines
from wc_bayes.model.rings import Array, Points


@dataclass(frozen=True, eq=False)
class ByCovariate(Part):
    """For each of the `kinds` of weight that a unit's `lines` have, each covariate has an effect on that weight.

    The effects of one kind share a scale. Past the data they go on as the units' own weights do, in `UnitRows`.
    """

    lines: Annotated[UnitLines, schema.Record.of(UnitLines)]
    kinds: Annotated[tuple[str, ...], schema.Many(schema.Text(*KINDS), 1, len(KINDS))]
    covariates: Covariates

    @property
    def size(self) -> int:
        return len(self.kinds) * self.covariates.size

    @property
    def label(self) -> Label:
        return Label(f"{self.covariates.name}s along", (self.lines.rings.input,))

    @property
    def priors(self) -> dict[str, str]:
        return {kind: f"{self.covariates.name}_{kind}" for kind in self.kinds}

    def columns(self, points: Points) -> np.ndarray:
        own, values = self.lines.columns(points), self.covariates.values(points)
        return np.hstack([own[:, [KINDS.index(kind)]] * values for kind in self.kinds])

    def kernels(self, profile: Array) -> dict[str, Array]:
        marks = np.eye(len(self.kinds)).repeat(self.covariates.size, axis=1)
        return dict(zip(self.kinds, map(np.diag, marks), strict=True))

    def effects(self, weights: np.ndarray) -> np.ndarray:
        """Its weights, (..., size), as (..., covariates, KINDS), with zeros for the kinds that it lacks."""
        placing = np.eye(len(KINDS))[[KINDS.index(kind) for kind in self.kinds]]
        return weights.reshape(*weights.shape[:-1], len(self.kinds), -1).mT @ placing

    def check(self, place: schema.Place) -> None:
        place.require(set(self.kinds) <= set(self.lines.priors), "have only kinds that its lines have")
        place.require(len(set(self.kinds)) == len(self.kinds), "have each kind once")
