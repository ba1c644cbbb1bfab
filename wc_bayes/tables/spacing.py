"""How the values of an input would go on: in even steps, perhaps with gaps that repeat."""

from typing import NamedTuple

import numpy as np

from wc_bayes.files.zones import DAY
from wc_bayes.model.rings import even_steps

# More steps than this are not listed.
MOST_STEPS = 10**6
# The share of a calendar's dates that the data must have, and of theirs that must be on it. Holidays take the rest.
COMPLETE = 0.8
# In a sample of many rows, a time of day is part of the calendar once it is seen about this often.
WELL_SEEN = 20
# Gaps in a count of steps make a pattern once they have come this often, at most so many steps apart.
LEAST_REPEATS, LONGEST_PATTERN = 3, 400


class Steps(NamedTuple):
    """Values past the edge, in order, up to the end. With `only`, the data have no values between these."""

    values: np.ndarray
    only: bool = False


def even(known: np.ndarray, edge: float, end: float, *, sampled: bool = False) -> Steps | None:
    """For distinct, sorted values on an even grid. `sampled` says that they are only some of the data's."""
    size = _step_size(known, sampled)
    if size is None or abs(end - edge) / size > MOST_STEPS:
        return None
    step = np.copysign(size, end - edge)
    return Steps(edge + step * np.arange(1, int((end - edge) / step + 1e-9) + 1))


def numbered(known: np.ndarray, edge: float, end: float, *, sampled: bool) -> Steps | None:
    """As `even`, but gaps that repeat go on too: the weekends of numbered days, or the nights of numbered hours."""
    steps, size = even(known, edge, end, sampled=sampled), _step_size(known, sampled)
    if steps is None or size is None:
        return None
    seen, wanted = (np.round((values - known[0]) / size).astype(np.int64) for values in (known, steps.values))
    kept = _pattern(seen, sampled)
    return steps if kept.all() else Steps(steps.values[kept[wanted % len(kept)]], True)


def nearest(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each value, the nearest of the steps."""
    steps = np.sort(steps)
    return steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, values)]


def on_grid(values: np.ndarray, known: np.ndarray, *, sampled: bool) -> np.ndarray:
    """Each value at the nearest point of the known values' even grid, if they have one, however far out it lies."""
    # Whole seconds gather no rounding over the steps.
    unit = DAY if np.abs(known * DAY - np.round(known * DAY)).max() < 1e-4 < np.diff(known * DAY).min() / 1e3 else None
    known, values = (np.round(known * unit), values * unit) if unit else (known, values)
    size = _step_size(known, sampled)
    return (values if size is None else known[-1] + size * np.round((values - known[-1]) / size)) / (unit or 1)


def _step_size(known: np.ndarray, sampled: bool) -> float | None:
    if len(known) < 2:
        return None
    shares = (known - known[0]) / np.ptp(known)
    count = even_steps(shares)
    if count is None and sampled:
        # Most of a sample's gaps are of many steps, but its least is one.
        count = round(1 / max(np.diff(shares).min(), 1e-10))
        count = count if np.abs(shares * count - np.round(shares * count)).max() < 1e-3 else None
    return None if count is None else float(np.ptp(known) / count)


def _pattern(seen: np.ndarray, sampled: bool) -> np.ndarray:
    """Which steps of a repeating stretch the data keep, for their counts of steps from the first."""
    best, total = np.ones(1, bool), seen[-1] + 1
    for length in range(2, min(total // LEAST_REPEATS, LONGEST_PATTERN) + 1) if len(seen) < total else ():
        kept = np.bincount(seen % length, minlength=length) > 0
        enough = len(seen) >= (WELL_SEEN * kept.sum() if sampled else COMPLETE * kept.mean() * total)
        # A longer stretch could leave out a step or two by chance.
        best = kept if enough and kept.mean() < 0.9 * best.mean() else best
    return best
