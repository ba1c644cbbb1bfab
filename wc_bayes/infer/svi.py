"""NumPyro's SVI with AdaBelief, as one compiled loop that takes the data as arguments."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpyro.infer import SVI
from tqdm import tqdm

from wc_bayes.errors import DivergenceError
from wc_bayes.infer.elbo import OrderedELBO
from wc_bayes.infer.guides import Gaussian, program_of
from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.learned.program import Process
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.rings import Array

# Steps between returns to Python, where the progress bar moves and Ctrl-C is heard.
BLOCK_STEPS = 500
# So few steps, on so few pseudo-observations, take far less time than optimising their machine code would.
FEW_STEPS, FEW_OBSERVATIONS = 50, 128
# The largest root mean square of a gradient, so that one wild draw cannot throw the parameters away.
CLIP = 10.0


class Run(NamedTuple):
    """The user's choices for an engine."""

    seed: int
    steps: int | None = None
    learning_rate: float | None = None
    progress: bool = False


class Schedule(NamedTuple):
    """The rate falls to zero over `steps`. Then come `frozen` more, whose losses are those of the final guide.

    A gradient well under `slight` is not scaled up to a full step, as rounding errors would be at an exact optimum.
    """

    steps: int
    learning_rate: float
    frozen: int = 0
    slight: float = 1e-16


def run_svi(
    process: Process | ModalProcess, start: Gaussian | None, schedule: Schedule, run: Run, *, collapsed: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The learned parameters, and the loss at each step."""
    process, start = jax.device_put((process, start))
    total = schedule.steps + schedule.frozen
    arguments, losses = (run.seed, process, start, schedule, collapsed), []
    # A fit of one block starts inside it. A longer one must hand every block a state, or compile twice.
    state = _begin(*arguments) if total > BLOCK_STEPS else None
    small = isinstance(process, ModalProcess) and len(process.marginal.z) <= FEW_OBSERVATIONS
    advance = _advance_briefly if small and total <= FEW_STEPS else _advance
    with tqdm(desc="Fitting", total=total, leave=False, delay=2, disable=not run.progress) as bar:
        for done in range(0, total, BLOCK_STEPS):
            count = min(BLOCK_STEPS, total - done)
            state, parameters, block = advance(state, count, *arguments)
            losses.append(np.array(block)[:count])
            if not (np.isfinite(losses[-1]).all() and all(np.isfinite(v).all() for v in parameters.values())):
                raise diverged(f"its loss stopped being a number by step {done + count:,}", schedule)
            bar.update(count)
    return {name: np.array(value) for name, value in parameters.items()}, np.concatenate(losses)


def diverged(how: str, schedule: Schedule) -> DivergenceError:
    return DivergenceError(
        f"the fit diverged: {how}; lower learning_rate from {schedule.learning_rate:g}, or simplify the model"
    )


def check_progress(losses: np.ndarray, moved: np.ndarray | None, schedule: Schedule, tolerance: float) -> None:
    """Refuse a fit that ended far worse than it began, or whose parameters never `moved`, unless that is None."""
    first = losses[:3].min()
    if np.median(losses[-max(len(losses) // 20, 3) :]) > first + abs(first) / 2 + tolerance:
        raise diverged("it ended worse than it started", schedule)
    if moved is not None and np.allclose(moved, 0, rtol=0, atol=1e-6):
        raise ValueError(
            "the fit never left its starting values; raise learning_rate or steps, and check that the base model "
            "has a gradient at its starting weights"
        )


def _svi(process: Process | ModalProcess, start: Gaussian | None, schedule: Schedule, collapsed: bool) -> SVI:
    def rate(step: Array) -> Array:
        warmed = jnp.minimum(1, 50 * (step + 1) / schedule.steps)
        return schedule.learning_rate * warmed * (1 + jnp.cos(jnp.pi * jnp.minimum(step / schedule.steps, 1))) / 2

    optimiser = optax.chain(optax.clip_by_block_rms(CLIP), optax.adabelief(rate, eps=schedule.slight))
    model, guide = program_of(process)
    return SVI(model, partial(guide, start=start), optimiser, OrderedELBO(), collapsed=collapsed)


@quick_jit(4)
def _begin(
    seed: int, process: Process | ModalProcess, start: Gaussian | None, schedule: Schedule, collapsed: bool
) -> Any:
    return _svi(process, start, schedule, collapsed).init(jax.random.key(seed), process)


def _steps(
    state: Any,
    count: int,
    seed: int,
    process: Process | ModalProcess,
    start: Gaussian | None,
    schedule: Schedule,
    collapsed: bool,
) -> tuple[Any, dict[str, Array], Array]:
    svi = _svi(process, start, schedule, collapsed)
    # This also tells the object about the parameters' constraints, so it is needed even with a state.
    first = svi.init(jax.random.key(seed), process)

    def step(at: int, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        state, loss = svi.update(carried[0], process)
        return state, carried[1].at[at].set(loss)

    state, losses = jax.lax.fori_loop(0, count, step, (state or first, jnp.zeros(BLOCK_STEPS)))
    return state, svi.get_params(state), losses


_advance, _advance_briefly = (quick_jit(6, optimised=optimised)(_steps) for optimised in (True, False))
