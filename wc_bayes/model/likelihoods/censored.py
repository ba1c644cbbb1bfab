"""Readings at or beyond a limit, which say only on which side of it the value lies."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from wc_bayes.model.likelihoods.base import Cavity, Likelihood, Tilted
from wc_bayes.model.rings import Observed

# A reading counts as at most this many sds on the wrong side of its limit.
FARTHEST = 8.0


def sides(y: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """-1 at or below the lower of the `limits`, 1 at or above the upper, and 0 for a reading that is a value."""
    return 1 * (y >= limits[1]) - (y <= limits[0])


@dataclass(frozen=True, eq=False)
class Censored(Likelihood):
    """Gaussian noise, and the two `limits` on the standardised scale. Forecasts are of the true value."""

    limits: np.ndarray

    def searched(self, rows: Observed) -> np.ndarray:
        return ~self.approximated(rows)

    def for_search(self, rows: Observed) -> Observed:
        return rows._replace(y=np.clip(rows.y, *self.limits))

    def approximated(self, rows: Observed) -> np.ndarray:
        return sides(rows.y[:, 0], self.limits) != 0

    def tilted(self, rows: Observed, cavity: Cavity) -> Tilted:
        """The probability of the side is a normal CDF, so this has a closed form."""
        side, sd = sides(rows.y[:, 0], self.limits), np.sqrt(cavity.variance + cavity.noise)
        limit = cavity.link.standardise(self.limits[(side + 1) // 2])
        score = np.maximum(side * (cavity.mean - limit) / sd, -FARTHEST)
        mills = np.exp(stats.norm.logpdf(score) - special.log_ndtr(score))
        return Tilted(special.log_ndtr(score), side * mills / sd, mills * (mills + score) / sd**2)

    def expected(self, rows: Observed, cavity: Cavity, found: Tilted) -> np.ndarray:
        return cavity.link.restore(cavity.mean + (cavity.variance + cavity.noise) * found.slope)
