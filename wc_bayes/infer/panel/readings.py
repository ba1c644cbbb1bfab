"""The rows of a panel as its rings see them. A row that is doubtful, or only an interval, has a variance of its own."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from wc_bayes.infer.panel import by_series
from wc_bayes.infer.panel.links import linked, log_slopes
from wc_bayes.model.panel.panel import SLOTS, Links

# A row that lies more sds than this from what the others predict gets the variance that would put it about there.
DOUBTFUL = 3.0
# One that lies this far has next to no weight, and is listed as a bad reading.
BAD_SCORE = 6.0
# Each pass takes this share of the way to an interval's new pseudo-observation.
DAMPING = 0.8
# The slots' noise differs only as far as its scatter among them exceeds this many sds of what chance would give.
BY_CHANCE = 1.0


class Cavities(NamedTuple):
    """For each row, the curve in its ring given the other rings."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Readings:
    """Each field but `shape`, which is (series, rings), has a value for each row.

    Attributes:
        row: Its place among all the rows.
        reading, low, high: On the standardised scale. Where the ends differ, the row only lies between them.
        slot, bar: As in `slots_of`; and the square of its error bar over a typical one.
        single: Whether its date has a ring to itself.
        value, extra: On its series' own scale: what stands for it, and the variance that this has besides the noise's.
    """

    shape: tuple[int, int]
    row: np.ndarray
    series: np.ndarray
    ring: np.ndarray
    reading: np.ndarray
    low: np.ndarray
    high: np.ndarray
    slot: np.ndarray
    bar: np.ndarray
    single: np.ndarray
    value: np.ndarray
    extra: np.ndarray

    @cached_property
    def cell(self) -> np.ndarray:
        return self.series * self.shape[1] + self.ring

    @cached_property
    def coarse(self) -> np.ndarray:
        return self.low < self.high

    def in_rings(self, values: np.ndarray) -> np.ndarray:
        """(series, rings): the sums of a number for each row."""
        return np.bincount(self.cell, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def on(self, links: Links, reading: np.ndarray | None = None, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The readings, or other values for some rows, on their series' own scales."""
        series, reading = self.series[rows], self.reading if reading is None else reading
        return (linked(reading - links.zero[series], links.power[series]) - links.centre[series]) / links.scale[series]

    def log_slopes(self, links: Links) -> np.ndarray:
        """The logs of the derivatives of that."""
        above = self.reading - links.zero[self.series]
        return log_slopes(above, links.power[self.series]) - np.log(links.scale)[self.series]

    def noise(self, sds: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Each row's variance, from its series' sd and its slot's factor."""
        return (sds[:, None] ** 2 * slots)[self.series, self.slot] * self.bar

    def summed(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each ring's weighted mean, the precision of that, and the part of its variance that grows with the noise."""
        weight = 1 / (noise + self.extra)
        precision = self.in_rings(weight)
        divisor = np.where(precision > 0, precision, 1)
        return self.in_rings(weight * self.value) / divisor, precision, self.in_rings(noise * weight**2) / divisor**2

    def cavities(self, values: np.ndarray, precision: np.ndarray, pulls: np.ndarray, diagonal: np.ndarray) -> Cavities:
        diagonal, precision = (np.maximum(one.ravel()[self.cell], 1e-12) for one in (diagonal, precision))
        mean = values.ravel()[self.cell] - pulls.ravel()[self.cell] / diagonal
        return Cavities(mean, np.clip(1 / diagonal - 1 / precision, 0, 100))

    def scores(self, cavities: Cavities, noise: np.ndarray) -> np.ndarray:
        """How far each row lies from what the others predict, in sds. Zero where that cannot be told."""
        return (self.value - cavities.mean) / np.sqrt(cavities.variance + noise) * (self.single & ~self.coarse)

    def reweighted(self, links: Links, cavities: Cavities, noise: np.ndarray, leeway: np.ndarray) -> "Readings":
        """After a step of expectation propagation for the intervals, and with less weight on doubtful rows.

        A row is judged as if its variance were `leeway` times as large.
        """
        variance, rows = cavities.variance + noise, np.flatnonzero(self.coarse)
        value, extra = self.value.copy(), excess_variance(self.value - cavities.mean, variance * leeway)
        if len(rows):
            mean, variance = cavities.mean[rows], variance[rows]
            sd = np.sqrt(variance)
            ends = (
                np.where(np.isinf(end[rows]), end[rows], self.on(links, end[rows], rows))
                for end in (self.low, self.high)
            )
            moved, kept = truncated_moments(*((end - mean) / sd for end in ends))
            kept = kept.clip(1e-6, 1 - 1e-6)
            precision, target = (1 / kept - 1) / variance, mean + sd * moved / (1 - kept)
            old = (1 - DAMPING) / np.where(self.extra[rows] > 0, self.extra[rows], np.inf)
            extra[rows] = 1 / (old + (1 - (1 - DAMPING) * (old > 0)) * precision)
            value[rows] = target + old * extra[rows] * (self.value[rows] - target)
        return self.with_values(value, extra)

    def with_values(self, value: np.ndarray, extra: np.ndarray) -> "Readings":
        copy = replace(self, value=value, extra=extra)
        vars(copy).update({name: getattr(self, name) for name in ("cell", "coarse")})
        return copy

    def take(self, rows: np.ndarray) -> "Readings":
        return Readings(self.shape, *(getattr(self, field.name)[rows] for field in fields(self)[1:]))

    def slot_factors(self, scores: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """(series, SLOTS): the factors on the noise's variance that these scores ask for, drawn toward the panel's."""
        rows = np.flatnonzero(scores)
        series, slot, count = self.series[rows], self.slot[rows], self.shape[0]
        squares = np.minimum(scores[rows] ** 2, DOUBTFUL**2) * slots[series, slot]
        squares /= by_series.means(series, squares, count)[series]
        total, size = (
            np.bincount(series * SLOTS + slot, one, count * SLOTS).reshape(count, -1) for one in (squares, None)
        )
        variance = max(np.var(squares), 2) if len(rows) else 2
        common = _shrunk(total.sum(axis=0), size.sum(axis=0), variance)
        return common * _shrunk(total / common, size, variance)


def _shrunk(total: np.ndarray, size: np.ndarray, variance: float) -> np.ndarray:
    """The means of so many squares, each of this `variance`, drawn toward 1 by the method of moments."""
    cells, rows = np.count_nonzero(size), np.maximum(size, 1)
    excess = np.sum((total - size) ** 2 / rows) / variance - cells - BY_CHANCE * np.sqrt(2 * cells)
    weight = max(excess, 0) / max(size.sum(), 1)
    return (1 + weight * total) / (1 + weight * size)


def excess_variance(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.maximum(errors**2 - DOUBTFUL**2 * variance, 0)


def truncated_moments(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal between two ends."""
    low, high = low.clip(-40, 30), high.clip(-30, 40)
    side = np.where(low + high > 0, -1, 1)
    low, high = np.minimum(side * low, side * high), np.maximum(side * low, side * high)
    below, to_end = special.log_ndtr(low), special.log_ndtr(high)
    log_mass = to_end + np.log(-np.expm1(np.minimum(below - to_end, -1e-12)))
    first, last = (np.exp(-(end**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for end in (low, high))
    mean = np.clip(first - last, low, high)
    return side * mean, np.clip(1 + low * first - high * last - mean**2, 0, (high - low) ** 2 / 12)
