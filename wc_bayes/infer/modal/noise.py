"""The noise, from a pilot's residuals: how its size changes across the data, its shape, and where its tail ends."""

import numpy as np
from scipy import special

from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.modal.noise import KNOTS

# The log size at the knots is a constant, a tilt, a bowl and two ripples, with these prior scales and heavy tails.
PROFILE_TERMS = np.array([np.ones(5), KNOTS, 2 * np.abs(KNOTS) - 0.5, [-1, 2, 0, -2, 1], [1, -2, 2, -2, 1]])
PROFILE_SCALES, PROFILE_FREEDOM = np.array([30, 0.5, 0.2, 0.03, 0.02]), 3
# The residuals count as Student's t here, so that one large one does not make its region noisy.
RESIDUAL_FREEDOM = 8
# The belief that the noise is Gaussian is worth this many rows.
GAUSSIAN_ROWS = 25
SHAPE_POINTS, SHAPE_STEPS, NARROWEST = 160, 25, 0.2
# Honest noise is Student's t with one of these degrees of freedom. Bad readings are one of these shares of the rows,
# each with its log prior weight, and are spread as a Cauchy of BAD_SCALE times the noise.
TAIL_FREEDOMS, TAIL_SCALES = np.array([2.0, 3, 5, 12]), np.array([0.6, 0.75, 0.9, 1.1])
BAD_SHARES, BAD_ODDS, BAD_SCALE = np.array([0.002, 0.02, 0.08]), np.array([0, -1.5, -4]), 20.0
SCORE_GRID = np.geomspace(3, 1e4, 120)
# The errors' size is compared among at most this many stretches of a series, each of at least this many rows.
MOST_STRETCHES, STRETCH_ROWS = 16, 25
# In real series the sd of its log among those is mostly near 0.3. These are equally likely values, and the prior
# probability that it is zero.
SIZE_CHANGES, STEADY_SHARE = 0.3 * np.exp(0.5 * special.ndtri((np.arange(15) + 0.5) / 15)), 0.1


def fit_profile(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The log size of the errors at KNOTS."""
    return _profile_terms(position, errors, count)[0] @ PROFILE_TERMS


def profile_covariance(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> np.ndarray:
    """That of the same, less its mean over the rows."""
    means = np.array([np.average(np.interp(position, KNOTS, term), weights=count) for term in PROFILE_TERMS])
    centred = PROFILE_TERMS - means[:, None]
    return centred.T @ _profile_terms(position, errors, count)[1] @ centred


def _profile_terms(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their coefficients and the covariance of those, by Fisher scoring."""
    terms = np.array([np.interp(position, KNOTS, term) for term in PROFILE_TERMS])
    squares, freedom = errors**2 + 1e-12, RESIDUAL_FREEDOM
    information = 2 * freedom / (freedom + 3) * terms * count @ terms.T
    found, variance = np.zeros(len(terms)), PROFILE_SCALES**2
    for _ in range(12):
        ratio = squares * np.exp(-2 * found @ terms)
        gradient = terms @ (count * ((freedom + 1) * ratio / (freedom + ratio) - 1)) - found / variance
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        found += np.clip(covariance @ gradient, -1, 1)
        variance = (PROFILE_FREEDOM * PROFILE_SCALES**2 + found**2 + covariance.diagonal()) / (PROFILE_FREEDOM + 1)
    return found, covariance


def steadiness(errors: np.ndarray) -> float:
    """From 0 to 1, how surely these successive errors have one size throughout, beyond what is usual for a series.

    The log of a stretch's root mean square is about normal, with the variance (1 + 2 sum r^2) / 2m for m rows whose
    autocorrelations are r. A changing size adds to that. The result is the w for which the posterior is w times a
    steady size plus 1 - w times the prior, so it is 0 where the rows are too few to tell.
    """
    count = min(len(errors) // STRETCH_ROWS, MOST_STRETCHES)
    if count < 2 or not errors.any():
        return 0.0
    sizes = np.log([np.mean(stretch**2) + 1e-300 for stretch in np.array_split(errors, count)]) / 2
    correlations = np.array([errors[lag:] @ errors[:-lag] for lag in (1, 2, 3)]) / (errors @ errors)
    variance = (1 + 2 * correlations @ correlations) * count / (2 * len(errors)) + np.append(0, SIZE_CHANGES**2)
    likelihood = special.softmax(-(count - 1) / 2 * (np.log(variance) + sizes.var(ddof=1) / variance))
    steady, changing = likelihood[0], likelihood[1:].mean()
    return float(STEADY_SHARE * max(steady - changing, 0) / (STEADY_SHARE * steady + (1 - STEADY_SHARE) * changing))


def fit_shape(scores: np.ndarray, count: np.ndarray) -> NoiseShape:
    """Three Gaussians with the mean 0 and the sd 1 in all, by EM on the scores and some Gaussian pseudo-rows."""
    scores = scores - np.average(scores, weights=count)
    scores = scores / max(np.sqrt(np.average(scores**2, weights=count)), 1e-100)
    bins = np.round(np.arcsinh(scores) * SHAPE_POINTS / 6).astype(int)
    weight, total = (np.bincount(bins - bins.min(), count * values) for values in (1, scores))
    points = np.append(total[weight > 0] / weight[weight > 0], special.ndtri((np.arange(40) + 0.5) / 40))
    weight = np.append(weight[weight > 0], np.full(40, GAUSSIAN_ROWS / 40))
    share, sd = np.array([[0.45], [0.45], [0.1]]), np.array([[0.7], [1], [1.8]])
    mean = np.clip(np.average(points**3, weights=weight), -2, 2) * np.array([[-0.2], [0.1], [0.4]])
    for _ in range(SHAPE_STEPS):
        log_density = np.log(share / sd) - ((points - mean) / sd) ** 2 / 2
        owned = np.exp(log_density - log_density.max(axis=0))
        owned *= weight / owned.sum(axis=0)
        # One more row, like the whole, keeps each kind from closing on a single point.
        total = owned.sum(axis=1, keepdims=True) + 1
        share, mean = total / total.sum(), (owned * points).sum(axis=1, keepdims=True) / total
        sd = np.maximum(np.sqrt(((owned * (points - mean) ** 2).sum(axis=1, keepdims=True) + 1) / total), NARROWEST)
    mean = mean - np.sum(share * mean)
    size = np.sqrt(np.sum(share * (mean**2 + sd**2)))
    return NoiseShape(share[:, 0], mean[:, 0] / size, sd[:, 0] / size)


def tail_limits(scores: np.ndarray, count: np.ndarray) -> tuple[float, float]:
    """The score beyond which a row is likelier bad than honest: under the tail that fits, and under the heaviest.

    The scores have a robust sd of 1.
    """
    bins = np.round(np.arcsinh(np.abs(scores)) * 30).astype(int)
    weight = np.bincount(bins, count)
    honest, bad = _densities(np.sinh(np.arange(len(weight)) / 30))
    fit = np.logaddexp(honest, bad) @ weight + BAD_ODDS
    freedom, scale, share = np.unravel_index(np.argmax(fit), fit.shape)
    honest, bad = _densities(SCORE_GRID)
    fitted, heaviest = (SCORE_GRID[np.argmax(bad[share] > honest[at, scale, share])] for at in (freedom, 0))
    return float(fitted), float(max(fitted, heaviest))


def _densities(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Logs, times their shares: (freedoms, scales, shares, scores) for honest rows, and (shares, scores) for bad."""
    freedom, scale = TAIL_FREEDOMS[:, None, None, None], TAIL_SCALES[:, None, None]
    honest = -(freedom + 1) / 2 * np.log1p((scores / scale) ** 2 / freedom) - special.betaln(freedom / 2, 0.5)
    bad = -np.log(np.pi * BAD_SCALE) - np.log1p((scores / BAD_SCALE) ** 2)
    return honest - np.log(scale * np.sqrt(freedom)) + np.log1p(-BAD_SHARES)[:, None], bad + np.log(BAD_SHARES)[:, None]
