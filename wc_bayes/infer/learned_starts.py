"""Where a fit by the ELBO starts. Gradients seldom find a fast cycle, so a periodogram proposes one."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.learned import elbo, outward
from wc_bayes.model.learned.base_models import Polynomial
from wc_bayes.model.learned.elbo import ElboProcess
from wc_bayes.model.learned.stable import StableMatrix
from wc_bayes.model.rings import Observed

# Radians from the anchor to the last ring: the slowest cycle sought, and the step of the search.
SLOWEST, SEARCH_STEP = 2.0, 0.1
# Radians from one ring to the next. The rings' steps would hide a faster cycle.
FASTEST = 1.0
# Nats. A weaker cycle could not pay for its prior.
LEAST_GAIN = 8.0
# At zero the entries of phi have no gradient, so they start this many prior sds from it.
JITTER = 0.3
NUDGE = 1e-3


class Start(NamedTuple):
    """Dynamics; the fastest of their cycles, or 0; and the largest share of a line's residuals that one explains."""

    dynamics: np.ndarray
    frequency: float = 0.0
    share: float = 0.0


def starts(process: ElboProcess, sample: Observed, seed: int) -> list[Start]:
    """A start with no cycle, and then one with a cycle for each output that shows one, while extra states last."""
    x, root = np.column_stack([sample.points.features, np.ones(len(sample.y))]), np.sqrt(sample.weight)[:, None]
    residuals = sample.y - x @ np.linalg.lstsq(root * x, root * sample.y)[0]
    variances = np.average(residuals**2, axis=0, weights=sample.weight) + elbo.LEAST_NOISE**2
    if not isinstance(process.architecture.sequence, StableMatrix):
        return [Start(_dynamics(process, variances, np.zeros(len(process.origin))))]
    matrix, generator = process.matrix, np.random.default_rng(seed)
    parameters = np.r_[JITTER * generator.standard_normal(matrix.n_rates), np.zeros(matrix.n_states)]
    found = [Start(_dynamics(process, variances, parameters))]
    position = process.sides.rings(sample.points) / matrix.training_rings
    cycles = [
        (at, *_strongest(position, one, sample.weight, matrix.training_rings)) for at, one in enumerate(residuals.T)
    ]
    cycles = [cycle for cycle in cycles if -len(x) / 2 * np.log1p(-cycle[-1]) > LEAST_GAIN][: matrix.extra]
    if not cycles:
        return found
    spare = np.array_split(np.arange(matrix.size, matrix.n_states), len(cycles))
    biases = _biases(process, sample.points.features)
    for (at, frequency, share), states in zip(cycles, spare, strict=True):
        parameters = matrix.with_cycle(parameters, [biases[at], *states[:2]], frequency)
        variances[at] *= 1 - share
    frequency, share = np.max(cycles, axis=0)[1:]
    return [*found, Start(_dynamics(process, variances, parameters), frequency, share)]


def _dynamics(process: ElboProcess, variances: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    level = np.log(np.sqrt(variances) / elbo.NOISE) / elbo.NOISE_SPREAD
    return np.r_[np.r_[level, 0 * level][: process.n_noises], parameters][: process.n_dynamics]


def _biases(process: ElboProcess, x: np.ndarray) -> np.ndarray:
    """For each output, the weight that comes nearest to moving all the rows alike."""
    base = process.architecture.base
    if isinstance(base, Polynomial):
        return np.arange(1, base.n_outputs + 1) * len(base.terms()) - 1
    x = x[:: len(x) // outward.BLOCK_ROWS + 1]
    weights = process.origin[process.matrix.n_rates :][: base.n_weights]
    nudged = weights + NUDGE * np.eye(base.n_weights + 1, base.n_weights, -1)
    outputs = outward.apply_base(base, nudged[:, None], np.zeros(len(x), int), x)
    effects = outputs[1:] - outputs[0]
    return np.argmax(effects.mean(axis=1) ** 2 / (np.mean(effects**2, axis=1) + 1e-300), axis=0)


def _strongest(position: np.ndarray, residuals: np.ndarray, weight: np.ndarray, n_rings: int) -> tuple[float, float]:
    """The frequency that explains most of the residuals, and that share."""
    rings, which = np.unique(position, return_inverse=True)
    frequencies = np.arange(SLOWEST, min(FASTEST * n_rings, np.pi * (len(rings) - 1) / 4), SEARCH_STEP)
    count = np.bincount(which, weight)
    means = np.bincount(which, weight * residuals) / count
    if len(frequencies) < 2 or means.std() < elbo.LEAST_NOISE:
        return 0.0, 0.0
    # Importing this takes as long as a default fit, which never needs it.
    from scipy.signal import lombscargle

    power = lombscargle(rings, means, frequencies, weights=count, normalize=True, floating_mean=True)
    return frequencies[power.argmax()], min(power.max() * (count @ means**2) / (weight @ residuals**2), 0.999)
