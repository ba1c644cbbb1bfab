"""The forms that a fit averages over: each trend on each scale, with its priors and the mode of its posterior."""

import itertools

import numpy as np
from scipy.linalg import lapack

from wc_bayes.infer.modal.mode import Laplace, find_modes
from wc_bayes.infer.modal.preliminary import known_noise_prior
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.marginal import Marginal, trend_codes
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.priors import FUTURE, Normal, Prior, ruled_out
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.winsorising import FAR_LIMIT, LIMIT

# Values of a trend's first parameter, and of each further one, from which its optimisation may start. In prior sds.
FIRST_STARTS, FURTHER_STARTS = np.linspace(-2.4, 2.4, 9), np.linspace(-1.6, 1.6, 7)
# A second start has innovations this much smaller, in logs, as they may have been imitating the trend.
CALMER = 2.5
# A form is not fitted if, with a nat more for each row, it would still be this far behind the likeliest.
LONG_ODDS = 2.5


def candidates(regressions: list[Regression], prior: Prior, spec: Specification) -> Ensemble:
    offered = [
        (at, one.form.with_trend(trend.name))
        for at, one in enumerate(regressions)
        for trend in spec.trends_for(one.form)
    ]
    odds = np.array([sum(prior.odds[name] for name in form.odds_names()) for _, form in offered], float)
    # Where evidence counts for little, no fit could make up for very long odds.
    likely = odds.max() - odds < LONG_ODDS + prior.cap * np.log1p(spec.n_rows / prior.cap)
    places, forms = zip(*itertools.compress(offered, likely), strict=True)
    normals = prior.normals | ({} if spec.noise is None else {"noise_change": Normal(0.0, 0.0)})
    each = [
        Normal.stacked(map((normals | known_noise_prior(spec, form)).__getitem__, names))
        for form, names in zip(forms, prior_names(forms), strict=True)
    ]
    future = Normal(*(np.tile(one, (len(forms), 1)) for one in Normal.stacked(normals[name] for name in FUTURE)))
    # Past the data, a slow clock reads what faster ones have, and the noise there has been seen.
    future.mean[[form.pace is not None for form in forms], list(FUTURE).index("noise_change")] = 0
    return Ensemble(
        regressions=tuple(regressions),
        regression_of=np.array(places),
        trends=tuple(form.trend for form in forms),
        odds=odds[likely],
        prior=Normal(*np.array(each).swapaxes(0, 1)),
        future=future,
        power=float(prior.power),
        by_smoothness=prior.by_smoothness,
        beta=spec.beta,
        limit=LIMIT,
        far_limit=FAR_LIMIT,
    )


def prior_names(forms: tuple[Form, ...]) -> list[list[str]]:
    """Those of each form's `Draws.values`. Whatever follows the hyperparameters has standard ones."""
    width = max(len(form.hyperparameters) + form.n_drawn for form in forms)
    return [
        [one.prior for one in form.hyperparameters] + ["standard"] * (width - len(form.hyperparameters))
        for form in forms
    ]


def laplace_approximations(ensemble: Ensemble, preliminary: list[np.ndarray], cap: float) -> Laplace:
    """Over each form's `Draws.values`. `preliminary` has the hyperparameters of each regression's preliminary fit."""
    count, width = ensemble.prior.mean.shape
    found = Laplace(np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1)), np.zeros(count))
    for at in np.unique(ensemble.regression_of):
        forms, regression = np.flatnonzero(ensemble.regression_of == at), ensemble.regressions[at]
        size = max(len(ensemble.forms[form].hyperparameters) for form in forms)
        prior, trends = Normal(*(one[forms, :size] for one in ensemble.prior)), trend_codes(*ensemble.trends)[forms]
        starts = _starts(regression, trends, prior, preliminary[at][:size], ensemble.power)
        own = find_modes(regression.marginal, trends, prior, starts, ensemble.power, ruled_out(cap))
        found.centre[forms, :size], found.factor[forms, :size, :size], found.evidence[forms] = own
    return found


def _starts(regression: Regression, trends: np.ndarray, prior: Normal, fitted: np.ndarray, power: float) -> np.ndarray:
    """A law with small innovations is a narrow mode beside the broad one with large ones, so both are tried."""
    form, marginal, size = regression.form, regression.marginal, len(fitted)
    innovations = [form.places_of(trend)[name] for trend in form.trends for name in trend.priors]
    starts = np.array([prior.mean] * 3)
    starts[:2, :, :size] = np.array([fitted, fitted - CALMER * np.isin(np.arange(size), innovations)])[:, None]
    if len(form.trends) == 1 and prior.mean.shape[1] > size:
        starts[..., size:] = _best_shapes(marginal, trends, prior, starts[1, 0, :size], power)
    # Autoregressive terms do the innovations' work, and the preliminary fit is then far the nearest to the mode.
    if not form.trends[0].walks:
        return starts[0]
    named = marginal.unpack(starts)
    values = power * marginal.log_evidence(named, *marginal.terms(trends, named))
    return starts[
        np.argmax(values - np.sum(((starts - prior.mean) / prior.sd) ** 2, axis=-1) / 2, axis=0), np.arange(len(trends))
    ]


def _best_shapes(marginal: Marginal, trends: np.ndarray, prior: Normal, calm: np.ndarray, power: float) -> np.ndarray:
    """Each trend's best parameters on a grid. A trend is a few columns, so one factorisation serves them all."""
    counts, size = [len(list(TRENDS.values())[code].parameters) for code in trends], len(calm)
    axes = [[*[FIRST_STARTS, FURTHER_STARTS][:count], *[np.zeros(1)] * (max(counts) - count)] for count in counts]
    grids = [np.array(list(itertools.product(*own))) for own in axes]
    owners, standard = np.repeat(np.arange(len(grids)), list(map(len, grids))), np.concatenate(grids)
    parameters = prior.mean[owners, size:] + prior.sd[owners, size:] * standard
    # The trend's scale, which comes last, is at least the target's sd.
    named = marginal.unpack(np.hstack([np.tile(np.append(calm[:-1], max(calm[-1], 0)), (len(owners), 1)), parameters]))
    lower = cholesky(marginal.covariance(marginal.unpack(calm), np.zeros((len(marginal.z), 1)))[0])
    white = lapack.dtrtrs(
        lower, np.column_stack([marginal.z, *marginal.trend_columns(trends[owners], named)]), lower=1
    )[0]
    z, columns = white[:, 0], white[:, 1:].T.reshape(len(owners), -1, len(white))
    gram, seen = np.eye(columns.shape[1]) + columns @ columns.mT, columns @ z
    quadratic = np.maximum(z @ z - np.sum(seen * np.linalg.solve(gram, seen[..., None])[..., 0], axis=1), 0)
    values = (
        power * marginal.log_evidence(named, quadratic, np.linalg.slogdet(gram)[1]) - np.sum(standard**2, axis=1) / 2
    )
    return parameters[[np.flatnonzero(owners == form)[np.argmax(values[owners == form])] for form in range(len(grids))]]
