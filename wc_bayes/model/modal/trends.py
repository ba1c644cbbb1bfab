"""The trends that a form can have: the real modes of phi, whose powers have closed forms."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.rings import Array

# Steeper than this, a mode has done all its moving within one ring.
STEEPEST = 25.0
# The rate at which a bathtub's first slope fades. It is not fitted, so that a run-in says nothing of the later growth.
RUN_IN = 10.0


class Trend(NamedTuple):
    """Switches, as numbers, so that all the trends share compiled code and can be stacked.

    The slope changes as exp(growth u), where growth = sign exp(rate) + free rate. `middle` is 1 for an S-curve, whose
    slope is largest at a midpoint, and -1 for a bathtub, whose run-in and growth are equally steep there. `second`
    adds a parabola, or to a bathtub its steady slope.
    """

    sloped: Array = 1.0
    sign: Array = 0.0
    free: Array = 0.0
    middle: Array = 0.0
    second: Array = 0.0


class Kind(NamedTuple):
    """`setting` is the value of `trend=` that pins it. It is offered to one input, to several, or to both.

    `logged` offers it on logarithmic scales too. `rate` and `midpoint` name its priors.
    """

    trend: Trend
    setting: str
    words: str
    one: bool = True
    several: bool = True
    logged: bool = True
    rate: str = "unused"
    midpoint: str = "unused"


# A new trend needs a line here, and its odds in priors.toml. Saved models hold these names.
TRENDS = {
    "level": Kind(Trend(sloped=0.0), "level", "a level"),
    "linear": Kind(Trend(), "linear", "a straight line"),
    "fading": Kind(Trend(sign=-1.0), "exponential", "a fading slope", several=False, rate="fading_rate"),
    "growing": Kind(Trend(sign=1.0), "exponential", "a growing slope", several=False, rate="growing_rate"),
    "curved": Kind(Trend(free=1.0), "exponential", "a fading or growing slope", one=False, rate="input_rate"),
    "quadratic": Kind(Trend(second=1.0), "quadratic", "a parabola"),
    "logistic": Kind(
        Trend(sign=1.0, middle=1.0), "logistic", "an S-curve", several=False, rate="logistic_rate", midpoint="midpoint"
    ),
    "bathtub": Kind(
        Trend(sign=1.0, middle=-1.0, second=1.0),
        "bathtub",
        "a slope that settles and then grows",
        several=False,
        logged=False,
        rate="bathtub_rate",
        midpoint="trough",
    ),
}


def stacked(names: list[str]) -> Trend:
    return Trend(*np.array([TRENDS[name].trend for name in names]).reshape(-1, len(Trend._fields)).T)


def real_mode(offset: Array, growth: Array, turn: Array) -> Array:
    """The level reached at `offset` from the anchor by a slope that starts at 1 and changes as exp(growth u).

    With a `turn` in (0, 1) it is the logistic curve that has come that share of its way at the anchor. A negative
    `turn` makes a bathtub: it adds a run-in, whose slope at the anchor is -turn.
    """
    xp = growth.__array_namespace__()
    rate = xp.where(xp.abs(growth) < 1e-7, 1e-7, growth)
    rise = xp.expm1(xp.minimum(rate * offset, 100))
    run_in = xp.minimum(turn, 0) * xp.expm1(xp.minimum(-RUN_IN * offset, 100)) / RUN_IN
    return rise / (rate + rate * xp.maximum(turn, 0) * rise) + run_in


def mode_slope(offset: np.ndarray, growth: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The slope of `real_mode`, except for a logistic curve."""
    rising, run_in = (np.exp(np.minimum(rate * offset, 100)) for rate in (growth, -RUN_IN))
    return rising - np.minimum(turn, 0) * run_in


def growth_and_turn(trend: Trend, rate: Array, midpoint: Array, anchor: Array) -> tuple[Array, Array]:
    """Both (..., chains), for `rate` of that shape, and the trend's fields and `midpoint` (...)."""
    xp = rate.__array_namespace__()
    sign, free, middle = (xp.asarray(part)[..., None] for part in (trend.sign, trend.free, trend.middle))
    growth = xp.clip(sign * xp.exp(rate) + free * rate, -STEEPEST, STEEPEST)
    odds = xp.exp(xp.clip((growth + RUN_IN * (middle < 0)) * (midpoint[..., None] - anchor), -18, 18))
    return growth, middle * xp.where(middle < 0, odds, 1 / (1 + odds))


def shapes(trend: Trend, growth: Array, turn: Array, offset: Array, share: Array) -> tuple[Array, Array]:
    """The real mode and the second shape at each chain's borders, and the state that one unit of each stands for.

    `offset` and `share`, the borders' weights in a mean, are (chains, borders). A shape has the mean 0 and the
    sd 1 there, or is switched off. Returns (..., chains, borders, 2) and (..., chains, 2).
    """
    xp = growth.__array_namespace__()
    mode = real_mode(offset, growth[..., None], turn[..., None])
    both = xp.stack([mode, xp.where(turn[..., None] < 0, offset, offset**2)], axis=-1)
    both = both - xp.sum(share[..., None] * both, axis=-2, keepdims=True)
    # A parabola is level on two borders that lie evenly around the anchor.
    variance = xp.sum(share[..., None] * both**2, axis=-2) + np.array([1e-30, 1e-3])
    states = xp.stack([xp.asarray(trend.sloped), xp.asarray(trend.second)], axis=-1)[..., None, :] / xp.sqrt(variance)
    return both * states[..., None, :], states
