"""The mode of each form's dynamics, and the Gaussian there. SVI and NUTS start from it.

The climb is Newton's method with the average information of Gilmour, Thompson and Cullis (1995) for a curvature.
That needs one inverse for each step and no compiling, so the search can afford many small fits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.modal.algebra import cholesky, gaussian_terms
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.marginal import PARAMETER_COUNTS, Marginal, bounded, trend_codes
from wc_bayes.model.modal.process import ModalProcess

MOST_STEPS = 30
# The most that one step may change any of the dynamics, and the gain in nats at which the climb stops.
LONGEST_STEP, SETTLED = 2.0, 0.05
DIFFERENCE_STEP = 1e-6
# A climb is given up if this many more steps as good as its next would leave it hopelessly far below the best.
PATIENCE = 8


class Peaks(NamedTuple):
    """For each form: the standardised dynamics at the mode, the Laplace approximation's factor, and its evidence."""

    centre: np.ndarray
    factor: np.ndarray
    evidence: np.ndarray


def climb(process: ModalProcess, start: np.ndarray, hopeless: float = 12.0) -> Peaks:
    """`process` and `start` have a leading axis of forms. `hopeless` is in nats."""
    standard, (height, gradient, curvature) = start.copy(), slopes(process, start)
    reach, at = np.ones(len(start)), np.arange(len(start))
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(curvature[at], gradient[at, :, None])[..., 0]
        step *= (reach[at] / np.maximum(np.abs(step * process.sd[at]).max(axis=1) / LONGEST_STEP, 1))[:, None]
        promise = np.sum(step * gradient[at], axis=1)
        going = (promise > 2 * SETTLED) & (height[at] + PATIENCE * promise / reach[at] > height.max() - hopeless)
        at, step = at[going], step[going]
        if not len(at):
            break
        found = slopes(forms_of(process, at), standard[at] + step)
        better = found[0] > height[at]
        moved = at[better]
        standard[moved] += step[better]
        height[moved], gradient[moved], curvature[moved] = (part[better] for part in found)
        reach[at] = np.where(better, np.minimum(2 * reach[at], 1), reach[at] / 4)
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(sizes, np.maximum(1e-13 * sizes[:, -1:], 1))
    factor = np.linalg.cholesky(axes / sizes[:, None, :] @ axes.mT)
    return Peaks(standard, factor, height - np.log(sizes).sum(axis=1) / 2)


def heights(marginal: Marginal, dynamics: np.ndarray) -> np.ndarray:
    """The log evidence at each of a stack of dynamics, under a straight line."""
    values = bounded(dynamics)
    covariance = marginal.covariance(values, marginal.trend_columns(trend_codes("linear"), values))[0]
    return marginal.log_evidence(values, *gaussian_terms(covariance, marginal.z))


def forms_of(process: ModalProcess, at: np.ndarray) -> ModalProcess:
    return replace(process, trend=process.trend[at], mean=process.mean[at], sd=process.sd[at])


def slopes(process: ModalProcess, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log joint density less the prior's constant, its gradient, and a positive definite curvature."""
    marginal, (count, size) = process.marginal, standard.shape
    values, n_observations = bounded(process.mean + process.sd * standard), len(marginal.z)
    # Where each chain's size lies among the dynamics, and each of its parameters. A repeated slot counts once.
    used = marginal.parameters.T[: PARAMETER_COUNTS[process.trend].max()]
    slots = [marginal.trend_sizes, *{tuple(own): own for own in used}.values()]
    moved = np.repeat(values[None], len(slots), axis=0)
    for one, own in zip(moved[1:], slots[1:], strict=True):
        one[:, own] += DIFFERENCE_STEP
    columns = marginal.trend_columns(process.trend, moved)
    # The change in each trend column with those.
    changes = np.concatenate([columns[:1], (columns[1:] - columns[0]) / DIFFERENCE_STEP])
    inverse, log_determinant = _inverses(marginal.covariance(values, columns[0])[0])
    solved, variances = inverse @ marginal.z, np.exp(2 * values)
    # For each of the dynamics, dC times `solved`, and the trace of inv(C) dC.
    pushed, traces = np.zeros((count, size, n_observations)), np.zeros((count, size))
    scale = 2 * variances[:, marginal.sizes]
    pushed[:, marginal.sizes] = scale[..., None] * (marginal.kernels @ solved.T).transpose(2, 0, 1)
    traces[:, marginal.sizes] = scale * (
        inverse.reshape(count, -1) @ marginal.kernels.reshape(len(marginal.sizes), -1).T
    )
    pushed[:, NOISE] = 2 * variances[:, [NOISE]] * solved
    traces[:, NOISE] = 2 * variances[:, NOISE] * np.einsum("fii->f", inverse) + 2 * marginal.n_rest
    both = changes * (solved[:, None] @ columns[0]) + columns[0] * (solved[:, None] @ changes)
    own = 2 * np.sum(changes * (inverse @ columns[0]), axis=-2)
    both, own = (part.reshape(*part.shape[:-1], len(marginal.anchor), -1).sum(axis=-1) for part in (both, own))
    for at, places in enumerate(slots):
        pushed[:, places], traces[:, places] = both[at].mT, own[at]

    quadratic, rest, rows = (
        solved @ marginal.z,
        marginal.rest / variances[:, NOISE],
        marginal.n_rows + marginal.prior_count,
    )
    precision = rows / (marginal.squares(values, quadratic) + marginal.prior_count)
    pulls = (pushed @ solved[..., None])[..., 0]
    pulls[:, NOISE] += 2 * rest
    pulls *= precision[:, None]
    gradient = (pulls - traces) / 2
    information = pushed @ inverse @ pushed.mT
    information[:, NOISE, NOISE] += 4 * rest
    information = (precision[:, None, None] * information - pulls[:, :, None] * pulls[:, None, :] / rows) / 2
    unwanted = np.maximum(-gradient, 0)
    unwanted[:, marginal.parameters] = 0
    information = definite(information, unwanted)
    height = process.power * marginal.log_evidence(values, quadratic, log_determinant) - np.sum(standard**2, axis=1) / 2
    curvature = process.power * information * process.sd[:, :, None] * process.sd[:, None, :] + np.eye(size)
    return height, process.power * gradient * process.sd - standard, curvature


def definite(information: np.ndarray, unwanted: np.ndarray) -> np.ndarray:
    """In place. A size that the rows do not want has no average information, though it costs more as it grows."""
    diagonal = np.einsum("...ii->...i", information)
    diagonal[...] = np.abs(diagonal) * (1 + 1e-9) + np.minimum(2 * unwanted, 1 + unwanted / 2)
    return information


def _inverses(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In place, with their log determinants."""
    logs = np.empty(len(covariances))
    for at, covariance in enumerate(covariances):
        root = cholesky(covariance)
        half = lapack.dtrtri(root, lower=1)[0]
        logs[at], covariances[at] = 2 * np.log(root.diagonal()).sum(), half.T @ half
    return covariances, logs
