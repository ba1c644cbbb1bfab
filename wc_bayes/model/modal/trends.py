"""The trends that a form can have: the real modes of phi, whose powers have closed forms."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.rings import Array

# Steeper than this, a mode has done all its moving within one ring.
STEEPEST = 25.0


class Trend(NamedTuple):
    """Switches, as numbers, so that all the trends share compiled code and can be stacked.

    The slope changes as exp(growth u), where growth = sign exp(rate) + free rate.
    """

    sloped: Array = 1.0
    sign: Array = 0.0
    free: Array = 0.0
    logistic: Array = 0.0
    curved: Array = 0.0


class Kind(NamedTuple):
    """`setting` is the value of `trend=` that pins it. It is offered to one input, to several, or to both."""

    trend: Trend
    setting: str
    words: str
    one: bool = True
    several: bool = True


# A new trend needs a line here, and its odds in priors.toml. Saved models hold these names.
TRENDS = {
    "level": Kind(Trend(sloped=0.0), "level", "a level"),
    "linear": Kind(Trend(), "linear", "a straight line"),
    "fading": Kind(Trend(sign=-1.0), "exponential", "a fading slope", several=False),
    "growing": Kind(Trend(sign=1.0), "exponential", "a growing slope", several=False),
    "curved": Kind(Trend(free=1.0), "exponential", "a fading or growing slope", one=False),
    "quadratic": Kind(Trend(curved=1.0), "quadratic", "a parabola"),
    "logistic": Kind(Trend(sign=1.0, logistic=1.0), "logistic", "an S-curve", several=False),
}


def stacked(names: list[str]) -> Trend:
    return Trend(*np.array([TRENDS[name].trend for name in names]).reshape(-1, len(Trend._fields)).T)


def real_mode(offset: Array, growth: Array, turn: Array) -> Array:
    """The level reached at `offset` from the anchor by a slope that starts at 1 and changes as exp(growth u).

    With a `turn` in (0, 1) it is the logistic curve that has come that share of its way at the anchor.
    """
    xp = growth.__array_namespace__()
    rate = xp.where(xp.abs(growth) < 1e-7, 1e-7, growth)
    rise = xp.expm1(xp.minimum(rate * offset, 100))
    return rise / (rate + rate * turn * rise)


def growth_and_turn(trend: Trend, rate: Array, midpoint: Array, anchor: Array) -> tuple[Array, Array]:
    """Both (..., chains), for `rate` of that shape, and the trend's fields and `midpoint` (...)."""
    xp = rate.__array_namespace__()
    sign, free, logistic = (xp.asarray(part)[..., None] for part in (trend.sign, trend.free, trend.logistic))
    growth = xp.clip(sign * xp.exp(rate) + free * rate, -STEEPEST, STEEPEST)
    return growth, logistic / (1 + xp.exp(xp.clip(growth * (midpoint[..., None] - anchor), -18, 18)))


def shapes(trend: Trend, growth: Array, turn: Array, offset: Array, share: Array) -> tuple[Array, Array]:
    """The real mode and the parabola at each chain's borders, and the state that one unit of each stands for.

    `offset` and `share`, the borders' weights in a mean, are (chains, borders). A shape has the mean 0 and the
    sd 1 there, or is switched off. Returns (..., chains, borders, 2) and (..., chains, 2).
    """
    xp = growth.__array_namespace__()
    mode = real_mode(offset, growth[..., None], turn[..., None])
    both = xp.stack([mode, xp.broadcast_to(offset**2, mode.shape)], axis=-1)
    both = both - xp.sum(share[..., None] * both, axis=-2, keepdims=True)
    # A parabola is level on two borders that lie evenly around the anchor.
    variance = xp.sum(share[..., None] * both**2, axis=-2) + np.array([1e-30, 1e-3])
    states = xp.stack([xp.asarray(trend.sloped), xp.asarray(trend.curved)], axis=-1)[..., None, :] / xp.sqrt(variance)
    return both * states[..., None, :], states
