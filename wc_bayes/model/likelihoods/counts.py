"""What the likelihoods for counts share: the curve is the mean, on a logarithmic link."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from scipy import special

from wc_bayes import schema
from wc_bayes.model.forecast import GAUSSIAN, Moments
from wc_bayes.model.likelihoods.base import Likelihood, tilted
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.predictive import Predictive
from wc_bayes.model.rings import Observed, Points

# A forecast mixes the distributions at these normal scores of the curve.
SCORES = np.linspace(-4, 4, 81)
# Means are kept between these, where SciPy's distributions are numbers.
LEAST_MEAN, MOST_MEAN = 1e-12, 1e15


@dataclass(frozen=True, eq=False)
class CountLikelihood(Likelihood):
    """A subclass needs only a `name` and its `distribution`.

    A count is `centre` plus `scale` times the standardised target."""

    centre: Annotated[float, schema.Number()]
    scale: Annotated[float, schema.Number(low=schema.POSITIVE)]

    known_scale, low, whole, link = True, 0.0, True, "log"

    @property
    def divisor(self) -> Any:
        """A reading is its count over this."""
        return 1.0

    def counted(self, y: np.ndarray) -> np.ndarray:
        """The counts of these readings, without the division's rounding error."""
        return np.round(y * self.divisor, 6)

    def distribution(self, mean: np.ndarray) -> Any:
        """SciPy's frozen distribution of a count with this mean."""
        raise NotImplementedError

    @classmethod
    def of(cls, y: np.ndarray, link: Link, trials: np.ndarray | None = None) -> Self:
        if len(wrong := y[(y < 0) | (y != np.round(y))]):
            raise ValueError(f"needs counts, which are whole numbers from 0 up, and one reading is {wrong[0]:g}")
        if not np.ptp(y):
            raise ValueError(f"needs counts that differ, and every reading is {y[0]:g}")
        return cls(float(link.centre[0]), float(link.scale[0]))

    def for_search(self, rows: Observed) -> Observed:
        return rows._replace(y=rows.y + 0.5 / self.scale)

    def smoothed(self, curve: np.ndarray, points: Points) -> np.ndarray:
        return (np.exp(curve) + 0.5 - self.centre) / self.scale

    def links(self) -> list[Warp]:
        return [Warp(logged=True, zero=-self.centre / self.scale)]

    def approximated(self, rows: Observed) -> np.ndarray:
        return np.ones(len(rows.y), bool)

    def log_density(self, rows: Observed, curve: np.ndarray) -> np.ndarray:
        return self.at(self.centre + self.scale * curve).logpmf(np.round(self.centre + self.scale * rows.y[:, 0]))

    def predictive(self, moments: Moments, link: Link, low: np.ndarray, high: np.ndarray) -> Predictive:
        found = CountPredictive(moments._replace(noise=0 * moments.mean + 1e-20, shape=GAUSSIAN), link, 0.0, self.high)
        found.likelihood = self
        return found

    def noise_sd(self, curve: np.ndarray, gaussian: np.ndarray) -> np.ndarray:
        return self.at(curve).std() / self.divisor

    def draw(self, curve: np.ndarray, noisy: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self.at(curve).rvs(curve.shape, random_state=generator) / self.divisor

    def at(self, mean: np.ndarray) -> Any:
        return self.distribution(np.clip(mean, LEAST_MEAN, MOST_MEAN))


class CountPredictive(Predictive):
    """A mixture of the likelihood's distributions. The moments are those of the curve alone."""

    likelihood: CountLikelihood
    _means: np.ndarray | None = None

    def summary(self) -> np.ndarray:
        mean, curve, _ = np.moveaxis(super().summary(), -1, 0)
        return np.stack([mean, curve, self._mixed(self._counts().var()) / self.likelihood.divisor**2], axis=-1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self._up_to(self.likelihood.counted(y))

    def pit(self, y: np.ndarray) -> np.ndarray:
        return (self._up_to(np.ceil(self.likelihood.counted(y)) - 1) + self.cdf(y)) / 2

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        mean, variance = np.broadcast_arrays(*self.moments[:2])
        y = self.likelihood.counted(y)
        possible = (y >= 0) & (y == np.round(y)) & (y <= self.high * self.likelihood.divisor)
        found = tilted(lambda t: self.likelihood.at(self.restore(t)).logpmf(np.where(possible, y, 0)), mean, variance)
        return np.where(possible, found.log_density, -np.inf)

    def _quantiles(self, scores: np.ndarray, tolerance: float) -> np.ndarray:
        """By bisection on the whole numbers, between the quantiles at the least and at the greatest mean."""
        found = []
        for level in special.ndtr(scores):
            low, high = self.likelihood.at(self._curve()[[0, -1]]).ppf(level)
            while (low < high).any():
                middle = np.floor(np.sqrt((low + 1) * high) - 1).clip(low, high - (low < high))
                reached = self._up_to(middle) >= level
                low, high = np.where(reached, low, np.minimum(middle + 1, high)), np.where(reached, middle, high)
            found.append(high)
        return np.array(found) / self.likelihood.divisor

    def _up_to(self, count: np.ndarray) -> np.ndarray:
        return self._mixed(self._counts().cdf(count))

    def _curve(self) -> np.ndarray:
        """(SCORES, rows, outputs)."""
        if self._means is None:
            self._means = super()._quantiles(SCORES, 1e-3)
        return self._means

    def _counts(self) -> Any:
        return self.likelihood.at(self._curve())

    def _mixed(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(special.softmax(-(SCORES**2) / 2), values, 1)
