"""The reparameterised guides, and the Gaussian over the hyperparameters that they learn."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.learned.program import Process, learned_model
from wc_bayes.model.modal.process import POSITIVE_SITES, ModalProcess
from wc_bayes.model.program import ring_model
from wc_bayes.model.rings import Array

# Predictions mix over this many draws of the dynamics. Quasi-random, they match several hundred plain ones.
COMPONENTS = 32


class Gaussian(NamedTuple):
    """N(centre, factor factor'), with a lower-triangular factor, or with the vector of a diagonal one."""

    centre: Array
    factor: Array

    def moved(self, shift: Array, stretch: Array) -> "Gaussian":
        """Shifted and stretched in its own sds, but a diagonal one is shifted plainly. Zeros leave it as it is."""
        xp = shift.__array_namespace__()
        if self.factor.ndim == 1:
            return Gaussian(self.centre + shift, self.factor * xp.exp(stretch))
        triangle = xp.tril(stretch, -1) / len(shift) ** 0.5 + xp.diag(xp.exp(xp.diagonal(stretch)))
        return Gaussian(self.centre + self.factor @ shift, self.factor @ triangle)

    def components(self, seed: int, count: int = COMPONENTS) -> np.ndarray:
        """Antithetic draws whose covariance is exact, or with many dynamics whose variances are."""
        size = len(self.centre)
        if self.factor.ndim == 1:
            half = np.random.default_rng(seed).standard_normal((count // 2, size))
        else:
            half = special.ndtri(stats.qmc.Sobol(size, rng=seed).random(count // 2))
        if size < len(half):
            left, _, right = np.linalg.svd(half, full_matrices=False)
            half = left @ right
        half /= np.sqrt(np.mean(half**2, axis=0))
        normal = np.vstack([half, -half])
        return self.centre + (normal * self.factor if self.factor.ndim == 1 else normal @ self.factor.T)

    def distribution(self) -> dist.Distribution:
        """Valid by construction. NumPyro's checks would each be compiled, for a second in all."""
        if self.factor.ndim == 1:
            return dist.Normal(self.centre, self.factor, validate_args=False).to_event(1)
        return PathGradientNormal(self.centre, scale_tril=self.factor, validate_args=False)


class PathGradientNormal(dist.MultivariateNormal):
    """Its log density ignores gradients in its own parameters ("sticking the landing", Roeder et al. 2017).

    The ELBO's gradient stays unbiased, and its noise vanishes as the guide nears the posterior.
    """

    def log_prob(self, value: Array) -> Array:
        loc, scale_tril = jax.lax.stop_gradient((self.loc, self.scale_tril))
        return dist.MultivariateNormal(loc, scale_tril=scale_tril, validate_args=False).log_prob(value)


def ring_guide(process: ModalProcess, *, start: Gaussian, collapsed: bool = False) -> None:
    """The guide for `ring_model`: one Gaussian over all its hyperparameters, with the scales as logarithms. Given
    those, the recurrence and the rows give the ring weights their exact mu_t and sigma_t.

    Args:
        process: From `WeightCaster.to_numpyro`.
        start: Where that Gaussian starts.
        collapsed: As for `ring_model`.
    """
    joint = numpyro.sample("_hyperparameters", learned_gaussian(start).distribution(), infer={"is_auxiliary": True})
    values = {}
    for site, free in process.unconstrained(joint).items():
        value, log_density = (jnp.exp(free), -free) if site in POSITIVE_SITES else (free, jnp.zeros(free.shape))
        with numpyro.plate(process.dims[site][0], len(free)) if site in process.dims else nullcontext():
            values[site] = numpyro.sample(site, dist.Delta(value, log_density, validate_args=False))
    if not collapsed:
        numpyro.sample("ring_weights", process.given(process.completed(values)).weight_posterior())


def learned_guide(process: Process, *, start: Gaussian | None = None, collapsed: bool = False) -> None:
    """The guide for `learned_model`: the recurrence gives mu_t and sigma_t, at learned or drawn dynamics.

    Args:
        process: From `WeightCaster.to_numpyro`.
        start: Where the Gaussian over the dynamics starts. None for a learned recurrence, which has its own.
        collapsed: As for `learned_model`.
    """
    if isinstance(process, LearnedProcess) and process.belief:
        start = Gaussian(jnp.array(process.start), jnp.array(process.belief.spread))
    dynamics = (
        process.sample_dynamics()
        if start is None
        else numpyro.sample("dynamics", learned_gaussian(start).distribution())
    )
    if not collapsed:
        numpyro.sample("ring_weights", process.weight_guide(dynamics))


def program_of(process: Process | ModalProcess) -> tuple[Callable[..., None], Callable[..., None]]:
    """The model and the guide that take this process."""
    return (ring_model, ring_guide) if isinstance(process, ModalProcess) else (learned_model, learned_guide)


def learned_gaussian(start: Gaussian) -> Gaussian:
    """The Gaussian that SVI moves from `start`, by the parameters `shift` and `stretch`."""
    shift = numpyro.param("shift", jnp.zeros(start.centre.shape))
    return start.moved(shift, numpyro.param("stretch", jnp.zeros(start.factor.shape)))
