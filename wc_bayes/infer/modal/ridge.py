"""A change of variables that straightens a curved ridge of a formula's posterior, so that NUTS can take long steps.

In the units u of the Laplace approximation, the formula's curve at u is, to second order, its tangents times
u + G(u, u) / 2. G is the parameter-effects curvature of Bates and Watts (1980). So NUTS moves in v, with
u = v - G(v, v) / 2. The axes are ordered, and each is moved only by those before it, so the Jacobian is 1.

A very thin ridge leaves that parabola within a few sds. So along the first axis the others are moved further, by a
polynomial through their best values there.
"""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.least_squares import Point, Problem
from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.rings import Array

# The tensor has the cube of the parameters' number. A plate's many parameters do not lie on one ridge.
MOST_PARAMETERS = 16
# Of a central difference, in posterior sds.
STEP = 1e-2
# Where along the first axis the ridge is found, in posterior sds.
PLACES = np.linspace(-3, 3, 12)
# The polynomial levels off at this many sds. If it went on, it would hide a long tail from chains that seem sound.
REACH = 4.0


class Straightening(NamedTuple):
    """u is v, plus the sum of `bends`[i, j, k] v[j] v[k], plus the polynomial `path` in the place along `axis`."""

    bends: Array
    axis: Array
    path: Array

    def bent(self, v: Array) -> Array:
        second = v.__array_namespace__().einsum("ijk,...j,...k->...i", self.bends, v, v)
        return v + second + _powers(v @ self.axis) @ self.path


def _powers(place: Array) -> Array:
    levelled = place / (1 + (place / REACH) ** 16) ** (1 / 16)
    return place.__array_namespace__().stack([levelled**3, levelled**4, levelled**5], axis=-1)


def straightening(problem: Problem, best: Point) -> Straightening | None:
    """The problem's errors must be in sds of the noise."""
    factor, size = best.factor(), best.parameters.shape[1]
    if not 1 < size <= MOST_PARAMETERS or problem.formula.plated:
        return None

    def slopes(centres: np.ndarray) -> np.ndarray:
        ends = centres[:, None] + STEP * np.vstack([factor.T, -factor.T])
        errors = problem.errors(ends.reshape(-1, size)).reshape(len(centres), 2, size, -1)
        return (errors[:, 0] - errors[:, 1]) / (2 * STEP)

    second = (slopes(best.parameters + STEP * factor.T) - slopes(best.parameters - STEP * factor.T)) / (2 * STEP)
    curvature = np.nan_to_num(np.einsum("ir,jkr->ijk", slopes(best.parameters)[0], second))
    # The axes that cause the most bending come first.
    axes = np.linalg.eigh(np.einsum("ijk,ilk->jl", curvature, curvature))[1][:, ::-1]
    i, j, k = np.indices(curvature.shape)
    ordered = np.einsum("ijk,ia,jb,kc->abc", curvature, axes, axes, axes, optimize=True) * (j < i) * (k < i)
    bends = -np.einsum("abc,ia,jb,kc->ijk", ordered, axes, axes, axes, optimize=True) / 2
    parabola = Straightening(bends, axes[:, 0], np.zeros((_powers(PLACES).shape[1], size)))
    starts = best.parameters + parabola.bent(np.outer(PLACES, axes[:, 0])) @ factor.T
    moves, misfit = _across(problem, starts, factor @ axes[:, 1:])
    # A place counts by the posterior's density there.
    weight = np.exp((best.misfit[0] - misfit).clip(max=0) / 2)[:, None]
    path = np.linalg.lstsq(weight * _powers(PLACES), weight * moves)[0]
    return parabola._replace(path=path @ axes[:, 1:].T)


def _across(problem: Problem, starts: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best move from each start along these directions, and the misfit there."""

    def objective(moves: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parameters = starts.copy()
        parameters[which] += moves @ directions.T
        point = problem.at(parameters).take(which)
        return -point.misfit, point.gradient @ directions, directions.T @ point.curvature() @ directions

    found = maximise(objective, np.zeros((len(starts), directions.shape[1])), tolerance=1e-4, most_steps=50)
    return found.position, -found.value
