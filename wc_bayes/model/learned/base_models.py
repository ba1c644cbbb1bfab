"""The small model in each ring, as a function of one flat vector of weights and one row's features."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from wc_bayes.model.rings import Array


class BaseModel(Protocol):
    @property
    def n_weights(self) -> int: ...

    @property
    def n_outputs(self) -> int: ...

    def start(self, key: Array) -> Array:
        """Starting weights."""

    def apply(self, weights: Array, x: Array) -> Array:
        """(outputs,) for one row."""


@dataclass(frozen=True)
class Polynomial:
    """All products of up to `degree` numeric inputs, plus offsets. Degree 1 is the paper's line."""

    n_slopes: int
    n_features: int
    n_outputs: int
    degree: int

    @property
    def n_weights(self) -> int:
        return self.n_outputs * (math.comb(self.n_slopes + self.degree, self.degree) + self.n_features - self.n_slopes)

    def terms(self) -> list[tuple[int, ...]]:
        """The features that each term multiplies. The constant, (), is last."""
        products = (
            itertools.combinations_with_replacement(range(self.n_slopes), degree)
            for degree in range(1, self.degree + 1)
        )
        return [*itertools.chain(*products), *((at,) for at in range(self.n_slopes, self.n_features)), ()]

    def expand(self, x: Array) -> Array:
        """(..., terms)."""
        xp = x.__array_namespace__()
        factors = np.array([(*term, *[-1] * (max(self.degree, 1) - len(term))) for term in self.terms()])
        return xp.concatenate([x, xp.ones((*x.shape[:-1], 1))], axis=-1)[..., factors].prod(axis=-1)

    def start(self, key: Array) -> Array:
        return jnp.zeros(self.n_weights)

    def apply(self, weights: Array, x: Array) -> Array:
        return weights.reshape(self.n_outputs, -1) @ self.expand(x)


@dataclass(frozen=True)
class Network:
    """One hidden layer of tanh units."""

    n_features: int
    n_outputs: int
    width: int

    @property
    def n_weights(self) -> int:
        return self.width * (self.n_features + 1) + self.n_outputs * (self.width + 1)

    def start(self, key: Array) -> Array:
        return 0.5 * jax.random.normal(key, (self.n_weights,))

    def apply(self, weights: Array, x: Array) -> Array:
        first, second = jnp.split(weights, [self.width * (self.n_features + 1)])
        hidden = jnp.tanh(first.reshape(self.width, -1) @ jnp.append(x, 1.0))
        return second.reshape(self.n_outputs, -1) @ jnp.append(hidden, 1.0)


@dataclass(frozen=True, eq=False)
class OwnModel:
    """A user's `function(weights, x)`, with its starting weights as any pytree of arrays."""

    pair: tuple[Callable[[Any, Array], Array], Any]
    n_outputs: int
    n_weights: int

    def start(self, key: Array) -> Array:
        return self._flatten()[0]

    def apply(self, weights: Array, x: Array) -> Array:
        y = jnp.ravel(self.pair[0](self._flatten()[1](weights), x))
        if len(y) != self.n_outputs:
            raise ValueError(f"base_model's function must return {self.n_outputs} value(s) for a row, not {len(y)}")
        return y

    def _flatten(self) -> tuple[Array, Callable[[Array], Any]]:
        return ravel_pytree(jax.tree.map(lambda leaf: jnp.array(leaf, float), self.pair[1]))


def make_base_model(given: Any, n_slopes: int, n_features: int, n_outputs: int, degree: int, width: int) -> BaseModel:
    if isinstance(given, str):
        if given == "mlp":
            return Network(n_features, n_outputs, width)
        return Polynomial(n_slopes, n_features, n_outputs, 1 if given == "linear" else degree)
    if not (isinstance(given, tuple | list) and len(given) == 2 and callable(given[0])):
        raise ValueError("your own base_model is a pair: a JAX function(weights, x), and its starting weights")
    return OwnModel(given, n_outputs, sum(np.size(leaf) for leaf in jax.tree.leaves(given[1])))  # type: ignore[arg-type]
