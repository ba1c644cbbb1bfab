"""How a level wanders: a random walk, plus a passing slope that reverts to zero. Chains and units both have it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.noise import KNOTS

# The passing slope is a state at the lower and at the upper edge.
N_EDGES = 2


def wander_kernels(
    borders: np.ndarray, anchor: float, profile: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the slope at both edges and of the level at each border, which is zero at the anchor.

    The first is under a unit random walk, and the second under a slope of sd 1 that reverts at this rate.
    """
    return _kernels(tuple(borders.tolist()), float(anchor), tuple(profile.tolist()), rate)


@lru_cache(8)
def _kernels(
    places: tuple[float, ...], anchor: float, profile: tuple[float, ...], rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """A search asks for the same ones again and again."""
    borders, widths = np.array(places), np.diff(places)
    starts, ends = (np.concatenate([borders[[0, -1]], part]) for part in (borders[:-1], borders[1:]))
    # The slope at both edges and the level gained in each ring, which are correlated as their gaps decay.
    carried = np.append([1, 1], -np.expm1(-rate * widths) / rate)
    joint = np.outer(carried, carried) * np.exp(
        -rate * np.maximum(starts[:, None] - ends, starts - ends[:, None]).clip(0)
    )
    np.fill_diagonal(joint[N_EDGES:, N_EDGES:], 2 * (rate * widths + np.expm1(-rate * widths)) / rate**2)
    gather = np.eye(N_EDGES + len(borders), len(carried))
    gather[N_EDGES:, N_EDGES:] = np.tri(len(borders), len(widths), -1) - np.clip((anchor - borders[:-1]) / widths, 0, 1)
    gather *= np.exp(np.interp((starts + ends) / 2, KNOTS, profile))
    walk, passing = gather[:, N_EDGES:] * widths @ gather[:, N_EDGES:].T, gather @ joint @ gather.T
    walk.flags.writeable = passing.flags.writeable = False
    return walk, passing


class Wander(NamedTuple):
    """A random walk plus a reverting slope, at `span` past an edge. The first three are (draws, 1)."""

    level_sd: np.ndarray
    slope_sd: np.ndarray
    rate: np.ndarray
    span: np.ndarray

    def carried(self) -> np.ndarray:
        """The level that a passing slope of 1 at the edge goes on to add."""
        return -np.expm1(-self.rate * self.span) / self.rate

    def variance(self) -> np.ndarray:
        """What the innovations add to the level, given the slope at the edge."""
        lost = -np.expm1(-self.rate * self.span)
        variance = (self.level_sd**2 + 2 * self.slope_sd**2 / self.rate) * self.span
        return np.maximum(variance - (self.slope_sd / self.rate) ** 2 * lost * (2 + lost), 0)

    def sample(self, generator: np.random.Generator, groups: np.ndarray | None = None) -> np.ndarray:
        """Step level and slope exactly from each distinct row to the next. Each of `groups` has its own path."""
        groups = np.zeros(len(self.span)) if groups is None else groups
        (owner, spans), back = (part.T for part in np.unique(np.c_[groups, self.span], axis=0, return_inverse=True))
        first = np.append(True, np.diff(owner) != 0)
        steps = np.where(first, spans, np.diff(spans, prepend=0.0))
        lost = -np.expm1(-self.rate * steps)
        slope_variance = self.slope_sd**2 * lost * (2 - lost) + 1e-300
        covariance = self.slope_sd**2 * lost**2 / self.rate
        left = np.maximum(self._replace(span=steps).variance() - covariance * (covariance / slope_variance), 0)
        shocks = np.sqrt(slope_variance) * generator.standard_normal(left.shape)
        gains = covariance / slope_variance * shocks + np.sqrt(left) * generator.standard_normal(left.shape)
        at = np.flatnonzero(first)
        while len(at := at[at + 1 < len(first)] + 1):
            at = at[~first[at]]
            gains[:, at] += gains[:, at - 1] + shocks[:, at - 1] * lost[:, at] / self.rate
            shocks[:, at] += shocks[:, at - 1] * (1 - lost[:, at])
        return gains[:, back.ravel()]
