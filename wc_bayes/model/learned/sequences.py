"""State-to-sequence models, the paper's G_phi. A state holds mu_t and then sigma_t before it is made positive."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.model.rings import Array

# The rate at which the extra states fade at first, so that any that training leaves unused do no harm far out.
START_FADE = 3.0
# The sd of the noise on the first state where phi starts as the identity. The authors' first state is about this large.
START_JITTER = 1e-4


@runtime_checkable
class SequenceModel(Protocol):
    def init(self, key: Array, first_state: Array) -> Any:
        """Starting parameters, as a pytree of arrays, whose sequence begins near `first_state`."""

    def roll_out(self, parameters: Any, n_rings: int) -> Array:
        """The first `n_rings` states, (n_rings, len(first_state))."""


@dataclass(frozen=True)
class Matrix:
    """z[t+1] = phi z[t]. phi = I + change / training_rings, so that one learning rate suits any ring width.

    With `from_identity`, as in the authors' program, phi = I + change, and the change starts at zero.
    """

    size: int
    extra: int
    training_rings: int
    from_identity: bool = False

    def init(self, key: Array, first_state: Array) -> dict[str, Array]:
        total = self.size + self.extra
        normal = jax.random.normal(key, (total + 1, total))
        if self.from_identity:
            first = jnp.pad(first_state, (0, self.extra)) + START_JITTER * normal[0]
            return {"first": first, "change": jnp.zeros((total, total))}
        change = 0.1 / total**0.5 * normal[1:] - START_FADE * np.diag(np.arange(total) >= self.size)
        return {"first": jnp.concatenate([first_state, normal[0, self.size :]]), "change": change}

    def phi(self, parameters: dict[str, Array]) -> Array:
        divisor = 1 if self.from_identity else self.training_rings
        return np.eye(self.size + self.extra) + parameters["change"] / divisor

    def roll_out(self, parameters: dict[str, Array], n_rings: int) -> Array:
        """Each squaring of phi doubles the number of states."""
        states, power = parameters["first"][None], self.phi(parameters).T
        while len(states) < n_rings:
            states, power = jnp.concatenate([states, states[: n_rings - len(states)] @ power]), power @ power
        return states[:, : self.size]


@dataclass(frozen=True)
class Gru:
    """A gated recurrent unit with no input, read out linearly."""

    hidden: int

    def init(self, key: Array, first_state: Array) -> dict[str, Array]:
        normal = jax.random.normal(key, (3 * self.hidden + len(first_state) + 1, self.hidden))
        gates, read, start = jnp.split(normal / self.hidden**0.5, [3 * self.hidden, len(normal) - 1])
        return {
            "start": start[0] * self.hidden**0.5 / 2,
            "gates": gates.reshape(3, self.hidden, self.hidden),
            "bias": jnp.zeros((3, self.hidden)),
            "read": 0.1 * read,
            "first": first_state,
        }

    def roll_out(self, parameters: dict[str, Array], n_rings: int) -> Array:
        gates, bias = parameters["gates"], parameters["bias"]

        def step(hidden: Array, _: None) -> tuple[Array, Array]:
            update, reset = jax.nn.sigmoid(gates[:2] @ hidden + bias[:2])
            return hidden + update * (jnp.tanh(gates[2] @ (reset * hidden) + bias[2]) - hidden), hidden

        hidden = jax.lax.scan(step, parameters["start"], length=n_rings)[1]
        return parameters["first"] + hidden @ parameters["read"].T


def jump(phi: np.ndarray, first: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """phi^t z for any rings t, however far, by their binary digits. `first` is one state z, or rows of them."""
    states, power = np.repeat(first[None], len(rings), axis=0), phi.T
    with np.errstate(over="ignore", invalid="ignore"):
        while rings.any():
            odd = rings % 2 == 1
            states[odd] = (states[odd].reshape(-1, len(phi)) @ power).reshape(-1, *first.shape)
            rings, power = rings // 2, power @ power
    return states


def make_sequence(given: Any, size: int, extra: int, n_rings: int, *, from_identity: bool = False) -> SequenceModel:
    if isinstance(given, str):
        return Matrix(size, extra, n_rings, from_identity) if given == "matrix" else Gru(12 + extra)
    if isinstance(given, type) or not isinstance(given, SequenceModel):
        raise ValueError(
            "your own recurrence is an object with init(key, first_state) and roll_out(parameters, n_rings)"
        )
    return OwnSequence(given)


@dataclass(frozen=True, eq=False)
class OwnSequence:
    """A user's model, which need not be hashable."""

    model: SequenceModel

    def init(self, key: Array, first_state: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.array(leaf, float), self.model.init(key, first_state))

    def roll_out(self, parameters: Any, n_rings: int) -> Array:
        return self.model.roll_out(parameters, n_rings)
