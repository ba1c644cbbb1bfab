"""What predictions need under either loss: states far from the data, and the base model on many rows."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.errors import DivergenceError, FitWarning
from wc_bayes.model import factors
from wc_bayes.model.forecast import Labels
from wc_bayes.model.learned.architecture import Architecture
from wc_bayes.model.learned.base_models import BaseModel, Polynomial
from wc_bayes.model.rings import Array

# A recurrence that is not linear must be stepped through every ring on the way.
MAX_STEPPED_RINGS = 2**17
OVERFLOW = 1e100
# A roll-out has run away when its weights outgrow a steady drift from their size in the data by this factor.
RUNAWAY = 3.0
RUNAWAY_PROBLEM = (
    "the learned recurrence runs away past the data, so predictions there mean little; predict nearer to the data, "
    'or use recurrence="matrix" with loss="elbo", whose weights cannot grow, or recurrence="modal"'
)
# Each draw becomes a Gaussian with this share of the variance, so that the predictive density is smooth.
KERNEL_SHARE = 0.1
# Rows go through the compiled base model in blocks of one size.
BLOCK_ROWS = 256


def stepped(architecture: Architecture, parameters: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """The states of these rings."""
    if (last := rings.max(initial=0)) >= MAX_STEPPED_RINGS:
        raise ValueError(
            f"a row lies in ring {last:,.0f}, and this recurrence is stepped through at most "
            f'{MAX_STEPPED_RINGS:,}; predict nearer to the data, or use recurrence="modal"'
        )
    length = 1 << max(int(last), 2 * architecture.n_rings).bit_length()
    with jax.enable_x64(True):
        return np.array(_roll_out(architecture, jnp.array(parameters), length))[rings.astype(int)]


def bounded(states: np.ndarray, rings: np.ndarray) -> np.ndarray:
    if (overflowed := ~(np.abs(states) < OVERFLOW).all(axis=1)).any():
        raise DivergenceError(
            f"the roll-out overflows by ring {rings[overflowed][0]:,.0f}, as the learned recurrence grows "
            'without bound; predict nearer to the data, lower extra_dimensions, or use recurrence="modal"'
        )
    return states


def growth(sizes: np.ndarray, inside: float, rings: np.ndarray, n_rings: int) -> float:
    """The most that the weights' `sizes` at `rings` exceed a steady drift from their greatest size `inside`."""
    return float(np.max(sizes / np.maximum(np.abs(rings) / n_rings, 1), initial=0) / max(inside, 1))


def warn_of_runaway(found: float) -> None:
    if found > RUNAWAY:
        warnings.warn(RUNAWAY_PROBLEM, FitWarning, stacklevel=2)


def apply_base(base: BaseModel, weights: np.ndarray, which: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(draws, rows, outputs), for weights (draws, rings, weights) of which each row takes the ring `which`."""
    with jax.enable_x64(True):
        found = [np.array(_apply(base, _padded(weights[:, which[rows]]), _padded(x[rows]))) for rows in _blocks(len(x))]
    return _finite(np.concatenate(found, axis=1)[:, : len(x)])


def linearise(base: BaseModel, mu: np.ndarray, sigma: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output at mu, and J diag(sigma^2) J', for each row."""
    with jax.enable_x64(True):
        blocks = [_linearise(base, *(_padded(a[rows]) for a in (mu, sigma, x))) for rows in _blocks(len(x))]
    mean, covariance = (np.concatenate(parts)[: len(x)] for parts in zip(*blocks, strict=True))
    return _finite(mean), _finite(covariance, OVERFLOW**3)


def smoothed(drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and a variance for Gaussians whose mixture has the mean and variance of the draws."""
    mean = drawn.mean(axis=0)
    return mean + (1 - KERNEL_SHARE) ** 0.5 * (drawn - mean), KERNEL_SHARE * drawn.var(axis=0)


def weight_names(base: BaseModel, labels: Labels) -> list[str]:
    if not isinstance(base, Polynomial):
        return [f"weight {at}" for at in range(base.n_weights)]
    terms = [" * ".join(labels.features[at] for at in term) or "intercept" for term in base.terms()]
    return [f"{term} ({at})" for at in range(base.n_outputs) for term in terms] if base.n_outputs > 1 else terms


def parameter_names(architecture: Architecture) -> list[str]:
    with jax.enable_x64(True):
        shapes = architecture.shapes()
    return [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')}{list(index)}"
        for path, leaf in jax.tree.leaves_with_path(shapes)
        for index in np.ndindex(leaf.shape)
    ]


_roll_out = jax.jit(Architecture.roll_out, static_argnums=(0, 2))


@partial(jax.jit, static_argnums=0)
def _apply(base: BaseModel, weights: Array, x: Array) -> Array:
    return jax.vmap(jax.vmap(base.apply), (0, None))(weights, x)


@partial(jax.jit, static_argnums=0)
def _linearise(base: BaseModel, mu: Array, sigma: Array, x: Array) -> tuple[Array, Array]:
    jacobian = jax.vmap(jax.jacrev(base.apply))(mu, x)
    return jax.vmap(base.apply)(mu, x), factors.linearised_covariance(jacobian, sigma, 0.0)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, max(count, 1), BLOCK_ROWS)]


def _padded(values: np.ndarray) -> np.ndarray:
    """A copy with BLOCK_ROWS along the last axis but one."""
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, BLOCK_ROWS - values.shape[-2]), (0, 0)])


def _finite(values: np.ndarray, limit: float = OVERFLOW**1.5) -> np.ndarray:
    if not (np.abs(values) < limit).all():
        raise DivergenceError(
            "the base model overflows or gives NaN at the rolled-out weights; predict nearer to the data, "
            "or use a base_model that is defined for all weights"
        )
    return values
