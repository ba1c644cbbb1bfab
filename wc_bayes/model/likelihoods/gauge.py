"""A gauge that reads in coarse steps shows a smooth curve as a staircase."""

import numpy as np

from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.rings import Observed

# The reading stays for at least so many rows on average, and takes at least so many values.
DWELL, FEWEST_VALUES = 3, 3
# The share of its changes that are of just one step.
SINGLE = 0.8
# No reading is more than this share of the rows. One that is would be a resting state, or a count of zero.
COMMONEST = 0.6


class Gauge(Likelihood):
    """The normal likelihood, for rows that may have come from such a gauge."""

    def for_search(self, rows: Observed) -> Observed:
        return dithered(rows)


def dithered(rows: Observed) -> Observed:
    """While a reading dwells on one value its rounding error persists, and would pass for steps, a cycle or a walk.

    The curve is known best where the reading changes, since it is then half way between two values. So the rows are
    put on the line through those points, each with an independent rounding error. Other data are left as they are.
    """
    points, y = rows.points, rows.y[:, 0]
    levels, counts = np.unique(y, return_counts=True)
    if points.u.shape[1] > 1 or points.features.shape[1] or len(levels) < FEWEST_VALUES or rows.weight.max() > 1:
        return rows
    unit, u = np.zeros(len(y), int) if points.unit is None else points.unit, points.u[:, 0]
    order, step = np.lexsort((y, u, unit)), float(np.median(np.diff(levels)))
    within = np.diff(unit[order]) == 0
    changes = np.abs(np.diff(y[order]))[within] / step
    changes = changes[changes > 0]
    if not 0 < len(changes) <= within.sum() / DWELL or np.mean(np.abs(changes - 1) < 1e-6) < SINGLE:
        return rows
    if counts.max() > COMMONEST * len(y):
        return rows
    smooth = np.empty(len(y))
    for own in np.split(order, 1 + np.flatnonzero(~within)):
        smooth[own] = _through_changes(u[own], y[own], step)
    smooth[np.lexsort((y, u))] += step * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
    return rows._replace(y=smooth[:, None])


def _through_changes(u: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
    """For one curve, in order. A dwell at a peak or a trough reaches its own value in its middle."""
    at = np.flatnonzero(np.diff(y))
    if len(at) < 2:
        return y
    times, half = (u[at] + u[at + 1]) / 2, np.sign(y[at + 1] - y[at]) * step / 2
    starts, ends, dwell = y[at + 1][:-1] - half[:-1], y[at][1:] + half[1:], np.searchsorted(at, np.arange(len(y)))
    # The first and the last dwell go on at the pace of the one beside them.
    own = np.clip(dwell - 1, 0, len(at) - 2)
    share = (u - times[own]) / np.maximum(np.diff(times)[own], 1e-300)
    line = starts[own] + share * (ends - starts)[own]
    turned = np.where(own == dwell - 1, line + (y - line) * (1 - np.abs(2 * share - 1)), y)
    return np.clip(np.where((half[:-1] != half[1:])[own], turned, line), y - step / 2, y + step / 2)
