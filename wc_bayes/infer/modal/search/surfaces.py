"""With several inputs: a logarithm for each by itself, inputs that multiply, and inputs that set a clock's rate."""

import numpy as np

from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search.clocks import clocked, paced
from wc_bayes.infer.modal.search.faults import Faults, find_faults, without_faults
from wc_bayes.infer.modal.search.loop import grow
from wc_bayes.infer.modal.search.products import products
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.positions import positions

# The scales that may be given products, and the nats by which a clock may be behind inputs that add.
MULTIPLIED, BEHIND = 4, 6.0


def own_logarithms(pilot: Pilot) -> np.ndarray:
    """Each input's log span, or 0 where a straight line in it fits better with none, given parabolas in the others."""
    offered, kept = pilot.spec.log_spans, pilot.rows.take(pilot.keep)
    found, y = pilot.form.noise.log_spans.copy(), pilot.weighted.y[pilot.keep]

    def misfit(at: int, span: float) -> float:
        places = positions(kept.points.u, np.where(np.arange(len(found)) == at, span, found))
        columns = np.column_stack([np.ones(len(y)), kept.points.features, places, np.delete(places, at, axis=1) ** 2])
        return float(np.sum((y - columns @ np.linalg.lstsq(columns.T @ columns, y @ columns)[0]) ** 2))

    return np.array([span if span and misfit(at, span) < misfit(at, 0) else 0.0 for at, span in enumerate(offered)])


def interacting(pilots: list[Pilot], faults: Faults, plausible: np.ndarray) -> tuple[list[Pilot], Faults]:
    """Given forms in which the inputs add. A corner that they misfit can pass for bad readings, so a better form
    judges the `plausible` rows anew."""
    added = max(pilots, key=lambda one: one.evidence)
    grown = [grow(one, [products]) for one in sorted(pilots, key=lambda one: -one.evidence)[:MULTIPLIED]]
    found = [*pilots, *(one for one in grown if one not in pilots)]
    for logged in () if added.form.all(Cycle) else (False, True):
        own = [one for one in pilots if one.form.link.logged == logged]
        if (
            own
            and (trial := clocked(max(own, key=lambda one: one.evidence)))
            and trial.evidence > added.evidence - BEHIND
        ):
            found.append(trial)
    if (best := max(found, key=lambda one: one.evidence)) in pilots:
        return found, faults
    plausible = plausible & best.possible
    faults = find_faults(best if (best.keep == plausible).all() else without_faults(best, best.form, plausible))
    if ((keep := faults.pilot.keep) == added.keep).all():
        return found, faults
    found = [faults.pilot if one is best else one.refit(keep=keep) for one in found if one.possible[keep].all()]
    return [paced(one) if one.form.noise.clock else one for one in found], faults
