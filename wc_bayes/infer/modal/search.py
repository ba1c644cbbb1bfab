"""What the sample holds, whatever the trend: its cycles, bad readings, steps and noise, on each scale of x and y."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.brief import Brief, layouts, series_steps
from wc_bayes.infer.modal.cycles import find_cycles, tuned
from wc_bayes.infer.modal.faults import FEWEST_ROWS, Faults, find_faults, plausible
from wc_bayes.infer.modal.fleet import with_spread
from wc_bayes.infer.modal.noise import fit_shape
from wc_bayes.infer.modal.pilot import FLAT, Pilot, Plan, fit_pilot
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.layout import Layout
from wc_bayes.model.modal.priors import Traits
from wc_bayes.model.rings import Observed

# A logarithm of y is as good as straight unless y changes by this factor.
LEAST_RATIO = 1.2
# Rows are copies where each occurs this many times on average, and an input has fewer values of y than this.
COPIES = 1.5


class Found(NamedTuple):
    """A pilot for each scale. They all keep the same rows. `faults` is of the one with the most evidence."""

    pilots: list[Pilot]
    faults: Faults


def search(rows: Observed, brief: Brief, zero: float) -> Found:
    """For one output, with `zero` as in `Brief.zeros`."""
    rows = _without_copies(rows) if rows.weight.sum() == brief.n_rows else rows
    plain, keep = layouts(rows, brief), plausible(rows.y[:, 0])
    first = [
        _settled(fit_pilot(rows, brief, zero, Plan(layout, logged, keep)))
        for layout, logged in _scales(plain, rows, keep, zero)
    ]
    lead = max(first, key=lambda pilot: pilot.evidence)
    faults = _examine(lead)

    def on_each_scale() -> list[Pilot]:
        return [_like(faults.pilot, *scale, first) for scale in _scales(plain, rows, faults.pilot.plan.keep, zero)]

    # A fault can pass for a bend on one scale, and a bend for a fault on another. So the plain scale has its say
    # too, and so has the best one if the faults made it so.
    pilots, found = on_each_scale(), faults
    best = max(pilots, key=lambda pilot: pilot.evidence)
    for rival in {id(one): one for one in [pilots[0], *[best] * _has_faults(best)] if one is not found.pilot}.values():
        if _has_faults(rival):
            start = keep & (rows.y[:, 0] > zero) if rival.plan.logged else keep
            rival = rival.refit(layout=rival.plan.layout._replace(steps=(), cycles=()), keep=start, profile=FLAT)
        account = find_faults(rival) if rival in pilots else _examine(rival)
        if (_has_faults(account.pilot) or _has_faults(faults.pilot)) and account.evidence() > faults.evidence():
            faults = account
    return Found(pilots if faults is found else on_each_scale(), faults)


def traits_of(found: Found) -> Traits:
    pilot = max(found.pilots, key=lambda one: one.evidence)
    brief, layout = pilot.brief, pilot.plan.layout
    return Traits(
        rows=float(brief.n_rows),
        noise=float(np.clip(pilot.roughness, 1e-4, 1)),
        leverage=pilot.leverage,
        stepped=float(series_steps(pilot.rows) is not None),
        dated=float(brief.years > 0),
        seasonal=float(bool(layout.cycles)),
        several=float(layout.n_chains > 1),
        # Finer dates than weeks count as weeks.
        years=max(brief.years, brief.n_rows / 52) if brief.years else brief.n_rows / 4,
    )


def finished(pilot: Pilot) -> Frame:
    """The pilot's frame, with the shape of its noise and the size of its steps."""
    layout, keep = pilot.plan.layout, pilot.plan.keep
    steps = pilot.residuals.mean[layout.step_weights]
    return pilot.frame.with_noise(fit_shape(pilot.scores[keep], pilot.rows.weight[keep]), float(np.linalg.norm(steps)))


def _without_copies(rows: Observed) -> Observed:
    """A table that was merged with another repeats its rows. Real replicates would differ from each other."""
    points = rows.points
    if rows.weight.mean() < COPIES:
        return rows
    inputs = np.column_stack([points.u, points.features, *([] if points.unit is None else [points.unit])])
    copied = len(np.unique(inputs, axis=0)) > max(len(inputs) / COPIES, FEWEST_ROWS)
    return rows._replace(weight=np.ones(len(inputs))) if copied else rows


def _scales(plain: list[Layout], rows: Observed, keep: np.ndarray, zero: float) -> list[tuple[Layout, bool]]:
    above = rows.y[keep, 0] - zero
    logged = bool(above.min() > 0 and above.max() > LEAST_RATIO * above.min())
    return [(layout, log_y) for layout in plain for log_y in (False, True)[: 1 + logged]]


def _settled(pilot: Pilot) -> Pilot:
    return with_spread(pilot) if pilot.brief.n_units else pilot


def _has_faults(pilot: Pilot) -> bool:
    return bool(pilot.plan.layout.steps or not pilot.plan.keep.all())


def _examine(pilot: Pilot) -> Faults:
    """A sharp season looks like bad readings, and a step like a slow cycle, so each is sought with the other known."""
    start, seasonal = pilot.plan.keep, find_cycles(pilot)
    everything = pilot.rows.y[:, 0] > (pilot.zero if pilot.plan.logged else -np.inf)
    if np.sum(everything & ~start) > 1:
        # Implausible rows that recur are a season's peak.
        whole = find_cycles(pilot.refit(keep=everything))
        if sum(count for _, count in _periods(whole)) > sum(count for _, count in _periods(seasonal)):
            start, seasonal = everything, whole
    faults = find_faults(_settled(tuned(seasonal.with_profile())))
    cleanest = faults.cleanest or faults.pilot
    if cleanest.plan.layout.steps or (cleanest.plan.keep != start).any():
        if _periods(again := find_cycles(cleanest)) != _periods(cleanest):
            again = again.refit(layout=again.plan.layout._replace(steps=()), keep=start)
            faults = find_faults(tuned(again.with_profile()))
        faults = faults._replace(pilot=_settled(faults.pilot))
    return faults


def _periods(pilot: Pilot) -> list[tuple[str | int, int]]:
    return [(cycle.clock or round(cycle.frequency), len(cycle.harmonics)) for cycle in pilot.plan.layout.cycles]


def _like(lead: Pilot, layout: Layout, logged: bool, first: list[Pilot]) -> Pilot:
    """A pilot on this scale, with the lead's cycles, steps and rows."""

    def on_scale(pilot: Pilot) -> bool:
        return pilot.plan.logged == logged and pilot.plan.layout.log_span.any() == layout.log_span.any()

    if on_scale(lead):
        return lead
    own = lead.plan.layout
    pilot = next(filter(on_scale, first), None)
    if pilot is None or own.cycles or _has_faults(lead) or not pilot.plan.keep.all():
        plan = Plan(
            layout._replace(steps=own.steps, cycles=own.cycles),
            logged,
            lead.plan.keep,
            FLAT,
            (pilot or lead).plan.spread,
        )
        pilot = fit_pilot(lead.rows, lead.brief, lead.zero, plan, lead)
    return _settled(tuned(pilot.with_profile()))
