"""How a fleet's units differ: along which input, and by how much."""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.layout import first_forms
from wc_bayes.infer.modal.preliminary import PreliminaryFit, Sample, fit_sample, optimised
from wc_bayes.infer.modal.search.faults import plausible
from wc_bayes.model.modal.covariates import Treatments
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.growth import Growth
from wc_bayes.model.modal.parts.by_covariate import ByCovariate
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.unit_lines import KINDS, MULTIPLE, RATE, UnitLines
from wc_bayes.model.modal.per_unit import PerUnit
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.rings import EDGE, Observed

# The shared shape is refitted at most so often, until it moves by this share of its height.
SHAPE_ROUNDS, SHAPE_SETTLED = 5, 0.003
# Units may differ along any of so many inputs that move within them, if by this share of the most that one does.
MOST_TRIED, LEAST_WITHIN = 6, 0.05
# A column is constant within the units if under this share of its variance is left there, by rounding.
FIXED = 1e-20
# The log prior odds that it is a date, where there is one.
DATE_NATS = 20.0
# Nats that the units' own parts must gain beside a formula's plate, for their scales, which are not integrated over.
BESIDE_PLATE = 4.0


def with_treatments(rows: Observed, spec: Specification) -> Specification:
    """With the columns that never change within a unit, if any input does."""
    unit = rows.points.unit
    if unit is None or (within := _within(rows.points.u, unit)).max() <= FIXED:
        return spec
    inputs, features = (np.flatnonzero(one <= FIXED).tolist() for one in (within, _within(rows.points.features, unit)))
    # The mark of a level that was never seen is constant too.
    features = features if rows.points.features[:, features].any() else []
    found = spec._replace(fixed_inputs=tuple(inputs), fixed_features=tuple(features))
    # A trend that the user named may be one for several inputs.
    return found if found.trends else found._replace(fixed_inputs=())


def along_best(rows: Observed, spec: Specification) -> Specification:
    """With the input along which the units differ that the evidence favours, among those that move most within them."""
    unit, u = rows.points.unit, rows.points.u
    if unit is None or u.shape[1] == 1:
        return spec
    if (within := _within(u, unit)).max() <= FIXED:
        # Each unit was read once, as in a destructive test. Time is then the input that starts nearest to zero.
        return spec._replace(lead=int(np.lexsort((np.array([-len(np.unique(own)) for own in u.T]), spec.starts))[0]))
    candidates = [at for at in np.argsort(-within)[:MOST_TRIED].tolist() if within[at] >= LEAST_WITHIN * within.max()]

    def evidence(lead: int) -> float:
        own, total = spec._replace(lead=lead, noise=None), DATE_NATS * bool(np.ptp(spec.days[lead]))
        for output in map(rows.output, range(rows.y.shape[1])):
            sample = Sample(output, own, np.nan, plausible(output.y[:, 0]))
            total += with_spread(fit_sample(sample, first_forms(output, own)[0])).evidence
        return total

    return spec._replace(lead=max(candidates, key=evidence) if len(candidates) > 1 else candidates[0])


def _within(columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The share of each column's variance that lies within the units."""
    count = np.maximum(np.bincount(unit), 1)
    left = [np.var(own - (np.bincount(unit, own) / count)[unit]) for own in columns.T]
    return np.array(left) / np.maximum(columns.var(axis=0), 1e-300)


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
    lines, own = UnitLines(trend.rings, shared_shape(fit)), LocalTrend(trend.rings, -EDGE, trend.reversion)
    if old is None:
        # Beside a formula there is no shape to stand in for, and with no trend the units must carry any growth on.
        centred = () if fit.spec.trend == "level" else (RATE, MULTIPLE)
        units = PerUnit(fit.spec.n_units, trend.rings.input, (lines, own), np.zeros(0), centred=centred, skewed=True)
        # Until the units are known they pass for noise, so they start larger beside it than their priors are.
        units = replace(units, scales=np.exp(units.prior.mean - fit.values[NOISE] + 1))
    else:
        units = replace(old, parts=(lines, own, *old.parts[2:]))
    fit = first = fit.refit(with_lines(replace(fit.form, per_unit=units), lines, fit.sample), local=True)
    # The shape depends on the units' multiples of it, most of all where only slow units are old.
    for _ in range(SHAPE_ROUNDS):
        if np.ptp((shape := shared_shape(fit)) - lines.shape) <= SHAPE_SETTLED * np.ptp(shape):
            break
        fit = _summed_again(fit, with_lines(fit.form, lines := replace(lines, shape=shape), fit.sample))
    return fit if fit is first else optimised(fit)


def with_lines(form: Form, lines: UnitLines, sample: Sample) -> Form:
    """With these as the units' lines, and as those on which any treatments, repairs and shared rates act."""
    units, old, timed = form.per_unit, form.lines, bool(lines.rings.timing)
    assert units is not None and old is not None
    scales = np.insert(units.scales, old.size, np.ones(lines.size - old.size))
    more = replace(units, parts=(lines, *units.parts[1:]), scales=scales)
    inputs, effects = [at for at in sample.spec.fixed_inputs if not form.noise.clock], []
    treatments = Treatments(
        np.array(sample.spec.fixed_features, int), np.array(inputs, int), form.noise.log_spans[inputs]
    )
    if treatments.size:
        effects.append(ByCovariate(lines, KINDS[RATE : lines.size], treatments.centred(sample.rows.points)))
    if sample.repairs:
        effects.append(ByCovariate(lines, ("offset", "rate", *["start"] * timed), sample.repairs))
    others = (part for part in form.effects if part not in form.by_covariate)
    pace = form.pace and replace(form.pace, lines=lines if timed else None)
    return replace(form, per_unit=more, effects=(*others, *effects), pace=pace)


def shared_shape(fit: PreliminaryFit) -> np.ndarray:
    """The shared curve at the borders of its rings."""
    form, rings = fit.form, fit.trend.rings
    written: np.ndarray | float = 0.0
    if form.formula and not form.formula.has_unit_plate:
        written = form.baseline(form.probe(np.outer(rings.borders, np.eye(len(form.days))[rings.input])))
    return written + fit.weights()[form.weights_of(fit.trend)][fit.trend.levels]


def unit_means(fit: PreliminaryFit) -> tuple[np.ndarray, list[np.ndarray]]:
    """The posterior means of each unit's lines, (units, kinds), and of the effects in each of `by_covariate`."""
    form, weights = fit.form, fit.weights()
    assert form.lines and fit.regression.local
    own = fit.regression.local.means(
        fit.regression.statistics.zy[..., None] - fit.regression.statistics.zx @ weights[:, None]
    )
    return own[:, : form.lines.size, 0], [part.effects(weights[form.weights_of(part)]) for part in form.by_covariate]


def line_estimates(fit: PreliminaryFit, own: np.ndarray, effects: list[np.ndarray]) -> np.ndarray:
    """Each unit's rate and multiple, with what its treatments add."""
    points, found = fit.rows.points, own[:, [RATE, MULTIPLE]]
    units, first = np.unique(points.unit, return_index=True)  # type: ignore[call-overload]
    for part, effect in zip(fit.form.by_covariate, effects, strict=True):
        if part.covariates is not fit.sample.repairs:
            found[units] += part.covariates.values(points.take(first)) @ effect[:, [RATE, MULTIPLE]]
    return found


def volatility_of(fit: PreliminaryFit) -> np.ndarray | None:
    """For each unit of a fleet, the factor on its innovations that its growth gives."""
    units, lines = fit.form.per_unit, fit.form.lines
    if not (units and lines):
        return None
    return Growth.of(lines, fit.noise_sd * units.scales[None]).volatility(line_estimates(fit, *unit_means(fit)))


def _summed_again(fit: PreliminaryFit, form: Form) -> PreliminaryFit:
    """At the same hyperparameters, for a form that differs only in the shape of its lines."""
    design = fit.design.copy() if form.by_covariate else fit.design
    for part in form.by_covariate:
        design[:, form.weights_of(part)] = part.columns(fit.rows.points)
    statistics = form.summarise(fit.weighted._replace(weight=fit.weighted.weight * fit.keep), design)
    return replace(fit, design=design, regression=replace(fit.regression, form=form, statistics=statistics))
