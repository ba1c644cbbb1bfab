"""The fit of one output: search the sample, sum all the rows, and average over the forms."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.forms import offer
from wc_bayes.infer.modal.passes import over_all_rows
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search.scales import Found, finished, search, traits_of
from wc_bayes.infer.modal.search.timetable import find_timetable
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.priors import Prior, learned_table, prior_for, ruled_out
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import Observed, Training

# A scale is not climbed if its pilot would be ruled out even with this many nats more, which a law may gain.
FAR_BEHIND = 30.0


class Aside(NamedTuple):
    """One output's bad readings: which rows of the sample they are, and where there are more rows, how to tell."""

    in_sample: np.ndarray
    total: int
    tell: Callable[[Observed], np.ndarray] | None = None


class Searched(NamedTuple):
    """What was `found` in the rows of the sample that are open, and the `pilots` of the scales worth going on with.

    Those have the sums of all the rows. `scores` are of the whole sample, and 0 for a row that is bad or closed.
    """

    found: Found
    is_open: np.ndarray
    prior: Prior
    pilots: list[Pilot]
    aside: Aside
    scores: np.ndarray


def search_output(training: Training, spec: Specification, output: int) -> Searched:
    sample, zero = training.sample.output(output), spec.zeros[output]
    table = find_timetable(sample, spec, zero)
    is_open = np.ones(len(sample.y), bool) if table is None else ~table.closed(sample.points)
    if table is not None and not is_open.all():
        spec = spec._replace(n_rows=round(training.reduce(partial(_open_weight, table), operator.add)))
    found = search(sample.take(is_open), spec, zero, table)
    lead, bad, scores = found.faults.pilot, np.zeros(len(is_open), bool), np.zeros(len(is_open))
    bad[is_open], scores[is_open] = ~lead.keep, lead.scores * lead.keep

    prior, best = prior_for(learned_table(), traits_of(found)), max(pilot.evidence for pilot in found.pilots)
    near = [one for one in found.pilots if (best - one.evidence) * prior.power < FAR_BEHIND + ruled_out(prior.trust)]
    pilots, aside = [replace(one, regression=finished(one)) for one in near], Aside(bad, round(sample.weight @ bad))
    if not training.complete:
        pilots, tell = over_all_rows(training, output, pilots, found.faults)
        aside = Aside(bad, spec.n_rows - round(pilots[0].regression.sums.n_rows), tell)
    return Searched(found, is_open, prior, pilots, aside, scores)


def averaged(searched: Searched, run: Run, engine: str) -> OutputFit:
    pilots, prior = searched.pilots, searched.prior
    ensemble = offer([pilot.regression for pilot in pilots], prior, pilots[0].spec)
    return average(ensemble, [pilot.dynamics for pilot in pilots], prior.trust, run, engine)


def _open_weight(table: Timetable, rows: Observed) -> float:
    return float(rows.weight @ ~table.closed(rows.points))
