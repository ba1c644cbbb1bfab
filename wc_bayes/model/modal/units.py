"""A fleet: each unit has a chain of its own, added to the shared curve.

Units are independent given that curve, so each is integrated out by itself, at a cost linear in their number.
What is left are ordinary sums for the shared curve.
"""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.kernels import psd_factor, wander
from wc_bayes.model.modal.layout import CURVATURE, N_STATES, SLOPE
from wc_bayes.model.modal.sums import Lens, Sums
from wc_bayes.model.rings import EDGE

# A unit's chain has no parabola. That state is its multiple of the shared curve's shape.
MULTIPLE = CURVATURE


class Spread(NamedTuple):
    """How units differ, as sds in units of the noise. Their lines and multiples fan out from the position `pivot`.

    `shape` is the shared curve at the borders.
    """

    offset: float
    rate: float
    multiple: float
    walk: float
    passing: float
    pivot: float
    shape: np.ndarray


class Units(NamedTuple):
    """A unit's weights, given the shared weights w, are N(mean - gain w, noise^2 root' root).

    The last unit is one that was never seen.
    """

    mean: np.ndarray
    gain: np.ndarray
    root: np.ndarray


def unit_wander(lens: Lens, reversion: float) -> tuple[np.ndarray, np.ndarray]:
    return wander(lens.layout.borders[lens.unit_chain], -EDGE, lens.wander_profile, reversion)


def unit_lines(spread: Spread, borders: np.ndarray) -> np.ndarray:
    """(borders, 3): what one sd of a unit's offset, rate and multiple each add to its levels."""
    at_pivot = spread.shape[0] + (spread.pivot + EDGE) * (spread.shape[-1] - spread.shape[0])
    return np.column_stack([np.ones(len(borders)), borders - spread.pivot, spread.shape - at_pivot]) * spread[:3]


def unit_roots(zz: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each unit, L with L L' = I + A' Z'Z A, where A is the factor of its `levels`."""
    gram, eye = levels.T @ zz @ levels, np.eye(levels.shape[1])
    # The relative jitter is a few rounding errors of the product, which would otherwise break the factorisation.
    return np.linalg.cholesky(eye + gram * (1 + 1e-14 * eye))


def unit_factor(spread: Spread, borders: np.ndarray, blocks: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A for which a unit's weights are N(0, noise^2 A A'). `blocks` are from `unit_wander`."""
    lines = np.zeros((N_STATES + len(borders), 3))
    lines[[SLOPE, MULTIPLE], [1, 2]] = spread.rate, spread.multiple
    lines[N_STATES:] = unit_lines(spread, borders)
    wandering = psd_factor(spread.walk**2 * blocks[0] + spread.passing**2 * blocks[1])
    return np.hstack([lines, wandering[:, wandering.any(axis=0)]])


def without_units(sums: Sums, factor: np.ndarray) -> Sums:
    """The sums for the shared curve."""
    root, projected = _project(sums, factor)
    flat = projected.reshape(-1, projected.shape[-1])
    explained = flat.T @ flat
    return sums._replace(
        log_slope=sums.log_slope - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(),
        xx=sums.xx - explained[:-1, :-1],
        xy=sums.xy - explained[:-1, -1],
        yy=sums.yy - explained[-1, -1],
    )


def condition_units(sums: Sums, factor: np.ndarray) -> Units:
    zz, zx, zy = (np.concatenate([part, np.zeros_like(part[:1])]) for part in (sums.zz, sums.zx, sums.zy))
    root, projected = _project(sums._replace(zz=zz, zx=zx, zy=zy), factor)
    root = np.linalg.solve(root, factor.T[None])
    both = root.mT @ projected
    return Units(both[..., -1], both[..., :-1], root)


def _project(sums: Sums, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's root L, and inv(L) A' Z' [X, y]."""
    levels = factor[N_STATES:]
    root = unit_roots(sums.zz, levels)
    return root, np.linalg.solve(root, levels.T @ np.concatenate([sums.zx, sums.zy[..., None]], axis=-1))
