"""The predictive distribution: for each row and output, an equal mixture of Gaussians, seen through the link."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize.elementwise import find_root

from wc_bayes.model.forecast import Moments
from wc_bayes.model.link import Link

# Normal scores at which the CRPS integral is cut into smooth pieces.
CRPS_KNOTS = np.array([-6, -4, -3, -2.4, -1.8, -1.2, -0.6, 0, 0.6, 1.2, 1.8, 2.4, 3, 4, 6])
HERMITE_NODES = 24
# Draws of the logits, over all the components, that class probabilities are averaged over.
LOGIT_DRAWS = 1024


class Predictive(NamedTuple):
    """Methods take y as (rows, outputs) in the user's units, and return that shape unless they say otherwise."""

    moments: Moments
    link: Link

    def summary(self) -> np.ndarray:
        """(rows, outputs, 3): the mean, and the variances of the curve and of the noise, which add up."""
        mean, curve, noise = self.moments
        if self.link.softness is None:
            centre = mean.mean(axis=0)
            variances = [curve.mean(axis=0) + ((mean - centre) ** 2).mean(axis=0), noise.mean(axis=0)]
            return np.stack([self.link.restore(centre), *(self.link.scale**2 * part for part in variances)], axis=-1)
        centre, total = self._restored_moments(curve + noise)
        of_curve = np.minimum(self._restored_moments(curve)[1], total)
        return np.stack([centre, of_curve, total - of_curve], axis=-1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(rows, levels, outputs)."""
        return np.stack([self.link.restore(self._quantile(score)) for score in special.ndtri(levels)], axis=1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        below = self._cdf(self.link.standardise(y))
        return below if self.link.softness is None else below * (y >= 0)

    def pit(self, y: np.ndarray) -> np.ndarray:
        """The CDF, or the middle of its jump where a positive target is zero."""
        return self.cdf(y) / (1 if self.link.softness is None else 1 + (y == 0))

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """(components, rows, outputs). Where a positive target is zero, the log of that point's probability."""
        sd = self._sd()
        score = (self.link.standardise(y) - self.moments.mean) / sd
        density = -(score**2 + np.log(2 * np.pi)) / 2 - np.log(sd * self.link.slope(y))
        if self.link.softness is None:
            return density
        return np.select([y > 0, y == 0], [density, special.log_ndtr(score)], -np.inf)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_densities(y), axis=0) - np.log(len(self.moments.mean))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The integral of (F(t) - [t >= y])^2, by Gauss-Legendre between quantiles and y."""
        knots = np.sort([y, *(self.link.restore(self._quantile(score, 0.1)) for score in CRPS_KNOTS)], axis=0)
        total = np.zeros_like(y, dtype=float)
        for start, width in zip(knots[:-1], np.diff(knots, axis=0), strict=True):
            for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
                t = start + width * (node + 1) / 2
                total += weight * width / 2 * (self.cdf(t) - (t >= y)) ** 2
        return total

    def _sd(self) -> np.ndarray:
        return np.sqrt(self.moments.curve + self.moments.noise)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr((z - self.moments.mean) / self._sd()).mean(axis=0)

    def _quantile(self, score: float, tolerance: float = 1e-10) -> np.ndarray:
        """It lies between the components' own quantiles. On the scale of normal scores the CDF is nearly straight."""
        shape = self.moments.mean.shape
        mean, sd = self.moments.mean.reshape(shape[0], -1).T, self._sd().reshape(shape[0], -1).T
        own, side = mean + score * sd, -1 if score > 0 else 1
        low, high = own.min(axis=1), own.max(axis=1)

        def excess(share: np.ndarray, at: np.ndarray) -> np.ndarray:
            z = low[at] + share * (high - low)[at]
            tail = special.ndtr(side * (z[:, None] - mean[at]) / sd[at]).mean(axis=1)
            return side * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16)) - score

        if shape[0] > 1 and len(low):
            tolerances = {"xatol": 1e-15, "fatol": tolerance}
            found = find_root(excess, (0.0, 1.0), args=(np.arange(len(low)),), tolerances=tolerances)
            # There is no bracket only where the components agree to within rounding.
            low = low + np.where(found.success, found.x, 0.5) * (high - low)
        return low.reshape(shape[1:])

    def _restored_moments(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
        y = self.link.restore(self.moments.mean + nodes[:, None, None, None] * np.sqrt(variance))
        mean = np.average(y.mean(axis=1), axis=0, weights=weights)
        return mean, np.average(((y - mean) ** 2).mean(axis=1), axis=0, weights=weights)


def class_probabilities(logits: np.ndarray) -> np.ndarray:
    """The softmax over the last axis. A single logit is the second of two classes."""
    if logits.shape[-1] == 1:
        logits = np.concatenate([np.zeros_like(logits), logits], axis=-1)
    return special.softmax(logits, axis=-1)


def averaged_probabilities(logits: Moments) -> np.ndarray:
    """(rows, classes), averaged over the weights with the same quasi-random draws for every row."""
    components, _, outputs = logits.mean.shape
    repeats = max(LOGIT_DRAWS // components // 2, 1)
    points = stats.qmc.Sobol(outputs, rng=0).random(1 << (repeats * components - 1).bit_length())
    normal = special.ndtri(points[: repeats * components]).reshape(components, repeats, 1, outputs).swapaxes(0, 1)
    sd = np.sqrt(logits.curve)
    total = sum(class_probabilities(logits.mean + sign * sd * draw).mean(axis=0) for draw in normal for sign in (-1, 1))
    return np.asarray(total) / (2 * repeats)
