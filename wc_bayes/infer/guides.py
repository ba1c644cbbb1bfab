"""The reparameterised guide, and the Gaussian over the dynamics that it learns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from wc_bayes.model.program import Process
from wc_bayes.model.rings import Array

# Predictions mix over this many draws of the dynamics. Quasi-random, they match several hundred plain ones.
COMPONENTS = 32


class Gaussian(NamedTuple):
    """N(centre, factor factor'), with a lower-triangular factor."""

    centre: Array
    factor: Array

    def moved(self, shift: Array, stretch: Array) -> "Gaussian":
        """Shifted and stretched in its own sds. Zeros leave it as it is."""
        xp = shift.__array_namespace__()
        triangle = xp.tril(stretch, -1) / len(shift) ** 0.5 + xp.diag(xp.exp(xp.diagonal(stretch)))
        return Gaussian(self.centre + self.factor @ shift, self.factor @ triangle)

    def components(self, seed: int) -> np.ndarray:
        """Antithetic draws whose covariance is exact, or with many dynamics whose variances are."""
        size = len(self.centre)
        half = special.ndtri(stats.qmc.Sobol(size, rng=seed).random(COMPONENTS // 2))
        if size < len(half):
            left, _, right = np.linalg.svd(half, full_matrices=False)
            half = left @ right
        half /= np.sqrt(np.mean(half**2, axis=0))
        return self.centre + np.vstack([half, -half]) @ self.factor.T


class PathGradientNormal(dist.MultivariateNormal):
    """Its log density ignores gradients in its own parameters ("sticking the landing", Roeder et al. 2017).

    The ELBO's gradient stays unbiased, and its noise vanishes as the guide nears the posterior.
    """

    def log_prob(self, value: Array) -> Array:
        loc, scale_tril = jax.lax.stop_gradient((self.loc, self.scale_tril))
        return dist.MultivariateNormal(loc, scale_tril=scale_tril).log_prob(value)


def ring_guide(process: Process, *, start: Gaussian | None = None, collapsed: bool = False) -> None:
    """The guide for `ring_model`: the recurrence gives mu_t and sigma_t, at learned or drawn dynamics.

    Args:
        process: From `WeightCaster.to_numpyro`.
        start: Where the full-rank Gaussian over the dynamics starts. None when they are a point estimate.
        collapsed: As for `ring_model`.
    """
    if start is None:
        dynamics = process.sample_dynamics()
    else:
        size = len(start.centre)
        moved = start.moved(numpyro.param("shift", jnp.zeros(size)), numpyro.param("stretch", jnp.zeros((size, size))))
        dynamics = numpyro.sample("dynamics", PathGradientNormal(moved.centre, scale_tril=moved.factor))
    if not collapsed:
        numpyro.sample("ring_weights", process.weight_guide(dynamics))
