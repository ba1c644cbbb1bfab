"""A learned recurrence with its training data, and the paper's loss."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from wc_bayes.model.learned.architecture import Architecture
from wc_bayes.model.learned.elbo import ElboProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.rings import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Belief:
    """What the ELBO adds to a learned recurrence: the fields of `ElboProcess`, and its guide's `factor` or `sd`."""

    origin: Array
    anchor: Array | None
    factor: Array | None
    sd: Array | None
    integrated: bool = field(metadata={"static": True})

    @property
    def spread(self) -> Array:
        return self.sd if self.factor is None else self.factor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnedProcess:
    """Implements `Process`. Model and guide share N(mu_t, sigma_t), so the SVI loss is the paper's loss.

    `noise` is the sigma_noise of the KL term, and `residual` the one that predictions use. With a `belief`
    the loss is `elbo`'s, which has no use for those or for `prior_sd`, and `start` is its guide's mean.
    """

    start: Array
    rings: RingSums | RingRows
    noise: Array
    residual: Array
    prior_sd: Array
    architecture: Architecture = field(metadata={"static": True})
    beta: float = field(metadata={"static": True})
    belief: Belief | None = None

    @property
    def elbo(self) -> ElboProcess | None:
        if self.belief is None:
            return None
        belief = self.belief
        return ElboProcess(belief.origin, self.rings, belief.anchor, self.architecture, belief.integrated)

    def sample_dynamics(self) -> Array:
        if self.elbo:
            return self.elbo.sample_dynamics()
        return numpyro.param("dynamics", jnp.array(self.start))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        if self.elbo:
            return self.elbo.weight_prior(dynamics)
        mu, sigma = self.moments(dynamics)
        return (dist.Normal(mu, sigma) if self.architecture.stochastic else dist.Delta(mu)).to_event(2)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        return self.elbo.weight_guide(dynamics) if self.elbo else self.weight_prior(dynamics)

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        """Minus the sum of the rings' mean losses: squared error, which is a Gaussian's, or cross-entropy."""
        if self.elbo:
            return self.elbo.log_predictive(dynamics, weights)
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
