"""The scope "group": each level of a category has its own copy of a part, and the copies share their scales."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.parts.base import Future, Label, Named, Part, Transition
from wc_bayes.model.rings import Array, Points


@dataclass(frozen=True, eq=False)
class PerGroup(Part):
    """The last `count` features mark the levels. There are few of them, so the copies are among the shared weights."""

    part: Part
    count: int

    @property
    def size(self) -> int:
        return self.count * self.part.size

    @property
    def label(self) -> Label:
        return self.part.label._replace(name=f"each group's {self.part.label.name}")

    @property
    def priors(self) -> dict[str, str]:
        return self.part.priors

    def columns(self, points: Points) -> np.ndarray:
        return (self._marks(points).T[:, :, None] * self.part.columns(points)[:, None]).reshape(-1, self.size)

    def kernels(self, profile: Array) -> dict[str, Array]:
        kron = profile.__array_namespace__().kron
        return {name: kron(np.eye(self.count), kernel) for name, kernel in self.part.kernels(profile).items()}

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        return self.part.forecast_state(values, 0 * mean[:, : self.part.size], future)

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        for rows, columns, coefficients in self.part.transitions(state, points):
            for group, marks in enumerate(self._marks(points)):
                yield Transition(rows, group * self.part.size + columns, coefficients * marks[rows])

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        for one in self.part.innovations(state, points):
            for marks in self._marks(points):
                yield one._replace(loadings=one.loadings * marks[one.rows])

    def _marks(self, points: Points) -> np.ndarray:
        """(groups, rows)."""
        return points.features.T[points.features.shape[1] - self.count :]
