"""The one optimiser: damped Newton steps, from several starts at once.

It finds the mode of a form's hyperparameters, of the noise's profile, of a clock's rates and of a formula's parameters.
Each of those supplies a curvature that is positive definite, such as the Fisher, average or Gauss-Newton information.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From positions, (starts, size), and the numbers of the starts that they belong to: values, gradients and curvatures.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

# A start is given up if this many more steps as good as its next would leave it hopelessly far below the best.
PATIENCE = 8


class Optimum(NamedTuple):
    """Each field has a first axis of starts."""

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def maximise(
    objective: Objective,
    starts: np.ndarray,
    *,
    tolerance: float,
    longest: float = np.inf,
    limits: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf),
    hopeless: float = np.inf,
    most_steps: int = 30,
) -> Optimum:
    """A step that fails is tried again shorter, and turned toward the gradient as in Marquardt's method.

    Args:
        tolerance: A start has converged once its next step promises a smaller gain than this.
        longest: The most that one step may change any coordinate.
        limits: Between which the coordinates are kept.
        hopeless: How far below the best value a start may end and still matter.
    """
    at = np.arange(len(starts))
    best = Optimum(starts := np.clip(starts, *limits), *objective(starts, at))
    length, damping = np.ones(len(at)), np.full(len(at), 1e-3)
    for _ in range(most_steps):
        position, value, gradient, curvature = (one[at] for one in best)
        free = np.where(gradient > 0, position < limits[1], position > limits[0])
        unit = free * np.einsum("sii->si", curvature) ** -0.5
        scaled, eye = curvature * unit[:, :, None] * unit[:, None], np.eye(starts.shape[1])
        dampings = np.array([0 * damping[at] + 1e-14, damping[at]])[..., None, None]
        newton, step = unit * np.linalg.solve(scaled + dampings * eye, (unit * gradient)[..., None])[..., 0]
        share = 1 / np.maximum(np.abs(step).max(axis=1) / longest, 1)
        promise = share * np.sum(newton * gradient, axis=1)
        going = (length[at] * promise > 2 * tolerance) & (value + PATIENCE * promise > best.value.max() - hopeless)
        moved, at = np.clip(position + (length[at] * share)[:, None] * step, *limits)[going], at[going]
        if not len(at):
            break
        trial = Optimum(moved, *objective(moved, at))
        better = trial.value > best.value[at]
        for kept, new in zip(best, trial, strict=True):
            kept[at[better]] = new[better]
        length[at] = np.where(better, np.minimum(2 * length[at], 1), length[at] / 4)
        damping[at] = np.where(better, np.maximum(damping[at] / 4, 1e-15), 4 * damping[at])
    return best
