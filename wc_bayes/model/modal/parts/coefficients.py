"""Weights that are the same in every ring: the intercept, the offsets of categories, and lasting steps in the level."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.parts.base import FIXED, Input, Label, Part
from wc_bayes.model.modal.priors import COEFFICIENT_SD
from wc_bayes.model.rings import Array, Points


@dataclass(frozen=True, eq=False)
class Intercept(Part):
    """With radial rings, the first `tilts` features are the inputs themselves, and each has a slope."""

    tilts: Annotated[int, schema.Whole(axis="slopes")] = 0

    @property
    def size(self) -> int:
        return 1 + self.tilts

    @property
    def label(self) -> Label:
        return Label("intercept")

    def columns(self, points: Points) -> np.ndarray:
        return np.column_stack([np.ones(len(points.u)), points.features[:, : self.tilts]])

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {FIXED: COEFFICIENT_SD**2 * np.eye(self.size)}


@dataclass(frozen=True, eq=False)
class Offsets(Part):
    """A random intercept for each of the last `count` features, which mark the levels of categories."""

    count: Annotated[int, schema.Whole(axis="levels")]

    @property
    def size(self) -> int:
        return self.count

    @property
    def label(self) -> Label:
        return Label("offsets")

    @property
    def priors(self) -> dict[str, str]:
        return {"sd": "offsets"}

    def columns(self, points: Points) -> np.ndarray:
        return points.features[:, points.features.shape[1] - self.count :]

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {"sd": np.eye(self.count)}


@dataclass(frozen=True, eq=False)
class Steps(Part):
    """The level jumps `at` these values of u. A weight is the size of one jump."""

    input: Input
    at: Annotated[tuple[float, ...], schema.Many(schema.Number())] = ()

    @property
    def size(self) -> int:
        return len(self.at)

    @property
    def label(self) -> Label:
        return Label("steps in", (self.input,))

    def columns(self, points: Points) -> np.ndarray:
        return 1.0 * (points.u[:, [self.input]] > np.array(self.at))

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {FIXED: COEFFICIENT_SD**2 * np.eye(self.size)}
