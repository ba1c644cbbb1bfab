"""Predictions of a learned recurrence: roll it out to a row's ring, and apply that ring's model."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.errors import DivergenceError
from wc_bayes.model import factors
from wc_bayes.model.forecast import Guide, Labels, Mode, Moments, Trace
from wc_bayes.model.learned.base_models import BaseModel, Polynomial
from wc_bayes.model.learned.process import Architecture, LearnedProcess
from wc_bayes.model.learned.sequences import Matrix
from wc_bayes.model.learned.spectrum import matrix_spectrum
from wc_bayes.model.rings import EDGE, Array, Points, ring_index

# A recurrence that is not linear must be stepped through every ring on the way.
MAX_STEPPED_RINGS = 2**17
OVERFLOW = 1e100
DRAWS = 256
# Each draw becomes a Gaussian with this share of the variance, so that the predictive density is smooth.
KERNEL_SHARE = 0.1
# Rows go through the compiled base model in blocks of one size.
BLOCK_ROWS = 256


class LearnedForecaster:
    """Implements `Forecaster`."""

    def __init__(self, process: LearnedProcess, guide: Guide) -> None:
        self.process, self.guide, self.architecture = process, guide, process.architecture
        self.base = self.architecture.base
        self.n_rings, self.n_outputs = [self.architecture.n_rings], self.base.n_outputs

    def moments(self, points: Points, method: str) -> Moments:
        if method == "linearised" or not self.architecture.stochastic:
            mean, covariance = self._linearise(points)
            return Moments(mean[None], np.diagonal(covariance, axis1=1, axis2=2)[None], self.process.residual**2)
        mu, sigma = self.weights(self._rings(points))
        drawn = np.concatenate(
            [
                self._apply(mu[rows] + self._normal[:, None] * sigma[rows], points.features[rows])
                for rows in _blocks(len(mu))
            ],
            axis=1,
        )
        mean = drawn.mean(axis=0)
        shrunk = mean + (1 - KERNEL_SHARE) ** 0.5 * (drawn - mean)
        return Moments(shrunk, KERNEL_SHARE * drawn.var(axis=0), self.process.residual**2)

    def covariance(self, points: Points) -> np.ndarray:
        return self._linearise(points)[1]

    def paths(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        """Rows of one ring share their weights, and the guide's rings are independent."""
        rings, which = np.unique(self._rings(points), return_inverse=True)
        return self._paths(self._draw(rings, draws, generator, self.guide.centre), which, points)

    def trace(
        self,
        points: Points,
        draws: int,
        generator: np.random.Generator,
        labels: Labels,
        *,
        prior: bool,
        past: float,
    ) -> Trace:
        """The dynamics have no prior, so the prior is the model's Gaussian at their starting values."""
        rings = np.arange(round(self.n_rings[0] * (1 + past)))
        dynamics = self.process.start if prior else self.guide.centre
        weights = self._draw(rings.astype(float), draws, generator, dynamics)
        at_points = self._paths(weights, self._rings(points).astype(int), points)
        with jax.enable_x64(True):
            leaves = jax.tree.leaves_with_path(self.architecture.parameters(dynamics))
        named = {
            f"{jax.tree_util.keystr(path, simple=True, separator='.')}{list(index)}": np.array([value])
            for path, leaf in leaves
            for index, value in np.ndenumerate(leaf)
        }
        return Trace((rings + 0.5) / self.n_rings[0] - EDGE, weights, self._names(labels), named, {}, at_points)

    def spectrum(self, generator: np.random.Generator) -> list[Mode]:
        sequence = self.architecture.sequence
        if not isinstance(sequence, Matrix):
            raise ValueError(
                'modes() is the eigendecomposition of a linear recurrence, so it needs recurrence="modal" or '
                '"matrix"; a GRU or your own sequence model has no such matrix'
            )
        with jax.enable_x64(True):
            parameters = self.architecture.parameters(self.guide.centre)
        return matrix_spectrum(sequence.phi(parameters), parameters["first"], self.base.n_weights, self.n_rings[0])

    def weights(self, rings: np.ndarray, dynamics: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """mu_t and sigma_t, for rings counted from 0."""
        dynamics, sequence = self.guide.centre if dynamics is None else dynamics, self.architecture.sequence
        distinct, which = np.unique(rings, return_inverse=True)
        last = distinct.max(initial=0)
        with jax.enable_x64(True):
            if isinstance(sequence, Matrix):
                states = sequence.jump(self.architecture.parameters(dynamics), distinct)
            elif last < MAX_STEPPED_RINGS:
                length = 1 << max(int(last), 2 * self.n_rings[0]).bit_length()
                states = np.array(_roll_out(self.architecture, jnp.array(dynamics), length))[distinct.astype(int)]
            else:
                raise ValueError(
                    f"a row lies in ring {last:,.0f}, and this recurrence is stepped through at most "
                    f'{MAX_STEPPED_RINGS:,}; predict nearer to the data, or use recurrence="modal"'
                )
        if (overflowed := ~(np.abs(states) < OVERFLOW).all(axis=1)).any():
            raise DivergenceError(
                f"the roll-out overflows by ring {distinct[overflowed][0]:,.0f}, as the learned recurrence grows "
                'without bound; predict nearer to the data, lower extra_dimensions, or use recurrence="modal"'
            )
        return self.architecture.split(states[which])

    @cached_property
    def _normal(self) -> np.ndarray:
        """Draws shared by all rows, with exactly the mean and, where there are enough, the covariance of N(0, I)."""
        half = np.random.default_rng(0).standard_normal((DRAWS // 2, self.base.n_weights))
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
        half /= np.sqrt(np.mean(half**2, axis=0))
        return np.vstack([half, -half])

    def _rings(self, points: Points) -> np.ndarray:
        return ring_index(points.u[:, 0], self.n_rings[0])

    def _draw(self, rings: np.ndarray, draws: int, generator: np.random.Generator, dynamics: np.ndarray) -> np.ndarray:
        mu, sigma = self.weights(rings, dynamics)
        return mu + sigma * generator.standard_normal((draws, *mu.shape))

    def _paths(self, weights: np.ndarray, which: np.ndarray, points: Points) -> Moments:
        blocks = [self._apply(weights[:, which[rows]], points.features[rows]) for rows in _blocks(len(which))]
        return Moments(np.concatenate(blocks, axis=1), np.zeros(1), self.process.residual**2)

    def _apply(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return _finite(np.array(_apply(self.base, _padded(weights), _padded(x)))[:, : len(x)])

    def _linearise(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        arrays = (*self.weights(self._rings(points)), points.features)
        with jax.enable_x64(True):
            blocks = [_linearise(self.base, *(_padded(a[rows]) for a in arrays)) for rows in _blocks(len(points.u))]
        mean, covariance = (np.concatenate(parts)[: len(points.u)] for parts in zip(*blocks, strict=True))
        return _finite(mean), _finite(covariance, OVERFLOW**3)

    def _names(self, labels: Labels) -> list[str]:
        if not isinstance(self.base, Polynomial):
            return [f"weight {at}" for at in range(self.base.n_weights)]
        terms = [" * ".join(labels.features[at] for at in term) or "intercept" for term in self.base.terms()]
        return [f"{term} ({at})" for at in range(self.n_outputs) for term in terms] if self.n_outputs > 1 else terms


_roll_out = jax.jit(Architecture.roll_out, static_argnums=(0, 2))


@partial(jax.jit, static_argnums=0)
def _apply(base: BaseModel, weights: Array, x: Array) -> Array:
    return jax.vmap(jax.vmap(base.apply), (0, None))(weights, x)


@partial(jax.jit, static_argnums=0)
def _linearise(base: BaseModel, mu: Array, sigma: Array, x: Array) -> tuple[Array, Array]:
    jacobian = jax.vmap(jax.jacrev(base.apply))(mu, x)
    return jax.vmap(base.apply)(mu, x), factors.linearised_covariance(jacobian, sigma, 0.0)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, max(count, 1), BLOCK_ROWS)]


def _padded(values: np.ndarray) -> np.ndarray:
    """A copy with BLOCK_ROWS along the last axis but one."""
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, BLOCK_ROWS - values.shape[-2]), (0, 0)])


def _finite(values: np.ndarray, limit: float = OVERFLOW**1.5) -> np.ndarray:
    if not (np.abs(values) < limit).all():
        raise DivergenceError(
            "the base model overflows or gives NaN at the rolled-out weights; predict nearer to the data, "
            "or use a base_model that is defined for all weights"
        )
    return values
