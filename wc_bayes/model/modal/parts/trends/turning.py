"""Two straight lines and a rounded corner. For log y, that is a wave that has peaked, or a response to a dose."""

import numpy as np
from scipy import special

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.modal.parts.trends.exponential import positive
from wc_bayes.model.rings import Array


class Turning(Trend):
    """Its states are the slope before the `corner`, and the change in it, which sets in at the rate `sharpness`."""

    name, words = "turning", "a slope that turns"
    several, n_shapes, parameters = False, 2, {"rate": "turning_rate", "corner": "turn"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        return {"sharpness": positive(parameters["rate"]), "corner": parameters["corner"] - anchor}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        rate, xp = numbers["sharpness"], numbers["sharpness"].__array_namespace__()
        return [offset, xp.logaddexp(0, rate * (offset - numbers["corner"])) / rate]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        return [1.0, special.expit(numbers["sharpness"] * (offset - numbers["corner"]))]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        return [np.inf, state["grow"]]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        before, change = states.T[:2]
        turn = half_swing(change, self.shapes(offset, numbers)[1] - offset)
        return [("trend", 0.0, half_swing(before + change, offset)), ("run-in", -numbers["sharpness"], turn)]
