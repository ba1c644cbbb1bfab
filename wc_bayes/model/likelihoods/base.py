"""A likelihood: the density of a reading given the curve, its Gaussian approximation, its draws and its quantiles.

The model's algebra is Gaussian. Under any other likelihood, expectation propagation (Minka, 2001) puts a Gaussian
pseudo-observation in the place of each reading. That one routine, in `infer/modal/approximation.py`, serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Moments
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.predictive import Predictive
from wc_bayes.model.rings import Observed, Points

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
# The quadrature is centred again on what it finds at most this often, and may narrow by this factor each time.
MOST_PASSES, MOST_NARROWING = 8, 5.0


class Cavity(NamedTuple):
    """The curve at some rows given all the other rows, on the scale that `link` takes to the standardised target.

    `noise` is the variance of Gaussian noise at each row.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    link: Warp


class Tilted(NamedTuple):
    """The log density of each reading under its cavity, with its `slope` and minus its second derivative in the
    cavity's mean. Those two fix the pseudo-observation."""

    log_density: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Likelihood:
    """This class is the normal likelihood, whose noise `Noise` describes. Rows have one standardised target.

    A subclass needs `approximated` and `log_density`, and to be forecast from, `predictive`, `noise_sd` and `draw`.

    Attributes:
        name: Its value of the setting `likelihood`, which is the name of its file. Without one, other settings or the
            data choose it.
        known_scale: Whether it accounts for all the scatter, so that there is no Gaussian noise to estimate.
        low, high, whole: The least and the most that a reading can be, and whether it is a whole number.
        link: The scale on which the rings add to a formula: "identity", "log" or "logit".
        wider: Advice for readings that scatter more than it allows, unless it estimates their scatter.
    """

    name: ClassVar[str] = ""
    known_scale: ClassVar[bool] = False
    low: ClassVar[float] = -np.inf
    high: ClassVar[float] = np.inf
    whole: ClassVar[bool] = False
    link: ClassVar[str] = "identity"
    wider: ClassVar[str] = ""

    @classmethod
    def of(cls, y: np.ndarray, link: Link, trials: np.ndarray | None = None) -> Self:
        """For these readings in the user's units, or a ValueError that says why they cannot have this likelihood."""
        return cls()

    def with_trials(self, trials: np.ndarray | None) -> Self:
        """For new readings that each have their own number of trials."""
        return self

    def searched(self, rows: Observed) -> np.ndarray:
        """Which rows the search sees."""
        return np.ones(len(rows.y), bool)

    def for_search(self, rows: Observed) -> Observed:
        """The rows with values that a search under Gaussian noise can take."""
        return rows

    def smoothed(self, curve: np.ndarray, points: Points) -> np.ndarray:
        """What `for_search` would make of readings that equal their means. The `curve` has those on its `link`."""
        raise NotImplementedError

    def links(self) -> list[Warp] | None:
        """The links that it allows, or None to leave them to the data."""
        return None

    def approximated(self, rows: Observed) -> np.ndarray:
        """Which rows need a pseudo-observation."""
        return np.zeros(len(rows.y), bool)

    def log_density(self, rows: Observed, curve: np.ndarray) -> np.ndarray:
        """Of each reading, for standardised values of the curve, (..., rows)."""
        raise NotImplementedError

    def tilted(self, rows: Observed, cavity: Cavity) -> Tilted:
        return tilted(lambda curve: self.log_density(rows, cavity.link.restore(curve)), cavity.mean, cavity.variance)

    def expected(self, rows: Observed, cavity: Cavity, found: Tilted) -> np.ndarray:
        """The standardised values from which the target's centre and scale are taken."""
        return self.for_search(rows).y[:, 0]

    def estimated(self, rows: Observed, cavity: Cavity) -> Self:
        """With any parameters of its own estimated from these rows."""
        return self

    def predictive(self, moments: Moments, link: Link, low: np.ndarray, high: np.ndarray) -> Predictive:
        return Predictive(moments, link, low, high)

    def noise_sd(self, curve: np.ndarray, gaussian: np.ndarray) -> np.ndarray:
        """That of a reading around the curve, given the sd of the Gaussian noise there, all in the user's units."""
        return gaussian

    def draw(self, curve: np.ndarray, noisy: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Readings, given draws of the curve and of the curve plus Gaussian noise, all in the user's units."""
        return noisy


def tilted(log_density: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, variance: np.ndarray) -> Tilted:
    """For a curve that is N(mean, variance), by adaptive Gauss-Hermite quadrature."""
    sd = np.sqrt(np.maximum(variance, 1e-8))
    nodes, weights = (one.reshape(-1, *[1] * mean.ndim) for one in (NODES, WEIGHTS))
    # In sds of that Gaussian, the centre and the width of the rule.
    centre, width = np.zeros(mean.shape), np.ones(mean.shape)
    for _ in range(MOST_PASSES):
        at = centre + width * nodes
        logs = np.log(weights * width / np.sqrt(2 * np.pi)) + (nodes**2 - at**2) / 2 + log_density(mean + sd * at)
        total = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - total)
        first = np.sum(shares * at, axis=0)
        spread = np.sqrt(np.sum(shares * (at - first) ** 2, axis=0))
        if np.all((np.abs(first - centre) < width) & (spread > 0.6 * width)):
            break
        centre, width = first, np.maximum(spread, width / MOST_NARROWING)
    return Tilted(total, first / sd, (1 - spread**2) / sd**2)
