"""The noise, from a preliminary fit's residuals: how its size changes across the data, its shape, and its tail."""

import numpy as np
from scipy import special

from wc_bayes.infer.optimiser import Optimum, maximise
from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.modal.algebra import inverse_root
from wc_bayes.model.modal.noise import PROFILE_BASIS
from wc_bayes.model.modal.positions import between_knots
from wc_bayes.model.modal.priors import (
    BAD_ODDS,
    BAD_SCALE,
    BAD_SHARES,
    GAUSSIAN_ROWS,
    PROFILE_FREEDOM,
    PROFILE_SCALES,
    SIZE_CHANGE,
    STEADY_SHARE,
)

# The residuals count as Student's t here, so that one large one does not make its region noisy.
RESIDUAL_FREEDOM = 8
# The mixture is fitted to about so many bins of the scores, in so many steps, and no Gaussian in it is narrower.
SHAPE_POINTS, SHAPE_STEPS, NARROWEST = 160, 25, 0.2
# Honest noise is Student's t with one of these degrees of freedom, and one of these scales.
TAIL_FREEDOMS, TAIL_SCALES = np.array([2.0, 3, 5, 12]), np.array([0.6, 0.75, 0.9, 1.1])
SCORE_GRID = np.geomspace(3, 1e4, 120)
# The errors' size is compared among at most this many stretches of a series, each of at least this many rows.
MOST_STRETCHES, STRETCH_ROWS = 16, 25
SIZE_CHANGES = np.exp(SIZE_CHANGE.mean + SIZE_CHANGE.sd * special.ndtri((np.arange(15) + 0.5) / 15))


def fit_profile(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The log size of the errors at the knots."""
    return _profile_terms(position, errors, count).position[0] @ PROFILE_BASIS


def profile_factor(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> np.ndarray:
    """(knots, terms): a factor of the covariance of that, less its mean over the rows."""
    patterns = PROFILE_BASIS - (PROFILE_BASIS @ np.average(between_knots(position), 0, count))[:, None]
    # The constant comes last, so that the factor's other rows need none of its last column.
    factor = inverse_root(_profile_terms(position, errors, count).curvature[0, ::-1, ::-1])
    return patterns[:0:-1].T @ factor[:-1, :-1]


def _profile_terms(position: np.ndarray, errors: np.ndarray, count: np.ndarray) -> Optimum:
    """The posterior mode of their coefficients, by Fisher scoring. The constant's prior is vague."""
    terms, squares, freedom = PROFILE_BASIS @ between_knots(position).T, errors**2 + 1e-12, RESIDUAL_FREEDOM
    information, scales = 2 * freedom / (freedom + 3) * terms * count @ terms.T, np.append(30, PROFILE_SCALES)

    def log_posterior(found: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        log_size, variance = found @ terms, (PROFILE_FREEDOM * scales**2 + found**2) / (PROFILE_FREEDOM + 1)
        ratio = squares * np.exp(-2 * log_size)
        value = -(log_size + (freedom + 1) / 2 * np.log(freedom + ratio)) @ count
        gradient = (count * ((freedom + 1) * ratio / (freedom + ratio) - 1)) @ terms.T - found / variance
        return (
            value - (PROFILE_FREEDOM + 1) / 2 * np.log(variance).sum(axis=1),
            gradient,
            information + np.diag(1 / variance[0])[None],
        )

    return maximise(log_posterior, np.zeros((1, len(terms))), tolerance=1e-3, longest=1.0)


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
