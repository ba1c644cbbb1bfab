"""The NumPyro program of `wc_bayes.rings`: the default's local trend along one input, with no likelihood of its own.

    curve = a parabola + a random walk + the integral of a damped slope, less the mean of those over the training range

The sites and their shapes do not depend on the rows. So the rows may be traced, a row's distribution does not depend
on the others, and draws from a run on some rows serve for any others.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model.modal.priors import FORMULA_PRIORS, PRELIMINARY_PRIORS, Normal, learned_table
from wc_bayes.model.modal.ring_basis import SUM_AND_DIFFERENCE, TREND, Basis, RingBasis, jax_copy, ring_basis
from wc_bayes.model.modal.rings import N_EDGES, Past
from wc_bayes.model.modal.specification import REVERSION
from wc_bayes.model.rings import EDGE, Array

# Keys of a site's `infer`, for the guide. The site `innovations` has its `Basis` under the first. A site that acts only
# past the training range has its prior under the second, as a normal for its unconstrained value.
BASIS, FUTURE_PRIOR = "rings_basis", "rings_future_prior"
# The column of the learned priors that is for noisy data.
NOISY = 0
# The trend's scale is held at its prior mean. Two coefficients say little about it, and as a site it made up to 3% of
# NUTS's draws diverge.
TREND_SD = float(np.exp(PRELIMINARY_PRIORS["trend"].mean + PRELIMINARY_PRIORS["trend"].sd ** 2 / 2))


class Sites(NamedTuple):
    """One draw of every site. docs/rings.md says what each is."""

    walk: Array
    damped_slope: Array
    innovations: Array
    trend: Array
    bend: Array
    volatility_change: Array
    edge_slopes: Array
    innovations_below: Array
    innovations_above: Array


def local_trend(u: Array, width: Array, scale: Array, n_rings: int) -> Array:
    """The curve at u, which runs from -EDGE to EDGE over the training range. That range is `width` units of x."""
    basis, learned = ring_basis(n_rings), learned_table()
    walk = _scale("walk", scale, PRELIMINARY_PRIORS["walk"])
    damped_slope = _scale("damped_slope", scale, PRELIMINARY_PRIORS["damped_slope"])
    innovations = numpyro.sample("innovations", _standard(n_rings), infer={BASIS: basis.inside})

    # Rows cannot tell the parabola from the part of the other two terms that looks like it. So the site is their sum,
    # which leaves the model as it is and spares NUTS a narrow ridge.
    alike = _parabola_in(walk, damped_slope, innovations)
    trend = numpyro.sample("trend", dist.Normal(alike, scale * trend_sd(basis), validate_args=False).to_event(1))

    # The other sites act only past the training range.
    sites = Sites(
        walk,
        damped_slope,
        innovations,
        trend,
        bend=_future_scale("bend", Normal(learned["mean"]["bend"][NOISY], learned["sd"]["bend"])),
        volatility_change=_future_scale("volatility_change", FORMULA_PRIORS["volatility_change"]),
        edge_slopes=_future_normals("edge_slopes", N_EDGES),
        innovations_below=_future_normals("innovations_below", len(basis.outside.slope_variance)),
        innovations_above=_future_normals("innovations_above", len(basis.outside.slope_variance)),
    )
    sides = tuple(side for side in (-1, 1) if isinstance(u, jax.core.Tracer) or (side * u > EDGE).any())
    curve, ring_weights = _curve(sites, jnp.array(u), width, sides)
    numpyro.deterministic("ring_weights", ring_weights)
    return curve


def trend_sd(basis: RingBasis) -> np.ndarray:
    """The line's, and the parabola's, for which the coefficients of u and of its square have the same prior.

    The parabola is then about a quarter of the line. A larger one is carried too far past the data.
    """
    return TREND_SD * basis.states[0] / basis.states


def _scale(site: str, scale: Array, prior: Normal) -> Array:
    return numpyro.sample(site, dist.LogNormal(jnp.log(scale) + prior.mean, prior.sd, validate_args=False))


def _standard(count: int) -> dist.Distribution:
    return dist.Normal(jnp.zeros(count), 1.0, validate_args=False).to_event(1)


def _future_scale(site: str, prior: Normal) -> Array:
    distribution = dist.LogNormal(float(prior.mean), float(prior.sd), validate_args=False)
    return numpyro.sample(site, distribution, infer={FUTURE_PRIOR: prior})


def _future_normals(site: str, count: int) -> Array:
    return numpyro.sample(site, _standard(count), infer={FUTURE_PRIOR: Normal(0.0, 1.0)})


def _basis_for(innovations: Array) -> RingBasis:
    return jax.tree.map(jax_copy, ring_basis(len(innovations)))


@jax.jit
def _parabola_in(walk: Array, damped_slope: Array, innovations: Array) -> Array:
    """The least-squares fit of the trend's shapes to the random walk and the damped slope."""
    basis = _basis_for(innovations)
    return jnp.dot(basis.projection, basis.inside.sd(walk, damped_slope) * innovations)


@partial(jax.jit, static_argnames="sides")
def _curve(sites: Sites, u: Array, width: Array, sides: tuple[int, ...]) -> tuple[Array, Array]:
    """At u, which lies past the edges on these `sides` only; and each ring's level and slope, (rings, 2)."""
    basis = _basis_for(sites.innovations)
    coefficients = basis.inside.sd(sites.walk, sites.damped_slope) * sites.innovations
    levels = jnp.dot(basis.shapes, sites.trend) + jnp.dot(basis.remainder, coefficients)
    curve = _between_borders(u, levels)
    for side in sides:
        past = Past(side, np.arange(0), jnp.maximum(side * u - EDGE, 0))
        carried = _edge_slopes(basis, sites)[past.upper] * past.carried(REVERSION)
        curve += _trend_gained(basis, sites, past) + carried + _innovations_gained(basis.outside, sites, past)
    borders = basis.inside.borders
    middles = _between_borders((borders[1:] + borders[:-1]) / 2, levels)
    return curve, jnp.stack([middles, jnp.diff(levels) / jnp.diff(borders) / width], axis=-1)


def _between_borders(u: Array, levels: Array) -> Array:
    """The cubic of `model.rings.interpolation`, for even borders and for positions that may be traced."""
    size, place = min(4, len(levels)), (u.clip(-EDGE, EDGE) + EDGE) * (len(levels) - 1)
    first, nodes = jnp.clip(jnp.floor(place).astype(int) - 1, 0, len(levels) - size), np.arange(size)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    weights = jnp.stack([(place - first) ** power for power in range(size)], axis=-1) @ lagrange
    return jnp.sum(levels[first[..., None] + nodes] * weights, axis=-1)


def _edge_slopes(basis: RingBasis, sites: Sites) -> Array:
    """The damped slope at both edges given the levels: its regression on the innovations, plus what that leaves."""
    loadings = basis.edge_covariance * (sites.damped_slope / basis.inside.sd(sites.walk, sites.damped_slope))
    left = jnp.sqrt(basis.edge_variance - jnp.sum(loadings**2, axis=1))
    rotated = loadings @ sites.innovations + left * sites.edge_slopes
    return sites.damped_slope * jax_copy(SUM_AND_DIFFERENCE) @ rotated


def _trend_gained(basis: RingBasis, sites: Sites, past: Past) -> Array:
    """The parabola goes on bending for the distance `bend`, and is then straight."""
    states = (sites.trend - _parabola_in(sites.walk, sites.damped_slope, sites.innovations)) * basis.states
    edge, bent = past.side * EDGE, jnp.minimum(past.span, sites.bend)
    reached: Array = edge + past.side * bent
    each = zip(TREND.shapes(reached, {}), TREND.shapes(edge, {}), TREND.slopes(reached, {}), strict=True)
    shapes = [there - at_edge + past.side * slope * (past.span - bent) for there, at_edge, slope in each]
    return jnp.stack(shapes, axis=-1) @ states


def _innovations_gained(outside: Basis, sites: Sites, past: Past) -> Array:
    """Straight between the borders. Past the last, their sum keeps its direction, and grows as a walk's sd does."""
    normals = sites.innovations_above if past.upper else sites.innovations_below
    added = jnp.dot(outside.levels, sites.volatility_change * outside.sd(sites.walk, sites.damped_slope) * normals)
    return jnp.interp(past.span, outside.borders, added) * jnp.sqrt(jnp.maximum(past.span / outside.borders[-1], 1))
