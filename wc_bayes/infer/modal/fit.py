"""A regression by the modal recurrence: search the sample, sum all the rows, and average over the forms."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.forms import offer
from wc_bayes.infer.modal.passes import over_all_rows
from wc_bayes.infer.modal.search.scales import finished, search, traits_of
from wc_bayes.infer.modal.search.timetable import find_timetable
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.priors import learned_table, prior_for, ruled_out
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.posterior import Posterior, noise_correlation
from wc_bayes.model.rings import Observed, Training

# A scale is not climbed if its pilot would be ruled out even with this many nats more, which a law may gain.
FAR_BEHIND = 30.0


class Aside(NamedTuple):
    """One output's bad readings: which rows of the sample they are, and where there are more rows, how to tell."""

    in_sample: np.ndarray
    total: int
    tell: Callable[[Observed], np.ndarray] | None = None


def fit_modal(training: Training, spec: Specification, run: Run, engine: str) -> tuple[Posterior, list[Aside]]:
    parts, asides, scores = [], [], []
    for output, zero in enumerate(spec.zeros):
        sample = training.sample.output(output)
        table = find_timetable(sample, spec, zero)
        is_open = np.ones(len(sample.y), bool) if table is None else ~table.closed(sample.points)
        found = search(sample.take(is_open), spec._replace(n_rows=_n_open(training, table, is_open, spec)), zero, table)
        prior, lead = prior_for(learned_table(), traits_of(found)), found.faults.pilot
        best = max(pilot.evidence for pilot in found.pilots)
        pilots = [
            pilot
            for pilot in found.pilots
            if (best - pilot.evidence) * prior.power < FAR_BEHIND + ruled_out(prior.trust)
        ]
        pilots, tell = [replace(pilot, regression=finished(pilot)) for pilot in pilots], None
        if not training.complete:
            pilots, tell = over_all_rows(training, output, pilots, found.faults)
        ensemble = offer([pilot.regression for pilot in pilots], prior, spec)
        own = run._replace(seed=(run.seed + output) % 2**32)
        parts.append(average(ensemble, [pilot.dynamics for pilot in pilots], prior.trust, own, engine))
        kept = sample.weight[is_open] @ lead.keep if training.complete else pilots[0].regression.sums.n_rows
        bad, score = np.zeros(len(is_open), bool), np.zeros(len(is_open))
        bad[is_open], score[is_open] = ~lead.keep, lead.scores * lead.keep
        asides.append(Aside(bad, lead.spec.n_rows - round(kept), tell))
        scores.append(score)
    return Posterior(tuple(parts), noise_correlation(np.array(scores).T, training.sample.weight)), asides


def _n_open(training: Training, table: Timetable | None, in_sample: np.ndarray, spec: Specification) -> int:
    if table is None or in_sample.all():
        return spec.n_rows
    return round(training.reduce(partial(_open_weight, table), operator.add))


def _open_weight(table: Timetable, rows: Observed) -> float:
    return float(rows.weight @ ~table.closed(rows.points))
