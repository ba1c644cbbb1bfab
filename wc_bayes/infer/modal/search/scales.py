"""The order of the search's moves, and the scales of x and y that they are made on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.pilot import Pilot, Sample, fit_pilot
from wc_bayes.infer.modal.search.annual import n_special_dates
from wc_bayes.infer.modal.search.changes import disruption, new_weekends
from wc_bayes.infer.modal.search.copies import without_copies
from wc_bayes.infer.modal.search.cycles import cycles, sharper_seasons, tuned
from wc_bayes.infer.modal.search.effects import idle_effects
from wc_bayes.infer.modal.search.faults import Faults, find_faults, has_faults, plausible, without_faults
from wc_bayes.infer.modal.search.fleet import with_spread
from wc_bayes.infer.modal.search.loop import always, grow
from wc_bayes.infer.modal.search.settling import with_noise
from wc_bayes.infer.modal.search.surfaces import interacting, own_logarithms
from wc_bayes.infer.modal.search.swings import idle_swings, steady_errors, walk_instead
from wc_bayes.infer.modal.specification import Specification, first_forms, series_steps
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import FLAT
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.units import Units
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.priors import Traits
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.rings import EDGE, Observed

# A logarithm of y is as good as straight unless y changes by this factor.
LEAST_RATIO = 1.2
# A link for readings with zeros is shifted by at least this share of their mean.
SHIFT_SHARE = 0.05
# A scale this many nats behind the best at first is not fitted with all the parts that the best has gained.
RIVAL_NATS = 150.0
# The evidence falls away from the best link about as a parabola, so the far link is some four times as far behind.
PAST_ROOT = 10.0
# Values that lie this much nearer to even steps as logarithms, in ranges, are plainly spread by factors.
UNEVEN = 0.25
# A target begins to count as spanning decades at the first of these, and counts in full at the second.
DECADES = (1.0, 2.0)
# What is estimated anew once the parts or the scale have changed.
SETTLING = always(with_noise), always(tuned), always(with_spread)


class Found(NamedTuple):
    """A pilot for each scale. They all keep the same rows. `faults` is of the one with the most evidence."""

    pilots: list[Pilot]
    faults: Faults


def search(rows: Observed, spec: Specification, zero: float, timetable: Timetable | None = None) -> Found:
    """For one output, with `zero` as in `Specification.zeros`. None of the rows is closed."""
    rows = without_copies(rows) if rows.weight.sum() == spec.n_rows else rows
    sample, plain = Sample(rows, spec, zero, plausible(rows.y[:, 0])), first_forms(rows, spec)
    plain = [replace(form, noise=form.noise._replace(timetable=timetable)) for form in plain]
    first = [with_spread(fit_pilot(sample, form)) for form in _scales(plain, sample)]
    if spec.is_record:
        return _of_record(max(first, key=lambda pilot: pilot.evidence), plain)
    found = faults = _examine(max(first, key=lambda pilot: pilot.evidence))

    def on_each_scale() -> list[Pilot]:
        return [_like(faults.pilot, form, first) for form in _scales(plain, faults.pilot.sample)]

    # A fault can pass for a bend on one scale, and a bend for a fault on another. So the plain scale has its say
    # too, and so has the best one if the faults made it so.
    pilots = on_each_scale()
    best = max(pilots, key=lambda pilot: pilot.evidence)
    for rival in dict.fromkeys(one for one in [pilots[0], *[best] * has_faults(best)] if one is not found.pilot):
        account = _examine(_afresh(rival, sample.keep)) if has_faults(rival) else find_faults(rival)
        if (has_faults(account.pilot) or has_faults(faults.pilot)) and account.evidence() > faults.evidence():
            faults = account
    pilots = pilots if faults is found else on_each_scale()
    if len(spec.chained) == 1 or spec.trend is not None:
        return Found(pilots, faults)
    best = max(pilots, key=lambda pilot: pilot.evidence)
    if (spans := own_logarithms(best)).any() and (spans != spec.log_spans).any():
        mixed = first_forms(rows, spec, spans)[1]
        mixed = replace(mixed, link=best.form.link, noise=mixed.noise._replace(timetable=timetable))
        pilots.append(_like(faults.pilot, mixed, []))
    return Found(*interacting(pilots, faults, sample.keep))


def _of_record(pilot: Pilot, plain: list[Form]) -> Found:
    """Its seasons and swings do much to choose the link, so they come first. Faults are sought on that link alone."""
    pilot = grow(_seasonal(pilot), [*SETTLING, sharper_seasons, walk_instead, new_weekends, idle_effects, idle_swings])
    pilots = _rivals(pilot, list(_scales(plain, pilot.sample)))
    lead = max(pilots, key=lambda one: one.evidence)
    faults = find_faults(lead)
    if faults.pilot is lead:
        return Found(pilots, faults)
    faults = faults._replace(pilot=grow(faults.pilot, [idle_swings]))
    near = [one.form.link for one in pilots if lead.evidence - one.evidence < RIVAL_NATS]
    scales = [form for form in _scales(plain, faults.pilot.sample) if any(_same_link(form.link, one) for one in near)]
    return Found([_like(faults.pilot, form, []) for form in scales] or [faults.pilot], faults)


def _rivals(pilot: Pilot, scales: list[Form]) -> list[Pilot]:
    """The root lies between the other links, so where it is far behind, the one past it is not tried."""
    roots = {form: _like(pilot, form, []) for form in scales if form.link.rooted}
    if roots and pilot.evidence - max(root.evidence for root in roots.values()) > PAST_ROOT:
        scales = [form for form in scales if form.link.rooted or _same_link(form.link, pilot.form.link)]
    return [roots.get(form) or _like(pilot, form, []) for form in scales]


def traits_of(found: Found) -> Traits:
    pilot = max(found.pilots, key=lambda one: one.evidence)
    spec = pilot.spec
    stepped, record = series_steps(pilot.rows, spec) is not None, not pilot.chain.walks
    return Traits(
        rows=float(spec.n_rows),
        noise=float(np.clip(pilot.roughness, 1e-4, 1)),
        leverage=pilot.leverage,
        stepped=float(stepped),
        dated=float(spec.years > 0),
        seasonal=float(bool(pilot.form.all(Cycle))),
        several=float(not pilot.chain.alone),
        record=float(record),
        # Finer dates than weeks count as weeks.
        years=max(spec.years, spec.n_rows / 52) if spec.years else spec.n_rows / 4,
        factors=_by_factors(pilot.sample.u, spec.log_spans[spec.lead]) * pilot.chain.alone,
        decades=_decades(pilot.rows.y[pilot.keep, 0] - pilot.sample.zero) * pilot.chain.alone,
        steady=steady_errors(pilot) if stepped or record else 0.0,
    )


def _decades(above: np.ndarray) -> float:
    low, high = np.quantile(above[above > 0], [0.05, 0.95]) if (above > 0).any() else (1, 1)
    return float(np.interp(np.log10(high / low), DECADES, [0, 1]))


def _by_factors(u: np.ndarray, log_span: float) -> float:
    """Whoever chose doses or sizes by factors expected the curve to be simple in their logarithm."""
    values = np.unique(u)
    even = np.linspace(-EDGE, EDGE, len(values))
    plain, logged = (np.abs(positions(values, span) - even).mean() for span in (0.0, log_span))
    return float(np.clip((plain - logged) / UNEVEN, 0, 1))


def _examine(pilot: Pilot) -> Faults:
    """A sharp season looks like bad readings, and a step like a slow cycle, so each is sought with the other known."""
    seasonal = _seasonal(pilot)
    faults = find_faults(grow(seasonal, [*SETTLING, idle_swings]))
    if not (faults.cleanest.form.all(Steps)[0].at or (faults.cleanest.keep != seasonal.keep).any()):
        return faults
    if _periods(again := grow(faults.cleanest, [cycles])) != _periods(faults.cleanest):
        faults = find_faults(tuned(with_noise(without_faults(again, again.form, seasonal.keep))))
    return faults._replace(pilot=grow(faults.pilot, [always(tuned), idle_swings, disruption, always(with_spread)]))


def _seasonal(pilot: Pilot) -> Pilot:
    seasonal, everything = grow(pilot, [cycles]), pilot.possible
    if np.sum(everything & ~pilot.keep) <= 1:
        return seasonal
    # Implausible rows that recur are a season's peak.
    whole = grow(pilot.refit(keep=everything), [cycles])
    return max(seasonal, whole, key=lambda one: sum(count for _, count in _periods(one)) + n_special_dates(one))


def _afresh(pilot: Pilot, keep: np.ndarray) -> Pilot:
    form = replace(pilot.form.without(*pilot.form.all(Cycle)), noise=pilot.form.noise._replace(profile=FLAT))
    return without_faults(pilot, form, keep & pilot.possible)


def _periods(pilot: Pilot) -> list[tuple[str | int, int]]:
    return [(cycle.clock or round(cycle.frequency), len(cycle.harmonics)) for cycle in pilot.form.all(Cycle)]


def _scales(plain: list[Form], sample: Sample) -> Iterator[Form]:
    """In time, a zero does not rule out noise that follows the level: the link is shifted by a small reading."""
    if sample.spec.formula:
        return iter(plain)
    above, links = sample.rows.y[sample.keep, 0] - sample.zero, [Warp()]
    if above.min() > 0 and above.max() > LEAST_RATIO * above.min():
        links += [Warp(logged=True, zero=sample.zero), *[Warp(rooted=True, zero=sample.zero)] * sample.spec.is_record]
    elif sample.spec.timed and above.min() == 0 < above.max():
        shift = max(above[above > 0].min(), SHIFT_SHARE * above.mean())
        links += [Warp(logged=True, zero=sample.zero - shift), Warp(rooted=True, zero=sample.zero - shift / 2)]
    return (replace(form, link=link) for form in plain for link in links)


def _same_link(first: Warp, second: Warp) -> bool:
    return (first.logged, first.rooted) == (second.logged, second.rooted)


def _like(lead: Pilot, scale: Form, first: list[Pilot]) -> Pilot:
    """A pilot on this scale, with the lead's rows and all the parts that it found."""

    def on_scale(pilot: Pilot) -> bool:
        link, own = scale.link, pilot.form.link
        return (own.logged, own.rooted) == (
            link.logged,
            link.rooted,
        ) and pilot.form.noise.log_spans is scale.noise.log_spans

    if on_scale(lead):
        return lead
    pilot = next(filter(on_scale, first), None)
    if pilot is None or len(lead.form.parts) > len(pilot.form.parts) or has_faults(lead) or not pilot.keep.all():
        form = replace(lead.form.without(*lead.form.all(Units)), noise=scale.noise, link=scale.link)
        for old, new in zip(form.all(Chain), scale.all(Chain), strict=True):
            form = form.swapping(old, new) if old.walks else form
        pilot = fit_pilot(lead.sample, form.adding(*pilot.form.all(Units)) if pilot else form, lead)
    return grow(pilot, SETTLING)
