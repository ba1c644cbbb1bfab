"""Joint draws of a panel's rows around their means. The series err together by what they share."""

from functools import cache
from typing import cast

import numpy as np

from wc_bayes.model.modal.algebra import root
from wc_bayes.model.panel.given import Added, GivenForm, Last, Linear, Wanted
from wc_bayes.model.panel.process import Places, Process
from wc_bayes.model.rings import Points

# Past this many more dates than there are rings, the terms are stepped through, which takes no matrix of their size.
MOST_DENSE = 768
CURVE, NOISE = range(2)


def curve_errors(
    given: GivenForm, points: Points, wanted: Wanted, count: int, generator: np.random.Generator
) -> tuple[Added, np.ndarray]:
    """The rows' moments, and (count, rows) draws of their departures from those means."""
    panel, u = given.panel, points.u[:, given.panel.rings.input]
    found = Added(np.zeros(len(u)), np.zeros((len(u), given.form.n_weights)), np.zeros(len(u)))
    _, first, date = np.unique(u, return_index=True, return_inverse=True)
    places = given.places(points.take(first), wanted).joined(given.rings)
    shared, errors = _errors(given.shared(wanted.prior), places, count, generator), np.zeros((count, len(u)))
    of_groups, left = group_shocks(given, points, CURVE, count, generator)
    seed, own_kernels = int(generator.integers(2**63)), Last(lambda places: places.kernels(places))

    @cache
    def of_level(grouping: int, level: int) -> np.ndarray:
        covariance = list(given.group_weights([level] * len(panel.groupings), wanted))[grouping][1]
        factor = root(covariance) if covariance.any() else covariance
        return generator.standard_normal((count, factor.shape[1])) @ factor.T

    def error_root(process: Process, places: Places) -> np.ndarray:
        both = own_kernels(places), given.with_rings(places)[0]
        return process.error_root(*(np.tensordot(process.scales**2, kernels, 1) for kernels in both))

    # Many new series, as for the life of a population, differ only in their draws.
    roots, last, blocks = Last(error_root), None, list[tuple[Linear, Added]]()
    for asked in given.each(points, wanted):
        size = asked.places.size
        if size > MOST_DENSE + given.rings.size:
            source = _Correlated(generator, seed, asked.levels, [one.correlations[CURVE] for one in panel.groupings])
            own = asked.process.errors_by_simulation(asked.places, count, cast(np.random.Generator, source))
        else:
            normals = generator.standard_normal((count, size + len(asked.process.weight_scales)))
            normals[:, :size] = np.sqrt(left) * normals[:, :size] + of_groups[:, asked.first]
            own = normals @ roots(asked.process, asked.places)
        if last is None or not given.are_alike(last, asked, points):
            last, blocks = asked, list(given.blocks(asked, points, wanted))
        for linear, added in blocks:
            rows = asked.rows[linear.block]
            total = own[:, linear.dates] + own[:, size:] @ linear.columns.T
            total += shared[:, len(first) :] @ linear.on_shared.T
            total += panel.series.multiple[asked.series] * shared[:, date[rows]]
            errors[:, rows] = total + sum(of_level(*pair) @ linear.on_groups.T for pair in enumerate(asked.levels))
            for whole, part in zip(found, added, strict=True):
                whole[rows] = part
    return found, errors


def common_shocks(
    given: GivenForm, points: Points, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(count, rows) draws of the noise that rows of one date have in common, and the variance that each has left."""
    own, shared = given.noise(points)
    dates, date = np.unique(_steps(given, points), return_inverse=True)
    of_groups, left = group_shocks(given, points, NOISE, count, generator)
    return shared * generator.standard_normal((count, len(dates)))[:, date] + np.sqrt(own) * of_groups, left * own


def group_shocks(
    given: GivenForm, points: Points, kind: int, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The part of a standard normal for each row that it has in common with its groups, and the variance left over.

    A grouping's shocks add up to zero over its levels, since their mean is a part of the shared curve.
    """
    found, left = np.broadcast_to(0.0, (count, len(points.u))), 1.0
    when = _steps(given, points) if kind == NOISE else points.u[:, given.panel.rings.input]
    dates, date = np.unique(when, return_inverse=True)
    for grouping, level in zip(given.panel.groupings, given.levels_of(points).T, strict=True):
        if not (share := grouping.correlations[kind]):
            continue
        pairs, back = np.unique(np.column_stack([date, level]), axis=0, return_inverse=True)
        normals, known = generator.standard_normal((count, len(pairs))), pairs[:, 1] < grouping.n_levels
        # One more normal for each date stands for the levels that were not asked about.
        absent = grouping.n_levels - np.bincount(pairs[:, 0], known)
        total = np.add.reduceat(normals * known, np.searchsorted(pairs[:, 0], np.arange(len(dates))), axis=1)
        total += np.sqrt(absent) * generator.standard_normal(total.shape)
        own = 1 - 1 / grouping.n_levels
        normals = np.where(known, normals - total[:, pairs[:, 0]] / grouping.n_levels, normals * np.sqrt(own))
        found, left = found + np.sqrt(share / own) * normals[:, back.ravel()], left - share
    return found, left


def _steps(given: GivenForm, points: Points) -> np.ndarray:
    """Rows within one step of each other have the same shock."""
    rings = given.panel.rings
    return np.round(rings.time(points.u[:, rings.input]) / rings.step)


def _errors(process: Process, places: Places, count: int, generator: np.random.Generator) -> np.ndarray:
    if places.size > MOST_DENSE + process.rings.size:
        return process.errors_by_simulation(places, count, generator)
    own, with_rings = (np.tensordot(process.scales**2, places.kernels(other), 1) for other in (places, process.rings))
    normals = generator.standard_normal((count, places.size + len(process.weight_scales)))
    return normals @ process.error_root(own, with_rings)


class _Correlated:
    """A source of standard normals, of which these `shares` are the same for all the series in each of its `levels`."""

    def __init__(self, own: np.random.Generator, seed: int, levels: list[int], shares: list[float]) -> None:
        self.sources = [own, *(np.random.default_rng([seed, *pair]) for pair in enumerate(levels))]
        self.sds = np.sqrt([1 - sum(shares), *shares])

    def standard_normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.sum(
            [sd * one.standard_normal(shape) for sd, one in zip(self.sds, self.sources, strict=True) if sd], 0
        )
