"""No trend at all."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Trend
from wc_bayes.model.rings import Array


class Level(Trend):
    name, words = "level", "a level"
    clocked, levels_off, n_shapes = False, True, 0

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        return []

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[float]:
        return []

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        return [("trend", 0.0, np.zeros(len(states)))]
