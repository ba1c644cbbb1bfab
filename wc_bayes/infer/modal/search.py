"""What the sample holds, whatever the trend: its cycles, bad readings, steps and noise, on each scale of x and y."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.brief import Brief, layouts, series_steps
from wc_bayes.infer.modal.cycles import find_cycles, tuned
from wc_bayes.infer.modal.faults import Faults, find_faults, plausible
from wc_bayes.infer.modal.fleet import with_spread
from wc_bayes.infer.modal.noise import fit_shape
from wc_bayes.infer.modal.pilot import FLAT, Pilot, Plan, fit_pilot
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.layout import Layout
from wc_bayes.model.modal.priors import Traits
from wc_bayes.model.rings import Observed

# A logarithm of y is as good as straight unless y changes by this factor.
LEAST_RATIO = 1.2


class Found(NamedTuple):
    """A pilot for each scale. They all keep the same rows. `faults` is of the one with the most evidence."""

    pilots: list[Pilot]
    faults: Faults


def search(rows: Observed, brief: Brief, zero: float) -> Found:
    """For one output, with `zero` as in `Brief.zeros`."""
    plain, keep = layouts(rows, brief), plausible(rows.y[:, 0])
    first = [
        _settled(fit_pilot(rows, brief, zero, Plan(layout, logged, keep)))
        for layout, logged in _scales(plain, rows, keep, zero)
    ]
    lead = max(first, key=lambda pilot: pilot.evidence)
    for _ in range(2):
        faults = _examine(lead)
        pilots = [_like(faults.pilot, *scale, first) for scale in _scales(plain, rows, faults.pilot.plan.keep, zero)]
        best = max(pilots, key=lambda pilot: pilot.evidence)
        if best is faults.pilot or not _has_faults(best):
            break
        # What looked like a fault may have been the wrong scale, so the best one is examined from the start.
        lead = best.refit(
            layout=best.plan.layout._replace(steps=()),
            keep=keep & (rows.y[:, 0] > zero if best.plan.logged else True),
            profile=FLAT,
        )
    return Found(pilots, faults)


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
    steps = pilot.residuals.mean[layout.step_start : layout.chain_start(0)]
    return pilot.frame.with_noise(fit_shape(pilot.scores[keep], pilot.rows.weight[keep]), float(np.linalg.norm(steps)))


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
    start = pilot.plan.keep
    faults = find_faults(_settled(tuned(find_cycles(pilot).with_profile())))
    if faults.pilot.plan.layout.steps or (faults.pilot.plan.keep != start).any():
        again = find_cycles(faults.pilot)
        periods = [
            [(one.clock or round(one.frequency), len(one.harmonics)) for one in p.plan.layout.cycles]
            for p in (faults.pilot, again)
        ]
        if periods[0] != periods[1]:
            faults = find_faults(
                tuned(again.refit(layout=again.plan.layout._replace(steps=()), keep=start).with_profile())
            )
        faults = faults._replace(pilot=_settled(faults.pilot))
    return faults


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
