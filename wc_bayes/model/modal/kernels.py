"""The Gaussian that the recurrence z[t+1] = phi z[t] + w[t] places over the ring weights, apart from the trend.

Each block of phi has closed-form powers, so the covariance of all the rings is written down and not scanned.
It is a sum of fixed kernels, each times the square of one size among the dynamics.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.modal.layout import GROWTH, LOWER_SLOPE, N_STATES, NOISE_KNOTS, SHIFT, Cycle, Layout
from wc_bayes.model.rings import Array

# The dynamics start with these three. Each chain then has four, and each cycle three. Sizes are logarithms.
NOISE, MIDPOINT, OFFSETS, N_SHARED = range(4)
SIZE, RATE, WALK, PASSING, PER_CHAIN = range(5)
SMOOTH, SHARP, DRIFT, PER_CYCLE = range(4)
FIXED = -1

# Vague, for a standardised target: the intercept, a tilt and a step.
COEFFICIENT_SD = 3.0
# A cycle's amplitude may double or halve across the data.
CYCLE_GROWTH_SD = 0.7
# Added to each weight's variance, and far less to a state's, to keep the Gaussian proper.
RIDGE, STATE_RIDGE = 1e-10, 1e-40


class Kernel(NamedTuple):
    """A covariance for the weights from `start` on. `size` is its place among the dynamics, or FIXED."""

    size: int
    start: int
    block: np.ndarray

    @property
    def weights(self) -> slice:
        return slice(self.start, self.start + len(self.block))


def n_dynamics(layout: Layout) -> int:
    return of_cycle(layout, len(layout.cycles), 0)


def of_chain(chain: Array, which: int) -> Array:
    return N_SHARED + PER_CHAIN * chain + which


def of_cycle(layout: Layout, cycle: int, which: int) -> int:
    return N_SHARED + PER_CHAIN * layout.n_chains + PER_CYCLE * cycle + which


def kernels(layout: Layout, profile: np.ndarray, reversion: float) -> list[Kernel]:
    """`profile` is the log size of the innovations at NOISE_KNOTS."""
    offsets = np.concatenate([[False], layout.is_offset, np.zeros(len(layout.steps), bool)])
    found = [Kernel(FIXED, 0, np.diag(COEFFICIENT_SD**2 * ~offsets))]
    if offsets.any():
        found.append(Kernel(OFFSETS, 0, np.diag(offsets * 1.0)))
    for chain, borders in enumerate(layout.borders):
        blocks = wander(borders, layout.anchor[chain], profile, reversion)
        start = layout.chain_start(chain)
        found += [Kernel(of_chain(chain, at), start, one) for at, one in zip((WALK, PASSING), blocks, strict=True)]
    for at, cycle in enumerate(layout.cycles):
        sizes = [*(of_cycle(layout, at, which) for which in (SMOOTH, SHARP, DRIFT)), FIXED]
        found += [Kernel(size, layout.cycle_start(at), one) for size, one in zip(sizes, _rotations(cycle), strict=True)]
    return found


def ridge(layout: Layout) -> np.ndarray:
    found = np.full(layout.n_weights, RIDGE)
    for chain in range(layout.n_chains):
        found[layout.chain_start(chain) : layout.levels(chain).start] = STATE_RIDGE
    return found


def wander(borders: np.ndarray, anchor: float, profile: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """A chain's covariance under a unit random walk, and under a slope of sd 1 that reverts to zero at this rate."""
    widths, size = np.diff(borders), N_STATES + len(borders)
    starts, ends = (np.concatenate([borders[[0, -1]], part]) for part in (borders[:-1], borders[1:]))
    # The slope at both edges and the level gained in each ring, which are correlated as their gaps decay.
    carried = np.append([1, 1], -np.expm1(-rate * widths) / rate)
    joint = np.outer(carried, carried) * np.exp(
        -rate * np.maximum(starts[:, None] - ends, starts - ends[:, None]).clip(0)
    )
    np.fill_diagonal(joint[2:, 2:], 2 * (rate * widths + np.expm1(-rate * widths)) / rate**2)
    gather = np.zeros((size, len(carried)))
    gather[LOWER_SLOPE:N_STATES, :2] = np.eye(2)
    gather[N_STATES:, 2:] = np.tri(len(borders), len(widths), -1) - np.clip((anchor - borders[:-1]) / widths, 0, 1)
    gather *= np.exp(np.interp((starts + ends) / 2, NOISE_KNOTS, profile))
    return gather[:, 2:] * widths @ gather[:, 2:].T, gather @ joint @ gather.T


def psd_factor(covariance: np.ndarray) -> np.ndarray:
    """A with A A' = covariance, of the same shape, by a pivoted Cholesky that stops where rounding takes over."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    unit = np.where(sd > 0, sd, np.inf)
    root, order, rank, _ = lapack.dpstrf(np.clip(covariance / unit / unit[:, None], -1, 1), lower=1, tol=1e-13)
    factor = np.zeros_like(covariance)
    factor[order - 1, :rank] = np.tril(root[:, :rank])
    return sd[:, None] * factor


def _rotations(cycle: Cycle) -> list[np.ndarray]:
    """For a smooth shape, a sharp one, their drift, and the errors in frequency and growth."""
    u, count, split = cycle.borders, len(cycle.harmonics), cycle.n_drifting
    envelope = np.exp(cycle.growth * u)
    # From each harmonic's complex amplitude to the weights.
    spread = np.zeros((cycle.size, count, 2))
    for border in range(len(u)):
        for part in range(2):
            spread[cycle.columns(border) + part, np.arange(count), part] = np.where(
                np.arange(count) < split, envelope[border], 1
            )
    blocks = []
    for variance in (cycle.harmonics**-4.0, 1 / cycle.harmonics):
        scaled = (spread * np.sqrt(variance / variance.sum())[:, None]).reshape(cycle.size, -1)
        blocks.append(scaled @ scaled.T)
    walk = (np.abs(u)[:, None] + np.abs(u) - np.abs(u[:, None] - u)) / 2 * np.outer(envelope, envelope)
    drift, errors = np.zeros((cycle.size, cycle.size)), np.zeros((cycle.size, 2))
    errors[[SHIFT, GROWTH], [0, 1]] = 1
    for at, first in enumerate(cycle.columns(0)[:split]):
        real, imaginary = (slice(first + part, first + 2 * len(u), 2) for part in range(2))
        drift[real, real] = drift[imaginary, imaginary] = cycle.spectrum[at] ** 2 * walk
        change = np.outer(u * envelope * complex(*cycle.waveform[at]), [1j * cycle.harmonics[at], 1])
        errors[real], errors[imaginary] = change.real, change.imag
    errors *= [cycle.shift_sd, CYCLE_GROWTH_SD]
    return [*blocks, drift, errors @ errors.T]
