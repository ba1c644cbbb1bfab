"""The shared curve, as one more series: what all the others say of it is its observation, with correlated noise."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.search.faults import MOST_STEPS, step_cost
from wc_bayes.infer.optimiser import maximise
from wc_bayes.infer.panel.batches import Common, Summed
from wc_bayes.infer.panel.changes import best_changes
from wc_bayes.infer.panel.pooling import LIMITS, LONGEST_STEP, curvature
from wc_bayes.infer.panel.readings import excess_variance
from wc_bayes.model.modal.algebra import root
from wc_bayes.model.modal.priors import COEFFICIENT_SD, Normal
from wc_bayes.model.panel.process import half_inverses

# The precision that is added in every direction. The series' own levels leave the shared one with none.
RIDGE = 1e-6
# The Newton steps in each pass, and the gain in nats below which none is taken.
STEPS, TOLERANCE = 2, 0.3


class SharedFit(NamedTuple):
    """The `logs` of the scales are for all the terms but the level, and have these `sds`.

    Attributes:
        extra: The variance that is added to each ring's shock.
        steps: The first ring after each step.
        values, noise: As in `Shared`.
        mean, root: The posterior of the curve in each ring, and then of the pooled weights.
        explained, freedom: As in `Solved`.
    """

    logs: np.ndarray
    sds: np.ndarray
    extra: np.ndarray
    steps: tuple[int, ...] = ()
    values: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros((0, 0))
    mean: np.ndarray | None = None
    root: np.ndarray | None = None
    explained: np.ndarray = np.zeros(0)
    freedom: np.ndarray = np.zeros(0)
    pulls: np.ndarray = np.zeros(0)
    inverse: np.ndarray = np.zeros((0, 0))


def fit_shared(last: SharedFit, passed: Summed, common: Common, prior: Normal) -> SharedFit:
    kernels, of_weight, n_rings = common.kernels[1:], common.of_weight - 1, common.kernels.shape[1]
    noise = _inverse(passed.precision + RIDGE * np.eye(len(passed.pull)))[0]
    values, fixed = noise @ passed.pull, noise.copy()
    steps = 1.0 * (np.arange(n_rings)[:, None] >= np.array(last.steps))
    fixed[:n_rings, :n_rings] += np.diag(last.extra) + COEFFICIENT_SD**2 * steps @ steps.T
    of_term, best = 1.0 * (of_weight == np.arange(len(last.logs))[:, None]), list[tuple]()

    def log_posterior(logs: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variances, total = np.exp(2 * logs[0]), fixed.copy()
        total[:n_rings, :n_rings] += np.tensordot(variances[: len(kernels)], kernels, 1)
        np.einsum("ii->i", total)[n_rings:] += variances[of_weight]
        inverse, half_log = _inverse(total)
        pulls, pushed = inverse @ values, np.zeros((len(variances), len(values)))
        pushed[: len(kernels), :n_rings], pushed[:, n_rings:] = kernels @ pulls[:n_rings], of_term * pulls[n_rings:]
        traces = of_term @ inverse.diagonal()[n_rings:]
        traces[: len(kernels)] += kernels.reshape(len(kernels), -1) @ inverse[:n_rings, :n_rings].ravel()
        pushed, traces, standard = variances[:, None] * pushed, variances * traces, (logs[0] - prior.mean) / prior.sd
        value, gradient = -half_log - (pulls @ values + standard @ standard) / 2, pushed @ pulls - traces
        best[:] = [max([*best, (value, inverse, pulls, total, pushed @ pulls, traces)], key=lambda one: one[0])]
        information = curvature(gradient, 2 * pushed @ inverse @ pushed.T) + np.diag(prior.sd**-2.0)
        return np.array([value]), (gradient - standard / prior.sd)[None], information[None]

    found = maximise(
        log_posterior, last.logs[None], tolerance=TOLERANCE, longest=LONGEST_STEP, limits=LIMITS, most_steps=STEPS
    )
    _, inverse, pulls, total, explained, freedom = best[0]
    total -= noise
    covariance, sds = total - total @ inverse @ total, np.sqrt(np.diagonal(np.linalg.inv(found.curvature[0])))
    posterior = total @ pulls, root((covariance + covariance.T) / 2)
    return SharedFit(
        found.position[0], sds, last.extra, last.steps, values, noise, *posterior, explained, freedom, pulls, inverse
    )


def with_faults(fit: SharedFit, single: np.ndarray) -> SharedFit:
    """With one more step if that pays, and room for the shocks that stand out among the rings of a `single` date."""
    count = len(single)
    pulls, inverse = fit.pulls[:count], fit.inverse[:count, :count]
    (ring,), (gain,), _, _ = best_changes(inverse[None], pulls[None], np.ones((1, count), bool))
    errors, variance = pulls / inverse.diagonal(), np.maximum(1 / inverse.diagonal() - fit.extra, 1e-12)
    if gain > max(step_cost(count), np.max(pulls * errors) / 2) and len(fit.steps) < MOST_STEPS:
        return fit._replace(steps=tuple(sorted([*fit.steps, int(ring)])), extra=0 * fit.extra)
    return fit._replace(extra=single * excess_variance(errors, variance))


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """With half the log determinant."""
    half = half_inverses(matrix)
    return half.T @ half, -float(np.log(half.diagonal()).sum())
