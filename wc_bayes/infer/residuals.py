"""What a fit leaves unexplained, and how much one more term would explain of it."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from wc_bayes.infer.laplace import Peak
from wc_bayes.model.modal.design import design, noise_position
from wc_bayes.model.rings import EDGE, Observed

# Points of a periodogram for each cycle over the data, so that no peak falls between two.
OVERSAMPLING = 4


class Gain(NamedTuple):
    nats: float
    amplitude: float


class Residuals:
    """What a Gaussian linear model leaves of y, and generalised least squares for one more term."""

    def __init__(self, matrix: np.ndarray, y: np.ndarray, precision: np.ndarray, factor: np.ndarray) -> None:
        """`factor` is that of the posterior covariance of the weights of `matrix`."""
        self.precision, self._basis = precision, (matrix @ factor).T * precision
        self.values = y - (self._basis @ y) @ (matrix @ factor).T

    def gain(self, columns: np.ndarray) -> Gain:
        """The rise in log likelihood from adding these (terms, rows), and the size of their coefficients."""
        projected, weighted = self._basis @ columns.T, columns * self.precision
        gram = weighted @ columns.T - projected.T @ projected
        gram += np.eye(len(gram)) * (1e-3 * abs(np.trace(gram)) + 1e-12 * self.precision.sum())
        coefficients = np.linalg.solve(gram, weighted @ self.values)
        return Gain(float(coefficients @ weighted @ self.values) / 2, float(np.linalg.norm(coefficients)))

    def sinusoid(self, u: np.ndarray, frequency: float) -> Gain:
        return self.gain(wave(u, frequency))

    def periodogram(self, u: np.ndarray, highest: float) -> np.ndarray:
        """At steps of 1 / OVERSAMPLING cycles. White noise of the fitted size has the mean 1."""
        bins = 1 << int(8 * highest + 256).bit_length()
        sums = np.bincount(np.round((u + EDGE) * bins).astype(int), self.precision * self.values, bins + 1)
        power = np.abs(scipy.fft.rfft(sums, OVERSAMPLING * bins)) ** 2 / self.precision.sum()
        return power[: int(highest * OVERSAMPLING) + 2]


def residuals_of(peak: Peak, rows: Observed) -> Residuals:
    modes = peak.process.modes
    variance = peak.process.noise_variance(modes.dynamics(peak.standard), noise_position(modes, rows.points.u))
    return Residuals(
        design(modes, rows.points),
        rows.y[:, 0],
        rows.weight / variance,
        peak.process.smooth(peak.standard).factor,
    )


def wave(u: np.ndarray, frequency: float) -> np.ndarray:
    return np.array([np.cos(2 * np.pi * frequency * u), np.sin(2 * np.pi * frequency * u)])
