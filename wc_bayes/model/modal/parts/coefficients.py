"""Weights that are the same in every ring: the intercept with any tilt, and the offsets of categories."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels
from wc_bayes.model.modal.parts.base import FIXED, Part
from wc_bayes.model.rings import Points

# Vague, for a standardised target: the intercept, a tilt and a step.
COEFFICIENT_SD = 3.0


@dataclass(frozen=True, eq=False)
class Intercept(Part):
    """With radial rings, the first `tilts` features are the inputs themselves, and each has a slope."""

    tilts: Annotated[int, schema.Whole(axis="slopes")] = 0

    @property
    def size(self) -> int:
        return 1 + self.tilts

    def columns(self, points: Points) -> np.ndarray:
        return np.column_stack([np.ones(len(points.u)), points.features[:, : self.tilts]])

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {FIXED: COEFFICIENT_SD**2 * np.eye(self.size)}

    def groups(self, labels: Labels, number: int) -> dict[str, np.ndarray]:
        return {f"trend({labels.chains[0]})": np.arange(self.size) == 0}

    @property
    def n_features(self) -> int:
        return self.tilts


@dataclass(frozen=True, eq=False)
class Offsets(Part):
    """The last `count` features, which mark the levels of categories. They share one size."""

    count: Annotated[int, schema.Whole()]

    @property
    def size(self) -> int:
        return self.count

    @property
    def priors(self) -> dict[str, str]:
        return {"size": "offsets"}

    def columns(self, points: Points) -> np.ndarray:
        return points.features[:, points.features.shape[1] - self.count :]

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {"size": np.eye(self.count)}

    @property
    def n_features(self) -> int:
        return self.count
