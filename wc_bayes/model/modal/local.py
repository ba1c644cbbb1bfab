"""A local block: so many weights that they are integrated out first, at a cost that is linear in their number.

The weights fall into groups, and a row touches only one group. A fleet's units are such a block, and so are the states
of autoregressive terms. What is left are ordinary sufficient statistics for the other weights, which are called shared.
A block's scales are ratios to the noise's sd, so that it need not be integrated out again when only that changes.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Future, Named
from wc_bayes.model.modal.priors import Normal
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.model.rings import Array, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional


class Added(NamedTuple):
    """Given the shared weights w, the block adds N(mean - gain w, variance) to each row.

    `gain` is (rows, weights). The product of each pair in `varying`, (draws, rows) and (rows, weights), is added to it.
    """

    mean: np.ndarray
    gain: np.ndarray
    variance: np.ndarray
    varying: Sequence[tuple[np.ndarray, np.ndarray]] = ()


class AtRows(Protocol):
    """The block at the rows of a forecast."""

    def added(self, given: "Conditional") -> Added:
        """With a first axis of draws on the mean and the variance."""

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """(paths, rows), each for one of the draws `which` and its shared `weights`."""


class Solved(Protocol):
    """The block's weights, given the rows and the shared weights.

    Below, K is their prior covariance, Z their design, and V the rows' covariance given the shared weights, all over
    the variance of the noise. Arrays over the weights are (groups, places, columns).
    """

    @property
    def statistics(self) -> Statistics:
        """Those that are left for the shared weights."""

    def means(self, sums: np.ndarray) -> np.ndarray:
        """For sums = Z'[some columns]: the weights' means, were each of those columns the readings."""

    def derivatives_times(self, vector: np.ndarray) -> np.ndarray:
        """(groups, places, scales): the derivative of K in the log of each scale, times a vector over the weights."""

    def traces(self, less: np.ndarray) -> np.ndarray:
        """For the log of each scale: the derivative of log det V, less the trace of c' dK c for the columns `less`."""

    def as_fitted(self, points: Points) -> Added:
        """At training rows, as the likelihood has it, for noise of the variance 1."""

    def at(self, points: Points, *, lasting: bool = False) -> AtRows:
        """With `lasting`, paths have no innovations, and nothing that decays by itself."""


class Local(Protocol):
    @property
    def scales(self) -> np.ndarray: ...

    @property
    def shape(self) -> tuple[int, int]:
        """The groups, and the places in each."""

    @property
    def prior(self) -> Normal:
        """Of the logs of the scales."""

    @property
    def prior_by_noise(self) -> bool:
        """Whether that is in units of the noise's sd. If not, it is in those of the overall scale, as usual."""

    @property
    def limits(self) -> tuple[float, float]:
        """Between which those logs are kept."""

    def scale_names(self, names: Sequence[str]) -> list[str]: ...

    def touched(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each row's group, and its (rows, places) design within that group."""

    def solve(self, statistics: Statistics, noise: Noise) -> Solved: ...

    def integrated(self, statistics: Statistics, scales: Array, noise: Noise, profile: Array) -> Statistics:
        """The same as `Solved.statistics` at other scales and another profile of the noise, in JAX."""

    def forecast_states(self, future: Future, factors: np.ndarray) -> dict[object, Named]:
        """Its own, and any of its parts'. `future.scale` is the noise's sd, and `factors` multiply the scales."""

    def quantities(self, state: Named, names: Sequence[str]) -> Named:
        """Its entries in ArviZ's `dynamics`."""
