"""A fleet: each unit has a chain of its own, added to the shared curve, and is independent of the others given that."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels
from wc_bayes.model.modal.algebra import psd_factor
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Future, Named
from wc_bayes.model.modal.parts.local import Added, LocalPart, Touched
from wc_bayes.model.modal.rings import Past, Rings
from wc_bayes.model.modal.sums import Sums
from wc_bayes.model.modal.wander import N_EDGES, Wander, wander_kernels
from wc_bayes.model.rings import EDGE, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.curve import Conditional

# A unit's weights: its rate, its multiple of the shared shape, its passing slope at both edges, and its levels.
RATE, MULTIPLE, FIRST_EDGE = range(3)
LEVELS = slice(FIRST_EDGE + N_EDGES, None)
# A new unit differs in its offset, its rate, its multiple and its wander.
N_KINDS = 4
# The share of the range, at an edge, over which a draw's slope is compared with that of the units' shape.
NEAR_EDGE = 0.25
# Units' rates are mostly skewed, and a few then tell a population's fast tail less well than if they were Gaussian. The
# variance of the log of their spread is taken to be this many times as large.
SKEWED = 3.0

Sd = Annotated[float, schema.Number(low=0)]


class Spread(NamedTuple):
    """How units differ, as sds in units of the noise. Their lines and multiples fan out from the position `pivot`.

    `shape` is the shared curve at the borders.
    """

    offset: Sd
    rate: Sd
    multiple: Sd
    walk: Sd
    passing: Sd
    pivot: Annotated[float, schema.Number()]
    shape: Annotated[np.ndarray, schema.Array("_")]

    @property
    def sds(self) -> np.ndarray:
        return np.array([self.offset, self.rate, self.multiple, self.walk, self.passing])

    def lines(self, borders: np.ndarray) -> np.ndarray:
        """(borders, 3): what one sd of a unit's offset, rate and multiple each add to its levels."""
        at_pivot = self.shape[0] + (self.pivot + EDGE) * (self.shape[-1] - self.shape[0])
        lines = np.column_stack([np.ones(len(borders)), borders - self.pivot, self.shape - at_pivot])
        return lines * [self.offset, self.rate, self.multiple]


@dataclass(frozen=True, eq=False)
class Units(LocalPart):
    """`rings` and `reversion` are those of the shared chain along which the units differ.

    A `doubted` spread is one of the dynamics: a few units tell it only roughly, which matters to a new one.
    """

    count: Annotated[int, schema.Whole(1, axis="units")]
    rings: Annotated[Rings, schema.Record.of(Rings)]
    reversion: Annotated[float, schema.Number(low=schema.POSITIVE)]
    spread: Annotated[Spread, schema.Record.of(Spread)]
    doubted: Annotated[bool, schema.Flag()] = False

    @property
    def priors(self) -> dict[str, str]:
        return {"spread": "standard"} if self.doubted else {}

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.rings.borders)

    @property
    def n_sizes(self) -> int:
        return len(self.spread.sds)

    def variances(self, noise: Noise) -> np.ndarray:
        """What each of the spread's sds adds to a unit's, at a typical border."""
        wander = np.array([np.diagonal(kernel)[N_EDGES:].mean() for kernel in self.wander(noise)])
        return np.append(np.mean(self.spread.lines(self.rings.borders) ** 2, axis=0), wander * self.spread.sds[3:] ** 2)

    def touched(self, points: Points, noise: Noise) -> Touched:
        assert points.unit is not None
        return Touched(points.unit, *self.rings.nearest(points))

    def wander(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        return wander_kernels(self.rings.borders, -EDGE, noise.wander_profile, self.reversion)

    def factor(self, noise: Noise) -> np.ndarray:
        """A for which a unit's weights are N(0, noise^2 A A')."""
        spread, (walk, passing) = self.spread, self.wander(noise)
        lines = np.zeros((FIRST_EDGE + len(walk), 3))
        lines[[RATE, MULTIPLE], [1, 2]] = spread.rate, spread.multiple
        lines[LEVELS] = spread.lines(self.rings.borders)
        wandering = psd_factor(spread.walk**2 * walk + spread.passing**2 * passing)
        return np.hstack([lines, np.pad(wandering[:, wandering.any(axis=0)], ((FIRST_EDGE, 0), (0, 0)))])

    def solve(self, sums: Sums, noise: Noise) -> "Fleet":
        return Fleet(self, sums, self.factor(noise), noise.wander_profile)

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        """Units wander as they will, however lawful their shared curve is.

        `new_sizes` are for a unit that was never seen: on its offset, its rate, its multiple and its wander so far.
        """
        size, sds = (future.noise * future.surprise)[:, None] * future.at_edges, self.spread.sds * future.local
        # Over the data, a passing slope adds about a quarter as much variance as a walk of the same sd.
        shares = self.spread.sds[3:] ** 2 * [1, 0.25] + 1e-300
        kinds = np.column_stack([future.local[:, :3], np.sqrt(future.local[:, 3:] ** 2 @ shares / shares.sum())])
        # The log of an sd that is known from so many units, to second order in the normal.
        freedom, normal = max(self.count - 1, 1), dynamics.get("spread", np.zeros(1))
        factor = np.exp(self.doubted * (normal * np.sqrt(SKEWED / 2 / freedom) + (normal**2 + 2) / (6 * freedom)))
        return {
            "size": future.noise,
            "new_sizes": (future.noise * factor)[:, None] * kinds,
            "spread": future.noise * factor * np.linalg.norm(sds, axis=1),
            "level_sd": sds[:, [3]] * size,
            "slope_sd": sds[:, [4]] * size,
            "walk": (self.spread.walk * future.noise)[:, None],
        }

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        return {"unit_spread": outlook["spread"]}

    def check(self, place: schema.Place) -> None:
        place.require(len(self.spread.shape) == len(self.rings.borders), "have the shared shape at each border")


class Smoothed(NamedTuple):
    """A unit's weights, given the shared weights w, are N(mean - gain w, noise^2 root' root).

    The last unit is one that was never seen.
    """

    mean: np.ndarray
    gain: np.ndarray
    root: np.ndarray


@dataclass(frozen=True, eq=False)
class Fleet:
    """Implements `Solved`."""

    units: Units
    given_sums: Sums
    factor: np.ndarray
    profile: np.ndarray

    @cached_property
    def sums(self) -> Sums:
        root, projected = self._project(self.given_sums)
        flat = projected.reshape(-1, projected.shape[-1])
        return self.given_sums.less(flat.T @ flat, 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum())

    @cached_property
    def smoothed(self) -> Smoothed:
        sums = self.given_sums
        zz, zx, zy = (np.concatenate([part, np.zeros_like(part[:1])]) for part in (sums.zz, sums.zx, sums.zy))
        root, projected = self._project(sums._replace(zz=zz, zx=zx, zy=zy))
        root = np.linalg.solve(root, self.factor.T[None])
        both = root.mT @ projected
        return Smoothed(both[..., -1], both[..., :-1], root)

    def at(self, points: Points) -> "UnitRows":
        return UnitRows(self.units, self.smoothed, points, self.profile)

    def as_fitted(self, points: Points) -> Added:
        return self.at(points).inside()

    def _project(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's root L, and inv(L) A' Z' [X, y]."""
        levels = self.factor[LEVELS]
        root = unit_roots(sums.zz, levels)
        return root, np.linalg.solve(root, levels.T @ sums.z_both)


def unit_roots(zz: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each unit, L with L L' = I + A' Z'Z A, where A is the factor of its `levels`."""
    gram, eye = levels.T @ zz @ levels, np.eye(levels.shape[1])
    # The relative jitter is a few rounding errors of the product, which would otherwise break the factorisation.
    return np.linalg.cholesky(eye + gram * (1 + 1e-14 * eye))


class UnitRows:
    """Implements `AtRows`: each row's own chain, as `coefficients` on its unit's weights."""

    still = False

    def __init__(self, units: Units, smoothed: Smoothed, points: Points, profile: np.ndarray) -> None:
        assert points.unit is not None
        self.units, self.smoothed, self.points, self.codes = units, smoothed, points, points.unit
        # New units share the last of the smoothed weights, and each has paths of its own.
        self.unit = np.minimum(self.codes, units.count)
        self.past, self.between = list(units.rings.past(points)), units.rings.between(points, profile)

    def inside(self) -> Added:
        (nearest, values), smoothed = self.units.rings.nearest(self.points), self.smoothed
        own = self.unit[:, None], LEVELS.start + nearest
        variance = np.sum(np.einsum("rk,rkq->rq", values, smoothed.root.mT[own]) ** 2, axis=1)
        mean = np.sum(values * smoothed.mean[own], axis=1)
        return Added(mean, np.einsum("rk,rkw->rw", values, smoothed.gain[own]), variance)

    def added(self, given: "Conditional") -> Added:
        smoothed, outlook, gained = self.smoothed, given.outlook_of(self.units), self._shape_gained(given)
        (gain, terms), seen = self._terms, self.unit < self.units.count
        known, cross, own = outlook["size"][:, None] ** 2 * terms.sum(axis=1, keepdims=True)
        known[:, ~seen], cross[:, ~seen], own[:, ~seen] = outlook["new_sizes"] ** 2 @ terms[..., ~seen]
        variance = known + gained * (2 * cross + gained * own)
        if self.between:
            variance[:, self.between.rows] += outlook["walk"] ** 2 * self.between.variance()
        for past in self.past:
            variance[:, past.rows] += self._wander(outlook, past, slice(None)).variance()
        mean = np.sum(self._coefficients * smoothed.mean[self.unit], axis=1)
        varying = (gained, smoothed.gain[self.unit, MULTIPLE]) if self.past else None
        return Added(mean + gained * smoothed.mean[self.unit, MULTIPLE], gain, variance, varying)

    def paths(
        self, given: "Conditional", which: np.ndarray, weights: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        smoothed, outlook, gained = self.smoothed, given.outlook_of(self.units), self._shape_gained(given)
        found = np.empty((len(which), len(self.unit)))
        for code, rows in self._by_unit:
            size = outlook["size"][:, None] if code < self.units.count else outlook["new_sizes"][:, self._kinds]
            normal = size[which] * generator.standard_normal((len(which), smoothed.root.shape[1]))
            own = smoothed.mean[code] - weights @ smoothed.gain[code].T + normal @ smoothed.root[code]
            found[:, rows] = own @ self._coefficients[rows].T + own[:, [MULTIPLE]] * gained[:, rows][which]
        if self.still:
            return found * (self.unit < self.units.count)
        if self.between:
            bridges = self.between.sample(len(which), generator, self.codes[self.between.rows])
            found[:, self.between.rows] += outlook["walk"][which] * bridges
        for past in self.past:
            found[:, past.rows] += self._wander(outlook, past, which).sample(generator, self.codes[past.rows])
        return found

    def lasting(self) -> "UnitRows":
        """A new unit then stands for the fleet's shared curve."""
        found = copy.copy(self)
        found.still = True
        return found

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """(rows, unit's weights), but for the multiple past the data, whose coefficient is `_shape_gained`."""
        found = np.pad(self.units.rings.columns(self.points), ((0, 0), (LEVELS.start, 0)))
        for past in self.past:
            found[past.rows, RATE] = past.side * past.span
            carried = -np.expm1(-self.units.reversion * past.span) / self.units.reversion
            found[past.rows, FIRST_EDGE + past.upper] = past.side * carried
        return found

    @cached_property
    def _by_unit(self) -> list[tuple[int, np.ndarray]]:
        order = np.argsort(self.codes, kind="stable")
        starts = np.unique(self.codes[order], return_index=True)[1]
        return list(zip(self.unit[order[starts]], np.split(order, starts[1:]), strict=False))

    @cached_property
    def _kinds(self) -> np.ndarray:
        """Which of the `new_sizes` each row of a new unit's root has."""
        return np.minimum(np.arange(self.smoothed.root.shape[1]), N_KINDS - 1)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The gain; and, (3, kinds, rows), the variance of a row's own chain, its covariance with the multiple, and
        the multiple's."""
        smoothed, count, by_kind = self.smoothed, len(self.unit), np.eye(N_KINDS)[:, self._kinds]
        gain, terms = np.empty((count, smoothed.gain.shape[-1])), np.empty((3, N_KINDS, count))
        for code, rows in self._by_unit:
            gain[rows] = self._coefficients[rows] @ smoothed.gain[code]
            rest, multiple = smoothed.root[code] @ self._coefficients[rows].T, smoothed.root[code][:, [MULTIPLE]]
            for term, product in zip(terms, (rest**2, rest * multiple, multiple**2), strict=True):
                term[:, rows] = by_kind @ product
        return gain, terms

    def _shape_gained(self, given: "Conditional") -> np.ndarray:
        """(draws, rows): the units' shape goes on as each draw's shared curve does, plus any slope that it lacks."""
        borders, found = self.units.rings.borders, np.zeros((len(given.mean), len(self.unit)))
        chain = given.form.chain_along(self.units.rings.input)
        mean = given.mean[:, given.form.weights_of(chain)]
        lacking = self.units.spread.shape - mean[:, chain.levels]
        for shared in chain.slopes(given.outlook_of(chain), self.points):
            edge = -shared.past.upper
            inner = np.argmin(np.abs(np.abs(borders - borders[edge]) - NEAR_EDGE) + (borders == borders[edge]))
            slope = (lacking[:, edge] - lacking[:, inner]) / abs(borders[edge] - borders[inner])
            gained = (mean[:, None, shared.columns] @ shared.coefficients())[:, 0]
            found[:, shared.rows] = gained + slope[:, None] * shared.past.span
        return found

    def _wander(self, outlook: Named, past: Past, draws: np.ndarray | slice) -> Wander:
        level_sd, slope_sd = (outlook[name][draws][:, [past.upper]] for name in ("level_sd", "slope_sd"))
        return Wander(level_sd, slope_sd, np.full_like(level_sd, self.units.reversion), past.span)
