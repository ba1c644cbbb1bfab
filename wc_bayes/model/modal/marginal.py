"""The marginal likelihood of one form's hyperparameters, with the ring weights and the overall scale integrated out.

The sufficient statistics are first reduced to a few pseudo-observations, z = R w + noise with R'R = X'X, which say all
that the rows say of the weights w. Then z ~ N(0, overall_scale^2 C), where C is a sum of fixed kernels times squared
scales, plus the trend. Methods take NumPy arrays, with any leading axes on the hyperparameters and a trend for each
along the last of those axes; or JAX arrays, for one value of the hyperparameters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.model import factors
from wc_bayes.model.modal.algebra import gaussian_terms
from wc_bayes.model.modal.formula_rows import FormulaTerm
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.trends.base import shapes_of, standardised
from wc_bayes.model.rings import Array

# Of the trace of C, added to its diagonal: a few rounding errors, which would otherwise break the factorisation.
JITTER = 3e-14
# The hyperparameters are kept inside these, so that nothing overflows.
LOWEST, HIGHEST = -16.0, 12.0
DIFFERENCE_STEP = 1e-5
# Every trend is given room for this many shapes and parameters, so that all share compiled code.
SHAPE_COUNTS = np.array([trend.n_shapes for trend in TRENDS.values()])
N_SHAPES, N_PARAMETERS = int(SHAPE_COUNTS.max()), max(len(trend.parameters) for trend in TRENDS.values())


class Hyperparameters(NamedTuple):
    """The noise and the scales are the logs of sds, in units of the overall scale.

    Attributes:
        scale: (kernels,).
        formula: A formula's parameters, standardised.
        trend_scale: (inputs,).
        trend_parameter: (parameters times inputs,), with each parameter of all the inputs in turn.
    """

    noise: Array
    scale: Array
    formula: Array
    trend_scale: Array
    trend_parameter: Array

    def bounded(self) -> "Hyperparameters":
        xp = self.scale.__array_namespace__()
        return Hyperparameters(*(xp.clip(one, LOWEST, HIGHEST) for one in self))._replace(formula=self.formula)


class Marginal(NamedTuple):
    """Everything that the density needs, in arrays that can be padded.

    Attributes:
        z, real: (observations,) their values, and 1 for each that is not padding.
        kernels: (kernels, observations, observations).
        fixed: The part of C that has no scale.
        levels: (inputs, observations, borders) the columns of R for each local trend's levels.
        offset, share, anchor, log_span: As for `shapes_of` and `standardised`.
        rest, n_rest: The sum of squares that no weights can explain, and its degrees of freedom.
        n_rows, prior_count: The rows, and how many more the belief that the overall scale is 1 is worth.
        constant: The terms of the log evidence that no hyperparameter changes.
        noise_covariance: That of the noise on z, over its variance, where that is not the identity. Only for JAX.
    """

    z: Array
    real: Array
    kernels: Array
    fixed: Array
    levels: Array
    offset: Array
    share: Array
    anchor: Array
    log_span: Array
    rest: Array
    n_rest: Array
    n_rows: Array
    prior_count: Array
    constant: Array
    formula: FormulaTerm | None = None
    noise_covariance: Array = None

    @property
    def sizes(self) -> list[int]:
        """Of each field of `Hyperparameters`, with room for any trend."""
        n_inputs = len(self.anchor)
        return [
            1,
            len(self.kernels),
            len(self.formula.centre) if self.formula else 0,
            n_inputs,
            N_PARAMETERS * n_inputs,
        ]

    def unpack(self, values: np.ndarray) -> Hyperparameters:
        """From vectors in the order of `Form.hyperparameters`, which may end early or go on."""
        ends = np.cumsum(self.sizes).tolist()
        whole = np.zeros((*values.shape[:-1], ends[-1]))
        whole[..., : values.shape[-1]] = values[..., : ends[-1]]
        held = np.clip(whole, LOWEST, HIGHEST)
        scale, _, *trend = (held[..., start:stop] for start, stop in zip(ends, ends[1:], strict=False))
        return Hyperparameters(held[..., 0], scale, whole[..., ends[1] : ends[2]], *trend)

    def trend_weights(self, trend: Array, values: Hyperparameters) -> tuple[Array, Array]:
        """The trend's independent effects on each input's levels and on its states. `trend` is from `trend_codes`."""
        xp, trends = values.scale.__array_namespace__(), list(TRENDS.values())
        parameters = values.trend_parameter.reshape(*values.trend_parameter.shape[:-1], N_PARAMETERS, -1).mT
        if xp is not np:
            levels, states = _any_shapes(parameters, trend, self.offset, self.share, self.anchor, self.log_span)
        elif len(codes := set(np.ravel(trend).tolist())) == 1:
            one = trends[codes.pop()]
            shapes = shapes_of(one, N_SHAPES, parameters, self.offset, self.anchor, self.log_span)
            levels, states = standardised(shapes, one.n_shapes, self.share)
        else:
            shapes = np.empty((*parameters.shape[:-1], self.offset.shape[1], N_SHAPES))
            for code in codes:
                own = np.flatnonzero(trend == code)
                found = shapes_of(
                    trends[code], N_SHAPES, parameters[..., own, :, :], self.offset, self.anchor, self.log_span
                )
                shapes[..., own, :, :, :] = found
            levels, states = standardised(shapes, SHAPE_COUNTS[trend, None, None], self.share)
        size = xp.exp(values.trend_scale)[..., None]
        return levels * size[..., None], states * size

    def trend_columns(self, trend: Array, values: Hyperparameters) -> Array:
        """(..., observations, inputs times shapes): the same effects on z."""
        if self.formula is not None:  # That takes the trend's place, and the trends would take long to compile.
            return values.scale.__array_namespace__().zeros((*values.noise.shape, len(self.z), 1))
        weights = self.trend_weights(trend, values)[0]
        # One product for each input, and not one for each value of the hyperparameters too.
        flat = weights.reshape(-1, *weights.shape[-3:]).transpose(1, 0, 3, 2)
        rows = (flat.reshape(len(flat), -1, flat.shape[-1]) @ self.levels.mT).reshape(*flat.shape[:3], len(self.z))
        return rows.swapaxes(0, 1).reshape(*weights.shape[:-3], -1, len(self.z)).mT

    def covariance(self, values: Hyperparameters, columns: Array) -> tuple[Array, Array]:
        """C, given the trend's columns; and the variance of the noise on z."""
        xp, size = values.scale.__array_namespace__(), len(self.z)
        total = xp.exp(2 * values.scale) @ self.kernels.reshape(len(self.kernels), -1)
        total = total.reshape(*total.shape[:-1], size, size)
        total += self.fixed
        # NumPy takes longer over a product with the same array's own transpose.
        total += columns @ columns.mT.copy()
        noise = xp.exp(2 * values.noise) + JITTER * (xp.einsum("...ii->...i", total) @ self.real)
        if xp is np:
            np.einsum("...ii->...i", total)[...] += noise[..., None] * self.real
            return total, noise
        return total + noise * (xp.diag(self.real) if self.noise_covariance is None else self.noise_covariance), noise

    def observations(self, values: Hyperparameters) -> Array:
        """z, less what a formula explains."""
        return self.z if self.formula is None else self.z - self.formula.effect(values.formula)

    def remainder(self, values: Hyperparameters) -> Array:
        """`rest`, at a formula's parameters."""
        return self.rest if self.formula is None else (self.rest + self.formula.added_squares(values.formula)).clip(0)

    def terms(self, trend: Array, values: Hyperparameters) -> tuple[Array, Array]:
        """z' inv(C) z and log det C."""
        return gaussian_terms(self.covariance(values, self.trend_columns(trend, values))[0], self.observations(values))

    def squares(self, values: Hyperparameters, quadratic: Array) -> Array:
        """All that is unexplained, from z' inv(C) z."""
        return quadratic + self.remainder(values) * values.scale.__array_namespace__().exp(-2 * values.noise)

    def overall_variance(self, values: Hyperparameters, quadratic: Array) -> Array:
        """The estimate of the overall scale's square. The vague intercept takes one degree of freedom."""
        return (self.squares(values, quadratic) + self.prior_count) / (self.n_rows + self.prior_count - 1)

    def log_evidence(self, values: Hyperparameters, quadratic: Array, log_determinant: Array) -> Array:
        """The log density of the rows, which is Student's t, from the `terms`."""
        xp = values.scale.__array_namespace__()
        misfit = (self.n_rows + self.prior_count) * xp.log1p(self.squares(values, quadratic) / self.prior_count)
        return self.constant - (misfit + log_determinant) / 2 - self.n_rest * values.noise

    def kl_to_prior(self, trend: Array, values: Hyperparameters) -> Array:
        """The paper's term for each ring, at the mean over the rows of the squared mean and of the variance."""
        xp, z = values.scale.__array_namespace__(), self.observations(values)
        covariance, noise = self.covariance(values, self.trend_columns(trend, values))
        inverse = xp.linalg.inv(covariance)
        solved = (inverse @ z[..., None])[..., 0]
        mean_square = xp.sum((self.z - noise[..., None] * solved) ** 2, axis=-1) / self.n_rows
        leverage = (1 - noise[..., None] * xp.einsum("...ii->...i", inverse)) @ self.real / self.n_rows
        variance = self.overall_variance(values, xp.sum(solved * z, axis=-1)) * noise * (1 + leverage)
        n_rings = xp.sum(self.share[0] > 0) - 1
        return n_rings * factors.kl_to_prior(mean_square, variance, xp.log(variance), xp.ones(()))


@jax.custom_jvp
def _any_shapes(
    parameters: Array, trend: Array, offset: Array, share: Array, anchor: Array, log_span: Array
) -> tuple[Array, Array]:
    """One program serves every trend."""
    branches = [partial(shapes_of, one, N_SHAPES) for one in TRENDS.values()]
    n_shapes = jnp.array(SHAPE_COUNTS)[trend]
    return standardised(jax.lax.switch(trend, branches, parameters, offset, anchor, log_span), n_shapes, share)


@_any_shapes.defjvp
def _shapes_tangents(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """By central differences. Differentiating every branch would take most of the time that a fit spends compiling."""
    steps = DIFFERENCE_STEP * np.vstack([np.zeros(N_PARAMETERS), np.eye(N_PARAMETERS), -np.eye(N_PARAMETERS)])
    found = _any_shapes(primals[0] + steps[:, None], *primals[1:])
    slopes = ((one[1 : 1 + N_PARAMETERS] - one[1 + N_PARAMETERS :]) / (2 * DIFFERENCE_STEP) for one in found)
    return tuple(one[0] for one in found), tuple(jnp.einsum("pc...,cp->c...", one, tangents[0]) for one in slopes)


def trend_codes(*names: str) -> np.ndarray:
    return np.array([list(TRENDS).index(name) for name in names])
