"""The regulators' shelf life (ICH Q1E), as a check on the cautious end of a fleet's crossings."""

import numpy as np
from scipy import stats

from wc_bayes.analysis.axis import Axis

# A unit is not taken to be straight if a parabola fits it better at this significance.
CURVED = 0.01
FEWEST_VALUES = 4


def line_limit(axis: Axis, output: int, unit: int, limit: float, side: float, level: float) -> float:
    """Where the confidence limit of a least-squares line through one unit's rows first reaches the limit.

    That is the one end of the interval at this `level` that lies toward it, from `side`. It is infinite if the unit has
    few rows, if they plainly bend, or if it never does.
    """
    fitted = axis.fitted
    own = (fitted.unit_of(fitted.x) == unit) & np.isfinite(fitted.y[:, output])
    x, gap = (fitted.x[own, axis.at] - axis.low) / (axis.high - axis.low), side * (fitted.y[own, output] - limit)
    if len(np.unique(x)) < FEWEST_VALUES:
        return np.inf
    (bend, *_), covariance = np.polyfit(x, gap, 2, cov=True)
    if bend**2 > covariance[0, 0] * stats.t.isf(CURVED / 2, len(x) - 3) ** 2:
        return np.inf
    line, covariance = np.polyfit(x, gap, 1, cov=True)
    # The limit is met where the line's square equals t^2 times its variance, which is a quadratic in x.
    terms = np.outer(line, line) - stats.t.ppf((1 + level) / 2, len(x) - 2) ** 2 * covariance
    roots = np.roots([terms[0, 0], 2 * terms[0, 1], terms[1, 1]])
    roots = roots.real[(roots.imag == 0) & (roots.real > x.mean()) & (np.polyval(line, roots.real) >= 0)]
    return float(axis.low + roots.min(initial=np.inf) * (axis.high - axis.low))
