"""Format 1's Gaussian over the ring weights, which its saved sums and draws refer to. It must never change."""

import math
from typing import NamedTuple

import numpy as np

from wc_bayes.model.rings import EDGE, Array

EXPONENTIAL, QUADRATIC, LOGISTIC = range(3)
CYCLE_RINGS = 8
CYCLE_BORDERS = np.linspace(-EDGE, EDGE, CYCLE_RINGS + 1)
CYCLE_SIZE = 2 * len(CYCLE_BORDERS)
N_SHARED = 5
# A chain's weights start with its slope, its curvature, and its passing slope at both edges.
N_STATES = 4


class Priors(NamedTuple):
    """Each file has its own values. A `*_median` and its `*_spread` describe a log-normal."""

    coefficient_sd: float
    growth_sd: float
    growth_tail: float
    level_median: float
    level_spread: float
    slope_median: float
    slope_spread: float
    reversion_median: float
    reversion_spread: float
    noise_median: float
    noise_spread: float
    noise_slope_sd: float
    noise_horizon: float
    turn_sd: float
    offset_median: float
    offset_spread: float
    shift_sd: float
    cycle_growth_sd: float
    drift_median: float
    drift_spread: float
    growth_horizon: float
    clean_law: float
    noise_share: float
    clean_rate: float
    fade_horizon: float
    lower_tail: float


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


class Modes(NamedTuple):
    """Which modes a recurrence has. Arrays are padded to a few sizes, so that fits share compiled code.

    Attributes:
        borders: (chains, borders) ring borders in u. Those after `n_rings` are padding.
        n_rings, anchor, trend: (chains,) each; `trend` indexes TRENDS.
        is_offset: (fixed,) whether a fixed coefficient is a category's offset. The first is the intercept.
        noise_axis: (chains + 1,) the line in u, constant last, along which the noise changes.
        frequency, chain: (cycles,) each fundamental in radians per unit of u, and the chain that it runs on.
        cycle, harmonic, amplitude: (rotations,) each rotation's fundamental, its multiple of it (0 for
            padding), and the prior sd of its weights.
    """

    borders: Array
    n_rings: Array
    anchor: Array
    trend: Array
    is_offset: Array
    noise_axis: Array
    frequency: Array
    chain: Array
    cycle: Array
    harmonic: Array
    amplitude: Array
    priors: Priors

    @property
    def n_chains(self) -> int:
        return len(self.borders)

    @property
    def n_dynamics(self) -> int:
        return n_dynamics(self.n_chains, len(self.frequency))

    @property
    def n_weights(self) -> int:
        return self.rotation_start(len(self.harmonic))

    def chain_start(self, chain: int) -> int:
        return len(self.is_offset) + chain * (N_STATES + self.borders.shape[1])

    def rotation_start(self, rotation: int | np.integer) -> int:
        return self.chain_start(self.n_chains) + int(rotation) * CYCLE_SIZE

    def dynamics(self, standard: Array) -> Dynamics:
        found = to_dynamics(standard, self.n_chains, self.priors)
        return found._replace(growth=found.growth * (self.trend != QUADRATIC))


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


def real_mode(offset: Array, growth: Array, turn: Array) -> Array:
    """The level reached by a slope that starts at 1 and changes as exp(growth u); with a `turn`, an S-curve."""
    xp = growth.__array_namespace__()
    rate = xp.where(xp.abs(growth) < 1e-7, 1e-7, growth)
    rise = xp.expm1(xp.minimum(rate * offset, 100))
    return rise / (rate + rate * turn * rise)


def wander(span: Array, level_sd: Array, slope_sd: Array, reversion: Array) -> Array:
    """The variance that innovations add to the level over a span >= 0: a random walk, plus the integral of a
    slope that reverts to zero and has the stationary sd `slope_sd`."""
    xp = level_sd.__array_namespace__()
    return level_sd**2 * span + 2 * (slope_sd / reversion) ** 2 * (reversion * span + xp.expm1(-reversion * span))


def prior_factor(modes: Modes, dynamics: Dynamics) -> Array:
    """The lower-triangular A for which the ring weights are N(0, A A')."""
    xp = dynamics.growth.__array_namespace__()
    fixed = xp.where(modes.is_offset, dynamics.offset_sd, modes.priors.coefficient_sd)
    groups = [fixed[:, None, None], _chain_factors(modes, dynamics)]
    if len(modes.harmonic):
        groups.append(_rotation_factors(modes, dynamics))
    rows, start = [], 0
    for group in groups:
        count, size = len(group), len(group) * group.shape[1]
        diagonal = (np.eye(count)[:, None, :, None] * group[:, :, None, :]).reshape(size, size)
        rows.append(xp.pad(diagonal, ((0, 0), (start, modes.n_weights - start - size))))
        start += size
    return xp.concatenate(rows)


def _chain_factors(modes: Modes, dynamics: Dynamics) -> Array:
    """(chains, size, size): the two states that start at the anchor, and then the effect of innovations."""
    xp = dynamics.growth.__array_namespace__()
    offset = xp.minimum(modes.borders, EDGE) - modes.anchor[:, None]
    turn = xp.where(modes.trend == LOGISTIC, dynamics.turn, 0)[:, None]
    # An unused curvature keeps a negligible variance, so that the Gaussian stays proper.
    curved = xp.where(modes.trend == QUADRATIC, 1.0, 1e-100)
    starts = xp.stack([xp.ones_like(curved), curved], axis=-1)[:, None, :] * modes.priors.coefficient_sd
    levels = xp.stack([real_mode(offset, dynamics.growth[:, None], turn), offset**2], axis=-1)
    states = xp.broadcast_to(np.eye(N_STATES, 2), (modes.n_chains, N_STATES, 2))
    innovations = xp.linalg.cholesky(_innovation_covariance(modes, dynamics))
    return xp.concatenate(
        [xp.concatenate([states, levels], axis=1) * starts, xp.pad(innovations, ((0, 0), (2, 0), (0, 0)))],
        axis=2,
    )


def _innovation_covariance(modes: Modes, dynamics: Dynamics) -> Array:
    """The joint covariance of the reverting slope at both edges and the level gained at each border."""
    xp = dynamics.growth.__array_namespace__()
    level_sd, slope_sd, rate = (
        dynamics.level_sd[:, None, None],
        dynamics.slope_sd[:, None, None],
        dynamics.reversion,
    )
    anchor, rows, columns = modes.anchor[:, None, None], modes.borders[:, :, None], modes.borders[:, None, :]
    edges = xp.stack([modes.borders[:, 0], xp.full(modes.n_chains, EDGE)], axis=-1)[:, :, None]

    def carried(span: Array) -> Array:
        return -xp.sign(span) * xp.expm1(-rate * xp.abs(span)) * slope_sd**2 / rate

    # The level at the anchor takes one ring's worth of innovation too; the intercept hides it.
    first = wander(rows[:, 1:2] - rows[:, :1], level_sd, slope_sd, rate)
    from_anchor = wander(xp.abs(rows - anchor), level_sd, slope_sd, rate)
    levels = first + (from_anchor + from_anchor.mT - wander(xp.abs(rows - columns), level_sd, slope_sd, rate)) / 2
    cross = carried(edges - anchor) - carried(edges - columns)
    slopes = slope_sd**2 * xp.exp(-rate * xp.abs(edges - edges.mT))
    joint = xp.concatenate(
        [xp.concatenate([slopes, cross], axis=2), xp.concatenate([cross.mT, levels], axis=2)], axis=1
    )
    return joint * (1 + 1e-11 * np.eye(joint.shape[-1]))


def _rotation_factors(modes: Modes, dynamics: Dynamics) -> Array:
    """(rotations, size, size) for the complex amplitude exp((growth + i shift) u) (start + drift walk(u))."""
    xp = dynamics.growth.__array_namespace__()
    u = CYCLE_BORDERS
    walk = (np.abs(u)[:, None] + np.abs(u) - np.abs(u[:, None] - u)) / 2
    drift = dynamics.drift[modes.cycle][:, None, None]
    factor = xp.linalg.cholesky(1 + drift**2 * walk + 1e-13 * np.eye(len(u)))
    size = modes.amplitude[:, None] * xp.exp(dynamics.cycle_growth[modes.cycle][:, None] * u)
    angle = (modes.harmonic * dynamics.shift[modes.cycle])[:, None] * u
    lag = angle[:, :, None] - angle[:, None, :]
    cos, sin = (size[:, :, None] * factor * part for part in (xp.cos(lag), xp.sin(lag)))
    real_form = xp.stack([xp.stack([cos, -sin], axis=-1), xp.stack([sin, cos], axis=-1)], axis=2)
    return real_form.reshape(-1, CYCLE_SIZE, CYCLE_SIZE)
