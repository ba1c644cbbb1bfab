"""The fit of a user's formula: find its best values, search what it leaves, and hand both to the engine."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.candidates import candidates
from wc_bayes.infer.modal.least_squares import TRIED, Point, Problem, descend, from_prior
from wc_bayes.infer.modal.mode import Laplace, find_modes
from wc_bayes.infer.modal.output import Searched, search_output
from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.faults import plausible
from wc_bayes.infer.svi import Run
from wc_bayes.model.formula import Formula
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.marginal import trend_codes
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend, formula_inputs
from wc_bayes.model.modal.priors import FORMULA_PRIORS
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.posterior import Check, OutputFit
from wc_bayes.model.rings import Observed, Training
from wc_bayes.names import list_names

# The rows on which its best values are first sought, and on which its knots are chosen.
FIRST_ROWS, BASIS_ROWS = 256, 2048
# Curves are drawn at each of these multiples of the posterior's sd. At most so many are kept, while they add this much.
WIDTHS, CURVES_EACH, MOST_KNOTS, LEAST_NEW = np.array([1, 3, 10, 30]), 48, 48, 1e-7
# Between the knots, its curves may be off by this share of the noise.
MOST_ERROR = 0.1
# In the search, the rows may move its parameters by about this many of their sds.
FREEDOM = 100.0
# A reading this many sds off has half of its weight in the first fit.
ROBUST_SDS = 3.0
# Another mode matters within so many nats of the best, if the way between them is worse than both by as many.
RIVAL_NATS, APART_SDS = 3.0, 3.0
# A guide that has shrunk to this share of the Laplace approximation is held in by a bend of the posterior.
SHRUNK = 0.5
# The data do not fix what keeps this share of its prior's sd.
UNFIXED = 0.8
STEPS, ROUNDS = 400, 3


class Written(NamedTuple):
    """The user's formula, with `lowest` and `stretch` as in `FormulaTrend`, and the target's `link`."""

    formula: Formula
    lowest: np.ndarray
    stretch: np.ndarray
    link: Link

    def inputs(self, rows: Observed) -> np.ndarray:
        return formula_inputs(rows.points.u, self.lowest, self.stretch)


def fit_formula(
    training: Training, spec: Specification, written: Written, run: Run, engine: str
) -> tuple[OutputFit, Searched]:
    generator = np.random.default_rng(run.seed)
    draws = written.formula.from_prior(TRIED, generator)
    problem = _first_problem(
        training.sample, spec, written, np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2
    )
    found = from_prior(problem, draws, generator)
    best, rival = _robust(problem, found.parameters[:1]), _second_mode(problem, found)
    errors = problem.errors(written.formula.curves(best.parameters, problem.rows))[0]
    unit = max(float(np.quantile(np.abs(errors), 0.8)) / 1.28, 1e-11 * float(np.abs(problem.target).max()), 1e-100)
    # If the search moves the parameters far, the knots may no longer serve.
    for _ in range(2):
        part = _part(written, training.sample, best, unit, generator)
        link = Warp(scale=unit / float(written.link.scale[0]))
        searched = search_output(training, spec._replace(formula=(part, link)), 0)
        ensemble, modes, best = _joint_mode(searched, best, problem.prior_sd)
        if (error := _error(ensemble, training.sample, modes, generator)) < MOST_ERROR:
            break
    fit = average(ensemble, modes, searched.prior.cap, run._replace(steps=run.steps or STEPS), engine)
    rough = "the formula's curve changes too abruptly with its parameters for the fit to follow it; smooth its corners"
    exact = Check("formula between its knots", error, MOST_ERROR, "" if error < MOST_ERROR else rough)
    checks = (*fit.record.checks, rival, _unfixed(ensemble, problem.prior_sd), exact, _ridge(fit))
    return replace(fit, record=fit.record._replace(checks=checks)), searched


def _first_problem(sample: Observed, spec: Specification, written: Written, prior_sd: np.ndarray) -> Problem:
    y, keep = sample.y[:, 0], plausible(sample.y[:, 0])
    rows = sample.take(keep if spec.censored is None else keep & (sides(y, spec.censored[0]) == 0))
    rows = rows.take(slice(None, None, -(-len(rows.y) // FIRST_ROWS)))
    weight = np.ones(len(rows.y)) if rows.points.sigma is None else np.median(rows.points.sigma) / rows.points.sigma
    target, x = weight * written.link.restore(rows.y)[:, 0], written.inputs(rows)
    rest = 1e-24 * float(target @ target) + 1e-200
    return Problem(written.formula, x, weight, target, rest, len(target), np.maximum(prior_sd, 1e-100))


def _robust(problem: Problem, start: np.ndarray) -> Point:
    """Bad readings must not drag it so far that the search cannot tell them."""
    for _ in range(ROUNDS):
        errors = problem.errors(problem.formula.curves(start, problem.rows))[0]
        weight = (1 + (errors / (ROBUST_SDS * np.quantile(np.abs(errors), 0.7) + 1e-300)) ** 2) ** -0.5
        found = descend(problem._replace(mixing=problem.mixing * weight, target=problem.target * weight), start)
        start = found.parameters
    return found


def _part(written: Written, sample: Observed, best: Point, unit: float, generator: np.random.Generator) -> FormulaTrend:
    centre, factor = best.parameters[0], best.factor()
    rows = np.unique(written.inputs(sample), axis=0)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, BASIS_ROWS).round().astype(int))]
    empty = np.empty((0, 0))
    part = FormulaTrend(*written[:3], float(written.link.centre[0]), unit, centre, centre, factor, *[empty] * 5)
    tried = (
        centre
        + np.repeat(WIDTHS, CURVES_EACH)[:, None]
        * generator.standard_normal((len(WIDTHS) * CURVES_EACH, len(centre)))
        @ factor.T
    )
    curves = part.departures(tried, rows)
    tried, curves = (one[(np.abs(curves) < 1e100).all(axis=1)] for one in (tried, curves))
    sizes = np.hypot(1, np.linalg.norm(curves, axis=1))
    basis, triangle, order = scipy.linalg.qr(curves.T / sizes, mode="economic", pivoting=True)
    count = int(np.clip(np.sum(np.abs(triangle.diagonal()) > LEAST_NEW), 1, MOST_KNOTS))
    knots, chosen = scipy.linalg.qr(basis[:, :count].T, mode="r", pivoting=True)[1][:count], order[:count]
    mixes = np.linalg.pinv(curves[chosen][:, knots].T / sizes[chosen]) / sizes[chosen, None]
    part = replace(part, knots=rows[knots], curves=tried[chosen], mixes=mixes)
    return replace(part, spread=_free(part, best))


def _free(part: FormulaTrend, best: Point) -> np.ndarray:
    """The `spread` with which the rows may move its parameters from the centre."""
    return part.tangents(part.knots) @ np.linalg.solve(part.factor, best.factor(FREEDOM**-2))


def _projected(fit: PreliminaryFit, part: FormulaTrend, best: Point) -> Regression:
    """With the part in place of the fit's own, and with the other parts less their least-squares fit by its tangents.

    What the priors hold counts as further rows, so a parameter that the data do not fix takes nothing.
    """
    form, sums, old = fit.form, fit.regression.statistics, cast(FormulaTrend, fit.form.formula)
    knots, tangents = np.arange(form.n_weights)[form.weights_of(old)][old.at_knots], part.tangents(part.knots)
    # A period that had to be searched for may be no more than the shape of what the formula misses.
    searched = [cycle for cycle in form.cycles if not cycle.clock and fit.spec.frequencies is None]
    missed = np.repeat(
        [one in (*form.trends, *form.drivers, *searched) for one in form.parts], [one.size for one in form.parts]
    )
    missed[form.weights_of(old).start] = True
    sigma, seen = fit.rows.points.sigma, fit.design[:, knots] @ tangents
    weight = fit.keep * fit.weighted.weight * (1 if sigma is None else (np.median(sigma) / sigma) ** 2)
    weighted = seen.T * weight * np.median(fit.residuals.precision)
    held = part.factor.T * best.held[0] @ part.factor
    projection = -np.linalg.solve(weighted @ seen + held, weighted @ fit.design * missed)
    change = np.eye(form.n_weights)
    change[knots] += tangents @ projection
    sums = sums._replace(xx=change.T @ sums.xx @ change, xy=sums.xy @ change, zx=sums.zx @ change)
    new = replace(part, spread=part.spread[:, :0], projection=projection)
    return replace(fit.regression, form=replace(form, formula=new), statistics=sums)


def _joint_mode(searched: Searched, best: Point, prior_sd: np.ndarray) -> tuple[Ensemble, Laplace, Point]:
    """In turn: the other hyperparameters with the formula linearised and integrated out, and then the formula."""
    (fit,), prior, start = searched.fits, searched.prior, None
    prior = prior._replace(power=1.0, normals=prior.normals | FORMULA_PRIORS, by_smoothness=0 * prior.by_smoothness)
    part = cast(FormulaTrend, fit.form.formula)
    for _ in range(ROUNDS):
        ensemble = candidates([regression := _projected(fit, part, best)], prior, fit.spec)
        marginal, (mean, sd) = regression.marginal, ensemble.prior
        assert (term := marginal.formula) is not None
        root = term.root * part.unit
        z, columns = marginal.z - root @ part.departures(best.parameters, part.knots)[0], root @ _free(part, best)
        linear = marginal._replace(z=z, fixed=marginal.fixed + columns @ columns.T)
        start = np.clip(fit.values[: mean.shape[1]], mean - 3 * sd, mean + 3 * sd) if start is None else start
        start = (modes := find_modes(linear, trend_codes(*ensemble.trends), ensemble.prior, start)).centre
        named = marginal.unpack(start[0])
        lower = cholesky(marginal.covariance(named, np.zeros((len(z), 1)))[0])
        mixing, target = (lapack.dtrtrs(lower, one, lower=1)[0] for one in (term.root, marginal.z))
        rest, count = marginal.squares(named, 0.0) + marginal.prior_count, marginal.n_rows + marginal.prior_count
        problem = Problem(part.formula, part.knots, mixing, target + mixing @ term.reference, rest, count, prior_sd)
        best = descend(problem, best.parameters)
        part = replace(part, centre=best.parameters[0], factor=best.factor())
    return candidates([_projected(fit, part, best)], prior, fit.spec), modes, best


def _error(ensemble: Ensemble, sample: Observed, modes: Laplace, generator: np.random.Generator) -> float:
    """That of a typical draw's curve, over the rows, as a share of the noise."""
    part = cast(FormulaTrend, ensemble.regressions[0].form.formula)
    rows = sample.take(slice(None, None, -(-len(sample.y) // BASIS_ROWS)))
    tried = part.parameters(generator.standard_normal((32, len(part.centre))))
    with np.errstate(all="ignore"):
        exact = part.departures(tried, part.inputs(rows.points))
        errors = exact - part.departures(tried, part.knots) @ part.columns(rows.points)[:, part.at_knots].T
        sizes = np.nan_to_num(np.sqrt(np.mean(errors**2, axis=1)), nan=np.inf)
    return float(np.median(sizes) / np.exp(modes.centre[0, NOISE]))


def _second_mode(problem: Problem, found: Point) -> Check:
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
            apart = [
                key for key, both in sites.items() if not np.allclose(both[0], both[1], rtol=0.05, atol=0)
            ] or list(sites)
            fitted, rival = (", ".join(f"{key} = {_digits(sites[key][at])}" for key in apart) for at in (0, 1))
            problem_words = (
                f"the formula fits about as well with {rival} as with {fitted}, and the intervals cover only the "
                "latter; narrow the priors to the one that you mean"
            )
            return Check(name, float(behind), RIVAL_NATS, problem_words)
    return Check(name, np.inf, RIVAL_NATS, "")


def _digits(values: np.ndarray) -> str:
    return np.array2string(np.asarray(values), formatter={"float": "{:.3g}".format})


def _ridge(fit: OutputFit) -> Check:
    """A Gaussian fits only a short stretch of a curved ridge, and NUTS too may explore no more."""
    part = cast(FormulaTrend, fit.process.forms[0].formula)  # type: ignore[union-attr]
    # With no other trend, the formula's parameters are the last of the hyperparameters.
    kept = np.linalg.norm(part.factor @ fit.guide.factor[0, -len(part.centre) :], axis=1) / np.linalg.norm(
        part.factor, axis=1
    )
    names = list(dict.fromkeys(np.array(part.formula.owners)[kept < SHRUNK].tolist()))
    problem = (
        f"the formula's {list_names(names)} trade off along a curved ridge, so their intervals may be up to "
        f"{1 / kept.min():.0f} times too narrow; write it in parameters that the data fix one by one, such as its "
        "value in the middle of the data"
    )
    return Check("Laplace's sd over the guide's", float(1 / kept.min()), 1 / SHRUNK, problem if names else "")


def _unfixed(ensemble: Ensemble, prior_sd: np.ndarray) -> Check:
    """By the Laplace approximation, which follows a ridge farther than SVI does."""
    part = cast(FormulaTrend, ensemble.forms[0].formula)
    axes, sizes, _ = np.linalg.svd(part.factor / prior_sd[:, None])
    loose = np.sum(axes[:, sizes > UNFIXED] ** 2, axis=1) > 0.1
    names = list(dict.fromkeys(np.array(part.formula.owners)[loose].tolist()))
    problem = f"the data do not fix the formula's {list_names(names)}, so the answer there rests on the priors"
    return Check("share of a prior's sd that is left", float(sizes[0]), UNFIXED, problem if names else "")
