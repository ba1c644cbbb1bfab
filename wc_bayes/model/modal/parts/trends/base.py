"""What a trend gives: the real eigenmodes of phi along one input, as a few shapes whose coefficients are its states."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.rings import Array

# A shape that is nearly level on the rings, as a parabola is on two borders around the anchor, must not be blown up.
# The first shape is never level unless it is meant to be.
LEAST_VARIANCES = (1e-30, 1e-3)


class Edge(NamedTuple):
    """Where a roll-out starts: on the `side` -1 or 1, at `offset` from the anchor, along a logarithm or not."""

    side: int
    offset: float
    logged: bool


class Trend:
    """A subclass in a file of this folder is offered at once, given its odds and priors in priors.toml.

    Its methods take NumPy or JAX arrays. `numbers` broadcast against `offset`, the distance from the anchor.

    Attributes:
        name, words: For saved files and `forms()`.
        one, several, logged: Whether it is offered to a lone input, to each of several, and on logarithmic scales.
        plain: Whether it is offered for y itself, and not only for its logarithm.
        clocked: Whether it is offered along a clock that other inputs speed up, if it is on every scale of one input.
        in_plain_x: Whether its shapes and rates are of x itself, even where the rings are spaced in its logarithm.
        levels_off: Whether it lets the curve stay bounded.
        n_shapes: How many shapes it has.
        parameters: Its hyperparameters, besides its scale, each with the name of its prior.
    """

    name: ClassVar[str] = ""
    words: ClassVar[str]
    one: ClassVar[bool] = True
    several: ClassVar[bool] = True
    logged: ClassVar[bool] = True
    plain: ClassVar[bool] = True
    clocked: ClassVar[bool] = True
    in_plain_x: ClassVar[bool] = False
    levels_off: ClassVar[bool] = False
    n_shapes: ClassVar[int] = 1
    parameters: ClassVar[dict[str, str]] = {}

    @property
    def setting(self) -> str:
        """The value of `trend=` that pins it."""
        return type(self).__module__.rpartition(".")[2]

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        """What its shapes are written in. Any `growth` is the rate at which its slope changes.

        Beside its own `parameters` is the rings' `log_span`, which is 0 in plain x.
        """
        return {}

    def shapes(self, offset: Array, numbers: Named) -> Sequence[Array]:
        """The level that one unit of each state adds."""
        raise NotImplementedError

    def slopes(self, offset: np.ndarray, numbers: Named) -> Sequence[np.ndarray | float]:
        """The shapes' derivatives."""
        raise NotImplementedError

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> Sequence[np.ndarray | float]:
        """How far past the data each shape goes on bending, after which its slope stays as it is.

        `state` has its `numbers`, and the distances `fade`, `grow` and `bend`. `states` are the posterior means.
        """
        return [np.inf] * self.n_shapes

    def slope_sd(self, numbers: Named, states: np.ndarray) -> np.ndarray | float:
        """(draws, 2): the sd of further changes of slope that it leads one to expect, below and above the data."""
        return 0.0

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        """Each mode's kind, its rate, and its amplitude: half its swing over these offsets."""
        return [("trend", numbers.get("growth", 0.0), half_swing(states[:, 0], self.shapes(offset, numbers)[0]))]


def half_swing(state: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.abs(state) * np.ptp(shape, axis=-1) / 2


def shapes_of(trend: Trend, count: int, parameters: Array, offset: Array, anchor: Array, log_span: Array) -> Array:
    """(..., inputs, borders, count), with zeros for the shapes that the trend lacks.

    `parameters` are (..., inputs, slots), and `offset` is (inputs, borders). The rest are (inputs,).
    """
    named = {name: parameters[..., at : at + 1] for at, name in enumerate(trend.parameters)}
    named["log_span"] = log_span[:, None]
    own, zero = trend.shapes(offset, trend.numbers(anchor[:, None], named)), 0 * parameters[..., :1] + 0 * offset
    if not isinstance(zero, np.ndarray):
        return jnp.stack([zero + own[at] if at < trend.n_shapes else zero for at in range(count)], axis=-1)
    found = np.zeros((*zero.shape, count))
    for at in range(trend.n_shapes):
        found[..., at] = own[at]
    return found


def standardised(shapes: Array, n_shapes: Array, share: Array) -> tuple[Array, Array]:
    """The shapes with the mean 0 and the sd 1, and the state that each then stands for, (..., inputs, count).

    `share`, the borders' weights in a mean, is (inputs, borders).
    """
    xp, places, weights = shapes.__array_namespace__(), np.arange(shapes.shape[-1]), share[:, None]
    shapes = shapes - weights @ shapes
    states = (places < n_shapes) / xp.sqrt((weights @ shapes**2)[..., 0, :] + np.where(places == 0, *LEAST_VARIANCES))
    return shapes * states[..., None, :], states
