"""A wave of an epidemic or of a product's sales, as the slope of Gompertz's curve. It is a trend of log y."""

import numpy as np
from scipy import special

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.modal.parts.trends.exponential import positive, rise, slope
from wc_bayes.model.rings import Array

# The rate at which it sets in.
SUDDEN = 40.0


class Wave(Trend):
    """Level until its `onset`. From there a steep slope fades, and leaves a steady one, which may bend."""

    name, words = "wave", "a wave"
    several, plain, n_shapes, parameters = False, False, 3, {"rate": "wave_rate", "onset": "onset"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        return {"growth": -positive(parameters["rate"]), "onset": parameters["onset"].clip(-1, 0.4) - anchor}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        since = _since(offset, numbers)
        return [since, rise(since, numbers["growth"]), since**2]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        begun, since = special.expit(SUDDEN * (offset - numbers["onset"])), _since(offset, numbers)
        return [begun, begun * slope(since, numbers["growth"]), 2 * begun * since]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        """Its two bends may all but cancel, so they end together."""
        return [np.inf, state["grow"], state["grow"]]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        steady, fading, bend = map(half_swing, states.T, self.shapes(offset, numbers))
        return [("trend", 0.0, steady), ("run-in", numbers["growth"], fading), ("curvature", 0.0, bend)]


def _since(offset: Array, numbers: Named) -> Array:
    xp = numbers["onset"].__array_namespace__()
    return xp.logaddexp(0, SUDDEN * (offset - numbers["onset"])) / SUDDEN
