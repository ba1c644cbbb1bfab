"""Factorisations that the model shares."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.rings import Array


def psd_factor(covariance: np.ndarray) -> np.ndarray:
    """A with A A' = covariance, of the same shape, by a pivoted Cholesky that stops where rounding takes over."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    unit = np.where(sd > 0, sd, np.inf)
    root, order, rank, _ = lapack.dpstrf(np.clip(covariance / unit / unit[:, None], -1, 1), lower=1, tol=1e-13)
    factor = np.zeros_like(covariance)
    factor[order - 1, :rank] = np.tril(root[:, :rank])
    return sd[:, None] * factor


def steady_factor(covariance: np.ndarray) -> np.ndarray:
    """The same for a stack, from the symmetric root of the correlations. Rounding can change a pivot, but not this."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    unit = np.where(sd > 0, sd, np.inf)
    sizes, axes = np.linalg.eigh(np.clip(covariance / unit / unit.mT, -1, 1))
    return sd * axes * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ axes.mT


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """The lower factor, in LAPACK's order. Its upper triangle is zero."""
    root, failed = lapack.dpotrf(covariance.T, lower=1)
    if failed:
        root, failed = lapack.dpotrf(covariance + 1e-10 * np.trace(covariance) * np.eye(len(root)), lower=1)
    if failed:
        raise np.linalg.LinAlgError("the model's covariance is not a number on these data")
    return root


def gaussian_terms(covariance: Array, z: Array) -> tuple[Array, Array]:
    """z' inv(C) z and log det C. JAX takes one C, and NumPy a stack of them."""
    if not isinstance(covariance, np.ndarray):
        return _gaussian_terms(covariance, z)
    found = np.empty((2, *covariance.shape[:-2]))
    for at in np.ndindex(covariance.shape[:-2]):
        root = cholesky(covariance[at])
        white = lapack.dtrtrs(root, z if z.ndim == 1 else z[at], lower=1)[0]
        found[:, *at] = white @ white, 2 * np.log(root.diagonal()).sum()
    return found[0], found[1]


@jax.custom_jvp
def _gaussian_terms(covariance: Array, z: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(covariance)
    return jnp.sum(jax.scipy.linalg.solve_triangular(root, z, lower=True) ** 2), 2 * jnp.log(root.diagonal()).sum()


@_gaussian_terms.defjvp
def _gaussian_tangents(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """The closed form is quicker to compile and to run than the derivative of the factorisation."""
    (covariance, z), (d_covariance, d_z) = primals, tangents
    root = jnp.linalg.cholesky(covariance)
    half = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(z)), lower=True)
    white = half @ z
    solved = white @ half
    changes = solved @ (2 * d_z - d_covariance @ solved), jnp.sum(half.T @ half * d_covariance)
    return (white @ white, 2 * jnp.log(root.diagonal()).sum()), changes
