"""The modal recurrence for classes: Newton's method on the cross-entropy, through the same sums.

Around the current logits f, the cross-entropy is that of a Gaussian observation f + (y - p) / (p (1 - p)) with
the precision p (1 - p). So each Newton step is a regression, and its last one is the Laplace approximation.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.forms import find_peaks, offer
from wc_bayes.infer.modal.pilot import TREND, Pilot, Sample, fit_pilot, settle
from wc_bayes.infer.modal.search.cycles import cycles, tuned
from wc_bayes.infer.modal.search.loop import grow
from wc_bayes.infer.modal.specification import Specification, first_forms
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.priors import Traits, learned_table, prior_for
from wc_bayes.model.modal.sums import Sums
from wc_bayes.model.posterior import Posterior
from wc_bayes.model.predictive import class_probabilities
from wc_bayes.model.rings import Observed, Points, Training, add_fields

# One unit of the standardised scale, in logits: from even odds to about nine in ten.
LOGIT_UNIT = 2.0
NEWTON_STEPS, PASSES = 5, 2
# A floor on p (1 - p), so that one surprising row cannot throw a step off.
LEAST_PRECISION = 2e-3
# Logits take the priors of a curve with this share of noise.
NOISE = 0.3

Curve = tuple[Form, np.ndarray] | None


def fit_classes(training: Training, spec: Specification, run: Run) -> Posterior:
    """One logit at a time, given the others. Cycles are sought at even odds, where every row counts alike."""
    sample, spec = training.sample, spec._replace(known_scale=True)
    curves: list[Curve] = [None] * sample.y.shape[1]
    pilots: list[Pilot] = []
    for at in range(len(curves)):
        rows = _working(curves, at, sample)
        first = fit_pilot(Sample(rows, spec, np.nan, np.ones(len(rows.y), bool)), first_forms(rows, spec)[0])
        pilots.append(grow(first, [cycles]))
    for step in range(NEWTON_STEPS + (0 if training.complete else PASSES)):
        for at, pilot in enumerate(pilots):
            if step >= NEWTON_STEPS:
                sums = training.reduce(partial(_summarise, curves, at, pilot.form), add_fields)
                pilots[at] = settle(replace(pilot, regression=replace(pilot.regression, sums=sums)))
            elif step:
                pilots[at] = tuned(
                    fit_pilot(pilot.sample._replace(rows=_working(curves, at, sample)), pilot.form, pilot)
                )
            curves[at] = pilots[at].form, pilots[at].regression.smooth(TREND, pilots[at].dynamics[None], slice(0))[0][0]
    parts = []
    for at, pilot in enumerate(pilots):
        traits = Traits(float(spec.n_rows), NOISE, 0.5, 0.0, 0.0, 0.0, float(len(spec.anchors) > 1), 0.0, 1.0)
        prior = prior_for(learned_table(), traits)._replace(power=1.0)
        own = run._replace(seed=(run.seed + at) % 2**32)
        ensemble = offer([pilot.regression], prior, spec)
        parts.append(average(ensemble, find_peaks(ensemble, [pilot.dynamics], prior.trust), prior.trust, own, "svi"))
    return Posterior(tuple(parts), np.eye(len(curves)))


def _summarise(curves: list[Curve], at: int, form: Form, rows: Observed) -> Sums:
    return form.summarise(form.weigh(_working(curves, at, rows)))


def _working(curves: list[Curve], at: int, rows: Observed) -> Observed:
    logits = LOGIT_UNIT * np.column_stack([_evaluate(curve, rows.points) for curve in curves])
    p = class_probabilities(logits)[:, at - len(curves)]
    precision = np.maximum(p * (1 - p), LEAST_PRECISION)
    y = logits[:, at] + (rows.y[:, at] - p) / precision
    return Observed(
        rows.points._replace(sigma=1 / (LOGIT_UNIT * np.sqrt(precision))), y[:, None] / LOGIT_UNIT, rows.weight
    )


def _evaluate(curve: Curve, points: Points) -> np.ndarray:
    return np.zeros(len(points.u)) if curve is None else curve[0].curve(points, curve[1])
