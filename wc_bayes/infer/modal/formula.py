"""The fit of a user's formula: find its best values, search what it leaves, and hand both to the engine."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from wc_bayes.infer.diagnostics import went_on
from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.candidates import candidates
from wc_bayes.infer.modal.formula_checks import bend, second_mode, unfixed
from wc_bayes.infer.modal.least_squares import TRIED, Point, Precisions, Problem, from_prior, settle
from wc_bayes.infer.modal.mode import Laplace, find_modes
from wc_bayes.infer.modal.output import Searched, search_output
from wc_bayes.infer.modal.ridge import straightening
from wc_bayes.infer.modal.search.faults import plausible
from wc_bayes.infer.modal.tangents import ROUNDING, with_rows
from wc_bayes.infer.svi import Run
from wc_bayes.model.formula import Formula
from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.formula_rows import FormulaInputs, FormulaTerm, linked
from wc_bayes.model.modal.marginal import trend_codes
from wc_bayes.model.modal.parts.formula_trend import STEP, FormulaTrend
from wc_bayes.model.modal.priors import FORMULA_PRIORS, KNOWN_SCALE_ROWS, Normal
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import Observed, Training

# Its best values are first sought on this many rows, or on this many for each parameter.
FIRST_ROWS, ROWS_EACH = 256, 20
# The most parameters: in a table that the sample holds, and in a larger one, whose statistics need all their tangents.
MOST_PARAMETERS, MOST_OF_LARGE = 1000, 200
# In the search, the rows may move its parameters by about this many of their sds.
FREEDOM = 100.0
# A reading this many sds off has half of its weight in the first fit.
ROBUST_SDS = 3.0
# Under a likelihood for counts, a row weighs as if its mean were at least this far from the ends of its range.
LEAST_MEAN = 0.02
# If the tangents miss the curve at the best values by so many sds of the noise in all, the search is made again there.
STALE = 3.0
STEPS, ROUNDS = 400, 3


class Written(NamedTuple):
    """The user's formula, and the target's `link`."""

    formula: Formula
    inputs: FormulaInputs
    link: Link


def fit_formula(
    training: Training, spec: Specification, written: Written, run: Run, engine: str
) -> tuple[OutputFit, Searched]:
    _check_size(written.formula, complete=training.complete)
    generator, rows = np.random.default_rng(run.seed), _plain_rows(training.sample, spec)
    draws = written.formula.from_prior(TRIED, generator)
    prior_sd = np.maximum(np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2, 1e-100)
    stride = -(-len(rows.y) // max(FIRST_ROWS, ROWS_EACH * len(prior_sd)))
    first = _least_squares(written, rows := rows.take(slice(None, None, stride)), prior_sd, _by_error_bars(rows))
    found = from_prior(first, draws, generator)
    best = _reweighted(written, rows, spec.likelihood, first, found)
    for _ in range(2):
        searched = search_output(training, spec._replace(formula=_for_search(written, rows, spec, best)), 0)
        ensemble, modes, problem, best = _joint_mode(searched, best, prior_sd, complete=training.complete)
        if _staleness(searched, best) < STALE:
            break
    failed = []
    if engine == "svi" and (bent := bend(problem, best, generator)).problem:
        failed = [bent]
    elif engine == "svi":
        fit = average(ensemble, modes, searched.prior.cap, run._replace(steps=run.steps or STEPS), engine)
        fit = replace(fit, record=fit.record._replace(checks=(bent, *fit.record.checks)))
        failed = [check for check in fit.record.checks if check.problem]
    if failed or engine == "nuts":
        fit = average(ensemble, modes, searched.prior.cap, run, "nuts", straightening(problem, best))
    checks = (*map(went_on, failed), *fit.record.checks, second_mode(first, found), unfixed(problem, best))
    return replace(fit, record=fit.record._replace(checks=checks)), searched


def _check_size(formula: Formula, *, complete: bool) -> None:
    if (size := len(formula.owners)) > (most := MOST_PARAMETERS if complete else MOST_OF_LARGE):
        where = "" if complete else " in a table of over 10,000 rows"
        raise ValueError(
            f"the formula has {size:,} parameters, and the limit{where} is {most:,}; fit the units in groups, or leave "
            "the plate out, and each unit gets its own departure from the formula"
        )


def _plain_rows(sample: Observed, spec: Specification) -> Observed:
    """Those that are neither wild nor censored."""
    keep = plausible(y := sample.y[:, 0]) | spec.likelihood.known_scale
    return sample.take(keep if spec.censored is None else keep & (sides(y, spec.censored[0]) == 0))


def _by_error_bars(rows: Observed) -> np.ndarray:
    if rows.points.trials is not None:
        return np.sqrt(rows.points.trials)
    return np.ones(len(rows.y)) if rows.points.sigma is None else np.median(rows.points.sigma) / rows.points.sigma


def _least_squares(written: Written, rows: Observed, prior_sd: np.ndarray, weight: np.ndarray) -> Problem:
    """In the target's units, with each row's error times its `weight`."""
    y, trials, weight = written.link.restore(rows.y)[:, 0], rows.points.trials, weight * np.sqrt(rows.weight)
    target = weight * (y if trials is None else np.round(y * (trials + 1) - 0.5) / trials)
    return Problem(
        formula=written.formula,
        rows=written.inputs.of(rows.points),
        link="identity",
        mixed=partial(np.multiply, weight),
        target=target,
        rest=1e-24 * float(target @ target) + 1e-200,
        n_rows=float(rows.weight.sum()),
        prior_sd=prior_sd,
        precisions=Precisions.of(written.formula),
    )


def _reweighted(written: Written, rows: Observed, likelihood: Likelihood, first: Problem, best: Point) -> Point:
    """Counts weigh by their variances. Otherwise bad readings must not drag it so far that the search misses them."""
    for _ in range(ROUNDS):
        if likelihood.known_scale:
            mean = written.formula.curves(best.parameters[:1], first.rows).T
            mean = mean.clip(LEAST_MEAN, likelihood.high - LEAST_MEAN)
            weight = 1 / likelihood.with_trials(rows.points.trials).noise_sd(mean, 0 * mean)[:, 0]
        else:
            errors = first.errors(best.parameters[:1])[0] / np.sqrt(rows.weight)
            typical = ROBUST_SDS * np.quantile(np.abs(errors), 0.7) + 1e-300
            weight = _by_error_bars(rows) / np.hypot(1, errors / typical)
        best = settle(_least_squares(written, rows, first.prior_sd, weight), best)
    return best


def _for_search(written: Written, rows: Observed, spec: Specification, best: Point) -> tuple[FormulaTrend, Warp]:
    """The part with a free weight on each tangent, and the link to a scale on which its residuals have the sd 1."""
    likelihood, factor, (centre, scale) = spec.likelihood, best.factor(), (float(one[0]) for one in written.link[:2])
    link, zero, height = Warp(), centre, scale
    if likelihood.link == "log":
        link, zero, height = Warp(logged=True, zero=-centre / scale), float(np.log(scale)), 1.0
    spread, at = np.linalg.solve(factor, best.factor(FREEDOM**-2)), best.parameters[0]
    part = FormulaTrend(written.formula, written.inputs, likelihood.link, zero, height, at, at, factor, spread)
    y = link.standardise(spec._replace(formula=(part, link)).for_search(rows).y[:, 0])
    errors = (y - part.baseline(rows.points)) * (1 if rows.points.sigma is None else _by_error_bars(rows))
    size = max(
        float(np.quantile(np.abs(errors), 0.8)) / 1.28, ROUNDING * float(np.abs(y + zero / height).max()), 1e-100
    )
    return replace(part, unit=size * height), link._replace(scale=size)


def _joint_mode(
    searched: Searched, best: Point, prior_sd: np.ndarray, *, complete: bool
) -> tuple[Ensemble, Laplace, Problem, Point]:
    """In turn: the other hyperparameters with the formula linearised and integrated out, and then the formula."""
    (fit,), prior = searched.fits, searched.prior
    prior = prior._replace(power=1.0, normals=prior.normals | FORMULA_PRIORS, by_smoothness=0 * prior.by_smoothness)
    regression, size = with_rows(fit, best.held[0], complete=complete), len(prior_sd)
    part = cast(FormulaTrend, regression.form.formula)

    def centred(best: Point) -> Ensemble:
        form = replace(regression.form, formula=replace(part, centre=best.parameters[0], factor=best.factor()))
        return candidates([replace(regression, form=form)], prior, fit.spec)

    values, origin, steps = None, np.zeros((1, size)), STEP * np.eye(size)
    for _ in range(ROUNDS):
        marginal = (ensemble := centred(best)).regression(0).marginal
        term, (mean, sd) = cast(FormulaTerm, marginal.formula), (one[:, :-size] for one in ensemble.prior)
        slopes = (term.effect(steps) - term.effect(-steps)).T / (2 * STEP)
        free = slopes @ np.linalg.solve(term.factor, best.factor(FREEDOM**-2))
        linear = marginal._replace(
            z=marginal.z - term.effect(origin)[0],
            rest=max(marginal.rest + term.added_squares(origin)[0], 0.0),
            fixed=marginal.fixed + free @ free.T,
            formula=None,
        )
        values = np.clip(fit.values[: mean.shape[1]], mean - 3 * sd, mean + 3 * sd) if values is None else values
        values = (modes := find_modes(linear, trend_codes(*ensemble.trends), Normal(mean, sd), values)).centre
        covariance, noise = marginal.covariance(linear.unpack(values[0]), np.zeros((len(marginal.z), 1)))
        problem = _given_others(term, marginal.z, cholesky(covariance), float(np.sqrt(noise)), prior_sd)
        best = settle(problem, best)
    whole = Laplace(np.hstack([modes.centre, origin]), block_diag(modes.factor[0], np.eye(size))[None], modes.evidence)
    return centred(best), whole, problem, best


def _given_others(term: FormulaTerm, z: np.ndarray, lower: np.ndarray, noise: float, prior_sd: np.ndarray) -> Problem:
    """The errors are those of the pseudo-observations z, whose covariance has the factor `lower`, and the remainder."""
    rows, root = term.rows, solve_triangular(lower, term.root, lower=True)

    def mixed(curves: np.ndarray) -> np.ndarray:
        coordinates = (white := curves * rows.whitening) @ rows.basis
        return np.concatenate([coordinates @ root.T, (white - coordinates @ rows.basis.T) / noise], axis=-1)

    target = np.append(solve_triangular(lower, z, lower=True), rows.residuals / noise) + mixed(term.reference)
    precisions = Precisions.of(term.formula)
    return Problem(
        term.formula, rows.inputs, term.link, mixed, target, KNOWN_SCALE_ROWS, KNOWN_SCALE_ROWS, prior_sd, precisions
    )


def _staleness(searched: Searched, best: Point) -> float:
    """How far the formula at these values lies from the nearest curve that the search could give it, in sds."""
    (fit,) = searched.fits
    part = cast(FormulaTrend, fit.form.formula)
    curves = linked(
        part.formula.curves(np.vstack([part.reference, best.parameters]), part.inputs.of(fit.rows.points)), part.link
    )
    root = np.sqrt(fit.keep * fit.weighted.weight * fit.residuals.precision)
    moved = root * np.nan_to_num(curves[1] - curves[0]) / part.unit
    tangents = root[:, None] * fit.columns_of(part)[:, part.at_tangents]
    return float(np.linalg.norm(moved - tangents @ np.linalg.lstsq(tangents, moved)[0]))
