"""The Kalman smoother for a sum of autoregressive terms, through the Cholesky factor of their banded precision."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.modal.innovations import accumulated_variance

# Rings whose covariance is written out at once.
STRETCH = 24


class Autoregression(NamedTuple):
    """From ring to ring, (rings, terms): the share of its state that a term keeps, and the variance that it adds."""

    kept: np.ndarray
    variance: np.ndarray

    @classmethod
    def between(cls, times: np.ndarray, rates: np.ndarray, sds: np.ndarray) -> "Autoregression":
        """`sds` are those of the diffusions. A term that decays starts at its stationary sd. A walk starts near zero,
        and the intercept takes its level."""
        gaps, first = np.diff(times)[:, None], np.where(rates > 0, 1 / np.where(rates > 0, 2 * rates, 1), 1)
        return cls(
            np.vstack([0 * rates, np.exp(-rates * gaps)]),
            np.vstack([first, accumulated_variance(rates, gaps)]) * sds**2,
        )


class Smoother:
    """Several terms whose sum is seen at each ring with the `precision`: the Kalman smoother.

    The states' precision is banded, so one Cholesky factorisation does it in a time linear in the rings. Methods take
    the precision-weighted `sums` of what is seen, (rings, columns).
    """

    def __init__(self, steps: Autoregression, precision: np.ndarray) -> None:
        self.shape = count, terms = steps.kept.shape
        band, weight = np.zeros((count, terms, terms + 1)), 1 / steps.variance
        for offset in range(terms):
            band[:, : terms - offset, offset] = precision[:, None]
        band[:-1, :, terms] = coupling = -steps.kept[1:] * weight[1:]
        weight[:-1] -= steps.kept[1:] * coupling
        band[..., 0] += weight
        self.factor, failed = lapack.dpbtrf(band.reshape(-1, terms + 1).T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the autoregressive terms' covariance is not a number on these data")
        self.log_determinant = float(np.log(self.factor[0] ** 2 * steps.variance.ravel()).sum())

    def means_at(self, ring: int, sums: np.ndarray) -> np.ndarray:
        """(terms, columns)."""
        terms = self.shape[1]
        return self._solve(np.eye(terms, self.factor.shape[1], ring * terms)).reshape(terms, -1, terms).sum(2) @ sums

    def fitted(self, sums: np.ndarray) -> np.ndarray:
        """(rings, columns): the mean of the terms' sum, which is its covariance over the rings times `sums`.

        That matrix is written out within stretches of rings. Between two stretches it passes through the states.
        """
        within, leaving, entering, across = self._stretches
        padded = np.zeros((len(within), STRETCH, sums.shape[1]))
        padded.reshape(-1, sums.shape[1])[: len(sums)] = sums
        later, earlier = entering @ padded, leaving.mT @ padded
        for at in range(1, len(within)):
            later[-1 - at] += across[-1 - at] @ later[-at]
            earlier[at] += across[at].T @ earlier[at - 1]
        states = np.concatenate([np.roll(later, -1, axis=0), np.roll(earlier, 1, axis=0)], axis=1)
        states[0, self.shape[1] :] = 0
        found = within @ padded
        found += np.concatenate([leaving, entering.mT], axis=2) @ states
        return found.reshape(-1, sums.shape[1])[: len(sums)]

    def explained(self, sums: np.ndarray) -> np.ndarray:
        """How much of a few columns' sums of products the terms account for."""
        white = lapack.dtbtrs(self.factor, np.repeat(sums.T, self.shape[1], axis=1).T, uplo="L")[0]
        return white.T @ white

    def deviations(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, rings, terms): joint draws around the means."""
        normal = generator.standard_normal((count, self.factor.shape[1]))
        return lapack.dtbtrs(self.factor, normal.T, uplo="L", trans="T")[0].T.reshape(count, *self.shape)

    @cached_property
    def covariances(self) -> np.ndarray:
        """(rings, terms, terms)."""
        return _unrolled(*self._backward)

    @cached_property
    def with_sum(self) -> np.ndarray:
        """(rings, terms): each state's covariance with the sum of its ring's."""
        return (self.covariances.reshape(-1, self.shape[1]) @ np.ones(self.shape[1])).reshape(self.shape)

    def _solve(self, rows: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self.factor, rows.T, lower=1, overwrite_b=1)[0].T

    @cached_property
    def _backward(self) -> tuple[np.ndarray, np.ndarray]:
        """Given the next ring's states x, a ring's are N(G x, A). This is G and A, and the last G is zero."""
        count, terms = self.shape
        band = np.ascontiguousarray(self.factor.T.reshape(count, terms, -1).transpose(1, 2, 0))
        # Back substitution in the factor's transpose, for all the rings at once, with the rings on the last axis.
        solved, own = np.zeros((2 * terms, 2 * terms, count)), np.arange(2 * terms)
        solved[own, own] = 1
        for row in reversed(range(terms)):
            solved[row] -= np.einsum("kr,kjr->jr", band[row, 1:], solved[row + 1 : row + 1 + terms])
            solved[row] /= band[row, 0]
        root, gain = solved[:terms, :terms], solved[:terms, terms:]
        gain[..., -1] = 0
        return np.moveaxis(gain, -1, 0).copy(), np.moveaxis(np.einsum("ikr,jkr->ijr", root, root), -1, 0).copy()

    @cached_property
    def _stretches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each stretch: the covariance of its rings' sums; their regression on the next stretch's first states;
        their covariance with its own first states; and the regression of those on the next's."""
        count, terms = self.shape
        gains, with_sum = (
            np.concatenate([part, np.zeros((-count % STRETCH, *part.shape[1:]))]).reshape(-1, STRETCH, *part.shape[1:])
            for part in (self._backward[0], self.with_sum)
        )
        carried = np.tile(np.eye(terms, STRETCH + terms, STRETCH), (len(gains), 1, 1))
        rows = np.empty((len(gains), STRETCH, STRETCH + terms))
        for at in reversed(range(STRETCH)):
            carried = gains[:, at] @ carried
            carried[..., at] = with_sum[:, at]
            rows[:, at] = np.ones(terms) @ carried
        upper = rows[..., :STRETCH]
        return upper + np.triu(upper, 1).mT, rows[..., STRETCH:], carried[..., :STRETCH], carried[..., STRETCH:]


def _unrolled(gain: np.ndarray, own: np.ndarray) -> np.ndarray:
    """P[t] = own[t] + gain[t] P[t+1] gain[t]', by cyclic reduction: every other ring makes a recursion half as long."""
    if (pairs := len(own) // 2) == 0:
        return own
    even, far, both = gain[: 2 * pairs : 2], gain[::2].copy(), own[::2].copy()
    both[:pairs] += even @ own[1::2] @ even.mT.copy()
    far[:pairs] = even @ gain[1::2]
    found = own.copy()
    found[::2] = _unrolled(far, both)
    found[1:-1:2] += gain[1:-1:2] @ found[2::2] @ gain[1:-1:2].mT.copy()
    return found
