"""Small counts, by default: a reading is the nearest whole number to a continuous one."""

import numpy as np

from wc_bayes.model.forecast import Moments
from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.link import Link
from wc_bayes.model.predictive import Predictive

# The moments add up the chance of each count to this one. Above it, rounding changes next to nothing.
SUMMED = 20


class Rounded(Likelihood):
    """It is fitted as the normal likelihood is."""

    def predictive(self, moments: Moments, link: Link, low: np.ndarray, high: np.ndarray) -> Predictive:
        return RoundedPredictive(moments, link, low, high)

    def draw(self, curve: np.ndarray, noisy: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return np.round(noisy)


class RoundedPredictive(Predictive):
    def summary(self) -> np.ndarray:
        _, curve, _ = np.moveaxis(super().summary(), -1, 0)
        top = np.minimum(self.high, SUMMED)
        rest, *variances = np.moveaxis(Predictive(self.moments, self.link, top, self.high).summary(), -1, 0)
        mean, square = rest - top, sum(variances) + rest**2 - top**2
        for count in range(1, SUMMED + 1):
            chance = 1 - self.cdf(np.full(mean.shape, count - 1.0))
            mean, square = mean + chance, square + (2 * count - 1) * chance
        total = np.maximum(square - mean**2, 0)
        return np.stack([mean, np.minimum(curve, total), total - np.minimum(curve, total)], axis=-1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return super().cdf(np.floor(y) + 0.5)

    def pit(self, y: np.ndarray) -> np.ndarray:
        return (self.cdf(np.ceil(y) - 1) + self.cdf(y)) / 2

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """The log of each count's probability."""
        below = np.where(y > self.low, self.tails(y - 0.5), 0)
        above = np.where(y < self.high, self.tails(y + 0.5, -1), 0)
        reached = np.where(y > self.low, self.tails(y - 0.5, -1), 1)
        return np.log(np.maximum(np.where(below < 0.5, 1 - above - below, reached - above), 1e-300))

    def _quantiles(self, scores: np.ndarray, tolerance: float) -> np.ndarray:
        """Whole numbers, which also cut the CRPS into pieces where the CDF jumps."""
        return np.round(super()._quantiles(scores, tolerance))
