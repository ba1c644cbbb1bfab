"""The forms that are offered, their priors, and each one's mode."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from wc_bayes.infer.modal.climb import Peaks, climb, forms_of
from wc_bayes.infer.modal.pilot import calmer
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.priors import UNSEEN, Prior, ruled_out
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.reins import FAR_REACH, REACH

# Values of a trend's first parameter, and of each further one, from which it may start its climb. In prior sds.
FIRST_STARTS, FURTHER_STARTS = np.linspace(-2.4, 2.4, 9), np.linspace(-1.6, 1.6, 7)
# The least median of the log size of a fleet's trend. A few units say little of it, and a smaller one would put what
# they have in common down to chance.
FLEET_SIZE = 0.0
# A form is not fitted if, with a nat more for each row, it would still be this far behind the likeliest.
LONG_ODDS = 2.5


def offer(regressions: list[Regression], prior: Prior, spec: Specification) -> Ensemble:
    offered = [
        (at, trend.name, one.form.with_trend(trend.name))
        for at, one in enumerate(regressions)
        for trend in spec.trends_for(one.form)
    ]
    odds = np.array([prior.form_odds(form) for *_, form in offered], float)
    # Where evidence counts for little, no fit could make up for very long odds.
    likely = odds.max() - odds < LONG_ODDS + prior.trust * np.log1p(spec.n_rows / prior.trust)
    (places, trends, forms), odds = zip(*itertools.compress(offered, likely), strict=True), odds[likely]
    names = prior_names(forms)
    if spec.n_units:
        prior = prior._replace(median=prior.median | {"size": max(prior.median["size"], FLEET_SIZE)})
    mean, sd = (np.array([[part[name] for name in own] for own in names]) for part in (prior.median, prior.spread))
    if spec.known_scale:
        mean[:, NOISE], sd[:, NOISE] = 0, 1e-6
    priors = odds, mean, sd, float(prior.power), prior.law
    return Ensemble(tuple(regressions), np.array(places), trends, *priors, spec.beta, REACH, FAR_REACH)


def prior_names(forms: Sequence[Form]) -> list[list[str]]:
    """Those of each form's dynamics, of spare ones that make all the lists as long, and of UNSEEN."""
    most = max(len(form.priors) for form in forms)
    return [[*form.priors, *["unused"] * (most - len(form.priors)), *UNSEEN] for form in forms]


def find_peaks(ensemble: Ensemble, pilots: list[np.ndarray], trust: float) -> Peaks:
    """`pilots` has the dynamics of each regression's pilot."""
    found = []
    for forms, process in ensemble.by_regression(np.arange(len(ensemble.trends))):
        at = ensemble.regression_of[forms[0]]
        found.append(climb(process, _start(process, ensemble.regressions[at].form, pilots[at]), ruled_out(trust)))
    return Peaks(*map(np.concatenate, zip(*found, strict=True)))


def _start(process: ModalProcess, form: Form, pilot: np.ndarray) -> np.ndarray:
    """A law with calm rings is a narrow peak beside the broad one where the rings wander, so both are tried."""
    count, unknown = len(process.mean), np.unique(process.marginal.parameters)
    pilot = np.pad(pilot, (0, process.mean.shape[1] - len(pilot)))
    starts = np.repeat(np.array([pilot, calmer(form, pilot)])[:, None], count, axis=1)
    alone = len(process.marginal.anchor) == 1
    starts[..., unknown] = (_best_shapes(process, starts[1, 0]) if alone else process.mean)[:, unknown]
    standard = np.concatenate([(starts - process.mean) / process.sd, np.zeros_like(starts[:1])])
    standard[2][:, unknown] = standard[1][:, unknown]
    # Swings do a record's wandering, and its pilot is far nearer to the peak than either other start.
    if not form.all(Chain)[0].walks:
        return standard[0]
    heights = process.log_predictive(standard, None) - np.sum(standard**2, axis=-1) / 2
    return standard[np.argmax(heights, axis=0), np.arange(count)]


def _best_shapes(process: ModalProcess, calm: np.ndarray) -> np.ndarray:
    """Each form's dynamics, with its parameters at the best point of a grid. A trend is a few columns, so one
    factorisation serves them all."""
    marginal, trends = process.marginal, list(TRENDS.values())
    (places,), (size,) = marginal.parameters, marginal.trend_sizes
    grids = [
        np.array(list(itertools.product(*[FIRST_STARTS, *[FURTHER_STARTS] * count][:count])))
        for count in (len(trends[code].parameters) for code in process.trend)
    ]
    owners = np.repeat(np.arange(len(grids)), list(map(len, grids)))
    tried, standard = forms_of(process, owners), np.zeros((len(owners), len(calm)))
    for form, grid in enumerate(grids):
        standard[np.ix_(owners == form, places[: grid.shape[1]])] = grid
    values = np.where(np.isin(np.arange(len(calm)), places), tried.mean + tried.sd * standard, calm)
    values[:, size] = np.maximum(calm[size], 0)
    root = cholesky(marginal.covariance(calm, np.zeros((len(marginal.z), 1)))[0])
    white = lapack.dtrtrs(root, np.column_stack([marginal.z, *marginal.trend_columns(tried.trend, values)]), lower=1)[0]
    z, columns = white[:, 0], white[:, 1:].T.reshape(len(owners), -1, len(white))
    gram, seen = np.eye(columns.shape[1]) + columns @ columns.mT, columns @ z
    quadratic = np.maximum(z @ z - np.sum(seen * np.linalg.solve(gram, seen[..., None])[..., 0], axis=1), 0)
    evidence = marginal.log_evidence(values, quadratic, np.linalg.slogdet(gram)[1])
    heights = process.power * evidence - np.sum(standard**2, axis=1) / 2
    return values[[np.flatnonzero(owners == form)[np.argmax(heights[owners == form])] for form in range(len(grids))]]
