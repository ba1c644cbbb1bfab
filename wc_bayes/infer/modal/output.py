"""The fit of one output: search the sample, sum all the rows, and average over the forms."""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.censoring import censored_traits, sides, with_censored
from wc_bayes.infer.modal.finishing import finished
from wc_bayes.infer.modal.forms import find_peaks, offer
from wc_bayes.infer.modal.passes import over_all_rows
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.resolution import dithered
from wc_bayes.infer.modal.search.scales import Found, search, traits_of
from wc_bayes.infer.modal.search.timetable import find_timetable
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.priors import Prior, learned_table, prior_for, ruled_out
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import Observed, Training

# A scale is not climbed if its pilot would be ruled out even with this many nats more, which a law may gain,
# though not in a record.
FAR_BEHIND = 30.0


class Aside(NamedTuple):
    """One output's bad readings: which rows of the sample they are, and where there are more rows, how to tell."""

    in_sample: np.ndarray
    total: int
    tell: Callable[[Observed], np.ndarray] | None = None


class Searched(NamedTuple):
    """What was `found` in the rows of the sample that were `seen`, and the `pilots` of the scales worth going on with.

    Those have the sums of all the rows. `scores` are of the whole sample, and 0 for a row that is bad, or was not
    seen because it is closed or censored.
    """

    found: Found
    seen: np.ndarray
    n_closed: int
    prior: Prior
    pilots: list[Pilot]
    aside: Aside
    scores: np.ndarray


def search_output(training: Training, spec: Specification, output: int) -> Searched:
    sample, zero = training.sample.output(output), spec.zeros[output]
    limits = np.array([-np.inf, np.inf]) if spec.censored is None else spec.censored[output]
    is_value = sides(sample.y[:, 0], limits) == 0
    # A logarithm cannot lie under a limit of zero.
    zero = np.nan if limits[0] <= zero and (sample.y <= limits[0]).any() else zero
    sample = dithered(sample) if training.complete and is_value.all() else sample
    table = find_timetable(sample.take(is_value), spec, zero)
    is_open = np.ones(len(sample.y), bool) if table is None else ~(table.closed(sample.points) & is_value)
    if table is not None and not is_open.all():
        spec = spec._replace(n_rows=round(training.reduce(partial(_open_weight, table), operator.add)))
    seen = is_open & is_value
    spec = spec._replace(n_rows=spec.n_rows - round(sample.weight @ ~is_value))
    found = search(sample.take(seen), spec, zero, table)
    lead, bad, scores = found.faults.pilot, np.zeros(len(seen), bool), np.zeros(len(seen))
    bad[seen], scores[seen] = ~lead.keep, lead.scores * lead.keep

    prior, best = prior_for(learned_table(), traits_of(found)), max(pilot.evidence for pilot in found.pilots)
    behind = FAR_BEHIND * lead.chain.walks + ruled_out(prior.trust)
    near = [one for one in found.pilots if (best - one.evidence) * prior.power < behind]
    pilots, aside = list(map(finished, near)), Aside(bad, round(sample.weight @ bad))
    if not is_value.all():
        pilots = [with_censored(one, sample.take(is_open), ~bad[is_open], limits) for one in pilots]
        prior = prior_for(learned_table(), censored_traits(found._replace(pilots=pilots), is_value[is_open]))
    if not training.complete:
        pilots, tell = over_all_rows(training, output, pilots, found.faults)
        aside = Aside(bad, spec.n_rows - round(pilots[0].regression.sums.n_rows), tell)
    return Searched(found, seen, int(np.sum(~is_open)), prior, pilots, aside, scores)


def averaged(searched: Searched, run: Run, engine: str) -> OutputFit:
    pilots, prior = searched.pilots, searched.prior
    ensemble = offer([pilot.regression for pilot in pilots], prior, pilots[0].spec)
    return average(
        ensemble, find_peaks(ensemble, [one.dynamics for one in pilots], prior.trust), prior.trust, run, engine
    )


def _open_weight(table: Timetable, rows: Observed) -> float:
    return float(rows.weight @ ~table.closed(rows.points))
