"""The posterior mode of a form's hyperparameters, and the Laplace approximation there. SVI and NUTS start from it.

The curvature is the average information of Gilmour, Thompson and Cullis (1995). It needs one inverse for each step and
no compiling, so the search can afford many small fits. In the formulas, S is the covariance of the rows, dS its
derivative in one hyperparameter, and a = inv(S) y. The gradient is (a' dS a - trace(inv(S) dS)) / 2, and the
information is half the product (dS a)' inv(S) (dS a) for each pair.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.modal.algebra import cholesky, inverse_root, pivoted_cholesky
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.marginal import HIGHEST, LOWEST, Hyperparameters, Marginal
from wc_bayes.model.modal.priors import Normal
from wc_bayes.model.modal.regression import Regression

# The most that one step may change a hyperparameter. The gain in nats at which the steps stop, and the same where each
# must integrate a local block out again.
LONGEST_STEP, TOLERANCE, LOCAL_TOLERANCE = 2.0, 0.05, 0.5
DIFFERENCE_STEP = 1e-6
# Directions of the shared weights that the rows determine less than this take nothing from a local block.
LEAST_LEVERAGE = 1e-3


class Laplace(NamedTuple):
    """For each form: the mode, the lower factor of the covariance there, and the log evidence that they give."""

    centre: np.ndarray
    factor: np.ndarray
    evidence: np.ndarray


class LocalOptimum(NamedTuple):
    """The `regression` at the mode of its block's scales, with the other `values` there.

    `covariance` is the Laplace approximation's for the logs of the noise's sd and of those scales.
    """

    regression: Regression
    values: np.ndarray
    covariance: np.ndarray


class Derivatives(NamedTuple):
    """Of the log evidence, for a stack of hyperparameters. `of_overall` is the gradient of the log overall scale."""

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    of_overall: np.ndarray


def find_modes(
    marginal: Marginal,
    trends: np.ndarray,
    prior: Normal,
    starts: np.ndarray,
    power: float = 1.0,
    hopeless: float = 12.0,
) -> Laplace:
    """`trends`, `prior` and `starts` have a first axis of forms. `hopeless` is in nats."""

    def log_posterior(values: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found, sd = derivatives(marginal, trends[at], values), prior.sd[at]
        standard = (values - prior.mean[at]) / sd
        curvature = power * found.information + np.eye(sd.shape[1]) / sd[..., None] ** 2
        return power * found.value - np.sum(standard**2, axis=1) / 2, power * found.gradient - standard / sd, curvature

    limits = LOWEST, HIGHEST
    found = maximise(log_posterior, starts, tolerance=TOLERANCE, longest=LONGEST_STEP, limits=limits, hopeless=hopeless)
    factor = np.array(list(map(inverse_root, found.curvature)))
    return Laplace(found.position, factor, found.value + np.log(np.einsum("fii->fi", factor) / prior.sd).sum(axis=1))


def find_local_mode(regression: Regression, trend: np.ndarray, prior: Normal, start: np.ndarray) -> LocalOptimum:
    """The joint mode of one form's hyperparameters and of the scales of its local block."""
    local, size = regression.form.local, len(start)
    assert local is not None
    prior, first = Normal(*map(np.append, prior, local.prior)), np.append(start, np.log(local.scales))
    # From the values to what their priors are on.
    to_prior = np.eye(len(first))
    to_prior[size:, NOISE] = not local.prior_by_noise
    # The best regression so far, with its log posterior and its derivatives.
    best: list[tuple[float, Regression, Derivatives]] = []

    def log_posterior(values: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moved = not np.array_equal(values[0, size:], first[size:])
        own = (
            replace(regression, form=regression.form.with_local_scales(np.exp(values[0, size:])))
            if moved
            else regression
        )
        found = derivatives(own.marginal, trend, values[:, :size], own)
        standard = (values @ to_prior.T - prior.mean) / prior.sd
        slopes = to_prior / prior.sd[:, None]
        posterior = (
            found.value - np.sum(standard**2) / 2,
            found.gradient - standard @ slopes,
            found.information + slopes.T @ slopes,
        )
        best[:] = [max([*best, (posterior[0].item(), own, found)], key=lambda one: one[0])]
        return posterior

    low, high = (
        np.append(np.full(size, own), np.full(len(local.scales), other))
        for own, other in zip((LOWEST, HIGHEST), local.limits, strict=True)
    )
    found = maximise(log_posterior, first[None], tolerance=LOCAL_TOLERANCE, longest=LONGEST_STEP, limits=(low, high))
    (_, regression, at_mode), eye = best[0], np.eye(len(first))
    factor = np.vstack([eye[NOISE] + at_mode.of_overall[0], eye[size:]]) @ inverse_root(found.curvature[0])
    return LocalOptimum(regression, found.position[0, :size], factor @ factor.T)


def derivatives(
    marginal: Marginal, trends: np.ndarray, values: np.ndarray, with_local: Regression | None = None
) -> Derivatives:
    """In `values`, (forms, hyperparameters). For one form, the log scales of a regression's local block may follow."""
    named, (count, size) = marginal.unpack(values), values.shape
    columns, changes = _trend_changes(marginal, trends, named, size)
    inverse, log_determinant = _inverses(marginal.covariance(named, columns)[0])
    solved, noise = inverse @ marginal.z, np.exp(2 * named.noise)[:, None]
    # For each hyperparameter in turn, dS a and trace(inv(S) dS) within the space of the pseudo-observations.
    variances, flat = 2 * np.exp(2 * named.scale), marginal.kernels.reshape(len(marginal.kernels), -1)
    of_trend = changes * (solved[:, None] @ columns) + columns * (solved[:, None] @ changes)
    of_trend, trend_traces = (
        one.reshape(*one.shape[:-1], len(marginal.anchor), -1).sum(axis=-1)
        for one in (of_trend, 2 * np.sum(changes * (inverse @ columns), axis=-2))
    )
    of_scales = variances[..., None] * (marginal.kernels @ solved.T).transpose(2, 0, 1)
    pushed = np.concatenate([(2 * noise * solved)[:, None], of_scales, *of_trend.mT], axis=1)[:, :size]
    of_noise = 2 * (noise * np.einsum("fii->f", inverse)[:, None] + marginal.n_rest)
    traces = np.hstack([of_noise, variances * (inverse.reshape(count, -1) @ flat.T), *trend_traces])[:, :size]
    # The rest of each dS a is a mixture of y's own rest and of one more vector for each local scale.
    mixes, rests = 2 * np.eye(size, 1), np.full((1, 1), marginal.rest)
    if with_local:
        more, more_traces, rests = _of_local_scales(with_local, inverse[0], noise.item())
        pushed, traces = np.hstack([pushed, more[None]]), np.hstack([traces, more_traces[None]])
        mixes = block_diag(mixes, np.eye(len(more)))

    quadratic, rows = solved @ marginal.z, marginal.n_rows + marginal.prior_count
    precision = rows / (marginal.squares(named, quadratic) + marginal.prior_count)[:, None]
    pulls = precision * ((pushed @ solved[..., None])[..., 0] + mixes @ rests[0] / noise)
    information = precision[..., None] * (pushed @ inverse @ pushed.mT + mixes @ rests @ mixes.T / noise[..., None])
    gradient, information = (pulls - traces) / 2, (information - pulls[:, :, None] * pulls[:, None] / rows) / 2
    # A scale that the rows do not want has no average information, though it costs more as it grows.
    unwanted, diagonal = np.maximum(-gradient, 0), np.einsum("fii->fi", information)
    unwanted[:, sum(marginal.sizes[:-1]) : size] = 0
    diagonal[...] = np.abs(diagonal) * (1 + 1e-9) + np.minimum(2 * unwanted, 1 + unwanted / 2)
    return Derivatives(
        marginal.log_evidence(named, quadratic, log_determinant), gradient, information, -pulls / rows / 2
    )


def _trend_changes(
    marginal: Marginal, trends: np.ndarray, named: Hyperparameters, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trend's columns; and their derivatives in its log scale, and by differences in each parameter in use."""
    n_inputs = len(marginal.anchor)
    count = max(size - sum(marginal.sizes[:-1]), 0) // n_inputs
    steps = DIFFERENCE_STEP * np.eye(1 + count, marginal.sizes[-1] // n_inputs, -1).repeat(n_inputs, axis=1)
    columns = marginal.trend_columns(trends, named._replace(trend_parameter=named.trend_parameter + steps[:, None]))
    return columns[0], np.concatenate([columns[:1], (columns[1:] - columns[0]) / DIFFERENCE_STEP])


def _of_local_scales(
    regression: Regression, inverse: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """dS a within the space of the pseudo-observations, the traces, and the products of what lies outside it."""
    solved, (root, pivots, z) = regression.local, regression.reduced
    assert solved is not None
    zz, zx, zy, upper = *regression.statistics[-3:], root[:, pivots]
    # The fitted curve, and a factor of its covariance, as pseudo-observations and then as weights.
    spread = pivoted_cholesky(np.eye(len(z)) - noise * inverse, np.ones(len(z)), LEAST_LEVERAGE)[0]
    shared = np.zeros((zx.shape[-1], 1 + spread.shape[1]))
    shared[pivots] = lapack.dtrtrs(upper, np.column_stack([noise * inverse @ z - z, spread]))[0]
    # Z' inv(V) times the residuals, and times that factor.
    columns = np.tensordot(zx, shared, 1)
    columns[..., 0] += zy
    columns -= zz @ solved.means(columns)
    # Each dS a is Z times these weights, and inv(V) dS a is Z times those that are `left`.
    weights, traces = solved.derivatives_times(columns[..., 0]), solved.traces(columns[..., 1:])
    seen = zz @ weights
    left, seen = (one.reshape(zy.size, -1) for one in (weights - solved.means(seen), seen))
    pushed = lapack.dtrtrs(upper, (zx.reshape(zy.size, -1).T @ left)[pivots], trans=1)[0].T
    among, with_y = seen.T @ left - pushed @ pushed.T, (zy.ravel() @ left - pushed @ z)[None]
    return pushed, traces, np.block([[np.full((1, 1), regression.marginal.rest), with_y], [with_y.T, among]])


def _inverses(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In place, with their log determinants."""
    logs = np.empty(len(covariances))
    for at, covariance in enumerate(covariances):
        lower = cholesky(covariance)
        logs[at] = 2 * np.log(lower.diagonal()).sum()
        triangle = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        np.einsum("ii->i", triangle)[...] /= 2
        np.add(triangle, triangle.T, out=covariances[at])
    return covariances, logs
