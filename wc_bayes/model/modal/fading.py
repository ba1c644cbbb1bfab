"""Real modes that fade: dx = -rate x dt + dW. With the rate 0, a mode is a random walk."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack


def gathered(rates: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The variance that a mode of unit diffusion gathers over a span. The two broadcast."""
    return np.where(rates > 0, -np.expm1(-2 * rates * span) / np.where(rates > 0, 2 * rates, 1), span)


def fading_paths(rates: np.ndarray, span: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """(count, modes, rows): paths from zero, of unit diffusion, at these distances."""
    spans, back = np.unique(span, return_inverse=True)
    gaps, found = np.diff(spans, prepend=0.0), np.empty((count, len(rates), len(span)))
    for at, rate in enumerate(rates):
        shocks = np.sqrt(gathered(rate, gaps))[:, None] * generator.standard_normal((count, len(gaps))).T
        recursion = np.array([np.ones(len(gaps)), np.append(-np.exp(-rate * gaps[1:]), 0)])
        found[:, at] = lapack.dtbtrs(recursion, shocks, uplo="L")[0][back].T
    return found


class Smoother:
    """Several modes at rising `times`, where their sum is seen with the `precision`: the Kalman smoother.

    The states' precision is banded, so one Cholesky factorisation does it in a time linear in the rings. `sizes` are
    the modes' diffusions as sds, which are multiplied by the `volatility`, (rings, modes).
    """

    def __init__(
        self, times: np.ndarray, rates: np.ndarray, sizes: np.ndarray, volatility: np.ndarray, precision: np.ndarray
    ) -> None:
        self.shape = count, modes = len(times), len(rates)
        gaps = np.diff(times)[:, None]
        # A mode that fades starts at its usual size. A walk starts near zero, and the intercept takes its level.
        first = np.where(rates > 0, 1 / np.where(rates > 0, 2 * rates, 1), 1)
        variance, kept = np.vstack([first, gathered(rates, gaps)]) * (volatility * sizes) ** 2, np.exp(-rates * gaps)
        band = np.zeros((modes + 1, count, modes))
        for offset in range(modes):
            band[offset, :, : modes - offset] = precision[:, None]
        band[0] += 1 / variance
        band[0, :-1] += kept**2 / variance[1:]
        band[modes, :-1] = -kept / variance[1:]
        self.factor, failed = lapack.dpbtrf(band.reshape(modes + 1, -1), lower=1)
        if failed:
            raise np.linalg.LinAlgError("the swings' covariance is not a number on these data")
        self.log_determinant = float(2 * np.log(self.factor[0]).sum() + np.log(variance).sum())

    def means(self, sums: np.ndarray) -> np.ndarray:
        """(rings, modes, columns), for the precision-weighted `sums` (rings, columns) of what is seen."""
        # LAPACK's banded solver takes the columns one by one, which is several times slower for hundreds of them.
        inverse, coupling = self._blocks
        found, carry = inverse.sum(axis=2)[..., None] * sums[:, None], -inverse[1:] @ coupling[:-1]
        for gain, earlier, later in zip(carry, found, found[1:], strict=False):
            later += gain.dot(earlier)
        found, carry = inverse.mT @ found, -inverse.mT @ coupling.mT
        for gain, later, earlier in zip(carry[-2::-1], found[::-1], found[-2::-1], strict=False):
            earlier += gain.dot(later)
        return found

    def few_means(self, sums: np.ndarray) -> np.ndarray:
        """The same, and quicker for a few columns."""
        found = lapack.dpbtrs(self.factor, np.repeat(sums.T, self.shape[1], axis=1).T, lower=1)[0]
        return found.reshape(*self.shape, -1)

    def explained(self, sums: np.ndarray) -> np.ndarray:
        """How much of the columns' sums of products the modes account for."""
        white = lapack.dtbtrs(self.factor, np.repeat(sums.T, self.shape[1], axis=1).T, uplo="L")[0]
        return white.T @ white

    def deviations(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, rings, modes): joint draws around the means."""
        normal = generator.standard_normal((count, self.factor.shape[1]))
        return lapack.dtbtrs(self.factor, normal.T, uplo="L", trans="T")[0].T.reshape(count, *self.shape)

    @cached_property
    def covariances(self) -> np.ndarray:
        """(rings, modes, modes). Each ring's is P[t] = A[t] + G[t] P[t+1] G[t]', which is unrolled by doubling."""
        inverse, coupling = self._blocks
        found, gain, reach = inverse.mT @ inverse, inverse.mT @ coupling.mT, 1
        while reach < len(found):
            found[:-reach] += gain[:-reach] @ found[reach:] @ gain[:-reach].mT
            gain[:-reach] = gain[:-reach] @ gain[reach:]
            reach *= 2
        return found

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """For each ring, the inverse of the factor's block on the diagonal, and the block below that."""
        count, modes = self.shape
        blocks, own = np.zeros((count, 2 * modes, modes)), np.arange(modes)
        for offset, diagonal in enumerate(self.factor):
            blocks[:, own + offset, own] = diagonal.reshape(count, modes)
        blocks[-1, modes:] = 0
        return np.linalg.inv(blocks[:, :modes]), blocks[:, modes:]
