"""Each training row's distribution given all the others, for a draw, with the weights of its own integrated out.

A row often has a weight nearly to itself, such as its own step of a random walk, and importance sampling cannot take
the row out of that weight's draws. Given the hyperparameters the model is Gaussian, so the row is taken out exactly, by
its leverage (Sundararajan and Keerthi, 2001). The same identities give the cavities of expectation propagation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Moments
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.curve import Conditional, RowCache
from wc_bayes.model.modal.draws import links, with_noise
from wc_bayes.model.rings import Points

# Below this leverage, and with no local block, a row shares its weights with many others, and they are left as they
# were drawn. Importance sampling then works, and ArviZ's p_loo and Pareto k have their usual meaning.
OWN_LEVERAGE = 0.1
# A leverage is below 1, to within rounding. A larger one belongs to a row that the fit never saw.
ROUNDING = 1e-9
# A censored reading's normal score is looked for within this of zero.
FARTHEST, BISECTIONS = 5.0, 20


class Readings(NamedTuple):
    """One output at the training rows, on the standardised scale, and whether the fit `used` each.

    `side` is -1 or 1 for a reading that says only that the value is at most or at least z, and otherwise 0.
    """

    z: np.ndarray
    side: np.ndarray
    used: np.ndarray

    def take(self, rows: np.ndarray) -> "Readings":
        return Readings(*(part[rows] for part in self))


def left_out(
    given: Conditional,
    weights: np.ndarray,
    cache: RowCache,
    readings: Readings,
    generator: np.random.Generator,
) -> tuple[Moments, Moments]:
    """For each of the draws: the Gaussians, and a path through them that departs from their means as `weights` do."""
    which, link, rows, points = np.arange(len(given.mean)), links(given), cache.unmoved(given), cache.points
    mean, variance = curve.gaussians(given, rows, as_fitted=True)
    path = curve.paths(given, which, weights, rows, None)
    if rows.solved is not None:
        own, gain, spread, _ = rows.fitted_local(given)
        path += own - given.shifted(weights, which) @ gain.T + np.sqrt(spread) * generator.standard_normal(path.shape)
    if pace := given.summed.pace:
        added = pace.first_order(given.states[given.form.pace]["rates"], points)
        mean, path = mean + added, path + added
    departure = np.divide(path - mean, np.sqrt(variance), out=np.zeros_like(path), where=variance > 0)

    z = np.where(readings.used, readings.z, link.restore(mean))
    value, noise = link.standardise(z), _noise(given, points, z)
    leverage, side = variance / noise, readings.side * readings.used
    if side.any():
        # All the draws share one stand-in, which any one of them gives only roughly.
        parts = [np.median(part[:, side != 0], axis=0) for part in np.broadcast_arrays(mean, variance, noise, value)]
        value[:, side != 0], weight = stand_in(parts[0], parts[1], parts[2], parts[3], side[side != 0])
        leverage[:, side != 0] *= weight
    seen = readings.used & (leverage < 1 + ROUNDING)
    kept = np.maximum(1 - leverage * seen, ROUNDING)
    mean, variance = mean - (value - mean) * (1 - kept) / kept, variance / kept
    # An error bar is taken to the form's scale where the curve is, so that the density does not depend on its reading.
    noise = _noise(given, points, link.restore(mean))
    if terms := given.form.autoregressive:
        factor = terms.burst_without(points, (value - mean) / np.sqrt(variance + noise), seen & (side == 0))
        variance, noise = variance * factor, noise * factor
    shared = (variance < OWN_LEVERAGE * (variance + noise)) & (rows.solved is None)
    mean, variance = np.where(shared, path, mean), variance * ~shared
    return (
        with_noise(given, which, points, mean, variance, noise),
        with_noise(given, which, points, mean + np.sqrt(variance) * departure, noise=noise),
    )


def stand_in(
    mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, limit: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value and the weight of the Gaussian reading that the fit put in the place of a censored one.

    They are not saved, but follow from the posterior's `mean` and `variance`, which expectation propagation matched.
    """
    low, high = np.full(np.shape(mean), -FARTHEST), np.full(np.shape(mean), FARTHEST)
    # For a normal score of the limit, the variance fixes the spread, and the mean then says if that score is too high.
    for _ in range(BISECTIONS):
        score = (low + high) / 2
        pull = np.exp(-(score**2) / 2 - special.log_ndtr(score)) / np.sqrt(2 * np.pi)
        kept, gap = 1 - pull * (pull + score), noise - variance
        spread = 2 * variance * noise / (gap + np.sqrt(gap**2 + 4 * kept * variance * noise))
        sd = np.sqrt(spread + noise)
        above = score * sd + spread * pull / sd > side * (mean - limit)
        low, high = np.where(above, low, score), np.where(above, score, high)
    return mean + side * (sd / (pull + score) - spread * pull / sd), noise * (1 - kept) / (noise + kept * spread)


def _noise(given: Conditional, points: Points, z: np.ndarray) -> np.ndarray:
    """(draws, rows): its variance in the likelihood, where the readings are z."""
    form, log_slope = given.form, -np.log(links(given).slope(z))
    if "sd" not in given.noise:
        # A model of format 1 was fitted with the noise that it forecasts with.
        return form.noise.variance(given.noise, points, log_slope)
    burst = form.autoregressive.burst(points)[0] if form.autoregressive else 0.0
    return given.noise["sd"] ** 2 * np.exp(2 * (form.noise.log_size(points, log_slope) + burst))
