"""Joint paths of the curve along one input, on a grid that is refined where they first reach a limit."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.training_rows import last_values, safe_side, sorted_rows
from wc_bayes.errors import DivergenceError, FitWarning

# Grid points that a path's roughness is averaged over: enough to steady it, and few enough to follow its changes.
WINDOW = 11
# Paths from which the bends that they all share are found.
SHARED_FROM = 64
TINY = 1e-300
# The default `stop`, in training ranges past the data. On a logarithmic input they are ranges of the logarithm.
REACH, LOG_REACH = 10, 2
# Grid points that resolve a cycle: the most that the default `stop` asks for past the data, and the most of all.
DEFAULT_CYCLE_POINTS, MOST_CYCLE_POINTS = 10_000, 250_000
# The first grid has at most this many of the training values, and this many points on each side of the data's end.
SEEN_POINTS, SPREAD_POINTS = 200, 24
# Each pilot run adds points where its few paths arrived.
PILOTS, PILOT_DRAWS, PILOT_POINTS = 2, 64, 20
# The fewest and the most paths for a row, and the numbers drawn in all that decide between them.
DRAWS, BUDGET = (400, 4000), 4 * 10**6
# Numbers drawn at once, which bounds the memory; and rows that share a grid.
BLOCK_SIZE, BLOCK_ROWS = 2**21, 32
# The side of the limit that the curve starts on is in doubt if this share of the paths start on the other.
DOUBT = 0.02
# After its median passage, the curve has come back where this share of the paths are on their first side again.
BACK = 0.9
# A curve leads away from the limit if it begins within this share of its height of its nearest approach.
NEAREST = 0.05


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


class Found(NamedTuple):
    """Arrays with a value for each row. `side` and `safe` are 1 above the limit and -1 below it.

    `restart` is where the latest cycle can be taken up, if the passage is of an earlier one. Once that has been done,
    `earlier` has that passage. Both are otherwise NaN. `cycled` is 1 if the data show the curve coming back from it.
    """

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    side: np.ndarray
    safe: np.ndarray
    restart: np.ndarray
    earlier: np.ndarray
    cycled: np.ndarray


@dataclass(frozen=True)
class Paths:
    """Draws of one output along an axis, measured from the limit. With `steps`, they are straight between those.

    With `specimens`, each row also keeps one place in the readings' scatter all along its path.
    """

    axis: Axis
    output: int
    limit: float
    noise: bool
    generator: np.random.Generator
    steps: np.ndarray | None = None
    specimens: bool = False
    method: str = "svi"

    def default_stop(self, start: float) -> float:
        """Nearer than the reach where a cycle is short, or where a learned recurrence runs away."""
        axis, edge = self.axis, max(start, self.axis.high)
        reach = axis.past(0, LOG_REACH if axis.logarithmic else REACH)[1] - axis.high
        reach = min(max(reach, REACH * (axis.high - axis.low)), DEFAULT_CYCLE_POINTS * self._resolution)
        return edge + self._reach(edge, reach)

    def on_steps(self, start: float, stop: float) -> "Paths":
        """A sharp season is known only at the data's own steps, and its harmonics overshoot between them."""
        return replace(self, steps=self.axis.steps_around(start, stop)) if np.isfinite(self._resolution) else self

    def summarise(self, x: np.ndarray, start: float, stop: float, level: float) -> Found:
        """Outside a fleet, the safe side is the one on which most of these rows begin."""
        coarse, found = self._coarse_grid(start, stop), np.empty((len(x), 4))
        sides = np.empty((2, len(x)))
        for rows in np.array_split(np.arange(len(x)), -(-len(x) // BLOCK_ROWS)):
            sides[:, rows] = self._sides(x[rows], coarse)
            grid = self._refined(x[rows], sides[1, rows], coarse)
            draws = int(np.clip(BUDGET / (len(x) * len(grid)), *DRAWS))
            passage = self._passage(x[rows], sides[1, rows], grid, draws)
            found[rows, :3] = np.quantile(passage, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="inverted_cdf").T
            found[rows, 3] = np.isfinite(passage).mean(axis=0)
        fitted = self.axis.fitted
        safe = (
            np.sign(sides[0].sum())
            if fitted.units is None
            else safe_side(fitted, self.axis.at, self.output, self.limit)
        )
        return Found._make([*found.T, sides[1], np.full(len(x), safe), *np.full((2, len(x)), np.nan), np.zeros(len(x))])

    def together(self, x: np.ndarray, side: int, start: float, stop: float, draws: int) -> np.ndarray:
        """(draws, rows): passages that are joint over many alike rows, such as new units, which all begin on `side`."""
        sides, few = np.full(len(x), side), slice(BLOCK_ROWS)
        grid = self._refined(x[few], sides[few], self._coarse_grid(start, stop))
        if not np.isfinite(self._resolution):
            pilot = self._passage(x[few], sides[few], grid, PILOT_DRAWS)
            arrived = pilot[np.isfinite(pilot)]
            added = np.quantile(arrived, np.linspace(0, 1, SPREAD_POINTS)) if len(arrived) else []
            grid = self._merged(start, stop, grid[:: -(-len(grid) // PILOT_POINTS)], added)
        if len(x) * len(grid) > BLOCK_SIZE:
            raise ValueError(
                f"following {len(x):,} new units through their cycles takes {len(x) * len(grid):,} points, and the "
                f"limit is {BLOCK_SIZE:,}; ask `crossing` about one new unit instead"
            )
        walk, blocks = self.steps is None, -(-draws * len(x) * len(grid) // (2 * BLOCK_SIZE))
        gaps = (side * self.gaps(x, grid, len(some)) for some in np.array_split(np.arange(draws), blocks))
        return np.vstack([first_passage(grid, gap, self.generator, walk=walk) for gap in gaps])

    def with_restarts(self, x: np.ndarray, found: Found, stop: float) -> Found:
        """A passage within the data is of an earlier cycle if the curve comes back, or if it was a unit's recovery.

        The latest cycle is taken up where the curve was last on its first side, or else where its data end.
        """
        axis, edges, restart, cycled = self.axis, self._edges(x), found.restart.copy(), found.cycled.copy()
        within, coarse = np.flatnonzero(found.median <= edges), self._coarse_grid(self.axis.low, stop)
        recovered = (found.side != found.safe) & (axis.fitted.units is not None)
        for rows in (within[at : at + BLOCK_ROWS] for at in range(0, len(within), BLOCK_ROWS)):
            grid = self._merged(axis.low, stop, coarse, edges[rows], axis.seen[-SEEN_POINTS:])
            shares = np.mean(found.side[rows, None] * self.gaps(x[rows], grid, PILOT_DRAWS) > 0, axis=0)
            for row, back in zip(rows, (shares > BACK) & (grid > found.median[rows, None]), strict=True):
                if (back.any() or recovered[row]) and edges[row] < stop:
                    seen = grid[back & (grid <= edges[row] + self._slack)]
                    restart[row] = min(seen[-1], edges[row]) if len(seen) else edges[row]
                    cycled[row] = bool(len(seen))
        return found._replace(restart=restart, cycled=cycled)

    def restarted(self, x: np.ndarray, found: Found, stop: float, level: float) -> Found:
        """With each row that has a restart followed from there."""
        table = np.column_stack(found)
        for start in np.unique(found.restart[np.isfinite(found.restart)]):
            rows = found.restart == start
            again = self.summarise(x[rows], start, stop, level)
            safe = again.side if self.axis.fitted.units is None else again.safe
            table[rows] = np.column_stack(again._replace(safe=safe, earlier=found.median[rows]))
        return Found(*table.T)

    def lower_starts(self, x: np.ndarray, start: float) -> np.ndarray:
        """For each row whose curve leads away from the limit, a lower start from which it would reach it.

        That is minus infinity where the curve, followed back, is not expected to reach it, and NaN for the other rows.
        """
        found = np.full(len(x), np.nan)
        if self.axis.seasonal:
            return found
        ahead, behind = self.axis.spaced(start, self.axis.high, SPREAD_POINTS), self._behind(start)
        for rows in (slice(at, at + BLOCK_ROWS) for at in range(0, len(x), BLOCK_ROWS)):
            gaps = self.gaps(x[rows], np.append(behind[::-1], ahead), PILOT_DRAWS)
            before, after = np.split(gaps * np.sign(np.median(gaps[..., -1:], axis=0)), [len(behind)], axis=-1)
            curve = np.median(after, axis=0)
            height, clear = np.ptp(curve, axis=1), np.mean(after[..., -1] > after[..., 0], axis=0) > 1 - DOUBT
            away = (curve[:, 0] - curve.min(axis=1) <= NEAREST * height) & (curve[:, -1] - curve[:, 0] > height / 2)
            passed = np.mean(before[..., ::-1] <= 0, axis=0)
            # An amount such as a concentration is not followed below zero if most paths have crossed by then.
            passed[np.ix_((passed[:, behind >= 0] > 0.5).any(axis=1) & (0 in behind), behind < 0)] = 0
            most = passed.max(axis=1)
            nearest = behind[(passed >= most[:, None] - DOUBT / 2).argmax(axis=1)]
            found[rows] = np.where(away & clear, np.where(most > 0.5, nearest, -np.inf), np.nan)
        return found

    def _behind(self, start: float) -> np.ndarray:
        """Round values below `start`, nearest first. They close in on zero too, as dilutions do."""
        axis = self.axis
        reach = -self._reach(start, -REACH * (axis.high - axis.low))
        distances = reach * np.geomspace(1e-3, 1, SPREAD_POINTS)
        digits = 10 ** np.floor(np.log10(distances))
        values = np.floor((start - distances) / digits) * digits
        if axis.column.kind == "number" and 0 < start < reach:
            values = np.r_[values, 10 ** (np.ceil(np.log10(start)) - np.arange(1, 5)), 0]
        return np.unique([float(f"{value:.12g}") for value in values])[::-1]

    def _reach(self, edge: float, reach: float) -> float:
        """A signed distance from `edge`, which is halved while a learned recurrence runs away, down to one range."""
        axis = self.axis
        while abs(reach) > axis.high - axis.low:
            try:
                with warnings.catch_warnings(action="error", category=FitWarning):
                    self._sample(axis.rows(axis.typical(), np.array([edge + reach])), 1, self.generator)
                break
            except (DivergenceError, FitWarning):
                reach /= 2
        return reach

    def _edges(self, x: np.ndarray) -> np.ndarray:
        """Where each row's data end. A unit that was not seen has none."""
        fitted = self.axis.fitted
        if fitted.units is None:
            return np.full(len(x), self.axis.high)
        return np.nan_to_num(last_values(fitted, self.axis.at, fitted.unit_of(x)), nan=-np.inf)

    @cached_property
    def _resolution(self) -> float:
        return self.axis.resolution(self.output)

    @cached_property
    def _slack(self) -> float:
        """A value this close to a step is on it."""
        return 1e-4 * float(np.median(np.diff(self.axis.seen)))

    def _coarse_grid(self, start: float, stop: float) -> np.ndarray:
        axis, edge = self.axis, min(max(start, self.axis.high), stop)
        seen = axis.seen[:: -(-len(axis.seen) // SEEN_POINTS)]
        nearest = min(stop - edge, axis.high - axis.low) / SPREAD_POINTS
        outward = edge + np.geomspace(nearest, stop - edge, 2 * SPREAD_POINTS) if stop > edge else seen
        return self._merged(start, stop, seen, axis.spaced(start, edge, SPREAD_POINTS), outward)

    def _merged(self, start: float, stop: float, *values: Any) -> np.ndarray:
        """One grid from `start` to `stop`, without points that only rounding tells apart."""
        grid = np.concatenate([np.linspace(start, stop, 8), *values]).clip(start, stop)
        if self.steps is not None:
            after = np.searchsorted(self.steps, grid)
            around = self.steps[np.append(after - 1, after).clip(0, len(self.steps) - 1)]
            grid = np.append([start, stop], around[(start + self._slack < around) & (around < stop - self._slack)])
        grid = np.unique(grid)
        return grid[np.diff(grid, prepend=-np.inf) > np.minimum(1e-13 * np.abs(grid), (stop - start) / 16)]

    def _sides(self, x: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """1 above the limit and -1 below it: where the data begin, and at the start.

        A curve that starts within its own doubt of the limit is taken to come from the side that it then leaves.
        """
        above = (self.gaps(x, np.append(min(self.axis.low, grid[0]), grid), PILOT_DRAWS) > 0).mean(axis=0)
        clear = np.abs(above - 0.5) > 0.5 - DOUBT
        later = np.take_along_axis(above[:, 2:], clear[:, 2:].argmax(axis=1)[:, None], axis=1)
        return np.where(np.where(clear | ~clear[:, 2:].any(axis=1)[:, None], above, 1 - later) > 0.5, 1, -1)[:, :2].T

    def _refined(self, x: np.ndarray, side: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Cycles are resolved as far as the first pilot's last arrival, which a finer grid can only bring forward."""
        start, stop = grid[0], grid[-1]
        for pilot in range(PILOTS):
            passage, cycles = self._passage(x, side, grid, PILOT_DRAWS), np.empty(0)
            if not pilot and np.isfinite(self._resolution):
                end = min(passage.max() + 0.1 * (passage.max() - start), stop)
                if (count := int((end - start) / self._resolution) + 2) > MOST_CYCLE_POINTS:
                    raise ValueError(
                        f"following the cycles as far as stop takes {count:,} points, and the limit is "
                        f"{MOST_CYCLE_POINTS:,}; give a nearer stop or a later start"
                    )
                cycles = np.linspace(start, end, count)
            arrived = passage[np.isfinite(passage)]
            added = np.quantile(arrived, np.linspace(0, 1, PILOT_POINTS)) if len(arrived) else []
            grid = self._merged(start, stop, grid, cycles, added)
        return grid

    def _passage(self, x: np.ndarray, side: np.ndarray, grid: np.ndarray, draws: int) -> np.ndarray:
        """(draws, rows). Each block holds whole paths."""
        found, walk = np.empty((draws, len(x))), self.axis.continuous and self.steps is None
        width = max(BLOCK_SIZE // (draws * len(grid)), 1)
        for rows in (slice(at, at + width) for at in range(0, len(x), width)):
            for some in np.array_split(np.arange(draws), -(-draws // max(BLOCK_SIZE // len(grid), 16))):
                gaps = side[rows, None] * self.gaps(x[rows], grid, len(some))
                found[some, rows] = first_passage(grid, gaps, self.generator, walk=walk)
        return found

    def gaps(self, x: np.ndarray, grid: np.ndarray, draws: int) -> np.ndarray:
        """(draws, rows, grid): the paths less the limit. The rows share the grid, or each has one of its own."""
        grid = np.atleast_2d(grid)
        before, after = grid.copy(), grid.copy()
        if (steps := self.steps) is not None:
            at = np.searchsorted(steps, grid).clip(1, len(steps) - 1)
            between = (steps[at - 1] + self._slack < grid) & (grid < steps[at] - self._slack)
            before[between], after[between] = steps[at[between] - 1], steps[at[between]]
        off = np.flatnonzero((before < after).any(axis=0))
        rows = self.axis.rows(x, np.hstack([before, after[:, off]]))
        values = (
            self._of_specimens(rows, len(x), draws) if self.specimens else self._sample(rows, draws, self.generator)
        )
        if self.noise:
            values = values + self._reading_errors(draws) * self._noise_sd(rows)
        values, later = np.split(values.reshape(draws, len(x), -1) - self.limit, [grid.shape[1]], axis=-1)
        share = (grid - before) / np.where(before < after, after - before, 1)
        values[..., off] += share[:, off] * (later - values[..., off])
        return values

    def _of_specimens(self, rows: np.ndarray, count: int, draws: int) -> np.ndarray:
        """(draws, rows), for so many specimens with the same rows in turn. They are at even quantiles of the noise."""
        fitted, size = self.axis.fitted, len(rows) // count
        points = fitted.points(rows if fitted.units else rows[:size])
        paths = fitted.paths(points, draws, self.generator, method=self.method)
        mean, sd = (one.reshape(draws, -1, size, one.shape[-1]) for one in (paths.mean, np.sqrt(paths.noise)))
        scores = special.ndtri((np.arange(count) + 0.5) / count)[:, None, None]
        paths = paths._replace(mean=(mean + scores * sd).reshape(draws, len(rows), -1))
        return fitted.drawn(paths, fitted.bounds.at(fitted.points(rows).u), None)[..., self.output]

    def _reading_errors(self, draws: int) -> np.ndarray:
        """One for each path, in sds, with the shape of the noise at the training row nearest to the limit."""
        fitted, seed = self.axis.fitted, self.generator.integers(2**63)
        row = fitted.x[sorted_rows(fitted, np.abs(fitted.y[:, self.output] - self.limit))[:1]]
        noisy, clean = (self._sample(row, draws, np.random.default_rng(seed), noise) for noise in (True, False))
        return (noisy - clean) / np.maximum(self._noise_sd(row), 1e-300)

    def _noise_sd(self, x: np.ndarray) -> np.ndarray:
        fitted = self.axis.fitted
        return np.sqrt(
            fitted.map_rows(x, lambda rows: fitted.predictive(x[rows], self.method).summary()[:, self.output, 2])
        )

    def _sample(self, x: np.ndarray, draws: int, generator: np.random.Generator, noise: bool = False) -> np.ndarray:
        return self.axis.fitted.sample(x, draws, generator, noise=noise, method=self.method)[..., self.output]
