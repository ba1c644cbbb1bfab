"""A slope that changes as exp(growth u)."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend
from wc_bayes.model.rings import Array

# Steeper than this, a mode has done all its moving within one ring.
STEEPEST = 25.0


def rise(offset: Array, growth: Array) -> Array:
    """The level reached by a slope that starts at 1."""
    xp = growth.__array_namespace__()
    rate = xp.where(xp.abs(growth) < 1e-7, 1e-7, growth)
    return xp.expm1(xp.minimum(rate * offset, 100)) / rate


def slope(offset: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    return np.exp(np.minimum(growth * offset, 100))


def positive(rate: Array) -> Array:
    """A growth, from its logarithm."""
    xp = rate.__array_namespace__()
    return xp.minimum(xp.exp(rate), STEEPEST)


class Exponential(Trend):
    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        return [rise(offset, numbers["growth"])]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[np.ndarray]:
        return [slope(offset, numbers["growth"])]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[np.ndarray]:
        return [np.where(edge.side * state["growth"] > 0, state["grow"], state["fade"])]


class Fading(Exponential):
    name, words = "fading", "a fading slope"
    several, levels_off, parameters = False, True, {"rate": "fading_rate"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        return {"growth": -positive(parameters["rate"])}


class Growing(Exponential):
    name, words = "growing", "a growing slope"
    several, parameters = False, {"rate": "growing_rate"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        return {"growth": positive(parameters["rate"])}


class Curved(Exponential):
    """For several inputs, each of which may go its own way."""

    name, words = "curved", "a fading or growing slope"
    one, levels_off, parameters = False, True, {"rate": "input_rate"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        return {"growth": parameters["rate"].clip(-STEEPEST, STEEPEST)}
