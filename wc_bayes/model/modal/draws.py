"""From the smoother's Gaussians to what a forecaster returns: draws of the weights, and curves with their noise."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.model.forecast import Moments, NoiseShape
from wc_bayes.model.link import Warp
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.algebra import root
from wc_bayes.model.modal.curve import Conditional, RowCache
from wc_bayes.model.modal.parts.base import taken
from wc_bayes.model.rings import Points

N_KINDS = 3
# How exactly a closed row is zero, on the standardised scale.
CLOSED = 1e-9


class Drawn(NamedTuple):
    """The `weights` of some paths, which have these `places` among all, and come from the draws `which` of `given`."""

    given: Conditional
    which: np.ndarray
    places: np.ndarray
    weights: np.ndarray


def draw_weights(given: Conditional, which: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    weights = given.mean[which]
    for at in np.unique(which):
        own = np.flatnonzero(which == at)
        factor = root(given.covariance[at])
        weights[own[:, None], given.columns] += generator.standard_normal((len(own), factor.shape[1])) @ factor.T
    return weights


def links(given: Conditional) -> Warp:
    """With the fields (draws, 1)."""
    return Warp(*(np.broadcast_to(part, len(given.mean))[:, None] for part in given.link))


def typical_slope(given: Conditional) -> np.ndarray:
    """(draws, 1): dz/dt at the middle of the data."""
    warp = links(given)
    return warp.slope(warp.restore(np.zeros((1, 1))))


def shares_of(given: Conditional, added: list[np.ndarray]) -> np.ndarray:
    """(draws, rows, terms) on the standardised scale: what each term adds to those before it."""
    totals = np.array([links(given).restore(total) for total in np.cumsum(added, axis=0)])
    return np.moveaxis(np.diff(totals, axis=0, prepend=0), 0, -1)


def with_noise(
    given: Conditional,
    which: np.ndarray,
    points: Points,
    mean: np.ndarray,
    variance: np.ndarray | None = None,
    noise: np.ndarray | None = None,
) -> Moments:
    """For one output. Without a `variance` these are paths, and without a `noise` it is that of a forecast."""
    link = Warp(*(np.asarray(part)[which] for part in links(given)))
    variance = np.zeros((len(which), 1)) if variance is None else variance
    if noise is None:
        log_slope = 0.0 if points.sigma is None else -np.log(link.slope(link.restore(mean)))
        noise = given.form.noise.variance(taken(given.noise, len(given.mean), which), points, log_slope)
    if (table := given.form.noise.timetable) is not None and (closed := table.closed(points)).any():
        # Just under zero, or under the least that a logarithm tells from it, so that a floor there takes all of it.
        mean = np.where(closed, link.standardise(np.full((1, 1), table.zero - CLOSED)) - link.logged, mean)
        variance, noise = variance * ~closed, np.where(closed, (CLOSED / 100) ** 2, noise)
    warp, size = Warp(*(np.asarray(part)[..., None] for part in link)), (N_KINDS, len(which), 1, 1)
    share, *rest = (np.broadcast_to(part[:, None, None, None], size) for part in given.form.noise.shape)
    return Moments(
        mean[..., None], variance[..., None], noise[..., None], warp, NoiseShape(share / share.sum(axis=0), *rest)
    )


def lasting_curve(
    given: Conditional, which: np.ndarray, weights: np.ndarray, cache: RowCache, generator: np.random.Generator
) -> Moments:
    """Paths without seasons, special days, autoregressive terms or innovations."""
    form, rows = given.form, cache[given]
    mask = np.repeat([part.label.lasting for part in form.parts], [part.size for part in form.parts])
    values = curve.paths(given, which, weights, rows, None, mask)
    if rows.lasting_local is not None:
        values += rows.lasting_local.paths(given, which, given.shifted(weights, which), generator)
    plain = given._replace(form=replace(form, noise=form.noise._replace(timetable=None)))
    return with_noise(plain, which, cache.points, values)


def in_order(groups: Iterable[tuple[np.ndarray, Moments]], wanted: np.ndarray | slice = slice(None)) -> Moments:
    """The groups' components, each in the place that its number gives; or of those places, the `wanted` ones."""
    places, moments = zip(*groups, strict=True)
    order = np.argsort(np.concatenate(places))[wanted]

    def joined(parts: Iterable[tuple], axis: int) -> list[np.ndarray]:
        return [np.concatenate(arrays, axis).take(order, axis) for arrays in zip(*parts, strict=True)]

    warp = Warp(*joined((one.warp for one in moments), 0))
    shape = NoiseShape(*joined((one.shape for one in moments), 1))
    mean, variance, noise = joined((one[:3] for one in moments), 0)
    return Moments(mean, variance, noise, warp, shape)
