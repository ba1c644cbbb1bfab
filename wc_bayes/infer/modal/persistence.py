"""What to make of rows whose errors carry over from each to the next.

A frame takes its residuals for independent. But inside a ring that spans many rows a wandering curve leaves long
swings, and any term that happens to follow one gains far more evidence than it should. So a cycle or a step must also
gain when the noise may have a memory, and in the final fit such rows count for fewer.
"""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.memory import Memory
from wc_bayes.infer.modal.pilot import WANDERING, Pilot, settle
from wc_bayes.infer.modal.residuals import left_by_stiff_trend
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.sums import Sums

# A gain this large settles any choice, so it need not be known exactly.
DECISIVE = 50.0


def gain(trial: Pilot, pilot: Pilot, redness: float = 1.0) -> float:
    """The nats that a step or one frequency adds to the `pilot`, whether or not the errors persist.

    With independent errors the gain is first divided by `redness`. The memory is that of what the trial leaves,
    since a true cycle that is left out looks like one too.
    """
    plain = (trial.evidence - pilot.evidence) / redness
    if plain <= 0 or trial.memory is None:
        return plain
    return min(plain, _gain_under([trial.memory, _slow_memory(trial)], trial, pilot))


def harmonics_gain(trial: Pilot, pilot: Pilot) -> float:
    """The same for many harmonics. They can absorb the swings and leave no memory, so the pilot's counts too."""
    plain, memory = trial.evidence - pilot.evidence, trial.memory or pilot.memory
    if plain <= 0 or not (memory or (pilot.outruns_rings and pilot.leverage > WANDERING)):
        return plain
    memories = [_slow_memory(trial), _slow_memory(pilot), *([memory] if memory else [])]
    return min(plain, _gain_under(memories, trial, pilot))


def discounted(frames: list[Frame], lead: Pilot) -> list[Frame]:
    """With the rows counted as the independent ones that they are worth, and never as fewer than the weights."""
    if lead.memory is None:
        return frames
    n_rows, n_weights = frames[0].sums.n_rows, max(frame.layout.n_weights for frame in frames)
    # The rows outside the sample lie between its own.
    span = 1 + (lead.memory.span - 1) * max(n_rows / lead.rows.weight[lead.order].sum(), 1)
    span = max(min(span, n_rows / (n_weights + 1)), 1)
    return [replace(frame, sums=Sums(*(part / span for part in frame.sums))) for frame in frames]  # type: ignore[arg-type]


def _slow_memory(pilot: Pilot) -> Memory:
    """The rings hide the slowest swings from a pilot's residuals, and a stiff trend does not."""
    return Memory.of(left_by_stiff_trend(pilot).values[pilot.order])


def _gain_under(memories: list[Memory], trial: Pilot, pilot: Pilot) -> float:
    """Each takes the best of these memories, or none."""

    def best(one: Pilot) -> float:
        return max(one.evidence, *(_evidence(one, memory) for memory in memories))

    rival = best(pilot)
    return (trial.evidence if trial.evidence - rival > DECISIVE else best(trial)) - rival


def _evidence(pilot: Pilot, memory: Memory) -> float:
    lens, order = pilot.frame.lens, pilot.order
    seen = lens.see(pilot.rows.take(order))
    white, variances = memory.whiten(np.c_[pilot.design[order], seen.y], seen.points.u[:, 0])
    seen = seen._replace(precision=seen.precision / variances, log_slope=seen.log_slope - np.log(variances) / 2)
    sums = lens.summarise(seen._replace(y=white[:, -1]), white[:, :-1])
    return settle(replace(pilot, frame=replace(pilot.frame, sums=sums)), calm=True).evidence
