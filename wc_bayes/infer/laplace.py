"""The mode of the modal model's dynamics, and the Gaussian there. SVI and NUTS start from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpyro.infer.util import log_density

from wc_bayes.errors import DivergenceError
from wc_bayes.infer.compiling import quick_jit
from wc_bayes.infer.guides import Gaussian
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.program import ring_model
from wc_bayes.model.rings import Array

HESSIAN_STEP = 1e-3
# A flat or negative curvature at the mode is taken as a little wider than the prior, whose curvature is 1.
LEAST_CURVATURE = 0.5
# The search stops when this many steps together gained less than SETTLED nats.
PATIENCE, SETTLED = 3, 0.02


class Peak(NamedTuple):
    """The standardised dynamics at the mode. `height` is the log joint density, less the prior's constant."""

    process: ModalProcess
    standard: np.ndarray
    height: float


class Potential:
    """Minus the log joint density of the collapsed model, and its gradient."""

    def __init__(self, process: ModalProcess) -> None:
        self._process = jax.tree.map(jnp.array, process)

    def __call__(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.asarray(_value_and_gradient(standard.copy(), self._process))
        return (float(found[0]), found[1:]) if np.isfinite(found).all() else (np.inf, np.zeros(len(standard)))


def find_peak(process: ModalProcess, *starts: np.ndarray) -> Peak:
    """Climb from the best of the starting points."""
    potential = Potential(process)
    start = min(starts, key=lambda standard: potential(standard)[0])
    # The noise is known far better than anything else, in proportion to the rows.
    scale = np.ones(len(start))
    scale[:2] = (
        1 + np.array([4, 0.1]) * process.statistics.count.sum() * (process.modes.priors.noise_spread > 0)
    ) ** -0.25
    values: list[float] = []

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(start + scale * step)
        return min(value, 1e30), scale * gradient

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if len(values) > 2 * PATIENCE and values[-1 - PATIENCE] - values[-1] < SETTLED:
            raise StopIteration

    options = {"maxiter": 200, "maxcor": 30, "ftol": 0, "gtol": 0.01}
    found = scipy.optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", callback=watch, options=options)
    if found.fun >= 1e30:
        raise DivergenceError("the model's density is not a number on these data; lower n_rings or beta")
    return Peak(process, start + scale * found.x, -found.fun + len(start) * np.log(2 * np.pi) / 2)


def laplace(peak: Peak) -> Gaussian:
    """The Hessian comes from differences of the gradient, which saves compiling a second derivative."""
    potential, steps = Potential(peak.process), HESSIAN_STEP * np.eye(len(peak.standard))
    hessian = np.array([potential(peak.standard + step)[1] - potential(peak.standard - step)[1] for step in steps])
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (4 * HESSIAN_STEP))
    return Gaussian(peak.standard, np.linalg.cholesky(axes / np.maximum(curvatures, LEAST_CURVATURE) @ axes.T))


@quick_jit()
def _value_and_gradient(standard: Array, process: ModalProcess) -> Array:
    def potential(standard: Array) -> Array:
        return -log_density(ring_model, (process,), {"collapsed": True}, {"dynamics": standard})[0]

    value, gradient = jax.value_and_grad(potential)(standard)
    return jnp.append(value, gradient)
