"""The posterior of a formula alone, with noise of one size. It shares no code with the library's fit."""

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
from scipy import special, stats

CHAINS, WARM_UP, DRAWS = 4, 1000, 1000
# The nodes of a quadrature along each axis, in sds.
NODES = np.linspace(-10, 10, 401)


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


def grid_draws(
    curve: Callable[..., Any], x: np.ndarray, y: np.ndarray, start: np.ndarray, prior_sd: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """From the same posterior by quadrature, for a curve that is its first parameter times a function of two more.

    The noise and that factor are integrated out, with its prior taken as flat over its conditional spread. The grid
    follows the ridge: for each value of the second parameter, it is centred on the third's best value.
    """

    def given(second: float, thirds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best factor, the residual sum of squares, and the sum of squares of what that factor multiplies."""
        shapes = np.asarray(curve(x, 1.0, second, thirds[:, None]))
        factor = shapes @ y / (size := np.sum(shapes**2, axis=1))
        return factor, np.sum((y - factor[:, None] * shapes) ** 2, axis=1), size

    with jax.enable_x64(True):
        if len(best) != 3 or not np.allclose(curve(x, *best), best[0] * curve(x, 1.0, *best[1:])):
            raise ValueError("the quadrature needs a curve of three parameters that is in proportion to the first")
        slopes = np.array(jax.jacfwd(lambda values: curve(x, *values))(best)) / np.std(y - curve(x, *best))
        # The second's sd is its marginal one, and the third's is given the second.
        triangle = np.linalg.qr(slopes[:, [0, 2, 1]]).R
        third_sd, second_sd = 1 / np.abs(triangle.diagonal()[1:])
        rows = []
        for second in best[1] + second_sd * NODES:
            guess = best[2] - triangle[1, 2] / triangle[1, 1] * (second - best[1])
            centre = scipy.optimize.minimize_scalar(
                lambda third, second=second: given(second, np.array([third]))[1][0], (guess, guess + third_sd)
            ).x
            thirds = centre + third_sd * NODES
            rows.append(np.column_stack([0 * thirds + second, thirds, *given(second, thirds)]))
    second, third, factor, squares, size = np.vstack(rows).T
    values, freedom, random = np.column_stack([factor, second, third]), len(y) - 1, np.random.default_rng(0)
    density = stats.norm.logpdf(values, start, prior_sd).sum(axis=1) - (freedom * np.log(squares) + np.log(size)) / 2
    chosen = random.choice(len(values), 100_000, p=special.softmax(density))
    draws = values[chosen]
    draws[:, 0] += np.sqrt(squares / size / freedom)[chosen] * random.standard_t(freedom, len(chosen))
    return draws
