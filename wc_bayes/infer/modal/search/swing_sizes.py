"""The sizes of the swings, given the rest of a pilot."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.climb import LONGEST_STEP, definite
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.model.modal.algebra import psd_factor
from wc_bayes.model.modal.fading import Smoother
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.swings import Swings

# The quickest mode fades in this many steps.
QUICKEST = 2.0
# The log of what a mode gathers in a step, over the noise: the median for the quickest, the power of the lifetime by
# which that falls, the walk's median, and the spread of each.
MEDIAN, FALLING, WALK_MEDIAN, SPREAD = -0.5, 0.4, -3.0, 1.3
LOWEST, HIGHEST = -12.0, 3.0
# A mode this far above its median, in logs, begins to hide the noise.
DWARFING = 1.5
# Draws of the other weights that stand for their uncertainty.
PROBES = 6
# A step that promises fewer nats than this is the last, and is taken on trust.
MOST_STEPS, SETTLED = 8, 0.5


def medians(rates: np.ndarray) -> np.ndarray:
    return np.where(rates > 0, MEDIAN + FALLING * np.log(np.maximum(rates, 1e-300) * QUICKEST), WALK_MEDIAN)


class Sized(NamedTuple):
    """Log `sizes`, with the log posterior's `height`, `gradient` and average information there.

    The noise is at its best for them. `noise` is its log, up to a constant, and `noise_slopes` how that changes.
    """

    sizes: np.ndarray
    height: float
    gradient: np.ndarray
    curvature: np.ndarray
    noise: float
    noise_slopes: np.ndarray


class SwingPosterior:
    """That of the log sizes under a `form`: the swings are integrated out, and the other weights are missing data."""

    def __init__(self, pilot: Pilot, form: Form) -> None:
        (self.part,), found, weighted = form.all(Swings), pilot.residuals, form.weigh(pilot.rows)
        signs = np.random.default_rng(0).choice([-1, 1], (len(found.mean), PROBES)) / np.sqrt(PROBES)
        left = pilot.design @ np.column_stack([-found.mean, psd_factor(found.covariance) @ signs])
        left[:, 0] += weighted.y
        weight, ring = weighted.weight * weighted.precision * pilot.keep, self.part.ring(weighted.points)
        by_ring = np.column_stack([np.bincount(ring, weight * one, len(self.part.times)) for one in (1, *left.T)])
        self.precision, self.sums = by_ring[:, 0], by_ring[:, 1:]
        self.total, self.count = np.sum(weight @ left**2), pilot.regression.sums.n_rows
        self.transitions = self.part.transitions()
        self.start = self.at(np.log(self.part.sizes))

    def at(self, sizes: np.ndarray) -> Sized:
        variance = self.transitions.variance * (np.exp(sizes) / self.part.sizes) ** 2
        smoother = Smoother(self.transitions._replace(variance=variance), self.precision)
        means, standard = smoother.means(self.sums), (sizes - medians(self.part.rates)) / SPREAD
        fitted = np.einsum("rmc->rc", means)
        squares = max(self.total - np.vdot(fitted, self.sums), 1e-12 * self.total, 1e-300)
        # What each mode has in common with the errors, and then with each other mode.
        pulls = np.einsum("rmc,rc->cm", means, self.sums - self.precision[:, None] * fitted) / squares
        weighted = self.precision[:, None] * means[..., 0]
        common = (means[..., 0].T @ weighted - smoother.explained(weighted)) / squares - np.outer(pulls[0], pulls[0])
        gradient = self.count * pulls.sum(axis=0) - self.precision @ smoother.with_sum
        curvature = definite(2 * self.count * common, np.maximum(-gradient, 0)) + np.eye(len(sizes)) / SPREAD**2
        height = -(self.count * np.log(squares) + smoother.log_determinant + standard @ standard) / 2
        return Sized(sizes, height, gradient - standard / SPREAD, curvature, np.log(squares) / 2, -pulls.sum(axis=0))

    def best(self) -> Sized:
        """Once the swings dwarf the noise, the posterior is nearly level, so smaller ones are a second start."""
        sizes, usual = self.start.sizes, medians(self.part.rates)
        starts, excess = [self.start], np.max(sizes - usual) - DWARFING
        if excess > SPREAD / 2:
            starts.append(self.at(np.maximum(sizes - excess, np.minimum(sizes, usual))))
        return max(map(self._climbed, starts), key=lambda one: one.height)

    def having(self, found: Sized) -> Swings:
        return replace(self.part, sizes=np.exp(found.sizes))

    def _climbed(self, here: Sized) -> Sized:
        """By Newton's method, as in `climb`."""
        reach = 1.0
        for _ in range(MOST_STEPS):
            free = (here.sizes < HIGHEST) | (here.gradient < 0)
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(here.curvature[free][:, free], here.gradient[free])
            step *= reach / max(np.abs(step).max() / LONGEST_STEP, 1)
            step = np.clip(here.sizes + step, LOWEST, HIGHEST) - here.sizes
            if step @ here.gradient < 2 * SETTLED:
                return here._replace(sizes=here.sizes + step, noise=here.noise + step @ here.noise_slopes)
            trial = self.at(here.sizes + step)
            here, reach = (trial, min(2 * reach, 1)) if trial.height > here.height else (here, reach / 4)
        return here
