"""Importance sampling of the forms' dynamics, with more draws until their weights can be trusted.

The first draws come from the guide. If their weights fail the Pareto check, the guide is refitted to the weighted
moments, and more are drawn around the heaviest draws so far. Every draw is weighed against the mixture of all those
proposals (incremental mixture importance sampling; Raftery and Bao, 2010). That suits the usual failure: two scales
that can each explain the data give an L-shaped posterior, with arms outside any Gaussian.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from wc_bayes.infer.diagnostics import pareto_k, pareto_limit
from wc_bayes.infer.guides import Gaussian
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.priors import log_weights

# Each refit draws twice as many as the one before, around so many of each form's heaviest draws.
MOST_REFITS, CENTRES = 4, 8
# For a refit, the weights are flattened until the draws are worth this share of their number.
REFIT_EFFICIENCY = 0.1
# Numbers in the covariances that are held at once.
BLOCK_SIZE = 2**19


class Proposal(NamedTuple):
    """`size` draws, shared equally between Gaussians with these `centres` and one `factor`.

    `sources` says which of the earlier draws the centres are, if they are draws.
    """

    centres: np.ndarray
    factor: np.ndarray
    size: int
    sources: np.ndarray = np.zeros(0, int)

    def draws(self, half: np.ndarray) -> np.ndarray:
        """In antithetic pairs, from half as many standard normals."""
        centres, steps = np.resize(self.centres, half.shape), half @ self.factor.T
        return np.concatenate([centres + steps, centres - steps])

    def log_density(self, draws: np.ndarray) -> np.ndarray:
        """Times the size, and without a standard normal's constant, as in `log_joint`."""
        counts = 2 * np.bincount(np.arange(self.size // 2) % len(self.centres), minlength=len(self.centres))
        white = np.linalg.inv(self.factor).T
        squares = cdist((draws - self.centres[0]) @ white, (self.centres - self.centres[0]) @ white, "sqeuclidean")
        # A draw that was made a centre would otherwise lose weight for that alone, and flatter the check.
        squares[self.sources, np.arange(len(self.sources))] = 1e300
        least = squares.min(axis=1)
        total = np.exp((least[:, None] - squares) / 2) @ counts
        return np.log(total) - least / 2 - np.log(np.diagonal(self.factor)).sum()


class Sample(NamedTuple):
    """One form's `draws` from all its `proposals`, with their log `joint` densities and log importance `ratios`."""

    guide: Gaussian
    proposals: tuple[Proposal, ...]
    draws: np.ndarray
    joint: np.ndarray
    ratios: np.ndarray

    def adding(self, proposal: Proposal, draws: np.ndarray, joint: np.ndarray) -> "Sample":
        proposals = (*self.proposals, proposal)
        draws, joint = np.concatenate([self.draws, draws]), np.concatenate([self.joint, joint])
        mixture = np.logaddexp.reduce([one.log_density(draws) for one in proposals]) - np.log(len(draws))
        return Sample(self.guide, proposals, draws, joint, joint - mixture)


class Weighted(NamedTuple):
    """Each form's sample, and its weight."""

    samples: list[Sample]
    weight: np.ndarray

    @property
    def pooled(self) -> np.ndarray:
        """The log weights of all the draws, as a sample of the average over the forms."""
        pairs = zip(np.maximum(self.weight, 1e-300), self.samples, strict=True)
        return np.concatenate([np.log(weight) + special.log_softmax(one.ratios) for weight, one in pairs])


def importance_sample(
    ensemble: Ensemble,
    guides: list[Gaussian],
    weight: np.ndarray,
    trust: float,
    count: int,
    least: int,
    generator: np.random.Generator,
) -> tuple[Weighted, Weighted]:
    """The first `count` draws, which are the guides' own, and then all the draws, which are at `least` so many.

    `weight` is a first guess at the forms'.
    """
    masks, size = [informed(ensemble, form) for form in range(len(guides))], ensemble.n_dynamics
    guides = list(map(_with_prior, guides, masks))
    samples = [Sample(guide, (), np.empty((0, size)), np.empty(0), np.empty(0)) for guide in guides]
    rounds: list[Weighted] = []
    for refits in itertools.count():
        counts = _shared_out(count * 2**refits, weight)
        proposals = list(map(_proposal, samples, masks, counts))
        halves = np.split(quasi_normal(counts.sum() // 2, size, generator), np.cumsum(counts // 2)[:-1])
        draws = list(map(Proposal.draws, proposals, halves))
        joint = log_joint(ensemble, np.repeat(np.arange(len(counts)), counts), np.concatenate(draws))
        samples = list(map(Sample.adding, samples, proposals, draws, np.split(joint, np.cumsum(counts)[:-1])))
        evidence = np.array([log_evidence(one.ratios) for one in samples])
        weight = special.softmax(log_weights(evidence, ensemble.odds, trust))
        rounds.append(found := Weighted(samples, weight))
        trusted = pareto_k(pooled := found.pooled) <= pareto_limit(len(pooled))
        settled = len(pooled) >= least and (trusted or refits >= MOST_REFITS)
        if refits or not settled:
            samples = list(map(_refitted, samples, masks))
        if settled:
            break
    return rounds[0], Weighted(samples, weight)


def informed(ensemble: Ensemble, form: int) -> np.ndarray:
    """Which of a form's dynamics its likelihood depends on. The posterior of the others is their prior."""
    regression, found = ensemble.regressions[ensemble.regression_of[form]], np.zeros(ensemble.n_dynamics, bool)
    marginal, priors = regression.marginal, ensemble.forms[form].priors
    found[[NOISE, *marginal.sizes, *marginal.trend_sizes, *marginal.parameters.ravel()]] = True
    if regression.formula is not None:
        found[regression.formula.slots] = True
    found[: len(priors)] &= np.array(priors) != "unused"
    return found


def quasi_normal(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    points = stats.qmc.Sobol(size, seed=generator).random_base2(int(count - 1).bit_length())[:count]
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def log_joint(ensemble: Ensemble, owners: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """That of the collapsed `ring_model`, less the prior's constant, in NumPy for many draws at once."""
    found = -np.sum(standard**2, axis=1) / 2
    size = max(BLOCK_SIZE // max(len(one.marginal.z) for one in ensemble.regressions) ** 2, 1)
    for start in range(0, len(owners), size):
        for draws, process in ensemble.by_regression(owners[start : start + size]):
            found[start + draws] += process.log_predictive(standard[start + draws], None)
            if process.formula is not None:
                found[start + draws] += process.formula.log_prior(standard[start + draws])
            if process.beta:
                found[start + draws] -= process.beta * process.kl_to_prior(standard[start + draws])
    return found


def log_evidence(ratios: np.ndarray) -> float:
    """The log of their mean, truncated so that no one lucky draw decides a form's weight (Ionides, 2008)."""
    most = np.logaddexp.reduce(ratios) - np.log(len(ratios)) / 2
    return float(np.logaddexp.reduce(np.minimum(ratios, most)) - np.log(len(ratios)))


def flattened(ratios: np.ndarray, efficiency: float) -> np.ndarray:
    """Normalised weights, raised to the highest power at which the draws are worth this share of their number."""
    for power in (1, 0.7, 0.5, 0.3, 0.15, 0.05, 0):
        weights = np.exp(power * (ratios - ratios.max())) if power else np.isfinite(ratios) * 1.0
        if weights.sum() ** 2 >= efficiency * len(weights) * (weights @ weights):
            break
    return weights / weights.sum()


def _shared_out(count: int, weight: np.ndarray) -> np.ndarray:
    """Even numbers of draws. A light form gets more than its share, so that its evidence can be measured."""
    share = np.maximum(weight, 1e-9) ** 0.7
    return 2 * np.ceil(count / 2 * share / share.sum()).astype(int)


def _proposal(sample: Sample, mask: np.ndarray, count: int) -> Proposal:
    if not sample.proposals:
        return Proposal(sample.guide.centre[None], sample.guide.factor, count)
    heaviest = np.argsort(-sample.ratios, kind="stable")[: min(CENTRES, count // 2)]
    return Proposal(sample.draws[heaviest] * mask, sample.guide.factor, count, heaviest)


def _refitted(sample: Sample, mask: np.ndarray) -> Sample:
    """With the draws' weighted moments for a guide. The old guide counts as one more draw for each of the dynamics."""
    (centre, factor), weights = sample.guide, flattened(sample.ratios, REFIT_EFFICIENCY)
    share = 1 / (1 + mask.sum() * (weights @ weights))
    mean = centre + share * (weights @ sample.draws - centre)
    old = np.sqrt(1 - share) * np.column_stack([factor, centre - mean])
    root = np.hstack([np.sqrt(share * weights) * (sample.draws - mean).T, old])
    return sample._replace(guide=_with_prior(Gaussian(mean, root), mask))


def _with_prior(guide: Gaussian, mask: np.ndarray) -> Gaussian:
    """Its marginal inside the mask, and standard normals outside. The factor may be any root, and ends triangular."""
    triangle, factor = np.linalg.qr(guide.factor[mask].T).R.T, np.eye(len(mask))
    factor[np.ix_(mask, mask)] = triangle * np.sign(np.diagonal(triangle))
    return Gaussian(guide.centre * mask, factor)
