"""Plain NUTS on a formula alone, with noise of one size. It shares no code with the library's fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.optimize
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

CHAINS, WARM_UP, DRAWS = 4, 1000, 1000


def sampled(model: Callable[..., Any], *arguments: Any, seed: int = 0, **options: Any) -> dict[str, np.ndarray]:
    """The draws of each site, (chains, draws, ...)."""
    with jax.enable_x64(True):
        kernel = NUTS(model, **{"target_accept_prob": 0.95} | options)
        mcmc = MCMC(
            kernel,
            num_warmup=WARM_UP,
            num_samples=DRAWS,
            num_chains=CHAINS,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(seed), *arguments)
        return jax.device_get(mcmc.get_samples(group_by_chain=True))


def curve_draws(
    curve: Callable[..., Any], x: np.ndarray, y: np.ndarray, start: np.ndarray, prior_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Under normal priors around `start`: the values of least squares, NUTS's draws, and their largest R-hat.

    The noise's prior is flat in its logarithm. NUTS moves in the units of the covariance of least squares, without
    which it could not follow these ridges.
    """
    with jax.enable_x64(True):
        best = scipy.optimize.curve_fit(curve, x, y, start, x_scale=np.abs(start), method="trf", max_nfev=20000)[0]
        sd = float(np.sqrt(np.sum((y - curve(x, *best)) ** 2) / (len(y) - len(best))))
        slopes = np.array(jax.jacfwd(lambda values: curve(x, *values))(best)) / sd
    factor = np.linalg.inv(np.linalg.qr(np.vstack([slopes, np.diag(1 / prior_sd)])).R)

    def model() -> None:
        free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), (len(best) + 1,)))
        values = numpyro.deterministic("values", best + jnp.dot(factor, free[1:]))
        numpyro.factor("prior", dist.Normal(start, prior_sd).log_prob(values).sum())
        numpyro.sample("y", dist.Normal(curve(x, *values), sd * jnp.exp(free[0]), validate_args=False), obs=y)

    near = numpyro.infer.init_to_uniform(radius=0.1)
    draws = sampled(model, init_strategy=near, dense_mass=True, max_tree_depth=11)["values"]
    return best, draws.reshape(-1, len(best)), float(split_gelman_rubin(draws).max())
