"""Importance sampling of the forms' hyperparameters, with more draws until their weights can be trusted.

The first draws come from the guide. If their weights fail the Pareto check, the guide is refitted to the weighted
moments, and more are drawn around the heaviest draws so far. Every draw is weighed against the mixture of all those
proposals (incremental mixture importance sampling; Raftery and Bao, 2010). That suits the usual failure: two scales
that can each explain the data give an L-shaped posterior, with arms outside any Gaussian.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from wc_bayes.infer.diagnostics import pareto_k, pareto_limit
from wc_bayes.infer.guides import Gaussian
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.marginal import trend_codes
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
    cap: float,
    count: int,
    generator: np.random.Generator,
) -> tuple[Weighted, Weighted]:
    """The first `count` draws, which are the guides' own, and then all the draws. `weight` is a guess at the forms'."""
    samples = [Sample(guide, (), np.empty((0, len(guide.centre))), np.empty(0), np.empty(0)) for guide in guides]
    rounds: list[Weighted] = []
    for refits in range(MOST_REFITS + 1):
        counts = _shared_out(count * 2**refits, weight)
        normals = quasi_normal(counts.sum() // 2, max(len(guide.centre) for guide in guides), generator)
        for form, half in enumerate(np.split(normals, np.cumsum(counts // 2)[:-1])):
            proposal = _proposal(samples[form], counts[form])
            draws = proposal.draws(half[:, : len(proposal.factor)])
            samples[form] = samples[form].adding(proposal, draws, log_joint(ensemble, form, draws))
        evidence = np.array([log_evidence(one.ratios) for one in samples])
        rounds.append(Weighted(samples.copy(), weight := special.softmax(log_weights(evidence, ensemble.odds, cap))))
        reliable = pareto_k(pooled := rounds[-1].pooled) <= pareto_limit(len(pooled))
        if refits or not reliable:
            samples = list(map(_refitted, samples))
        if reliable:
            break
    return rounds[0], Weighted(samples, weight)


def quasi_normal(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    points = stats.qmc.Sobol(size, seed=generator).random_base2(int(count - 1).bit_length())[:count]
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def log_joint(ensemble: Ensemble, form: int, values: np.ndarray) -> np.ndarray:
    """That of `ring_model` as the fit runs it, less a standard normal's constant, in NumPy for many draws at once."""
    marginal = ensemble.regression(form).marginal
    prior = ensemble.prior_of(form)
    trend = trend_codes(ensemble.trends[form])
    found = -np.sum(((values - prior.mean) / prior.sd) ** 2 / 2 + np.log(prior.sd), axis=1)
    size = max(BLOCK_SIZE // len(marginal.z) ** 2, 1)
    for draws in (slice(start, start + size) for start in range(0, len(values), size)):
        named = marginal.unpack(values[draws])
        found[draws] += ensemble.power * marginal.log_evidence(named, *marginal.terms(trend, named))
        if marginal.formula is not None:
            found[draws] += marginal.formula.log_prior(named.formula)
        if ensemble.beta:
            found[draws] -= ensemble.beta * marginal.kl_to_prior(trend, named)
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


def _proposal(sample: Sample, count: int) -> Proposal:
    if not sample.proposals:
        return Proposal(sample.guide.centre[None], sample.guide.factor, count)
    heaviest = np.argsort(-sample.ratios, kind="stable")[: min(CENTRES, count // 2)]
    return Proposal(sample.draws[heaviest], sample.guide.factor, count, heaviest)


def _refitted(sample: Sample) -> Sample:
    """With the draws' weighted moments for a guide. The old guide counts as one more draw for each hyperparameter."""
    (centre, factor), weights = sample.guide, flattened(sample.ratios, REFIT_EFFICIENCY)
    share = 1 / (1 + len(centre) * (weights @ weights))
    mean = centre + share * (weights @ sample.draws - centre)
    old = np.sqrt(1 - share) * np.column_stack([factor, centre - mean])
    # In the old guide's sds, where the covariance is well conditioned.
    white = np.linalg.solve(factor, np.hstack([np.sqrt(share * weights) * (sample.draws - mean).T, old]))
    return sample._replace(guide=Gaussian(mean, factor @ cholesky(white @ white.T)))
