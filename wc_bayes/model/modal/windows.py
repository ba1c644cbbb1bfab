"""Forecasters for an output whose readings cover only a part of the inputs' range."""

import numpy as np

from wc_bayes.model.modal.ensemble import Forms, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.panel import Window
from wc_bayes.model.rings import Points


class CensoredForecaster(ModalForecaster):
    """Past the last reading that is a value, the curve is extrapolated, so its draws are reined from there on.

    The censored readings there do not hold them: each is a Gaussian whose weight suits the pilot, and is next to
    nothing where that lies far past the limit.
    """

    def __init__(self, forms: Forms, guide: Mixture, values: Window) -> None:
        super().__init__(forms, guide)
        self.values = values

    def _tightness(self, points: Points) -> np.ndarray:
        return super()._tightness(self.values.seen(points))
