"""The map between a target's own units and the standardised scale that the rings work on."""

from typing import NamedTuple

import numpy as np

# A positive target is shifted up by this share of its mean, so that zero has a finite image.
ZERO_SHIFT = 0.02


class Link(NamedTuple):
    """y = centre + scale z, for each output; or, with `softness` s, a softplus of that, cut off at zero.

    The softplus is a logarithm near zero and a straight line above s, so a far forecast cannot explode.
    """

    centre: np.ndarray
    scale: np.ndarray
    softness: np.ndarray | None = None

    @classmethod
    def of(cls, y: np.ndarray, weight: np.ndarray, *, positive: bool) -> "Link":
        softness = np.maximum(np.average(y, axis=0, weights=weight), 1e-100) if positive else None
        raw = cls(np.zeros(y.shape[1]), np.ones(y.shape[1]), softness).standardise(y)
        centre, scale = mean_and_sd(raw, weight)
        # A constant target is predicted as that constant.
        return cls(centre, np.where(scale > 0, scale, 1e-12 * np.maximum(np.abs(centre), 1e-90)), softness)

    def standardise(self, y: np.ndarray) -> np.ndarray:
        if self.softness is not None:
            shifted = self._shifted(y)
            y = self.softness * (shifted + np.log(-np.expm1(-shifted)))
        return (y - self.centre) / self.scale

    def restore(self, z: np.ndarray) -> np.ndarray:
        y = self.centre + self.scale * z
        if self.softness is None:
            return y
        with np.errstate(invalid="ignore"):
            return self.softness * np.maximum(np.logaddexp(0, y / self.softness) - ZERO_SHIFT, 0)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """dy/dz at these values of y."""
        return self.scale * (np.ones_like(y) if self.softness is None else -np.expm1(-self._shifted(y)))

    def output(self, at: int) -> "Link":
        return Link(self.centre[[at]], self.scale[[at]], None if self.softness is None else self.softness[[at]])

    def _shifted(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0) / self.softness + ZERO_SHIFT


def mean_and_sd(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted, by column. Measuring from the first row makes a constant column's sd exactly zero."""
    offsets = values - values[0]
    mean = np.average(offsets, axis=0, weights=weight)
    return values[0] + mean, np.sqrt(np.average((offsets - mean) ** 2, axis=0, weights=weight))
