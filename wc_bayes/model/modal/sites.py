"""The evidence for one form's dynamics, with the ring weights integrated out.

The sums are first turned into a few sites, z = R w + noise with R'R = X'X, which say all that the rows say of the
weights w. Then z ~ N(0, scale^2 C), where C is a sum of fixed matrices times squared sizes, plus the trend. The
overall scale is integrated out as well. Functions take NumPy or JAX arrays, with any leading axes on the dynamics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.modal.kernels import MIDPOINT, N_SHARED, NOISE, PER_CHAIN, RATE, SIZE
from wc_bayes.model.modal.trends import Trend, growth_and_turn, shapes
from wc_bayes.model.rings import Array

# Of the trace of C, added to its diagonal: a few rounding errors, which would otherwise break the factorisation.
JITTER = 3e-14
# The dynamics are kept inside these, so that nothing overflows.
LOWEST, HIGHEST = -16.0, 12.0


class Sites(NamedTuple):
    """Attributes:
    z, real: (sites,) their values, and 1 for each that is not padding.
    kernels, sizes: (kernels, sites, sites), and (kernels,) each one's place among the dynamics.
    fixed: (sites, sites) the part of C that no dynamic scales.
    levels: (chains, sites, borders) the columns of R for each chain's levels.
    offset, share, anchor: As for `trends.shapes`.
    rest, n_rest: The sum of squares that no weights can explain, and its degrees of freedom.
    n_rows, prior_count: The rows, and how many more the belief that the scale is 1 is worth.
    constant: The terms of the log evidence that no dynamic changes.
    """

    z: Array
    real: Array
    kernels: Array
    sizes: Array
    fixed: Array
    levels: Array
    offset: Array
    share: Array
    anchor: Array
    rest: Array
    n_rest: Array
    n_rows: Array
    prior_count: Array
    constant: Array

    def of_chains(self, dynamics: Array, which: int) -> Array:
        return dynamics[..., N_SHARED + which : N_SHARED + PER_CHAIN * len(self.anchor) : PER_CHAIN]

    def growth_and_turn(self, trend: Trend, dynamics: Array) -> tuple[Array, Array]:
        return growth_and_turn(trend, self.of_chains(dynamics, RATE), dynamics[..., MIDPOINT], self.anchor)

    def trend_weights(self, trend: Trend, dynamics: Array) -> tuple[Array, Array]:
        """The trend's two independent effects on each chain's levels and on its states."""
        xp = dynamics.__array_namespace__()
        levels, states = shapes(trend, *self.growth_and_turn(trend, dynamics), self.offset, self.share)
        size = xp.exp(self.of_chains(dynamics, SIZE))[..., None]
        return levels * size[..., None], states * size

    def trend_columns(self, trend: Trend, dynamics: Array) -> Array:
        """(..., sites, 2 chains): the same effects on the sites."""
        columns = (self.levels @ self.trend_weights(trend, dynamics)[0]).swapaxes(-3, -2)
        return columns.reshape(*columns.shape[:-2], -1)

    def covariance(self, dynamics: Array, columns: Array) -> tuple[Array, Array]:
        """C, and the variance of a site's noise."""
        xp, size = dynamics.__array_namespace__(), len(self.z)
        total = xp.exp(2 * dynamics[..., self.sizes]) @ self.kernels.reshape(len(self.sizes), -1)
        total = total.reshape(*total.shape[:-1], size, size)
        total += self.fixed
        total += columns @ columns.mT
        noise = xp.exp(2 * dynamics[..., NOISE]) + JITTER * (xp.einsum("...ii->...i", total) @ self.real)
        if xp is np:
            np.einsum("...ii->...i", total)[...] += noise[..., None] * self.real
            return total, noise
        return total + noise[..., None, None] * xp.diag(self.real), noise

    def squares(self, dynamics: Array, quadratic: Array) -> Array:
        """All that is unexplained, in units of the scale, from z' inv(C) z."""
        xp = dynamics.__array_namespace__()
        return quadratic + self.rest * xp.exp(-2 * dynamics[..., NOISE])

    def scale_squared(self, dynamics: Array, quadratic: Array) -> Array:
        """The vague intercept takes one degree of freedom."""
        return (self.squares(dynamics, quadratic) + self.prior_count) / (self.n_rows + self.prior_count - 1)

    def log_evidence(self, dynamics: Array, quadratic: Array, log_determinant: Array) -> Array:
        xp = dynamics.__array_namespace__()
        misfit = (self.n_rows + self.prior_count) * xp.log1p(self.squares(dynamics, quadratic) / self.prior_count)
        return self.constant - (misfit + log_determinant) / 2 - self.n_rest * dynamics[..., NOISE]


def bounded(dynamics: Array) -> Array:
    return dynamics.__array_namespace__().clip(dynamics, LOWEST, HIGHEST)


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
        white = lapack.dtrtrs(root, z, lower=1)[0]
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
