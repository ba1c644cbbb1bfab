"""The search: propose a part, and keep it if the evidence rises by more than the cost of having looked."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit

# The cost of a change that its move has already judged.
FREE = -np.inf
# However many moves follow from each other, no more than this many changes are kept.
MOST_CHANGES = 48


class Proposal(NamedTuple):
    """The `trial` must gain `cost` nats, after dividing by `redness`. If it does, the moves `then` come next."""

    trial: PreliminaryFit
    cost: float
    then: "tuple[Move, ...]" = ()
    redness: float = 1.0

    def surplus(self, fit: PreliminaryFit) -> float:
        return (self.trial.evidence - fit.evidence) / self.redness - self.cost


# It yields its proposals best first, and fits each only when asked for it.
Move = Callable[[PreliminaryFit], Iterable[Proposal]]


def grow(fit: PreliminaryFit, moves: Iterable[Move]) -> PreliminaryFit:
    queue, changes = deque(moves), 0
    while queue and changes < MOST_CHANGES:
        for proposal in queue.popleft()(fit):
            if proposal.surplus(fit) > 0:
                fit, changes = proposal.trial, changes + 1
                queue.extendleft(reversed(proposal.then))
                break
    return fit


def always(change: Callable[[PreliminaryFit], PreliminaryFit]) -> Move:
    """For a change that estimates something anew and adds no part."""
    return lambda fit: [Proposal(change(fit), FREE)]
