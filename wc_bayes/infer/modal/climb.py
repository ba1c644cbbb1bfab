"""The mode of each form's dynamics, and the Gaussian there. SVI and NUTS start from it.

The climb is Newton's method with the average information of Gilmour, Thompson and Cullis (1995) for a curvature.
That needs one inverse for each step and no compiling, so the search can afford many small fits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.modal.kernels import MIDPOINT, NOISE, RATE, SIZE, of_chain
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.sites import bounded, cholesky
from wc_bayes.model.modal.trends import Trend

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
    standard, (height, gradient, curvature) = start.copy(), _slopes(process, start)
    reach, at = np.ones(len(start)), np.arange(len(start))
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(curvature[at], gradient[at, :, None])[..., 0]
        step *= (reach[at] / np.maximum(np.abs(step * process.sd[at]).max(axis=1) / LONGEST_STEP, 1))[:, None]
        promise = np.sum(step * gradient[at], axis=1)
        going = (promise > 2 * SETTLED) & (height[at] + PATIENCE * promise / reach[at] > height.max() - hopeless)
        at, step = at[going], step[going]
        if not len(at):
            break
        found = _slopes(forms_of(process, at), standard[at] + step)
        better = found[0] > height[at]
        moved = at[better]
        standard[moved] += step[better]
        height[moved], gradient[moved], curvature[moved] = (part[better] for part in found)
        reach[at] = np.where(better, np.minimum(2 * reach[at], 1), reach[at] / 4)
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(sizes, np.maximum(1e-13 * sizes[:, -1:], 1))
    factor = np.linalg.cholesky(axes / sizes[:, None, :] @ axes.mT)
    return Peaks(standard, factor, height - np.log(sizes).sum(axis=1) / 2)


def forms_of(process: ModalProcess, at: np.ndarray) -> ModalProcess:
    return replace(
        process, trend=Trend(*(part[at] for part in process.trend)), mean=process.mean[at], sd=process.sd[at]
    )


def _slopes(process: ModalProcess, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log joint density less the prior's constant, its gradient, and a positive definite curvature."""
    sites, (count, size) = process.sites, standard.shape
    values, chains, n_sites = bounded(process.mean + process.sd * standard), np.arange(len(sites.anchor)), len(sites.z)
    moved = np.stack([values] * 3)
    moved[1][:, of_chain(chains, RATE)] += DIFFERENCE_STEP
    moved[2][:, MIDPOINT] += DIFFERENCE_STEP
    columns = sites.trend_columns(process.trend, moved)
    # The change in each trend column with its chain's size, its chain's rate, and the midpoint.
    changes = np.concatenate([columns[:1], (columns[1:] - columns[0]) / DIFFERENCE_STEP])
    inverse, log_determinant = _inverses(sites.covariance(values, columns[0])[0])
    solved, variances = inverse @ sites.z, np.exp(2 * values)
    # For each of the dynamics, dC times `solved`, and the trace of inv(C) dC.
    pushed, traces = np.zeros((count, size, n_sites)), np.zeros((count, size))
    scale = 2 * variances[:, sites.sizes]
    pushed[:, sites.sizes] = scale[..., None] * (sites.kernels @ solved.T).transpose(2, 0, 1)
    traces[:, sites.sizes] = scale * (inverse.reshape(count, -1) @ sites.kernels.reshape(len(sites.sizes), -1).T)
    pushed[:, NOISE] = 2 * variances[:, [NOISE]] * solved
    traces[:, NOISE] = 2 * variances[:, NOISE] * np.einsum("fii->f", inverse) + 2 * sites.n_rest
    both = changes * (solved[:, None] @ columns[0]) + columns[0] * (solved[:, None] @ changes)
    both = (both[..., ::2] + both[..., 1::2]).mT
    own = 2 * np.sum(changes * (inverse @ columns[0]), axis=-2)
    own = own[..., ::2] + own[..., 1::2]
    for order, which in enumerate((SIZE, RATE)):
        pushed[:, of_chain(chains, which)], traces[:, of_chain(chains, which)] = both[order], own[order]
    pushed[:, MIDPOINT], traces[:, MIDPOINT] = both[2].sum(axis=1), own[2].sum(axis=1)

    quadratic, rest, rows = solved @ sites.z, sites.rest / variances[:, NOISE], sites.n_rows + sites.prior_count
    precision = rows / (sites.squares(values, quadratic) + sites.prior_count)
    pulls = (pushed @ solved[..., None])[..., 0]
    pulls[:, NOISE] += 2 * rest
    pulls *= precision[:, None]
    gradient = (pulls - traces) / 2
    information = pushed @ inverse @ pushed.mT
    information[:, NOISE, NOISE] += 4 * rest
    information = (precision[:, None, None] * information - pulls[:, :, None] * pulls[:, None, :] / rows) / 2
    # A size that the rows do not want has no average information, though it costs more as it grows.
    unwanted = np.maximum(-gradient, 0)
    unwanted[:, MIDPOINT] = unwanted[:, of_chain(chains, RATE)] = 0
    diagonal = np.einsum("fii->fi", information)
    diagonal[...] = np.abs(diagonal) * (1 + 1e-9) + np.minimum(2 * unwanted, 1 + unwanted / 2)
    height = process.power * sites.log_evidence(values, quadratic, log_determinant) - np.sum(standard**2, axis=1) / 2
    curvature = process.power * information * process.sd[:, :, None] * process.sd[:, None, :] + np.eye(size)
    return height, process.power * gradient * process.sd - standard, curvature


def _inverses(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In place, with their log determinants."""
    logs = np.empty(len(covariances))
    for at, covariance in enumerate(covariances):
        root = cholesky(covariance)
        half = lapack.dtrtri(root, lower=1)[0]
        logs[at], covariances[at] = 2 * np.log(root.diagonal()).sum(), half.T @ half
    return covariances, logs
