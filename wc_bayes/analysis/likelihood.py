"""The pointwise log-likelihood that leave-one-out cross-validation needs, in the user's units."""

import numpy as np
from scipy import special, stats

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.forecast import Moments, Trace
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.modal.left_out import Readings
from wc_bayes.model.modal.priors import BAD_SCALE
from wc_bayes.model.posterior import join
from wc_bayes.model.predictive import Predictive, class_probabilities

# ArviZ cannot fit a tail to importance ratios that are tied, as are those of a reading that is certain in every draw.
# Ties are broken by at most so many nats.
TIE_BREAK = 1e-9
# A censored reading that is this probable had next to no weight in the fit, so the draws already leave it out.
ALL_BUT_CERTAIN = 0.98


def readings(fitted: Fitted) -> list[Readings]:
    """For each output of a regression."""
    y, limits = fitted.bounds.as_read(fitted.y), fitted.bounds.censored
    side = np.zeros(y.shape, int) if limits is None else sides(y, limits)
    return list(map(Readings, fitted.link.standardise(y).T, side.T, _used(fitted).T))


def log_likelihood(fitted: Fitted, found: list[Trace]) -> np.ndarray:
    """(draws, rows, outputs), or (draws, rows) for classes. A missing target has the log-likelihood 0."""
    if fitted.classes:
        probabilities = class_probabilities(fitted.link.restore(join([trace.at_points for trace in found]).mean))
        total = np.log(np.maximum(probabilities[:, np.arange(len(fitted.y)), fitted.y[:, 0].astype(int)], 1e-300))
    else:
        mixtures = [trace.left_out or ((np.ones(len(fitted.y)), trace.at_points),) for trace in found]
        total = np.array(-np.inf)
        for at in range(max(map(len, mixtures))):
            parts = [own[at] if at < len(own) else (0 * own[0][0], own[0][1]) for own in mixtures]
            shares, moments = zip(*parts, strict=True)
            with np.errstate(divide="ignore"):
                total = np.logaddexp(total, np.log(np.column_stack(shares)) + _densities(fitted, join(list(moments))))
        total = np.where(np.isnan(fitted.y), 0, _averaged_where_certain(fitted, total))
    ties = np.random.default_rng(fitted.seed).uniform(0, TIE_BREAK, len(total))
    return total - ties.reshape(-1, *[1] * (total.ndim - 1))


def _averaged_where_certain(fitted: Fitted, total: np.ndarray) -> np.ndarray:
    """Such a reading gets its mean probability in every draw. Importance weights would take it out a second time."""
    mean = special.logsumexp(total, axis=0) - np.log(len(total))
    is_censored = np.column_stack([one.side != 0 for one in readings(fitted)])
    return np.where(is_censored & (mean > np.log(ALL_BUT_CERTAIN)), mean, total)


def _used(fitted: Fitted) -> np.ndarray:
    """(rows, outputs): the readings that are there, and were not set aside."""
    used = ~np.isnan(fitted.y)
    if (aside := fitted.set_aside) is not None:
        for output in np.unique(aside.output):
            columns = [*range(fitted.x.shape[1]), fitted.x.shape[1] + output]
            bad = {row.tobytes() for row in aside.rows[aside.output == output][:, columns]}
            used[:, output] &= np.array([row.tobytes() not in bad for row in fitted.rows[:, columns]])
    return used


def _densities(fitted: Fitted, moments: Moments) -> np.ndarray:
    low, high = fitted.bounds.at(fitted.points(fitted.x).u, read=True)
    y = fitted.bounds.as_read(np.where(np.isnan(fitted.y), fitted.link.centre, fitted.y))
    # A row that was set aside may lie under a floor that the honest rows show, and still has a density.
    likelihood = fitted.likelihood.with_trials(fitted.trials)
    predictive = likelihood.predictive(moments, fitted.link, np.where(y < low, -np.inf, low), high)
    density = predictive.log_densities(y)
    if fitted.several_targets:
        # The copula is that of continuous readings, so one at a bound, or a count, stands by itself.
        plain = _used(fitted) & (low < y) & (y < high) & (not fitted.bounds.whole)
        density += _copula_terms(predictive.normal_scores(y), fitted.posterior.correlation, plain)
    return density if fitted.set_aside is None else _with_bad_readings(fitted, predictive, y, density)


def _with_bad_readings(fitted: Fitted, predictive: Predictive, y: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Any row may be bad, as often as rows were set aside, and then follows a wide Cauchy around the curve."""
    assert fitted.set_aside is not None
    share, (mean, curve, noise) = fitted.set_aside.total / fitted.n_rows / y.shape[1], predictive.moments[:3]
    z = predictive.moments.warp.restore(mean)
    scale = BAD_SCALE * np.sqrt(curve + noise) * predictive.moments.warp.slope(z) * fitted.link.scale
    bad = stats.cauchy(fitted.link.restore(z), scale)
    # Where the density is a probability, so is the Cauchy's. No floor holds a reading that was set aside.
    half, low, high = 0.5 * fitted.bounds.whole, predictive.low, predictive.high
    if (mass := fitted.bounds.whole | (((y == low) | (y == high)) & _used(fitted))).any():
        chance = np.where(y == high, 1, bad.cdf(y + half)) - np.where(y == low, 0, bad.cdf(y - half))
        wide = np.where(mass, np.log(np.maximum(chance, 1e-300)), bad.logpdf(y))
    else:
        wide = bad.logpdf(y)
    return np.logaddexp(np.log1p(-share) + density, np.log(share) + wide)


def _copula_terms(scores: np.ndarray, correlation: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """What turns each output's log density into that given the outputs before it, so that their sum is the joint one.

    `scores` (draws, rows, outputs) are the standard normals at the quantiles where y lies in its marginals, and those
    that are not `joined` are left as they are. With correlation = L L', those given the earlier outputs are
    L^-1 scores, and their sds are L's diagonal.
    """
    terms = np.zeros_like(scores)
    for pattern in np.unique(joined[joined.any(axis=1)], axis=0):
        rows, outputs = np.ix_((joined == pattern).all(axis=1), pattern)
        own, root = scores[:, rows, outputs], np.linalg.cholesky(correlation[outputs.T, outputs])
        terms[:, rows, outputs] = (own**2 - (own @ np.linalg.inv(root).T) ** 2) / 2 - np.log(np.diagonal(root))
    return terms
