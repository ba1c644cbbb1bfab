"""A straight line."""

import numpy as np

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Trend
from wc_bayes.model.rings import Array


class Linear(Trend):
    name, words = "linear", "a straight line"

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        return [offset]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[float]:
        return [1.0]
