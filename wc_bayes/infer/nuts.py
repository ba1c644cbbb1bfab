"""NUTS on the hyperparameters, with the ring weights integrated out and drawn exactly afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy
from tqdm import tqdm

from wc_bayes.infer.diagnostics import check_chains
from wc_bayes.infer.guides import Gaussian, program_of
from wc_bayes.infer.modal.ridge import Straightening
from wc_bayes.infer.svi import Run
from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.learned.program import Process
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.rings import Array

CHAINS = 4
WARM_UP = 250
DRAWS = 500
# The log scales have steep lower tails, which want small steps.
TARGET_ACCEPTANCE = 0.95
# A path along a formula's curved ridge takes many short steps, and a Gaussian's draw may lie far from that ridge.
DEPTH, FORMULA_DEPTH, NEAR_MODE = 7, 10, 0.3
# Even this share of divergences cuts off the ends of a ridge. Such chains are run again, with shorter steps.
FEW_DIVERGENCES, CAREFUL_ACCEPTANCE = 0.0025, 0.995
# They are then thinned by up to this much: by less, if the first run's would have taken over so many gradients a draw.
MOST_THINNING, MOST_GRADIENTS = 4, 300


def run_nuts(
    process: Process | ModalProcess, start: Gaussian, run: Run, bends: Straightening | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The draws (chains, draws, hyperparameters), and which of them diverged.

    `bends` straightens a ridge of the last few hyperparameters, as in `modal/ridge.py`. A formula may come here with
    no one having asked for NUTS, so its chains are run again without being asked, too.
    """
    arguments, keys = (
        jax.tree.map(jnp.array, (process, start, bends)),
        jax.random.split(jax.random.key(run.seed), CHAINS),
    )

    def sampled(acceptance: float, thinning: int) -> list[np.ndarray]:
        each = tqdm(keys, "Sampling", leave=False, unit="chain", disable=not run.progress)
        chains = [jax.device_get(_chain(key, *arguments, acceptance, thinning, run.steps or DRAWS)) for key in each]
        whitened, *rest = map(np.array, zip(*chains, strict=True))
        return [start.centre + _bent(whitened, bends) @ start.factor.T, *rest]

    draws, diverging, gradients = sampled(TARGET_ACCEPTANCE, 1)
    thinning = min(MOST_THINNING, int(MOST_GRADIENTS / gradients.mean()))
    failed = diverging.mean() > FEW_DIVERGENCES or any(check.problem for check in check_chains(draws, diverging))
    if _has_formula(process) and failed and thinning:
        draws, diverging, _ = sampled(CAREFUL_ACCEPTANCE, thinning)
    return draws, diverging


def _has_formula(process: Process | ModalProcess) -> bool:
    return isinstance(process, ModalProcess) and process.marginal.formula is not None


def _bent(whitened: Array, bends: Straightening | None) -> Array:
    if bends is None:
        return whitened
    xp, size = whitened.__array_namespace__(), len(bends.axis)
    return xp.concatenate([whitened[..., :-size], bends.bent(whitened[..., -size:])], axis=-1)


@quick_jit(6)
def _chain(
    key: Array,
    process: Process | ModalProcess,
    start: Gaussian,
    bends: Straightening | None,
    acceptance: float,
    thinning: int,
    draws: int,
) -> list[Array]:
    """Each draw in the units of the Laplace approximation, whether it diverged, and the gradients that it took."""

    def potential(whitened: Array) -> Array:
        vector = start.centre + start.factor @ _bent(whitened, bends)
        values = process.unconstrained(vector) if isinstance(process, ModalProcess) else {"dynamics": vector}
        return potential_energy(program_of(process)[0], (process,), {"collapsed": True}, values)

    start_key, key = jax.random.split(key)
    initialise, advance = hmc(potential, algo="NUTS")
    reach, depth = (NEAR_MODE, FORMULA_DEPTH) if _has_formula(process) else (1.0, DEPTH)
    first = reach * jax.random.normal(start_key, start.centre.shape)
    state = initialise(first, WARM_UP, step_size=0.3, target_accept_prob=acceptance, max_tree_depth=depth, rng_key=key)

    def step(state: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        state = jax.lax.fori_loop(0, jnp.where(state.i < WARM_UP, 1, thinning), lambda _, one: advance(one), state)
        return state, (state.z, state.diverging, state.num_steps)

    return [one[WARM_UP:] for one in jax.lax.scan(step, state, length=WARM_UP + draws)[1]]
