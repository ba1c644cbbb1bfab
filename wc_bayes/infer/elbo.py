"""The ELBO, traced in the same order by every process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.handlers import replay, seed
from numpyro.infer import ELBO
from numpyro.infer.util import compute_log_probs

from wc_bayes.model.rings import Array


class OrderedELBO(ELBO):
    """`Trace_ELBO`'s loss, from the same draws.

    That one adds its sites in the order of a set of their names. So its program, the key of that in the compilation
    cache, and the last digits of a fit all change with PYTHONHASHSEED.
    """

    def loss(
        self, rng_key: Array, param_map: dict[str, Array], model: Callable, guide: Callable, *args: Any, **kwargs: Any
    ) -> Array:
        def particle(key: Array) -> Array:
            model_key, guide_key = jax.random.split(key)
            log_q, drawn = compute_log_probs(seed(guide, guide_key), args, kwargs, param_map)
            log_p, _ = compute_log_probs(replay(seed(model, model_key), drawn), args, kwargs, param_map)
            return sum((log_q.get(site, 0.0) - log_p.get(site, 0.0) for site in log_p | log_q), jnp.zeros(()))

        if self.num_particles == 1:
            return particle(rng_key)
        return jax.vmap(particle)(jax.random.split(rng_key, self.num_particles)).mean()
