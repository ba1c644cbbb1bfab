"""Proposals for cycles that a fit has missed. `search` keeps one only if the evidence then rises enough."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal

from wc_bayes.infer.laplace import Peak
from wc_bayes.infer.residuals import OVERSAMPLING, Residuals, residuals_of, wave
from wc_bayes.model.modal.modes import CYCLE_SIZE
from wc_bayes.model.rings import Observed, even_steps

# Frequencies are in cycles over the training range. Fewer than this many cannot be told from a trend.
FEWEST_CYCLES = 1.5
FEW_CYCLES = 4
FEW_ROWS = 10
MOST_CYCLES = 4000
LEAST_DISTINCT_VALUES = 10
MOST_HARMONICS = 12
# Two frequencies this close to a whole ratio are tried as harmonics of one cycle.
HARMONIC_TOLERANCE = 0.2
# Nats that a new frequency must gain beyond the cost of having looked at many, and that a harmonic must gain.
MARGIN = 4.0
HARMONIC_GAIN = 3.0
# A cycle that the rings have absorbed shows as this share of the variance around a stiff trend.
ABSORBED_SHARE = 0.25
# A slow wave has too few neighbours to stand out from, so it must explain this share.
SLOW_SHARE = 0.5


class Cycle(NamedTuple):
    """A fundamental on one chain, and the amplitude of each harmonic in use."""

    chain: int
    frequency: float
    amplitudes: dict[int, float]


class Proposal(NamedTuple):
    """New cycles. They must gain `cost` nats, after dividing the gain by the residuals' `redness` there."""

    cycles: list[Cycle]
    cost: float
    redness: float


def stiff_residuals(rows: Observed, cycles: list[Cycle]) -> Residuals:
    """Around a parabola in each input and the known cycles, with their own variance as the noise."""
    u, y = rows.points.u, rows.y[:, 0]
    waves = [wave(u[:, c.chain], harmonic * c.frequency).T for c in cycles for harmonic in c.amplitudes]
    matrix = np.column_stack([np.ones(len(u)), rows.points.features, u, u**2, *waves])
    sizes, axes = np.linalg.eigh(matrix.T * rows.weight @ matrix)
    factor = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))
    variance = rows.weight @ Residuals(matrix, y, rows.weight, factor).values ** 2 / len(u) + 1e-12
    return Residuals(matrix, y, rows.weight / variance, factor * variance**0.5)


def highest_frequency(u: np.ndarray) -> float:
    """Nyquist's limit for an even grid, and otherwise the same for the mean spacing. 0 for too few values."""
    distinct = len(np.unique(u))
    return min((even_steps(u) or distinct) / 2, MOST_CYCLES) if distinct >= LEAST_DISTINCT_VALUES else 0.0


def propose(peak: Peak, rows: Observed, cycles: list[Cycle], *, new: bool) -> Iterator[Proposal]:
    """Missing harmonics first, and then the most promising unrelated frequency."""
    fitted = residuals_of(peak, rows)
    chains = [(u, highest_frequency(u)) for u in rows.points.u.T]
    powers = [fitted.periodogram(u, highest) for u, highest in chains]
    for at, cycle in enumerate(cycles):
        added = _harmonics(fitted, *chains[cycle.chain], powers[cycle.chain], cycle, cycles)
        if added is not None:
            yield added._replace(cycles=[*cycles[:at], *added.cycles, *cycles[at + 1 :]])
    if not new:
        return
    stiff, found = stiff_residuals(rows, cycles), []
    for chain, (u, highest) in enumerate(chains):
        known = _frequencies([cycle for cycle in cycles if cycle.chain == chain])
        for frequency, amplitude in _candidates(fitted, stiff, u, highest, powers[chain], known, len(chains)):
            redness, cost = _redness(powers[chain], frequency), _cost(frequency, highest, len(u), len(chains))
            proposal = Proposal([*cycles, Cycle(chain, frequency, {1: amplitude})], cost, redness)
            found.append((fitted.sinusoid(u, frequency).nats / redness - cost, proposal))
    tried: list[Cycle] = []
    for _, proposal in sorted(found, key=lambda pair: -pair[0]):
        cycle = proposal.cycles[-1]
        if len(tried) < 2 and all(c.chain != cycle.chain or abs(c.frequency - cycle.frequency) > 0.5 for c in tried):
            tried.append(cycle)
            yield proposal


def merged(cycles: list[Cycle]) -> list[Cycle] | None:
    """The cycles with the last one and another as harmonics of one fundamental, if their frequencies allow."""
    *others, last = cycles
    for at, other in enumerate(others if list(last.amplitudes) == [1] else []):
        for theirs, mine in sorted(itertools.product(range(1, 5), range(1, MOST_HARMONICS + 1)), key=sum):
            base = other.frequency / theirs
            amplitudes = {theirs * harmonic: size for harmonic, size in other.amplitudes.items()}
            fits = abs(mine * base - last.frequency) < HARMONIC_TOLERANCE and mine not in amplitudes
            if fits and other.chain == last.chain and base >= FEWEST_CYCLES and max(amplitudes) <= MOST_HARMONICS:
                joined = Cycle(last.chain, base, amplitudes | {mine: last.amplitudes[1]})
                return [*others[:at], joined, *others[at + 1 :]]
    return None


def _candidates(
    fitted: Residuals,
    stiff: Residuals,
    u: np.ndarray,
    highest: float,
    power: np.ndarray,
    known: list[float],
    n_chains: int,
) -> Iterator[tuple[float, float]]:
    """Frequencies worth a fit, with amplitudes: peaks that stand out, and a slow wave that explains most."""
    raw = stiff.periodogram(u, highest)
    for residuals, own in ((fitted, power), (stiff, raw)):
        for frequency in _peaks(own, highest, known):
            redness, cost = _redness(power, frequency), _cost(frequency, highest, len(u), n_chains)
            if _prominence(raw, frequency) > cost and residuals.sinusoid(u, frequency).nats > cost * redness / 2:
                frequency = _refine(residuals, u, frequency, highest)
                gain, rough = fitted.sinusoid(u, frequency), stiff.sinusoid(u, frequency)
                if rough.nats > max(cost, ABSORBED_SHARE * len(u) / 2):
                    yield frequency, rough.amplitude
                elif gain.nats / redness > cost + 1:
                    yield frequency, gain.amplitude
    slow = [f for f in np.arange(FEWEST_CYCLES, min(FEW_CYCLES, highest), 0.3) if all(abs(f - k) > 1 for k in known)]
    gains = [stiff.sinusoid(u, frequency).nats for frequency in slow]
    if slow and max(gains) > max(SLOW_SHARE * len(u) / 2, _cost(FEWEST_CYCLES, highest, len(u), n_chains)):
        frequency = _refine(stiff, u, slow[int(np.argmax(gains))], highest)
        yield frequency, stiff.sinusoid(u, frequency).amplitude


def _harmonics(
    fitted: Residuals, u: np.ndarray, highest: float, power: np.ndarray, cycle: Cycle, cycles: list[Cycle]
) -> Proposal | None:
    """This cycle alone, with every missing harmonic that the residuals show."""
    known = _frequencies([other for other in cycles if other.chain == cycle.chain])
    added, surplus, rednesses = {}, 0.0, []
    for harmonic in range(1, MOST_HARMONICS + 1):
        frequency = harmonic * cycle.frequency
        # The slack admits the harmonic at Nyquist's limit itself.
        if frequency < highest + 0.5 and all(abs(frequency - other) > 1 for other in known):
            gain, redness = fitted.sinusoid(u, frequency), _redness(power, frequency)
            if (excess := gain.nats / redness - HARMONIC_GAIN - np.log(harmonic) / 2) > 0:
                added[harmonic], surplus = gain.amplitude, surplus + excess
                rednesses.append(redness)
    if surplus < 1.5:
        return None
    return Proposal([cycle._replace(amplitudes=cycle.amplitudes | added)], len(added) / 2, max(rednesses))


def _cost(frequency: float, highest: float, n_rows: int, n_chains: int) -> float:
    """Minus the log prior of one resolvable frequency, when each octave is as likely as the next.

    More is asked of a cycle that is seen only a few times, and of one in few rows, where chance fits well.
    """
    cost = MARGIN + np.log(n_chains * frequency * max(np.log(highest / FEWEST_CYCLES), 1))
    return float((cost + 2 * max(FEW_CYCLES - frequency, 0)) * (1 + FEW_ROWS / n_rows))


def _peaks(power: np.ndarray, highest: float, known: list[float]) -> list[float]:
    frequencies = scipy.signal.find_peaks(power)[0] / OVERSAMPLING
    free = [
        f
        for f in frequencies[np.argsort(-power[(frequencies * OVERSAMPLING).astype(int)])][:40]
        if FEWEST_CYCLES <= f <= highest
    ]
    free = [f for f in free if all(abs(f - other) > 1 for other in known)]
    standing_out = sorted(free, key=lambda f: -power[int(f * OVERSAMPLING)] / _redness(power, f))
    return list(dict.fromkeys(free[:2] + standing_out[:2]))


def _redness(power: np.ndarray, frequency: float) -> float:
    """How far the residuals' power near a frequency is above white noise. Correlated noise is not a cycle."""
    at, reach = round(frequency * OVERSAMPLING), int(OVERSAMPLING * max(16, 0.3 * frequency))
    sides = [power[max(at - reach, 0) : at], power[at : at + reach]]
    return max([1.0, *(float(np.median(side)) / np.log(2) for side in sides if len(side) >= 6 * OVERSAMPLING)])


def _prominence(power: np.ndarray, frequency: float) -> float:
    """A peak's height over its neighbours, whether those are white noise or fall away as a random walk's do."""
    at, reach = round(frequency * OVERSAMPLING), int(OVERSAMPLING * max(12, 0.4 * frequency))
    near = np.arange(max(at - reach, OVERSAMPLING), min(at + reach, len(power)))
    near = near[np.abs(near - at) >= OVERSAMPLING]
    background = max(np.median(power[near]), np.median(power[near] * (near / at) ** 2)) / np.log(2)
    return float(power[at - 1 : at + 2].max() / max(background, 1e-300))


def pruned(peak: Peak, cycles: list[Cycle]) -> list[Cycle]:
    """Without the harmonics whose amplitude is nowhere clear of zero. Early guesses can become redundant."""
    modes, (mean, factor, _) = peak.process.modes, peak.process.smooth(peak.standard)
    squares = (mean**2 / np.sum(factor**2, axis=1))[modes.rotation_start(0) :]
    clear = squares.reshape(-1, CYCLE_SIZE // 2, 2).sum(axis=2).max(axis=1) / 2 > HARMONIC_GAIN
    kept = set(zip(modes.cycle[clear].tolist(), modes.harmonic[clear].tolist(), strict=True))
    amplitudes = [{h: size for h, size in c.amplitudes.items() if (at, h) in kept} for at, c in enumerate(cycles)]
    return [cycle._replace(amplitudes=own) for cycle, own in zip(cycles, amplitudes, strict=True) if own]


def _refine(residuals: Residuals, u: np.ndarray, frequency: float, highest: float) -> float:
    bounds = (max(frequency - 0.3, FEWEST_CYCLES), min(frequency + 0.3, highest))
    found = scipy.optimize.minimize_scalar(
        lambda f: -residuals.sinusoid(u, f).nats, bounds=bounds, options={"xatol": 2e-3}
    )
    return float(found.x)


def _frequencies(cycles: list[Cycle]) -> list[float]:
    return [harmonic * cycle.frequency for cycle in cycles for harmonic in cycle.amplitudes]
