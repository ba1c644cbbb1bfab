"""How much one more term would explain of what a fit leaves."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets
from wc_bayes.model.modal.parts.local import Touched
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.swings import Filtered, Swings
from wc_bayes.model.rings import EDGE

# Points of a periodogram for each cycle over the data, so that no peak falls between two.
OVERSAMPLING = 4
PHASE_BINS = 4096


class Gain(NamedTuple):
    nats: float
    coefficients: np.ndarray


class Leftover(NamedTuple):
    """What a Gaussian linear model leaves of y. `covariance` is the posterior's, for the weights of `matrix`."""

    values: np.ndarray
    precision: np.ndarray
    matrix: np.ndarray
    covariance: np.ndarray
    swings: Filtered | None = None
    touched: Touched | None = None

    def absorbed(self, columns: np.ndarray) -> np.ndarray:
        """How much of the weighted products of these `columns`, (columns, rows), the swings explain."""
        if self.swings is None or self.touched is None:
            return np.zeros((len(columns), len(columns)))
        weight, count = self.precision * self.touched.values[:, 0], len(self.swings.swings.times)
        sums = np.column_stack([np.bincount(self.touched.group, weight * column, count) for column in columns])
        # The smoother's precisions are in units of the noise's.
        unit = weight @ self.touched.values[:, 0] / self.swings.given_sums.zz.sum()
        return self.swings.smoother.explained(sums) / unit

    def damping(self, frequency: np.ndarray) -> np.ndarray | float:
        """By how much the swings lower the power that is left at these frequencies."""
        return 1.0 if self.swings is None else 1 + self.swings.swings.spectrum(frequency)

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


def left_by(pilot: Pilot) -> Leftover:
    found = pilot.residuals
    left = Leftover(found.values, found.precision * pilot.rows.weight * pilot.keep, found.matrix, found.covariance)
    if isinstance(local := pilot.regression.local, Filtered):
        return left._replace(swings=local, touched=local.swings.touched(pilot.rows.points, pilot.form.noise))
    return left


def left_by_stiff_trend(pilot: Pilot) -> Leftover:
    """Around a parabola in each input and the pilot's cycles, with their own variance as the noise."""
    form, weight = pilot.form, pilot.rows.weight * pilot.keep
    fixed = [part for part in form.parts if isinstance(part, Intercept | Offsets | Steps)]
    y = pilot.residuals.values + sum(pilot.columns_of(one) @ pilot.mean_of(one) for one in (*fixed, *form.all(Chain)))
    if form.all(Swings):
        y += pilot.weighted.y - pilot.design @ pilot.residuals.mean - pilot.residuals.values
    places = np.column_stack([chain.rings.positions(pilot.rows.points) for chain in form.all(Chain)])
    matrix = np.column_stack([*map(pilot.columns_of, fixed), places, places**2])
    inverse = np.linalg.pinv(matrix.T * weight @ matrix, rtol=1e-12, hermitian=True)
    values = y - matrix @ (inverse @ (weight * y @ matrix))
    variance = weight @ values**2 / pilot.keep.sum() + 1e-12
    return Leftover(values, weight / variance, matrix, variance * inverse)
