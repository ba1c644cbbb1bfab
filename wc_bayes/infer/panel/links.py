"""Each series' link and scale, on which large and small ones can share their priors and their curve."""

from typing import NamedTuple

import numpy as np

from wc_bayes.infer.panel import by_series
from wc_bayes.model.panel.panel import LOG, PLAIN, ROOT, Links

POWERS = (ROOT, LOG, PLAIN)
# The link of a series with zeros is shifted by this share of its mean, or by half its least other reading.
SHIFT_SHARE = 0.3
# A series with this share of zeros is mostly zero. It has the logarithm, whatever link the others have.
MOSTLY_ZERO = 0.3
# A logarithm goes on straight this far above a series' largest reading.
KNEE = 0.7
# The log of a young series' sd falls short of a grown one's by about this times the log of the ratio of their rows.
YOUTH = 0.5


class Scaled(NamedTuple):
    """The `links`; each series' `gain`, as in `Series`; and the `slope` of the log scale on the log level."""

    links: Links
    gain: np.ndarray
    slope: float


class Levels(NamedTuple):
    """Of each series' readings: the `mean`, the `shift` that a bent link needs, whether it is `signed` and so can have
    none, and whether it is `mostly_zero`."""

    mean: np.ndarray
    shift: np.ndarray
    signed: np.ndarray
    mostly_zero: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, above: np.ndarray, count: int) -> "Levels":
        mean, zeros = (by_series.means(series, one, count) for one in (above, above == 0))
        least, signed = np.full(count, np.inf), (np.bincount(series, above < 0, count) > 0) | (mean <= 0)
        np.minimum.at(least, series[above > 0], above[above > 0])
        shift = np.where((zeros > 0) & ~signed, np.maximum(SHIFT_SHARE * mean, least / 2), 0)
        return cls(mean, shift, signed, (zeros >= MOSTLY_ZERO) & ~signed)

    def positive(self, rows: np.ndarray) -> bool:
        """Whether the panel is of amounts, whose series differ by factors. `rows` counts those of each."""
        return bool(np.mean(self.signed[rows > 0]) < 0.25)


def linked(above: np.ndarray, power: np.ndarray) -> np.ndarray:
    """For readings that lie so far `above` their links' zeros."""
    safe = np.maximum(above, 1e-300)
    return np.where(power == PLAIN, above, np.where(power == ROOT, np.sqrt(safe), np.log(safe)))


def log_slopes(above: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The logs of the derivatives of that."""
    return (power - 1) * np.log(np.maximum(above, 1e-300)) + np.log(np.where(power == ROOT, 0.5, 1))


def scaled(
    series: np.ndarray, above: np.ndarray, drivers: np.ndarray, levels: Levels, power: float, zero: float, free: bool
) -> Scaled:
    """A scale is the sd that the `drivers`' columns leave. A young series takes most of its own from the older ones.

    Unless the link is `free` to bend, every series has the plain one.
    """
    count, rows = len(levels.mean), np.bincount(series, minlength=len(levels.mean))
    powers = np.where(levels.signed | (not free), PLAIN, np.where(levels.mostly_zero, LOG, power))
    shift = levels.shift * (powers != PLAIN)
    values = linked(above + shift[series], powers[series])
    centre, top = by_series.means(series, values, count), np.full(count, -np.inf)
    np.maximum.at(top, series, values)
    # Scales are compared in the target's units, where they mean the same under any link.
    positive, level = levels.positive(rows), np.abs(levels.mean) + shift
    level = np.where(level > 0, level, np.median(level[level > 0]) if level.any() else 1)
    to_link, sd = log_slopes(level, powers), _left_by(drivers, series, values - centre[series], count)
    known = sd > 1e-9 * np.abs(centre)
    logs = np.log(np.where(known, sd, 1)) - to_link
    error = (
        1 / np.maximum(rows, 1) + (YOUTH * np.log(np.quantile(rows[rows > 0], 0.75) / np.maximum(rows, 1)).clip(0)) ** 2
    )
    size, expected, slope, variance = np.log(level) * positive, np.log(1e-6 * level), 1.0, 1.0
    if known.any():
        fitted, slope, variance = by_series.line(size[known], logs[known], 1 / (error[known] + 0.02), 1.0)
        expected = fitted[0] + slope * (size - size[known][0])
    logs = expected + known * variance / (variance + error) * (logs - expected)
    # A driver's effect is in proportion to the level under a bent link, and else to the scale that is usual there.
    gain = (expected if power == PLAIN else np.log(level) * positive) - logs
    gain, scale = np.exp(gain - np.median(gain[rows > 0])), np.exp(logs + to_link)
    links = Links(powers, zero - shift, centre, scale, np.where(rows > 0, top, 0).clip(None, 100) + KNEE)
    return Scaled(links, gain, slope * positive)


def _left_by(drivers: np.ndarray, series: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sd of each series around its own regression on the columns, where it has rows enough for that."""
    rows, squares, width = np.bincount(series, minlength=count), np.bincount(series, values**2, count), drivers.shape[1]
    if width:
        products = np.stack([by_series.sums(series, drivers * one[:, None], count) for one in drivers.T], axis=1)
        pulls = by_series.sums(series, drivers * values[:, None], count)
        explained = np.sum(pulls * np.linalg.solve(products + 1e-3 * np.eye(width), pulls[..., None])[..., 0], axis=1)
        left = np.maximum(squares - explained, 1e-4 * squares) * rows / np.maximum(rows - width, 1)
        squares = np.where(rows > 3 * width, np.minimum(left, squares), squares)
    return np.sqrt(squares / np.maximum(rows - 1, 1))
