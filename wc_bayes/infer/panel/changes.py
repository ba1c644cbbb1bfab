"""The step, and the run of bad readings, that would gain most, by generalised least squares.

W is the inverse of the covariance of some series' rings, and a is W times their residuals.
"""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.search.faults import END_RUN, RUN_SHARE


class Changes(NamedTuple):
    """For each series: the first ring after its best `step`; the first ring of its best `run`, and the first after
    that; and the nats that each would gain."""

    step: np.ndarray
    step_gain: np.ndarray
    run: np.ndarray
    run_gain: np.ndarray


def best_changes(inverse: np.ndarray, pulls: np.ndarray, seen: np.ndarray) -> Changes:
    """For a stack of W and a. A run begins or ends at the largest jump. Close to either end, a jump is no step."""
    later = np.sum(inverse, axis=2, where=np.tri(pulls.shape[1], dtype=bool).T)
    total, weight, after = map(_from_each_on, (pulls, 2 * later - np.einsum("sii->si", inverse), seen))
    before, ring = after[:, :1] - after, np.arange(after.shape[1])
    jumps = _gains(total, weight) * (before > 0) * np.pad(seen, ((0, 0), (0, 1)))
    steps, edge = jumps * (np.minimum(before, after) > END_RUN), jumps.argmax(axis=1)[:, None]

    def at_edge(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, edge, axis=1)

    between = _from_each_on((inverse @ (1.0 * (ring[:-1] >= edge))[..., None])[..., 0])
    length, at_end = np.abs(after - at_edge(after)), np.minimum(before, after) == 0
    possible = (length > 1) & (length <= np.where(at_end, END_RUN, RUN_SHARE * after[:, :1] + 1))
    runs = possible * _gains(total - at_edge(total), weight + at_edge(weight) - 2 * between)
    run = np.sort(np.column_stack([edge, runs.argmax(axis=1)]), axis=1)
    return Changes(steps.argmax(axis=1), steps.max(axis=1), run, runs.max(axis=1))


def _from_each_on(values: np.ndarray) -> np.ndarray:
    """The sums from each ring to the last, and then zero."""
    return np.cumsum(np.pad(values, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]


def _gains(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return (weight > 1e-9) * total**2 / np.maximum(weight, 1e-9) / 2
