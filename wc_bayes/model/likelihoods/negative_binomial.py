"""The negative binomial: counts whose variance is their mean plus a multiple of its square."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

from wc_bayes import schema
from wc_bayes.model.likelihoods.base import Cavity
from wc_bayes.model.likelihoods.counts import CountLikelihood
from wc_bayes.model.rings import Observed

# The dispersion's prior is uniform in its logarithm, from all but Poisson to far wider than geometric.
DISPERSIONS = np.geomspace(1e-5, 30, 28)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(CountLikelihood):
    dispersion: Annotated[float, schema.Number(low=schema.POSITIVE)] = 0.1

    name = "negative_binomial"

    def distribution(self, mean: np.ndarray) -> Any:
        return stats.nbinom(1 / self.dispersion, 1 / (1 + self.dispersion * mean))

    def estimated(self, rows: Observed, cavity: Cavity) -> Self:
        """At the posterior mean of the log dispersion, by how well each row is predicted from the others."""
        fits = [rows.weight @ replace(self, dispersion=one).tilted(rows, cavity).log_density for one in DISPERSIONS]
        # Many rows fix it far more closely than the values that were tried.
        logs = np.log(np.geomspace(DISPERSIONS[0], DISPERSIONS[-1], 2000))
        posterior = special.softmax(CubicSpline(np.log(DISPERSIONS), fits)(logs))
        return replace(self, dispersion=float(np.exp(posterior @ logs)))
