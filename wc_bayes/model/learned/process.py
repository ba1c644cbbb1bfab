"""The paper's method: a sequence model whose parameters are learned, and whose states are mu_t and sigma_t."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model.learned.base_models import BaseModel
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import SequenceModel
from wc_bayes.model.rings import Array

# sigma_t starts at softplus(-2), about an eighth of the target's spread.
START_RAW_SIGMA = -2.0


@dataclass(frozen=True)
class Architecture:
    """Everything that fixes the compiled code. The dynamics are the sequence model's parameters, flattened."""

    base: BaseModel
    sequence: SequenceModel
    n_rings: int
    stochastic: bool
    classes: bool
    fit_at_sample: bool
    prior_everywhere: bool

    @property
    def state_size(self) -> int:
        return self.base.n_weights * (1 + self.stochastic)

    def start(self, key: Array) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self._init(key))])

    def parameters(self, dynamics: Array) -> Any:
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda: self._init(jax.random.key(0))))
        ends = np.cumsum([shape.size for shape in shapes])
        leaves = [
            dynamics[end - shape.size : end].reshape(shape.shape) for shape, end in zip(shapes, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves)

    def roll_out(self, dynamics: Array, n_rings: int) -> Array:
        states = self.sequence.roll_out(self.parameters(dynamics), n_rings)
        if states.shape != (n_rings, self.state_size):
            raise ValueError(f"roll_out must return the shape {(n_rings, self.state_size)}, not {states.shape}")
        return states

    def split(self, states: Array) -> tuple[Array, Array]:
        """mu_t and sigma_t."""
        xp, size = states.__array_namespace__(), self.base.n_weights
        mu = states[:, :size]
        return mu, xp.logaddexp(0, states[:, size:]) + 1e-9 if self.stochastic else xp.zeros_like(mu)

    def _init(self, key: Array) -> Any:
        base_key, key = jax.random.split(key)
        raw_sigma = jnp.full(self.state_size - self.base.n_weights, START_RAW_SIGMA)
        return self.sequence.init(key, jnp.concatenate([self.base.start(base_key), raw_sigma]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnedProcess:
    """Implements `Process`. Model and guide share N(mu_t, sigma_t), so the SVI loss is the paper's loss.

    `noise` is the sigma_noise of the KL term, and `residual` the one that predictions use.
    """

    start: Array
    rings: RingSums | RingRows
    noise: Array
    residual: Array
    prior_sd: Array
    architecture: Architecture = field(metadata={"static": True})
    beta: float = field(metadata={"static": True})

    def sample_dynamics(self) -> Array:
        return numpyro.param("dynamics", jnp.array(self.start))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        mu, sigma = self.moments(dynamics)
        return (dist.Normal(mu, sigma) if self.architecture.stochastic else dist.Delta(mu)).to_event(2)

    weight_guide = weight_prior

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        """Minus the sum of the rings' mean losses: squared error, which is a Gaussian's, or cross-entropy."""
        if weights is None or not self.architecture.fit_at_sample:
            weights = self.moments(dynamics)[0]
        options = {"classes": True} if self.architecture.classes else {}
        return -self._rings().fit_term(self.architecture.base, weights, **options).sum()

    def kl_to_prior(self, dynamics: Array) -> Array:
        base, everywhere = self.architecture.base, self.architecture.prior_everywhere
        return self._rings().kl_term(base, *self.moments(dynamics), self.noise, self.prior_sd, everywhere).sum()

    def moments(self, dynamics: Array) -> tuple[Array, Array]:
        return self.architecture.split(self.architecture.roll_out(dynamics, self.architecture.n_rings))

    def _rings(self) -> RingSums | RingRows:
        return jax.tree.map(jnp.array, self.rings)
