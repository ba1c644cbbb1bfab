"""Finding a clock: which input is time, and how much each of the others speeds it up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from wc_bayes.infer.modal.layout import clocked_form
from wc_bayes.infer.modal.preliminary import PreliminaryFit, fit_sample
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.pacing import paced
from wc_bayes.infer.modal.search.products import MIXES
from wc_bayes.infer.modal.search.units import with_spread
from wc_bayes.infer.optimiser import maximise
from wc_bayes.model.modal.bases import Smooth
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.positions import N_TERMS, positions
from wc_bayes.model.modal.priors import CLOCK_POWER, CLOCK_RATE_SD
from wc_bayes.model.modal.specification import Specification

MOST_INPUTS, SCREENED_ROWS = 4, 300
# Where the screening starts.
POWERS, RATES = np.log([0.3, 1.0]), np.array([-6, -3, -1, 1, 3, 6.0])
# What each coefficient of the screening costs, and how far a clock may then fall short of inputs that add, in nats.
TERM_COST, MARGIN = 1.5, 10.0
# A held stress has at most so many levels, with so many rows each. Clean readings scatter by this share of their sd.
MOST_LEVELS, LEVEL_ROWS, CLEAN = 12, 3, 0.05
# Time starts near zero: at most this many ranges above it. So many inputs are tried as time.
LATEST_START, TRIED = 0.5, 2
# The odds that an input is time fall as one over its start plus this.
EARLY = 0.01
# How far past the data, in ranges, a departure from the one curve goes on.
HORIZON = 1.0
DIFFERENCE_STEP = 1e-6


class Screened(NamedTuple):
    """`misfit` is in nats."""

    misfit: float
    clock: Clock


def clocked(fit: PreliminaryFit, roughness: float) -> list[PreliminaryFit]:
    """Fits with the same rows and link, and one curve along a clock, if any clock shows promise.

    `roughness` is the least that any form has left.
    """
    spec, u = fit.spec, fit.rows.points.u
    if 1 + len(spec.stresses_beside(spec.lead)) > MOST_INPUTS or not (times := _times(fit, roughness)):
        return []
    kept = np.flatnonzero(fit.keep)
    kept = kept[np.argsort(fit.weighted.y[kept], kind="stable")][:: -(-len(kept) // SCREENED_ROWS)]
    points, y = fit.rows.points.take(kept), fit.weighted.y[kept]
    beside = np.delete(points.u, [spec.lead, *spec.stresses_beside(spec.lead)], axis=1)
    others = np.column_stack([np.ones(len(y)), points.features, beside])
    places = positions(points.u, fit.form.noise.log_spans)
    added = _misfit(_left(np.hstack([others, places, places**2]), y), 2 * u.shape[1])
    found = [_screened(_still(fit, at), points.u, y, others) for at in times]
    promising = [one.clock for one in sorted(found, key=lambda one: one.misfit)[:TRIED] if one.misfit < added + MARGIN]
    forms = [clocked_form(fit.rows, spec, clock.spanning(u), fit.form.link) for clock in promising]
    if not (trials := [paced(with_spread(fit_sample(fit.sample, form))) for form in forms]):
        return []
    best = max(trials, key=lambda one: one.evidence - np.log(EARLY + _clock(one.form).start))
    effects = *best.form.effects, *_departures(_clock(best.form), spec)
    best = paced(with_noise(best.refit(replace(best.form, effects=effects))))
    # A few levels can hardly tell Arrhenius's law from a power law, which part beyond them. So both are kept.
    clock, starts = _clock(best.form), spec.starts[_clock(best.form).stresses]
    if not (plain := (clock.log_spans == 0) & (starts > 0)).any():
        return [best]
    spans, rates = clock.log_spans.copy(), clock.rates.copy()
    spans[plain] = np.log1p(1 / starts[plain])
    rates[1:].reshape(-1, N_TERMS)[plain, 1:] = 0
    return [best, paced(best, clock._replace(log_spans=spans, rates=rates).spanning(u))]


def _clock(form: Form) -> Clock:
    assert form.noise.clock is not None
    return form.noise.clock


def _times(fit: PreliminaryFit, roughness: float) -> list[int]:
    """The inputs that may be time. In a test the stresses are held at a few levels. Where they are not, the readings
    must be clean: in noisy observations a clock may fit well, but runs away beyond them."""
    spec, levels = fit.spec, np.array([len(np.unique(own)) for own in fit.rows.points.u.T])
    few = levels <= min(len(fit.keep) / LEVEL_ROWS, max(MOST_LEVELS, spec.n_units))
    held = few | (fit.roughness < CLEAN)
    early = [spec.lead] if spec.n_units else np.flatnonzero(spec.starts < LATEST_START).tolist()
    # Among clean curves at a few levels of a stress, as in a pump's chart, an input that starts late may be scaled too.
    late = [at for at in np.flatnonzero(~few).tolist() if roughness < CLEAN and not spec.n_units and at not in early]
    found = [at for at in early if levels[at] > 2 and held[spec.stresses_beside(at)].all()]
    return found + [at for at in late if few[spec.stresses_beside(at)].all()]


def _departures(clock: Clock, spec: Specification) -> tuple[Effect, ...]:
    """Each stress's curve may part from the others as time goes by."""
    time = Smooth(clock.input, float(spec.log_spans[clock.input]), MIXES, HORIZON)
    stresses = (Smooth(at, 0.0, MIXES, HORIZON) for at in clock.stresses.tolist())
    return tuple(Effect((time, stress), "departure", "departure", "") for stress in stresses)


def _still(fit: PreliminaryFit, time: int) -> Clock:
    """A clock along this input that no stress changes."""
    spec = fit.spec
    stresses = np.array(spec.stresses_beside(time))
    rates = np.zeros(1 + N_TERMS * len(stresses))
    return Clock(time, float(spec.starts[time]), stresses, spec.log_spans[stresses], rates)


def _screened(clock: Clock, u: np.ndarray, y: np.ndarray, others: np.ndarray) -> Screened:
    """By least squares, for a parabola in the readings. Each stress is tried plain and as its logarithm."""
    log_time, count = np.log(np.maximum(clock.time(u), 1e-300)), len(clock.stresses)
    # Where time starts late, the curves need not start together.
    stresses = u[:, clock.stresses if clock.start >= LATEST_START else []]
    basis = scipy.linalg.orth(np.hstack([others, stresses, stresses**2]))
    y = y - basis @ (y @ basis)

    def errors(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        exponent = np.exp(values[0]) * log_time + places @ values[1:]
        reading = np.exp(exponent - exponent.max())
        reading -= reading.mean()
        columns = np.column_stack([reading, reading**2])
        return _left(columns - basis @ (basis.T @ columns), y)

    def refined(values: np.ndarray, log_spans: np.ndarray) -> Screened:
        places = positions(u[:, clock.stresses], log_spans)
        centres = np.append(CLOCK_POWER.mean, np.zeros(count))
        sds = np.append(CLOCK_POWER.sd, np.full(count, CLOCK_RATE_SD))

        def log_posterior(at: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            here, standard = errors(at[0], places), (at - centres) / sds
            slopes = (
                np.array([errors(moved, places) - here for moved in at + DIFFERENCE_STEP * np.eye(1 + count)])
                / DIFFERENCE_STEP
            )
            precision = len(y) / (here @ here + 1e-300)
            value = -_misfit(here, 2 + count) - np.sum(standard**2, axis=1) / 2
            return (
                value,
                -precision * slopes @ here - standard / sds,
                (precision * slopes @ slopes.T + np.diag(sds**-2))[None],
            )

        limits = np.append(-4, np.full(count, -20)), np.append(2, np.full(count, 20))
        found = maximise(log_posterior, values[None], tolerance=0.02, longest=2.0, limits=limits)
        rates = 0 * clock.rates
        rates[0], rates[1::N_TERMS] = found.position[0, 0], found.position[0, 1:]
        return Screened(-found.value.item(), clock._replace(log_spans=log_spans, rates=rates))

    start, plain = np.zeros(1 + count), u[:, clock.stresses]
    for at in range(1, 1 + count):
        tried = [np.r_[power, start[1:at], rate, start[at + 1 :]] for power in POWERS for rate in RATES]
        start = min(tried, key=lambda values: np.sum(errors(values, plain) ** 2))
    best = refined(start, 0 * clock.log_spans)
    for at in np.flatnonzero(clock.log_spans).tolist():
        log_spans = np.where(np.arange(count) == at, clock.log_spans, best.clock.log_spans)
        rates = best.clock.rates
        best = min(best, refined(np.append(rates[0], rates[1::N_TERMS]), log_spans), key=lambda one: one.misfit)
    return best


def _left(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y - columns @ np.linalg.lstsq(columns, y)[0]


def _misfit(errors: np.ndarray, n_terms: int) -> float:
    return float(len(errors) / 2 * np.log(np.sum(errors**2) + 1e-300) + TERM_COST * n_terms)
