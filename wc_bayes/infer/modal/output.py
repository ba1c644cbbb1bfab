"""The fit of one output up to its forms: search the sample, apply the likelihood, and sum all the rows."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.approximation import approximated, approximated_over_all
from wc_bayes.infer.modal.noise import fit_shape, profile_factor
from wc_bayes.infer.modal.passes import over_all_rows
from wc_bayes.infer.modal.preliminary import PreliminaryFit, best_of
from wc_bayes.infer.modal.search.order import Found, search
from wc_bayes.infer.modal.search.timetable import find_timetable
from wc_bayes.infer.modal.search.units import volatility_of
from wc_bayes.infer.modal.traits import is_irregular, traits_of
from wc_bayes.model.forecast import GAUSSIAN
from wc_bayes.model.likelihoods.censored import Censored
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.priors import Prior, learned_table, prior_for, ruled_out
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.rings import Observed, Training

# A scale is dropped if its preliminary fit would be ruled out even with this many nats more. A law may gain those,
# though not in a high-frequency series.
FAR_BEHIND = 30.0
# A kind of noise with less than this share would be missed, or doubled, by the few draws that predictions mix.
RARE_KIND = 0.03
# The curve inside the data is smoothed at the estimated scales, so the noise beside it may be only this uncertain.
MOST_NOISE_SD = 0.3


class Aside(NamedTuple):
    """One output's bad readings: which rows of the sample they are, and where there are more rows, how to tell."""

    in_sample: np.ndarray
    total: int
    tell: Callable[[Observed], np.ndarray] | None = None


class Searched(NamedTuple):
    """What was `found` in the rows of the sample that were `seen`, and the `fits` on the scales worth going on with.

    Those have the statistics of all the rows. `scores` are of the whole sample, and 0 for a row that is bad, or was not
    seen because it is closed or censored.
    """

    found: Found
    seen: np.ndarray
    n_closed: int
    prior: Prior
    fits: list[PreliminaryFit]
    aside: Aside
    scores: np.ndarray


def search_output(training: Training, spec: Specification, output: int) -> Searched:
    rows, zero, spec = training.sample.output(output), spec.zeros[output], spec.output(output)
    if spec.censored is not None:
        spec = spec._replace(likelihood=Censored(limits := spec.censored[0]))
        # A logarithm cannot lie under a limit of zero.
        zero = np.nan if limits[0] <= zero and (rows.y <= limits[0]).any() else zero
    likelihood, searched = spec.likelihood, spec.likelihood.searched(rows)
    table = find_timetable(rows.take(searched), spec, zero)
    is_open = np.ones(len(rows.y), bool) if table is None else ~(table.closed(rows.points) & searched)
    if table is not None and not is_open.all():
        spec = spec._replace(n_rows=round(training.reduce(partial(_open_weight, table), operator.add)))
    seen, spec = is_open & searched, spec._replace(n_rows=spec.n_rows - round(rows.weight @ ~searched))
    found = search(shown := spec.for_search(rows).take(seen), spec, zero, table)
    if (
        not spec.high_frequency
        and (irregular := spec._replace(irregular=is_irregular(found.faults.fit))).high_frequency
    ):
        found = search(shown, irregular, zero, table)
    lead, bad, scores = found.faults.fit, np.zeros(len(seen), bool), np.zeros(len(seen))
    # What looks like a bad reading under Gaussian noise may be an ordinary one under another likelihood.
    bad[seen], scores[seen] = ~lead.keep & (not likelihood.known_scale), lead.scores * lead.keep

    prior = prior_for(learned_table(), traits_of(best_of(found.fits)))
    behind = FAR_BEHIND * lead.trend.walks + ruled_out(prior.cap)
    # Fits with a timing are weighed against those without by odds of their own.
    best = {bool(one.form.timing): one.evidence for one in sorted(found.fits, key=lambda one: one.evidence)}
    fits = [finished(one) for one in found.fits if (best[bool(one.form.timing)] - one.evidence) * prior.power < behind]
    aside = Aside(bad, round(rows.weight @ bad))
    if likelihood.approximated(rows).any():
        fits = [approximated(one, rows.take(is_open), ~bad[is_open]) for one in fits]
    if not searched.all():
        # The rows that are values span less than the target does, so on a scale of their own they would pass for noisy.
        values = replace(whole := best_of(fits), sample=whole.sample._replace(keep=whole.keep & searched[is_open]))
        prior = prior_for(learned_table(), traits_of(values))
    if not training.complete and likelihood.known_scale:
        fits = [approximated_over_all(training, output, one) for one in fits]
    elif not training.complete:
        fits, tell = over_all_rows(training, output, fits, found.faults)
        aside = Aside(bad, spec.n_rows - round(fits[0].regression.statistics.n_rows), tell)
    return Searched(found, seen, int(np.sum(~is_open)), prior, fits, aside, scores)


def finished(fit: PreliminaryFit) -> PreliminaryFit:
    """With what only a forecast needs: the noise's shape, the size of the steps, `uncertainty` and `volatility`."""
    form, keep, noise = fit.form, fit.keep, fit.form.noise
    shape, step_sd = fit_shape(fit.scores[keep], fit.rows.weight[keep]), float(np.linalg.norm(fit.mean_of(form.steps)))
    shape = shape if fit.spec.noise is None else GAUSSIAN.repeated(len(shape.share))
    noise = noise._replace(shape=shape, rare=bool(shape.share.min() < RARE_KIND))
    noise = noise._replace(timetable=None) if noise.timetable and noise.timetable.is_plain else noise
    trends = tuple(replace(one, step_sd=step_sd) if one is fit.trend else one for one in form.trends)
    form = replace(form, noise=noise, trends=trends, uncertainty=_uncertainty(fit), volatility=volatility_of(fit))
    return replace(fit, regression=fit.regression.updated(form=form))


def _uncertainty(fit: PreliminaryFit) -> np.ndarray:
    """From the Laplace approximations to the noise's profile and to the local block's scales."""
    profile = profile_factor(*fit.along_noise()) * (fit.spec.noise is None)
    if fit.local_covariance is None:
        return profile
    # Those scales are ratios to the noise, which falls as they rise. This is its regression on them.
    covariance = fit.local_covariance[1:, 1:]
    slopes, factor = np.linalg.solve(covariance, fit.local_covariance[0, 1:]), cholesky(covariance)
    if units := fit.form.per_unit:
        # How much the units differ in all is among the quantities that a forecast draws, so here it is held.
        shares = units.scales**2 * np.einsum("kii->k", units.kernels(fit.form.noise.innovation_profile))
        overall = shares @ factor
        factor = factor - np.outer(factor @ overall, overall) / (overall @ overall)
    noise, scales = slopes @ factor, factor + slopes @ factor
    noise /= max(np.linalg.norm(noise) / MOST_NOISE_SD, 1)
    return np.block([[profile, np.tile(noise, (len(KNOTS), 1))], [np.zeros((len(scales), profile.shape[1])), scales]])


def _open_weight(table: Timetable, rows: Observed) -> float:
    return float(rows.weight @ ~table.closed(rows.points))
