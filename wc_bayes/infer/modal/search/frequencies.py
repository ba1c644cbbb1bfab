"""Frequencies that a fit may have missed. A cycle is kept only if the evidence then rises enough."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.residuals import OVERSAMPLING, Leftover, left_by, left_by_stiff_trend
from wc_bayes.model.rings import even_steps

# Frequencies are in cycles over the training range. Fewer than this many cannot be told from a trend.
FEWEST_CYCLES = 1.5
FEW_CYCLES = 4
FEW_ROWS = 10
MOST_CYCLES = 4000
LEAST_DISTINCT_VALUES = 10
# Nats that a new frequency must gain beyond the cost of having looked at many.
MARGIN = 4.0
# A high-frequency series has many passing rhythms and seldom a lasting one beside the calendar's, so one costs more.
HIGH_FREQUENCY_COST = 3.0
# A cycle that the rings have absorbed shows as this share of the variance around a stiff trend.
ABSORBED_SHARE = 0.25
# A slow wave has too few neighbours to stand out from, so it must explain this share.
SLOW_SHARE = 0.5


class Peak(NamedTuple):
    """It must gain `cost` nats, after dividing the gain by the residuals' `redness` there."""

    input: int
    frequency: float
    amplitude: np.ndarray
    cost: float
    redness: float


def highest_frequency(u: np.ndarray) -> float:
    """Nyquist's limit for an even grid, and otherwise the same for the mean spacing. 0 for too few values."""
    distinct = len(np.unique(u))
    return min((even_steps(u) or distinct) / 2, MOST_CYCLES) if distinct >= LEAST_DISTINCT_VALUES else 0.0


def promising(fit: PreliminaryFit) -> list[Peak]:
    """The two most promising."""
    fitted, stiff, found = left_by(fit), left_by_stiff_trend(fit), []
    n_inputs = len(fit.spec.with_rings)
    for input in fit.spec.with_rings:
        u = fit.rows.points.u[:, input]
        if not (highest := highest_frequency(u)):
            continue
        power = fitted.periodogram(u, highest)
        known = [h * cycle.frequency for cycle in fit.form.cycles if cycle.input == input for h in cycle.harmonics]
        for frequency, amplitude in _candidates(fitted, stiff, u, highest, power, known, n_inputs):
            redness, cost = _redness(power, frequency), _cost(frequency, highest, len(u), n_inputs)
            cost *= HIGH_FREQUENCY_COST if not fit.trend.walks else 1
            promise = fitted.sinusoid(u, frequency).nats / redness - cost
            # Only the rings of a random walk can imitate a cycle so well that it leaves no trace.
            if promise > 0 or fit.trend.walks:
                found.append((promise, Peak(input, frequency, amplitude, cost, redness)))
    best: list[Peak] = []
    for _, peak in sorted(found, key=lambda pair: -pair[0]):
        if all(one.input != peak.input or abs(one.frequency - peak.frequency) > 0.5 for one in best):
            best.append(peak)
    return best[:2]


def _candidates(
    fitted: Leftover,
    stiff: Leftover,
    u: np.ndarray,
    highest: float,
    power: np.ndarray,
    known: list[float],
    n_inputs: int,
) -> Iterator[tuple[float, np.ndarray]]:
    """Frequencies worth a fit, with amplitudes: peaks that stand out, and a slow wave that explains most."""
    raw = stiff.periodogram(u, highest)
    for residuals, own in ((fitted, power), (stiff, raw)):
        for frequency in _peaks(own, highest, known):
            redness, cost = _redness(power, frequency), _cost(frequency, highest, len(u), n_inputs)
            if _prominence(raw, frequency) > cost and residuals.sinusoid(u, frequency).nats > cost * redness / 2:
                frequency = _refine(residuals, u, frequency, highest)
                gain, rough = fitted.sinusoid(u, frequency), stiff.sinusoid(u, frequency)
                if rough.nats > max(cost, ABSORBED_SHARE * len(u) / 2):
                    yield frequency, rough.coefficients
                elif gain.nats / redness > cost + 1:
                    yield frequency, gain.coefficients
    slow = [f for f in np.arange(FEWEST_CYCLES, min(FEW_CYCLES, highest), 0.3) if all(abs(f - k) > 1 for k in known)]
    gains = [stiff.sinusoid(u, frequency).nats for frequency in slow]
    if slow and max(gains) > max(SLOW_SHARE * len(u) / 2, _cost(FEWEST_CYCLES, highest, len(u), n_inputs)):
        frequency = _refine(stiff, u, slow[int(np.argmax(gains))], highest)
        yield frequency, stiff.sinusoid(u, frequency).coefficients


def _cost(frequency: float, highest: float, n_rows: int, n_inputs: int) -> float:
    """Minus the log prior of one resolvable frequency, when each octave is as likely as the next.

    More is asked of a cycle that is seen only a few times, and of one in few rows, where chance fits well.
    """
    cost = MARGIN + np.log(n_inputs * frequency * max(np.log(highest / FEWEST_CYCLES), 1))
    return float((cost + 2 * max(FEW_CYCLES - frequency, 0)) * (1 + FEW_ROWS / n_rows))


def _peaks(power: np.ndarray, highest: float, known: list[float]) -> list[float]:
    frequencies = (1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))) / OVERSAMPLING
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
    return max([1.0, *(_median(side) / np.log(2) for side in sides if len(side) >= 6 * OVERSAMPLING)])


def _prominence(power: np.ndarray, frequency: float) -> float:
    """A peak's height over its neighbours, whether those are white noise or fall away as a random walk's do."""
    at, reach = round(frequency * OVERSAMPLING), int(OVERSAMPLING * max(12, 0.4 * frequency))
    near = np.arange(max(at - reach, OVERSAMPLING), min(at + reach, len(power)))
    near = near[np.abs(near - at) >= OVERSAMPLING]
    background = max(_median(power[near]), _median(power[near] * (near / at) ** 2)) / np.log(2)
    return float(power[at - 1 : at + 2].max() / max(background, 1e-300))


def _median(values: np.ndarray) -> float:
    """NumPy's takes ten times as long on a few dozen values, and this is asked for thousands of times."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _refine(residuals: Leftover, u: np.ndarray, frequency: float, highest: float) -> float:
    """Roughly, as the fit does the rest."""
    near = np.clip(frequency + np.linspace(-0.24, 0.24, 7), FEWEST_CYCLES, highest)
    return float(max(near, key=lambda f: residuals.sinusoid(u, f).nats))
