"""With several inputs: a logarithm for each by itself, inputs that multiply, and inputs that set a clock's rate."""

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit, best_of
from wc_bayes.infer.modal.search.clocks import clocked
from wc_bayes.infer.modal.search.loop import grow
from wc_bayes.infer.modal.search.products import products
from wc_bayes.model.modal.positions import positions

# The scales that may be given products, and the nats by which a clock may be behind inputs that add.
MULTIPLIED, BEHIND = 4, 6.0


def own_logarithms(fit: PreliminaryFit) -> np.ndarray:
    """Each input's log span, or 0 where a straight line in it fits better with none, given parabolas in the others."""
    offered, kept = fit.spec.log_spans, fit.rows.take(fit.keep)
    found, y = fit.form.noise.log_spans.copy(), fit.weighted.y[fit.keep]

    def misfit(at: int, span: float) -> float:
        places = positions(kept.points.u, np.where(np.arange(len(found)) == at, span, found))
        columns = np.column_stack([np.ones(len(y)), kept.points.features, places, np.delete(places, at, axis=1) ** 2])
        return float(np.sum((y - columns @ np.linalg.lstsq(columns.T @ columns, y @ columns)[0]) ** 2))

    return np.array([span if span and misfit(at, span) < misfit(at, 0) else 0.0 for at, span in enumerate(offered)])


def interacting(fits: list[PreliminaryFit]) -> list[PreliminaryFit]:
    """Given fits in which the inputs add: those, and any in which they multiply or run a clock."""
    added = best_of(fits)
    grown = [grow(one, [products]) for one in sorted(fits, key=lambda one: -one.evidence)[:MULTIPLIED]]
    found = [*fits, *(one for one in grown if one not in fits)]
    roughness = best_of(found).roughness
    for logged in () if added.form.cycles else (False, True):
        own = [one for one in fits if one.form.link.logged == logged]
        trials = clocked(best_of(own), roughness) if own else []
        found += [trial for trial in trials if trial.evidence > added.evidence - BEHIND]
    return found
