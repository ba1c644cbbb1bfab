"""A fair test of a cycle or a step where each row's error carries over to the next.

A pilot takes its residuals for independent. But inside a ring that spans many rows a wandering curve leaves long
swings, and any term that happens to follow one gains far more evidence than it should. So such a term must also gain
when both pilots may have noise with a memory.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from wc_bayes.infer.modal.memory import Memory
from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.residuals import left_by_stiff_trend

_KNOWN: WeakKeyDictionary[Pilot, float] = WeakKeyDictionary()


def gain(trial: Pilot, pilot: Pilot, redness: float = 1.0) -> float:
    """The nats by which `trial` explains the same rows better, whether or not their errors persist."""
    plain = (trial.evidence - pilot.evidence) / redness
    return min(plain, _evidence(trial) - _evidence(pilot)) if plain > 0 and trial.memory else plain


def _evidence(pilot: Pilot) -> float:
    """The rings hide the slowest swings from the pilot's residuals, and a stiff trend adds to them. Both are tried."""
    if pilot not in _KNOWN:
        memories = (Memory.of(errors[pilot.order]) for errors in (pilot.scores, left_by_stiff_trend(pilot).values))
        _KNOWN[pilot] = max(pilot.evidence, *(_with_memory(pilot, memory) for memory in memories))
    return _KNOWN[pilot]


def _with_memory(pilot: Pilot, memory: Memory) -> float:
    lens, order = pilot.frame.lens, pilot.order
    seen, white = lens.see(pilot.rows.take(order)), memory.innovations(np.c_[pilot.design, pilot.seen.y][order])
    sums = lens.summarise(seen._replace(y=white[:, -1]), white[:, :-1])
    return settle(replace(pilot, frame=replace(pilot.frame, sums=sums)), calm=True).evidence
