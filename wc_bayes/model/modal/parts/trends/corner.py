"""Two straight lines that meet at a sharp corner, as in a broken-stick regression.

Without it, a corner near the end of the data is fitted best by the steepest exponential, which then goes on growing.
"""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.turning import Turning
from wc_bayes.model.rings import EDGE, Array

# The corner is rounded over about the inverse of this, in ranges, so that the likelihood is smooth in its place.
SHARPNESS = 300.0
# The shorter line spans at least this much of the range, which is about one ring.
SHORTEST = 0.03


class Corner(Turning):
    name, words = "corner", "two lines with a corner"
    parameters = {"corner": "standard"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        """A standard normal puts the corner about evenly anywhere in the data. `place` is its u."""
        place = (EDGE - SHORTEST) * parameters["corner"].__array_namespace__().tanh(parameters["corner"])
        return {"sharpness": 0 * place + SHARPNESS, "corner": place - anchor, "place": place}

    def passing_slope(self, numbers: Named, states: np.ndarray) -> np.ndarray:
        """The shortest line may yet turn by as much again, and a longer one by less in proportion."""
        return np.abs(states[:, [1]]) * SHORTEST / (EDGE + numbers["place"] * [1, -1])
