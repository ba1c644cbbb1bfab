"""The best values of a formula's parameters, from however vague a prior, by Gauss-Newton steps from many starts."""

from typing import NamedTuple

import jax
import numpy as np

from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.algebra import inverse_root
from wc_bayes.model.rings import Array

# Draws of the prior that are tried, and the best of them, from which it descends.
TRIED, STARTS = 4096, 64
# A vague prior spans many sizes, so each parameter's distance from the middle is shrunk by up to this many decades.
DECADES = 3.0
MOST_STEPS, TOLERANCE = 400, 1e-6
# Rows are padded to a multiple of this, and so share compiled code.
ROW_SLOTS = 128


class Problem(NamedTuple):
    """The errors are `target` less `mixing` times the curve at the `rows`; `mixing` may be a vector of weights.

    The misfit is `n_rows` / 2 times the log of their sum of squares plus `rest`, less the log prior. `prior_sd` is
    about the spread of each parameter's prior.
    """

    formula: Formula
    rows: np.ndarray
    mixing: np.ndarray
    target: np.ndarray
    rest: float
    n_rows: float
    prior_sd: np.ndarray

    def errors(self, curves: np.ndarray) -> np.ndarray:
        return self.target - self._mixed(curves)

    def misfit(self, parameters: np.ndarray) -> np.ndarray:
        return self._misfit(self.formula.curves(parameters, self.rows), self.formula.described(parameters)[0])

    def at(self, parameters: np.ndarray) -> "Point":
        size = len(self.rows)
        rows = self.rows[np.arange(-(-size // ROW_SLOTS) * ROW_SLOTS) % size]
        curves, jacobian, log_prior, pull, bend = self.formula.call(_derivatives, parameters, rows)
        misfit = self._misfit(curves[:, :size], log_prior)
        with np.errstate(all="ignore"):
            errors, jacobian = self.errors(curves[:, :size]), self._mixed(np.nan_to_num(jacobian[:, :size].mT))
            precision = self.n_rows / (np.sum(errors**2, axis=1) + self.rest)
            gradient = precision[:, None] * (jacobian @ errors[..., None])[..., 0] + pull
            information = precision[:, None, None] * jacobian @ jacobian.mT
        # A prior that is flat here still has its spread.
        held = np.maximum(-np.einsum("sii->si", bend), 0.25 / self.prior_sd**2)
        good = np.isfinite(np.c_[misfit, gradient, held, information.reshape(len(misfit), -1)]).all(axis=1)
        gradient[~good], information[~good], held[~good] = 0, 0, 1
        return Point(parameters, np.where(good, misfit, np.inf), gradient, information, held)

    def _mixed(self, values: np.ndarray) -> np.ndarray:
        return values * self.mixing if self.mixing.ndim == 1 else values @ self.mixing.T

    def _misfit(self, curves: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = self.n_rows / 2 * np.log(np.sum(self.errors(curves) ** 2, axis=1) + self.rest) - log_prior
        return np.where(np.isfinite(found), found, np.inf)


class Point(NamedTuple):
    """For each of several starts. The curvature is the rows' `information`, plus the prior's `held` on its diagonal."""

    parameters: np.ndarray
    misfit: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    held: np.ndarray

    def curvature(self, share: float = 1.0) -> np.ndarray:
        """With this `share` of the information."""
        return share * self.information + self.held[..., None] * np.eye(self.held.shape[1])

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


def from_prior(problem: Problem, draws: np.ndarray, generator: np.random.Generator) -> Point:
    """`draws` are the prior's. Half of the starts fit best, and the others are any at which the curve is a number."""
    middle, shrunk = np.median(draws, axis=0), generator.random((len(draws), 1)) < 0.5
    tried = middle + (draws - middle) * 10 ** (-DECADES * generator.random(draws.shape) * shrunk)
    misfit = problem.misfit(tried)
    if not (count := np.isfinite(misfit).sum()):
        raise ValueError(
            f"the formula is not a finite number at all the rows for any of {len(draws):,} draws of its priors; look "
            "for a logarithm, root or power of a negative number, or a division by zero"
        )
    places = np.append(np.arange(STARTS // 2), np.geomspace(STARTS // 2, len(draws) // 2, STARTS // 2)).astype(int)
    return descend(problem, tried[np.argsort(misfit, kind="stable")[places % count]])


def _derivatives(formula: Formula, parameters: Array, rows: Array) -> tuple[Array, ...]:
    def of_one(one: Array) -> tuple[Array, ...]:
        prior = formula.log_prior
        return (
            formula.curve(one, rows),
            jax.jacfwd(formula.curve)(one, rows),
            prior(one),
            jax.grad(prior)(one),
            jax.hessian(prior)(one),
        )

    return jax.vmap(of_one)(parameters)
