"""The eigendecomposition of the modal recurrence, and names for its dynamics."""

import numpy as np

from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.modal.modes import CURVATURE, CYCLE_SIZE, LOGISTIC, QUADRATIC, SLOPE, Modes, real_mode
from wc_bayes.model.modal.priors import Dynamics
from wc_bayes.model.rings import EDGE


def modal_spectrum(modes: Modes, dynamics: Dynamics, weights: np.ndarray) -> list[Mode]:
    """phi is block-diagonal, so its modes are read off. An amplitude is half the swing over the data."""
    found, zero = [], np.zeros(len(weights))
    widths = modes.borders[:, 1] - modes.borders[:, 0]
    for chain, width in enumerate(widths):
        start, growth = modes.chain_start(chain), dynamics.growth[:, chain]
        offsets = np.linspace(-EDGE, EDGE, 9) - modes.anchor[chain]
        logistic = modes.trend[chain] == LOGISTIC
        shape = real_mode(offsets, growth[:, None], dynamics.turn[:, None] if logistic else None)
        swing = np.abs(weights[:, start + SLOPE]) * np.ptp(shape, axis=1) / 2
        # An S-curve's slope fades at the same rate in both directions.
        found.append(
            Mode("S-curve" if logistic else "trend", chain, width, -abs(growth) if logistic else growth, swing)
        )
        if modes.trend[chain] == QUADRATIC:
            swing = np.abs(weights[:, start + CURVATURE]) * np.ptp(offsets**2) / 2
            found.append(Mode("curvature", chain, width, zero, swing))
        found.append(Mode("random walk", chain, width, zero, dynamics.level_sd[:, chain]))
        passing = dynamics.slope_sd[:, chain] / dynamics.reversion
        found.append(Mode("passing slope", chain, width, -dynamics.reversion, passing))
    for rotation in np.flatnonzero(modes.harmonic):
        cycle, middle = modes.cycle[rotation], modes.rotation_start(rotation) + CYCLE_SIZE // 2 - 1
        frequency = modes.harmonic[rotation] * (modes.frequency[cycle] + dynamics.shift[:, cycle])
        rate, chain = dynamics.cycle_growth[:, cycle] + 1j * frequency, int(modes.chain[cycle])
        found.append(Mode("cycle", chain, widths[chain], rate, np.hypot(weights[:, middle], weights[:, middle + 1])))
    return found


def named_dynamics(modes: Modes, dynamics: Dynamics, labels: Labels) -> dict[str, np.ndarray]:
    """The dynamics that these modes use, each as an array of draws."""
    named: dict[str, np.ndarray] = {}
    if modes.priors.noise_spread:
        named.update(noise=dynamics.noise, noise_slope=dynamics.noise_slope)
    named["reversion"] = dynamics.reversion
    if (modes.trend == LOGISTIC).any():
        named["turn"] = dynamics.turn
    if modes.is_offset.any():
        named["offset_sd"] = dynamics.offset_sd
    for chain, name in enumerate(labels.chains):
        if modes.trend[chain] != QUADRATIC:
            named[f"growth({name})"] = dynamics.growth[:, chain]
        named[f"level_sd({name})"] = dynamics.level_sd[:, chain]
        named[f"slope_sd({name})"] = dynamics.slope_sd[:, chain]
    for cycle in np.unique(modes.cycle[modes.harmonic > 0]):
        named[f"frequency(cycle {cycle + 1})"] = (modes.frequency[cycle] + dynamics.shift[:, cycle]) / (2 * np.pi)
        named[f"growth(cycle {cycle + 1})"] = dynamics.cycle_growth[:, cycle]
        named[f"drift(cycle {cycle + 1})"] = dynamics.drift[:, cycle]
    return named
