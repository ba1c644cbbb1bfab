"""The priors of the modal recurrence, and the map from standard normals to its dynamics.

y is standardised and the data span one unit of u, so these numbers suit any data. A saved model keeps its own.
"""

import math
from typing import NamedTuple

from wc_bayes.model.rings import Array


class Priors(NamedTuple):
    """A `*_median` and its `*_spread` describe a log-normal; a lone `*_sd` is a normal around zero."""

    # Vague: several times what a standardised target can need.
    coefficient_sd: float = 5.0
    # A slope usually changes less than fivefold across the data; a cubic tail admits the sharp bends.
    growth_sd: float = 1.6
    growth_tail: float = 0.12
    # Wandering that would move the curve by a tenth, and by a half, of its spread over the data.
    level_median: float = 0.08
    level_spread: float = 1.5
    slope_median: float = 0.9
    slope_spread: float = 1.0
    # A change of slope lasts about a fifth of the range.
    reversion_median: float = 5.0
    reversion_spread: float = 0.7
    # From nearly clean to all noise, and perhaps twice as large at one end as at the other.
    noise_median: float = 0.3
    noise_spread: float = 1.5
    noise_slope_sd: float = 0.5
    # How far past the data, in ranges, the noise goes on changing.
    noise_horizon: float = 0.25
    # An S-curve's midpoint, as a logit, may lie anywhere in the data or a little outside.
    turn_sd: float = 2.0
    # Category offsets, from negligible to as large as the target's spread.
    offset_median: float = 0.5
    offset_spread: float = 1.0
    # The search finds a frequency to within a fraction of a cycle over the data; this is in radians.
    shift_sd: float = 1.5
    # A cycle's amplitude may double or halve across the data, and drift by a tenth of itself.
    cycle_growth_sd: float = 0.7
    drift_median: float = 0.1
    drift_spread: float = 1.5
    # Growth goes on for at most this many ranges past the data, so far predictions stay finite...
    growth_horizon: float = 1.0
    # ...and a trend's only under a clean law, since real growth seldom lasts. That is one whose rate is over
    # `clean_law` times the sum of its wandering and `noise_share` noise sds.
    clean_law: float = 4.5
    noise_share: float = 3.0
    # A higher rate than this counts for no more, as a corner in the data also looks like very fast growth.
    clean_rate: float = 2.0
    # A fading slope fades for this many ranges more, or for as long as it likes under a clean law.
    fade_horizon: float = 0.5
    # A cubic term in the lower tail of each log scale, so that clean data can switch it off.
    lower_tail: float = 0.12


class Dynamics(NamedTuple):
    """The parameters of phi, of the innovations and of the noise. Rates are per unit of u.

    The first five are scalars, the next three have one value for each chain, and the rest for each cycle.
    """

    noise: Array
    noise_slope: Array
    reversion: Array
    turn: Array
    offset_sd: Array
    growth: Array
    level_sd: Array
    slope_sd: Array
    shift: Array
    cycle_growth: Array
    drift: Array


N_SHARED = 5


def n_dynamics(n_chains: int, n_cycles: int) -> int:
    return N_SHARED + 3 * n_chains + 3 * n_cycles


def blocks(standard: Array, n_chains: int) -> tuple[Array, Array, Array]:
    """Split (..., n_dynamics) into the shared (..., 5), chains' (..., chains, 3) and cycles' (..., cycles, 3)."""
    batch, end = standard.shape[:-1], N_SHARED + 3 * n_chains
    return (
        standard[..., :N_SHARED],
        standard[..., N_SHARED:end].reshape(*batch, n_chains, 3),
        standard[..., end:].reshape(*batch, (standard.shape[-1] - end) // 3, 3),
    )


def to_dynamics(standard: Array, n_chains: int, priors: Priors) -> Dynamics:
    """The dynamics that independent standard normals, (..., n_dynamics), stand for."""
    xp = standard.__array_namespace__()
    shared, chains, cycles = blocks(standard, n_chains)

    def scale(normal: Array, median: float, spread: float) -> Array:
        exponent = spread * (normal + priors.lower_tail * xp.minimum(normal, 0) ** 3)
        return median * xp.exp(xp.clip(exponent, math.log(1e-12), math.log(1e6)))

    return Dynamics(
        noise=scale(shared[..., 0], priors.noise_median, priors.noise_spread),
        noise_slope=priors.noise_slope_sd * shared[..., 1],
        reversion=priors.reversion_median * xp.exp(priors.reversion_spread * xp.clip(shared[..., 2], -6, 6)),
        turn=(1 + xp.tanh(priors.turn_sd * shared[..., 3] / 2)) / 2,
        offset_sd=scale(shared[..., 4], priors.offset_median, priors.offset_spread),
        growth=xp.clip(priors.growth_sd * (chains[..., 0] + priors.growth_tail * chains[..., 0] ** 3), -30, 30),
        level_sd=scale(chains[..., 1], priors.level_median, priors.level_spread),
        slope_sd=scale(chains[..., 2], priors.slope_median, priors.slope_spread),
        shift=priors.shift_sd * cycles[..., 0],
        cycle_growth=xp.clip(priors.cycle_growth_sd * cycles[..., 1], -20, 20),
        drift=scale(cycles[..., 2], priors.drift_median, priors.drift_spread),
    )
