"""What a fitted recurrence can be asked. Results are NumPy arrays on the standardised scale."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from wc_bayes.model.rings import Points

METHODS = ("svi", "linearised")


class Moments(NamedTuple):
    """Gaussians, or draws when `curve` is zero: means, and variances of the curve and of the noise.

    Each is (components, rows, outputs).
    """

    mean: np.ndarray
    curve: np.ndarray
    noise: np.ndarray


class Guide(NamedTuple):
    """The fitted dynamics: N(centre, factor factor'), with no columns in `factor` for a point estimate.

    `components` are the few draws that predictions mix over, and `chains` are NUTS's (chains, draws, dynamics).
    """

    centre: np.ndarray
    factor: np.ndarray
    components: np.ndarray
    chains: np.ndarray | None = None


class Labels(NamedTuple):
    """Names for the chains, and for the features that the rings use."""

    chains: Sequence[str]
    features: Sequence[str]


class Trace(NamedTuple):
    """Joint draws. `ring_weights` is (draws, rings, weights), and `u` is where each ring lies."""

    u: np.ndarray
    ring_weights: np.ndarray
    weight_names: list[str]
    dynamics: dict[str, np.ndarray]
    offsets: dict[str, np.ndarray]
    at_points: Moments


class Mode(NamedTuple):
    """An eigenvalue exp(rate * width) of phi. `rate`, per unit of u, and `amplitude` are arrays of draws."""

    kind: str
    chain: int
    width: float
    rate: np.ndarray
    amplitude: np.ndarray


class Forecaster(Protocol):
    @property
    def n_rings(self) -> list[int]:
        """For each chain."""

    @property
    def n_outputs(self) -> int: ...

    def moments(self, points: Points, method: str) -> Moments:
        """The predictive by one of METHODS. A row's result does not depend on the others."""

    def covariance(self, points: Points) -> np.ndarray:
        """The linearised covariance of the curve between outputs, (rows, outputs, outputs)."""

    def paths(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        """Draws of the curve, joint over the rows."""

    def trace(
        self,
        points: Points,
        draws: int,
        generator: np.random.Generator,
        labels: Labels,
        *,
        prior: bool,
        past: float,
    ) -> Trace:
        """Draws from the posterior or the prior, with the rings rolled out `past` ranges beyond the data."""

    def spectrum(self, generator: np.random.Generator) -> list[Mode]:
        """The modes of the recurrence, or a ValueError if it is not linear."""
