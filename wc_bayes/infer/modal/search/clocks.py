"""Finding a clock: which input is time, and how much each of the others speeds it up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from wc_bayes.infer.modal.pilot import Pilot, fit_pilot
from wc_bayes.infer.modal.search.fleet import with_spread
from wc_bayes.infer.modal.search.products import MIXES
from wc_bayes.infer.modal.search.settling import with_noise
from wc_bayes.infer.modal.specification import Specification, clocked_form
from wc_bayes.model.modal.bases import Smooth
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.units import Units
from wc_bayes.model.modal.positions import BENDS, N_TERMS, positions

MOST_INPUTS, SCREENED_ROWS = 4, 300
# The median and spread of the log of the power of time, and the sd of a stress's rate over its range.
POWER, RATE_SD = (-0.3, 0.7), 3.0
# A corner's coefficient has this share of the rate as its sd, and this much besides. On a plain scale it has that
# share of the rate as its median, as under Arrhenius's law.
CORNER_SHARE, LEAST_CORNER, ARRHENIUS = 0.12, 0.05, -0.05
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
TUNINGS, LONGEST_STEP, SETTLED = 6, 1.0, 0.02


class Screened(NamedTuple):
    """`misfit` is in nats."""

    misfit: float
    clock: Clock


def clocked(pilot: Pilot) -> Pilot | None:
    """A pilot with the same rows and link, and one curve along a clock; or None if no clock shows promise."""
    spec, u = pilot.spec, pilot.rows.points.u
    if u.shape[1] > MOST_INPUTS or not (times := _times(pilot)):
        return None
    kept = np.flatnonzero(pilot.keep)
    kept = kept[np.argsort(pilot.weighted.y[kept], kind="stable")][:: -(-len(kept) // SCREENED_ROWS)]
    points, y = pilot.rows.points.take(kept), pilot.weighted.y[kept]
    others, places = (
        np.column_stack([np.ones(len(y)), points.features]),
        positions(points.u, pilot.form.noise.log_spans),
    )
    added = _misfit(_left(np.hstack([others, places, places**2]), y), 2 * u.shape[1])
    found = [_screened(_still(pilot, at), points.u, y, others) for at in times]
    promising = [one.clock for one in sorted(found, key=lambda one: one.misfit)[:TRIED] if one.misfit < added + MARGIN]
    forms = [clocked_form(pilot.rows, spec, clock.spanning(u), pilot.form.link) for clock in promising]
    if not (trials := [paced(with_spread(fit_pilot(pilot.sample, form))) for form in forms]):
        return None
    best = max(trials, key=lambda one: one.evidence - np.log(EARLY + _clock(one.form).start))
    return paced(with_noise(best.refit(best.form.adding(*_departures(_clock(best.form), spec)))))


def paced(pilot: Pilot) -> Pilot:
    """Gauss-Newton on the clock's rates, which the model holds only to first order."""
    pilot, reach = pilot.refit(_paced(pilot, _clock(pilot.form)), calm=True), 1.0
    for _ in range(TUNINGS):
        (pace,) = pilot.form.all(Pace)
        step = pace.centres + pilot.mean_of(pace) - pace.clock.rates
        if np.abs(step).max() * reach < SETTLED:
            break
        step *= reach / max(np.abs(step).max() / LONGEST_STEP, 1)
        clock = pace.clock._replace(rates=pace.clock.rates + step).spanning(pilot.rows.points.u)
        trial = pilot.refit(_paced(pilot, clock))
        pilot, reach = (trial, reach) if trial.evidence > pilot.evidence - 1 else (pilot, reach / 3)
    return with_spread(pilot)


def _clock(form: Form) -> Clock:
    assert form.noise.clock is not None
    return form.noise.clock


def _paced(pilot: Pilot, clock: Clock) -> Form:
    """The pilot's form on this clock, with the slopes that its curve has at the rows."""
    form, chain = pilot.form, pilot.chain
    borders, rings = chain.rings.borders, chain.rings._replace(clock=clock)
    slopes = np.gradient(pilot.mean_of(chain)[chain.levels], borders)
    rate = clock.rates[1::N_TERMS, None]
    centres = np.hstack([0 * rate, np.tile(ARRHENIUS * rate * (clock.log_spans[:, None] == 0), len(BENDS))])
    sds = np.hstack([0 * rate + RATE_SD, np.tile(CORNER_SHARE * np.abs(rate) + LEAST_CORNER, len(BENDS))])
    pace = Pace(clock, np.append(POWER[0], centres), np.append(POWER[1], sds), slopes)
    form = form.without(*form.all(Pace)).swapping(chain, replace(chain, rings=rings)).adding(pace)
    for units in form.all(Units):
        form = form.swapping(units, replace(units, rings=rings))
    return replace(form, noise=form.noise._replace(clock=clock))


def _times(pilot: Pilot) -> list[int]:
    """The inputs that may be time. In a test the stresses are held at a few levels. Where they are not, the readings
    must be clean: in noisy observations a clock may fit well, but runs away beyond them."""
    spec, levels = pilot.spec, np.array([len(np.unique(own)) for own in pilot.rows.points.u.T])
    held = (levels <= min(len(pilot.keep) / LEVEL_ROWS, max(MOST_LEVELS, spec.n_units))) | (pilot.roughness < CLEAN)
    early = [spec.lead] if spec.n_units else np.flatnonzero(spec.starts < LATEST_START).tolist()
    return [at for at in early if levels[at] > 2 and np.delete(held, at).all()]


def _departures(clock: Clock, spec: Specification) -> list[Effect]:
    """Each stress's curve may part from the others as time goes by."""
    time = Smooth(clock.input, float(spec.log_spans[clock.input]), MIXES, HORIZON)
    stresses = (Smooth(at, 0.0, MIXES, HORIZON) for at in clock.stresses.tolist())
    return [Effect((time, stress), "departure", "departure", "") for stress in stresses]


def _still(pilot: Pilot, time: int) -> Clock:
    """A clock along this input that no stress changes."""
    spec = pilot.spec
    stresses = np.delete(np.arange(len(spec.anchors)), time)
    return Clock(
        time, float(spec.starts[time]), stresses, spec.log_spans[stresses], np.zeros(1 + N_TERMS * len(stresses))
    )


def _screened(clock: Clock, u: np.ndarray, y: np.ndarray, others: np.ndarray) -> Screened:
    """By least squares, for a parabola in the readings. Each stress is tried plain and as its logarithm."""
    log_time, count = np.log(np.maximum(clock.time(u), 1e-300)), len(clock.stresses)
    basis = scipy.linalg.orth(others)
    y = y - basis @ (y @ basis)

    def errors(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        exponent = np.exp(np.clip(values[0], -4, 2)) * log_time + places @ values[1:]
        reading = np.exp(exponent - exponent.max())
        reading -= reading.mean()
        columns = np.column_stack([reading, reading**2])
        return _left(columns - basis @ (basis.T @ columns), y)

    def refined(values: np.ndarray, log_spans: np.ndarray) -> Screened:
        places = positions(u[:, clock.stresses], log_spans)
        centres, sds = np.append(POWER[0], np.zeros(count)), np.append(POWER[1], np.full(count, RATE_SD))

        def penalised(values: np.ndarray) -> np.ndarray:
            found = errors(values, places)
            return np.append(found, (values - centres) / sds * np.sqrt(np.mean(found**2)))

        found = scipy.optimize.leastsq(penalised, values, ftol=0.05 / len(y), maxfev=25 * len(values), full_output=True)
        rates = np.zeros(len(clock.rates))
        rates[0], rates[1::N_TERMS] = np.clip(found[0][0], -4, 2), found[0][1:].clip(-20, 20)
        return Screened(_misfit(found[2]["fvec"], 2 + count), clock._replace(log_spans=log_spans, rates=rates))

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
