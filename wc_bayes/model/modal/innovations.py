"""The innovations of the recurrence past the data. Their variances and their paths are written here for all parts."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack


def accumulated_variance(rate: np.ndarray | float, span: np.ndarray) -> np.ndarray:
    """The variance that dx = -rate x dt + dW reaches from zero over a span. The two broadcast."""
    return np.where(rate > 0, -np.expm1(-2 * rate * span) / np.where(rate > 0, 2 * rate, 1), span)


def recursion(kept: np.ndarray, shocks: np.ndarray, *, backward: bool = False) -> np.ndarray:
    """x[t] = kept[t] x[t-1] + shocks[t] along the first axis; or `backward`, the transpose of that linear map."""
    band = np.array([np.ones(len(kept)), np.append(-kept[1:], 0)])
    return lapack.dtbtrs(band, shocks, uplo="L", trans="T" if backward else "N", diag="U")[0]


class Innovations(NamedTuple):
    """What an Ornstein-Uhlenbeck process, dx = -rate x dt + sd dW, adds to some rows. It starts at zero.

    Attributes:
        rows, span: The rows, and how long the process has run at each.
        sd: (draws,).
        rate: With the rate 0 it is a random walk.
        integrated: Whether the process is a slope, so that the rows get its integral.
        loadings: (draws or 1, copies, rows): there are so many independent copies, and the rows get this much of each.
        series: Rows with different numbers here have independent paths.
        column: Among the part's weights, the one with which it is shown.
    """

    rows: np.ndarray
    span: np.ndarray
    sd: np.ndarray
    rate: float = 0.0
    integrated: bool = False
    loadings: np.ndarray = np.ones((1, 1, 1))
    series: np.ndarray | int = 0
    column: int = 0

    def within(self, groups: np.ndarray) -> "Innovations":
        """With a path of its own for each group. `groups` has a number for every row."""
        return self._replace(series=groups[self.rows] * (np.max(self.series) + 1) + self.series)

    def variance(self) -> np.ndarray:
        """(draws, rows)."""
        return self.sd[:, None] ** 2 * self._unit_variance(self.span) * np.sum(self.loadings**2, axis=1)

    def sample(self, generator: np.random.Generator) -> np.ndarray:
        """(draws, rows): each copy is stepped exactly from one distinct span to the next."""
        places, back = np.unique(self.series + 1j * self.span, return_inverse=True)
        goes_on = np.append(False, np.diff(places.real) == 0)
        steps = np.where(goes_on, np.diff(places.imag, prepend=0), places.imag)
        total = np.zeros((len(self.sd), len(self.rows)))
        for loading in self.loadings.swapaxes(0, 1):
            total += loading * self._path(steps, goes_on, generator)[back].T
        return self.sd[:, None] * total

    def _unit_variance(self, span: np.ndarray) -> np.ndarray:
        if not self.integrated:
            return accumulated_variance(self.rate, span)
        lost = -np.expm1(-self.rate * span)
        return np.maximum(span - lost * (2 + lost) / (2 * self.rate), 0) / self.rate**2

    def _path(self, steps: np.ndarray, goes_on: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """(steps, draws), for the sd 1."""
        shape, variance = (len(self.sd), len(steps)), accumulated_variance(self.rate, steps) + 1e-300
        shocks = (np.sqrt(variance) * generator.standard_normal(shape)).T
        path = recursion(goes_on * np.exp(-self.rate * steps), shocks)
        if not self.integrated:
            return path
        # A step of the integral is what the slope before it carries, plus its regression on the slope's own shock.
        carried = -np.expm1(-self.rate * steps) / self.rate
        gain = carried**2 / 2 / variance
        rest = np.sqrt(np.maximum(self._unit_variance(steps) - gain**2 * variance, 0))
        changes = (goes_on * carried)[:, None] * np.roll(path, 1, axis=0) + gain[:, None] * shocks
        return recursion(1.0 * goes_on, changes + (rest * generator.standard_normal(shape)).T)
