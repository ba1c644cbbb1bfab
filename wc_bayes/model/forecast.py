"""What a fitted recurrence can be asked. Results are NumPy arrays on the standardised scale."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from wc_bayes import schema
from wc_bayes.model.link import Warp
from wc_bayes.model.rings import Points

METHODS = ("svi", "linearised")


class NoiseShape(NamedTuple):
    """Noise of size 1 as a mixture of Gaussians. The fields' first axis runs over them."""

    share: Annotated[np.ndarray, schema.Array("kinds", low=0)]
    mean: Annotated[np.ndarray, schema.Array("kinds")]
    sd: Annotated[np.ndarray, schema.Array("kinds", low=schema.POSITIVE)]

    def repeated(self, count: int) -> "NoiseShape":
        """The same noise as `count` kinds, where it has that many or one."""
        parts = self.share * len(self.share) / count, self.mean, self.sd
        return NoiseShape(*(np.broadcast_to(part, (count, *part.shape[1:])) for part in parts))

    def check(self, place: schema.Place) -> None:
        place.require(len(self.share) in (1, 3) and np.isclose(self.share.sum(), 1), "have 1 or 3 shares of 1")


GAUSSIAN = NoiseShape(np.ones(1), np.zeros(1), np.ones(1))


class Moments(NamedTuple):
    """Equally likely Gaussians, or draws when `curve` is zero: means, and variances of the curve and of the noise.

    Each broadcasts to (components, rows, outputs). A component is on its own scale, which `warp` takes to the
    standardised one. The fields of `shape` are (kinds, components, rows or 1, outputs), or (kinds,).
    """

    mean: np.ndarray
    curve: np.ndarray
    noise: np.ndarray
    warp: Warp = Warp()
    shape: NoiseShape = GAUSSIAN

    def matched(self) -> "Moments":
        """One Gaussian with the mean and the variances of all the components, to first order in their links."""
        z = self.warp.restore(self.mean)
        curve, noise = (np.mean(part * self.warp.slope(z) ** 2, axis=0, keepdims=True) for part in self[1:3])
        return Moments(z.mean(axis=0, keepdims=True), curve + z.var(axis=0, keepdims=True), noise)

    def noise_kinds(self) -> NoiseShape:
        """The shape, with four axes."""
        return NoiseShape(*(part.reshape(*part.shape, *[1] * (4 - part.ndim)) for part in self.shape))


class Guide(NamedTuple):
    """The fitted dynamics: N(centre, factor factor'), with no columns in `factor` for a point estimate.

    `components` are the few draws that predictions mix over, and `chains` are NUTS's (chains, draws, dynamics).
    """

    centre: np.ndarray
    factor: np.ndarray
    components: np.ndarray
    chains: np.ndarray | None = None


class Labels(NamedTuple):
    """Names for the inputs that have rings, and for the features that the rings use."""

    inputs: Sequence[str]
    features: Sequence[str]


class Trace(NamedTuple):
    """Joint draws. `ring_weights` is (draws, rings, weights), and `u` is where each ring lies.

    `at_probes` has the curve without seasons or innovations. `forms` has each draw's, by rank, and `sites` a
    formula's own, with the category along each of their axes in `site_axes`. `ahead` has paths at further rows, as
    `paths` would draw them. `left_out` has each point's distribution given all the other rows and the draw's
    hyperparameters, as a mixture with each part's share of each point. `shares` says how much of each part a panel's
    series have in common, and then how much each of its groupings' have.
    """

    u: np.ndarray
    ring_weights: np.ndarray
    weight_names: list[str]
    dynamics: dict[str, np.ndarray]
    offsets: dict[str, np.ndarray]
    at_points: Moments
    at_probes: Moments | None = None
    forms: np.ndarray | None = None
    sites: dict[str, np.ndarray] = {}
    site_axes: dict[str, tuple[str, ...]] = {}
    ahead: Moments | None = None
    left_out: tuple[tuple[np.ndarray, Moments], ...] = ()
    shares: dict[str, np.ndarray] = {}


class Eigenmode(NamedTuple):
    """An eigenvalue exp(rate * width) of phi. `rate`, per unit of u, and `amplitude` are arrays of draws.

    Where `log_span` is not 0, u is the input's logarithm over that span. `support` is the weight of the forms that
    agree on whether the mode is bounded. If it is `clocked`, u is a clock's reading.
    """

    kind: str
    input: int
    rate: np.ndarray
    amplitude: np.ndarray
    width: float = np.nan
    name: str = ""
    log_span: float = 0.0
    support: float = 1.0
    clocked: bool = False


class Forecaster(Protocol):
    @property
    def n_rings(self) -> list[int]:
        """Along each input."""

    @property
    def n_outputs(self) -> int: ...

    def moments(self, points: Points, method: str) -> Moments:
        """The predictive by one of METHODS. A row's result does not depend on the others."""

    def covariance(self, points: Points) -> np.ndarray:
        """The linearised covariance of the curve between outputs, (rows, outputs, outputs)."""

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        """Draws of the curve, joint over the rows. For `noisy` readings, they have any noise that rows share."""

    def trace(
        self,
        points: Points,
        draws: int,
        generator: np.random.Generator,
        labels: Labels,
        *,
        prior: bool,
        past: float,
        ahead: Points | None = None,
    ) -> Trace:
        """Draws from the posterior or the prior, with the rings rolled out `past` ranges beyond the data."""

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        """The modes of the recurrence, or a ValueError if it is not linear."""
