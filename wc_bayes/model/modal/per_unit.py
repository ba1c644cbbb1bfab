"""The scope "unit": each unit of a fleet has its own copy of some parts, added to the shared curve.

Given that curve the units are independent, so each is integrated out by itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from wc_bayes.model.modal.algebra import cholesky, root
from wc_bayes.model.modal.growth import Growth
from wc_bayes.model.modal.local import Added
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import FIXED, Future, Named, Part
from wc_bayes.model.modal.parts.unit_lines import START, UnitLines
from wc_bayes.model.modal.priors import FIXED_PRIORS, PRELIMINARY_PRIORS, UNSKEWED_SPREAD, Normal
from wc_bayes.model.modal.statistics import Statistics, block_design
from wc_bayes.model.modal.timing import TIMING
from wc_bayes.model.modal.unit_rows import UnitRows
from wc_bayes.model.rings import Array, Points


@dataclass(frozen=True, eq=False)
class PerUnit:
    """Implements `Local`. A row of a unit that was never seen has a code of `count` or more.

    Attributes:
        input: The input along which the units differ.
        scales: One for each kernel of each of the `parts`, all of which must have a scale.
        uncertain: Whether a new unit allows for how roughly the units' spread is known.
        centred: The places of the weights in the first part, a `UnitLines`, that sum to zero over the units. The shared
            curve is then that of the average unit seen. Free multiples could all stand in for that curve, and would be
            given its shape at no cost in evidence.
        skewed: Whether a new unit's growth is log-normal. Saved models without this have a wider spread in its place.
    """

    count: int
    input: int
    parts: tuple[Part, ...]
    scales: np.ndarray
    uncertain: bool = True
    centred: tuple[int, ...] = ()
    skewed: bool = False

    prior_by_noise = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, sum(part.size for part in self.parts)

    @property
    def n_drawn(self) -> int:
        """Standard normals: for the population's mean of each centred weight, and then for a new unit's timing."""
        return len(self.centred) + len(TIMING) * any(
            isinstance(one, UnitLines) and one.size > START for one in self.parts
        )

    @property
    def prior(self) -> Normal:
        known, names = FIXED_PRIORS | PRELIMINARY_PRIORS, (name for part in self.parts for name in part.priors.values())
        return Normal.stacked(known.get(f"unit_{name}") or known[name] for name in names)

    @property
    def limits(self) -> tuple[float, float]:
        return -8.0, 10.0

    def adding(self, part: Part) -> "PerUnit":
        """With all the scales at their priors' medians, since the other parts may have stood in for this one."""
        more = replace(self, parts=(*self.parts, part))
        return replace(more, scales=np.exp(more.prior.mean - PRELIMINARY_PRIORS["noise"].mean))

    def scale_names(self, names: Sequence[str]) -> list[str]:
        return [f"each unit's {part.label.text(names)}: {name}" for part in self.parts for name in part.priors]

    def touched(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        assert points.unit is not None
        return np.minimum(points.unit, self.count), np.hstack([part.columns(points) for part in self.parts])

    def placed(self) -> Iterator[tuple[Part, int]]:
        """Each part, with the place of its first weight among a unit's."""
        return zip(self.parts, np.cumsum([0, *(part.size for part in self.parts)]).tolist(), strict=False)

    def kernels(self, profile: Array) -> Array:
        """(scales, places, places)."""
        xp, found = profile.__array_namespace__(), []
        for part, start in self.placed():
            kernels = part.kernels(profile)
            assert FIXED not in kernels
            found += [xp.pad(kernels[name], (start, self.shape[1] - start - part.size)) for name in part.priors]
        return xp.stack(found)

    def solve(self, statistics: Statistics, noise: Noise) -> "SolvedUnits":
        return SolvedUnits(self, statistics, self.kernels(noise.innovation_profile))

    def integrated(self, statistics: Statistics, scales: Array, noise: Noise, profile: Array) -> Statistics:
        covariance = jnp.tensordot(scales**2, self.kernels(noise.follow * profile), 1)
        sums = jnp.concatenate([statistics.zx, statistics.zy[..., None]], axis=-1)
        total = jnp.eye(len(covariance)) + statistics.zz @ covariance
        means, log_determinant = covariance @ jnp.linalg.solve(total, sums), jnp.linalg.slogdet(total)[1].sum()
        explained = jnp.einsum("upi,upj->ij", sums, means)
        if self.centred:
            at = np.array(self.centred)
            total_mean, of_sums = (
                means[:, at].sum(axis=0),
                (covariance @ jnp.linalg.inv(total)).sum(axis=0)[np.ix_(at, at)],
            )
            explained -= total_mean.T @ jnp.linalg.solve(of_sums, total_mean)
            log_determinant += jnp.linalg.slogdet(of_sums)[1] - jnp.log(self.count * scales[at] ** 2).sum()
        return statistics.less((explained + explained.T) / 2, log_determinant)

    def forecast_states(self, future: Future, factors: np.ndarray) -> dict[object, Named]:
        """`new_sds` are those of the weights of a unit that was never seen."""
        scales, lines = self.scales * factors, self.parts[0]
        wider: np.ndarray | float = UNSKEWED_SPREAD
        if self.skewed and isinstance(lines, UnitLines):
            wider = 1 + Growth.of(lines, future.scale[:, None] * self.scales).excess_kurtosis / 2
        # The log of an sd that is known from so many units, to second order in the normal.
        freedom, normal = max(self.count - 1, 1), future.values["unit_spread"]
        spread = np.exp(self.uncertain * (normal * np.sqrt(wider / 2 / freedom) + (normal**2 + 2) / (6 * freedom)))
        states: dict[object, Named] = {self: {"new_sds": (future.scale * spread)[:, None] * scales}}
        logs = iter(np.log(scales + 1e-300).T)
        for part in self.parts:
            values = {name: next(logs) for name in part.priors}
            states[part] = part.forecast_state(values, np.zeros((len(scales), part.size)), future)
        return states

    def quantities(self, state: Named, names: Sequence[str]) -> Named:
        return {"unit_spread": np.linalg.norm(state["new_sds"], axis=1)}


class Smoothed(NamedTuple):
    """A unit's weights, given the shared weights w, are N(mean - gain w, noise^2 factor factor').

    Each array has an axis of units and one of places first. A last unit, with zeros, stands for any new one.
    """

    mean: np.ndarray
    gain: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class SolvedUnits:
    """Implements `Solved`."""

    units: PerUnit
    given: Statistics
    kernels: np.ndarray

    @cached_property
    def roots(self) -> list[np.ndarray]:
        return list(map(root, self.kernels))

    @cached_property
    def statistics(self) -> Statistics:
        white, log_determinant = (
            self._whitened(self.given.z_both).reshape(-1, len(self.given.xy) + 1),
            self._posterior[1],
        )
        of_sums = self._sums[1].diagonal() / self.units.scales[list(self.units.centred)]
        log_determinant += np.log(of_sums**2 / self.units.count).sum()
        return self.given.less(white.T @ white, log_determinant)

    def means(self, sums: np.ndarray) -> np.ndarray:
        return self._posterior[0].mT @ self._whitened(sums)

    def derivatives_times(self, vector: np.ndarray) -> np.ndarray:
        found = 2 * self.units.scales**2 * np.tensordot(vector, self.kernels.T, 1)
        for at in self.units.centred:
            found[:, at, at] -= found[:, at, at].mean()
        return found

    def traces(self, less: np.ndarray) -> np.ndarray:
        zz, white = self.given.zz, self._posterior[0] @ self.given.zz
        precision = zz.sum(axis=0) - sum(
            one.T @ one for one in (own.reshape(-1, less.shape[1]) for own in (white, less.mT))
        )
        regained = self._sums[0].mT @ white
        precision += np.tensordot(regained, regained, ((0, 1), (0, 1)))
        for at in self.units.centred:
            # The same precision, for a weight that all the units have in common.
            common = zz[:, at, at].sum() - np.sum(white[..., at] ** 2) + np.sum(regained[..., at].sum(axis=0) ** 2)
            precision[at, at] -= (common - np.sum(less[:, at].sum(axis=0) ** 2)) / self.units.count
        return 2 * self.units.scales**2 * np.sum(self.kernels * precision, axis=(1, 2))

    @cached_property
    def smoothed(self) -> Smoothed:
        seen = self.means(self.given.z_both), self._posterior[0].mT
        means, factor = (np.concatenate([one, 0 * one[:1]]) for one in seen)
        return Smoothed(means[..., -1], means[..., :-1], factor)

    def through(self, design: sparse.csr_array) -> list[np.ndarray]:
        """The fields of `smoothed`, each times a design over the weights of all the units and a new one."""
        return [design @ one.reshape(design.shape[1], *one.shape[2:]) for one in self.smoothed]

    def as_fitted(self, points: Points) -> Added:
        mean, gain, factor = self.through(block_design(*self.units.touched(points), self.units.count + 1))
        return Added(mean, gain, np.sum(factor**2, axis=1))

    def at(self, points: Points, *, lasting: bool = False) -> UnitRows:
        return UnitRows(self, points, lasting)

    def _whitened(self, sums: np.ndarray) -> np.ndarray:
        """A times the sums. Conditioning on the sum of each centred weight takes one direction out of that."""
        white, directions = self._posterior[0] @ sums, self._sums[0]
        return white - np.tensordot(directions, np.tensordot(directions, white, ((0, 1), (0, 1))), 1)

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Those directions, and a triangular factor of the sums' covariance given the rows and the shared weights."""
        halves = self._posterior[0][..., list(self.units.centred)]
        directions, factor = np.linalg.qr(np.vstack(list(halves)))
        return directions.reshape(halves.shape), factor

    @cached_property
    def _posterior(self) -> tuple[np.ndarray, float]:
        """For each unit, A for which A'A is its weights' covariance given the shared ones; and log det V in all."""
        # The scales may differ by many decades, so the kernels are added as roots, by a QR decomposition.
        roots = [scale * one.T for scale, one in zip(self.units.scales, self.roots, strict=True)]
        prior = np.linalg.qr(np.vstack(roots)).R
        precisions = prior @ np.tensordot(self.given.zz, prior.T, 1)
        diagonals = np.einsum("uii->ui", precisions)
        # The relative jitter is a few rounding errors of the product, which would otherwise break the factorisation.
        diagonals += 1 + 1e-14 * diagonals.sum(axis=1, keepdims=True)
        for precision in precisions:
            precision[...] = lapack.dtrtri(cholesky(precision), lower=1, overwrite_c=1)[0]
        return np.tensordot(precisions, prior, 1), -2 * np.log(diagonals).sum()
