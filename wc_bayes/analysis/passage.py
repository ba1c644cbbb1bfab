"""When paths that are known on a grid first reach zero, allowing for what they do between its points."""

import numpy as np
from scipy import ndimage

# Grid points that a path's roughness is averaged over: enough to steady it, and few enough to follow its changes.
WINDOW = 11
# Paths from which the bends that they all share are found.
SHARED_FROM = 64
TINY = 1e-300


def first_passage(
    grid: np.ndarray, gap: np.ndarray, generator: np.random.Generator, *, walk: bool = True
) -> np.ndarray:
    """The first x at which `gap`, (draws, rows, grid), is at most zero: (draws, rows), and infinite for never.

    Between points a path is a Brownian bridge from a > 0 to b, with the variance v. It touches zero with the
    probability exp(-2ab / v), and if so after the share s / (1 + s) of the step, where s is inverse Gaussian with
    the mean a / |b| and the shape a^2 / v. For a smooth path v vanishes, and this is linear interpolation,
    as it is without `walk`.
    """
    before, after = gap[..., :-1], gap[..., 1:]
    variance = _step_variance(grid, gap) if walk else np.zeros(after.shape)
    # Where no path is ever seen at the limit, a bound may keep them all from it.
    variance *= gap.min(axis=(0, 2), keepdims=True) <= 0
    touched = (after <= 0) | (2 * before * after < variance * generator.standard_exponential(variance.shape))
    step = touched.argmax(axis=-1)
    a, b, v = (np.abs(np.take_along_axis(one, step[..., None], axis=-1)[..., 0]) for one in (before, after, variance))
    with np.errstate(over="ignore"):
        odds = generator.wald(np.clip(a / (b + TINY), 1e-9, 1e9), np.clip(a**2 / (v + TINY), 1e-9, 1e30)).clip(0)
    found = np.where(touched.any(axis=-1), grid[step] + np.diff(grid)[step] * odds / (1 + odds), np.inf)
    return np.where(gap[..., 0] <= 0, grid[0], found)


def _step_variance(grid: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The variance of each path's random walk over each step, from how far its points lie off their neighbours' chord.

    Products of offsets two points apart (bipower variation) measure a walk, and pass over a lone jump.
    """
    steps = np.diff(grid)
    weight = steps[:-1] * steps[1:] / (steps[:-1] + steps[1:])
    offsets = np.diff(np.diff(gap) / steps) * weight
    offsets = np.abs(offsets - np.median(offsets[:SHARED_FROM], axis=0))
    found, expected = (
        ndimage.correlate1d(values[..., :-2] * values[..., 2:], np.ones(WINDOW), mode="constant")
        for values in (offsets, np.sqrt(2 / np.pi * weight))
    )
    nearest = np.clip(np.arange(len(steps)) - 2, 0, len(expected) - 1)
    return found[..., nearest] * (steps / expected[nearest])
