"""How much one more term would explain of what a fit leaves."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.model.modal.autoregressive import SolvedAutoregression
from wc_bayes.model.rings import EDGE

# Points of a periodogram for each cycle over the data, so that no peak falls between two.
OVERSAMPLING = 4
PHASE_BINS = 4096


class Gain(NamedTuple):
    nats: float
    coefficients: np.ndarray


class Leftover(NamedTuple):
    """What a Gaussian linear model leaves of y. `covariance` is the posterior's, for the weights of `matrix`.

    Any autoregressive terms are `solved`, and each row lies in one `ring` of theirs.
    """

    values: np.ndarray
    precision: np.ndarray
    matrix: np.ndarray
    covariance: np.ndarray
    solved: SolvedAutoregression | None = None
    ring: np.ndarray = np.zeros(0, int)

    def absorbed(self, columns: np.ndarray) -> np.ndarray:
        """How much of the weighted products of these `columns`, (columns, rows), the autoregressive terms explain."""
        if self.solved is None:
            return np.zeros((len(columns), len(columns)))
        sums = np.column_stack([np.bincount(self.ring, self.precision * one, len(self.solved.sums)) for one in columns])
        # The smoother's precisions are in units of the noise's.
        return self.solved.smoother.explained(sums) * self.solved.given.zz.sum() / self.precision.sum()

    def damping(self, frequency: np.ndarray) -> np.ndarray | float:
        """By how much those terms lower the power that is left at these frequencies."""
        return 1.0 if self.solved is None else 1 + self.solved.terms.spectrum(frequency)

    def sinusoid(self, u: np.ndarray, frequency: float) -> Gain:
        """The rise in log likelihood, by generalised least squares, and the complex amplitude as a pair."""
        columns = np.array([np.cos(2 * np.pi * frequency * u), -np.sin(2 * np.pi * frequency * u)])
        weighted = columns * self.precision
        projected = weighted @ self.matrix
        gram = weighted @ columns.T - projected @ self.covariance @ projected.T
        gram -= self.absorbed(columns)
        gram += np.eye(2) * (1e-3 * abs(np.trace(gram)) + 1e-12 * self.precision.sum())
        coefficients = np.linalg.solve(gram, weighted @ self.values)
        return Gain(float(coefficients @ weighted @ self.values) / 2, coefficients)

    def periodogram(self, u: np.ndarray, highest: float) -> np.ndarray:
        """At steps of 1 / OVERSAMPLING cycles. White noise of the fitted size has the mean 1."""
        bins = 1 << int(8 * highest + 256).bit_length()
        sums = np.bincount(np.round((u + EDGE) * bins).astype(int), self.precision * self.values, bins + 1)
        power = np.abs(scipy.fft.rfft(sums, OVERSAMPLING * bins)) ** 2 / self.precision.sum()
        power = power[: int(highest * OVERSAMPLING) + 2]
        return power * self.damping(np.arange(len(power)) / OVERSAMPLING)

    def background(self, u: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The periodogram's usual height in the bands between these frequencies, whatever peaks they have."""
        bands = np.split(self.periodogram(u, edges[-1]), np.round(edges * OVERSAMPLING).astype(int))[1:-1]
        return np.array([max(np.median(band) / np.log(2), 1e-6) if len(band) else 1.0 for band in bands])

    def harmonic_power(self, phase: np.ndarray, frequency: float) -> np.ndarray:
        """The same, at each whole multiple of a phase."""
        bins = np.round(phase / (2 * np.pi) * PHASE_BINS).astype(int) % PHASE_BINS
        sums = np.bincount(bins, self.precision * self.values, PHASE_BINS)
        power = np.abs(scipy.fft.rfft(sums)) ** 2 / self.precision.sum()
        return power * self.damping(frequency * np.arange(len(power)))


def running_median(values: np.ndarray, window: int) -> np.ndarray:
    # As a column, since SciPy 1.15's filter for vectors corrupts memory (its issue 22586).
    return ndimage.median_filter(values[:, None], (window, 1), mode="mirror")[:, 0]


def left_by(fit: PreliminaryFit) -> Leftover:
    found = fit.residuals
    left = Leftover(found.values, found.precision * fit.rows.weight * fit.keep, found.matrix, found.covariance)
    if isinstance(solved := fit.regression.local, SolvedAutoregression):
        return left._replace(solved=solved, ring=solved.terms.ring(fit.rows.points))
    return left


def left_by_stiff_trend(fit: PreliminaryFit) -> Leftover:
    """Around a parabola in each input and the fit's cycles, with their own variance as the noise."""
    form, weight = fit.form, fit.rows.weight * fit.keep
    fixed = [part for part in (form.intercept, form.offsets, form.steps) if part]
    y = fit.residuals.values + sum(fit.columns_of(one) @ fit.mean_of(one) for one in (*fixed, *form.trends))
    if form.autoregressive:
        y += fit.weighted.y - fit.design @ fit.residuals.mean - fit.residuals.values
    places = np.column_stack([trend.rings.positions(fit.rows.points) for trend in form.trends])
    matrix = np.column_stack([*map(fit.columns_of, fixed), places, places**2])
    inverse = np.linalg.pinv(matrix.T * weight @ matrix, rtol=1e-12, hermitian=True)
    values = y - matrix @ (inverse @ (weight * y @ matrix))
    variance = weight @ values**2 / fit.keep.sum() + 1e-12
    return Leftover(values, weight / variance, matrix, variance * inverse)
