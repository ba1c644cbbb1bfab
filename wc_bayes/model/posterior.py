"""The result of every fit, whatever its recurrence and engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Forecaster, Guide, Moments, NoiseShape
from wc_bayes.model.learned.forecast import LearnedForecaster
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.ensemble import Forms, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.windows import CensoredForecaster, Window, WindowedForecaster
from wc_bayes.model.panel.forecast import PanelForecaster
from wc_bayes.model.panel.panel import Panel
from wc_bayes.model.rings import Points


class Check(NamedTuple):
    """One diagnostic. `problem` says in plain words what a failure means, and is empty when it passed."""

    name: str
    value: float
    limit: float
    problem: str


class EngineLog(NamedTuple):
    """What an engine left behind: its checks, SVI's loss at each step, and NUTS's divergent draws."""

    checks: tuple[Check, ...]
    losses: np.ndarray
    diverging: np.ndarray | None = None


class Members(Protocol):
    """What a panel that was saved in format 3 has besides its fleet."""

    def forecaster(self, forms: Forms, guide: Mixture) -> ModalForecaster: ...


@dataclass(frozen=True)
class OutputFit:
    """One run of the NumPyro model. The modal recurrence has one for each output, and the others one in all.

    In a panel, that run is of the shared curve, and `panel` has the rest. Where some readings are censored,
    `values` is the stretch of the inputs that the others span. Where the targets were read on different rows,
    `window` is the stretch that this one's span, and all else is in the u of that stretch.
    """

    process: Forms | LearnedProcess
    guide: Mixture | Guide
    record: EngineLog
    members: Members | None = None
    values: Window | None = None
    window: Window | None = None
    panel: Panel | None = None

    @property
    def by_series(self) -> bool:
        """Whether its units may each have steps and noise of their own."""
        return bool(self.panel or self.members)

    @cached_property
    def alone(self) -> "OutputFit":
        """In its own u."""
        return replace(self, window=None)

    @cached_property
    def forecaster(self) -> Forecaster:
        if self.window is not None:
            return WindowedForecaster(cast(ModalForecaster, self.alone.forecaster), self.window)
        if isinstance(self.guide, Mixture) and self.panel is not None:
            return PanelForecaster(cast(Forms, self.process), self.guide, self.panel)
        if isinstance(self.guide, Mixture) and self.members:
            return self.members.forecaster(cast(Forms, self.process), self.guide)
        if isinstance(self.guide, Mixture) and self.values is not None:
            return CensoredForecaster(cast(Forms, self.process), self.guide, self.values)
        if isinstance(self.guide, Mixture):
            return ModalForecaster(cast(Forms, self.process), self.guide)
        return LearnedForecaster(cast(LearnedProcess, self.process), self.guide)

    def __reduce__(self) -> tuple[type, tuple]:
        return OutputFit, (self.process, self.guide, self.record, self.members, self.values, self.window, self.panel)


@dataclass(frozen=True)
class Posterior:
    """`correlation` is that of the noise between outputs. `likelihood` is any that the user named, as it was fitted."""

    outputs: tuple[OutputFit, ...]
    correlation: np.ndarray
    likelihood: Likelihood | None = None

    def moments(self, points: Points, method: str = "svi") -> Moments:
        return join([part.forecaster.moments(points, method) for part in self.outputs])

    def covariance(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The linearised mean (rows, outputs) and Sigma_y (rows, outputs, outputs)."""
        mean, _, noise = self.moments(points, "linearised")[:3]
        sd = np.sqrt(noise[0])
        total, start = sd[:, :, None] * self.correlation * sd[:, None, :], 0
        for part in self.outputs:
            own = slice(start, start := start + part.forecaster.n_outputs)
            total[:, own, own] += part.forecaster.covariance(points)
        return mean[0], total

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        return join([part.forecaster.paths(points, draws, generator, noisy=noisy) for part in self.outputs])

    def with_common_noise(self, paths: Moments, points: Points, generator: np.random.Generator) -> Moments:
        """Gaussian paths, with the share of their noise that rows have in common moved into them."""
        each = [
            one.common_noise(points, len(paths.mean), generator)
            for part in self.outputs
            if isinstance(one := part.forecaster, ModalForecaster)
        ]
        if not each:
            return paths
        shocks, left = (np.stack(parts, axis=-1) for parts in zip(*each, strict=True))
        return paths._replace(mean=paths.mean + np.sqrt(paths.noise) * shocks, noise=paths.noise * left)

    def add_noise(self, paths: Moments, generator: np.random.Generator) -> np.ndarray:
        """On the standardised scale. The outputs' kinds of noise are correlated as the noise itself is."""
        root, (share, shift, size) = np.linalg.cholesky(self.correlation).T, paths.noise_kinds()
        noise = generator.standard_normal(paths.mean.shape) @ root
        if shift.any() or (size != 1).any():
            pick = special.ndtr(generator.standard_normal(paths.mean.shape) @ root)
            kind = np.minimum(np.sum(share.cumsum(axis=0) < pick, axis=0, keepdims=True), len(share) - 1)
            noise = np.take_along_axis(shift, kind, 0)[0] + np.take_along_axis(size, kind, 0)[0] * noise
        return paths.warp.restore(paths.mean + np.sqrt(paths.noise) * noise)


def noise_correlation(scores: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of residuals in sds, (rows, outputs), with one uncorrelated row added so that it can always be factorised."""
    scores = np.vstack([np.sqrt(weight[:, None]) * scores, np.eye(scores.shape[1])])
    scores /= np.linalg.norm(scores, axis=0)
    return scores.T @ scores


def pairwise_correlation(scores: np.ndarray) -> np.ndarray:
    """The same where some are NaN: each pair's from the rows that have both, and then made positive definite."""
    known, scores = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    squares = scores.T**2 @ known + 1
    found = scores.T @ scores / np.sqrt(squares * squares.T)
    np.fill_diagonal(found, 1)
    sizes, axes = np.linalg.eigh(found)
    root = axes * np.sqrt(np.maximum(sizes, 1 / (len(scores) + 1)))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def join(parts: list[Moments]) -> Moments:
    """The parts' outputs side by side."""
    if len(parts) == 1:
        mean, curve, noise = np.broadcast_arrays(*parts[0][:3])
        return parts[0]._replace(mean=mean, curve=curve, noise=noise)

    def joined(each: list, like: list) -> list[np.ndarray]:
        full = [[np.broadcast_to(field, shape) for field in one] for one, shape in zip(each, like, strict=True)]
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*full, strict=True)]

    # Only in a panel do the link and the kinds of noise differ from row to row.
    rows = max(np.shape(part.warp.centre)[1] if np.ndim(part.warp.centre) else 1 for part in parts)
    n_kinds, columns = max(len(part.shape.share) for part in parts), [(len(part.mean), rows, 1) for part in parts]
    kinds = [part.noise_kinds().repeated(n_kinds) for part in parts]
    mean, curve, noise = joined([part[:3] for part in parts], [part.mean.shape for part in parts])
    shape = joined(kinds, [(n_kinds, *size) for size in columns])
    return Moments(mean, curve, noise, Warp(*joined([part.warp for part in parts], columns)), NoiseShape(*shape))
