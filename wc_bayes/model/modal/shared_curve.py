"""A local trend as a function of the position, for units whose timing is not known until it is drawn."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.rings import Past

# The distances past the data, in ranges, at which it is tabulated. Each is a tenth more than the last.
SPANS = np.geomspace(0.005, 1000, 128)


class SharedCurve(NamedTuple):
    """The `values`, (draws, grid), that the weights give without any innovations. It is straight between them."""

    grid: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, trend: LocalTrend, state: Named, weights: np.ndarray, which: np.ndarray) -> "SharedCurve":
        """For the trend's `weights`, each row of which is from one of the draws `which` of the `state`."""
        levels, borders, outer = weights[:, trend.levels], trend.rings.borders, []
        for past in (Past(side, np.arange(len(SPANS)), SPANS) for side in (-1, 1)):
            outer.append(levels[:, [-past.upper]])
            for _, columns, each in trend.beyond(state, past):
                outer[-1] = outer[-1] + (weights[:, None, columns] @ (each[which] if each.ndim > 2 else each))[:, 0]
        grid = np.concatenate([borders[0] - SPANS[::-1], borders, borders[-1] + SPANS])
        return cls(grid, np.hstack([outer[0][:, ::-1], levels, outer[1]]))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """(draws, rows), for positions that are (rows,) or (draws, rows)."""
        places = np.atleast_2d(np.interp(positions, self.grid, np.arange(len(self.grid))))
        left = np.minimum(places.astype(int), len(self.grid) - 2)
        low, rise = (np.take_along_axis(one, left, 1) for one in (self.values, np.diff(self.values)))
        return low + (places - left) * rise

    def slope(self) -> "SharedCurve":
        return SharedCurve(self.grid, np.gradient(self.values, self.grid, axis=1))

    def slope_change(self, positions: np.ndarray) -> np.ndarray:
        """How much steeper it is at these positions than just past the nearer edge. Inside the data that is zero."""
        slope, low, high = self.slope(), self.grid[len(SPANS) - 1], self.grid[-len(SPANS)]
        return slope.at(positions) - slope.at(np.clip(positions, low, high))
