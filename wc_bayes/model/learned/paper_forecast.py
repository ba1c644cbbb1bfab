"""Predictions under the paper's loss: roll the recurrence out to a row's ring, which gives mu_t and sigma_t."""

from functools import cached_property

import jax
import numpy as np

from wc_bayes.model.forecast import Eigenmode, Guide, Labels, Moments, Trace
from wc_bayes.model.learned import outward
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.learned.sequences import Matrix, jump
from wc_bayes.model.learned.spectrum import NO_MATRIX, matrix_spectrum
from wc_bayes.model.rings import EDGE, Points, ring_index

DRAWS = 256


class PaperForecaster:
    """Implements `Forecaster`."""

    def __init__(self, process: LearnedProcess, guide: Guide) -> None:
        self.process, self.guide, self.architecture = process, guide, process.architecture
        self.base = self.architecture.base
        self.n_rings, self.n_outputs = [self.architecture.n_rings], self.base.n_outputs

    def moments(self, points: Points, method: str) -> Moments:
        if method == "linearised" or not self.architecture.stochastic:
            mean, covariance = self._linearise(points)
            return Moments(mean[None], np.diagonal(covariance, axis1=1, axis2=2)[None], self.process.residual**2)
        rings, which = self._rings(points)
        mu, sigma = self.weights(rings)
        drawn = outward.apply_base(self.base, mu + self._normal[:, None] * sigma, which, points.features)
        return Moments(*outward.smoothed(drawn), self.process.residual**2)

    def covariance(self, points: Points) -> np.ndarray:
        return self._linearise(points)[1]

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        """Rows of one ring share their weights, and the guide's rings are independent."""
        rings, which = self._rings(points)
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
        ahead: Points | None = None,
    ) -> Trace:
        """The dynamics have no prior, so the prior is the model's Gaussian at their starting values."""
        rings = np.arange(round(self.n_rings[0] * (1 + past)))
        dynamics = self.process.start if prior else self.guide.centre
        further, which = (np.zeros(0), np.zeros(0, int)) if ahead is None else self._rings(ahead)
        weights = self._draw(needed := np.union1d(rings, further), draws, generator, dynamics)
        later = None if ahead is None else self._paths(weights, np.searchsorted(needed, further)[which], ahead)
        at_points = self._paths(weights, ring_index(points.u[:, 0], self.n_rings[0]).astype(int), points)
        named = dict(zip(outward.parameter_names(self.architecture), dynamics[:, None], strict=True))
        u = (rings + 0.5) / self.n_rings[0] - EDGE
        return Trace(u, weights[:, rings], outward.weight_names(self.base, labels), named, {}, at_points, ahead=later)

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        if not isinstance(self.architecture.sequence, Matrix):
            raise ValueError(NO_MATRIX)
        phi, first = self._matrix(self.architecture.sequence, self.guide.centre)
        return matrix_spectrum(phi[None], first[None], self.base.n_weights, self.n_rings[0])

    def weights(self, rings: np.ndarray, dynamics: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """mu_t and sigma_t, for rings counted from 0."""
        dynamics, sequence = self.guide.centre if dynamics is None else dynamics, self.architecture.sequence
        if isinstance(sequence, Matrix):
            states = jump(*self._matrix(sequence, dynamics), rings)[:, : sequence.size]
        else:
            states = outward.stepped(self.architecture, dynamics, rings)
        return self.architecture.split(outward.bounded(states, rings))

    def growth(self, rings: np.ndarray) -> float:
        """See `outward.growth`."""
        return outward.growth(self._sizes(rings), self._size_inside, rings, self.n_rings[0])

    @cached_property
    def _size_inside(self) -> float:
        return self._sizes(np.arange(self.n_rings[0], dtype=float)).max()

    @cached_property
    def _normal(self) -> np.ndarray:
        """Draws shared by all rows, with exactly the mean and, where there are enough, the covariance of N(0, I)."""
        half = np.random.default_rng(0).standard_normal((DRAWS // 2, self.base.n_weights))
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
        half /= np.sqrt(np.mean(half**2, axis=0))
        return np.vstack([half, -half])

    def _sizes(self, rings: np.ndarray) -> np.ndarray:
        return np.hypot(*self.weights(rings)).max(axis=1)

    def _matrix(self, sequence: Matrix, dynamics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            parameters = self.architecture.parameters(dynamics)
        return sequence.phi(parameters), parameters["first"]

    def _rings(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rings, and which of them each row is in."""
        rings, which = np.unique(ring_index(points.u[:, 0], self.n_rings[0]), return_inverse=True)
        outward.warn_of_runaway(self.growth(rings))
        return rings, which

    def _draw(self, rings: np.ndarray, draws: int, generator: np.random.Generator, dynamics: np.ndarray) -> np.ndarray:
        mu, sigma = self.weights(rings, dynamics)
        return mu + sigma * generator.standard_normal((draws, *mu.shape))

    def _paths(self, weights: np.ndarray, which: np.ndarray, points: Points) -> Moments:
        curves = outward.apply_base(self.base, weights, which, points.features)
        return Moments(curves, np.zeros(1), self.process.residual**2)

    def _linearise(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        rings, which = self._rings(points)
        mu, sigma = self.weights(rings)
        return outward.linearise(self.base, mu[which], sigma[which], points.features)
