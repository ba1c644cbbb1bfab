"""What the series of one group have in common, beyond the shared curve: weights, correlated errors, and size."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.panel import by_series
from wc_bayes.infer.panel.pooling import LIMITS, LONGEST_STEP
from wc_bayes.model.modal.algebra import root
from wc_bayes.model.modal.priors import Normal

# Rounds of backfitting for each step of the scales, and those steps in each pass. Balanced groups need one round.
ROUNDS, STEPS = 6, 3
# The variance of the weights that all the series share, which is vague.
VAGUE = 1e4
# The correlations of all the groupings add up to at most this.
MOST_CORRELATION = 0.98


class Effects(NamedTuple):
    """Of one grouping: each series' level, the `logs` of the scales, and the posterior of each level's weights."""

    member: np.ndarray
    logs: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def none(cls, member: np.ndarray, logs: np.ndarray, width: int) -> "Effects":
        return cls(member, logs, np.zeros((member.max() + 1, width)), np.zeros((member.max() + 1, width, width)))


def backfitted(
    groupings: list[Effects], information: np.ndarray, pull: np.ndarray, of_weight: np.ndarray, prior: Normal
) -> tuple[list[Effects], np.ndarray]:
    """Crossed random effects, from what each series says of the sum of its groups' weights; and what all of them share.

    `of_weight` has the place of each weight's scale.
    """
    found, width = list(groupings), pull.shape[1]
    totals = [by_series.sums(one.member, information, len(one.means)) for one in found]
    whole, common = np.linalg.inv(information.sum(axis=0) + np.eye(width) / VAGUE), np.zeros(width)
    left = pull - _times(information, sum((one.means[one.member] for one in found), np.zeros(pull.shape)))
    for step in range(STEPS + 1):
        found = [_with_scales(one, of_weight, prior) for one in found] if step else found
        covariances = [
            np.linalg.inv(total + np.diag(np.exp(-2 * one.logs[of_weight])))
            for one, total in zip(found, totals, strict=True)
        ]
        for _ in range(ROUNDS):
            moved = whole @ (left.sum(axis=0) - common / VAGUE)
            common, left = common + moved, left - information @ moved
            for at, one in enumerate(found):
                means = _times(
                    covariances[at], by_series.sums(one.member, left, len(one.means)) + _times(totals[at], one.means)
                )
                # The levels' mean belongs to what all share.
                mean = means.mean(axis=0)
                left -= _times(information, (means - one.means)[one.member])
                found[at], common = one._replace(means=means - mean, covariances=covariances[at]), common + mean
    return found, common


def correlations(members: list[np.ndarray], pulls: np.ndarray, kernels: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """(groupings, kernels): how far two series of one level move together in each of their own `kernels`.

    It matches the mean of a' K b over pairs of series, where a and b are their `pulls`, to what each correlation would
    make that under a typical series' `inverse` covariance (Rao's MINQUE).
    """
    pushed = kernels @ inverse
    mixing = np.einsum("kij,lji->kl", pushed, pushed)
    mixing /= mixing.sum(axis=1, keepdims=True)
    # Series of different sizes count alike. The first grouping is that of all the series.
    parts = [pulls @ root(kernel) for kernel in kernels]
    parts = [one / np.maximum(np.linalg.norm(one, axis=1, keepdims=True), 1e-300) for one in parts]
    seen = 1.0 * (pulls != 0)
    seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-300)
    every = [0 * members[0], *members]
    pairs = np.array(
        [[_over_pairs(np.unique(a * (b.max() + 1) + b, return_inverse=True)[1], seen) for a in every] for b in every]
    )
    products = np.array([[_over_pairs(member, one) for one in parts] for member in every])
    observed = np.linalg.lstsq(pairs, products)[0][1:]
    # Where the kernels can hardly be told apart, their correlations are drawn together.
    contrast = 0.1 * np.array([[1.0, -1.0]])
    found = np.linalg.solve(mixing.T @ mixing + contrast.T @ contrast, mixing.T @ observed.T).T.clip(0)
    found *= np.array([[1 - 1 / (member.max() + 1)] for member in members])
    return found / np.maximum(found.sum(axis=0) / MOST_CORRELATION, 1)


def _over_pairs(member: np.ndarray, values: np.ndarray) -> float:
    """The sum of the products of the rows of every two series of one level."""
    return float(np.sum(by_series.sums(member, values, member.max() + 1) ** 2) - np.sum(values**2))


def _with_scales(one: Effects, of_weight: np.ndarray, prior: Normal) -> Effects:
    """After a step of Fisher scoring."""
    variances, count = np.exp(2 * one.logs[of_weight]), len(one.logs)
    known = 1 - np.einsum("lii->li", one.covariances) / variances
    freedom = np.bincount(of_weight, known.sum(axis=0), count) * (1 - 1 / len(known))
    explained = np.bincount(of_weight, np.sum(one.means**2, axis=0) / variances, count)
    information = np.bincount(of_weight, np.sum(known**2, axis=0), count) + np.maximum(explained, freedom)
    step = (explained - freedom - (one.logs - prior.mean) / prior.sd**2) / (information + prior.sd**-2.0)
    return one._replace(logs=(one.logs + step.clip(-LONGEST_STEP, LONGEST_STEP)).clip(*LIMITS))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
