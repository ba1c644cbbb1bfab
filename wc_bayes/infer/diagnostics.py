"""Checks on a finished fit, each with a limit and plain words for its failure."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special

from wc_bayes.model.posterior import Check

# Vehtari et al. (2024): above this, no practical number of importance weights can correct a guide.
PARETO_LIMIT = 0.7
FIRST_PARETO = "Pareto k before any refit"
# Why a check can pass over its limit. The second is for models in the formats 1 to 3, whose guides were not refitted.
WHY_PASSED = {
    FIRST_PARETO: "over its limit, so the guide was refitted and more were drawn",
    "Pareto k": "over its limit, and the release that fitted this model did not refit; fit it again to check it",
}
WENT_ON = ", before NUTS"
# A Gaussian guide may fall this many nats short, and this many more for each hyperparameter.
SHORT_NATS, SHORT_EACH = 5.0, 0.5
# Vehtari et al. (2021) ask for 1.01 and 400 with long runs; these suit four chains of 500 draws.
R_HAT_LIMIT = 1.05
LEAST_SAMPLE_SIZE = 100
DIVERGENT_SHARE = 0.01
# Noise that is this much larger than stated, beyond three standard errors, takes a 90% interval down to 83%.
MOST_SCATTER = 1.2


def check_convergence(losses: np.ndarray, tolerance: float) -> Check:
    """How far the loss in the last quarter of the steps lies below the best earlier quarter's, beyond its own noise."""
    *earlier, fourth = np.array_split(losses, 4)
    fall = float(min(map(np.median, earlier)) - np.median(fourth))
    limit = tolerance + 3 * float(np.median(np.abs(np.diff(fourth)))) * (2 / len(fourth)) ** 0.5
    problem = "the fit was still improving when it stopped; raise steps"
    return Check("ELBO gain at the end", fall, limit, problem if fall > limit else "")


def went_on(failed: Check) -> Check:
    """A check that the guide failed, once NUTS has taken over. It is no problem of the answer."""
    return failed._replace(name=failed.name + WENT_ON, problem="")


def why_passed(check: Check) -> str:
    """For one that is over its limit."""
    if check.name.endswith(WENT_ON):
        return "the Gaussian guide failed this check, so the fit went on with NUTS"
    return WHY_PASSED.get(check.name, "") if check.value > check.limit and not check.problem else ""


def check_elbo(log_weights: np.ndarray, evidence: float, size: int) -> Check:
    """How far the guide's ELBO lies under the log `evidence`, which is how far the guide is from the posterior.

    A loss that has stopped falling does not show that. The ELBO is the median of the guide's log weights, which one
    wild draw does not move.
    """
    short, limit = evidence - float(np.median(log_weights)), SHORT_NATS + SHORT_EACH * size
    problem = f"the fit ended {short:.0f} nats short of the posterior; raise steps, or lower learning_rate"
    return Check("ELBO short of the evidence", short, limit, problem if short > limit else "")


def check_guide(first: np.ndarray, final: np.ndarray) -> tuple[Check, Check]:
    """For the log weights of the guide's own draws, and of all the draws. Predictions rest on the latter."""
    k, limit = pareto_k(final), pareto_limit(len(final))
    problem = (
        f"the quick approximation (SVI) may miss some explanations of the data (Pareto k is {k:.2f}, after refits and "
        f'{len(final):,} draws); inference="nuts" checks it'
    )
    before = Check(FIRST_PARETO, pareto_k(first), pareto_limit(len(first)), "")
    return before, Check("Pareto k", k, limit, "" if k <= limit else problem)


def check_scatter(scores: np.ndarray, weight: np.ndarray, stated: str, advice: str) -> Check:
    """Whether the rows lie farther from what the others predict than the `stated` noise allows. `scores` are in sds."""
    ratio = float(np.sqrt(np.average(scores**2, weights=weight)))
    limit = MOST_SCATTER + 3 / float(np.sqrt(2 * weight.sum()))
    problem = (
        f"the rows scatter {ratio:.2g} times as much as {stated} allows, so the intervals are too narrow; {advice}"
    )
    return Check("scatter over the stated noise", ratio, limit, problem if ratio > limit else "")


def pareto_limit(count: int) -> float:
    """The greatest k at which so many draws give a reliable estimate (Vehtari et al., 2024)."""
    return min(1 - 1 / float(np.log10(count)), PARETO_LIMIT)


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
