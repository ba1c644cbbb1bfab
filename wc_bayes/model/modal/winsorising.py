"""Winsorising: past the data, no draw of the curve may run far beyond where the others go.

A rare draw of a steep form can lie a million times farther out than the rest. It hardly moves a quantile, but it would
carry the mean and the sd, which would then hang on the seed. So each draw is pulled in, row by row, to within a few
typical distances of the draws' centre. The noise is left alone, and the draw stays a Gaussian on its own scale, so that
moments, quantiles and paths all describe one distribution.
"""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.forecast import Moments
from wc_bayes.model.rings import EDGE

# The farthest that a new fit's draws may lie from their centre, in typical distances. It falls to FAR_LIMIT where that
# distance is itself well over WIDE sds of the data, since the outer draws would then carry the mean.
LIMIT, FAR_LIMIT, WIDE = 4.5, 2.0, 2.0
# A draw is placed by the points this many of its sds to either side.
SDS = 2.0
# The distance past the data, in ranges, over which the limit sets in.
TIGHTENING = 0.03
CENTRE_STEPS = 6


def tightness(u: np.ndarray) -> np.ndarray:
    """For each row: 0 inside the data, and soon 1 past them."""
    return np.tanh(np.maximum(np.abs(u).max(axis=1) - EDGE, 0) / TIGHTENING)


def centre_and_distance(moments: Moments, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth median of the components, and the geometric mean of their distances from it. No wild one moves them."""
    middle = moments.warp.restore(moments.mean)
    variance = moments.warp.slope(middle) ** 2 * (moments.curve + moments.noise) + 1e-200
    centre = np.median(middle, axis=0)
    for _ in range(CENTRE_STEPS):
        pull = ((middle - centre) ** 2 + variance) ** -0.5
        centre = centre + np.tensordot(share, pull * (middle - centre), 1) / np.tensordot(share, pull, 1)
    return centre, np.exp(np.tensordot(share, np.log((middle - centre) ** 2 + variance), 1) / 2)


class Winsoriser(NamedTuple):
    """For each row: the draws' `centre`, how far from it any may lie, and how `tight` that holds, from `tightness`."""

    centre: np.ndarray
    limit: np.ndarray
    tight: np.ndarray

    @classmethod
    def of(
        cls, moments: Moments, tight: np.ndarray, limits: tuple[float, float], share: np.ndarray | None = None
    ) -> "Winsoriser":
        """For components that are equally likely, unless `share` says otherwise."""
        count, (near, far) = len(moments.mean), limits
        centre, distance = centre_and_distance(moments, np.full(count, 1 / count) if share is None else share)
        return cls(centre, distance * (far + (near - far) / (1 + np.minimum(distance / WIDE, 1e100) ** 2)), tight)

    def applied(self, moments: Moments) -> Moments:
        link, mean, sd, (centre, limit, tight) = moments.warp, moments.mean, np.sqrt(moments.curve), self

        def pulled(t: np.ndarray) -> np.ndarray:
            z = link.restore(t)
            kept = 1 / np.sqrt(np.hypot(1, np.minimum(np.abs(z - centre) * tight[:, None] / limit, 1e100) ** 2))
            # Where nothing is to be pulled, a round trip through the link would only lose digits.
            return np.where(kept < 1 - 1e-12, link.standardise(centre + kept * (z - centre)), t)

        lower, new, upper = (pulled(mean + side * SDS * sd) for side in (-1, 0, 1))
        # A logarithm's lower tail ends at zero, so only its upper one can be wild.
        spread = np.where(link.logged, upper - new, (upper - lower) / 2) / SDS
        return moments._replace(mean=np.where(link.logged, new, (lower + upper) / 2), curve=np.clip(spread, 0, sd) ** 2)

    def paths(self, values: np.ndarray, free: Moments, which: np.ndarray) -> np.ndarray:
        """Paths that were drawn from the Gaussians `which` of the `free` ones, moved as those are when winsorised."""
        held = self.applied(free)
        shrink = np.sqrt(np.divide(held.curve, free.curve, out=np.ones_like(held.curve), where=free.curve > 0))
        return (held.mean - shrink * free.mean)[which] + shrink[which] * values
