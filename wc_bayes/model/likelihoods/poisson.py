"""The Poisson distribution: counts whose variance is their mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from wc_bayes.model.likelihoods.counts import CountLikelihood


@dataclass(frozen=True, eq=False)
class Poisson(CountLikelihood):
    name = "poisson"
    wider = 'try likelihood="negative_binomial"'

    def distribution(self, mean: np.ndarray) -> Any:
        return stats.poisson(mean)
