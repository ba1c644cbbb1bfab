"""The modal recurrence with its data: what the NumPyro model needs of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from wc_bayes.model import factors
from wc_bayes.model.modal.design import Statistics
from wc_bayes.model.modal.modes import Modes, prior_factor
from wc_bayes.model.modal.priors import Dynamics
from wc_bayes.model.rings import Array

# Floors on the noise variance of a standardised target. Below them, rounding in the sums outweighs the noise.
LEAST_VARIANCE = 1e-8
LEAST_VARIANCE_PER_ROW = 2e-14


class Smoothed(NamedTuple):
    """The Kalman smoother's Gaussian, N(mean, factor factor'), and the log density of the data."""

    mean: Array
    factor: Array
    log_evidence: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalProcess:
    """The modes and the ring statistics of one output."""

    modes: Modes
    statistics: Statistics
    beta: float = field(default=0.0, metadata={"static": True})

    def sample_dynamics(self) -> Array:
        if jnp.zeros(()).dtype != np.float64:
            raise ValueError("the modal recurrence needs double precision: run it under `with jax.enable_x64(True):`")
        return numpyro.sample("dynamics", dist.Normal().expand([self.modes.n_dynamics]).to_event(1))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        factor = prior_factor(self.modes, self.modes.dynamics(dynamics))
        return dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=factor)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        mean, factor, _ = self.smooth(dynamics)
        triangle = jnp.linalg.qr(factor.T, mode="r").T
        return dist.MultivariateNormal(mean, scale_tril=triangle * jnp.sign(jnp.diag(triangle)))

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        if weights is None:
            return self.smooth(dynamics).log_evidence
        count, _, xx, xy, yy = self.statistics
        error = factors.squared_error(xx, xy, yy, weights)
        return factors.gaussian_log_density(count, error, self._band_variance(self.modes.dynamics(dynamics))).sum()

    def kl_to_prior(self, dynamics: Array) -> Array:
        """The paper's term, with the noise bands for rings and each band's mean predictive variance."""
        mean, factor, _ = self.smooth(dynamics)
        count = self.statistics.count
        xx = self.statistics.xx / jnp.maximum(count, 1e-9)[:, None, None]
        variance = jnp.sum(xx * (factor @ factor.T), axis=(1, 2)) + self._band_variance(self.modes.dynamics(dynamics))
        terms = factors.kl_to_prior(factors.quadratic_form(xx, mean), variance, jnp.log(variance), 1.0)
        return jnp.sum(terms * (count > 0))

    def noise_variance(self, dynamics: Dynamics, position: Array) -> Array:
        """(..., rows) for dynamics with the leading axes (...), at positions along the noise axis."""
        xp = dynamics.noise.__array_namespace__()
        floor = xp.maximum(LEAST_VARIANCE, LEAST_VARIANCE_PER_ROW * self.statistics.count.sum())
        slope = xp.clip(dynamics.noise_slope, -15, 15)[..., None]
        return floor + dynamics.noise[..., None] ** 2 * xp.exp(2 * slope * position)

    def smooth(self, standard: Array) -> Smoothed:
        """Condition w = A e, e ~ N(0, I), on the data. The precision of e is I + A' X'X A / noise = L L'."""
        xp = standard.__array_namespace__()
        solve = scipy.linalg.solve_triangular if xp is np else jax.scipy.linalg.solve_triangular
        dynamics = self.modes.dynamics(standard)
        count, _, xx, xy, yy = self.statistics
        variance = self._band_variance(dynamics)
        prior, eye = prior_factor(self.modes, dynamics), np.eye(self.modes.n_weights)
        gram = prior.T @ xp.tensordot(1 / variance, xx, axes=1) @ prior
        # The relative jitter is a few rounding errors of the product, which would otherwise break the factorisation.
        root = xp.linalg.cholesky(eye + gram * (1 + 1e-14 * eye))
        projected = solve(root, (1 / variance) @ xy @ prior, lower=True)
        factor = solve(root, prior.T, lower=True).T
        unexplained = xp.sum(count * xp.log(2 * np.pi * variance) + yy / variance) - projected @ projected
        return Smoothed(factor @ projected, factor, -unexplained / 2 - xp.sum(xp.log(xp.diagonal(root))))

    def _band_variance(self, dynamics: Dynamics) -> Array:
        xp = dynamics.noise.__array_namespace__()
        return self.noise_variance(dynamics, self.statistics.position / xp.maximum(self.statistics.count, 1e-9))
