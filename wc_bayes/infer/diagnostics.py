"""Checks on a finished fit, each with a limit and plain words for its failure."""

from collections.abc import Callable

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special

from wc_bayes.model.posterior import Check

# Vehtari et al. (2024): above 0.7, importance weights cannot correct a guide. That puts a forecast in doubt only if
# it depends on them: if reweighting moves an end of its interval by this many widths.
PARETO_LIMIT, MOVED_LIMIT = 0.7, 1.0
# Fewer draws than this have no tail to measure, and belong to a form of little weight.
PARETO_DRAWS = 25
WHY_PASSED = "over its limit, but reweighting the draws hardly moves the answer"
# A Gaussian guide may fall this many nats short, and this many more for each of the dynamics.
SHORT_NATS, SHORT_EACH = 5.0, 0.5
# Vehtari et al. (2021) ask for 1.01 and 400 with long runs; these suit four chains of 500 draws.
R_HAT_LIMIT = 1.05
LEAST_SAMPLE_SIZE = 100
DIVERGENT_SHARE = 0.01


def check_convergence(losses: np.ndarray, tolerance: float) -> Check:
    """How far the loss fell from the third quarter of the steps to the fourth, beyond its own noise."""
    third, fourth = np.array_split(losses, 4)[2:]
    fall = float(np.median(third) - np.median(fourth))
    limit = tolerance + 3 * float(np.median(np.abs(np.diff(fourth)))) * (2 / len(fourth)) ** 0.5
    problem = "the fit was still improving when it stopped; raise steps"
    return Check("ELBO gain at the end", fall, limit, problem if fall > limit else "")


def check_elbo(log_weights: np.ndarray, laplace: float, size: int) -> Check:
    """How far the guide's ELBO lies under the log evidence, which is how far the guide is from the posterior.

    A loss that has stopped falling does not show that. The evidence is the greater of two estimates, the draws' own and
    the `laplace` approximation, and the ELBO is their median, which one wild draw does not move.
    """
    evidence = max(float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights))), laplace)
    short, limit = evidence - float(np.median(log_weights)), SHORT_NATS + SHORT_EACH * size
    problem = f"the fit ended {short:.0f} nats short of the posterior; raise steps, or lower learning_rate"
    return Check("ELBO short of the evidence", short, limit, problem if short > limit else "")


def check_guide(log_weights: np.ndarray, moved: Callable[[], float]) -> Check:
    """`moved` gives the change that reweighting makes to the forecast. It is slow, and is asked only if k is high."""
    k = pareto_k(log_weights) if len(log_weights) >= PARETO_DRAWS else np.nan
    problem = (
        f"the quick approximation (SVI) may miss some explanations of the data (Pareto k is {k:.2f}), and the "
        'forecast depends on them; inference="nuts" checks it'
    )
    return Check("Pareto k", k, PARETO_LIMIT, problem if k > PARETO_LIMIT and moved() > MOVED_LIMIT else "")


def check_chains(chains: np.ndarray, diverging: np.ndarray) -> tuple[Check, ...]:
    r_hat, size = float(split_gelman_rubin(chains).max()), float(np.abs(effective_sample_size(chains)).min())
    count, limit = int(diverging.sum()), DIVERGENT_SHARE * diverging.size
    disagree = f"the sampler's chains disagree (R-hat is {r_hat:.2f}); raise steps"
    few = f"the sampler made only {size:.0f} independent draws; raise steps"
    stuck = f"the sampler could not follow the posterior in {count} draws, so the intervals may be too narrow"
    return (
        Check("R-hat", r_hat, R_HAT_LIMIT, "" if r_hat <= R_HAT_LIMIT else disagree),
        Check("effective sample size", size, LEAST_SAMPLE_SIZE, "" if size >= LEAST_SAMPLE_SIZE else few),
        Check("divergences", count, limit, stuck if count > limit else ""),
    )


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail, by the estimator of Zhang and Stephens (2009) as PSIS uses it.

    ArviZ has it too, but takes longer to import than a fit takes to run.
    """
    count = int(np.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excess = np.maximum(largest[1:] - largest[0], 1e-300)
    size = 30 + int(count**0.5)
    grid = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = special.softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((count * np.log1p(-best * excess).mean() + 5) / (count + 10))
