"""A unit's growth over the data, as a share of the mean growth. Where it has one sign, it is taken to be log-normal."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.parts.unit_lines import MULTIPLE, RATE, UnitLines
from wc_bayes.model.modal.priors import LEAST_VOLATILITY, ONE_SIGN

# The sd of a log-normal sample goes with about this power of its mean, since its skewness is three times its `sd`.
WITH_MEAN = 1.5


class Growth(NamedTuple):
    """`shares` are what a rate and a multiple of 1 add to it, and `sd` is its sd among the units, for each draw."""

    shares: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, lines: UnitLines, sds: np.ndarray) -> "Growth":
        """For the sds of the lines' weights, (draws, weights)."""
        shares = np.array([np.ptp(lines.rings.borders) / (lines.shape[-1] - lines.shape[0] or np.inf), 1])
        return cls(shares, np.linalg.norm(sds[:, [RATE, MULTIPLE]] * shares, axis=1).clip(1e-150, 10))

    @property
    def one_signed(self) -> np.ndarray:
        """From 1 to 0, as its sd comes to rival its mean."""
        return np.exp(-((self.sd / ONE_SIGN) ** 4))

    @property
    def excess_kurtosis(self) -> np.ndarray:
        """The variance of the log of a sample's sd is 1 + half of this times what it is for a Gaussian."""
        return np.polyval([1, 2, 3, 0, -6], 1 + self.sd**2) * self.one_signed

    def volatility(self, estimates: np.ndarray) -> np.ndarray:
        """For units with these rates and multiples, (units, 2). Each strays in proportion to its growth.

        The factors' mean square is 1, since the innovations' sizes were estimated from all the units.
        """
        factors = np.hypot(1 + estimates @ self.shares, LEAST_VOLATILITY) ** self.one_signed
        return factors / np.sqrt(np.mean(factors**2))

    def skew(self, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
        """What is added to the multiples of Gaussian `weights`, (units, draws, weights), to make their growth
        log-normal with the same mean and variance. `means` are the population's, by which its sd moves too."""
        share, mean = (one[..., [RATE, MULTIPLE]] @ self.shares for one in (weights, means))
        log_sd = np.sqrt(np.log1p(self.sd**2))
        skewed = (
            np.expm1(log_sd * np.clip(share / self.sd, -8, 8) - log_sd**2 / 2) * np.clip(1 + mean, 0, 3) ** WITH_MEAN
        )
        return (skewed - share) * self.one_signed
