"""Each training row's distribution given all the others, for a draw of the dynamics, with every weight integrated out.

A row often has a weight nearly to itself, such as its own step of a random walk, and importance sampling cannot take
the row out of that weight's draws. Given the dynamics the model is Gaussian, so the row is taken out exactly, by its
leverage (Sundararajan and Keerthi, 2001). The same identities give the cavities of expectation propagation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from wc_bayes.model.forecast import Moments
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.curve import Conditional, Rows
from wc_bayes.model.modal.draws import links, with_noise
from wc_bayes.model.modal.parts.swings import Swings
from wc_bayes.model.rings import Points

# A leverage is below 1, to within rounding. A larger one belongs to a row that the fit never saw.
ROUNDING = 1e-9
CENSORED_STEPS, DAMPING = 30, 0.5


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
    rows: Rows,
    points: Points,
    readings: Readings,
    generator: np.random.Generator,
) -> tuple[Moments, Moments]:
    """For each of the draws: the Gaussians, and a path through them that departs from their means as `weights` do."""
    which, link = np.arange(len(given.mean)), links(given)
    mean, variance = curve.gaussians(given, rows, as_fitted=True)
    path = curve.paths(given, which, weights, rows, None)
    if rows.local is not None:
        own, gain, spread, _ = rows.fitted_local(given)
        path += own - weights @ gain.T + np.sqrt(spread) * generator.standard_normal(path.shape)
    departure = np.divide(path - mean, np.sqrt(variance), out=np.zeros_like(path), where=variance > 0)

    z = np.where(readings.used, readings.z, link.restore(mean))
    value, noise = link.standardise(z), _noise(given, rows.points, z)
    leverage = variance / noise
    seen = readings.used & (leverage < 1 + ROUNDING)
    censored, seen = seen & (readings.side != 0), seen & (readings.side == 0)
    if censored.any():
        parts = (np.broadcast_to(part, mean.shape)[censored] for part in (mean, variance, noise, value, readings.side))
        mean[censored], variance[censored] = without_censored(*parts)
    kept = np.maximum(1 - leverage * seen, ROUNDING)
    mean, variance = mean - (value - mean) * (1 - kept) / kept, variance / kept
    # An error bar is taken to the form's scale where the curve is, so that the density does not depend on its reading.
    noise = _noise(given, rows.points, link.restore(mean))
    if (swings := given.form.first(Swings)) is not None:
        factor = np.where(seen, swings.burst_without(rows.points, (value - mean) / np.sqrt(variance + noise)), 1)
        variance, noise = variance * factor, noise * factor
    return (
        with_noise(given, which, points, mean, variance, noise),
        with_noise(given, which, points, mean + np.sqrt(variance) * departure, noise=noise),
    )


def without_censored(
    mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, limit: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian that has this mean and variance once a reading of it is known to lie on that side of the limit."""
    centre, spread = mean, variance
    for _ in range(CENSORED_STEPS):
        sd = np.sqrt(spread + noise)
        score = np.maximum(side * (centre - limit) / sd, -30)
        pull = np.exp(stats.norm.logpdf(score) - special.log_ndtr(score))
        kept = np.maximum(1 - spread * pull * (pull + score) / sd**2, ROUNDING)
        centre = centre + DAMPING * (mean - side * spread * pull / sd - centre)
        spread = spread + DAMPING * (variance / kept - spread)
    return centre, spread


def _noise(given: Conditional, points: Points, z: np.ndarray) -> np.ndarray:
    """(draws, rows): its variance in the likelihood, where the readings are z."""
    form, log_slope = given.form, -np.log(links(given).slope(z))
    if "size" not in given.noise:
        # A model of format 1 was fitted with the noise that it forecasts with.
        return form.noise.variance(given.noise, points, log_slope)
    burst = swings.disturbance(points)[0] if (swings := form.first(Swings)) else 0.0
    return given.noise["size"] ** 2 * np.exp(2 * (form.noise.log_size(points, log_slope) + burst))
