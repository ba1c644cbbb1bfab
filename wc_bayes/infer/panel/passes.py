"""The passes over a panel's series. Each solves every series, and then moves all the estimates by one Newton step."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from wc_bayes.infer.modal.preliminary import MOSTLY_INNOVATIONS
from wc_bayes.infer.modal.search.faults import step_cost
from wc_bayes.infer.panel import by_series
from wc_bayes.infer.panel.batches import Batch, Common, Solved, joined, solve_batch, sum_batch
from wc_bayes.infer.panel.groups import Effects, backfitted
from wc_bayes.infer.panel.links import POWERS
from wc_bayes.infer.panel.pooling import Pooled, pooled
from wc_bayes.infer.panel.prepared import Prepared
from wc_bayes.infer.panel.readings import DOUBTFUL
from wc_bayes.infer.panel.shared import SharedFit, fit_shared, with_faults
from wc_bayes.infer.panel.unfinished import is_unfinished
from wc_bayes.model.modal.priors import (
    FIXED_PANEL_PRIORS,
    GROUP_SHARE,
    LEVEL_SD,
    MULTIPLE_SD,
    SERIES_SPREAD,
    Normal,
    panel_table,
)
from wc_bayes.model.panel.given import grouped_columns, ring_places, weight_terms
from wc_bayes.model.panel.panel import PLAIN, SLOTS
from wc_bayes.model.panel.terms import SHOCK
from wc_bayes.model.rings import Training, add_fields

# The first passes take each series by itself, and choose the link. Then come at least and at most so many more.
ALONE, FEWEST_PASSES, MOST_PASSES = 2, 3, 5
# They end once a step has moved each series' scales by under so many nats.
SETTLED = 0.5
# Until the shared curve has had its say, a row is judged as if its variance were this many times as large.
EARLY_LEEWAY = 4.0
# A series has at most so many steps. One that gains under this share of its cost is taken away again.
MOST_STEPS, IDLE_STEP = 4, 0.8
# A move lasts as far as it is still there after so many steps.
RUN_STEPS = 10
# The jobs that a pass is cut into. Each has series worth at least so many numbers of covariance.
MOST_JOBS, JOB_SIZE = 16, 2**18
# A multiple is kept this far from zero, so that it can be divided by.
LEAST_MULTIPLE = 1e-3


class Passes:
    """The state between two passes. Arrays have a first axis of series, of which only the `live` ones have readings.

    After `run`, the fields from `noise` to `scores` are those of the last pass, and agree with the estimates.
    """

    def __init__(self, prepared: Prepared, training: Training) -> None:
        self.prepared, self.training, self.unfinished = prepared, training, False
        terms, (count, n_rings) = prepared.terms, prepared.readings.shape
        self.own_prior, self.shared_prior = (
            Normal.stacked((panel_table()[scope] | FIXED_PANEL_PRIORS[scope])[term.prior] for term in terms[1:])
            for scope in ("own", "shared")
        )
        self.group_prior = Normal(self.own_prior.mean + np.log(GROUP_SHARE), self.own_prior.sd)
        self.of_group_weight, places = weight_terms(terms, prepared.grouped) - 1, ring_places(prepared.rings, terms)
        width = len(self.of_group_weight)
        self.groupings = [Effects.none(member, self.group_prior.mean, width) for member in prepared.members]
        grouped = grouped_columns(places, prepared.grouped) if self.groupings and width else None
        self.common = Common(places.kernels(places), prepared.shocks, weight_terms(terms), grouped, None, None)

        self.rivals = [prepared.scaled(power) for power in (POWERS if prepared.free else (PLAIN,))]
        self.scaled, readings = self.rivals[0], prepared.readings
        self.readings = readings.with_values(readings.on(self.scaled.links), readings.extra)
        self.multiple, self.slots = self._expected_multiple(), np.ones((count, SLOTS))
        self.steps = np.full((count, MOST_STEPS), n_rings)
        self.own = Pooled(self._first_logs(), self.own_prior.mean, self.own_prior.sd, self.own_prior.sd)
        self.shared = SharedFit(self.shared_prior.mean, self.shared_prior.sd, np.zeros(n_rings))
        # Series with the same rings are solved together.
        seen = readings.in_rings(np.ones(len(readings.series))) > 0
        self.live, order = seen.sum(axis=1) > 0, np.lexsort((seen.sum(axis=1), seen.argmax(axis=1)))
        self.order = order[self.live[order]]

    @property
    def scales(self) -> np.ndarray:
        found = np.insert(np.exp(self.own.logs), 0, LEVEL_SD, axis=1)
        if (known := self.prepared.known_noise) is not None:
            found[:, self.prepared.shocks] = known / self.scaled.links.scale
        return found

    def run(self, advance: Callable[[int], object]) -> None:
        """`advance` is told the number of series in each batch that has been solved."""
        for at in range(ALONE):
            self._solve(self.common, self._jobs(rivals=at == ALONE - 1), advance)
            self._move_scales()
            self._reweight(early=True)
        if is_unfinished(self.readings, self.cavities, self.scaled.links, self.prepared):
            self.unfinished = True
            self._keep(self.readings.ring < self.readings.shape[1] - 1)
        self._choose_link()
        self._yield_drivers()
        settled = False
        for at in range(MOST_PASSES):
            jobs = self._jobs()
            summed = functools.reduce(add_fields, self.training.map(sum_batch, self.common, jobs))
            self.shared = fit_shared(self.shared, summed, self.common, self.shared_prior)
            self._solve(self.common._replace(mean=self.shared.mean, root=self.shared.root), jobs, advance)
            if at + 1 == MOST_PASSES or (at + 1 >= FEWEST_PASSES and settled):
                return
            self._move_scales()
            self._reweight(early=not at)
            self._move_the_rest()
            settled = not self._move_steps(early=not at) and self.own.gain < SETTLED * len(self.order)

    def _jobs(self, *, rivals: bool = False) -> list[Batch]:
        readings, scales = self.readings, self.scales
        self.noise = readings.noise(scales[:, self.prepared.shocks], self.slots)
        self.values, self.precision, of_noise = readings.summed(self.noise)
        others = np.zeros((*readings.shape, len(self.rivals) * rivals))
        for at in range(others.shape[2]):
            others[..., at] = readings.with_values(readings.on(self.rivals[at].links), readings.extra).summed(
                self.noise
            )[0]
        weights = np.zeros((len(scales), len(self.of_group_weight) * (self.common.grouped is not None)))
        batch = Batch(
            scales=scales,
            multiple=self.multiple,
            gain=self.scaled.gain,
            values=self.values,
            precision=self.precision,
            noise=of_noise,
            columns=self.prepared.columns,
            steps=self.steps,
            group_weights=sum((one.means[one.member] for one in self.groupings), weights),
            rivals=others,
        )
        count = np.clip(len(self.order) * readings.shape[1] ** 2 // JOB_SIZE, 1, min(MOST_JOBS, len(self.order)))
        return [batch.take(series) for series in np.array_split(self.order, count)]

    def _solve(self, common: Common, jobs: list[Batch], advance: Callable[[int], object]) -> None:
        found = joined(_told(self.training.map(solve_batch, common, jobs), advance))
        self.solved = Solved._make(np.zeros((len(self.live), *one.shape[1:]), one.dtype) for one in found)
        for whole, part in zip(self.solved, found, strict=True):
            whole[self.order] = part
        self.cavities = self.readings.cavities(self.values, self.precision, self.solved.pulls, self.solved.diagonal)
        self.scores = self.readings.scores(self.cavities, self.noise)

    def _move_scales(self) -> None:
        each, live = self.solved, self.live
        gradient, information = (each.explained - each.freedom)[live, 1:], each.information[live, 1:, 1:]
        if self.prepared.known_noise is not None:
            free = np.arange(1, gradient.shape[1] + 1) != self.prepared.shocks
            gradient, information = gradient * free, information * np.outer(free, free)
        own = pooled(self.own._replace(logs=self.own.logs[live]), gradient, information, self.own_prior, SERIES_SPREAD)
        logs = np.tile(own.centre, (len(live), 1))
        logs[live] = own.logs
        self.own = own._replace(logs=logs)

    def _reweight(self, *, early: bool) -> None:
        """While a series' scales are still too small, its rows are judged by their own scatter."""
        readings, prepared = self.readings, self.prepared
        leeway = np.where(prepared.levels.mostly_zero, np.inf, self._scatter() * (EARLY_LEEWAY if early else 1))
        judged = prepared.ordinary[readings.ring] if early else readings.single
        leeway = np.where(judged, leeway[readings.series], np.inf)
        self.readings = readings.reweighted(self.scaled.links, self.cavities, self.noise, leeway)

    def _scatter(self) -> np.ndarray:
        """For each series, by what factor its errors' variance is over what its scales allow, and at least 1."""
        squares = np.minimum(self.scores**2, DOUBTFUL**2)
        return np.maximum(by_series.means(self.readings.series, squares, len(self.live)), 1)

    def _move_the_rest(self) -> None:
        """The multiples, the groups' weights, and the noise in each slot."""
        each, expected = self.solved, self._expected_multiple()
        held = (MULTIPLE_SD * expected) ** -2
        multiple = (each.on_curve[:, 0] + held * expected) / (each.on_curve[:, 1] + held)
        self.multiple = np.copysign(np.maximum(np.abs(multiple), LEAST_MULTIPLE), multiple)
        if self.common.grouped is not None:
            said = each.group_information, each.group_pull
            self.groupings = backfitted(self.groupings, *said, self.of_group_weight, self.group_prior)[0]
        if self.prepared.known_noise is None:
            self.slots = self.readings.slot_factors(self.scores, self.slots)

    def _move_steps(self, *, early: bool) -> bool:
        """Adds a step to the shared curve, or else a step or a run to each series, where that pays. True if any did."""
        before, single = self.shared.steps, self.prepared.rings.sizes == 1
        self.shared = with_faults(self.shared, single & (not early))
        if self.shared.steps != before:
            return True
        each, readings, none = self.solved, self.readings, self.readings.shape[1]
        cost = np.array([step_cost(max(count, 1)) for count in range(none + 1)])[np.sum(self.precision > 0, axis=1)]
        worst = np.max(each.pulls**2 / np.maximum(each.diagonal, 1e-300), axis=1) / 2
        idle = (self.steps < none) & (each.present_gains < IDLE_STEP * cost[:, None])
        steps = np.sort(np.where(idle, none, self.steps), axis=1)
        least = np.where(self.prepared.levels.mostly_zero, np.inf, np.maximum(cost, worst))
        # A run is set aside for good, so it must be plain even while the scales are still too small.
        plain = np.maximum(least, cost * self._scatter() * (EARLY_LEEWAY if early else 1))
        runs = self._are_runs() & (each.run_gain > np.maximum(plain, each.step_gain + cost / 2))
        added = (each.step_gain > least) & (steps[:, -1] == none) & ~runs
        steps[added, -1] = each.step[added]
        self.steps = np.sort(steps, axis=1)
        # Rows that the step had made doubtful have their weight back.
        self.readings = readings.with_values(
            readings.value, readings.extra * (readings.coarse | ~added[readings.series])
        )
        start, stop = (each.run * runs[:, None])[readings.series].T
        self._keep((readings.ring < start) | (readings.ring >= stop))
        return bool(added.any() or idle.any() or runs.any())

    def _are_runs(self) -> np.ndarray:
        """Whether each series' best run could be of bad readings. In random walks, a jump at the end lasts."""
        (start, stop), seen, sizes = self.solved.run.T, self.precision > 0, self.prepared.rings.sizes
        dates, ring = np.append(0, np.cumsum(sizes)), np.arange(len(sizes))
        variances, latest = np.median(self.scales[self.live], axis=0) ** 2, self.common.kernels[:, -2:, -2:]
        terms, changes = self.prepared.terms[: len(latest)], variances[: len(latest)] * (latest @ [1, -1] @ [1, -1])
        # The steady smoother's gain, from what outlasts a run in a typical series' change in one step, and what does
        # not. Over a few years, the slowest autoregression and a walk pass for each other.
        plain, step = np.array([not one.factors for one in terms]), self.prepared.rings.step
        kept = [(one.kind != SHOCK) * np.exp(-RUN_STEPS * one.rate * step * (not one.lasting)) for one in terms]
        lasting = changes @ (plain * kept)
        leverage = np.sqrt(lasting / (2 * changes @ plain - lasting))
        returns = (seen & (ring >= stop[:, None])).any(axis=1)
        return (dates[stop] - dates[start] == stop - start) & (returns | (leverage <= MOSTLY_INNOVATIONS))

    def _choose_link(self) -> None:
        """By the evidence of all the series that could have any, with the overall scale of each estimated anew."""
        readings, levels = self.readings, self.prepared.levels
        counts, voting = np.sum(self.precision > 0, axis=1), self.live & ~levels.signed & ~levels.mostly_zero
        in_ring = readings.in_rings(np.ones(len(readings.series)))
        share = voting[readings.series] / in_ring.ravel()[readings.cell]
        evidence = [
            share @ readings.log_slopes(one.links)
            - (in_ring.astype(bool).sum(axis=1) * voting) @ np.log(squares / np.maximum(counts, 1) + 1e-12) / 2
            for one, squares in zip(self.rivals, self.solved.rival_squares.T, strict=True)
        ]
        old, self.scaled = self.scaled.links, self.rivals[int(np.argmax(evidence))]
        # A series whose link stays keeps what has been learned of its intervals.
        new, series = self.scaled.links, readings.series
        same, ratio = (old.power == new.power)[series], (old.scale / new.scale)[series]
        value = np.where(same, readings.value * ratio, readings.on(new))
        self.readings = readings.with_values(value, readings.extra * np.where(same, ratio**2, ~readings.coarse))
        self.multiple = self._expected_multiple()

    def _yield_drivers(self) -> None:
        """Alone, each series took the drivers' whole effect. A scale rises far faster than it falls, so those of the
        series' departures from the pooled effect start low."""
        drivers = np.array([term.is_driver for term in self.prepared.terms[1:]])
        lower = drivers * np.maximum(self.own.centre - (self.own_prior.mean - self.own_prior.sd), 0)
        self.own = self.own._replace(logs=self.own.logs - lower, centre=self.own.centre - lower)

    def _expected_multiple(self) -> np.ndarray:
        """The shared curve may move a series in proportion to its own scale, or to its level. This lies between."""
        return np.sqrt(self.scaled.gain)

    def _first_logs(self) -> np.ndarray:
        """The priors' medians, but for the noise, which starts at a share of the changes from row to row."""
        readings, count = self.readings, self.readings.shape[0]
        same = np.diff(readings.series) == 0
        changes = np.sqrt(by_series.means(readings.series[1:][same], np.diff(readings.value)[same] ** 2, count))
        logs = np.tile(self.own_prior.mean, (count, 1))
        logs[:, self.prepared.shocks - 1] = np.log(np.clip(changes / 2.5, 1e-2, 1))
        return logs

    def _keep(self, rows: np.ndarray) -> None:
        if rows.all():
            return
        self.readings = self.readings.take(rows)
        self.live &= np.bincount(self.readings.series, minlength=len(self.live)) > 0
        self.order = self.order[self.live[self.order]]


def _told(parts: Iterable[Solved], advance: Callable[[int], object]) -> Iterator[Solved]:
    for part in parts:
        advance(len(part.level))
        yield part
