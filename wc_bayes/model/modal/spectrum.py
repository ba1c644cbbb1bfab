"""The eigendecomposition of the modal recurrence, and names for its modes and dynamics."""

from collections.abc import Sequence

import numpy as np

from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.modal.ensemble import Conditional
from wc_bayes.model.modal.layout import CURVATURE, GROWTH, SHIFT, SLOPE, Cycle, Layout
from wc_bayes.model.modal.trends import RUN_IN, real_mode
from wc_bayes.model.rings import EDGE

CLOCK_NAMES = {"day": "daily", "week": "weekly", "year": "yearly", "months": "yearly"}
# A sharp season may have hundreds of harmonics, and a table of modes shows only the first.
MOST_HARMONICS = 12
# A state that a form does not use keeps a variance far below the square of this.
UNUSED = 1e-15


def cycle_name(layout: Layout, cycle: Cycle) -> str:
    """As people say it, for a calendar's cycle; otherwise empty."""
    daily = any(other.clock == "day" and other.chain == cycle.chain for other in layout.cycles)
    within = cycle.clock == "week" and daily and len(cycle.harmonics) > 3
    return "daily within the week" if within else CLOCK_NAMES.get(cycle.clock, "")


def modal_spectrum(given: Conditional, unit: np.ndarray, weights: np.ndarray) -> list[Mode]:
    """phi is block-diagonal, so its modes are read off. An amplitude is half the swing over the data.

    `unit` takes each draw's weights to the standardised scale.
    """
    layout, dynamics, found, zero = given.layout, given.dynamics, [], np.zeros(len(weights))
    scaled = weights * unit[:, None]
    for chain, borders in enumerate(layout.borders):
        start, growth, turn = layout.chain_start(chain), dynamics.growth[:, chain], dynamics.turn[:, chain]
        offsets, slope = np.linspace(-EDGE, EDGE, 9) - layout.anchor[chain], np.abs(scaled[:, start + SLOPE])
        logistic = bool((turn > 0).any())
        swing = slope * np.ptp(real_mode(offsets, growth[:, None], np.maximum(turn, 0)[:, None]), axis=1)
        # An S-curve's slope fades at the same rate in both directions.
        own = [("S-curve" if logistic else "trend", -abs(growth) if logistic else growth, swing / 2)]
        if (turn < 0).any():
            own.append(("steady slope", zero, np.abs(scaled[:, start + CURVATURE]) * EDGE))
            own.append(("run-in", zero - RUN_IN, -turn * slope * np.ptp(np.exp(-RUN_IN * offsets)) / RUN_IN / 2))
        elif np.abs(weights[:, start + CURVATURE]).max() > UNUSED:
            own.append(("curvature", zero, np.abs(scaled[:, start + CURVATURE]) * np.ptp(offsets**2) / 2))
        own.append(("random walk", zero, unit * dynamics.level_sd[:, chain, 1]))
        own.append(("passing slope", -dynamics.reversion, unit * dynamics.slope_sd[:, chain, 1] / dynamics.reversion))
        width, log_span = 1 / (len(borders) - 1), float(layout.log_span[chain])
        found += [Mode(kind, chain, width, rate, size, log_span=log_span) for kind, rate, size in own]
    for at, cycle in enumerate(layout.cycles):
        (frequency, growth), width = _rates(given, weights, at), 1 / (len(layout.borders[cycle.chain]) - 1)
        middles = layout.cycle_start(at) + cycle.columns(cycle.n_rings // 2)
        for harmonic, middle in zip(cycle.harmonics[:MOST_HARMONICS], middles, strict=False):
            rate, size = growth + 2j * np.pi * harmonic * frequency, np.hypot(*scaled.T[middle : middle + 2])
            found.append(Mode("cycle", cycle.chain, width, rate, size, cycle_name(layout, cycle)))
    return found


def mode_masks(layout: Layout, chains: Sequence[str]) -> dict[str, np.ndarray]:
    """The weights that each mode owns. The first trend has the intercept and the steps."""
    order, found = np.arange(layout.n_weights), {}
    for chain, name in enumerate(chains):
        first = layout.chain_start(chain) if chain else layout.step_start
        found[f"trend({name})"] = (first <= order) & (order < layout.chain_start(chain + 1)) | (order + chain == 0)
    for at, cycle in enumerate(layout.cycles):
        starts = layout.cycle_start(at) + np.append(cycle.columns(0), cycle.size)
        starts[0] = layout.cycle_start(at)
        for place, harmonic in enumerate(cycle.harmonics[: cycle.n_drifting]):
            found[f"cycle {at + 1}, harmonic {harmonic}"] = (starts[place] <= order) & (order < starts[place + 1])
        if cycle.n_drifting < len(cycle.harmonics):
            found[f"cycle {at + 1}, higher harmonics"] = (starts[cycle.n_drifting] <= order) & (order < starts[-1])
    return found


def named_dynamics(given: Conditional, weights: np.ndarray, labels: Labels) -> dict[str, np.ndarray]:
    """Each as an array of draws, on the scale of its own form."""
    dynamics = given.dynamics
    named = {
        "noise": np.exp(dynamics.noise[:, dynamics.noise.shape[1] // 2]),
        "noise_slope": dynamics.noise[:, -1] - dynamics.noise[:, 0],
        "reversion": dynamics.reversion,
        "turn": np.maximum(dynamics.turn[:, 0], 0),
    }
    for chain, name in enumerate(labels.chains):
        named[f"growth({name})"] = dynamics.growth[:, chain]
        named[f"level_sd({name})"] = dynamics.level_sd[:, chain, 1]
        named[f"slope_sd({name})"] = dynamics.slope_sd[:, chain, 1]
    for at in range(len(given.layout.cycles)):
        named[f"frequency(cycle {at + 1})"], named[f"growth(cycle {at + 1})"] = _rates(given, weights, at)
        named[f"drift(cycle {at + 1})"] = dynamics.drift[:, at]
    return named


def _rates(given: Conditional, weights: np.ndarray, at: int) -> tuple[np.ndarray, np.ndarray]:
    """A cycle's frequency and growth, with their errors. A calendar's frequency has none."""
    cycle, start = given.layout.cycles[at], given.layout.cycle_start(at)
    shift = given.dynamics.shift[:, at] + weights[:, start + SHIFT] * (cycle.shift_sd > 0)
    return cycle.frequency + shift / (2 * np.pi), given.dynamics.cycle_growth[:, at] + weights[:, start + GROWTH]
