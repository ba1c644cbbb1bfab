"""One form of the modal recurrence with its data: what the NumPyro model needs of it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model import factors
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import FIXED, N_SHARED, PER_CHAIN, ridge
from wc_bayes.model.modal.layout import CURVATURE, SLOPE
from wc_bayes.model.modal.sites import Sites, bounded, gaussian_terms
from wc_bayes.model.modal.trends import Trend
from wc_bayes.model.rings import Array

# Sites and chains are padded to one of these sizes, or to a multiple of the last, each of which is compiled once.
SITE_SLOTS, CHAIN_SLOTS = (40, 128), (1, 6, 12)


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
    def of(cls, frame: Frame) -> "Weights":
        layout = frame.layout
        eye, width = np.eye(layout.n_weights), frame.sites.offset.shape[1]
        whole = [(one.size, eye[:, one.weights] @ one.block @ eye[one.weights]) for one in frame.kernels]
        levels = [eye[:, layout.levels(chain)] for chain in range(layout.n_chains)]
        return cls(
            frame.root,
            np.array([block for size, block in whole if size != FIXED]),
            sum((block for size, block in whole if size == FIXED), np.diag(ridge(layout))),
            np.array([np.pad(one, ((0, 0), (0, width - one.shape[1]))) for one in levels]),
            np.array([eye[:, layout.chain_start(c) + np.array([SLOPE, CURVATURE])] for c in range(layout.n_chains)]),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalProcess:
    """Implements `Process`. The dynamics are mean + sd times the standard normals of the site "dynamics".

    The evidence for them is raised to `power`, as more rows say less and less about what lasts beyond them. The
    weights, given the dynamics, are conditioned on the rows in full. Without `weights`, the model must be collapsed.
    """

    sites: Sites
    trend: Trend
    mean: Array
    sd: Array
    power: Array
    weights: Weights | None = None
    beta: float = field(default=0.0, metadata={"static": True})

    def sample_dynamics(self) -> Array:
        return sample_standard(len(self.mean))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        factor, scale, _ = self._explicit(dynamics)
        return dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=scale * factor)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        assert self.weights is not None
        factor, scale, noise = self._explicit(dynamics)
        seen = self.weights.root @ factor / jnp.sqrt(noise)
        upper = jnp.linalg.qr(jnp.concatenate([seen, jnp.eye(len(factor))]), mode="r")
        spread, gain = (jax.scipy.linalg.solve_triangular(upper, part.T, trans=1) for part in (factor, seen))
        return gaussian_from(spread.T @ (gain @ self.sites.z) / jnp.sqrt(noise), scale * spread.T)

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        values, covariance, noise = self._covariance(dynamics)
        quadratic, log_determinant = gaussian_terms(covariance, self.sites.z)
        tempered = self.power * self.sites.log_evidence(values, quadratic, log_determinant)
        if weights is None:
            return tempered
        assert self.weights is not None
        # The sites' density at these weights, less its mean under their prior, which the evidence already holds.
        square, error = self.sites.scale_squared(values, quadratic), self.sites.z - self.weights.root @ weights
        at_weights = len(error) * jnp.log(noise) + error @ error / (square * noise)
        return tempered - (at_weights - log_determinant - quadratic / square) / 2

    def kl_to_prior(self, dynamics: Array) -> Array:
        """The paper's term for each ring, at the mean over the rows of the squared mean and of the variance."""
        sites, xp = self.sites, dynamics.__array_namespace__()
        values, covariance, noise = self._covariance(dynamics)
        inverse = xp.linalg.inv(covariance)
        solved = inverse @ sites.z
        mean_square = xp.sum((sites.z - noise[..., None] * solved) ** 2, axis=-1) / sites.n_rows
        leverage = (1 - noise[..., None] * xp.einsum("...ii->...i", inverse)) @ sites.real / sites.n_rows
        variance = sites.scale_squared(values, solved @ sites.z) * noise * (1 + leverage)
        n_rings = xp.sum(sites.share[0] > 0) - 1
        return n_rings * factors.kl_to_prior(mean_square, variance, xp.log(variance), xp.ones(()))

    def padded(self) -> tuple["ModalProcess", np.ndarray]:
        """The same collapsed model in one of a few shapes, and where its dynamics lie among the padded ones."""
        sites, (n_chains, n_sites, n_borders) = self.sites, self.sites.levels.shape
        chains, size = _slot(n_chains, CHAIN_SLOTS), _slot(n_sites, SITE_SLOTS[n_chains > 1 :])
        borders = _slot(n_borders, (128 if n_chains == 1 else 24,))
        end = N_SHARED + PER_CHAIN * n_chains
        spare = _slot(len(self.mean) - end + 1, (7,))
        places = np.arange(len(self.mean))
        places[end:] += PER_CHAIN * (chains - n_chains)
        mean, sd = np.zeros((2, N_SHARED + PER_CHAIN * chains + spare))
        mean[places], sd[places] = self.mean, self.sd
        real = _pad(sites.real, size)
        sites = sites._replace(
            z=_pad(sites.z, size),
            real=real,
            kernels=_pad(sites.kernels, 2 * chains + spare, size, size),
            sizes=_pad(places[sites.sizes], 2 * chains + spare),
            fixed=_pad(sites.fixed, size, size) + np.diag(1 - real),
            levels=_pad(sites.levels, chains, size, borders),
            offset=_pad(sites.offset, chains, borders),
            share=_pad(sites.share, chains, borders),
            anchor=_pad(sites.anchor, chains),
        )
        return replace(self, sites=sites, mean=mean, sd=sd, weights=None), places

    def _covariance(self, standard: Array) -> tuple[Array, Array, Array]:
        values = bounded(self.mean + self.sd * standard)
        return values, *self.sites.covariance(values, self.sites.trend_columns(self.trend, values))

    def _explicit(self, standard: Array) -> tuple[Array, Array, Array]:
        """The Cholesky factor of the weights' covariance, the scale, and the variance of a site's noise."""
        if self.weights is None:
            raise ValueError("this process has no ring weights; pass collapsed=True")
        values, covariance, noise = self._covariance(jnp.asarray(standard))
        levels, states = self.sites.trend_weights(self.trend, values)
        effects = self.weights.levels @ levels + self.weights.states * states[:, None, :]
        total = jnp.tensordot(jnp.exp(2 * values[self.sites.sizes]), self.weights.kernels, 1) + self.weights.fixed
        total += jnp.einsum("cik,cjk->ij", effects, effects)
        square = self.sites.scale_squared(values, gaussian_terms(covariance, self.sites.z)[0])
        return jnp.linalg.cholesky(total * (1 + 1e-14 * jnp.eye(len(total)))), jnp.sqrt(square), noise


def _slot(size: int, slots: tuple[int, ...]) -> int:
    return next((slot for slot in slots if size <= slot), -(-size // slots[-1]) * slots[-1])


def _pad(values: np.ndarray, *shape: int) -> np.ndarray:
    found = np.zeros(shape, values.dtype)
    found[tuple(map(slice, values.shape))] = values
    return found
