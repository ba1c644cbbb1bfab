"""The marginal likelihood of one form's dynamics, with the ring weights integrated out.

The sums are first reduced to a few pseudo-observations, z = R w + noise with R'R = X'X, which say all that the rows
say of the weights w. Then z ~ N(0, scale^2 C), where C is a sum of fixed matrices times squared sizes, plus the trend.
The overall scale is integrated out as well. Functions take NumPy arrays, with any leading axes on the dynamics and a
trend for each along the last of them; or JAX arrays, for one value of the dynamics.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.trends.base import shapes_of, standardised
from wc_bayes.model.rings import Array

# Of the trace of C, added to its diagonal: a few rounding errors, which would otherwise break the factorisation.
JITTER = 3e-14
# The dynamics are kept inside these, so that nothing overflows.
LOWEST, HIGHEST = -16.0, 12.0
DIFFERENCE_STEP = 1e-5
# Every trend has this many shapes here, so that all share compiled code.
SHAPE_COUNTS = np.array([trend.n_shapes for trend in TRENDS.values()])
N_SHAPES = int(SHAPE_COUNTS.max())
PARAMETER_COUNTS = np.array([len(trend.parameters) for trend in TRENDS.values()])
N_PARAMETERS = int(PARAMETER_COUNTS.max())


class Marginal(NamedTuple):
    """Attributes:
    z, real: (observations,) their values, and 1 for each that is not padding.
    kernels, sizes: (kernels, observations, observations), and (kernels,) each one's place among the dynamics.
    fixed: The part of C that no dynamic scales.
    levels: (chains, observations, borders) the columns of R for each chain's levels.
    offset, share, anchor: As for `standardised`.
    trend_sizes, parameters: (chains,) and (chains, slots), the places of each chain's among the dynamics.
    rest, n_rest: The sum of squares that no weights can explain, and its degrees of freedom.
    n_rows, prior_count: The rows, and how many more the belief that the scale is 1 is worth.
    constant: The terms of the log evidence that no dynamic changes.
    """

    z: Array
    real: Array
    kernels: Array
    sizes: Array
    fixed: Array
    levels: Array
    offset: Array
    share: Array
    anchor: Array
    trend_sizes: Array
    parameters: Array
    rest: Array
    n_rest: Array
    n_rows: Array
    prior_count: Array
    constant: Array

    def trend_weights(self, trend: Array, dynamics: Array) -> tuple[Array, Array]:
        """The trend's independent effects on each chain's levels and on its states. `trend` is from `trend_codes`."""
        xp, parameters, trends = dynamics.__array_namespace__(), dynamics[..., self.parameters], list(TRENDS.values())
        if xp is not np:
            levels, states = _any_shapes(parameters, trend, self.offset, self.share, self.anchor)
        elif len(codes := set(np.ravel(trend).tolist())) == 1:
            one = trends[codes.pop()]
            shapes = shapes_of(one, N_SHAPES, parameters, self.offset, self.anchor)
            levels, states = standardised(shapes, one.n_shapes, self.share)
        else:
            shapes = np.empty((*parameters.shape[:-1], self.offset.shape[1], N_SHAPES))
            for code in codes:
                own = np.flatnonzero(trend == code)
                found = shapes_of(trends[code], N_SHAPES, parameters[..., own, :, :], self.offset, self.anchor)
                shapes[..., own, :, :, :] = found
            levels, states = standardised(shapes, SHAPE_COUNTS[trend, None, None], self.share)
        size = xp.exp(dynamics[..., self.trend_sizes])[..., None]
        return levels * size[..., None], states * size

    def trend_columns(self, trend: Array, dynamics: Array) -> Array:
        """(..., observations, chains times shapes): the same effects on z."""
        weights = self.trend_weights(trend, dynamics)[0]
        # One product for each chain, and not one for each of the dynamics too.
        flat = weights.reshape(-1, *weights.shape[-3:]).transpose(1, 2, 0, 3)
        columns = (self.levels @ flat.reshape(*flat.shape[:2], -1)).reshape(len(flat), len(self.z), *flat.shape[2:])
        return columns.transpose(2, 1, 0, 3).reshape(*weights.shape[:-3], len(self.z), -1)

    def covariance(self, dynamics: Array, columns: Array) -> tuple[Array, Array]:
        """C, and the variance of the noise on z."""
        xp, size = dynamics.__array_namespace__(), len(self.z)
        total = xp.exp(2 * dynamics[..., self.sizes]) @ self.kernels.reshape(len(self.sizes), -1)
        total = total.reshape(*total.shape[:-1], size, size)
        total += self.fixed
        # NumPy takes longer over a product with the same array's own transpose.
        total += columns @ columns.mT.copy()
        noise = xp.exp(2 * dynamics[..., NOISE]) + JITTER * (xp.einsum("...ii->...i", total) @ self.real)
        if xp is np:
            np.einsum("...ii->...i", total)[...] += noise[..., None] * self.real
            return total, noise
        return total + noise[..., None, None] * xp.diag(self.real), noise

    def squares(self, dynamics: Array, quadratic: Array) -> Array:
        """All that is unexplained, in units of the scale, from z' inv(C) z."""
        xp = dynamics.__array_namespace__()
        return quadratic + self.rest * xp.exp(-2 * dynamics[..., NOISE])

    def scale_squared(self, dynamics: Array, quadratic: Array) -> Array:
        """The vague intercept takes one degree of freedom."""
        return (self.squares(dynamics, quadratic) + self.prior_count) / (self.n_rows + self.prior_count - 1)

    def log_evidence(self, dynamics: Array, quadratic: Array, log_determinant: Array) -> Array:
        xp = dynamics.__array_namespace__()
        misfit = (self.n_rows + self.prior_count) * xp.log1p(self.squares(dynamics, quadratic) / self.prior_count)
        return self.constant - (misfit + log_determinant) / 2 - self.n_rest * dynamics[..., NOISE]


@jax.custom_jvp
def _any_shapes(parameters: Array, trend: Array, offset: Array, share: Array, anchor: Array) -> tuple[Array, Array]:
    """One program serves every trend."""
    branches = [partial(shapes_of, one, N_SHAPES) for one in TRENDS.values()]
    n_shapes = jnp.array(SHAPE_COUNTS)[trend]
    return standardised(jax.lax.switch(trend, branches, parameters, offset, anchor), n_shapes, share)


@_any_shapes.defjvp
def _shapes_tangents(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """By central differences. Differentiating every branch would take most of the time that a fit spends compiling."""
    steps = DIFFERENCE_STEP * np.vstack([np.zeros(N_PARAMETERS), np.eye(N_PARAMETERS), -np.eye(N_PARAMETERS)])
    found = _any_shapes(primals[0] + steps[:, None], *primals[1:])
    slopes = ((one[1 : 1 + N_PARAMETERS] - one[1 + N_PARAMETERS :]) / (2 * DIFFERENCE_STEP) for one in found)
    return tuple(one[0] for one in found), tuple(jnp.einsum("pc...,cp->c...", one, tangents[0]) for one in slopes)


def trend_codes(*names: str) -> np.ndarray:
    return np.array([list(TRENDS).index(name) for name in names])


def bounded(dynamics: Array) -> Array:
    xp = dynamics.__array_namespace__()
    return xp.minimum(xp.maximum(dynamics, LOWEST), HIGHEST)
