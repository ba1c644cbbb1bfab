"""The checks on a formula's posterior: another mode, a parameter that the data do not fix, and a shape that bends."""

import numpy as np

from wc_bayes.infer.modal.importance import quasi_normal
from wc_bayes.infer.modal.least_squares import Point, Precisions, Problem
from wc_bayes.model.posterior import Check
from wc_bayes.names import list_names

# Another mode matters within so many nats of the best, if the way between them is worse than both by as many.
RIVAL_NATS, APART_SDS = 3.0, 3.0
# The data do not fix what keeps this share of its prior's sd.
UNFIXED = 0.8
# Over so many of its draws, the Laplace approximation's log density may typically be off by this many nats.
BEND_DRAWS, MOST_BEND = 128, 0.25


def second_mode(problem: Problem, found: Point) -> Check:
    """Its value is how many nats the likeliest other mode is behind the best."""
    best, name = found.parameters[0], "nats to the formula's second mode"
    sd = np.linalg.norm(found.factor(), axis=1)
    for other, misfit in zip(found.parameters[1:], found.misfit[1:], strict=True):
        if (behind := misfit - found.misfit[0]) > RIVAL_NATS:
            break
        # A straight way leaves a curved ridge too, so the two must also lie apart.
        if (np.abs(other - best) < APART_SDS * sd).all():
            continue
        if problem.misfit(best + np.linspace(0, 1, 9)[:, None] * (other - best)).max() > misfit + RIVAL_NATS:
            sites = problem.formula.described(np.array([best, other]))[1]
            apart = [key for key, (one, two) in sites.items() if not np.allclose(one, two, 0.05, 0)] or list(sites)
            fitted, rival = (", ".join(f"{key} = {_digits(sites[key][at])}" for key in apart) for at in (0, 1))
            problem_words = (
                f"the formula fits about as well with {rival} as with {fitted}, and the intervals cover only the "
                "latter; narrow the priors to the one that you mean"
            )
            return Check(name, float(behind), RIVAL_NATS, problem_words)
    return Check(name, np.inf, RIVAL_NATS, "")


def unfixed(problem: Problem, best: Point) -> Check:
    """By the Laplace approximation. A level of a plate is meant to borrow from the others, and is not judged."""
    owners = np.array(problem.formula.owners)
    judged = ~np.isin(owners, problem.formula.plated)
    axes, sizes, _ = np.linalg.svd((best.factor() / problem.prior_sd[:, None])[judged], full_matrices=False)
    names = list(dict.fromkeys(owners[judged][np.sum(axes[:, sizes > UNFIXED] ** 2, axis=1) > 0.1].tolist()))
    words = f"the data do not fix the formula's {list_names(names)}, so the answer there rests on the priors"
    return Check("share of a prior's sd that is left", float(sizes.max(initial=0)), UNFIXED, words if names else "")


def bend(problem: Problem, best: Point, generator: np.random.Generator) -> Check:
    """A Gaussian fits only a short stretch of a curved ridge, where importance weights may look sound all the same."""
    normals = quasi_normal(BEND_DRAWS, best.parameters.shape[1], generator)
    drawn = np.vstack([best.parameters, best.parameters + normals @ best.factor().T])
    at_best, *others = problem._replace(precisions=Precisions.of(problem.formula, 0.0)).misfit(drawn)
    value = float(np.median(np.abs(others - at_best - np.sum(normals**2, axis=1) / 2)))
    words = "the formula's posterior is not Gaussian, as on a curved ridge"
    return Check("nats from a Gaussian", value, MOST_BEND, words if value > MOST_BEND else "")


def _digits(values: np.ndarray) -> str:
    return np.array2string(np.asarray(values), formatter={"float": "{:.3g}".format}, threshold=6)
