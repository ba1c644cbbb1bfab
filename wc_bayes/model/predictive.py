"""The predictive distribution: for each row and output, a mixture of Gaussians, seen through the link and bounds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from wc_bayes.model.forecast import Moments
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.quantiles import mixture_quantiles

# Normal scores at which the CRPS integral is cut into smooth pieces.
CRPS_KNOTS = np.array([-6, -4, -3, -2.4, -1.8, -1.2, -0.6, 0, 0.6, 1.2, 1.8, 2.4, 3, 4, 6])
CRPS_NODES = np.polynomial.legendre.leggauss(4)
HERMITE_NODES, HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
# A bound this many sds away changes no moment.
OUT_OF_REACH = 7.0
# Draws of the logits, over all the components, that class probabilities are averaged over.
LOGIT_DRAWS = 1024


class Predictive(NamedTuple):
    """Methods take y as (rows, outputs) in the user's units, and return that shape unless they say otherwise.

    What would fall outside `low` and `high`, which broadcast to that shape, falls on them.
    """

    moments: Moments
    link: Link
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf

    def restore(self, t: np.ndarray) -> np.ndarray:
        """From the components' own scales to the user's units."""
        return np.clip(self.link.restore(self.moments.warp.restore(t)), self.low, self.high)

    def summary(self) -> np.ndarray:
        """(rows, outputs, 3): the mean, and the variances of the curve and of the noise, which add up."""
        kinds = [(share, *self._restored_moments(mean, sd)) for share, mean, sd in self._kinds()]
        centre = np.sum([share * mean for share, mean, _, _ in kinds], axis=0).mean(axis=0)
        total = np.sum([share * (own + (mean - centre) ** 2) for share, mean, own, _ in kinds], axis=0).mean(axis=0)
        mean, own, _ = self._restored_moments(self.moments.mean, np.sqrt(self.moments.curve))
        of_curve = own.mean(axis=0) + mean.var(axis=0)
        # Where the map is straight the noise is known exactly, and a difference would lose it beside a wide curve.
        bent = np.any([bends for *_, bends in kinds], axis=(0, 1))
        noise = np.mean(self.moments.noise * (self.link.scale * self.moments.warp.scale) ** 2 + 0 * mean, axis=0)
        of_curve = np.where(bent, np.minimum(of_curve, total), of_curve)
        return np.stack(
            [np.clip(centre, self.low, self.high), of_curve, np.where(bent, total - of_curve, noise)], axis=-1
        )

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(rows, levels, outputs)."""
        return self._quantiles(special.ndtri(levels), 1e-6).swapaxes(0, 1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y >= self.high, 1, self.tails(y).mean(axis=0) * (y >= self.low))

    def pit(self, y: np.ndarray) -> np.ndarray:
        """The CDF, or the middle of its jump at a bound."""
        before = np.where(y > self.high, 1, self.tails(y).mean(axis=0) * (y > self.low))
        return (before + self.cdf(y)) / 2

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """(components, rows, outputs): where y lies in each component, as the standard normal at that quantile."""
        scores = list(self._scores(y))
        if len(scores) == 1:
            return scores[0][1]
        below, above = (special.ndtri(np.maximum(self.tails(y, side), 1e-300)) for side in (1, -1))
        return np.where(below < 0, below, -above)

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """(components, rows, outputs). At a bound, the log of that point's probability."""
        slope = np.log(self.link.slope(y)) + np.log(self.moments.warp.slope(self.link.standardise(y)))
        cases, terms = [(self.low < y) & (y < self.high), y == self.low, y == self.high], []
        for share, score, sd in self._scores(y):
            density = -(score**2 + np.log(2 * np.pi)) / 2 - np.log(sd) - slope
            choices = [density, special.log_ndtr(score), special.log_ndtr(-score)] if not cases[0].all() else []
            terms.append(np.log(share) + (np.select(cases, choices, -np.inf) if choices else density))
        return np.logaddexp.reduce(terms)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_densities(y), axis=0) - np.log(len(self.moments.mean))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The integral of (F(t) - [t >= y])^2, by Gauss-Legendre between quantiles and y."""
        knots = np.sort([y, *self._quantiles(CRPS_KNOTS, 0.5)], axis=0)
        total = np.zeros_like(y, dtype=float)
        for start, width in zip(knots[:-1], np.diff(knots, axis=0), strict=True):
            for node, weight in zip(*CRPS_NODES, strict=True):
                t = start + width * (node + 1) / 2
                total += weight * width / 2 * (self.cdf(t) - (t >= y)) ** 2
        return total

    def _kinds(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The share, mean and sd of each kind of noise, with the curve added."""
        mean, curve, noise = self.moments[:3]
        for share, shift, size in zip(*self.moments.noise_kinds(), strict=True):
            yield share, mean + shift * np.sqrt(noise) if shift.any() else mean, np.sqrt(curve + size**2 * noise)

    def _scores(self, y: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        t = self.moments.warp.standardise(self.link.standardise(y))
        return ((share, np.clip((t - mean) / sd, -1e100, 1e100), sd) for share, mean, sd in self._kinds())

    def tails(self, y: np.ndarray, side: int = 1) -> np.ndarray:
        """Each component's probability below y, or with the side -1 above it, as if there were no bounds."""
        first, *others = (share * special.ndtr(side * score) for share, score, _ in self._scores(y))
        return sum(others, first)

    def _quantiles(self, scores: np.ndarray, tolerance: float) -> np.ndarray:
        """(scores, rows, outputs)."""
        shape = self.moments.mean.shape
        kinds = [[np.broadcast_to(part, shape) for part in (*kind, *self.moments.warp)] for kind in self._kinds()]
        found = np.empty((len(scores), *shape[1:]))
        # Unless the link differs from row to row, the first row's serves all, which is quicker.
        rows = slice(None if np.shape(self.moments.warp.centre)[1:2] > (1,) else 1)
        for at in range(shape[2]):
            share, mean, sd, *warp = (
                np.concatenate([one[..., at] for one in part]) for part in zip(*kinds, strict=True)
            )
            if shape[1]:
                own = Warp(*(part.T[rows] for part in warp))
                found[..., at] = mixture_quantiles(share.T[rows] / shape[0], mean.T, sd.T, own, scores, tolerance)
        return np.clip(self.link.restore(found), self.low, self.high)

    def _restored_moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and variance of each Gaussian in the user's units, and where the map bends and needs quadrature."""
        warp, link = self.moments.warp, self.link
        mean, sd = np.broadcast_arrays(mean, sd)
        centre, spread = link.centre + link.scale * (warp.centre + warp.scale * mean), link.scale * warp.scale * sd
        bends = (centre - OUT_OF_REACH * spread < self.low) | (centre + OUT_OF_REACH * spread > self.high)
        bends |= warp.bends | link.bends
        variance = spread**2
        if bends.any():

            def picked(*parts: object) -> list:
                return [None if part is None else np.broadcast_to(part, bends.shape)[bends] for part in parts]  # type: ignore[call-overload]

            link = Link(*picked(link.centre, link.scale, link.softness))._replace(logit=link.logit)
            own = Predictive(self.moments._replace(warp=Warp(*picked(*warp))), link, *picked(self.low, self.high))
            y = own.restore(mean[bends] + HERMITE_NODES[:, None] * sd[bends])
            weights = HERMITE_WEIGHTS / HERMITE_WEIGHTS.sum()
            centre[bends] = weights @ y
            variance[bends] = weights @ (y - centre[bends]) ** 2
        return centre, variance, bends


def class_probabilities(logits: np.ndarray) -> np.ndarray:
    """The softmax over the last axis. A single logit is the second of two classes."""
    if logits.shape[-1] == 1:
        logits = np.concatenate([np.zeros_like(logits), logits], axis=-1)
    return special.softmax(logits, axis=-1)


def averaged_probabilities(logits: Moments) -> np.ndarray:
    """(rows, classes), averaged over the weights with the same quasi-random draws for every row."""
    components, _, outputs = logits.mean.shape
    repeats = max(LOGIT_DRAWS // components // 2, 1)
    points = stats.qmc.Sobol(outputs, rng=0).random(1 << (repeats * components - 1).bit_length())
    normal = special.ndtri(points[: repeats * components]).reshape(components, repeats, 1, outputs).swapaxes(0, 1)
    sd = np.sqrt(logits.curve)
    total = sum(class_probabilities(logits.mean + sign * sd * draw).mean(axis=0) for draw in normal for sign in (-1, 1))
    return np.asarray(total) / (2 * repeats)
