"""The NumPyro program of `wc_bayes.rings`: the default's local trend along one input, with no likelihood of its own.

    curve = a parabola + a random walk + the integral of a damped slope, less the mean of those over the training range

The sites and their shapes do not depend on the rows. So the rows may be traced, a row's distribution does not depend
on the others, and draws from a run on some rows serve for any others.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from wc_bayes.model.modal.priors import FORMULA_PRIORS, PRELIMINARY_PRIORS, Normal, learned_table
from wc_bayes.model.modal.ring_basis import SUM_AND_DIFFERENCE, TREND, Basis, RingBasis, ring_basis
from wc_bayes.model.modal.rings import N_EDGES, Past
from wc_bayes.model.modal.specification import REVERSION
from wc_bayes.model.rings import EDGE, Array

# Keys of a site's `infer`, for the guide. The site `innovations` has its `Basis` under the first. A site that acts only
# past the training range has its prior under the second, as a normal for its unconstrained value.
BASIS, FUTURE_PRIOR = "rings_basis", "rings_future_prior"
SIDES = {"below": -1, "above": 1}
# The column of the learned priors that is for noisy data.
NOISY = 0


class Beyond(NamedTuple):
    """One draw of what carries the curve past the training range.

    Attributes:
        states: The parabola's, in the shapes of TREND.
        bend: How far it goes on bending, in ranges, before it turns straight.
        slopes: The damped slope at the lower and the upper edge.
        added: By side, what the innovations past that edge have added at each border there.
    """

    states: Array
    bend: Array
    slopes: Array
    added: dict[int, Array]


def local_trend(u: Array, width: Array, scale: Array, n_rings: int) -> Array:
    """The curve at u, which runs from -EDGE to EDGE over the training range. That range is `width` units of x."""
    basis = ring_basis(n_rings)
    walk = _scale("walk", scale, PRELIMINARY_PRIORS["walk"])
    damped_slope = _scale("damped_slope", scale, PRELIMINARY_PRIORS["damped_slope"])
    trend_scale = _scale("trend_scale", scale, PRELIMINARY_PRIORS["trend"])

    innovations = numpyro.sample("innovations", _standard(n_rings), infer={BASIS: basis.inside})
    sd = basis.inside.sd(walk, damped_slope)
    coefficients = sd * innovations
    # Rows cannot tell the parabola from the part of the other two terms that looks like it. So the site is their sum,
    # which leaves the model as it is and spares NUTS a narrow ridge.
    alike = jnp.dot(basis.projection, coefficients)
    trend = numpyro.sample("trend", dist.Normal(alike, trend_scale, validate_args=False).to_event(1))
    levels = jnp.dot(basis.shapes, trend) + jnp.dot(basis.remainder, coefficients)

    middles = (basis.inside.borders[1:] + basis.inside.borders[:-1]) / 2
    slopes = jnp.diff(levels) * (n_rings / width)
    numpyro.deterministic("ring_weights", jnp.stack([_between_borders(middles, levels), slopes], axis=-1))

    learned = learned_table()
    bend = _future_scale("bend", Normal(learned["mean"]["bend"][NOISY], learned["sd"]["bend"]))
    volatility = _future_scale("volatility_change", FORMULA_PRIORS["volatility_change"])
    edge_slopes = _edge_slopes(basis, damped_slope, sd, innovations, _future_normals("edge_slopes", N_EDGES))
    outer_sd, added = volatility * basis.outside.sd(walk, damped_slope), {}
    for word, side in SIDES.items():
        added[side] = jnp.dot(basis.outside.levels, outer_sd * _future_normals(f"innovations_{word}", len(outer_sd)))
    beyond = Beyond((trend - alike) * basis.states, bend, edge_slopes, added)

    curve = _between_borders(u, levels)
    for side in SIDES.values():
        span = (side * u - EDGE).clip(0)
        if not isinstance(span, np.ndarray | np.generic) or span.any():
            curve += _gained(Past(side, np.arange(0), jnp.asarray(span)), basis.outside, beyond)
    return curve


def _scale(site: str, scale: Array, prior: Normal) -> Array:
    return numpyro.sample(site, dist.LogNormal(jnp.log(scale) + prior.mean, prior.sd, validate_args=False))


def _standard(count: int) -> dist.Distribution:
    return dist.Normal(jnp.zeros(count), 1.0, validate_args=False).to_event(1)


def _future_scale(site: str, prior: Normal) -> Array:
    distribution = dist.LogNormal(float(prior.mean), float(prior.sd), validate_args=False)
    return numpyro.sample(site, distribution, infer={FUTURE_PRIOR: prior})


def _future_normals(site: str, count: int) -> Array:
    return numpyro.sample(site, _standard(count), infer={FUTURE_PRIOR: Normal(0.0, 1.0)})


def _edge_slopes(basis: RingBasis, damped_slope: Array, sd: Array, innovations: Array, normals: Array) -> Array:
    """The damped slope at both edges given the levels: its regression on the `innovations`, plus what that leaves."""
    loadings = basis.edge_covariance * (damped_slope / sd)
    left = jnp.sqrt(basis.edge_variance - jnp.sum(loadings**2, axis=1))
    return damped_slope * jnp.dot(SUM_AND_DIFFERENCE, loadings @ innovations + left * normals)


def _between_borders(u: Array, levels: Array) -> Array:
    """As `model.rings.interpolation` does, for even borders, and for positions that may be traced."""
    xp: Any = np if isinstance(u, np.ndarray | np.generic) else jnp
    size, place = min(4, len(levels)), (u.clip(-EDGE, EDGE) + EDGE) * (len(levels) - 1)
    first = xp.clip(xp.floor(place).astype(int) - 1, 0, len(levels) - size)
    weights = [1.0] * size
    for node, other in itertools.permutations(range(size), 2):
        weights[node] *= (place - first - other) / (node - other)
    return jnp.sum(levels[first[..., None] + np.arange(size)] * xp.stack(weights, axis=-1), axis=-1)


def _gained(past: Past, outside: Basis, beyond: Beyond) -> Array:
    """What the three terms add between an edge and the rows past it."""
    edge, bent, last = past.side * EDGE, jnp.minimum(past.span, beyond.bend), outside.borders[-1]
    reached = edge + past.side * bent
    each = zip(TREND.shapes(reached, {}), TREND.shapes(edge, {}), TREND.slopes(reached, {}), strict=True)
    shapes = [there - at_edge + past.side * slope * (past.span - bent) for there, at_edge, slope in each]
    # Past the last border the innovations' sum keeps its direction, and its sd grows as a random walk's does.
    added = jnp.interp(past.span, outside.borders, beyond.added[past.side]) * jnp.sqrt((past.span / last).clip(1))
    return jnp.stack(shapes, axis=-1) @ beyond.states + beyond.slopes[past.upper] * past.carried(REVERSION) + added
