"""The rows of a panel's series, given the weights of its shared form. All else is Gaussian, and is integrated out.

A series is first conditioned on its own rings, as if the shared curve and its groups' weights were known. That makes
each of its rows linear in those, and their own posteriors then give the rest of its mean and variance.
"""

import operator
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.priors import COEFFICIENT_SD
from wc_bayes.model.panel.panel import Panel, slots_of
from wc_bayes.model.panel.process import Places, Process
from wc_bayes.model.panel.rings import DateRings
from wc_bayes.model.panel.terms import SHOCK, WALK, Term
from wc_bayes.model.rings import Points

T = TypeVar("T")

# The rows of one series that are conditioned at once, and the numbers in the series' factors that are kept.
BLOCK_ROWS, KEPT_NUMBERS = 1024, 2**23


class Wanted(NamedTuple):
    """Which part of the curve is asked for.

    Attributes:
        terms: A mask. The series' steps go with the first, which is the level.
        typical: Whether a new series stands for the typical one, and so has nothing of its own.
        still: Whether the random walks stop at the last date.
        prior: Whether the data are to be ignored.
    """

    terms: np.ndarray
    typical: bool = False
    still: bool = False
    prior: bool = False


class Linear(NamedTuple):
    """A `block` of the rows of one series are N(mean, variance), plus multiples of what it shares.

    Attributes:
        dates: Each row's place among the distinct dates of its series.
        columns: What multiplies the series' own weights: those of the drivers, and then its steps.
        on_shared: What multiplies the shared curve in each ring, and the pooled drivers' weights. The shared curve at
            the row itself has the series' multiple.
        on_groups: What multiplies the errors in its groups' weights.
    """

    block: slice
    dates: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    columns: np.ndarray
    on_shared: np.ndarray
    on_groups: np.ndarray


class Asked(NamedTuple):
    """All the `rows` that are asked of one series. `places` are their distinct dates, and `first` has a row of each."""

    series: int
    rows: np.ndarray
    first: np.ndarray
    dates: np.ndarray
    places: Places
    process: Process
    levels: list[int]


class Added(NamedTuple):
    """Each row is its multiple of the form's curve, plus N(mean - gain @ the form's weights, variance)."""

    mean: np.ndarray
    gain: np.ndarray
    variance: np.ndarray


class Last(Generic[T]):
    """A function that is not called again while its arguments are the very objects that they last were."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function, self.kept = function, list[tuple[tuple, T]]()

    def __call__(self, *arguments: object) -> T:
        if not ((kept := self.kept) and all(map(operator.is_, kept[0][0], arguments))):
            kept = self.kept = [(arguments, self.function(*arguments))]
        return kept[0][1]


def ring_places(rings: DateRings, terms: tuple[Term, ...]) -> Places:
    own = tuple(term for term in terms if not term.is_driver)
    return Places(own, tuple(map(rings.loaded, own)))


def weight_terms(terms: tuple[Term, ...], wanted: np.ndarray | None = None) -> np.ndarray:
    """The term of each weight: of the drivers, or else of the terms that are `wanted`."""
    wanted = np.array([term.is_driver for term in terms]) if wanted is None else wanted
    return np.repeat(np.arange(len(terms)), wanted * [term.width for term in terms])


def grouped_columns(places: Places, grouped: np.ndarray) -> np.ndarray:
    """The columns of the groups' terms, without the drivers', which follow them."""
    return np.hstack(
        [np.zeros((places.size, 0)), *(one.columns for one, on in zip(places.loaded, grouped, strict=False) if on)]
    )


class GivenForm:
    """`form` is the shared one. Results are on each series' own standardised scale."""

    def __init__(self, panel: Panel, form: Form) -> None:
        self.panel, self.form, self.of_weight = panel, form, weight_terms(panel.terms)
        self.rings = self._with_shocks(ring_places(panel.rings, panel.terms), np.arange(len(panel.rings.sizes)))
        self.n_terms, self.drivers = len(self.rings.terms), panel.terms[len(self.rings.terms) :]
        self.own = lru_cache(max(KEPT_NUMBERS // self.rings.size**2 // 2, 1))(self._own)
        self.shared = lru_cache(2)(self._shared)
        # Each term's covariances between some places and the rings, and its variances there.
        self.with_rings = Last(lambda places: (places.kernels(self.rings), places.variances()))

    def series_of(self, points: Points) -> np.ndarray:
        """Each row's place in the panel's arrays, where all new series have the last."""
        return np.minimum(np.asarray(points.unit), self.panel.count)

    def levels_of(self, points: Points) -> np.ndarray:
        """(rows, groupings). A level that was not seen has a code of its own, from the number of levels up."""
        known, found = (
            self.series_of(points) < self.panel.count,
            np.zeros((len(points.u), len(self.panel.groupings)), int),
        )
        for at, one in enumerate(self.panel.groupings):
            found[:, at] = one.n_levels if points.groups is None else points.groups[:, one.column]
            found[known, at] = one.member[self.series_of(points)[known]]
        return found

    def sizes(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """What a new series' groups add to its size and to the logs of its usual drivers; and its size's variance."""
        population, levels = self.panel.population, self.levels_of(points)
        added, variance = np.zeros((len(levels), 1 + points.u.shape[1])), np.full(len(levels), population.sd**2)
        added[:, 0] = points.u @ population.covariates
        for one, level in zip(self.panel.groupings, levels.T, strict=True):
            added += one.sizes[level := np.minimum(level, one.n_levels)]
            variance += one.size_variances[level]
        new = self.series_of(points) == self.panel.count
        return added * new[:, None], variance * new

    def noise(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The variance of each row's own noise, and the sd of any shared shock that the fit has not seen."""
        panel, series = self.panel, self.series_of(points)
        slots = slots_of(points.days(panel.rings.input), panel.rings.step_days)
        own = panel.series.scales[series, panel.shocks] ** 2 * panel.series.slots[series, slots]
        own = own if points.sigma is None else own * (points.sigma / panel.series.bars[series]) ** 2
        unseen = panel.rings.own_ring(points.u[:, panel.rings.input]) < 0
        return own, panel.series.multiple[series] * panel.shared.scales[panel.shocks] * unseen

    def added(self, points: Points, wanted: Wanted) -> Added:
        found = Added(np.zeros(count := len(points.u)), np.zeros((count, self.form.n_weights)), np.zeros(count))
        for asked in self.each(points, wanted):
            for linear, added in self.blocks(asked, points, wanted):
                for whole, part in zip(found, added, strict=True):
                    whole[asked.rows[linear.block]] = part
        return found

    def each(self, points: Points, wanted: Wanted) -> Iterator[Asked]:
        """Series that are asked about the same dates share their `places`."""
        unit, u, levels = np.asarray(points.unit), points.u[:, self.panel.rings.input], self.levels_of(points)
        order, last, places = np.lexsort((*levels.T, unit)), np.zeros(0), self.rings
        changes = (np.diff(unit[order]) != 0) | np.diff(levels[order], axis=0).any(axis=1)
        for rows in np.split(order, 1 + np.flatnonzero(changes)) if len(order) else ():
            times, first, dates = np.unique(u[rows], return_index=True, return_inverse=True)
            if not np.array_equal(times, last):
                last, places = times, self.places(points.take(rows[first]), wanted)
            series = min(int(unit[rows[0]]), self.panel.count)
            process = self.own(series, wanted.prior, wanted.typical and series == self.panel.count)
            yield Asked(series, rows, rows[first], dates, places, process, levels[rows[0]].tolist())

    def places(self, points: Points, wanted: Wanted) -> Places:
        rings, terms = self.panel.rings, self.rings.terms
        found = Places(terms, tuple(rings.at(term, points) for term in terms)).only(wanted.terms[: self.n_terms])
        if wanted.still:
            stopped = (one._replace(time=one.time.clip(None, 0)) for one in found.loaded)
            found = Places(
                terms,
                tuple(new if term.kind == WALK else old for term, old, new in zip(*found, stopped, strict=True)),
            )
        return self._with_shocks(found, rings.own_ring(points.u[:, rings.input]))

    def blocks(self, asked: Asked, points: Points, wanted: Wanted) -> Iterator[tuple[Linear, Added]]:
        shared, multiple = self.shared(wanted.prior), self.panel.series.multiple[asked.series]
        for block in (slice(start, start + BLOCK_ROWS) for start in range(0, len(asked.rows), BLOCK_ROWS)):
            dates, back = np.unique(asked.dates[block], return_inverse=True)
            places = asked.places if len(dates) == asked.places.size else asked.places.take(dates)
            kernels, variances = self.with_rings(places)
            own = np.tensordot(asked.process.scales**2, kernels, 1), asked.process.scales**2 @ variances
            grouped = grouped_columns(places, self.panel.grouped)[back]
            linear = self._linear(
                asked, block, points.take(asked.rows[block]), wanted, grouped, *(one[back] for one in own)
            )
            on_rings, on_weights = np.split(linear.on_shared, [self.rings.size], axis=1)
            at_row = multiple * np.tensordot(shared.scales**2, kernels, 1)[back]
            with_rings, with_weights = at_row + on_rings @ shared.covariance, on_weights * shared.weight_scales**2
            variance = multiple**2 * (shared.scales**2 @ variances)[back] + np.sum(with_weights * on_weights, axis=1)
            variance += np.sum((with_rings + at_row) * on_rings, axis=1)
            explained = shared.whitened(with_rings, with_weights)
            told = explained @ self._whitened[: explained.shape[1]]
            variance = linear.variance + np.maximum(variance - np.sum(explained**2, axis=1), 0)
            yield linear, Added(linear.mean + told[:, -1], told[:, :-1] - on_rings @ self._design, variance)

    def are_alike(self, first: Asked, second: Asked, points: Points) -> bool:
        """Whether two new series have the same rows, and the same groups as far as those are known."""
        counts = [one.n_levels for one in self.panel.groupings]
        if first.series != second.series or not np.array_equal(*np.minimum([first.levels, second.levels], counts)):
            return False
        return all(np.array_equal(one[first.rows], one[second.rows]) for one in (points.u, points.features))

    def group_weights(self, levels: list[int], wanted: Wanted) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The mean and the covariance, for each grouping."""
        for one, level in zip(self.panel.groupings, levels, strict=True):
            known = one.n_levels if wanted.prior else min(level, one.n_levels)
            yield one.means[known], one.covariances[known] * (known < one.n_levels or not wanted.typical)

    def _linear(
        self,
        asked: Asked,
        block: slice,
        points: Points,
        wanted: Wanted,
        grouped: np.ndarray,
        with_rings: np.ndarray,
        variance: np.ndarray,
    ) -> Linear:
        panel, series, process, width = self.panel, asked.series, asked.process, len(self.of_weight)
        columns = np.zeros((len(points.u), len(process.weight_scales)))
        if width:
            usual = panel.drivers.usual[series] * (np.exp(self.sizes(points)[0][:, 1:]) if series == panel.count else 1)
            columns[:, :width] = panel.drivers.columns(self.drivers, points, np.full(len(columns), series), usual)
            columns[:, :width] *= wanted.terms[self.of_weight]
        steps = panel.series.steps[series, : columns.shape[1] - width]
        columns[:, width:] = (points.u[:, [panel.rings.input]] > steps) * wanted.terms[0]
        explained = process.whitened(with_rings, columns * process.weight_scales**2)
        variance = np.maximum(variance + columns**2 @ process.weight_scales**2 - np.sum(explained**2, axis=1), 0)
        # A row's own prediction is these weights times what the shared curve and the groups leave of the rings.
        weights, gain = explained @ process.whitening, panel.series.gain[series]
        on_shared = np.zeros((len(columns), self.rings.size + width))
        on_shared[:, process.seen] = -panel.series.multiple[series] * weights
        on_shared[:, self.rings.size :] = gain * (columns - weights @ process.design)[:, :width]
        on_groups = np.hstack(
            [gain * (grouped - weights @ self._grouped[process.seen]), on_shared[:, self.rings.size :]]
        )
        mean = weights @ panel.series.values[series, process.seen]
        for centre, covariance in self.group_weights(asked.levels, wanted):
            mean, variance = mean + on_groups @ centre, variance + np.sum(on_groups @ covariance * on_groups, axis=1)
        return Linear(block, asked.dates[block], mean, variance, columns, on_shared, on_groups)

    def _own(self, series: int, prior: bool, typical: bool) -> Process:
        own, rings = self.panel.series, self.panel.rings
        scales, seen = own.scales[series] * (not typical), np.flatnonzero(own.precision[series] * (not prior))
        # The level's prior is vague only so that it says nothing. A standardised series has the level 0.
        scales[[0, self.panel.shocks]] = scales[0] * (not prior), 0
        steps = own.steps[series][np.isfinite(own.steps[series]) & (not prior)]
        design = np.hstack([own.columns[series], rings.times[:, None] > rings.time(steps)])[seen]
        weight_scales = np.append(scales[self.of_weight], np.full(len(steps), COEFFICIENT_SD))
        scales = scales[: self.n_terms]
        covariance = np.tensordot(scales**2, self._kernels, 1)
        return Process(self.rings, scales, covariance, seen, design, weight_scales, 1 / own.precision[series, seen])

    def _shared(self, prior: bool) -> Process:
        shared, count, width = self.panel.shared, self.rings.size, len(self.of_weight)
        scales, seen = (shared.scales * ~shared.in_form)[: self.n_terms], slice(0 if prior else None)
        return Process(
            self.rings,
            scales,
            np.tensordot(scales**2, self._kernels, 1),
            np.arange(count)[seen],
            np.eye(count + width, width, -count)[seen],
            shared.scales[self.of_weight],
            shared.noise[seen, seen],
        )

    def _with_shocks(self, places: Places, ring: np.ndarray) -> Places:
        factor = self.panel.shared.shocks[ring, None]
        sized = (
            one._replace(columns=one.columns * factor) if term.kind == SHOCK else one
            for term, one in zip(*places, strict=True)
        )
        return Places(places.terms, tuple(sized))

    @cached_property
    def _kernels(self) -> np.ndarray:
        return self.rings.kernels(self.rings)

    @cached_property
    def _grouped(self) -> np.ndarray:
        return grouped_columns(self.rings, self.panel.grouped)

    @cached_property
    def _design(self) -> np.ndarray:
        """The form's, in the rings."""
        return self.panel.rings.means(self.form.design(self.panel.rings.dates(len(self.form.days))))

    @cached_property
    def _whitened(self) -> np.ndarray:
        """The form's design and then the shared values, as the shared terms' whitened observations."""
        design = np.pad(self._design, ((0, len(self.of_weight)), (0, 0)))
        return self.shared(False).whitening @ np.column_stack([design, self.panel.shared.values])

    def form_observations(self) -> tuple[np.ndarray, np.ndarray]:
        """X and y, for which y = X @ the form's weights + N(0, I) is all that the panel says of those weights."""
        return self._whitened[:, :-1], self._whitened[:, -1]
