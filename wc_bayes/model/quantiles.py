"""Quantiles of mixtures of warped Gaussians, by Newton's method inside a shrinking bracket."""

from typing import Any

import numpy as np
from scipy import special

from wc_bayes.model.link import Warp

# Numbers in one block of work, which then stays in the processor's cache.
BLOCK_SIZE = 2**15
MOST_STEPS = 200


def mixture_quantiles(
    share: np.ndarray, mean: np.ndarray, sd: np.ndarray, warp: Warp, scores: np.ndarray, tolerance: float
) -> np.ndarray:
    """(scores, rows), for `mean` and `sd` (rows, components), at the levels whose normal scores are given.

    `share` and the fields of `warp` have that shape too, or one row for all.
    One more Newton step follows the one that comes within `tolerance` of a score, and squares that error.
    """
    score, row = np.repeat(scores, len(mean)), np.tile(np.arange(len(mean)), len(scores))
    blocks = np.array_split(np.arange(len(row)), -(-len(row) * share.shape[1] // BLOCK_SIZE))
    found = [
        _solve(
            _of(share, row[at]),
            mean[row[at]],
            sd[row[at]],
            Warp(*(_of(part, row[at]) for part in warp)),
            score[at],
            tolerance,
        )
        for at in blocks
    ]
    return np.concatenate(found).reshape(len(scores), -1)


def _of(values: Any, rows: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[rows]


def _solve(
    share: np.ndarray, mean: np.ndarray, sd: np.ndarray, warp: Warp, score: np.ndarray, tolerance: float
) -> np.ndarray:
    """A quantile lies between the components' own. On the scale of normal scores the CDF is nearly straight."""
    own = warp.restore(mean + score[:, None] * sd)
    low, high, z = own.min(axis=1), own.max(axis=1), np.median(own, axis=1)
    side, at = np.where(score > 0, -1.0, 1.0), np.flatnonzero(low < high)
    last = high - low
    for _ in range(MOST_STEPS):
        if not len(at):
            break
        here, spread, link, weight = z[at], sd[at], Warp(*(_of(part, at) for part in warp)), _of(share, at)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            normal = (link.standardise(here[:, None]) - mean[at]) / spread
            reached = side[at] * special.ndtri(
                np.clip(np.vecdot(special.ndtr(side[at, None] * normal), weight), 1e-300, 1 - 1e-16)
            )
            density = np.vecdot(np.exp(-(normal**2) / 2) / spread / link.slope(here[:, None]), weight)
            excess = reached - score[at]
            step = excess * np.exp(-(reached**2) / 2) / density
        low[at], high[at] = np.where(excess < 0, here, low[at]), np.where(excess < 0, high[at], here)
        newton, close = here - step, np.abs(excess) < tolerance
        # On a spike of the density, as where a logarithm has all but reached zero, Newton's step is too short to take.
        sound = (low[at] <= newton) & (newton <= high[at]) & (np.abs(step) < last[at]) & (newton != here)
        z[at] = np.where(sound, newton, np.where(close, here, (low[at] + high[at]) / 2))
        last[at] = np.where(sound, 0.8 * np.abs(step), high[at] - low[at])
        at = at[~close & (z[at] != here)]
    return z
