"""The binomial distribution: a reading is the share of some trials that succeeded, and the curve is its logit."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from scipy import special, stats

from wc_bayes import schema
from wc_bayes.model.likelihoods.counts import LEAST_MEAN, CountLikelihood
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.rings import Observed, Points


def smoothed_share(share: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """With half a success and half a failure added, so that its logit, the empirical logit, is finite."""
    return (share * trials + 0.5) / (trials + 1)


@dataclass(frozen=True, eq=False)
class Binomial(CountLikelihood):
    """An empirical logit is `centre` plus `scale` times the standardised target.

    A new reading has the training rows' median number of `trials`, unless `with_trials` gives it its own.
    """

    trials: Annotated[Any, schema.Number(low=1)] = 1.0

    name = "binomial"
    high, whole, link = 1.0, False, "logit"
    wider = "the trials may not be independent, so try their share as a plain target, with bounds=(0, 1)"

    @classmethod
    def of(cls, y: np.ndarray, link: Link, trials: np.ndarray | None = None) -> Self:
        assert trials is not None
        if not np.ptp(y):
            raise ValueError(f"needs shares of successes that differ, and every one is {y[0]:g}")
        return cls(float(link.centre[0]), float(link.scale[0]), float(np.quantile(trials, 0.5, method="lower")))

    @property
    def divisor(self) -> Any:
        return self.trials

    def with_trials(self, trials: np.ndarray | None) -> Self:
        return self if trials is None else replace(self, trials=trials[:, None])

    def distribution(self, mean: np.ndarray) -> Any:
        return stats.binom(np.asarray(self.trials, int), np.minimum(mean, 1 - LEAST_MEAN))

    def for_search(self, rows: Observed) -> Observed:
        """The error bar of an empirical logit rests on its successes and failures."""
        assert (trials := rows.points.trials) is not None
        share = special.expit(self.centre + self.scale * rows.y[:, 0])
        return rows._replace(points=rows.points._replace(sigma=((trials + 1) * share * (1 - share)) ** -0.5))

    def smoothed(self, curve: np.ndarray, points: Points) -> np.ndarray:
        assert points.trials is not None
        return (special.logit(smoothed_share(special.expit(curve), points.trials)) - self.centre) / self.scale

    def links(self) -> list[Warp]:
        return [Warp()]

    def log_density(self, rows: Observed, curve: np.ndarray) -> np.ndarray:
        assert (trials := rows.points.trials) is not None
        successes = np.round(special.expit(self.centre + self.scale * rows.y[:, 0]) * (trials + 1) - 0.5)
        logit, failures = self.centre + self.scale * curve, trials - successes
        ways = -np.log1p(trials) - special.betaln(successes + 1, failures + 1)
        return ways + successes * special.log_expit(logit) + failures * special.log_expit(-logit)
