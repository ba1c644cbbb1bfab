"""The one routine for every likelihood that is not Gaussian: expectation propagation (Minka, 2001).

Each such reading gets a Gaussian pseudo-observation, chosen so that the curve at its row has the mean and the variance
that the true likelihood would give it. The statistics and the model then stay as they are. A censored reading that lies
far past its limit, where the curve is anyway, ends up weighing nothing.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.infer.modal.preliminary import PreliminaryFit, PseudoObservations, fit_sample, optimised
from wc_bayes.model.forecast import GAUSSIAN
from wc_bayes.model.likelihoods.base import Cavity, Likelihood, Tilted
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import FLAT
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.model.rings import Observed, Training, add_fields

ROUNDS, DAMPING, SETTLED, SETTLED_LEVERAGE = 15, 0.7, 0.02, 0.05
# The rounds in which the likelihood's own parameters are estimated anew. So are the scales of any local block, if the
# search measured those against a Gaussian noise that the likelihood lacks.
ESTIMATING = (0, 1, 3, 6)
# A reading that the search did not see starts at this share. With more, a run of censored readings at their limit would
# bend the curve to lie along it, and it would stay there.
LEAST_SHARE = 1e-6
# So small a share of such rows leaves the shape of the noise as it is.
FEW = 0.02
# Of very many rows, none says much about the curve, so its cavity is the curve with only this variance.
LARGE_SAMPLE_VARIANCE = 1e-4


def approximated(fit: PreliminaryFit, rows: Observed, keep: np.ndarray, rounds: int = ROUNDS) -> PreliminaryFit:
    """The fit's form under its likelihood, for these `rows`. Until now it may have seen only some, or other values."""
    likelihood, hidden = fit.spec.likelihood, np.flatnonzero(fit.spec.likelihood.approximated(rows))
    readings = rows.take(hidden)
    sample = fit.sample._replace(rows=fit.spec.for_search(rows), keep=keep)
    form = fit.form
    if sample.pseudo is None:
        value = form.link._replace(centre=0.0, scale=1.0).standardise(sample.rows.y[hidden, 0])
        pseudo = PseudoObservations(hidden, value, np.where(likelihood.searched(readings), 1, LEAST_SHARE))
        sample, form = sample._replace(pseudo=pseudo), _prepared(fit, rows, len(hidden) / len(keep))
        if likelihood.known_scale and fit.spec.known_noise is None:
            sample = sample._replace(spec=fit.spec._replace(known_noise=float(np.log(fit.noise_sd))))
    found = fit
    for at in range(rounds):
        found = fit_sample(sample, form, found, local=likelihood.known_scale and at in ESTIMATING[1:])
        assert sample.pseudo is not None
        form, share, link = found.form, sample.pseudo.share, found.form.link
        value = (sample.pseudo.value - link.centre) / link.scale
        noise, leverage = 1 / found.residuals.precision[hidden], found.residuals.leverage[hidden]
        apart = np.maximum(1 - share * leverage, 1e-6)
        cavity = Cavity(value - found.residuals.values[hidden] / apart, noise * leverage / apart, noise, link)
        likelihood = likelihood.estimated(readings, cavity) if at in ESTIMATING else likelihood
        tilted = likelihood.tilted(readings, cavity)
        target, new = _matched(cavity, tilted)
        # What the evidence needs for each reading to count by its own likelihood, and not by its pseudo-observation's.
        density = (
            stats.norm.logpdf(value, cavity.mean, np.sqrt(cavity.variance + noise / share))
            + np.log(2 * np.pi * noise / share) / 2
        )
        density -= share * (np.log(2 * np.pi * noise) / 2 + np.log(link.slope(sample.rows.y[hidden, 0])))
        change = readings.weight @ (tilted.log_density - density)
        moved = np.abs(new * (target - cavity.mean) - share * (value - cavity.mean)) / np.sqrt(
            cavity.variance + noise
        ) + np.abs(new - share)
        # Many rows that each weigh a little too much, as a long tail of zeros does, add up.
        leverage_moved = readings.weight @ (np.abs(new - share) * leverage)
        if not likelihood.known_scale and fit.spec.noise is None:
            form = _with_profile(found, hidden, cavity, tilted)
        y, kept, share = sample.rows.y.copy(), (1 - DAMPING) * share, share + DAMPING * (new - share)
        y[hidden, 0] = likelihood.expected(readings, cavity, tilted)
        pseudo = PseudoObservations(
            hidden, link.centre + link.scale * (target + kept / share * (value - target)), share
        )
        sample = sample._replace(
            rows=sample.rows._replace(y=y), pseudo=pseudo, spec=sample.spec._replace(likelihood=likelihood)
        )
        if at > 1 and np.max(moved / np.maximum(new, 1)) < SETTLED and leverage_moved < SETTLED_LEVERAGE:
            break
    statistics = found.regression.statistics._replace(log_slope=found.regression.statistics.log_slope + change)
    # How far a logarithm goes on compounding rests on how far it was seen to.
    regression = replace(found.regression, statistics=statistics, height=fit.regression.height)
    return replace(found, sample=sample, regression=regression, evidence=found.evidence + change)


def approximated_over_all(training: Training, output: int, fit: PreliminaryFit) -> PreliminaryFit:
    """With the statistics of all the rows, each approximated around the fit's curve. That is one Newton step."""
    if fit.form.local:
        raise ValueError(
            f'likelihood="{fit.spec.likelihood.name}" takes a fleet, or a series whose errors persist, only up to '
            "10,000 rows, since each row's approximation depends on its neighbours; sum the counts over longer "
            "periods, or fit the latest rows"
        )
    mean = fit.weights()
    summarise = partial(_summarised, fit.form, mean, fit.spec.likelihood, fit.noise_sd**2, output)
    return optimised(
        replace(fit, regression=replace(fit.regression, statistics=training.reduce(summarise, add_fields)))
    )


def _matched(cavity: Cavity, tilted: Tilted) -> tuple[np.ndarray, np.ndarray]:
    """The value and the share of the pseudo-observations that move the cavities as the readings do."""
    curvature = np.maximum(tilted.curvature, LEAST_SHARE / (cavity.noise + LEAST_SHARE * cavity.variance))
    share = cavity.noise * curvature / np.maximum(1 - curvature * cavity.variance, 1e-9)
    return cavity.mean + tilted.slope / curvature, share


def _summarised(
    form: Form, mean: np.ndarray, likelihood: Likelihood, noise: float, output: int, rows: Observed
) -> Statistics:
    rows = rows.output(output).take(form.noise.is_open(rows.points))
    curve, weighted = form.curve(rows.points, mean), form.weigh(likelihood.for_search(rows))
    curve = curve + (baseline := form.baseline(rows.points))
    cavity = Cavity(curve, 0 * curve + LARGE_SAMPLE_VARIANCE, noise / weighted.precision, form.link)
    tilted = likelihood.tilted(rows, cavity)
    value, share = _matched(cavity, tilted)
    found = form.summarise(weighted._replace(y=value - baseline, weight=rows.weight * share))
    # As in `approximated`, so that the evidence of two forms can be compared.
    gaussian = -share * (np.log(2 * np.pi * noise) + (value - curve) ** 2 / cavity.noise) / 2
    return found._replace(log_slope=float(rows.weight @ (tilted.log_density - gaussian)))


def _prepared(fit: PreliminaryFit, rows: Observed, share: float) -> Form:
    """Without what the search estimated of the noise, unless only a small `share` of the rows were left out of that."""
    form, known = fit.form, fit.spec.likelihood.known_scale
    noise, terms = form.noise._replace(profile=FLAT), form.autoregressive
    noise = noise if share < FEW else noise._replace(shape=GAUSSIAN.repeated(3), rare=False)
    if known and noise.timetable:
        noise = noise._replace(timetable=noise.timetable._replace(log_size=0 * noise.timetable.log_size))
    if terms:
        # Each row needs a ring, whether the search saw it or not.
        times = np.unique(terms.time(rows.points.u[:, terms.input]))
        volatility, bursts = (np.interp(times, terms.times, own) for own in (terms.volatility, terms.bursts))
        terms = replace(terms, times=times, volatility=volatility, bursts=bursts)
        terms = replace(terms, volatility=np.ones(len(times)), bursts=0 * times, ahead=np.ones(2)) if known else terms
    return replace(form, noise=noise, autoregressive=terms)


def _with_profile(fit: PreliminaryFit, hidden: np.ndarray, cavity: Cavity, tilted: Tilted) -> Form:
    """After a Newton step for the noise's profile, in which a reading has as much say as it has information."""
    noise, errors, say = fit.form.noise, fit.scores.copy(), fit.rows.weight.copy()
    errors[hidden] = np.abs(tilted.slope) / np.sqrt(np.maximum(tilted.curvature, 1e-300))
    say[hidden] *= tilted.curvature * (cavity.variance + cavity.noise)
    position = noise.position(fit.rows.points.u)
    errors *= np.exp(np.interp(position, KNOTS, noise.profile))
    return replace(
        fit.form,
        noise=noise._replace(profile=fit.centred(fit_profile(position[fit.keep], errors[fit.keep], say[fit.keep]))),
    )
