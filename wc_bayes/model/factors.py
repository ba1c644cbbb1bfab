"""The formulas behind the model's two factors."""

import math

import jax
import jax.numpy as jnp

from wc_bayes.model.rings import Array


def squared_error(xx: Array, xy: Array, yy: Array, weights: Array) -> Array:
    """The sum of (y - x'w)^2 over rows, from their sums X'X (..., n, n), X'y (..., n) and y'y (...)."""
    return yy - 2 * jnp.sum(xy * weights, axis=-1) + quadratic_form(xx, weights)


def quadratic_form(matrix: Array, vector: Array) -> Array:
    return jnp.sum(vector[..., :, None] * matrix * vector[..., None, :], axis=(-2, -1))


def gaussian_log_density(count: Array, error: Array, variance: Array) -> Array:
    """The log density of `count` rows of that variance, whose squared errors add up to `error`."""
    return -(count * (jnp.log(variance) + math.log(2 * math.pi)) + error / variance) / 2


def linearised_covariance(jacobian: Array, sigma: Array, noise: Array) -> Array:
    """Sigma_y = J diag(sigma^2) J' + noise^2 I, for J (..., outputs, weights)."""
    scaled = jacobian * sigma[..., None, :]
    return scaled @ scaled.mT + noise**2 * jnp.eye(jacobian.shape[-2])


def kl_to_prior(mean_square: Array, variance: Array, log_variance: Array, prior_sd: Array) -> Array:
    """KL(N(mu_y, Sigma_y) || N(0, prior_sd^2 I)), as a term for each output.

    It is linear in mu_y^2, the diagonal of Sigma_y and the terms of its log determinant, so their means over
    a ring's rows give the ring's mean.
    """
    return ((mean_square + variance) / prior_sd**2 - 1 - log_variance + 2 * jnp.log(prior_sd)) / 2


def cross_entropy(logits: Array, indicators: Array) -> Array:
    """Over the last axis. A single logit is the second of two classes."""
    normaliser = jax.nn.softplus(logits[..., 0]) if logits.shape[-1] == 1 else jax.nn.logsumexp(logits, axis=-1)
    return normaliser - jnp.sum(logits * indicators, axis=-1)
