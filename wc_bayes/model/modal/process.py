"""One form of the modal recurrence with its data: what the NumPyro model needs of it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model import factors
from wc_bayes.model.modal.algebra import gaussian_terms
from wc_bayes.model.modal.marginal import Marginal, bounded
from wc_bayes.model.modal.parts.own_trend import Seen
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.rings import Array

# Observations, chains and the dynamics of other parts are padded to one of these sizes, or to a multiple of the last.
# Each shape is compiled once.
OBSERVATION_SLOTS, CHAIN_SLOTS, OTHER_SLOTS, KNOT_SLOTS = (40, 128), (1, 6, 12), (7, 14), (48,)
# Room for the dynamics of a chain, two of which are the sizes of kernels; and for those that size no kernel.
PER_CHAIN, UNSIZED = 4, 10


def sample_standard(size: int) -> Array:
    """The site "dynamics", as independent standard normals."""
    if jnp.zeros(()).dtype != np.float64:
        raise ValueError("the modal recurrence needs double precision: run it under `with jax.enable_x64(True):`")
    return numpyro.sample("dynamics", dist.Normal(validate_args=False).expand([size]).to_event(1))


def gaussian_from(mean: Array, factor: Array) -> dist.Distribution:
    """N(mean, factor factor')."""
    triangle = jnp.linalg.qr(factor.T, mode="r").T
    return dist.MultivariateNormal(mean, scale_tril=triangle * jnp.sign(jnp.diag(triangle)))


class Weights(NamedTuple):
    """What it takes to write the ring weights out: R, the kernels over them, and where the trend's effects go."""

    root: Array
    kernels: Array
    fixed: Array
    levels: Array
    states: Array

    @classmethod
    def of(cls, regression: Regression) -> "Weights":
        eye = np.eye(regression.form.n_weights)
        whole = [(slot, eye[:, own] @ block @ eye[own]) for slot, own, block in regression.kernels]
        return cls(
            regression.root,
            np.array([block for slot, block in whole if slot is not None]),
            sum((block for slot, block in whole if slot is None), np.diag(regression.ridge)),
            *regression.placing,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalProcess:
    """Implements `Process`. The dynamics are mean + sd times the standard normals of the site "dynamics".

    The evidence for them is raised to `power`, as more rows say less and less about what lasts beyond them. The
    weights, given the dynamics, are conditioned on the rows in full. Without `weights`, the model must be collapsed.
    """

    marginal: Marginal
    trend: Array
    mean: Array
    sd: Array
    power: Array
    weights: Weights | None = None
    formula: Seen | None = None
    beta: float = field(default=0.0, metadata={"static": True})

    def sample_dynamics(self) -> Array:
        dynamics = sample_standard(len(self.mean))
        if self.formula is not None:
            numpyro.factor("formula_prior", self.formula.log_prior(dynamics))
        return dynamics

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        factor, scale, _ = self._explicit(dynamics)
        return dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=scale * factor)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        assert self.weights is not None
        factor, scale, noise = self._explicit(dynamics)
        seen = self.weights.root @ factor / jnp.sqrt(noise)
        upper = jnp.linalg.qr(jnp.concatenate([seen, jnp.eye(len(factor))]), mode="r")
        spread, gain = (jax.scipy.linalg.solve_triangular(upper, part.T, trans=1) for part in (factor, seen))
        return gaussian_from(spread.T @ (gain @ self._z(dynamics)) / jnp.sqrt(noise), scale * spread.T)

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        values, covariance, noise = self._covariance(dynamics)
        quadratic, log_determinant = gaussian_terms(covariance, z := self._z(dynamics))
        tempered = self.power * self.marginal.log_evidence(values, quadratic, log_determinant)
        if weights is None:
            return tempered
        assert self.weights is not None
        # The density of z at these weights, less its mean under their prior, which the evidence already holds.
        square, error = self.marginal.scale_squared(values, quadratic), z - self.weights.root @ weights
        at_weights = len(error) * jnp.log(noise) + error @ error / (square * noise)
        return tempered - (at_weights - log_determinant - quadratic / square) / 2

    def kl_to_prior(self, dynamics: Array) -> Array:
        """The paper's term for each ring, at the mean over the rows of the squared mean and of the variance."""
        marginal, xp = self.marginal, dynamics.__array_namespace__()
        values, covariance, noise = self._covariance(dynamics)
        inverse, z = xp.linalg.inv(covariance), self._z(dynamics)
        solved = (inverse @ z[..., None])[..., 0]
        mean_square = xp.sum((marginal.z - noise[..., None] * solved) ** 2, axis=-1) / marginal.n_rows
        leverage = (1 - noise[..., None] * xp.einsum("...ii->...i", inverse)) @ marginal.real / marginal.n_rows
        variance = marginal.scale_squared(values, xp.sum(solved * z, axis=-1)) * noise * (1 + leverage)
        n_rings = xp.sum(marginal.share[0] > 0) - 1
        return n_rings * factors.kl_to_prior(mean_square, variance, xp.log(variance), xp.ones(()))

    def padded(self) -> "ModalProcess":
        """The same collapsed model in one of a few shapes. Its own dynamics come first."""
        marginal, (n_chains, count, n_borders) = self.marginal, self.marginal.levels.shape
        chains, borders = _slot(n_chains, CHAIN_SLOTS), _slot(n_borders, (128 if n_chains == 1 else 24,))
        others = max(len(marginal.sizes) - 2 * chains, len(self.mean) - PER_CHAIN * chains - UNSIZED)
        # A form is small in every way or in none.
        large = n_chains > 1 or count > OBSERVATION_SLOTS[0] or others > OTHER_SLOTS[0]
        size, others = _slot(count, OBSERVATION_SLOTS[large:]), _slot(others, OTHER_SLOTS[large and n_chains == 1 :])
        n_kernels, n_dynamics = 2 * chains + others, UNSIZED + PER_CHAIN * chains + others
        real = _pad(marginal.real, size)
        marginal = marginal._replace(
            z=_pad(marginal.z, size),
            real=real,
            kernels=_pad(marginal.kernels, n_kernels, size, size),
            sizes=_pad(marginal.sizes, n_kernels),
            fixed=_pad(marginal.fixed, size, size) + np.diag(1 - real),
            levels=_pad(marginal.levels, chains, size, borders),
            offset=_pad(marginal.offset, chains, borders),
            share=_pad(marginal.share, chains, borders),
            anchor=_pad(marginal.anchor, chains),
            trend_sizes=_pad(marginal.trend_sizes, chains),
            parameters=_pad(marginal.parameters, chains, marginal.parameters.shape[1]),
        )
        mean, sd = _pad(self.mean, n_dynamics), _pad(self.sd, n_dynamics)
        if (seen := self.formula) is not None:
            knots = np.arange(_slot(len(seen.knots), KNOT_SLOTS)) % len(seen.knots)
            root = _pad(seen.root, size, len(knots))
            seen = replace(seen, root=root, knots=seen.knots[knots], reference=seen.reference[knots])
        return replace(self, marginal=marginal, mean=mean, sd=sd, weights=None, formula=seen)

    def _z(self, standard: Array) -> Array:
        """The pseudo-observations, less what a formula explains."""
        return self.marginal.z if self.formula is None else self.marginal.z - self.formula.effect(standard)

    def _covariance(self, standard: Array) -> tuple[Array, Array, Array]:
        values = bounded(self.mean + self.sd * standard)
        return values, *self.marginal.covariance(values, self.marginal.trend_columns(self.trend, values))

    def _explicit(self, standard: Array) -> tuple[Array, Array, Array]:
        """The Cholesky factor of the weights' covariance, the scale, and the variance of the noise on z."""
        if self.weights is None:
            raise ValueError("this process has no ring weights; pass collapsed=True")
        values, covariance, noise = self._covariance(jnp.asarray(standard))
        levels, states = self.marginal.trend_weights(self.trend, values)
        effects = self.weights.levels @ levels + self.weights.states * states[:, None, :]
        total = jnp.tensordot(jnp.exp(2 * values[self.marginal.sizes]), self.weights.kernels, 1) + self.weights.fixed
        total += jnp.einsum("cik,cjk->ij", effects, effects)
        square = self.marginal.scale_squared(values, gaussian_terms(covariance, self._z(standard))[0])
        return jnp.linalg.cholesky(total * (1 + 1e-14 * jnp.eye(len(total)))), jnp.sqrt(square), noise


def _slot(size: int, slots: tuple[int, ...]) -> int:
    return next((slot for slot in slots if size <= slot), -(-size // slots[-1]) * slots[-1])


def _pad(values: np.ndarray, *shape: int) -> np.ndarray:
    found = np.zeros(shape, values.dtype)
    found[tuple(map(slice, values.shape))] = values
    return found
