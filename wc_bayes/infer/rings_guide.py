"""The reparameterised guide for a user's model that calls `rings`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_median
from numpyro.infer.autoguide import AutoContinuous

from wc_bayes.infer.guides import Gaussian, learned_gaussian
from wc_bayes.infer.transport import Curve, Layout, fitted_transport
from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.modal.primitive import BASIS, FUTURE_PRIOR
from wc_bayes.model.rings import Array

# Draws behind a mean, an sd or a quantile.
DRAWS = 2000
# The rows say nothing of a site if they change the gradient of its log density by less than this, in its prior's sds.
UNINFORMED = 1e-3


class RingMoments(NamedTuple):
    """mu_t and sigma_t, each (rings, 2): of the level at each ring's middle, and of the slope across it."""

    mu: np.ndarray
    sigma: np.ndarray


class RingsGuide(AutoContinuous):
    """A guide for NumPyro's SVI, over all the continuous sites of a model that calls `rings`.

    It is one full-rank Gaussian, with path gradients, under a change of variables that skews the scales and lets the
    ring weights follow them. It starts at Laplace's approximation, which it finds from the arguments of its first call,
    so make a new one for new data.

    Sites that act only past the training range follow their priors, unless rows lie there.

    Args:
        model: The NumPyro model.
        prefix: For the names of its parameters.
        init_loc_fn: Where the search for that approximation starts, as for NumPyro's own guides.
    """

    def __init__(self, model: Callable, *, prefix: str = "auto", init_loc_fn: Callable = init_to_median) -> None:
        super().__init__(model, prefix=prefix, init_loc_fn=init_loc_fn)

    def ring_weights(self, params: dict[str, Array]) -> dict[str, RingMoments]:
        """mu_t and sigma_t over the training range, under the name of each call of `rings`."""
        drawn = self._draws(params)
        weights = {name: np.asarray(drawn[f"{name}/ring_weights"], float) for name in self._names}
        return {name: RingMoments(one.mean(axis=0), one.std(axis=0)) for name, one in weights.items()}

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        return self.quantiles(params, 0.5)

    def quantiles(self, params: dict[str, Array], quantiles: Any) -> dict[str, Array]:
        return {name: jnp.quantile(one, jnp.array(quantiles), axis=0) for name, one in self._draws(params).items()}

    def _draws(self, params: dict[str, Array]) -> dict[str, Array]:
        return self.sample_posterior(jax.random.key(0), params, sample_shape=(DRAWS,))

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):
            raise ValueError(
                "RingsGuide finds its start from the training data on its first call, which cannot be traced; "
                "call svi.init or svi.run outside jit before anything else"
            )
        # The keys are fixed, so that a minibatch stays the same while the start is sought, and so that saved
        # parameters mean the same to a new guide for the same data.
        model: Callable = self.model  # type: ignore[has-type]
        self.model: Callable = handlers.seed(model, 0)
        try:
            with handlers.block(), handlers.seed(rng_seed=0):
                super()._setup_prototype(*args, **kwargs)
                self._find_start()
        except BaseException:
            self.prototype_trace: Any = None
            raise
        finally:
            self.model = model

    def _find_start(self) -> None:
        def potential(values: Array) -> Array:
            return self._potential_fn(self._unpack_latent(values))

        places = {name: np.ravel(at) for name, at in self._unpack_latent(np.arange(self.latent_dim)).items()}
        sites = {name: self.prototype_trace[name] for name in places}
        self._names = [name.removesuffix("/innovations") for name, site in sites.items() if BASIS in site["infer"]]
        if not self._names:
            raise ValueError("RingsGuide is for a model that calls rings; for this one, use a guide of NumPyro's own")

        gradient, values = np.array(quick_jit()(jax.grad(potential))(self._init_latent)), np.array(self._init_latent)
        self._future_sd = np.zeros(self.latent_dim)
        for name, site in sites.items():
            if prior := site["infer"].get(FUTURE_PRIOR):
                at = places[name]
                if np.abs(gradient[at] * prior.sd - (values[at] - prior.mean) / prior.sd).max() < UNINFORMED:
                    values[at], self._future_sd[at] = prior.mean, prior.sd
        self._layout = self._laid_out({name: at for name, at in places.items() if not self._future_sd[at].any()})
        self._transport, self._start = fitted_transport(potential, self._layout, values)

    def _laid_out(self, places: dict[str, np.ndarray]) -> Layout:
        curves, innovations = [], []
        for name in self._names:
            scales = [f"{name}/walk", f"{name}/damped_slope"]
            if fixed := [site for site in scales if site not in places]:
                raise ValueError(f"RingsGuide needs {fixed[0]!r} to be sampled, but the model fixes it")
            basis = self.prototype_trace[f"{name}/innovations"]["infer"][BASIS]
            curves.append(Curve(basis, *(places[site].item() for site in scales)))
            innovations.append(places.pop(f"{name}/innovations"))
        real = {name for name in places if _is_real(self.prototype_trace[name]["fn"].support)}
        hyperparameters = [at for name, at in places.items() if name not in real]
        others = [at for name, at in places.items() if name in real]

        def joined(each: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.arange(0), *each])

        return Layout(joined(hyperparameters), joined(innovations), joined(others), tuple(curves))

    def _get_posterior(self) -> dist.Distribution:
        with handlers.scope(prefix=self.prefix, divider="_"):
            return learned_gaussian(Gaussian(*map(jnp.array, self._start))).distribution()

    def _sample_latent(self, *args: Any, sample_shape: tuple[int, ...] = (), **kwargs: Any) -> Array:
        def auxiliary(name: str, distribution: dist.Distribution) -> Array:
            return numpyro.sample(f"_{self.prefix}_{name}", distribution, infer={"is_auxiliary": True})

        future = self._future_sd > 0
        prior = dist.Normal(self._transport.mode[future], self._future_sd[future], validate_args=False).to_event(1)
        gaussian = auxiliary("gaussian", self._get_posterior().expand_by(sample_shape))
        skew = numpyro.param(f"{self.prefix}_skew", jnp.zeros(len(self._layout.hyperparameters)))
        drawn = auxiliary("future", prior.expand_by(sample_shape))
        values, log_determinant = jax.jit(self._moved)(gaussian, skew, drawn)
        return auxiliary("latent", dist.Delta(values, -log_determinant, event_dim=1, validate_args=False))

    def _moved(self, gaussian: Array, skew: Array, future: Array) -> tuple[Array, Array]:
        """All the unconstrained values, and the log determinant of the map from the Gaussian's draws to them."""
        count, shape = len(self._layout.hyperparameters), gaussian.shape[:-1]

        def moved(one: Array) -> tuple[Array, Array]:
            sd = np.linalg.norm(self._start.factor[:count], axis=1)
            hyperparameters, log_slopes = _skewed(one[:count], self._start.centre[:count], sd, skew)
            values, log_determinant = self._transport(self._layout, hyperparameters, one[count:])
            return values, log_determinant + log_slopes.sum()

        # Each draw has a factorisation of its own, so they are taken in turn to bound the memory.
        values, determinant = jax.lax.map(moved, gaussian.reshape(-1, gaussian.shape[-1])) if shape else moved(gaussian)
        values = values.reshape(*shape, -1).at[..., np.flatnonzero(self._future_sd)].set(future)
        return values, determinant.reshape(shape)


def _skewed(values: Array, centre: np.ndarray, sd: np.ndarray, skew: Array) -> tuple[Array, Array]:
    """Stretched on one side of the centre and squeezed on the other, and the log slopes of that map.

    Rows rule out a large scale far more firmly than a small one. Under a plain Gaussian for its logarithm, a few huge
    draws would carry the curve's sd.
    """
    standard, share = (values - centre) / sd, jnp.tanh(skew)
    size = jnp.hypot(1, standard)
    return values + share * sd * (size - 1), jnp.log1p(share * standard / size)


def _is_real(support: constraints.Constraint) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))
