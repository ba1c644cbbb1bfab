"""A sum of terms, given noisy observations of it in the rings. Each series is one, and so is what they share."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.algebra import root
from wc_bayes.model.panel.terms import Loaded, Term

# Places whose covariances with the rings are held at once.
BLOCK_PLACES = 512
# Matrices up to this size are inverted whole.
SMALLEST_HALF = 24


class Places(NamedTuple):
    """Some `terms` that are no drivers, and each of them `loaded` at the same places."""

    terms: tuple[Term, ...]
    loaded: tuple[Loaded, ...]

    @property
    def size(self) -> int:
        return len(self.loaded[0].time)

    def take(self, places: np.ndarray | slice) -> "Places":
        return Places(self.terms, tuple(one.take(places) for one in self.loaded))

    def joined(self, other: "Places") -> "Places":
        both = (Loaded(*map(np.concatenate, zip(*pair, strict=True))) for pair in zip(self[1], other[1], strict=True))
        return Places(self.terms, tuple(both))

    def only(self, wanted: np.ndarray) -> "Places":
        """With columns of zeros for the terms that are not wanted."""
        return Places(
            self.terms, tuple(one._replace(columns=one.columns * on) for one, on in zip(self[1], wanted, strict=True))
        )

    def kernels(self, other: "Places") -> np.ndarray:
        """(terms, places, the other's places)."""
        return np.array([term.covariance(*pair) for term, *pair in zip(self.terms, self[1], other[1], strict=True)])

    def variances(self) -> np.ndarray:
        """(terms, places)."""
        return np.array([term.variance(one) for term, one in zip(*self, strict=True)])

    def draw(self, scales: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        found = np.zeros((count, self.size))
        for term, loaded, scale in zip(*self, scales, strict=True):
            if scale and loaded.columns.any():
                found += scale * term.draw(loaded, count, generator)
        return found


@dataclass(frozen=True, eq=False)
class Process:
    """The observations are f[seen] + design @ weights + noise, where f is the terms' sum in each ring.

    Attributes:
        scales, weight_scales: The sds of the terms, and of the independent weights.
        covariance: That of f, over all the rings.
        seen: The ring of each of the first observations. Any others see only the weights.
        noise: Its variances, or its covariance.
    """

    rings: Places
    scales: np.ndarray
    covariance: np.ndarray
    seen: np.ndarray
    design: np.ndarray
    weight_scales: np.ndarray
    noise: np.ndarray

    @cached_property
    def whitening(self) -> np.ndarray:
        """The inverse of the lower Cholesky factor of the observations' covariance."""
        total, count = (self.design * self.weight_scales**2) @ self.design.T, len(self.seen)
        total += np.diag(self.noise) if self.noise.ndim == 1 else self.noise
        total[:count, :count] += (
            self.covariance if count == self.rings.size else self.covariance[np.ix_(self.seen, self.seen)]
        )
        return half_inverses(total)

    def whitened(self, with_rings: np.ndarray, with_weights: np.ndarray) -> np.ndarray:
        """From some quantities' covariances with f and with the weights to those with the whitened observations.

        Their posterior means are this times the whitened observations, and its square is what their covariance loses.
        """
        total = with_weights @ self.design.T
        total[:, : len(self.seen)] += with_rings[:, self.seen]
        return total @ self.whitening.T

    def error_root(self, own: np.ndarray, with_rings: np.ndarray) -> np.ndarray:
        """What takes rows of standard normals to the posterior errors of the sum at some places, and of the weights.

        `own` is the sum's prior covariance at those places. The square root is the symmetric one, so that series whose
        normals are correlated date by date have errors that are so too.
        """
        count, variances = len(own), np.diag(self.weight_scales**2)
        total = np.zeros((count + len(variances),) * 2)
        total[:count, :count], total[count:, count:] = own, variances
        padded = np.pad(with_rings, ((0, len(variances)), (0, 0))), np.pad(variances, ((count, 0), (0, 0)))
        explained = self.whitened(*padded)
        # In units of each one's own sd, since a row far ahead may be vastly less certain than the others.
        total -= explained @ explained.T
        sd = np.sqrt(np.maximum(np.diagonal(total), 1e-300))
        values, axes = np.linalg.eigh(np.clip(total / sd / sd[:, None], -1, 1))
        return (axes * np.sqrt(np.maximum(values, 0))) @ (axes.T * sd)

    def errors_by_simulation(self, places: Places, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws of those errors, at a cost that is linear in the places: draws from the prior, less the means that they
        would have if their own observations were the data (Durbin and Koopman, 2002)."""
        drawn = self.rings.joined(places).draw(self.scales, count, generator)
        weights = self.weight_scales * generator.standard_normal((count, len(self.weight_scales)))
        noise = generator.standard_normal((count, len(self.noise)))
        if self.noise.ndim == 1:
            observed = weights @ self.design.T + noise * np.sqrt(self.noise)
        else:
            observed = weights @ self.design.T + noise[:, : (factor := root(self.noise)).shape[1]] @ factor.T
        observed[:, : len(self.seen)] += drawn[:, self.seen]
        solved, found = observed @ self.whitening.T @ self.whitening, drawn[:, self.rings.size :]
        rings = self.rings.take(self.seen)
        for block in (slice(start, start + BLOCK_PLACES) for start in range(0, places.size, BLOCK_PLACES)):
            found[:, block] -= solved[:, : rings.size] @ np.tensordot(
                self.scales**2, rings.kernels(places.take(block)), 1
            )
        return np.hstack([found, weights - solved @ self.design * self.weight_scales**2])


def half_inverses(covariances: np.ndarray, found: np.ndarray | None = None) -> np.ndarray:
    """The inverse of the lower Cholesky factor of each of a stack, which is written into the zeros `found`.

    It goes by halves, so that the work is in products of matrices. Unlike SciPy's factorisations, those let other
    threads run.
    """
    found, half = np.zeros_like(covariances) if found is None else found, covariances.shape[-1] // 2
    if covariances.shape[-1] <= SMALLEST_HALF:
        found[...] = np.linalg.inv(np.linalg.cholesky(covariances))
        return found
    first = half_inverses(covariances[..., :half, :half], found[..., :half, :half])
    lower = covariances[..., half:, :half] @ first.mT
    second = half_inverses(covariances[..., half:, half:] - lower @ lower.mT, found[..., half:, half:])
    np.matmul(second, lower @ -first, out=found[..., half:, :half])
    return found
