"""The search: propose a part, and keep it if the evidence rises by more than the cost of having looked."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.pilot import Pilot

# The cost of a change that its move has already judged.
FREE = -np.inf
# However many moves follow from each other, no more than this many changes are kept.
MOST_CHANGES = 48


class Proposal(NamedTuple):
    """The `trial` must gain `cost` nats, after dividing by `redness`. If it does, the moves `then` come next."""

    trial: Pilot
    cost: float
    then: "tuple[Move, ...]" = ()
    redness: float = 1.0

    def surplus(self, pilot: Pilot) -> float:
        return (self.trial.evidence - pilot.evidence) / self.redness - self.cost


# It yields its proposals best first, and fits each only when asked for it.
Move = Callable[[Pilot], Iterable[Proposal]]


def grow(pilot: Pilot, moves: Iterable[Move]) -> Pilot:
    queue, changes = deque(moves), 0
    while queue and changes < MOST_CHANGES:
        for proposal in queue.popleft()(pilot):
            if proposal.surplus(pilot) > 0:
                pilot, changes = proposal.trial, changes + 1
                queue.extendleft(reversed(proposal.then))
                break
    return pilot


def always(change: Callable[[Pilot], Pilot]) -> Move:
    """For a change that estimates something anew, and adds no part."""
    return lambda pilot: [Proposal(change(pilot), FREE)]
