"""What the units of a fleet add to the shared curve at the rows of a forecast: as Gaussians, or as joint paths."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from wc_bayes.model.modal.growth import Growth
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.local import Added
from wc_bayes.model.modal.parts.base import Transition
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.unit_lines import MULTIPLE, PACE, RATE, START
from wc_bayes.model.modal.shared_curve import SharedCurve
from wc_bayes.model.modal.statistics import block_design
from wc_bayes.model.rings import Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional
    from wc_bayes.model.modal.per_unit import SolvedUnits

# Each draw gives a new unit a start and a pace with this share of their variance, and reads the curve there. The rest
# is taken to first order, which smooths the mixture of the draws.
DRAWN_SHARE = 0.85
START_AND_PACE = slice(START, PACE + 1)
# Numbers in the weights of the units that are drawn at once.
BLOCK_SIZE = 2**22


class UnitRows:
    """Implements `AtRows`. A row's loadings on its unit's weights are the `design`, which all the draws share, plus a
    `varying` part, (draws, rows), for each weight whose transition differs between draws.

    A known unit's start and pace count to first order. A new unit's may be far from the typical one's, so they are
    drawn, and the shared curve is read where they point.
    """

    def __init__(self, solved: "SolvedUnits", points: Points, lasting: bool) -> None:
        assert points.unit is not None
        self.solved = solved
        self.units = solved.units
        self.points = points
        self.codes = points.unit
        self.lasting = lasting
        self.unit, self.design = self.units.touched(points)
        self.new = np.flatnonzero(self.unit == self.units.count)
        self._terms: tuple[np.ndarray, ...] | None = None

    def added(self, given: "Conditional") -> Added:
        design, varying = self._loadings(given)
        sds, moved = np.hstack([given.noise["sd"], given.states[self.units]["new_sds"]]), np.zeros(1)
        if given.form.timing and len(self.new):
            timing = sds[:, 1:][:, START_AND_PACE]
            moved = self._retime(
                given, DRAWN_SHARE**0.5 * timing * given.states[self.units]["normals"][:, -2:], varying
            )
            timing *= (1 - DRAWN_SHARE) ** 0.5
        multiples = np.array([np.ones((len(given.mean), len(self.unit))), *varying.values()])
        self._terms = mean, gain, grams = self._terms or self._of_vectors(given, design, list(varying))
        variance = np.einsum("dabr,adr,bdr->dr", np.tensordot(sds**2, grams, 1), multiples, multiples)
        for one in self._innovations(given):
            variance[:, one.rows] += one.variance()
        mean = np.einsum("ar,adr->dr", mean, multiples)
        mean[:, self.new] += moved
        for place, values in zip(self.units.centred, self._population_means(given).T, strict=True):
            mean[:, self.new] += values[:, None] * (design[:, place] + varying.get(place, 0))[..., self.new]
        return Added(mean, gain[0], variance, list(zip(multiples[1:], gain[1:], strict=True)))

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """With `lasting`, a new unit stands for the shared curve."""
        step = max(BLOCK_SIZE // max(len(np.unique(self.codes)) * self.design.shape[1], 1), 1)
        blocks = (slice(start, start + step) for start in range(0, len(which), step))
        loadings = self._loadings(given)
        return np.vstack([self._paths(given, which[block], weights[block], generator, *loadings) for block in blocks])

    def _paths(
        self,
        given: "Conditional",
        which: np.ndarray,
        weights: np.ndarray,
        generator: np.random.Generator,
        design: np.ndarray,
        varying: dict[int, np.ndarray],
    ) -> np.ndarray:
        distinct, back = np.unique(self.codes, return_inverse=True)
        own, form = self._own_weights(given, which, weights, distinct, generator), given.form

        def total(place: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
            """(paths, rows): one of the weights of each row's unit, with what its covariates add."""
            found = own[:, back[rows], place]
            return found + weights @ self._by_covariates(given, place)[rows].T if form.by_covariate else found

        found, estimates = np.zeros((len(which), len(self.unit))), self._estimates(given)
        if form.timing and len(self.new) and not self.lasting:
            curve, timing = self._shared_curve(given, which, weights), own[:, back[self.new], START_AND_PACE]
            before, after, _ = self._own_times(given, timing[..., 0], timing[..., 1])
            found[:, self.new] = (1 + total(MULTIPLE, self.new)) * (curve.at(after) - curve.at(before))
            found[:, self.new] += total(RATE, self.new) * (after - before)
            own[:, distinct >= self.units.count, START_AND_PACE] = 0
        found += (block_design(back, design, len(distinct)) @ own.reshape(len(which), -1).T).T
        found -= np.sum(design * estimates, axis=1)
        for place, loadings in varying.items():
            found += loadings[which] * (total(place) - estimates[:, place])
        for one in () if self.lasting else self._innovations(given, which):
            found[:, one.rows] += one.within(self.codes).sample(generator)
        return found

    def _own_weights(
        self,
        given: "Conditional",
        which: np.ndarray,
        weights: np.ndarray,
        codes: np.ndarray,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """(paths, units, places), for these rising codes, given each path's shared `weights`."""
        known, smoothed = codes[codes < self.units.count], self.solved.smoothed
        factors = smoothed.factor[known]
        scatter = generator.standard_normal((len(known), len(which), factors.shape[2])) @ factors.mT
        seen = smoothed.mean[known, None] - weights @ smoothed.gain[known].mT + given.noise["sd"][which] * scatter
        roots = self.solved.roots
        sds = given.states[self.units]["new_sds"][which].repeat([root.shape[1] for root in roots], axis=1)
        normals = generator.standard_normal((len(codes) - len(known), *sds.shape))
        new = normals * (sds * (not self.lasting)) @ np.hstack(roots).T
        means = np.zeros(new.shape[1:])
        means[:, list(self.units.centred)] = self._population_means(given)[which]
        if self.units.skewed and (lines := given.form.lines) and not self.lasting:
            new[..., MULTIPLE] += Growth.of(lines, given.states[self.units]["new_sds"][which]).skew(new, means)
        new += means
        return np.concatenate([seen, new]).swapaxes(0, 1).copy()

    def _population_means(self, given: "Conditional") -> np.ndarray:
        """(draws, centred weights). Their mean is zero over the units seen, but those are only a sample."""
        state, places = given.states[self.units], list(self.units.centred)
        normals = state["normals"][:, : len(places)] if places else 0.0
        return state["new_sds"][:, places] * normals / np.sqrt(self.units.count)

    def _loadings(self, given: "Conditional") -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The design, (rows, places), with the transitions that all the draws share; and what varies, by place."""
        shape, varying = (len(given.mean), len(self.unit)), dict[int, np.ndarray]()
        shared = self.design.copy()
        for rows, columns, coefficients in self._transitions(given):
            if coefficients.ndim == 2:
                shared[rows[:, None], columns] += coefficients.T
            else:
                for column, own in zip(columns.tolist(), coefficients.swapaxes(0, 1), strict=True):
                    varying.setdefault(column, np.zeros(shape))[:, rows] += own
        return shared, varying

    def _of_vectors(self, given: "Conditional", design: np.ndarray, places: list[int]) -> tuple[np.ndarray, ...]:
        """For the design, and then for a loading of 1 on each of these places: the means and the gains, the
        covariances for a known unit, and those under each kernel for a new one."""
        vectors = np.concatenate([design[None], np.eye(design.shape[1])[places, None] + 0 * design])
        each = (self.solved.through(block_design(self.unit, one, self.units.count + 1)) for one in vectors)
        mean, gain, factor = map(np.array, zip(*each, strict=True))
        mean -= np.sum(vectors * self._estimates(given), axis=2)
        for own, place in zip(gain[1:], places if given.form.by_covariate else (), strict=False):
            own -= self._by_covariates(given, place)
        grams, new = np.zeros((1 + len(self.solved.roots), len(vectors), *mean.shape)), vectors[:, self.new]
        grams[0] = np.einsum("arq,brq->abr", factor, factor)
        for gram, kernel in zip(grams[1:], self.solved.kernels, strict=True):
            gram[..., self.new] = np.einsum("arq,brq->abr", new @ kernel, new)
        return mean, gain, grams

    def _estimates(self, given: "Conditional") -> np.ndarray:
        """(rows, places): the weights that the rows' positions already allow for."""
        found = np.zeros(self.design.shape)
        if timing := given.form.timing:
            found[:, START_AND_PACE] = timing.estimates(self.points)
        return found

    def _by_covariates(self, given: "Conditional", place: int) -> np.ndarray:
        """(rows, shared weights): what those add to one of the weights of each row's unit."""
        found = np.zeros((len(self.unit), given.form.n_weights))
        for part in given.form.by_covariate:
            if place < part.lines.size:
                effects = part.effects(np.eye(part.size))[..., place]
                found[:, given.form.weights_of(part)] = part.covariates.values(self.points) @ effects.T
        return found

    def _retime(self, given: "Conditional", timing: np.ndarray, varying: dict[int, np.ndarray]) -> np.ndarray:
        """What each draw's `timing` adds to the curve at the new units' rows. Their loadings are moved there too."""
        curve, shape = self._shared_curve(given), (len(given.mean), len(self.unit))
        before, after, elapsed = self._own_times(given, timing[:, :1], timing[:, 1:])
        change, slopes = curve.at(after) - curve.at(before), [curve.slope().at(one) for one in (before, after)]
        moved = {RATE: after - before, MULTIPLE: change, START: slopes[1] - slopes[0]}
        moved[PACE] = (slopes[1] * np.exp(timing[:, 1:]) - slopes[0]) * elapsed
        for place, values in moved.items():
            varying.setdefault(place, np.zeros(shape))[:, self.new] += values
        return change

    def _own_times(self, given: "Conditional", start: np.ndarray, pace: np.ndarray) -> tuple[np.ndarray, ...]:
        """At the new units' rows: a typical one's positions, those with this much more start and pace, and its age."""
        began, elapsed = self._trend(given).rings.own_time(self._new_points)
        return began + elapsed, began + start + np.exp(pace) * elapsed, elapsed

    @cached_property
    def _new_points(self) -> Points:
        return self.points.take(self.new)

    def _trend(self, given: "Conditional") -> LocalTrend:
        return given.form.trend_along(self.units.input)

    def _shared_curve(
        self, given: "Conditional", which: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> SharedCurve:
        """Each draw's mean, or else that of these paths."""
        trend = self._trend(given)
        own = (given.mean if weights is None else weights)[:, given.form.weights_of(trend)]
        return SharedCurve.of(trend, given.states[trend], own, np.arange(len(own)) if which is None else which)

    def _transitions(self, given: "Conditional") -> Iterator[Transition]:
        """A unit's part is also told the shared trend's levels, and what that trend gains past the data."""
        trend = self._trend(given)
        mean, change = given.mean[:, given.form.weights_of(trend)], np.zeros((len(given.mean), len(self.unit)))
        for rows, columns, coefficients in trend.transitions(given.states[trend], self.points):
            change[:, rows] += (mean[:, None, columns] @ coefficients)[:, 0]
        shared = {"shared_levels": mean[:, trend.levels], "shared_change": change}
        if trend.rings.timing:
            shared["shared_slope_change"] = self._shared_curve(given).slope_change(trend.rings.positions(self.points))
        for part, start in self.units.placed():
            for one in part.transitions(given.states[part] | shared, self.points):
                yield one._replace(columns=start + one.columns)

    def _innovations(self, given: "Conditional", draws: np.ndarray | None = None) -> Iterator[Innovations]:
        for part in self.units.parts:
            for one in part.innovations(given.state_of(part, draws), self.points):
                yield given.form.by_unit(one, self.points)
