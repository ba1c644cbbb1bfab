"""One class against the others, through a softmax of the classes' logits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.rings import Observed, Points

# One unit of the standardised scale, in logits: from even odds to about nine in ten.
LOGIT_UNIT = 2.0


@dataclass(frozen=True, eq=False)
class Categorical(Likelihood):
    """The target marks the class's rows with 1. `others` give the other classes' standardised logits at any rows.

    With two classes there are none, and the other logit is zero.
    """

    others: tuple[Callable[[Points], np.ndarray], ...] = ()

    known_scale = True

    def for_search(self, rows: Observed) -> Observed:
        """One Newton step from even odds, where every row counts alike."""
        share = 1 / max(len(self.others) + 1, 2)
        return rows._replace(y=(rows.y - share) / (share * (1 - share)) / LOGIT_UNIT)

    def approximated(self, rows: Observed) -> np.ndarray:
        return np.ones(len(rows.y), bool)

    def log_density(self, rows: Observed, curve: np.ndarray) -> np.ndarray:
        rest = special.logsumexp([LOGIT_UNIT * other(rows.points) for other in self.others] or [0.0], axis=0)
        return special.log_expit((2 * rows.y[:, 0] - 1) * (LOGIT_UNIT * curve - rest))
