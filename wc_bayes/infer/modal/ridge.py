"""A change of variables that straightens a curved ridge of a formula's posterior, so that NUTS can take long steps.

In the units u of the Laplace approximation, the formula's curve at u is, to second order, its tangents times
u + G(u, u) / 2. G is the parameter-effects curvature of Bates and Watts (1980). So NUTS moves in v, with
u = v - G(v, v) / 2. The axes are ordered, and each is moved only by those before it, so the Jacobian is 1.
"""

import numpy as np

from wc_bayes.infer.modal.least_squares import Point, Problem

# The tensor has the cube of the parameters' number. A plate's many parameters do not lie on one ridge.
MOST_PARAMETERS = 16
# Of a central difference, in posterior sds.
STEP = 1e-2


def straightening(problem: Problem, best: Point) -> np.ndarray | None:
    """B, for which u[i] = v[i] + the sum of B[i, j, k] v[j] v[k]."""
    factor, size = best.factor(), best.parameters.shape[1]
    if size > MOST_PARAMETERS or problem.formula.plated:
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
    return -np.einsum("abc,ia,jb,kc->ijk", ordered, axes, axes, axes, optimize=True) / 2
