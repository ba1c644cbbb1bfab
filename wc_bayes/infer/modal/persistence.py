"""A fair test of a cycle or a step where each row's error carries over to the next.

A pilot takes its residuals for independent. But inside a ring that spans many rows a wandering curve leaves long
swings, and any term that happens to follow one gains far more evidence than it should. So such a term must also gain
when both pilots may have noise with a memory.
"""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.memory import Memory
from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.residuals import left_by_stiff_trend


def gain(trial: Pilot, pilot: Pilot, redness: float = 1.0) -> float:
    """The nats by which `trial` explains the same rows better, whether or not their errors persist.

    With independent errors the gain is first divided by `redness`.
    """
    plain = (trial.evidence - pilot.evidence) / redness
    if plain <= 0 or trial.memory is None:
        return plain
    # Both are offered the same memories, or one would win by a luckier estimate.
    memories = {(one.kept, one.undone): one for one in (*_memories(trial), *_memories(pilot))}.values()
    new, old = (max(one.evidence, *(_evidence(one, memory) for memory in memories)) for one in (trial, pilot))
    return min(plain, new - old)


def _memories(pilot: Pilot) -> list[Memory]:
    """The rings hide the slowest swings from the pilot's residuals, and a stiff trend adds to them."""
    return [Memory.of(errors[pilot.order]) for errors in (pilot.scores, left_by_stiff_trend(pilot).values)]


def _evidence(pilot: Pilot, memory: Memory) -> float:
    lens, order = pilot.frame.lens, pilot.order
    seen = lens.see(pilot.rows.take(order))
    white, variances = memory.whiten(np.c_[pilot.design[order], seen.y], seen.points.u[:, 0])
    seen = seen._replace(precision=seen.precision / variances, log_slope=seen.log_slope - np.log(variances) / 2)
    sums = lens.summarise(seen._replace(y=white[:, -1]), white[:, :-1])
    return settle(replace(pilot, frame=replace(pilot.frame, sums=sums)), calm=True).evidence
