"""A smooth function of one input at very many rows: computed at a few, and interpolated wherever that checks out."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

# Every so many rows are computed, and then every so many of those that failed the check; then all that are left.
STRIDES = (256, 16)
# The error allowed with half of the computed rows, as a share of a row's sd, or of the result if that is smaller.
# The spline through all of them is twice as good at a kink, and far better elsewhere.
TOLERANCE = 2e-6
# No result is known better than this share of itself.
ROUNDING = 16 * np.finfo(float).eps
# Computed rows lie at least this close, as a share of the shortest wave in the function.
WAVE_SHARE = 1 / 8

OfRows = Callable[[np.ndarray], np.ndarray]


def interpolated(x: np.ndarray, compute: OfRows, sd: OfRows, wave: float) -> np.ndarray:
    """`compute(rows)` for all of the distinct, sorted x. Errors are judged by `sd(rows)`, which broadcasts to it."""
    pending, result = np.arange(len(x)), None
    for stride in STRIDES:
        if len(pending) < 8 * stride:
            break
        knots = np.union1d(pending[::stride], pending[-1:])
        values = compute(knots)
        result = np.empty((len(x), *values.shape[1:])) if result is None else result
        if not np.isfinite(values).all():
            break
        rough = np.abs(CubicSpline(x[knots[::2]], values[::2])(x[knots]) - values)
        allowed = TOLERANCE * np.minimum(sd(knots), np.abs(values)) + ROUNDING * np.abs(values)
        failed = (rough > allowed).reshape(len(knots), -1).any(axis=1)
        # A gap passes if no knot near it failed, as a spline's error spreads.
        passed = (np.convolve(failed, np.ones(8))[4:-4] == 0) & (np.diff(x[knots]) < WAVE_SHARE * wave)
        done = passed[np.minimum(np.searchsorted(knots, pending, "right") - 1, len(passed) - 1)]
        result[pending[done]] = CubicSpline(x[knots], values)(x[pending[done]])
        pending = pending[~done]
    if result is None:
        return compute(pending)
    result[pending] = compute(pending)
    return result
