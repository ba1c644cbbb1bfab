"""Predictions of the modal recurrence: a Gaussian for each draw of the dynamics, inside the data and past it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.forecast import Guide, Labels, Mode, Moments, Trace
from wc_bayes.model.modal.design import BLOCK_ROWS, design, noise_position
from wc_bayes.model.modal.modes import prior_factor
from wc_bayes.model.modal.priors import Dynamics
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.rollout import roll_outs
from wc_bayes.model.modal.spectrum import modal_spectrum, named_dynamics
from wc_bayes.model.rings import EDGE, Points

# The step, in posterior sds, of the central differences that linearise the mean in the dynamics.
DIFFERENCE_STEP = 1e-2
# Numbers in one block of coefficients, (draws, weights, rows).
BLOCK_SIZE = 2**20
SPECTRUM_DRAWS = 200


class Conditional(NamedTuple):
    """The smoother's Gaussian for each draw of the dynamics."""

    standard: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    covariance: np.ndarray


class ModalForecaster:
    """Implements `Forecaster` in NumPy, so a saved model predicts without compiling."""

    n_outputs = 1

    def __init__(self, process: ModalProcess, guide: Guide) -> None:
        self.process, self.guide, self.modes = process, guide, process.modes

    @property
    def n_rings(self) -> list[int]:
        return self.modes.n_rings.tolist()

    def moments(self, points: Points, method: str) -> Moments:
        if method == "svi":
            return self._gaussians(self._components, points)
        mean, curve, noise = self._gaussians(self._differences, points)
        slopes = (mean[1::2] - mean[2::2]) / (2 * DIFFERENCE_STEP)
        return Moments(mean[:1], curve[:1] + np.sum(slopes**2, axis=0), noise[:1])

    def covariance(self, points: Points) -> np.ndarray:
        return self.moments(points, "linearised").curve[0, :, :, None]

    def paths(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        given = self._components
        which = generator.integers(len(given.mean), size=draws)
        weights = generator.standard_normal((draws, self.modes.n_weights))
        for at, (mean, factor) in enumerate(zip(given.mean, given.factor, strict=True)):
            weights[which == at] = mean + weights[which == at] @ factor.T
        return self._paths(self.modes.dynamics(given.standard[which]), weights, points, generator)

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
        """The rings are those of the finest chain. A ring's weights are what each mode adds at its border."""
        modes = self.modes
        dynamics, weights = self._draw(draws, generator, prior=prior)
        count = max(self.n_rings)
        extra = round(past * count)
        u = np.arange(-extra * int(modes.anchor.max() > -EDGE), count + 1 + extra) / count - EDGE
        borders = Points(np.repeat(u[:, None], modes.n_chains, axis=1), np.zeros((len(u), len(modes.is_offset) - 1)))
        shares, names = [], []
        for chain, name in enumerate(labels.chains):
            columns = range(modes.chain_start(chain), modes.chain_start(chain + 1))
            shares.append(self._curve(dynamics, weights, borders, generator, columns))
            names.append(f"trend({name})")
        shares[0] += weights[:, :1]
        for rotation in np.flatnonzero(modes.harmonic):
            columns = range(modes.rotation_start(rotation), modes.rotation_start(rotation + 1))
            shares.append(self._curve(dynamics, weights, borders, generator, columns))
            names.append(f"cycle {modes.cycle[rotation] + 1}, harmonic {modes.harmonic[rotation]}")
        offsets = dict(zip(labels.features, weights.T[1 : len(modes.is_offset)], strict=True))
        at_points = self._paths(dynamics, weights, points, generator)
        return Trace(u, np.stack(shares, axis=-1), names, named_dynamics(modes, dynamics, labels), offsets, at_points)

    def spectrum(self, generator: np.random.Generator) -> list[Mode]:
        return modal_spectrum(self.modes, *self._draw(SPECTRUM_DRAWS, generator, prior=False))

    @cached_property
    def _components(self) -> Conditional:
        return self._condition(self.guide.components)

    @cached_property
    def _differences(self) -> Conditional:
        """At the guide's mean, and then a step each way along each column of its factor."""
        steps = DIFFERENCE_STEP * self.guide.factor.T
        pairs = np.stack([steps, -steps], axis=1).reshape(-1, len(steps))
        return self._condition(self.guide.centre + np.vstack([np.zeros(len(steps)), pairs]))

    def _condition(self, standard: np.ndarray) -> Conditional:
        mean, factor, _ = map(np.array, zip(*map(self.process.smooth, standard), strict=True))
        return Conditional(standard, mean, factor, factor @ factor.mT)

    def _draw(self, draws: int, generator: np.random.Generator, *, prior: bool) -> tuple[Dynamics, np.ndarray]:
        centre, factor, _, chains = self.guide
        standard = generator.standard_normal((draws, len(centre)))
        if chains is not None and not prior:
            kept = np.linspace(0, chains.shape[1] - 1, -(-draws // len(chains))).round().astype(int)
            standard = chains[:, kept].reshape(-1, len(centre))[:draws]
        elif not prior:
            standard = centre + standard @ factor.T
        weights = generator.standard_normal((draws, self.modes.n_weights))
        for at, one in enumerate(standard):
            mean, root = (
                (0, prior_factor(self.modes, self.modes.dynamics(one))) if prior else self.process.smooth(one)[:2]
            )
            weights[at] = mean + root @ weights[at]
        return self.modes.dynamics(standard), weights

    def _gaussians(self, given: Conditional, points: Points) -> Moments:
        """Each row is c'w plus innovations still to come, so its variance is c' Cov c plus theirs."""
        dynamics, size = self.modes.dynamics(given.standard), (len(given.mean), len(points.u))
        matrix, curve = design(self.modes, points).T, np.zeros(size)
        rolled = []
        for mode in roll_outs(self.modes, dynamics, points.u):
            curve[:, mode.rows] += mode.variance()
            for column, values in mode.coefficients().items():
                rolled.append((column, mode.rows, values))
        used = np.union1d(np.flatnonzero(matrix.any(axis=1)), [column for column, _, _ in rolled]).astype(int)
        matrix = matrix[None, used]
        mean, step = np.empty(size), max(BLOCK_SIZE // max(len(used) * size[1], 1), 1)
        for draws in (slice(start, start + step) for start in range(0, size[0], step)):
            coefficients = np.repeat(matrix, len(mean[draws]), axis=0) if rolled else matrix
            for column, rows, values in rolled:
                coefficients[:, np.searchsorted(used, column), rows] = np.broadcast_to(
                    values, (size[0], values.shape[-1])
                )[draws]
            mean[draws] = (given.mean[draws][:, None, used] @ coefficients)[:, 0]
            spread = given.covariance[draws][:, used[:, None], used] @ coefficients
            curve[draws] += np.maximum(np.einsum("dwr,dwr->dr", spread, coefficients), 0)
        return Moments(mean[..., None], curve[..., None], self._noise(dynamics, points))

    def _paths(
        self, dynamics: Dynamics, weights: np.ndarray, points: Points, generator: np.random.Generator
    ) -> Moments:
        curve = self._curve(dynamics, weights, points, generator, range(self.modes.n_weights))[..., None]
        return Moments(curve, np.zeros(1), self._noise(dynamics, points))

    def _curve(
        self,
        dynamics: Dynamics,
        weights: np.ndarray,
        points: Points,
        generator: np.random.Generator,
        columns: range,
    ) -> np.ndarray:
        """(draws, rows): what the modes that own these columns of the weights add to the curve."""
        weights = weights * np.isin(np.arange(self.modes.n_weights), columns)
        curve, step = np.empty((len(weights), len(points.u))), BLOCK_ROWS
        for start in range(0, len(points.u), step):
            rows = slice(start, start + step)
            curve[:, rows] = weights @ design(self.modes, points.take(rows)).T
        for mode in roll_outs(self.modes, dynamics, points.u):
            coefficients = mode.coefficients()
            if min(coefficients) in columns:
                curve[:, mode.rows] += mode.sample(generator)
                for column, values in coefficients.items():
                    curve[:, mode.rows] += weights[:, [column]] * values
        return curve

    def _noise(self, dynamics: Dynamics, points: Points) -> np.ndarray:
        return self.process.noise_variance(dynamics, noise_position(self.modes, points.u))[..., None]
