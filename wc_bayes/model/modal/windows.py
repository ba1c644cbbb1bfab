"""Forecasters for an output whose readings cover only a part of the inputs' range."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wc_bayes.model.forecast import Eigenmode, Moments, Trace
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.ensemble import Forms, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.rings import EDGE, Points


class Window(NamedTuple):
    """The stretch of each input's u that some rows span, and which their own rings cover."""

    low: np.ndarray
    span: np.ndarray

    def seen(self, points: Points) -> Points:
        return points._replace(u=(points.u - self.low) / self.span - EDGE)


class CensoredForecaster(ModalForecaster):
    """Past the last reading that is a value, the curve is extrapolated, so its draws are winsorised from there on.

    The censored readings there do not hold them: each is a Gaussian whose weight suits the preliminary fit, and is
    next to nothing where that lies far past the limit.
    """

    def __init__(self, forms: Forms, guide: Mixture, values: Window) -> None:
        super().__init__(forms, guide)
        self.values = values

    def _tightness(self, points: Points) -> np.ndarray:
        return super()._tightness(self.values.seen(points))


class WindowedForecaster(ModalForecaster):
    """A target that was fitted on its `own` rows, which span this `window` of the u that all the targets share.

    It takes rows and gives frequencies and rates in the shared u. Its rings and its `form` are in its own.
    """

    def __init__(self, own: ModalForecaster, window: Window) -> None:
        super().__init__(own.forms, own.guide)
        self.own, self.window = own, window

    @cached_property
    def cycles(self) -> list[Cycle]:
        return [replace(one, frequency=one.frequency / self.window.span[one.input]) for one in self.own.cycles]

    @property
    def marks_days(self) -> bool:
        return self.own.marks_days

    @property
    def holidays(self) -> Dates | None:
        return self.own.holidays

    @property
    def n_rings(self) -> list[int]:
        return self.own.n_rings

    @property
    def shortest_wave(self) -> float:
        return self.own.shortest_wave * float(self.window.span.min())

    def moments(self, points: Points, method: str) -> Moments:
        return self.own.moments(self._seen(points), method)

    def components(self, points: Points) -> Moments:
        return self.own.components(self._seen(points))

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        return self.own.paths(self._seen(points), draws, generator, noisy=noisy)

    def common_noise(self, points: Points, draws: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.own.common_noise(self._seen(points), draws, generator)

    def lasting(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        return self.own.lasting(self._seen(points), draws, generator)

    def parts(self, points: Points) -> np.ndarray:
        return self.own.parts(self._seen(points))

    def trace(self, points: Points, draws: int, generator: np.random.Generator, *args: Any, **options: Any) -> Trace:
        options = {name: self._seen(one) if isinstance(one, Points) else one for name, one in options.items()}
        return self.own.trace(self._seen(points), draws, generator, *args, **options)

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        modes = self.own.spectrum(generator)
        # A rate along a clock or a logarithm is not per unit of u.
        spans = [1.0 if mode.clocked or mode.log_span else float(self.window.span[mode.input]) for mode in modes]
        return [one._replace(width=one.width * by, rate=one.rate / by) for one, by in zip(modes, spans, strict=True)]

    def _seen(self, points: Points) -> Points:
        lagged = None if points.lagged is None else points.lagged / self.window.span[:, None]
        return points._replace(u=self.window.seen(points).u, lagged=lagged)
