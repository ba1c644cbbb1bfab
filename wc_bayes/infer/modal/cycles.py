"""Choosing the cycles by a pilot's evidence: those given, the calendar's, and then any that a search finds."""

import itertools
from collections.abc import Iterator

import numpy as np

from wc_bayes.infer.modal import seasons
from wc_bayes.infer.modal.frequencies import FEWEST_CYCLES, MARGIN, highest_frequency, propose
from wc_bayes.infer.modal.persistence import gain, harmonics_gain
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.residuals import left_by, left_by_stiff_trend
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.kernels import CYCLE_GROWTH_SD
from wc_bayes.model.modal.layout import GROWTH, SHIFT, Cycle

MOST_PERIODS = 4
# Nats that a calendar's cycle must gain, and more harmonics. Nothing was searched, so there is no more to pay.
SEASON_GAIN, HARMONIC_GAIN = 2.5, 2.0
# A known cycle with up to this many harmonics has them all. Otherwise the rows say how many, in these bands.
FEW_HARMONICS, BANDS = 12, (1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 64, 84, 120, 182)
# Only the lowest harmonics drift, over a few wide rings, as the cost is the cube of all their weights.
DRIFTING, CYCLE_RINGS = 6, 4
# Radians over the data by which a frequency may be off: a searched one, and a given one.
SEARCHED_SHIFT_SD, GIVEN_SHIFT_SD = 1.5, 0.1
TUNINGS = 5
# Two frequencies this close to a whole ratio are tried as harmonics of one cycle.
HARMONIC_TOLERANCE = 0.2


def find_cycles(pilot: Pilot) -> Pilot:
    """Any cycles that the pilot has are chosen anew."""
    if pilot.plan.layout.cycles:
        pilot = _with(pilot, [])
    if pilot.brief.frequencies is not None:
        for chain, frequency in pilot.brief.frequencies:
            pilot = _given(pilot, chain, frequency)
        return pilot
    clock, days = pilot.rows.points.clock, pilot.brief.days
    for chain in np.flatnonzero(np.ptp(days, axis=1)).tolist() if clock is not None else ():
        for name, highest in seasons.offered(clock[:, chain]).items():  # type: ignore[index]
            trial = _known(pilot, _cycle(chain, np.ptp(days[chain]) / CLOCKS[name], name), highest)
            pilot = trial if harmonics_gain(trial, pilot) > SEASON_GAIN else pilot
    return _searched(pilot)


def tuned(pilot: Pilot) -> Pilot:
    """Gauss-Newton on the frequencies and growth rates, which the model holds only to first order."""
    for _ in range(TUNINGS if pilot.plan.layout.cycles else 0):
        layout, found, cycles, settled = pilot.plan.layout, pilot.residuals, [], True
        for at, cycle in enumerate(layout.cycles):
            start = layout.cycle_start(at)
            middle = start + cycle.columns(cycle.n_rings // 2)
            waveform = np.column_stack([found.mean[middle], found.mean[middle + 1]])
            settled &= bool(np.linalg.norm(waveform - cycle.waveform) < 0.3 * np.linalg.norm(waveform))
            cycle = cycle._replace(waveform=waveform)
            if not cycle.clock:
                shift, change = np.clip(found.mean[[start + SHIFT, start + GROWTH]], -1.5, 1.5)
                # What the rows do not say of the growth is taken from its prior, which is centred on none.
                doubt = min(found.covariance[start + GROWTH, start + GROWTH] / CYCLE_GROWTH_SD**2, 1)
                growth, shift = (
                    np.clip((1 - doubt) * cycle.growth + change, -8, 8),
                    shift * (cycle.shift_sd > GIVEN_SHIFT_SD),
                )
                settled &= bool(max(abs(shift) * cycle.harmonics.max(), abs(growth - cycle.growth)) < 0.02)
                cycle = cycle._replace(frequency=cycle.frequency + shift / (2 * np.pi), growth=float(growth))
            cycles.append(cycle)
        if settled:
            break
        pilot = _with(pilot, cycles, calm=False)
    return pilot


def _with(pilot: Pilot, cycles: list[Cycle], *, calm: bool = True) -> Pilot:
    return pilot.refit(layout=pilot.plan.layout._replace(cycles=tuple(cycles)), calm=calm)


def _cycle(chain: int, frequency: float, clock: str = "", shift_sd: float = 0.0) -> Cycle:
    return Cycle(chain, frequency, np.ones(1, int), 1, CYCLE_RINGS, np.ones(1), np.zeros((1, 2)), 0.0, shift_sd, clock)


def _up_to(pilot: Pilot, cycle: Cycle, count: int) -> Cycle:
    """With the harmonics up to `count`. Every seventh of a week's belongs to the day, if that is there."""
    harmonics = np.arange(1, count + 1)
    if cycle.clock == "week" and any(one.clock == "day" for one in pilot.plan.layout.cycles):
        harmonics = harmonics[harmonics % 7 > 0]
    spectrum, waveform = 1 / harmonics[:DRIFTING] ** 0.5, np.zeros((len(harmonics), 2))
    waveform[: len(cycle.waveform)] = cycle.waveform[: len(waveform)]
    return cycle._replace(
        harmonics=harmonics, n_drifting=len(spectrum), spectrum=spectrum / np.linalg.norm(spectrum), waveform=waveform
    )


def _given(pilot: Pilot, chain: int, frequency: float) -> Pilot:
    clock, span = pilot.rows.points.clock, np.ptp(pilot.brief.days[chain])
    if clock is not None and span and (name := seasons.clock_of(span / frequency, clock[:, chain])):
        highest = max(seasons.highest_harmonic(name, clock[:, chain]), 1)
        return _known(pilot, _cycle(chain, span / CLOCKS[name], name), highest)
    cycle = _cycle(chain, frequency, "", GIVEN_SHIFT_SD)
    return _sharpened(tuned(_with(pilot, [*pilot.plan.layout.cycles, cycle])), -1)


def _known(pilot: Pilot, cycle: Cycle, highest: int) -> Pilot:
    first = _up_to(pilot, cycle, highest if highest <= FEW_HARMONICS else DRIFTING)
    return _sharpened(_with(pilot, [*pilot.plan.layout.cycles, first]), -1, highest)


def _sharpened(pilot: Pilot, at: int, highest: int | None = None) -> Pilot:
    """One cycle with as many more harmonics as its residuals show, and its evidence confirms; or the same pilot."""
    cycles = list(pilot.plan.layout.cycles)
    cycle = cycles[at]
    # The slack admits the harmonic at Nyquist's limit itself.
    most = highest or int((highest_frequency(pilot.rows.points.u[:, cycle.chain]) + 0.5) / cycle.frequency)
    edges = np.unique(np.clip([*BANDS, cycle.harmonics.max()], cycle.harmonics.max(), max(most, cycle.harmonics.max())))
    if len(edges) < 2:
        return pilot
    counts, phase = set(), pilot.plan.layout.phase(cycle, pilot.rows.points)
    # The rings may be imitating the harmonics, and a stiff trend cannot.
    for left in (left_by(pilot), left_by_stiff_trend(pilot)):
        power = left.harmonic_power(phase)
        ratios = np.array([max(power[low + 1 : high + 1].mean(), 1) for low, high in itertools.pairwise(edges)])
        gains = np.cumsum(np.diff(edges) * (ratios - 1 - np.log(ratios)) - 1)
        counts |= {int(edges[1 + np.argmax(gains)])} if gains.max() > HARMONIC_GAIN else set()
    trials = []
    for count in sorted(counts):
        cycles[at] = _up_to(pilot, cycle, count)
        trials.append(_with(pilot, cycles))
    best = max(trials, key=lambda trial: trial.evidence, default=pilot)
    if harmonics_gain(best, pilot) < HARMONIC_GAIN:
        return pilot
    # Weaker harmonics show once the strong ones are gone. A period that was searched for competes for its turn.
    return tuned(best) if cycle.shift_sd > GIVEN_SHIFT_SD else _sharpened(best, at, highest)


def _searched(pilot: Pilot) -> Pilot:
    """Greedy, but one step may fail: of two slow cycles, each alone leaves the rings just as busy."""
    best, deficit = pilot, 0.0
    for _ in range(3 * MOST_PERIODS):
        trials = []
        for chain, frequency, amplitude, cost, redness in (
            propose(pilot) if len(pilot.plan.layout.cycles) < MOST_PERIODS else ()
        ):
            cycle = _cycle(chain, frequency, "", SEARCHED_SHIFT_SD)._replace(waveform=amplitude[None])
            trial = tuned(_with(pilot, [*pilot.plan.layout.cycles, cycle]))
            if trial.plan.layout.cycles[-1].frequency > 0.95 * FEWEST_CYCLES:
                trials.append((gain(trial, pilot, redness) - cost - deficit, trial))
        # More harmonics compete with a new frequency, as one that drifts enough can pass for it.
        cycles = pilot.plan.layout.cycles
        for at in (at for at, cycle in enumerate(cycles) if not cycle.clock):
            if (trial := _sharpened(pilot, at)) is not pilot:
                trials.append((harmonics_gain(trial, pilot) - HARMONIC_GAIN - deficit, trial))
        if all(surplus <= 0 for surplus, _ in trials):
            trials += [(gain(trial, pilot) - MARGIN - deficit, trial) for trial in _lowered(pilot)]
        if not trials:
            break
        surplus, pilot = max(trials, key=lambda pair: pair[0])
        pilot = _merged(pilot) if len(pilot.plan.layout.cycles) > len(cycles) else pilot
        if surplus > 0:
            best, deficit = pilot, 0.0
        elif deficit:
            break
        else:
            deficit = -surplus
    return best


def _lowered(pilot: Pilot) -> Iterator[Pilot]:
    """A lone frequency as the second or third harmonic, where the residuals hint that the rings hide a fundamental."""
    cycles = pilot.plan.layout.cycles
    for (at, cycle), order in itertools.product(enumerate(cycles), (2, 3)):
        if not cycle.clock and len(cycle.harmonics) == 1 and cycle.frequency >= order * FEWEST_CYCLES and pilot.memory:
            slower = _up_to(pilot, _cycle(cycle.chain, cycle.frequency / order, "", SEARCHED_SHIFT_SD), 2 * order)
            yield tuned(_with(pilot, [*cycles[:at], slower, *cycles[at + 1 :]]))


def _merged(pilot: Pilot) -> Pilot:
    """With the last cycle and another as harmonics of one fundamental, if their frequencies and the evidence allow."""
    *others, last = pilot.plan.layout.cycles
    for at, other in enumerate(others):
        if other.clock or other.chain != last.chain:
            continue
        for theirs, mine in sorted(itertools.product(range(1, 7), range(1, FEW_HARMONICS + 1)), key=sum):
            base = other.frequency / theirs
            count = max(theirs * other.harmonics.max(), mine * last.harmonics.max())
            if abs(mine * base - last.frequency) < HARMONIC_TOLERANCE and base >= FEWEST_CYCLES and count <= BANDS[-1]:
                joined = _up_to(pilot, _cycle(last.chain, base, "", SEARCHED_SHIFT_SD), int(count))
                trial = tuned(_with(pilot, [*others[:at], *others[at + 1 :], joined]))
                if trial.evidence > pilot.evidence - MARGIN:
                    return _merged(trial)
                break
    return pilot
