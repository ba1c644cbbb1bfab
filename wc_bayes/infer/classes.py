"""The modal recurrence for classes: Newton's method on the cross-entropy, through the same ring statistics.

Around the current logits f, the cross-entropy is that of a Gaussian observation f + (y - p) / (p (1 - p)) with
the precision p (1 - p). So each Newton step is a regression, and its last one is the Laplace approximation.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.laplace import Peak, find_peak
from wc_bayes.infer.modal import run_engine
from wc_bayes.infer.search import Brief, search
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.design import BLOCK_ROWS, Statistics, design, summarise
from wc_bayes.model.modal.modes import Modes
from wc_bayes.model.posterior import Posterior
from wc_bayes.model.predictive import class_probabilities
from wc_bayes.model.rings import Observed, Points, Training

# One unit of the standardised scale, in logits: from even odds to about nine in ten.
LOGIT_UNIT = 2.0
SEARCHES = 2
NEWTON_STEPS = 6
# A floor on p (1 - p), so that one surprising row cannot throw a step off.
LEAST_PRECISION = 2e-3

Curve = tuple[Modes, np.ndarray] | None


def fit_classes(training: Training, brief: Brief, run: Run) -> Posterior:
    """One logit at a time, given the others. Its noise is known, so that prior has no spread."""
    priors = brief.priors._replace(noise_median=1.0, noise_spread=0.0, noise_slope_sd=0.0)
    sample = training.sample
    curves: list[Curve] = [None] * sample.y.shape[1]
    peaks: dict[int, Peak] = {}
    on_sample = ([True] + [False] * NEWTON_STEPS) * SEARCHES
    for step, searching in enumerate(on_sample + [False] * (0 if training.complete else 2)):
        for at in range(len(curves)):
            if searching:
                found = search(_working(curves, at, sample), brief._replace(priors=priors))
                # A fitted cycle makes the working weights periodic, which can hide it from the next search.
                if found.cycles or at not in peaks or not peaks[at].process.modes.harmonic.any():
                    peaks[at] = found.peak
            else:
                sums = partial(_summarise, curves, at, peaks[at].process.modes)
                statistics = sums(sample) if step < len(on_sample) else training.reduce(sums, Statistics.merge)
                peaks[at] = find_peak(replace(peaks[at].process, statistics=statistics), peaks[at].standard)
            curves[at] = peaks[at].process.modes, peaks[at].process.smooth(peaks[at].standard).mean
    parts = (run_engine(peak, run._replace(seed=run.seed + at), "svi") for at, peak in peaks.items())
    return Posterior(tuple(parts), np.eye(len(curves)))


def _summarise(curves: list[Curve], at: int, modes: Modes, rows: Observed) -> Statistics:
    return summarise(modes, _working(curves, at, rows))


def _working(curves: list[Curve], at: int, rows: Observed) -> Observed:
    logits = LOGIT_UNIT * np.column_stack([_evaluate(curve, rows.points) for curve in curves])
    p = class_probabilities(logits)[:, at - len(curves)]
    precision = np.maximum(p * (1 - p), LEAST_PRECISION)
    y = logits[:, at] + (rows.y[:, at] - p) / precision
    return Observed(rows.points, y[:, None] / LOGIT_UNIT, rows.weight * precision * LOGIT_UNIT**2)


def _evaluate(curve: Curve, points: Points) -> np.ndarray:
    values = np.zeros(len(points.u))
    if curve is not None:
        for start in range(0, len(values), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            values[rows] = design(curve[0], points.take(rows)) @ curve[1]
    return values
