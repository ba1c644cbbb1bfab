"""The units of a dated fleet, each fitted by itself too, and weighed against the fleet by its left-out rows."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy import special
from tqdm import tqdm

from wc_bayes.infer.modal.average import averaged
from wc_bayes.infer.modal.output import Aside, Searched, search_output
from wc_bayes.infer.svi import Run
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.modal.ensemble import Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.panel import Member, Window
from wc_bayes.model.modal.specification import LATEST, Specification
from wc_bayes.model.modal.statistics import row_blocks
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import EDGE, ROWS_PER_VALUE, Observed, Points, Training

T = TypeVar("T")

# A unit needs this many dates for a form of its own, which sees at most its latest so many.
FEWEST_DATES, MOST_DATES = 16, 10_000
# The rows of all the units are held at once, so with more than this they stay a fleet.
MOST_ROWS = 5 * 10**6
# So many units that the fleet fits worst are tried first, and so many others. If none is better alone, no more are.
TRIED = 3
# A unit's own form has about this many nats' worth of scales that were fitted to the very rows that judge it.
OWN_COST = 4.0
# The odds are the gain in nats over this times the root of the rows, since predicting a row from its neighbours says
# only so much of a forecast. A share nearer than LEAST_SHARE to 0 or 1 is that.
TEMPERING, LEAST_SHARE = 1.0, 0.05
# Inside the data, so many of the fleet's draws say how well it fits.
JUDGING = 9
# A score counts as at most this many sds, so that a bad reading decides nothing.
LARGEST_SCORE = 4.0


@dataclass(frozen=True)
class InMemory:
    """Implements `Training`."""

    sample: Observed
    complete: bool = True

    def reduce(self, summarise: Callable[[Observed], T], merge: Callable[[T, T], T]) -> T:
        return summarise(self.sample)

    def gather(self) -> Observed:
        return self.sample


class Alone(NamedTuple):
    """A unit's `rows` among all, and the search of them."""

    rows: np.ndarray
    window: Window
    searched: Searched
    share: float


def with_members(
    training: Training, spec: Specification, output: int, fleet: OutputFit, aside: Aside, run: Run, engine: str
) -> tuple[OutputFit, Aside]:
    # The fleet and a unit are compared by Gaussian densities, so under another likelihood the fleet serves alone.
    if not (spec.n_units and spec.years and FEWEST_DATES <= spec.n_rows <= MOST_ROWS) or spec.likelihood.known_scale:
        return fleet, aside
    rows = training.sample.output(output) if training.complete else _gathered(training, output)
    units = dict(_long_series(rows, spec))
    if spec.censored is not None:
        is_value = sides(rows.y[:, 0], spec.censored[output]) == 0
        units = {unit: own for unit, own in units.items() if is_value[own].sum() >= FEWEST_DATES}
    if not units:
        return fleet, aside
    few = ModalForecaster(cast(Ensemble, fleet.process), cast(Mixture, fleet.guide).thinned(JUDGING))
    scores, densities = np.concatenate([_left_out(few, rows.take(block)) for block in row_blocks(len(rows.y))], axis=1)

    def alone(unit: int) -> Alone:
        return _alone(rows, units[unit], spec, output, densities)

    by_misfit = sorted(units, key=lambda unit: -abs(np.log(np.mean(scores[units[unit]] ** 2) + 1e-300)))
    tried = {unit: alone(unit) for unit in dict.fromkeys([*by_misfit[:TRIED], *by_misfit[:: -(-len(units) // TRIED)]])}
    if max(one.share for one in tried.values()) < 0.5:
        return fleet, aside
    bad = aside.in_sample.copy() if aside.tell is None else aside.tell(rows)
    members, checks = [], list(fleet.record.checks)
    for unit in tqdm(units, "Fitting each unit", leave=False, delay=2, disable=not run.progress):
        own = tried.pop(unit, None) or alone(unit)
        if own.share:
            seeded = run._replace(seed=(run.seed + 7919 * (unit + 1)) % 2**32)
            fit = averaged(own.searched.fits, own.searched.prior, seeded, engine, complete=False)
            forms = cast(Ensemble, fit.process).lean()
            members.append(Member(unit, own.share, own.window, forms, cast(Mixture, fit.guide)))
            checks = [
                max(pair, key=lambda check: bool(check.problem)) for pair in zip(checks, fit.record.checks, strict=True)
            ]
        if own.share > 0.5:
            bad[own.rows] = own.searched.aside.in_sample
    tell = partial(_among, spec.lead, _keys(spec.lead, rows)[bad])
    aside = Aside(tell(training.sample.output(output)), round(rows.weight @ bad), None if training.complete else tell)
    return replace(fleet, record=fleet.record._replace(checks=tuple(checks)), members=tuple(members)), aside


def _gathered(training: Training, output: int) -> Observed:
    chunks = training.reduce(partial(_listed, output), operator.add)
    fields = zip(*(one.points for one in chunks), strict=True)
    points = Points._make(None if parts[0] is None else np.concatenate(parts) for parts in fields)
    return Observed(points, np.concatenate([one.y for one in chunks]), np.concatenate([one.weight for one in chunks]))


def _listed(output: int, rows: Observed) -> list[Observed]:
    return [rows.output(output)]


def _long_series(rows: Observed, spec: Specification) -> Iterator[tuple[int, np.ndarray]]:
    """Each unit that has enough dates, and about one row at each; with its rows in order."""
    unit, time = cast(np.ndarray, rows.points.unit), rows.points.u[:, spec.lead]
    order = np.lexsort((rows.y[:, 0], time, unit))
    codes, starts = np.unique(unit[order], return_index=True)
    for code, own in zip(codes.tolist(), np.split(order, starts[1:]), strict=True):
        if FEWEST_DATES <= len(np.unique(time[own])) >= rows.weight[own].sum() / ROWS_PER_VALUE:
            yield code, own[-MOST_DATES:]


def _left_out(fleet: ModalForecaster, rows: Observed) -> np.ndarray:
    """(2, rows): each row's score around what the others predict for it, and its log density there."""
    mean, curve, noise, link, _ = fleet.moments(rows.points, "svi")
    unexplained = np.clip(1 - curve / noise, 0.01, 1)
    scores = (link.standardise(rows.y) - mean) / np.sqrt(noise * unexplained)
    densities = _density(scores, noise / unexplained) - np.log(link.slope(rows.y))
    return np.median([scores.clip(-LARGEST_SCORE, LARGEST_SCORE), densities], axis=1)[..., 0]


def _density(scores: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(np.minimum(scores**2, LARGEST_SCORE**2) + np.log(variance)) / 2


def _alone(rows: Observed, own: np.ndarray, spec: Specification, output: int, in_fleet: np.ndarray) -> Alone:
    seen, lead = rows.take(own), spec.lead
    low, span = seen.points.u.min(axis=0), np.ptp(seen.points.u, axis=0)
    window = Window(np.where(span > 0, low, -EDGE), np.where(span > 0, span, 1))
    seen, dated = seen._replace(points=window.seen(seen.points)), np.ptp(spec.days, axis=1) > 0
    step = float(np.median(np.diff(np.unique(seen.points.u[:, lead])[-LATEST:])))
    days = np.where(
        (dated & (span > 0))[:, None], np.quantile(cast(np.ndarray, seen.points.clock), [0, 1], axis=0).T, spec.days
    )
    spec = spec.output(output)._replace(
        anchors=np.clip((spec.anchors - window.low) / window.span - EDGE, -EDGE, EDGE) * spec.anchors.any(),
        log_spans=0 * spec.log_spans,
        days=days,
        n_rows=round(seen.weight.sum()),
        n_units=0,
        timed=True,
        step=step,
        step_days=step * float(np.ptp(days[lead])),
        frequencies=spec.frequencies
        and [(at, cycles * window.span[at]) for at, cycles in spec.frequencies if at == lead],
    )
    searched = search_output(InMemory(seen), spec, 0)
    fit = searched.found.faults.fit
    variance = np.where(fit.keep, 1 / fit.unexplained, fit.unexplained) / fit.residuals.precision
    alone = _density(fit.scores, variance) - np.log(fit.form.link.slope(fit.rows.y[:, 0]))
    # A row that it knows to be closed is worth as much as a bad reading can cost.
    gain = np.sum(alone - in_fleet[own][searched.seen]) + searched.n_closed * LARGEST_SCORE**2 / 2 - OWN_COST
    share = float(special.expit(gain / TEMPERING / np.sqrt(len(own))))
    return Alone(own, window, searched, round(share) if min(share, 1 - share) < LEAST_SHARE else share)


def _keys(lead: int, rows: Observed) -> np.ndarray:
    return 2 * cast(np.ndarray, rows.points.unit) + rows.points.u[:, lead] + 1j * rows.y[:, 0]


def _among(lead: int, keys: np.ndarray, rows: Observed) -> np.ndarray:
    return np.isin(_keys(lead, rows), keys)
