"""What to make of rows whose errors carry over from each to the next.

A frame takes its residuals for independent. But inside a ring that spans many rows a wandering curve leaves long
swings, and any term that happens to follow one gains far more evidence than it should. So a cycle or a step must also
gain when the noise may have a memory, and in the final fit such rows count for fewer.
"""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.memory import Memory
from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.residuals import left_by_stiff_trend
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.sums import Sums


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


def discounted(frames: list[Frame], lead: Pilot) -> list[Frame]:
    """With the rows counted as the independent ones that they are worth, and never as fewer than the weights."""
    if lead.memory is None:
        return frames
    n_rows, n_weights = frames[0].sums.n_rows, max(frame.layout.n_weights for frame in frames)
    # The rows outside the sample lie between its own.
    span = 1 + (lead.memory.span - 1) * max(n_rows / lead.rows.weight[lead.order].sum(), 1)
    span = max(min(span, n_rows / (n_weights + 1)), 1)
    return [replace(frame, sums=Sums(*(part / span for part in frame.sums))) for frame in frames]  # type: ignore[arg-type]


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
