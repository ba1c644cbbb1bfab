"""The paper's two loss terms for each ring: from ring sums where the base model is linear, or else from rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from wc_bayes.model import factors
from wc_bayes.model.learned.base_models import BaseModel, Polynomial
from wc_bayes.model.rings import Array, Observed, ring_index


class RingSums(NamedTuple):
    """Sums over each ring, for the base model's terms X. `fourth` is (X^2)'(X^2). They add up across chunks."""

    count: Array
    xx: Array
    xy: Array
    yy: Array
    fourth: Array

    @classmethod
    def of(cls, base: Polynomial, n_rings: int, rows: Observed) -> "RingSums":
        order, count = _by_ring(rows, n_rings)
        sums = []
        for members in np.split(order, np.cumsum(count)[:-1]):
            x, y, weight = base.expand(rows.points.features[members]), rows.y[members], rows.weight[members]
            sums.append((weight.sum(), weight * x.T @ x, weight * y.T @ x, weight @ y**2, weight * x.T**2 @ x**2))
        return cls(*map(np.array, zip(*sums, strict=True)))

    def squared_errors(self, base: BaseModel, weights: Array) -> Array:
        """(rings, outputs), summed over each ring's rows."""
        return factors.squared_error(self.xx[:, None], self.xy, self.yy, weights.reshape(self.xy.shape))

    def fit_term(self, base: BaseModel, weights: Array) -> Array:
        return self.squared_errors(base, weights).sum(axis=1) / jnp.maximum(self.count, 1)

    def kl_term(
        self, base: BaseModel, mu: Array, sigma: Array, noise: Array, prior_sd: Array, everywhere: bool
    ) -> Array:
        """The mean log variance is that of a log-normal with the variance's exact first two moments."""
        count, xx, fourth = jnp.maximum(self.count, 1)[:, None, None], self.xx, self.fourth
        if everywhere:
            count, xx, fourth = (
                self.count.sum(),
                xx.sum(axis=0, keepdims=True),
                fourth.sum(axis=0, keepdims=True),
            )
        xx, fourth = (xx / count)[:, None], (fourth / count)[:, None]
        squares = sigma.reshape(self.xy.shape) ** 2
        curve = jnp.sum(squares * jnp.diagonal(xx, axis1=-2, axis2=-1), axis=-1)
        variance = curve + noise**2
        log_variance = (
            jnp.log(variance) - jnp.log1p((factors.quadratic_form(fourth, squares) - curve**2) / variance**2) / 2
        )
        mean_square = factors.quadratic_form(xx, mu.reshape(self.xy.shape))
        return factors.kl_to_prior(mean_square, variance, log_variance, prior_sd).sum(axis=1) * (self.count > 0)


class RingRows(NamedTuple):
    """Rows sorted by ring. `slots` has one element for each of the B rows that a step draws from a ring."""

    count: Array
    x: Array
    y: Array
    slots: Array

    @classmethod
    def of(cls, rows: Observed, n_rings: int, batch_size: int) -> "RingRows":
        order, count = _by_ring(rows, n_rings)
        return cls(count, rows.points.features[order], rows.y[order], np.arange(min(batch_size, count.max())))

    def fit_term(self, base: BaseModel, weights: Array, *, classes: bool = False) -> Array:
        predicted, y, share = self._predicted(base, weights)
        loss = factors.cross_entropy(predicted, y) if classes else jnp.sum((predicted - y) ** 2, -1)
        return jnp.sum(share * loss, axis=1)

    def squared_errors(self, base: BaseModel, weights: Array) -> Array:
        """(rings, outputs): an unbiased estimate of the sum over each ring's rows."""
        predicted, y, share = self._predicted(base, weights)
        return self.count[:, None] * jnp.sum(share[..., None] * (predicted - y) ** 2, axis=1)

    def kl_term(
        self, base: BaseModel, mu: Array, sigma: Array, noise: Array, prior_sd: Array, everywhere: bool
    ) -> Array:
        rows, share = self._subsample()
        if everywhere:
            rows = jax.random.randint(numpyro.prng_key(), rows.shape, 0, len(self.x))
            share = (self.count > 0)[:, None] / len(self.slots)

        def one(mu: Array, sigma: Array, x: Array) -> Array:
            covariance = factors.linearised_covariance(jax.jacrev(base.apply)(mu, x), sigma, noise)
            root = jnp.sqrt(covariance) if base.n_outputs == 1 else jnp.linalg.cholesky(covariance)
            log_variance = 2 * jnp.log(jnp.diagonal(root))
            return factors.kl_to_prior(base.apply(mu, x) ** 2, jnp.diagonal(covariance), log_variance, prior_sd).sum()

        return jnp.sum(share * jax.vmap(jax.vmap(one, (None, None, 0)))(mu, sigma, self.x[rows]), axis=1)

    def _predicted(self, base: BaseModel, weights: Array) -> tuple[Array, Array, Array]:
        rows, share = self._subsample()
        return jax.vmap(jax.vmap(base.apply, (None, 0)))(weights, self.x[rows]), self.y[rows], share

    def _subsample(self) -> tuple[Array, Array]:
        """(rings, B) rows, and their shares of their ring's mean. A ring with at most B rows gives them all."""
        count, size = self.count[:, None], len(self.slots)
        drawn = jnp.floor(jax.random.uniform(numpyro.prng_key(), (len(count), size)) * count).astype(int)
        rows = jnp.cumsum(count, axis=0) - count + jnp.where(count > size, drawn, self.slots)
        return jnp.minimum(rows, len(self.x) - 1), (self.slots < count) / jnp.clip(count, 1, size)


def _by_ring(rows: Observed, n_rings: int) -> tuple[np.ndarray, np.ndarray]:
    ring = np.minimum(ring_index(rows.points.u[:, 0], n_rings), n_rings - 1).astype(np.int16)
    return np.argsort(ring, kind="stable"), np.bincount(ring, minlength=n_rings)
