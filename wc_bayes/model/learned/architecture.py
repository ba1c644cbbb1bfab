"""A base model and a sequence model together, and the flat vector that holds the latter's parameters."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.model.learned.base_models import BaseModel
from wc_bayes.model.learned.sequences import Matrix, SequenceModel
from wc_bayes.model.rings import Array

# sigma_t starts at softplus(-2), about an eighth of the target's spread, unless phi starts as the identity.
START_RAW_SIGMA = -2.0
# A Gaussian with an sd of exactly zero has no density.
LEAST_SIGMA = 1e-9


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
    softplus: bool = True

    @property
    def state_size(self) -> int:
        return self.base.n_weights * (1 + self.stochastic)

    def start(self, key: Array) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self._init(key))])

    def shapes(self) -> Any:
        return jax.eval_shape(lambda: self._init(jax.random.key(0)))

    def parameters(self, dynamics: Array) -> Any:
        shapes, structure = jax.tree.flatten(self.shapes())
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
        """mu_t and sigma_t. N(mu, s^2) is the same for s and -s, so the absolute value uses a state as it comes."""
        xp, size = states.__array_namespace__(), self.base.n_weights
        mu, raw = states[:, :size], states[:, size:]
        if not self.stochastic:
            return mu, xp.zeros_like(mu)
        return mu, (xp.logaddexp(0, raw) if self.softplus else xp.abs(raw)) + LEAST_SIGMA

    def _init(self, key: Array) -> Any:
        base_key, key = jax.random.split(key)
        raw_sigma = jnp.full(self.state_size - self.base.n_weights, self._first_raw_sigma)
        return self.sequence.init(key, jnp.concatenate([self.base.start(base_key), raw_sigma]))

    @property
    def _first_raw_sigma(self) -> float:
        """The authors' state starts near zero. Otherwise sigma_t starts at the same size under either transform."""
        if isinstance(self.sequence, Matrix) and self.sequence.from_identity:
            return 0.0
        return START_RAW_SIGMA if self.softplus else float(np.logaddexp(0, START_RAW_SIGMA))
