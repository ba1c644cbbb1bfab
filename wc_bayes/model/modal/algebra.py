"""Cholesky factors, which are the only roots of matrices that the model takes."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.rings import Array


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of a positive definite matrix. A little is added to the diagonal if rounding requires it."""
    lower, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:
        lower, failed = lapack.dpotrf(matrix + 1e-10 * np.trace(matrix) * np.eye(len(lower)), lower=1)
    if failed:
        raise np.linalg.LinAlgError("the model's covariance is not a number on these data")
    return lower


def pivoted_cholesky(matrix: np.ndarray, unit: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """A, (size, rank), with A A' = matrix; and the pivots, the rows of A that form a lower triangle.

    It stops once each variance that is left is under `tolerance`, in the square of its `unit`.
    """
    scaled = np.clip(matrix / unit / unit[:, None], -1, 1)
    lower, order, rank, _ = lapack.dpstrf(scaled, lower=1, tol=tolerance)
    factor = np.empty((len(matrix), rank))
    factor[order - 1] = np.tril(lower[:, :rank])
    return unit[:, None] * factor, order[:rank] - 1


def root(covariance: np.ndarray) -> np.ndarray:
    """A, (size, rank), with A A' = covariance to within rounding. The covariance may be singular."""
    return pivoted_cholesky(covariance, np.sqrt(np.maximum(np.diagonal(covariance), 1e-300)), 1e-13)[0]


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """The lower factor of the inverse of a positive definite matrix, whose rows may differ greatly in size."""
    sd = np.diagonal(precision) ** -0.5
    reversed_lower = cholesky((precision * sd * sd[:, None] + 1e-14 * np.eye(len(sd)))[::-1, ::-1])
    return sd[:, None] * lapack.dtrtri(reversed_lower, lower=1)[0].T[::-1, ::-1]


def gaussian_terms(covariance: Array, z: Array) -> tuple[Array, Array]:
    """z' inv(C) z and log det C. JAX takes one C, and NumPy a stack of them."""
    if not isinstance(covariance, np.ndarray):
        return _gaussian_terms(covariance, z)
    found = np.empty((2, *covariance.shape[:-2]))
    for at in np.ndindex(covariance.shape[:-2]):
        lower = cholesky(covariance[at])
        white = lapack.dtrtrs(lower, z if z.ndim == 1 else z[at], lower=1)[0]
        found[:, *at] = white @ white, 2 * np.log(lower.diagonal()).sum()
    return found[0], found[1]


@jax.custom_jvp
def _gaussian_terms(covariance: Array, z: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.cholesky(covariance)
    return jnp.sum(jax.scipy.linalg.solve_triangular(lower, z, lower=True) ** 2), 2 * jnp.log(lower.diagonal()).sum()


@_gaussian_terms.defjvp
def _gaussian_tangents(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """The closed form is quicker to compile and to run than the derivative of the factorisation."""
    (covariance, z), (d_covariance, d_z) = primals, tangents
    lower = jnp.linalg.cholesky(covariance)
    half = jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(z)), lower=True)
    white = half @ z
    solved = white @ half
    changes = solved @ (2 * d_z - d_covariance @ solved), jnp.sum(half.T @ half * d_covariance)
    return (white @ white, 2 * jnp.log(lower.diagonal()).sum()), changes
