"""A learned recurrence as a Bayesian model: priors on its parameters and its noise, and a likelihood over the rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model import factors
from wc_bayes.model.learned.architecture import Architecture
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.stable import StableMatrix
from wc_bayes.model.rings import EDGE, Array, Observed, Points, ring_index

# A saved model's dynamics are in the units that these set, so a change to them needs a new format.
# The noise's median sd at the anchor, in target sds, and the sd of its logarithm.
NOISE, NOISE_SPREAD = 0.3, 2.0
# The sd of that logarithm's change from the anchor to the last training ring, where the change stops.
NOISE_SLOPE = 0.3
# Ring sums cannot resolve a smaller noise.
LEAST_NOISE = 1e-4
# The sd of each entry of the first state. Inputs and targets are standardised.
FIRST_SD = 1.0


class Sides(NamedTuple):
    """With one input, a ring is two intervals. The one whose feature is below `anchor` gets a negative number."""

    n_rings: int
    anchor: Array | None

    @property
    def lowest(self) -> int:
        return 0 if self.anchor is None else -self.n_rings

    @property
    def training(self) -> np.ndarray:
        return np.arange(self.lowest, self.n_rings)

    def rings(self, points: Points) -> np.ndarray:
        rings = ring_index(points.u[:, 0], self.n_rings)
        return rings if self.anchor is None else np.where(points.features[:, 0] < self.anchor, -1 - rings, rings)

    def unfolded(self, rows: Observed) -> Observed:
        """Training rows on one sequence of rings that starts at the lowest ring."""
        rings = np.clip(self.rings(rows.points), self.lowest, self.n_rings - 1)
        u = (rings - self.lowest + 0.5) / len(self.training) - EDGE
        return rows._replace(points=Points(u[:, None], rows.points.features))


class FirstState(NamedTuple):
    """Its exact posterior given the dynamics, and the log evidence that is left with it integrated out."""

    mean: Array
    precision_root: Array
    log_evidence: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ElboProcess:
    """Implements `Process`. The dynamics are standard normal: the noise's, then the sequence's, less `origin`.

    `rings` are those of `sides.training`. Where the first state is `integrated` out, the dynamics end before it,
    and it takes the place of the site `ring_weights`, all of which follow from it.
    """

    origin: Array
    rings: RingSums | RingRows
    anchor: Array | None
    architecture: Architecture = field(metadata={"static": True})
    integrated: bool = field(metadata={"static": True})

    @property
    def beta(self) -> float:
        return 0.0

    @property
    def sides(self) -> Sides:
        return Sides(self.architecture.n_rings, self.anchor)

    @property
    def n_noises(self) -> int:
        return 0 if self.architecture.classes else 2 * self.architecture.base.n_outputs

    @property
    def n_dynamics(self) -> int:
        return self.n_noises + (self.matrix.n_rates if self.integrated else len(self.origin))

    @property
    def matrix(self) -> StableMatrix:
        assert isinstance(self.architecture.sequence, StableMatrix)
        return self.architecture.sequence

    def sample_dynamics(self) -> Array:
        return numpyro.sample("dynamics", dist.Normal(jnp.zeros(self.n_dynamics)).to_event(1))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        if self.integrated:
            return dist.Normal(jnp.zeros(self.matrix.n_states), FIRST_SD).to_event(1)
        return dist.Delta(self.weights(dynamics)).to_event(2)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        if not self.integrated:
            return self.weight_prior(dynamics)
        mean, root, _ = self.first_state(dynamics)
        return dist.MultivariateNormal(mean, precision_matrix=root @ root.T)

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        """The log likelihood of all the rows."""
        if not self.integrated:
            weights = self.weights(dynamics)
        elif weights is None:
            return self.first_state(dynamics).log_evidence
        else:
            weights = self.roll_out(dynamics, weights[None])[:, 0]
        rings, base = jax.tree.map(jnp.array, self.rings), self.architecture.base
        if self.architecture.classes:
            return -rings.count @ rings.fit_term(base, weights, classes=True)
        errors, variance = rings.squared_errors(base, weights), self.noise(dynamics, self.sides.training)
        return factors.gaussian_log_density(rings.count[:, None], errors, variance).sum()

    def kl_to_prior(self, dynamics: Array) -> Array:
        """The prior is on the parameters, so there is no output prior."""
        return jnp.zeros(())

    def noise(self, dynamics: Array, rings: np.ndarray) -> Array:
        """Its variance, (rings, outputs)."""
        xp = dynamics.__array_namespace__()
        if self.architecture.classes:
            return xp.zeros((len(rings), 1))
        level, slope = dynamics[: self.n_noises].reshape(2, -1)
        position = np.clip((rings[:, None] + 0.5) / self.architecture.n_rings, -1, 1)
        return NOISE**2 * xp.exp(2 * (NOISE_SPREAD * level + NOISE_SLOPE * slope * position)) + LEAST_NOISE**2

    def parameters(self, dynamics: Array) -> Array:
        """The sequence model's, flattened."""
        own = dynamics[self.n_noises :]
        return own + self.origin[: len(own)]

    def weights(self, dynamics: Array) -> Array:
        """(training rings, weights), for dynamics that hold the first state."""
        if not isinstance(self.architecture.sequence, StableMatrix):
            states = self.architecture.roll_out(self.parameters(dynamics), self.architecture.n_rings)
            return states[:, : self.architecture.base.n_weights]
        return self.roll_out(dynamics, self.parameters(dynamics)[None, self.matrix.n_rates :])[:, 0]

    def first_state(self, dynamics: Array) -> FirstState:
        """The weights are H_t z for the first state z, so the rows are a linear regression on z."""
        assert isinstance(self.rings, RingSums)
        xp, count = dynamics.__array_namespace__(), self.matrix.n_states
        rows, xx, xy, yy, _ = map(xp.array, self.rings)
        variance = self.noise(dynamics, self.sides.training)
        h = self.roll_out(dynamics, xp.eye(count)).mT.reshape(*xy.shape, count)
        scaled = (h / variance[..., None, None]).reshape(-1, count)
        precision = scaled.T @ (xx[:, None] @ h).reshape(-1, count) + xp.eye(count) / FIRST_SD**2
        pull = xy.reshape(-1) @ scaled
        mean, root = xp.linalg.solve(precision, pull), xp.linalg.cholesky(precision)
        at_zero = factors.gaussian_log_density(rows[:, None], yy, variance).sum()
        return FirstState(mean, root, at_zero + mean @ pull / 2 - xp.log(FIRST_SD * xp.diagonal(root)).sum())

    def resample(self, drawn: np.ndarray, normal: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Half of the dynamics `drawn` from a guide by the standard `normal`, picked by importance without replacement.

        The posterior is no Gaussian, and a few of the guide's draws miss the rows by tens of nats.
        """
        evidence = np.array([self.first_state(dynamics).log_evidence for dynamics in drawn])
        log_weights = evidence + np.sum(normal**2 - drawn**2, axis=1) / 2
        return drawn[np.sort(np.argsort(-log_weights - generator.gumbel(size=len(drawn)))[: len(drawn) // 2])]

    def roll_out(self, dynamics: Array, first: Array) -> Array:
        """A matrix's weights (training rings, starts, weights) from each row of `first`."""
        phi = self.matrix.phi(self.parameters(dynamics))
        if self.anchor is not None:
            return self.matrix.both_ways(phi, first)
        return self.matrix.states(phi, first, self.architecture.n_rings)
