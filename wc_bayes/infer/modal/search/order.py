"""The order of the search's moves, and the scales of x and y that they are made on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.layout import first_forms
from wc_bayes.infer.modal.preliminary import PreliminaryFit, Sample, best_of, fit_sample
from wc_bayes.infer.modal.search.annual import n_special_dates
from wc_bayes.infer.modal.search.autoregression import walk_instead
from wc_bayes.infer.modal.search.changes import disruption, new_weekends
from wc_bayes.infer.modal.search.copies import without_copies
from wc_bayes.infer.modal.search.cycles import cycles, idle_season, sharper_seasons, tuned
from wc_bayes.infer.modal.search.faults import (
    Faults,
    find_faults,
    has_faults,
    plausible,
    with_stop,
    within,
    without_faults,
    without_launch,
)
from wc_bayes.infer.modal.search.loop import Proposal, always, grow
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.offers import idle_effects
from wc_bayes.infer.modal.search.repairs import with_repairs
from wc_bayes.infer.modal.search.surfaces import interacting, own_logarithms
from wc_bayes.infer.modal.search.timing import with_own_timing
from wc_bayes.infer.modal.search.units import with_spread
from wc_bayes.infer.modal.traits import steady_errors
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import FLAT
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.rings import Observed

# A logarithm of y is as good as straight unless y changes by this factor.
LEAST_RATIO = 1.2
# A link for readings with zeros is shifted by at least this share of their mean.
SHIFT_SHARE = 0.05
# A scale this many nats behind the best at first is not fitted with all the parts that the best has gained.
RIVAL_NATS = 150.0
# The evidence falls away from the best link about as a parabola, so the far link is some four times as far behind.
PAST_ROOT = 10.0
# What is estimated anew once the parts or the scale have changed.
SETTLING = always(with_noise), always(tuned), always(with_spread)


class Found(NamedTuple):
    """A fit for each scale. They all keep the same rows. `faults` is of the one with the most evidence."""

    fits: list[PreliminaryFit]
    faults: Faults


def search(rows: Observed, spec: Specification, zero: float, timetable: Timetable | None = None) -> Found:
    """For one output, with `zero` as in `Specification.zeros`. None of the rows is closed."""
    rows = without_copies(rows) if rows.weight.sum() == spec.n_rows else rows
    sample, plain = Sample(rows, spec, zero, plausible(rows.y[:, 0])), first_forms(rows, spec)
    if spec.high_frequency:
        # Elsewhere a launch or a stop is found by the search for steps, from which bursts would hide it here.
        sample, plain = without_launch(sample), [with_stop(form, sample) for form in plain]
    plain = [replace(form, noise=form.noise._replace(timetable=timetable)) for form in plain]
    first = [with_spread(fit_sample(sample, form)) for form in _scales(plain, sample)]
    if spec.high_frequency:
        return _of_high_frequency(best_of(first), plain)
    found = faults = _examine(with_repairs(first))

    def on_each_scale() -> list[PreliminaryFit]:
        return [_like(faults.fit, form, first) for form in _scales(plain, faults.fit.sample)]

    # A fault can pass for a bend on one scale, and a bend for a fault on another. So the plain scale has its say
    # too, and so has the best one if the faults made it so.
    fits = on_each_scale()
    best = best_of(fits)
    for rival in dict.fromkeys(one for one in [fits[0], *[best] * has_faults(best)] if one is not found.fit):
        account = _examine(_afresh(rival, sample.keep)) if has_faults(rival) else find_faults(rival)
        if (has_faults(account.fit) or has_faults(faults.fit)) and account.evidence() > faults.evidence():
            faults = account
    fits = fits if faults is found else on_each_scale()
    if len(spec.anchors) == 1 or spec.timed or spec.trend is not None:
        return Found(with_own_timing(fits), faults)
    best = best_of(fits)
    if (spans := own_logarithms(best)).any() and (spans != spec.log_spans).any():
        mixed = first_forms(rows, spec, spans)[1]
        mixed = replace(mixed, link=best.form.link, noise=mixed.noise._replace(timetable=timetable))
        fits.append(_like(faults.fit, mixed, []))
    return Found(with_own_timing(interacting(fits)), faults)


def _of_high_frequency(fit: PreliminaryFit, plain: list[Form]) -> Found:
    """Seasons and autoregressive terms do much to choose the link. Faults are then sought on that link alone."""
    fit = grow(_seasonal(fit), [*SETTLING, sharper_seasons, _walk, new_weekends, idle_effects])
    fits = _rivals(fit, list(_scales(plain, fit.sample)))
    lead = best_of(fits)
    faults = find_faults(lead)
    if faults.fit is lead:
        return Found(fits, faults)
    near = [one.form.link for one in fits if lead.evidence - one.evidence < RIVAL_NATS]
    scales = [form for form in _scales(plain, faults.fit.sample) if any(_same_link(form.link, one) for one in near)]
    return Found([_like(faults.fit, form, []) for form in scales] or [faults.fit], faults)


def _walk(fit: PreliminaryFit) -> Iterator[Proposal]:
    """A slow season may have stood in for a random walk too. The walk comes without bursts, so that can be judged only
    where the errors more likely than not have one size."""
    for proposal in walk_instead(fit):
        yield proposal._replace(then=(idle_season,) * (steady_errors(fit) > 0.5))


def _rivals(fit: PreliminaryFit, scales: list[Form]) -> list[PreliminaryFit]:
    """The root lies between the other links, so where it is far behind, the one past it is not tried."""
    roots = {form: _like(fit, form, []) for form in scales if form.link.rooted}
    if roots and fit.evidence - max(root.evidence for root in roots.values()) > PAST_ROOT:
        scales = [form for form in scales if form.link.rooted or _same_link(form.link, fit.form.link)]
    return [roots.get(form) or _like(fit, form, []) for form in scales]


def _examine(fit: PreliminaryFit) -> Faults:
    """A sharp season looks like bad readings, and a step like a slow cycle, so each is sought with the other known."""
    seasonal = _seasonal(fit)
    faults = find_faults(grow(seasonal, [*SETTLING, idle_effects]))
    if not (faults.cleanest.form.steps.at or (faults.cleanest.keep != seasonal.keep).any()):
        return faults
    if _periods(again := grow(faults.cleanest, [cycles])) != _periods(faults.cleanest):
        faults = find_faults(tuned(with_noise(without_faults(again, again.form, seasonal.keep))))
    return faults._replace(fit=grow(faults.fit, [always(tuned), disruption, always(with_spread)]))


def _seasonal(fit: PreliminaryFit) -> PreliminaryFit:
    seasonal, everything = grow(fit, [cycles]), fit.possible & ~within(fit.sample.u, fit.sample.runs)
    if np.sum(everything & ~fit.keep) <= 1:
        return seasonal
    # Implausible rows that recur are a season's peak.
    whole = grow(fit.refit(keep=everything), [cycles])
    return max(seasonal, whole, key=lambda one: sum(count for _, count in _periods(one)) + n_special_dates(one))


def _afresh(fit: PreliminaryFit, keep: np.ndarray) -> PreliminaryFit:
    form = replace(fit.form, cycles=(), noise=fit.form.noise._replace(profile=FLAT))
    return without_faults(fit, form, keep & fit.possible)


def _periods(fit: PreliminaryFit) -> list[tuple[str | int, int]]:
    return [(cycle.clock or round(cycle.frequency), len(cycle.harmonics)) for cycle in fit.form.cycles]


def _scales(plain: list[Form], sample: Sample) -> Iterator[Form]:
    """In time, a zero does not rule out noise that follows the level: the link is shifted by a small reading."""
    if sample.spec.formula:
        return iter(plain)
    if links := sample.spec.likelihood.links():
        return (replace(form, link=link) for form in plain for link in links)
    above, links = sample.rows.y[sample.keep, 0] - sample.zero, [Warp()]
    if above.min() > 0 and above.max() > LEAST_RATIO * above.min():
        links += [
            Warp(logged=True, zero=sample.zero),
            *[Warp(rooted=True, zero=sample.zero)] * sample.spec.high_frequency,
        ]
    elif sample.spec.timed and above.min() == 0 < above.max():
        shift = max(above[above > 0].min(), SHIFT_SHARE * above.mean())
        links += [Warp(logged=True, zero=sample.zero - shift), Warp(rooted=True, zero=sample.zero - shift / 2)]
    return (replace(form, link=link) for form in plain for link in links)


def _same_link(first: Warp, second: Warp) -> bool:
    return (first.logged, first.rooted) == (second.logged, second.rooted)


def _like(lead: PreliminaryFit, scale: Form, first: list[PreliminaryFit]) -> PreliminaryFit:
    """A fit on this scale, with the lead's rows and all the parts that it found."""

    def on_scale(fit: PreliminaryFit) -> bool:
        return _same_link(fit.form.link, scale.link) and fit.form.noise.log_spans is scale.noise.log_spans

    if on_scale(lead):
        return lead
    fit = next(filter(on_scale, first), None)
    if fit is None or len(lead.form.parts) > len(fit.form.parts) or has_faults(lead) or not fit.keep.all():
        trends = tuple(new if old.walks else old for old, new in zip(lead.form.trends, scale.trends, strict=True))
        units = fit.form.per_unit if fit else None
        fit = fit_sample(
            lead.sample, replace(lead.form, noise=scale.noise, link=scale.link, trends=trends, per_unit=units), lead
        )
    return grow(fit, SETTLING)
