"""Two straight lines that meet at a sharp corner, as in a broken-stick regression.

Without it, a corner near the end of the data is fitted best by the steepest exponential, which then goes on growing.
"""

import numpy as np
from scipy import special

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Trend, half_swing
from wc_bayes.model.rings import EDGE, Array

# The corner is rounded over about the inverse of this, in ranges, so that the likelihood is smooth in its place.
SHARPNESS = 300.0
# The shorter line spans at least this much of the range, which is about one ring.
SHORTEST = 0.03


class Corner(Trend):
    """Its states are the mean slope over the data, and the change of slope, so that both ends are treated alike."""

    name, words = "corner", "two lines with a corner"
    several, clocked, n_shapes, parameters = False, False, 2, {"corner": "standard"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        """A standard normal puts the corner anywhere in the data. `later` is the share of the range above it."""
        place = (EDGE - SHORTEST) * parameters["corner"].__array_namespace__().tanh(parameters["corner"])
        return {"corner": place - anchor, "later": EDGE - place}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        past = SHARPNESS * (offset - numbers["corner"])
        return [offset, past.__array_namespace__().logaddexp(0, past) / SHARPNESS - numbers["later"] * offset]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        return [1.0, special.expit(SHARPNESS * (offset - numbers["corner"])) - numbers["later"]]

    def slope_sd(self, numbers: Named, states: np.ndarray) -> np.ndarray:
        """The shortest line may yet turn by as much again, and a longer one by less in proportion."""
        return np.abs(states[:, [1]]) * SHORTEST / np.hstack([1 - numbers["later"], numbers["later"]])

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        turn = half_swing(states[:, 1], self.shapes(offset, numbers)[1])
        return [*super().modes(offset, numbers, states), ("corner", 0.0, turn)]
