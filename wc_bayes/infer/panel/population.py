"""The series that were not seen: how large one is likely to be, given its groups, and its link at the typical size."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.panel.groups import Effects, backfitted
from wc_bayes.infer.panel.links import KNEE, Levels, Scaled, linked, log_slopes
from wc_bayes.model.modal.priors import Normal
from wc_bayes.model.panel.panel import PLAIN, Links, Population

ROUNDS = 6
# A series' level counts as at least this share of its mean reading, so that it has a logarithm.
LEAST_LEVEL = 0.05


class Additive(NamedTuple):
    """A number for each series, as its `mean`, plus the `effects` of its levels, plus a residual with this `sd`.

    Each grouping's effects and their `variances` end in those of a level that was not seen.
    """

    mean: float
    sd: float
    effects: list[np.ndarray]
    variances: list[np.ndarray]


def additive(values: np.ndarray, members: list[np.ndarray], counts: list[int]) -> Additive:
    """By empirical Bayes. `counts` has each grouping's levels, of which these series may lack some."""
    mean, unit, count = float(values.mean()), float(values.std()) or 1e-12, len(values)
    values, variance = (values - mean) / unit, 0.5
    found = [
        Effects(one, np.zeros(1), np.zeros((size, 1)), np.zeros((size, 1, 1)))
        for one, size in zip(members, counts, strict=True)
    ]
    for _ in range(ROUNDS if found else 1):
        information = np.full((count, 1, 1), 1 / variance)
        found, common = backfitted(
            found, information, values[:, None] / variance, np.zeros(1, int), Normal(np.full(1, -0.7), np.full(1, 1.5))
        )
        left = values - common - sum(one.means[one.member, 0] for one in found)
        used = sum(np.sum(1 - one.covariances / np.exp(2 * one.logs)) * (1 - 1 / len(one.means)) for one in found)
        variance = (left @ left + 0.01) / max(count - 1 - used, 1)
    # A few series tell their mean and their sd only roughly.
    wider = (1 + 1 / count) * (1 + 2 / max(count - 1 - used, 1))
    return Additive(
        mean + unit * float(common[0]),
        unit * float(np.sqrt(variance * wider)),
        [unit * np.append(one.means, 0) for one in found],
        [unit**2 * np.append(one.covariances, np.exp(2 * one.logs) * (1 + 2 / len(one.means))) for one in found],
    )


def population(
    scaled: Scaled,
    levels: Levels,
    own: np.ndarray,
    live: np.ndarray,
    constants: np.ndarray,
    members: list[np.ndarray],
    zero: float,
) -> tuple[Population, Links, Additive]:
    """With the links of all the series and then of a typical one.

    `own` has each series' standardised level at the last date, and `constants` the inputs that it never changes.
    """
    links, positive = scaled.links, levels.positive(live * 1)
    shift, series = zero - links.zero, np.arange(len(live))
    level = links.warp(series).restore(own) - zero
    least = LEAST_LEVEL * np.abs(levels.mean) + 1e-300
    sizes = (np.log(np.maximum(level + shift, least)) if positive else level)[live]
    constants = constants[live] - (middle := constants[live].mean(axis=0))
    spread = np.sum(constants**2, axis=0) / len(constants)
    covariates = np.linalg.solve(
        constants.T @ constants + np.diag(spread + 1e-12), constants.T @ (sizes - sizes.mean())
    )
    found = additive(sizes - constants @ covariates, [one[live] for one in members], [one.max() + 1 for one in members])
    # The typical series is the one whose constant inputs are in the middle of their ranges.
    mean = found.mean - middle @ covariates
    powers, counts = np.unique(links.power[live], return_counts=True)
    power = powers[[counts.argmax()]] if positive else np.array([PLAIN])
    if positive:
        size = np.exp([mean])
        in_units = np.log(links.scale[live]) - log_slopes(np.exp(sizes), links.power[live])
        scale = np.exp(np.median(in_units + scaled.slope * (mean - sizes)) + log_slopes(size, power))
        new_shift = np.median(shift[live] / np.exp(sizes)) * size * (power != PLAIN)
        knee = mean + np.median((links.knee[live] - sizes)[links.power[live] == power]).clip(KNEE, 10)
        new = Links(power, zero - new_shift, linked(size, power), scale, np.array([knee]))
    else:
        new = Links(power, np.array([zero]), np.array([mean]), np.median(links.scale[live], keepdims=True), np.zeros(1))
    slope = float(np.clip(scaled.slope + power[0] - 1, -10, 10)) * positive
    return Population(positive, mean, found.sd, slope, covariates), Links(*map(np.append, links, new)), found
