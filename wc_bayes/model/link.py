"""The maps between a target's own units, the standardised scale, and the scale of one form."""

from typing import NamedTuple

import numpy as np
from scipy import special

# A softened target is shifted up by this share of its softness, so that zero has a finite image.
ZERO_SHIFT = 0.02
TINY = 1e-300


class Link(NamedTuple):
    """y = centre + scale z, for each output; or, with `softness` s, a softplus of that, cut off at zero.

    The softplus is a logarithm near zero and a straight line above s. With `logit`, y is a share, and that line gives
    its logit.
    """

    centre: np.ndarray
    scale: np.ndarray
    softness: np.ndarray | None = None
    logit: bool = False

    @property
    def bends(self) -> bool:
        return self.softness is not None or self.logit

    @classmethod
    def of(cls, y: np.ndarray, weight: np.ndarray) -> "Link":
        centre, scale = mean_and_sd(y, weight)
        # A constant target is predicted as that constant.
        return cls(centre, np.where(scale > 0, scale, 1e-12 * np.maximum(np.abs(centre), 1e-90)))

    def standardise(self, y: np.ndarray) -> np.ndarray:
        if self.logit:
            y = special.logit(np.clip(y, TINY, 1 - 1e-16))
        if self.softness is not None:
            shifted = self._shifted(y)
            y = self.softness * (shifted + np.log(-np.expm1(-shifted)))
        return (y - self.centre) / self.scale

    def restore(self, z: np.ndarray) -> np.ndarray:
        y = self.centre + self.scale * z
        if self.softness is None:
            return special.expit(y) if self.logit else y
        with np.errstate(invalid="ignore"):
            return self.softness * np.maximum(np.logaddexp(0, y / self.softness) - ZERO_SHIFT, 0)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """dy/dz at these values of y."""
        if self.logit:
            return self.scale * y * (1 - y)
        return self.scale * (np.ones_like(y) if self.softness is None else -np.expm1(-self._shifted(y)))

    def output(self, at: int) -> "Link":
        softness = None if self.softness is None else self.softness[[at]]
        return Link(self.centre[[at]], self.scale[[at]], softness, self.logit)

    def _shifted(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0) / self.softness + ZERO_SHIFT


class Warp(NamedTuple):
    """From a form's scale t to the standardised z. The fields broadcast against t.

    z = centre + scale t; or where `logged`, zero + exp(centre + scale t); or where `rooted`, zero plus its signed
    square. The exponential turns into a straight line once its argument passes `knee`.
    """

    centre: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    logged: np.ndarray | bool = False
    zero: np.ndarray | float = 0.0
    knee: np.ndarray | float = 300.0
    rooted: np.ndarray | bool = False

    @property
    def bends(self) -> np.ndarray:
        return np.logical_or(self.logged, self.rooted)

    def restore(self, t: np.ndarray) -> np.ndarray:
        z = plain = self.centre + self.scale * t
        if np.any(self.logged):
            bent = np.minimum(plain, self.knee)
            z = np.where(self.logged, self.zero + np.exp(bent) * (1 + (plain - bent)), z)
        return np.where(self.rooted, self.zero + plain * np.abs(plain), z) if np.any(self.rooted) else z

    def standardise(self, z: np.ndarray) -> np.ndarray:
        plain = z
        if np.any(self.logged):
            above = np.maximum(z - self.zero, TINY)
            bent = np.minimum(above, np.exp(self.knee))
            plain = np.where(self.logged, np.log(bent) + (above / bent - 1), plain)
        if np.any(self.rooted):
            plain = np.where(self.rooted, np.copysign(np.sqrt(np.abs(z - self.zero)), z - self.zero), plain)
        return (plain - self.centre) / self.scale

    def slope(self, z: np.ndarray) -> np.ndarray:
        """dz/dt at these values of z."""
        slope = np.ones_like(z)
        if np.any(self.logged):
            slope = np.where(self.logged, np.clip(z - self.zero, TINY, np.exp(self.knee)), slope)
        if np.any(self.rooted):
            slope = np.where(self.rooted, 2 * np.sqrt(np.abs(z - self.zero) + TINY), slope)
        return self.scale * slope


def mean_and_sd(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted, by column. Measuring from the first row makes a constant column's sd exactly zero."""
    offsets = values - values[0]
    mean = np.average(offsets, axis=0, weights=weight)
    return values[0] + mean, np.sqrt(np.average((offsets - mean) ** 2, axis=0, weights=weight))
