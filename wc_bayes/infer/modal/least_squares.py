"""The best values of a formula's parameters, from however vague a prior, by Gauss-Newton steps from many starts.

The joint density of a plate and its spread is infinite where all the levels agree, or if the plate is non-centred, is
highest at far too large a spread. So what is maximised has the plates' sites integrated out by Laplace's method, as in
a mixed model. That takes off half the log of each value's precision, which is the prior's plus the rows'. How those
change with the other parameters is found by iteration.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.algebra import inverse_root
from wc_bayes.model.modal.formula_rows import linked
from wc_bayes.model.rings import Array

# Draws of the prior that are tried, and the best of them, from which it descends.
TRIED, STARTS = 4096, 64
# With more parameters than this, both are fewer in proportion, down to a sixteenth.
FEW_PARAMETERS = 10
# A vague prior spans many sizes, so each parameter's distance from the middle is shrunk by up to this many decades.
DECADES = 3.0
MOST_STEPS, TOLERANCE = 400, 1e-6
# Rows are padded to a multiple of this, and so share compiled code.
ROW_SLOTS = 128
# A prior that is flat at some point still has this much curvature there, over its variance.
LEAST_CURVATURE = 0.25
# The plates' precisions are found so many times, by central differences over this share of a conditional sd.
PLATE_ROUNDS, STEP = 4, 0.05


class Precisions(NamedTuple):
    """How the precision of each site in a plate changes as the parameters move from the `anchor`.

    The prior gave this `share` of it there, and had these `log_spreads`. The rest is the rows', and its logarithm has
    these `slopes`, (sites, parameters), in the parameters that lie in no plate.
    """

    anchor: Array
    share: Array
    log_spreads: Array
    slopes: Array

    @classmethod
    def of(cls, formula: Formula, share: float = 1.0) -> "Precisions":
        """The share 1 gives the mode of the non-centred model, and 0 the joint density itself."""
        sites, size = len(formula.plated), len(formula.owners)
        return cls(np.zeros(size), np.full(sites, share), np.zeros(sites), np.zeros((sites, size)))

    def log_prior(self, formula: Formula, parameters: Array) -> Array:
        """In JAX, with those sites integrated out."""
        sizes = np.array([formula.owners.count(site) for site in formula.plated])
        of_rows = jnp.log1p(-self.share) + self.slopes @ (parameters - self.anchor)
        of_prior = jnp.log(self.share) + 2 * (self.log_spreads - formula.log_spreads(parameters)) / sizes
        return formula.log_prior(parameters) - sizes @ jnp.logaddexp(of_rows, of_prior) / 2


class Problem(NamedTuple):
    """The errors are `target` less a linear map, `mixed`, of the curve at the `rows`, on the scale of the `link`.

    The misfit is `n_rows` / 2 times the log of their sum of squares plus `rest`, less the log prior. `prior_sd` is
    about the spread of each parameter's prior.
    """

    formula: Formula
    rows: np.ndarray
    link: str
    mixed: Callable[[np.ndarray], np.ndarray]
    target: np.ndarray
    rest: float
    n_rows: float
    prior_sd: np.ndarray
    precisions: Precisions

    def errors(self, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.target - self.mixed(linked(self.formula.curves(parameters, self.rows), self.link))

    def misfit(self, parameters: np.ndarray) -> np.ndarray:
        log_prior = self.formula.by_draw(_log_priors, parameters, self.precisions)[0]
        with np.errstate(all="ignore"):
            return self._misfit(self.errors(parameters), log_prior)

    def at(self, parameters: np.ndarray) -> "Point":
        size = len(self.rows)
        rows = self.rows[np.arange(-(-size // ROW_SLOTS) * ROW_SLOTS) % size]
        curves, jacobian, log_prior, pull, bend = self.formula.call(_on(self.link), parameters, rows, self.precisions)
        with np.errstate(all="ignore"):
            errors = self.target - self.mixed(curves[:, :size])
            misfit, jacobian = self._misfit(errors, log_prior), self.mixed(np.nan_to_num(jacobian[:, :size].mT))
            precision = self.n_rows / (np.sum(errors**2, axis=1) + self.rest)
            gradient = precision[:, None] * (jacobian @ errors[..., None])[..., 0] + pull
            information = precision[:, None, None] * jacobian @ jacobian.mT
            bend = -bend * (variances := np.outer(self.prior_sd, self.prior_sd))
        good = np.isfinite(np.c_[misfit, gradient, (information + bend).reshape(len(misfit), -1)]).all(axis=1)
        gradient[~good], information[~good], bend[~good] = 0, 0, 0
        sizes, axes = np.linalg.eigh(bend)
        held = axes * np.maximum(sizes, LEAST_CURVATURE)[:, None] @ axes.mT / variances
        return Point(parameters, np.where(good, misfit, np.inf), gradient, information, held)

    def _misfit(self, errors: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        found = self.n_rows / 2 * np.log1p(np.sum(errors**2, axis=1) / self.rest) - log_prior
        return np.where(np.isfinite(found), found, np.inf)


class Point(NamedTuple):
    """For each of several starts. The curvature is the rows' `information`, plus what the prior has `held`."""

    parameters: np.ndarray
    misfit: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    held: np.ndarray

    def curvature(self, share: float = 1.0) -> np.ndarray:
        """With this `share` of the information."""
        return share * self.information + self.held

    def factor(self, share: float = 1.0) -> np.ndarray:
        """F, for which F F' is the inverse of the first start's curvature."""
        return inverse_root(self.curvature(share)[0])

    def take(self, which: np.ndarray) -> "Point":
        return Point(*(part[which] for part in self))


def descend(problem: Problem, starts: np.ndarray) -> Point:
    """In order of their misfit."""

    def log_posterior(parameters: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Every start is evaluated, so that the compiled code serves each step.
        point = problem.at(np.resize(parameters, starts.shape)).take(np.arange(len(at)))
        return -point.misfit, point.gradient, point.curvature()

    found = maximise(log_posterior, starts, tolerance=TOLERANCE, hopeless=problem.n_rows, most_steps=MOST_STEPS)
    return problem.at(found.position[np.argsort(-found.value, kind="stable")])


def settle(problem: Problem, start: Point) -> Point:
    """From one start, with the plates' precisions found anew."""
    if not problem.formula.plated:
        return descend(problem, start.parameters[:1])
    for _ in range(PLATE_ROUNDS):
        start = descend(problem._replace(precisions=_precisions(problem, start)), start.parameters[:1])
    return start


def _precisions(problem: Problem, point: Point) -> Precisions:
    formula, anchor, curvature = problem.formula, point.parameters[0], point.curvature()[0]
    sites = np.array(formula.plated)[:, None] == formula.owners
    inside, outside = np.flatnonzero(sites.any(axis=0)), np.flatnonzero(~sites.any(axis=0))
    own, sd = np.ix_(inside, inside), curvature.diagonal() ** -0.5
    shares = np.linalg.solve(curvature[own], point.held[0][own]).diagonal().clip(1e-6, 1)
    # A step in each other parameter, which the plates' sites follow so as to stay at their mode.
    steps, sizes = np.zeros((len(outside), len(anchor))), STEP * sd[outside]
    steps[:, outside] = np.diag(sizes)
    steps[:, inside] = -np.linalg.solve(curvature[own], curvature[np.ix_(inside, outside)] * sizes).T
    # The rows' information on a site is the squared change of the errors, as all of its values move a little.
    centres, probes = anchor + np.array([steps, -steps])[:, :, None], STEP * sd * sites
    ends = np.array([centres + probes, centres - probes])
    errors = problem.errors(ends.reshape(-1, len(anchor))).reshape(*ends.shape[:-1], len(problem.target))
    up, down = np.log(np.sum((errors[0] - errors[1]) ** 2, axis=-1) + 1e-300)
    slopes = np.zeros(sites.shape)
    slopes[:, outside] = np.nan_to_num(up - down).T / (2 * sizes)
    log_spreads = formula.by_draw(_log_priors, anchor[None], problem.precisions)[1][0]
    return Precisions(anchor, sites[:, inside] @ shares / sites.sum(axis=1), log_spreads, slopes)


def from_prior(problem: Problem, draws: np.ndarray, generator: np.random.Generator) -> Point:
    """`draws` are the prior's. Half of the starts fit best, and the others are any at which the curve is a number.

    In each start, all the levels of a plate agree.
    """
    fewer = min(-(-draws.shape[1] // FEW_PARAMETERS), 16)
    middle, shrunk = np.median(draws, axis=0), generator.random((len(draws), 1)) < 0.5
    tried = middle + (draws - middle) * 10 ** (-DECADES * generator.random(draws.shape) * shrunk)
    misfit = problem.misfit(tried := tried[: len(tried) // fewer, problem.formula.first_level])
    if not (count := np.isfinite(misfit).sum()):
        raise ValueError(
            f"the formula is not a finite number at all the rows for any of {len(tried):,} draws of its priors; look "
            "for a logarithm, root or power of a negative number, or a division by zero"
        )
    half = STARTS // 2 // fewer
    places = np.append(np.arange(half), np.geomspace(half, len(tried) // 2, half)).astype(int)
    return descend(problem, tried[np.argsort(misfit, kind="stable")[places % count]])


def _log_priors(formula: Formula, parameters: Array, precisions: Precisions) -> list[Array]:
    return [jax.vmap(partial(precisions.log_prior, formula))(parameters), jax.vmap(formula.log_spreads)(parameters)]


@cache
def _on(link: str) -> Callable[..., tuple[Array, ...]]:
    return partial(_derivatives, link)


def _derivatives(
    link: str, formula: Formula, parameters: Array, rows: Array, precisions: Precisions
) -> tuple[Array, ...]:
    def curve(one: Array) -> Array:
        return linked(formula.curve(one, rows), link)

    def of_one(one: Array) -> tuple[Array, ...]:
        value, pull = jax.value_and_grad(partial(precisions.log_prior, formula))(one)
        return curve(one), jax.jacfwd(curve)(one), value, pull, jax.hessian(formula.log_prior)(one)

    return jax.vmap(of_one)(parameters)
