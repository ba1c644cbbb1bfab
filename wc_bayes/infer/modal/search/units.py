"""How a fleet's units differ: along which input, and by how much."""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.layout import first_forms
from wc_bayes.infer.modal.preliminary import PreliminaryFit, Sample, fit_sample, optimised
from wc_bayes.infer.modal.search.faults import plausible
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.unit_lines import UnitLines
from wc_bayes.model.modal.per_unit import PerUnit
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.rings import EDGE, Observed

# The shared shape is refitted at most so often, until it moves by this share of its height.
SHAPE_ROUNDS, SHAPE_SETTLED = 5, 0.003
# Units may differ along any of so many inputs that move within them, if by this share of the most that one does.
MOST_TRIED, LEAST_WITHIN = 6, 0.05
# The log prior odds that it is a date, where there is one.
DATE_NATS = 20.0
# Nats that the units' own parts must gain beside a formula's plate, for their scales, which are not integrated over.
BESIDE_PLATE = 4.0


def along_best(rows: Observed, spec: Specification) -> Specification:
    """With the input along which the units differ that the evidence favours, among those that move most within them."""
    unit, u = rows.points.unit, rows.points.u
    if unit is None or u.shape[1] == 1:
        return spec
    count = np.maximum(np.bincount(unit), 1)
    within = np.array([np.var(own - (np.bincount(unit, own) / count)[unit]) / np.var(own) for own in u.T])
    candidates = [at for at in np.argsort(-within)[:MOST_TRIED].tolist() if within[at] >= LEAST_WITHIN * within.max()]

    def evidence(lead: int) -> float:
        own, total = spec._replace(lead=lead, noise=None), DATE_NATS * bool(np.ptp(spec.days[lead]))
        for output in map(rows.output, range(rows.y.shape[1])):
            sample = Sample(output, own, np.nan, plausible(output.y[:, 0]))
            total += with_spread(fit_sample(sample, first_forms(output, own)[0])).evidence
        return total

    return spec._replace(lead=max(candidates, key=evidence) if len(candidates) > 1 else candidates[0])


def with_spread(fit: PreliminaryFit) -> PreliminaryFit:
    """Each unit has a line, a multiple of the shared curve and a local trend, whose scales are estimated anew.

    A formula with a plate over the units says how they differ, so there these stay only if the evidence calls for them.
    """
    if not fit.spec.n_units:
        return fit
    found = _with_units(fit)
    if not (fit.form.formula and fit.form.formula.has_unit_plate):
        return found
    without = fit.refit(replace(fit.form, per_unit=None))
    return found if found.evidence - without.evidence > BESIDE_PLATE else without


def _with_units(fit: PreliminaryFit) -> PreliminaryFit:
    trend, old = fit.trend, fit.form.per_unit
    own = UnitLines(trend.rings, _shape(fit)), LocalTrend(trend.rings, -EDGE, trend.reversion)
    if old is None:
        units = PerUnit(fit.spec.n_units, trend.rings.input, own, np.zeros(0))
        # Until the units are known they pass for noise, so they start larger beside it than their priors are.
        units = replace(units, scales=np.exp(units.prior.mean - fit.values[NOISE] + 1))
    else:
        units = replace(old, parts=own + old.parts[len(own) :])
    fit = fit.refit(replace(fit.form, per_unit=units), local=True)
    # The shape depends on the units' multiples of it, most of all where only slow units are old.
    lines, first = own[0], fit
    for _ in range(SHAPE_ROUNDS):
        if np.ptp((shape := _shape(fit)) - lines.shape) <= SHAPE_SETTLED * np.ptp(shape):
            break
        fit = _with_lines(fit, lines := replace(lines, shape=shape))
    return fit if fit is first else optimised(fit)


def _shape(fit: PreliminaryFit) -> np.ndarray:
    """The shared curve at the borders of its rings."""
    form, rings = fit.form, fit.trend.rings
    written: np.ndarray | float = 0.0
    if form.formula and not form.formula.has_unit_plate:
        written = form.baseline(form.probe(np.outer(rings.borders, np.eye(len(form.days))[rings.input])))
    return written + fit.weights()[form.weights_of(fit.trend)][fit.trend.levels]


def _with_lines(fit: PreliminaryFit, lines: UnitLines) -> PreliminaryFit:
    """At the same hyperparameters."""
    units = fit.form.per_unit
    assert units is not None
    form = replace(fit.form, per_unit=replace(units, parts=(lines, *units.parts[1:])))
    statistics = form.summarise(fit.weighted._replace(weight=fit.weighted.weight * fit.keep), fit.design)
    return replace(fit, regression=replace(fit.regression, form=form, statistics=statistics))
