"""NUTS on the hyperparameters, with the ring weights integrated out and drawn exactly afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy
from tqdm import tqdm

from wc_bayes.infer.compiling import quick_jit
from wc_bayes.infer.guides import Gaussian, program_of
from wc_bayes.infer.svi import Run
from wc_bayes.model.learned.program import Process
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.rings import Array

CHAINS = 4
WARM_UP = 250
DRAWS = 500
# The log scales have steep lower tails, which want small steps.
TARGET_ACCEPTANCE = 0.95


def run_nuts(process: Process | ModalProcess, start: Gaussian, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The draws (chains, draws, hyperparameters), and which of them diverged."""
    arguments = jax.tree.map(jnp.array, (process, start))
    keys = tqdm(
        jax.random.split(jax.random.key(run.seed), CHAINS),
        "Sampling",
        leave=False,
        unit="chain",
        disable=not run.progress,
    )
    chains = [jax.device_get(_chain(key, *arguments, run.steps or DRAWS)) for key in keys]
    whitened, diverging = map(np.array, zip(*chains, strict=True))
    return start.centre + whitened @ start.factor.T, diverging


@quick_jit(3)
def _chain(key: Array, process: Process | ModalProcess, start: Gaussian, draws: int) -> tuple[Array, Array]:
    """Sampled in the units of the Laplace approximation, and started from a draw of it."""

    def potential(whitened: Array) -> Array:
        vector = start.centre + start.factor @ whitened
        values = process.unconstrained(vector) if isinstance(process, ModalProcess) else {"dynamics": vector}
        return potential_energy(program_of(process)[0], (process,), {"collapsed": True}, values)

    start_key, key = jax.random.split(key)
    initialise, advance = hmc(potential, algo="NUTS")
    first = jax.random.normal(start_key, start.centre.shape)
    state = initialise(
        first, WARM_UP, step_size=0.3, target_accept_prob=TARGET_ACCEPTANCE, max_tree_depth=7, rng_key=key
    )

    def step(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging)

    whitened, diverging = jax.lax.scan(step, state, length=WARM_UP + draws)[1]
    return whitened[WARM_UP:], diverging[WARM_UP:]
