"""Sums and quantiles of the rows of each series, and regressions across the series."""

import numpy as np
from scipy import sparse

from wc_bayes.model.rings import Array

# A slope across series is believed to be within about this of the one that is expected.
SLOPE_SD = 0.5


def sums(codes: np.ndarray, values: Array, count: int) -> np.ndarray:
    """Over the first axis of `values`, for each code below `count`."""
    if np.ndim(values) == 1:
        return np.bincount(codes, values, count)
    marks = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))
    return (marks @ values.reshape(len(values), -1 if values.size else 0)).reshape(count, *values.shape[1:])


def means(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Zero for a code that has no rows."""
    return (sums(codes, values, count).T / np.maximum(np.bincount(codes, minlength=count), 1)).T


def sds(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.sqrt(means(codes, (values - means(codes, values, count)[codes]) ** 2, count))


def quantiles(codes: np.ndarray, values: np.ndarray, count: int, levels: list[float]) -> np.ndarray:
    """(levels, count), each one of the values. Zero for a code that has no rows."""
    sizes, ordered = np.bincount(codes, minlength=count), np.append(values[np.lexsort((values, codes))], 0)
    places = np.cumsum(sizes) - sizes + np.round(np.outer(levels, sizes - 1)).astype(int)
    return ordered[np.where(sizes > 0, places, -1)]


def line(x: np.ndarray, y: np.ndarray, weight: np.ndarray, expected: float) -> tuple[np.ndarray, float, float]:
    """The weighted line's values at x, its slope, and the variance around it. The slope is drawn toward `expected`."""
    x, mean = x - np.average(x, weights=weight), np.average(y, weights=weight)
    slope, weight = expected, weight / weight.max()
    for _ in range(2):
        variance = (weight @ (y - mean - slope * x) ** 2 + 0.1**2) / weight.sum()
        slope = expected + weight @ (x * (y - mean - expected * x)) / (weight @ x**2 + variance / SLOPE_SD**2)
    return mean + slope * x, float(slope), float(variance)
