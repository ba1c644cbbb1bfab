"""Predictions under the ELBO: each draw of the dynamics is rolled out, so their spread grows past the data."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.forecast import Eigenmode, Guide, Labels, Moments, Trace
from wc_bayes.model.learned import outward
from wc_bayes.model.learned.base_models import Polynomial
from wc_bayes.model.learned.elbo import FIRST_SD, ElboProcess
from wc_bayes.model.learned.sequences import jump
from wc_bayes.model.learned.spectrum import NO_MATRIX, matrix_spectrum
from wc_bayes.model.learned.stable import StableMatrix
from wc_bayes.model.rings import EDGE, Points

# A matrix forgets, and would end at zero with no doubt left. So past the data a fresh draw from the prior takes the
# place of what has faded. Its sd is this power of the share forgotten, which is hardly any near the data.
FRESH_POWER = 4
# The step of the finite differences that linearise in the dynamics, in the guide's sds.
NUDGE = 1e-5
# Numbers in the dynamics of one trace. Past this, its draws share dynamics.
MOST_TRACED = 2**23


class Draw(NamedTuple):
    """One value of the dynamics. A matrix has `phi`, and `first`: its first state's mean, then rows of a factor."""

    dynamics: np.ndarray
    phi: np.ndarray
    first: np.ndarray


class Rolled(NamedTuple):
    """The weights at one draw: mean (rings, weights) + e factor (rings, e, weights) + fresh (rings, 1) e'.

    e and e' are standard normal, and the same in every ring.
    """

    mean: np.ndarray
    factor: np.ndarray
    fresh: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        normal = generator.standard_normal((count, self.factor.shape[1]))
        others = generator.standard_normal((count, 1, self.mean.shape[1]))
        return self.mean + (normal @ self.factor).swapaxes(0, 1) + self.fresh * others


class ElboForecaster:
    """Implements `Forecaster`. A diagonal guide has `sd`, and its factor is then a few random directions."""

    def __init__(self, process: ElboProcess, guide: Guide, sd: np.ndarray | None) -> None:
        self.process, self.guide, self.sd, self.architecture = process, guide, sd, process.architecture
        self.base, self.is_matrix = self.architecture.base, isinstance(self.architecture.sequence, StableMatrix)
        self.n_rings, self.n_outputs = [self.architecture.n_rings], self.base.n_outputs

    def moments(self, points: Points, method: str) -> Moments:
        rings, which = self._rings(points)
        if method == "linearised":
            mean, covariance = self._linearise(rings, which, points.features)
            noise = self.process.noise(self.guide.centre, rings)[which]
            return Moments(mean[None], np.diagonal(covariance, axis1=1, axis2=2)[None], noise[None])
        noise = self._noise(self._components, rings)[:, which]
        rolled = (self._roll_out(draw, rings) for draw in self._components)
        if self.process.integrated:
            terms = self._terms(points.features)
            mean, curve = map(np.array, zip(*(self._exact(one, which, terms) for one in rolled), strict=True))
            return Moments(mean, curve, noise)
        generator = np.random.default_rng(0)
        weights = np.concatenate([one.draw(1, generator) for one in rolled])
        return Moments(*outward.smoothed(outward.apply_base(self.base, weights, which, points.features)), noise)

    def covariance(self, points: Points) -> np.ndarray:
        return self._linearise(*self._rings(points), points.features)[1]

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        """The same generator gives the same curves, whatever the rows."""
        rings, which = self._rings(points)
        picked = generator.permutation(np.resize(generator.permutation(len(self._components)), draws))
        weights = self._weights(self._components, picked, rings, generator)
        curves = outward.apply_base(self.base, weights, which, points.features)
        return Moments(curves, np.zeros(1), self._noise(self._components, rings)[picked][:, which])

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
        """The two halves of a ring are side by side, under names of their own."""
        count = round(self.n_rings[0] * (1 + past))
        names = outward.weight_names(self.base, labels)
        rings = np.arange(0 if self.process.anchor is None else -count, count, dtype=float)
        dynamics = self._dynamics(draws, generator, prior)
        drawn, picked = [self._draw(one, prior) for one in dynamics], np.arange(draws) % len(dynamics)
        needed = rings if ahead is None else np.union1d(rings, self._rings(ahead)[0])
        rolled, noise = self._weights(drawn, picked, needed, generator), self._noise(drawn, needed)[picked]

        def at(rows: Points) -> Moments:
            which = np.searchsorted(needed, self.process.sides.rings(rows))
            return Moments(outward.apply_base(self.base, rolled, which, rows.features), np.zeros(1), noise[:, which])

        weights = rolled[:, np.searchsorted(needed, rings)]
        if self.process.anchor is not None:
            weights = np.concatenate([weights[:, count:], weights[:, count - 1 :: -1]], axis=-1)
            names = [f"{name}, {side} the anchor" for side in ("above", "below") for name in names]
        named = {name: values[picked] for name, values in zip(self._names(), dynamics.T, strict=True)}
        u = (np.arange(count) + 0.5) / self.n_rings[0] - EDGE
        return Trace(u, weights, names, named, {}, at(points), ahead=None if ahead is None else at(ahead))

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        if not self.is_matrix:
            raise ValueError(NO_MATRIX)
        phi = np.array([draw.phi for draw in self._components])
        first = [np.r_[1, generator.standard_normal(len(draw.first) - 1)] @ draw.first for draw in self._components]
        return matrix_spectrum(phi, np.array(first), self.base.n_weights, self.n_rings[0])

    def growth(self, rings: np.ndarray) -> float:
        """See `outward.growth`."""
        return outward.growth(self._sizes(rings), self._size_inside, rings, self.n_rings[0])

    @cached_property
    def _size_inside(self) -> float:
        return self._sizes(self.process.sides.training.astype(float)).max()

    @cached_property
    def _components(self) -> list[Draw]:
        return [self._draw(dynamics) for dynamics in self.guide.components]

    @cached_property
    def _nudged(self) -> list[Draw]:
        """The guide's centre, and then a small step from it along each column of its factor."""
        return [self._draw(self.guide.centre + NUDGE * step) for step in (0, *self.guide.factor.T)]

    def _rings(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rings, and which of them each row is in."""
        rings, which = np.unique(self.process.sides.rings(points), return_inverse=True)
        if not self.is_matrix:
            outward.warn_of_runaway(self.growth(rings))
        return rings, which

    def _sizes(self, rings: np.ndarray) -> np.ndarray:
        return np.mean([np.abs(self._roll_out(draw, rings).mean) for draw in self._components], axis=0).max(axis=1)

    def _dynamics(self, draws: int, generator: np.random.Generator, prior: bool) -> np.ndarray:
        centre, factor, _, chains = self.guide
        if chains is not None and not prior:
            kept = np.linspace(0, chains.shape[1] - 1, -(-draws // len(chains))).round().astype(int)
            return chains[:, kept].reshape(-1, len(centre))[:draws]
        if prior or self.sd is not None:
            normal = generator.standard_normal((min(draws, MOST_TRACED // len(centre) + 1), len(centre)))
            return normal if prior or self.sd is None else centre + normal * self.sd
        normal = generator.standard_normal((2 * draws, len(centre)))
        return self.process.resample(centre + normal @ factor.T, normal, generator)

    def _draw(self, dynamics: np.ndarray, prior: bool = False) -> Draw:
        if not self.is_matrix:
            return Draw(dynamics, np.empty(0), np.empty(0))
        matrix, parameters = self.process.matrix, self.process.parameters(dynamics)
        if not self.process.integrated:
            first = parameters[None, matrix.n_rates :]
        elif prior:
            first = FIRST_SD * np.eye(matrix.n_states + 1, matrix.n_states, -1)
        else:
            mean, root, _ = self.process.first_state(dynamics)
            first = np.vstack([mean, np.linalg.inv(root)])
        return Draw(dynamics, matrix.phi(parameters), first)

    def _roll_out(self, draw: Draw, rings: np.ndarray) -> Rolled:
        size, last = self.base.n_weights, self.n_rings[0]
        if not self.is_matrix:
            states = outward.stepped(self.architecture, self.process.parameters(draw.dynamics), rings)
            mean = outward.bounded(states[:, :size], rings)
            return Rolled(mean, np.empty((len(rings), 0, size)), np.zeros((len(rings), 1)))
        states, forgotten = np.empty((len(rings), *draw.first.shape)), np.zeros(len(rings))
        for phi, side, edge in ((draw.phi, rings >= 0, last - 1), (draw.phi.T, rings < 0, last)):
            if side.any():
                found = jump(phi, draw.first, np.append(np.abs(rings[side]), edge))
                length = np.sum(found**2, axis=(1, 2))
                states[side], forgotten[side] = found[:-1], 1 - length[:-1] / max(length[-1], 1e-300)
        fresh = FIRST_SD * np.maximum(forgotten[:, None], 0) ** FRESH_POWER
        return Rolled(outward.bounded(states[:, 0, :size], rings), states[:, 1:, :size], fresh)

    def _weights(
        self, drawn: list[Draw], picked: np.ndarray, rings: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """(draws, rings, weights), each draw at the dynamics that it `picked`."""
        weights = np.empty((len(picked), len(rings), self.base.n_weights))
        for at, count in zip(*np.unique(picked, return_counts=True), strict=True):
            weights[picked == at] = self._roll_out(drawn[at], rings).draw(count, generator)
        return weights

    def _noise(self, drawn: list[Draw], rings: np.ndarray) -> np.ndarray:
        return np.array([self.process.noise(draw.dynamics, rings) for draw in drawn])

    def _terms(self, x: np.ndarray) -> np.ndarray:
        assert isinstance(self.base, Polynomial)
        return self.base.expand(x)

    def _linear(self, weights: np.ndarray, which: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(rows, e, outputs), for weights (rings, e, weights)."""
        shaped = weights.reshape(*weights.shape[:2], self.n_outputs, terms.shape[1])
        return np.einsum("reot,rt->reo", shaped[which], terms)

    def _exact(self, rolled: Rolled, which: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fresh = rolled.fresh[which] ** 2 * np.sum(terms**2, axis=1, keepdims=True)
        variance = np.sum(self._linear(rolled.factor, which, terms) ** 2, axis=1) + fresh
        return self._linear(rolled.mean[:, None], which, terms)[:, 0], variance

    def _linearise(self, rings: np.ndarray, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First order in the dynamics too."""
        centre = self._roll_out(self._nudged[0], rings)
        mean, covariance = outward.linearise(self.base, centre.mean[which], centre.fresh[which], x)
        nudged = np.array([self._roll_out(draw, rings).mean for draw in self._nudged[1:]])
        roots = (outward.apply_base(self.base, nudged, which, x) - mean).swapaxes(0, 1) / NUDGE
        if self.process.integrated:
            roots = np.concatenate([roots, self._linear(centre.factor, which, self._terms(x))], axis=1)
        return mean, covariance + roots.mT @ roots

    def _names(self) -> list[str]:
        outputs = range(self.process.n_noises // 2)
        own = self.process.matrix.names() if self.is_matrix else outward.parameter_names(self.architecture)
        names = [f"{name}[{at}]" for name in ("noise", "noise slope") for at in outputs] + own
        return names[: self.process.n_dynamics]
