"""A parabola."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.rings import Array

# A parabola in log x that has turned inside the data bends on for at most this many times as far as it was seen to.
TURN_TRUST = 5.0


class Quadratic(Trend):
    name, words = "quadratic", "a parabola"
    n_shapes = 2

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        return [offset, offset**2]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        return [1.0, 2 * offset]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        """Scaling and dose curves that level off in log x stay level. A parabola in plain x is free to turn."""
        slope, curvature = np.split(states[:, : self.n_shapes], 2, axis=1)
        bound = edge.logged & (curvature != 0)
        vertex = np.divide(-slope, 2 * curvature, out=np.full(slope.shape, np.inf), where=bound)
        ahead = edge.side * (vertex - edge.offset)
        return [np.inf, np.minimum(state["bend"], np.maximum(ahead, -TURN_TRUST * ahead))]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        return [*super().modes(offset, numbers, states), ("curvature", 0.0, half_swing(states[:, 1], offset**2))]
