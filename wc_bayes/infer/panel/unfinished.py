"""Whether a panel's last period was still running when its table was made, so that its rows hold only a part of it."""

import numpy as np
from scipy import stats

from wc_bayes.infer.modal.search.faults import SHORTFALL, UNUSUAL
from wc_bayes.infer.panel.prepared import Prepared
from wc_bayes.infer.panel.readings import Cavities, Readings
from wc_bayes.model.panel.panel import Links

# The series together fall short as a lone one would. This share of them must be under what was due.
MOST = 0.75


def is_unfinished(readings: Readings, cavities: Cavities, links: Links, prepared: Prepared) -> bool:
    """Each series is held against what its own other dates predict. No earlier date may have fallen as far short."""
    rows = readings.single & ~prepared.levels.signed[readings.series]
    ring, series, seen = readings.ring[rows], readings.series[rows], readings.reading[rows] - prepared.zero
    if not (last := ring == readings.shape[1] - 1).any():
        return False
    due = (links.warp(series).restore(cavities.mean[rows]) - prepared.zero).clip(0)
    # Each series counts by the root of its size, so that none decides alone, and small counts still add up.
    weight = 1 / np.sqrt(prepared.levels.mean[series])
    totals = [np.bincount(ring, weight * one) for one in (seen, due)]
    if not totals[1][-1] or np.average(seen[last] < due[last], weights=(weight * due)[last]) < MOST:
        return False
    ratios = np.log(totals[0][totals[1] > 0] / totals[1][totals[1] > 0] + 1e-3)
    fall, sd = np.median(ratios[:-1]) - ratios[-1], stats.median_abs_deviation(ratios[:-1], scale="normal")
    return bool((ratios[:-1] > ratios[-1]).all() and fall > max(-np.log1p(-SHORTFALL), UNUSUAL * sd))
