"""A cubic."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.rings import Array


class Cubic(Trend):
    name, words = "cubic", "a cubic"
    several, logged, n_shapes = False, False, 3

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        return [offset, offset**2, offset**3]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        return [1.0, 2 * offset, 3 * offset**2]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        return [np.inf, state["bend"], state["bend"]]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        bend = states[:, 1:] @ np.array(self.shapes(offset, numbers)[1:])
        return [*super().modes(offset, numbers, states), ("curvature", 0.0, half_swing(np.ones(1), bend))]
