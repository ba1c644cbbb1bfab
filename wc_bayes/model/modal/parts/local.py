"""Parts with so many weights that they are integrated out first, at a cost linear in their number.

Their weights fall into groups, and a row touches only one. What is left are ordinary sums for the other parts, whose
weights are called shared here.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Part
from wc_bayes.model.modal.sums import Sums
from wc_bayes.model.rings import Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional


class Touched(NamedTuple):
    """Each row's `group`, the `places` in it that the row depends on, and the `values` of their coefficients."""

    group: np.ndarray
    places: np.ndarray
    values: np.ndarray


class Added(NamedTuple):
    """For the shared weights w, the part adds N(mean - gain w, variance) to each row.

    `gain` is (rows, weights). With `varying`, (draws, rows) and (rows, weights), their product is added to it.
    """

    mean: np.ndarray
    gain: np.ndarray
    variance: np.ndarray
    varying: tuple[np.ndarray, np.ndarray] | None = None


class AtRows(Protocol):
    def inside(self) -> Added:
        """At rows inside the data, for noise of the variance 1."""

    def added(self, given: "Conditional") -> Added:
        """With a first axis of draws on the mean and the variance."""

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """(paths, rows), each for one of the draws `which` and its shared `weights`."""

    def lasting(self) -> "AtRows":
        """For paths with nothing that fades away by itself, and no innovations."""


class Solved(Protocol):
    """The part's own weights, given the rows and the shared weights."""

    @property
    def sums(self) -> Sums:
        """Those that are left for the shared weights."""

    def at(self, points: Points) -> AtRows: ...

    def as_fitted(self, points: Points) -> Added:
        """At training rows, on the weights that the sums had them touch, for noise of the variance 1."""


@dataclass(frozen=True, eq=False)
class LocalPart(Part):
    """It has no columns of the design matrix. Its sizes are in units of the noise's."""

    @property
    def size(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, int]:
        """The groups, and the places in each."""
        raise NotImplementedError

    @property
    def n_sizes(self) -> int:
        """Those that `Future.local` has a factor for."""
        raise NotImplementedError

    def columns(self, points: Points) -> np.ndarray:
        return np.empty((len(points.u), 0))

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def disturbance(self, points: Points) -> tuple[np.ndarray | float, np.ndarray | float]:
        """What it adds to the log size of these training rows' noise, and the nats that each row pays for that."""
        return 0.0, 0.0

    def touched(self, points: Points, noise: Noise) -> Touched:
        raise NotImplementedError

    def solve(self, sums: Sums, noise: Noise) -> Solved:
        raise NotImplementedError
