"""A change of variables under which the posterior of a model with `rings` is nearly Gaussian, and how it is found.

The posterior of the innovations depends on their scales in a way that no one Gaussian can follow. So the rest of the
model is approximated as Gaussian in the rings' coefficients, once, by Laplace's method. For any scales, that and the
recurrence's prior then give the coefficients a mean and a covariance, as the rows and the recurrence do in the default
model. The map takes standard normals to that distribution. It is exact as a change of variables, however rough the
approximation is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.modal.algebra import inverse_root
from wc_bayes.model.modal.ring_basis import Basis
from wc_bayes.model.rings import Array

# The mode and the hyperparameters are found in turn, until those move by less than this many of their sds.
MOST_ROUNDS, SETTLED = 30, 0.1
# The hyperparameters' objective is a mean over this many fixed draws of all else.
DRAWS = 16
# In the logarithm of a scale: the step of the differences that give the curvature, and the longest Newton step.
DIFFERENCE_STEP, LONGEST = 0.05, 1.0
# Gains in the log density under this many nats do not matter to a start.
TOLERANCE = 0.005
# No hyperparameter starts with a larger sd than this, lest an early draw overflow.
WIDEST_START = 1.0


class Curve(NamedTuple):
    """One call of `rings`: its basis, and the places of its two log scales among all the unconstrained values."""

    basis: Basis
    walk: int
    damped_slope: int


class Layout(NamedTuple):
    """Places among all the unconstrained values. Any that are in none of these are left as they are given.

    Attributes:
        hyperparameters: The sites that are constrained, as scales are. A joint mode would put those too low.
        innovations: Those of each of the `curves` in turn.
        others: The rest.
    """

    hyperparameters: np.ndarray
    innovations: np.ndarray
    others: np.ndarray
    curves: tuple[Curve, ...]

    @property
    def conditional(self) -> np.ndarray:
        """What Laplace's method approximates, given the hyperparameters."""
        return np.concatenate([self.innovations, self.others])

    def sd(self, values: Array) -> Array:
        """The prior sd of each coefficient."""
        return jnp.concatenate(
            [one.basis.sd(jnp.exp(values[one.walk]), jnp.exp(values[one.damped_slope])) for one in self.curves]
        )


class Transport(NamedTuple):
    """Laplace's approximation at the `mode`, which has all the unconstrained values.

    Attributes:
        root: R, where R'R is the precision that the rest of the model gives the innovations there.
        regression, factor: Given the innovations, the others' mean changes by this matrix, and their covariance has
            this lower factor.
    """

    mode: Array
    root: Array
    regression: Array
    factor: Array

    def __call__(self, layout: Layout, hyperparameters: Array, normals: Array) -> tuple[Array, Array]:
        """All the values, (..., size), from `normals` (..., conditional); and the log determinant of that map.

        With r the ratio of the coefficients' prior sds to those at the mode m, the innovations have the precision
        P = I + r R'R r, and the mean m / r + inv(P) (r m - m / r).
        """
        count, mode = len(layout.innovations), jnp.asarray(self.mode)
        values, centre = mode.at[layout.hyperparameters].set(hyperparameters), mode[layout.innovations]
        ratio = layout.sd(values) / layout.sd(mode)
        upper = _covariance_root(self.root * ratio)
        moved = ((ratio * centre - centre / ratio) @ upper + normals[..., :count]) @ upper.T
        others = mode[layout.others] + (ratio * moved) @ self.regression.T + normals[..., count:] @ self.factor.T
        values = jnp.broadcast_to(values, (*normals.shape[:-1], len(values)))
        values = values.at[..., layout.conditional].set(jnp.concatenate([centre / ratio + moved, others], axis=-1))
        return values, jnp.log(jnp.diagonal(self.factor)).sum() + jnp.log(upper.diagonal()).sum()


@jax.custom_jvp
def _covariance_root(root: Array) -> Array:
    """The upper triangle U with U U' = inv(I + A'A), for A the `root`.

    In single precision I + A'A may be too ill-conditioned to factorise. U is the lower half of Q, where [A; I] = Q R.
    """
    upper = jnp.triu(jnp.linalg.qr(jnp.vstack([root, jnp.eye(len(root))]))[0][len(root) :])
    return upper * jnp.sign(upper.diagonal())


@_covariance_root.defjvp
def _covariance_root_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The closed form needs no triangular solves, which BLAS would share among threads at a great cost."""
    upper = _covariance_root(*primals)
    half = (primals[0] @ upper).T @ (tangents[0] @ upper)
    return upper, -upper @ (jnp.triu(half + half.T) - jnp.diag(half.diagonal()))


def fitted_transport(potential: Callable[[Array], Array], layout: Layout, values: Array) -> tuple[Transport, Gaussian]:
    """The map, and a Gaussian over the hyperparameters and then the normals, from which SVI has little way to go.

    `potential` is minus the log density of all the unconstrained values, and the search starts at `values`.
    """
    conditional, size = layout.conditional, len(layout.conditional)
    half = np.random.default_rng(0).standard_normal((DRAWS // 2, size))
    normals = np.vstack([half, -half]) / np.sqrt(np.mean(half**2, axis=0))

    @quick_jit()
    def second_order(values: Array) -> tuple[Array, Array, Array]:
        (value, gradient), product = jax.linearize(jax.value_and_grad(potential), values)
        directions = np.eye(len(values))[conditional].astype(values.dtype)
        return value, gradient[conditional], jax.lax.map(lambda one: product(one)[1][conditional], directions)

    def marginal(hyperparameters: Array, transport: Transport) -> tuple[Array, Array]:
        drawn, log_determinant = transport(layout, hyperparameters, normals)
        return log_determinant - jax.lax.map(potential, drawn).mean(), drawn.mean(axis=0)

    first_order, values = quick_jit()(jax.value_and_grad(marginal, has_aux=True)), np.array(values, float)
    for _ in range(MOST_ROUNDS):
        transport = _laplace(second_order, layout, values)
        start = transport.mode[layout.hyperparameters]
        best, covariance_root = _best_hyperparameters(first_order, transport, start)
        if np.abs(np.linalg.solve(covariance_root, best - start)).max() < SETTLED:
            break
        values = np.array(first_order(best, transport)[0][1], float)
    factor = np.eye(len(best) + size)
    widths = np.linalg.norm(covariance_root, axis=1, keepdims=True)
    factor[: len(best), : len(best)] = covariance_root * np.minimum(WIDEST_START / widths, 1)
    return transport, Gaussian(np.append(best, np.zeros(size)), factor)


def _laplace(second_order: Callable, layout: Layout, values: np.ndarray) -> Transport:
    """At the mode given the hyperparameters in `values`."""
    places, mode = layout.conditional, values.copy()

    def objective(positions: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mode[places] = positions[0]
        value, gradient, hessian = (np.array(part, float) for part in second_order(mode))
        return _for_optimiser(-value, -gradient, hessian)

    best = maximise(objective, values[None, places], tolerance=TOLERANCE, most_steps=100)
    mode[places], precision = best.position[0], best.curvature[0]
    own, rest = slice(len(layout.innovations)), slice(len(layout.innovations), None)
    factor = inverse_root(precision[rest, rest])
    regression = -factor @ (factor.T @ precision[rest, own])
    sizes, axes = np.linalg.eigh(precision[own, own] + precision[own, rest] @ regression)
    return Transport(mode, np.sqrt(np.maximum(sizes - 1, 0))[:, None] * axes.T, regression, factor)


def _best_hyperparameters(first_order: Callable, transport: Transport, start: np.ndarray) -> Gaussian:
    """Their mode with the rest integrated out through the map, and the lower factor of their covariance there."""

    def objective(positions: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (value, _), gradient = first_order(positions[0], transport)
        stepped = [first_order(one, transport)[1] for one in positions + DIFFERENCE_STEP * np.eye(len(start))]
        gradient = np.array(gradient, float)
        return _for_optimiser(np.array(value, float), gradient, (gradient - np.array(stepped)) / DIFFERENCE_STEP)

    best = maximise(objective, start[None], tolerance=TOLERANCE, longest=LONGEST, most_steps=5)
    return Gaussian(best.position[0], inverse_root(best.curvature[0]))


def _for_optimiser(
    value: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one start, with the curvature's eigenvalues made positive. A point that overflows is as bad as can be."""
    if not all(np.isfinite(part).all() for part in (value, gradient, curvature)):
        return np.array([-np.inf]), np.zeros((1, len(gradient))), np.eye(len(gradient))[None]
    unit = np.sqrt(np.abs(np.diagonal(curvature)))
    unit = np.where(unit > 0, unit, 1)
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2 / unit / unit[:, None])
    axes = unit[:, None] * axes
    return value[None], gradient[None], (axes * np.maximum(np.abs(sizes), 1e-9) @ axes.T)[None]
