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
from wc_bayes.infer.modal.search.scales import Found, finished, search, traits_of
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
    outputs, asides, scores = [], [], []
    for output in range(len(spec.zeros)):
        found, aside, score = search_output(training, spec, output)
        prior, best = prior_for(learned_table(), traits_of(found)), max(pilot.evidence for pilot in found.pilots)
        reach = FAR_BEHIND + ruled_out(prior.trust)
        pilots = [
            replace(one, regression=finished(one))
            for one in found.pilots
            if (best - one.evidence) * prior.power < reach
        ]
        if not training.complete:
            pilots, tell = over_all_rows(training, output, pilots, found.faults)
            aside = aside._replace(total=pilots[0].spec.n_rows - round(pilots[0].regression.sums.n_rows), tell=tell)
        ensemble = offer([pilot.regression for pilot in pilots], prior, spec)
        own = run._replace(seed=(run.seed + output) % 2**32)
        outputs.append(average(ensemble, [pilot.dynamics for pilot in pilots], prior.trust, own, engine))
        asides.append(aside)
        scores.append(score)
    return Posterior(tuple(outputs), noise_correlation(np.array(scores).T, training.sample.weight)), asides


def search_output(training: Training, spec: Specification, output: int) -> tuple[Found, Aside, np.ndarray]:
    """The search of the sample's open rows; and for all of its rows, which are bad, and the others' scores."""
    sample, zero = training.sample.output(output), spec.zeros[output]
    table = find_timetable(sample, spec, zero)
    is_open = np.ones(len(sample.y), bool) if table is None else ~table.closed(sample.points)
    found = search(sample.take(is_open), spec._replace(n_rows=_n_open(training, table, is_open, spec)), zero, table)
    lead, bad, scores = found.faults.pilot, np.zeros(len(is_open), bool), np.zeros(len(is_open))
    bad[is_open], scores[is_open] = ~lead.keep, lead.scores * lead.keep
    return found, Aside(bad, round(sample.weight @ bad)), scores


def _n_open(training: Training, table: Timetable | None, in_sample: np.ndarray, spec: Specification) -> int:
    if table is None or in_sample.all():
        return spec.n_rows
    return round(training.reduce(partial(_open_weight, table), operator.add))


def _open_weight(table: Timetable, rows: Observed) -> float:
    return float(rows.weight @ ~table.closed(rows.points))
