"""Lasting jumps in the level."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels
from wc_bayes.model.modal.parts.base import FIXED, Input, Part
from wc_bayes.model.modal.parts.coefficients import COEFFICIENT_SD
from wc_bayes.model.rings import Points


@dataclass(frozen=True, eq=False)
class Steps(Part):
    """The level jumps `at` these values of u. A weight is the size of one jump."""

    input: Input
    at: Annotated[tuple[float, ...], schema.Many(schema.Number())] = ()

    @property
    def size(self) -> int:
        return len(self.at)

    def columns(self, points: Points) -> np.ndarray:
        return 1.0 * (points.u[:, [self.input]] > np.array(self.at))

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {FIXED: COEFFICIENT_SD**2 * np.eye(self.size)}

    def groups(self, labels: Labels, number: int) -> dict[str, np.ndarray]:
        return {f"trend({labels.chains[self.input]})": np.ones(self.size, bool)}
