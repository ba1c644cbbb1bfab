"""Wear in three stages: a quick run-in, a steady slope, and a slope that grows."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.modal.parts.trends.exponential import positive, rise, slope
from wc_bayes.model.modal.parts.trends.logistic import odds
from wc_bayes.model.rings import Array

# The rate at which the first slope fades. It is not fitted, so that a run-in says nothing of the later growth.
RUN_IN = 10.0


class Bathtub(Trend):
    """The run-in and the growth are equally steep at the trough. `run_in` is the first over the last at the anchor."""

    name, words = "bathtub", "a slope that settles and then grows"
    several, logged, n_shapes, parameters = False, False, 2, {"rate": "bathtub_rate", "trough": "trough"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        growth = positive(parameters["rate"])
        return {"growth": growth, "run_in": odds((growth + RUN_IN) * (parameters["trough"] - anchor))}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        growth = numbers["growth"]
        return [rise(offset, growth) + numbers["run_in"] * rise(offset, 0 * growth - RUN_IN), offset]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        return [slope(offset, numbers["growth"]) + numbers["run_in"] * slope(offset, -RUN_IN), 1.0]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        """A run-in is a start, so it is not followed far back."""
        return [state["grow"] if edge.side > 0 else 1 / RUN_IN, np.inf]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        growing, steady = states.T[: self.n_shapes]
        return [
            ("trend", numbers["growth"], half_swing(growing, rise(offset, numbers["growth"]))),
            ("steady slope", 0.0, half_swing(steady, offset)),
            ("run-in", -RUN_IN, half_swing(growing, numbers["run_in"] * rise(offset, np.array(-RUN_IN)))),
        ]
