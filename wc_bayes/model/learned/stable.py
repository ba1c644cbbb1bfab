"""A full learned matrix that cannot explode, and that runs both ways from the anchor."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from wc_bayes.model.rings import Array

# A saved model's dynamics are in the units that these set, so a change to them needs a new format.
# The median size of a rate of turning, in radians over the training rings, and the sd of its logarithm.
TURN, TURN_SPREAD = 0.2, 1.0
# The same for the rate of fading.
FADE, FADE_SPREAD = 0.15, 1.0
# A rate of turning is sinh(TAIL z) / TAIL times that size, so one fast cycle does not loosen all the others.
TAIL = 1.5
N_SCALES = 2


@dataclass(frozen=True)
class StableMatrix:
    """z[t+1] = phi z[t], where phi is the Cayley map of a skew matrix less a positive semi-definite one.

    Every matrix that lengthens no vector is of that form, or a limit of it. Rings below the anchor have negative
    numbers, and step by phi', which turns the other way and fades alike. The parameters are one vector with a
    standard normal prior: two scales, then a square of entries, then the first state.
    """

    size: int
    extra: int
    training_rings: int

    @property
    def n_states(self) -> int:
        return self.size + self.extra

    @property
    def n_rates(self) -> int:
        """How many of the parameters make phi."""
        return N_SCALES + self.n_states**2

    def init(self, key: Array, first_state: Array) -> Array:
        return jnp.concatenate([jnp.zeros(self.n_rates), first_state, jnp.zeros(self.extra)])

    def roll_out(self, parameters: Array, n_rings: int) -> Array:
        return self.states(self.phi(parameters), parameters[None, self.n_rates :], n_rings)[:, 0]

    def phi(self, parameters: Array) -> Array:
        """Entries above the diagonal turn, and the rest are a triangular root of the fading."""
        xp, count = parameters.__array_namespace__(), self.n_states
        entries = parameters[N_SCALES : self.n_rates].reshape(count, count)
        turn = self._turn(parameters[0]) * xp.triu(xp.sinh(TAIL * entries) / TAIL, 1)
        root = xp.tril(entries) / np.sqrt(np.arange(1, count + 1))[:, None]
        fade = FADE * xp.exp(FADE_SPREAD * parameters[1]) * root @ root.T
        half_step = (turn - turn.T - fade) / (2 * self.training_rings)
        return xp.linalg.solve(np.eye(count) - half_step, np.eye(count) + half_step)

    def names(self) -> list[str]:
        entries = [f"{'turn' if i < j else 'fade'}{[i, j]}" for i, j in np.ndindex(self.n_states, self.n_states)]
        return ["turn scale", "fade scale", *entries, *(f"first[{at}]" for at in range(self.n_states))]

    def with_cycle(self, parameters: np.ndarray, states: list[int], frequency: float) -> np.ndarray:
        """A copy in which a row of two or three states turns at `frequency`. Three keep a constant too."""
        changed = parameters.copy()
        entries = changed[N_SCALES : self.n_rates].reshape(self.n_states, -1)
        unwarped = 2 * self.training_rings * np.tan(frequency / (2 * self.training_rings))
        rate = unwarped / (len(states) - 1) ** 0.5 / self._turn(parameters[0])
        entries[states[:-1], states[1:]] = np.arcsinh(TAIL * rate) / TAIL
        return changed

    def states(self, phi: Array, first: Array, n_rings: int) -> Array:
        """The weights (rings, starts, size) from each of `first` (starts, states). Squaring phi doubles the rings."""
        xp, count = phi.__array_namespace__(), len(first)
        states, power = first, phi.T
        while len(states) < n_rings * count:
            states, power = xp.concatenate([states, states[: n_rings * count - len(states)] @ power]), power @ power
        return states.reshape(n_rings, count, -1)[..., : self.size]

    def both_ways(self, phi: Array, first: Array) -> Array:
        """The same, for the rings from -training_rings to training_rings - 1."""
        below = self.states(phi.T, first @ phi, self.training_rings)
        return phi.__array_namespace__().concatenate([below[::-1], self.states(phi, first, self.training_rings)])

    def _turn(self, scale: Array) -> Array:
        return TURN * (5 / max(self.n_states - 1, 5)) ** 0.5 * scale.__array_namespace__().exp(TURN_SPREAD * scale)
