"""An S-curve. It always levels off, so it needs no horizon."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Trend
from wc_bayes.model.modal.parts.trends.exponential import positive, rise, slope
from wc_bayes.model.rings import Array


def odds(exponent: Array) -> Array:
    return exponent.__array_namespace__().exp(exponent.clip(-18, 18))


class Logistic(Trend):
    """Its slope is largest at the midpoint. At the anchor it has come the share `turn` of its way."""

    name, words = "logistic", "an S-curve"
    several, levels_off, parameters = False, True, {"rate": "logistic_rate", "midpoint": "midpoint"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        growth = positive(parameters["rate"])
        return {"growth": growth, "turn": 1 / (1 + odds(growth * (parameters["midpoint"] - anchor)))}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        unchecked = rise(offset, numbers["growth"])
        return [unchecked / (1 + numbers["turn"] * numbers["growth"] * unchecked)]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[np.ndarray]:
        unchecked = slope(offset, numbers["growth"])
        return [unchecked / (1 + numbers["turn"] * (unchecked - 1)) ** 2]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        """Its slope fades at the same rate in both directions."""
        return [("S-curve", -abs(rate), size) for _, rate, size in super().modes(offset, numbers, states)]
