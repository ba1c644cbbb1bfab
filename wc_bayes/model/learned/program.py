"""The NumPyro model of a recurrence whose dynamics are one vector: a learned one, or one that format 1 saved."""

from typing import Protocol

import numpyro
import numpyro.distributions as dist

from wc_bayes.model.rings import Array


class Process(Protocol):
    """A recurrence over ring weights together with its training data, as a JAX pytree."""

    @property
    def beta(self) -> float: ...

    def sample_dynamics(self) -> Array:
        """Declare the site "dynamics": a random variable where it has a prior, and a parameter otherwise."""

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        """The Gaussian that the recurrence places over the ring weights."""

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        """The guide's Gaussian over them, with the means mu_t and the sds sigma_t."""

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        """The fit term at these weights, or without them when they are None."""

    def kl_to_prior(self, dynamics: Array) -> Array:
        """The sum over the rings of the KL divergence from the predictive to the output prior."""


def learned_model(process: Process, *, collapsed: bool = False) -> None:
    """WeightCaster: a Gaussian over `ring_weights`, and the factors `linearised_predictive` and `kl_to_prior`.

    Args:
        process: From `WeightCaster.to_numpyro`.
        collapsed: Leave `ring_weights` out. They are then integrated out, or the fit term is taken at mu_t.
    """
    dynamics = process.sample_dynamics()
    weights = None if collapsed else numpyro.sample("ring_weights", process.weight_prior(dynamics))
    numpyro.factor("linearised_predictive", process.log_predictive(dynamics, weights))
    numpyro.factor("kl_to_prior", -process.beta * process.kl_to_prior(dynamics) if process.beta else 0.0)
