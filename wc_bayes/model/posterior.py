"""The result of every fit, whatever its recurrence and engine."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.forecast import METHODS, Forecaster, Guide, Moments
from wc_bayes.model.learned.forecast import LearnedForecaster
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.rings import Points


class Check(NamedTuple):
    """One diagnostic. `problem` says in plain words what a failure means, and is empty when it passed."""

    name: str
    value: float
    limit: float
    problem: str


class Record(NamedTuple):
    """What an engine left behind: its checks, SVI's loss at each step, and NUTS's divergent draws."""

    checks: tuple[Check, ...]
    losses: np.ndarray
    diverging: np.ndarray | None = None


@dataclass(frozen=True)
class Part:
    """One run of the NumPyro model. The modal recurrence has one for each output, and the others one in all."""

    process: ModalProcess | LearnedProcess
    guide: Guide
    record: Record

    @cached_property
    def forecaster(self) -> Forecaster:
        if isinstance(self.process, ModalProcess):
            return ModalForecaster(self.process, self.guide)
        return LearnedForecaster(self.process, self.guide)

    def __reduce__(self) -> tuple[type, tuple]:
        return Part, (self.process, self.guide, self.record)


@dataclass(frozen=True)
class Posterior:
    """`correlation` is that of the noise between outputs."""

    parts: tuple[Part, ...]
    correlation: np.ndarray

    def moments(self, points: Points, method: str = "svi") -> Moments:
        if method not in METHODS:
            raise ValueError(f'method must be "svi" or "linearised", not {method!r}')
        return join([part.forecaster.moments(points, method) for part in self.parts])

    def covariance(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The linearised mean (rows, outputs) and Sigma_y (rows, outputs, outputs)."""
        mean, _, noise = self.moments(points, "linearised")
        sd = np.sqrt(noise[0])
        total, start = sd[:, :, None] * self.correlation * sd[:, None, :], 0
        for part in self.parts:
            own = slice(start, start := start + part.forecaster.n_outputs)
            total[:, own, own] += part.forecaster.covariance(points)
        return mean[0], total

    def sample(self, points: Points, draws: int, generator: np.random.Generator, *, noise: bool) -> np.ndarray:
        """(draws, rows, outputs)."""
        paths = join([part.forecaster.paths(points, draws, generator) for part in self.parts])
        return self.add_noise(paths, generator) if noise else paths.mean

    def add_noise(self, paths: Moments, generator: np.random.Generator) -> np.ndarray:
        normal = generator.standard_normal(paths.mean.shape) @ np.linalg.cholesky(self.correlation).T
        return paths.mean + np.sqrt(paths.noise) * normal


def join(parts: list[Moments]) -> Moments:
    """The parts' outputs side by side."""
    full = [np.broadcast_arrays(*part) for part in parts]
    return Moments(
        *(np.concatenate(arrays, axis=-1) if len(parts) > 1 else arrays[0] for arrays in zip(*full, strict=True))
    )
