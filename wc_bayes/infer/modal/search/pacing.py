"""Gauss-Newton on a clock: its shared rates, and each unit's start and pace. The model holds them to first order."""

from dataclasses import replace
from typing import cast

import numpy as np

from wc_bayes.infer.modal.layout import FLEET_RINGS
from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.units import line_estimates, shared_shape, unit_means, with_lines, with_spread
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.unit_lines import START, UnitLines
from wc_bayes.model.modal.positions import BENDS, N_TERMS
from wc_bayes.model.modal.priors import ARRHENIUS, BEND_SHARE, CLOCK_POWER, CLOCK_RATE_SD, LEAST_BEND
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.timing import Shift, Timing
from wc_bayes.model.rings import EDGE

# The most steps, the most that one may change a rate, and the change at which they stop.
TUNINGS, LONGEST_STEP, SETTLED = 6, 1.0, 0.02
# The same for units, whose steps are this share of the full ones, and stop when the evidence changes by few nats.
UNIT_TUNINGS, LONGEST_TIMING, DAMPING, SETTLED_NATS = 12, np.array([0.15, 0.4]), 0.7, 0.5


def paced(fit: PreliminaryFit, start: Clock | None = None) -> PreliminaryFit:
    """With the shared rates at their mode, from those of the fit's own clock or of another."""
    start = start or fit.form.noise.clock
    assert start is not None
    fit, reach = fit.refit(_on_clock(fit, start)), 1.0
    for _ in range(TUNINGS):
        if np.abs(_rates_step(fit)).max() * reach < SETTLED:
            break
        trial = fit.refit(_with_rates(fit, reach))
        fit, reach = (trial, reach) if trial.evidence > fit.evidence - 1 else (fit, reach / 3)
    return with_spread(fit)


def tuned_timing(fit: PreliminaryFit) -> PreliminaryFit:
    """With the units' starts and paces at their mode, and any shared rates too.

    Every step is taken. Away from the mode the first-order evidence is too high, so it cannot judge one.
    """
    for _ in range(UNIT_TUNINGS):
        old, fit = fit, fit.refit(stepped(fit, DAMPING), local=True)
        if abs(fit.evidence - old.evidence) < SETTLED_NATS:
            break
    return fit


def with_timing(fit: PreliminaryFit, form: Form, timing: Timing, estimates: np.ndarray) -> Form:
    """The `form` on rings that span the units' own times. `estimates` are as in `UnitLines`."""
    old, rings = fit.trend.rings.borders, form.trend_along(fit.trend.rings.input).rings._replace(timing=timing)
    position, shape = rings.positions(fit.rows.points), shared_shape(fit)
    borders = np.linspace(
        position.min(), position.max(), (fit.spec.n_rings or min(readings_of_a_unit(fit) - 1, FLEET_RINGS)) + 1
    )
    inside = np.clip(borders, old[0], old[-1])
    shape = Rings(0, old).interpolated(shape, inside) + (borders - inside) * np.interp(
        inside, old, np.gradient(shape, old)
    )
    rings = rings._replace(borders=borders, on_rows=False)
    trends = tuple(replace(one, rings=rings) if one.rings.input == rings.input else one for one in form.trends)
    return with_lines(replace(form, trends=trends), UnitLines(rings, shape, estimates=estimates), fit.sample)


def readings_of_a_unit(fit: PreliminaryFit) -> int:
    """How many distinct times one of the longer units has. Finer rings than that would let the shared curve zigzag,
    and small changes of timing would then fit the noise."""
    points = fit.rows.points
    distinct = np.unique(np.column_stack([np.asarray(points.unit), points.u[:, fit.spec.lead]]), axis=0)[:, 0]
    counts = np.unique(distinct, return_counts=True)[1]
    return int(np.quantile(counts, 0.75, weights=counts, method="inverted_cdf"))


def stepped(fit: PreliminaryFit, reach: float) -> Form:
    """The form after this share of a Gauss-Newton step."""
    timing, (own, effects) = fit.form.timing, unit_means(fit)
    assert timing is not None

    def moved(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        step = new[:, START:] - old
        return old + reach * step / np.maximum(np.abs(step / LONGEST_TIMING).max(axis=1, keepdims=True), 1)

    of = {part.covariates.name: effect for part, effect in zip(fit.form.by_covariate, effects, strict=True)}
    shifts = tuple(Shift(one.covariates, moved(one.effects, of[one.covariates.name])) for one in timing.shifts)
    form = _with_rates(fit, reach) if fit.form.pace else fit.form
    timing = Timing(origin_of(form), moved(timing.units, own), shifts)
    return with_timing(fit, form, timing, line_estimates(fit, own, effects))


def origin_of(form: Form) -> float:
    """The position at which the units were new."""
    clock = form.noise.clock
    return -EDGE - (clock.low / clock.span if clock else 0.0)


def _rates_step(fit: PreliminaryFit) -> np.ndarray:
    pace = fit.form.pace
    assert pace is not None
    return pace.centres + fit.mean_of(pace) - pace.clock.rates


def _with_rates(fit: PreliminaryFit, reach: float) -> Form:
    step, clock = _rates_step(fit), fit.form.noise.clock
    assert clock is not None
    step *= reach / max(np.abs(step).max() / LONGEST_STEP, 1)
    return _on_clock(fit, clock._replace(rates=clock.rates + step).spanning(fit.rows.points.u))


def _on_clock(fit: PreliminaryFit, clock: Clock) -> Form:
    """The fit's form on this clock, with the slopes that its curve has at the rows."""
    form, trend = fit.form, fit.trend
    borders, rings = trend.rings.borders, trend.rings._replace(clock=clock)
    slopes = np.gradient(fit.mean_of(trend)[trend.levels], borders)
    rate = clock.rates[1::N_TERMS, None]
    centres = np.hstack([0 * rate, np.tile(ARRHENIUS * rate * (clock.log_spans[:, None] == 0), len(BENDS))])
    sds = np.hstack([0 * rate + CLOCK_RATE_SD, np.tile(BEND_SHARE * np.abs(rate) + LEAST_BEND, len(BENDS))])
    pace = Pace(clock, np.append(CLOCK_POWER.mean, centres), np.append(CLOCK_POWER.sd, sds), slopes)
    form = replace(form, noise=form.noise._replace(clock=clock), trends=(replace(trend, rings=rings),), pace=pace)
    units, lines = form.per_unit, form.lines
    if not (units and lines):
        return form
    # A unit's local trend runs along the same clock.
    own = cast(LocalTrend, units.parts[1])
    parts = lines, replace(own, rings=own.rings._replace(clock=clock)), *units.parts[2:]
    return with_lines(replace(form, per_unit=replace(units, parts=parts)), replace(lines, rings=rings), fit.sample)
