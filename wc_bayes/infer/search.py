"""Choosing the modes from the training rows: rings first, and then cycles and trends by their evidence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.cycles import (
    FEWEST_CYCLES,
    MARGIN,
    Cycle,
    merged,
    propose,
    pruned,
    stiff_residuals,
)
from wc_bayes.infer.laplace import Peak, find_peak
from wc_bayes.infer.residuals import residuals_of
from wc_bayes.model.modal.design import summarise
from wc_bayes.model.modal.modes import EXPONENTIAL, LOGISTIC, N_STATES, QUADRATIC, TRENDS, Modes
from wc_bayes.model.modal.priors import Priors, blocks, n_dynamics
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.rings import EDGE, Observed, choose_rings

# Rings in a lone chain. Cycles do not need rings, and a trend gains nothing from more.
RINGS = 32
# Several chains share this many, as the cost of a step is the cube of the total.
SHARED_RINGS = 100
FEWEST_RINGS = 4
MOST_WEIGHTS = 1500
# Rotations and fundamentals are padded to one of these sizes, each of which is compiled once.
SLOTS = ((0, 0), (2, 2), (6, 2), (14, 4))
MOST_ROUNDS = 8
# Nats by which another form of trend must beat the default. A wrong parabola costs the most far out.
TREND_MARGINS = {EXPONENTIAL: 0.0, QUADRATIC: 3.0, LOGISTIC: 1.0}
# Growth rates, in prior sds, from which each form of trend may start its climb.
GROWTH_STARTS = {
    EXPONENTIAL: (-2.2, -1.6, -0.9, 0, 0.9, 1.6, 2.2),
    QUADRATIC: (0,),
    LOGISTIC: (1.8, 2.3, 2.8, 3.3),
}


class Brief(NamedTuple):
    """What is fixed before the search. None leaves a choice to it; `frequencies` are (chain, cycles per range)."""

    anchors: np.ndarray
    n_slopes: int
    n_rings: int | None = None
    trend: str | None = None
    frequencies: list[tuple[int, float]] | None = None
    beta: float = 0.0
    priors: Priors = Priors()


class Choice(NamedTuple):
    peak: Peak
    cycles: list[Cycle]


def search(rows: Observed, brief: Brief) -> Choice:
    modes = plain_modes(rows, brief)
    process = ModalProcess(modes, summarise(modes, rows), brief.beta)
    choice = Choice(find_peak(process, np.zeros(modes.n_dynamics)), [])
    for chain, frequency in brief.frequencies or ():
        amplitude = stiff_residuals(rows, choice.cycles).sinusoid(rows.points.u[:, chain], frequency).amplitude
        choice = _with_cycles(choice, [*choice.cycles, Cycle(chain, frequency, {1: min(amplitude, 2.0)})], rows)
    # A trend of the wrong form looks like a slow cycle, and the other way round, so the form is chosen twice.
    plain = Choice(_choose_trends(choice.peak, rows, brief.trend), choice.cycles)
    choice = _add_cycles(plain, rows, new=brief.frequencies is None)
    return choice if choice is plain else Choice(_choose_trends(choice.peak, rows, brief.trend), choice.cycles)


def plain_modes(rows: Observed, brief: Brief) -> Modes:
    """A trend on each chain, and no cycles."""
    u, n_fixed = rows.points.u, 1 + rows.points.features.shape[1]
    n_chains = u.shape[1]
    most = brief.n_rings or (
        RINGS if n_chains == 1 else int(np.clip(SHARED_RINGS // n_chains, FEWEST_RINGS, RINGS // 2))
    )
    if (size := n_fixed + n_chains * (N_STATES + most + 1)) > MOST_WEIGHTS:
        raise ValueError(
            f"these rings, inputs and category levels need {size:,} weights, and the limit is {MOST_WEIGHTS:,}; "
            "lower n_rings, or group the levels"
        )
    counts, widths = np.array([(most, 1 / most) if brief.n_rings else choose_rings(chain, most) for chain in u.T]).T
    none = np.zeros(0, int)
    return Modes(
        borders=EDGE + (np.arange(most + 1) - counts[:, None]) * widths[:, None],
        n_rings=counts.astype(int),
        anchor=brief.anchors,
        trend=np.full(n_chains, TRENDS.index(brief.trend) if brief.trend else EXPONENTIAL),
        is_offset=np.arange(n_fixed) > brief.n_slopes,
        noise_axis=_noise_axis(rows),
        frequency=none * 0.0,
        chain=none,
        cycle=none,
        harmonic=none,
        amplitude=none * 0.0,
        priors=brief.priors,
    )


def with_cycles(modes: Modes, cycles: list[Cycle]) -> Modes:
    rotations = [(at, *pair) for at, cycle in enumerate(cycles) for pair in sorted(cycle.amplitudes.items())]
    slots = next(slot for slot in SLOTS if len(rotations) <= slot[0] and len(cycles) <= slot[1])
    cycle, harmonic, amplitude = np.array(rotations + [(0, 0, 1.0)] * (slots[0] - len(rotations))).reshape(-1, 3).T
    padding = [0] * (slots[1] - len(cycles))
    return modes._replace(
        frequency=2 * np.pi * np.array([cycle.frequency for cycle in cycles] + padding, float),
        chain=np.array([cycle.chain for cycle in cycles] + padding, int),
        cycle=cycle.astype(int),
        harmonic=harmonic.astype(int),
        amplitude=np.clip(amplitude, 1e-6, modes.priors.coefficient_sd),
    )


def _noise_axis(rows: Observed) -> np.ndarray:
    """With several inputs, the direction in which y changes, since noise mostly follows its level."""
    u = rows.points.u
    if u.shape[1] == 1:
        return np.array([1.0, 0.0])
    matrix = np.column_stack([u, np.ones(len(u))])
    slopes = np.linalg.solve(
        matrix.T * rows.weight @ matrix + 0.01 * np.eye(len(matrix.T)), rows.weight * rows.y[:, 0] @ matrix
    )[:-1]
    position = u @ slopes
    span = max(np.ptp(position), 1e-9)
    return np.append(slopes, -(position.min() + position.max()) / 2) / span


def _add_cycles(choice: Choice, rows: Observed, *, new: bool) -> Choice:
    """Greedy, but one step may fail: of two slow cycles, each alone leaves the rings just as busy."""
    best, deficit = choice, 0.0
    for _ in range(MOST_ROUNDS):
        trials = []
        for cycles, cost, redness in propose(choice.peak, rows, choice.cycles, new=new):
            if deficit and len(cycles) == len(choice.cycles):
                continue
            if len(cycles) <= SLOTS[-1][1] and sum(len(cycle.amplitudes) for cycle in cycles) <= SLOTS[-1][0]:
                trial = _with_cycles(choice, cycles, rows, recentre=new)
                if not new or min(cycle.frequency for cycle in trial.cycles) > 0.95 * FEWEST_CYCLES:
                    trials.append(((trial.peak.height - choice.peak.height) / redness - cost - deficit, trial))
        if not trials:
            break
        surplus, trial = max(trials, key=lambda pair: pair[0])
        added = len(trial.cycles) > len(choice.cycles)
        while added and (together := merged(trial.cycles)):
            joined = _with_cycles(trial, together, rows, recentre=True)
            if joined.peak.height <= trial.peak.height - MARGIN:
                break
            trial = joined
        choice = trial
        if surplus > 0:
            best, deficit = choice, 0.0
        elif deficit:
            break
        else:
            deficit = -surplus
    if new and best.cycles and (kept := pruned(*best)) != best.cycles:
        leaner = _with_cycles(best, kept, rows)
        return leaner if leaner.peak.height > best.peak.height - MARGIN else best
    return best


def _with_cycles(choice: Choice, cycles: list[Cycle], rows: Observed, *, recentre: bool = False) -> Choice:
    """Fit with these cycles. Recentring moves each frequency to its estimate, so that amplitudes barely turn."""
    modes = with_cycles(choice.peak.process.modes, cycles)
    process = replace(choice.peak.process, modes=modes, statistics=summarise(modes, rows))
    start = np.zeros(modes.n_dynamics)
    kept = n_dynamics(modes.n_chains, min(len(cycles), len(choice.cycles)))
    start[:kept] = choice.peak.standard[:kept]
    # The rings may have been imitating the cycle, so the climb may also start from calm ones.
    calm = start.copy()
    blocks(calm, modes.n_chains)[1][:, 1:] = 0
    peak = find_peak(process, start, calm)
    shifts = modes.dynamics(peak.standard).shift / (2 * np.pi)
    if not recentre or np.abs(shifts).max() < 0.01:
        return Choice(peak, cycles)
    moved = [c._replace(frequency=c.frequency + shift) for c, shift in zip(cycles, shifts, strict=False)]
    start = peak.standard.copy()
    blocks(start, modes.n_chains)[2][:, 0] = 0
    again = _with_cycles(Choice(peak._replace(standard=start), moved), moved, rows)
    return again if again.peak.height > peak.height - 1 else Choice(peak, cycles)


def _choose_trends(peak: Peak, rows: Observed, given: str | None) -> Peak:
    """A lone chain tries every form. Each of several tries a parabola only if the residuals hint at one."""
    n_chains = peak.process.modes.n_chains
    hints = residuals_of(peak, rows) if n_chains > 1 else None
    for chain, u in enumerate(rows.points.u.T):
        forms = [EXPONENTIAL, QUADRATIC, LOGISTIC]
        if hints is not None:
            curved = peak.process.modes.trend[chain] == QUADRATIC or hints.gain(u[None] ** 2).nats > 1
            forms = [EXPONENTIAL, QUADRATIC] if curved and not given else []
        elif given:
            forms = [TRENDS.index(given)]
        peak = max(
            [peak, *(_with_trend(peak, chain, form) for form in forms)],
            key=lambda rival: rival.height - TREND_MARGINS[rival.process.modes.trend[chain]],
        )
    return peak


def _with_trend(peak: Peak, chain: int, trend: int) -> Peak:
    """A law with calm rings is a narrow peak beside the broad one where the rings wander, so several are tried."""
    modes = peak.process.modes
    modes = modes._replace(trend=np.where(np.arange(modes.n_chains) == chain, trend, modes.trend))
    starts = np.tile(peak.standard, (len(GROWTH_STARTS[trend]), 1))
    own = blocks(starts, modes.n_chains)[1][:, chain]
    own[:, 0], own[:, 1:] = GROWTH_STARTS[trend], np.minimum(own[:, 1:], -0.5)
    return find_peak(replace(peak.process, modes=modes), *starts)
