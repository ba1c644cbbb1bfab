"""When the curve first reaches a limit: quantiles of the first passage over joint paths."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.order import by_name, sorted_rows
from wc_bayes.analysis.passage import first_passage
from wc_bayes.analysis.units import last_values, safe_side
from wc_bayes.errors import DivergenceError, FitWarning, warn_data
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.columns import Schema, as_frame

# The default `stop`, in training ranges past the data. On a logarithmic input they are ranges of the logarithm.
REACH, LOG_REACH = 10, 2
# Grid points that resolve a cycle: the most that the default `stop` asks for past the data, and the most of all.
DEFAULT_CYCLE_POINTS, MOST_CYCLE_POINTS = 10_000, 250_000
# The first grid has at most this many of the training values, and this many points on each side of the data's end.
SEEN_POINTS, SPREAD_POINTS = 200, 24
# Each pilot run adds points where its few paths arrived.
PILOTS, PILOT_DRAWS, PILOT_POINTS = 2, 64, 20
# The fewest and the most paths for a row, and the numbers drawn in all that decide between them.
DRAWS, BUDGET = (400, 4000), 10**7
# Numbers drawn at once, which bounds the memory; and rows that share a grid.
BLOCK_SIZE, BLOCK_ROWS = 2**21, 32
# The side of the limit that the curve starts on is in doubt if this share of the paths start on the other.
DOUBT = 0.02
# After its median passage, the curve has come back where this share of the paths are on their first side again.
BACK = 0.9


class Crossing(NamedTuple):
    """`table` is the public answer. `stop` and `quantiles`, which are its first three columns, are encoded.

    For each row, `side` is 1 if the curve starts above the limit and -1 if below, and `past` is whether that is the
    wrong side. Where only the latest cycle was followed, `earlier` has the first passage of all, and is otherwise NaN.
    """

    table: pd.DataFrame
    quantiles: np.ndarray
    output: int
    limit: float
    stop: float
    side: np.ndarray
    past: np.ndarray
    earlier: np.ndarray


def crossing(
    fitted: Fitted,
    limit: float | Mapping[str, float],
    X: Any = None,
    *,
    along: str | int | None = None,
    start: Any = None,
    stop: Any = None,
    level: float = 0.9,
    noise: bool = False,
    latest: bool = False,
) -> Crossing:
    """See `WeightCaster.crossing`. With `latest`, a curve that has been through the limit before is taken up again."""
    if fitted.classes:
        raise ValueError("a classifier has no curve to reach a limit; predict its probabilities along the input")
    if along is None and len(fitted.scaling.varying) > 1:
        moving = [fitted.inputs.names[at] for at in fitted.scaling.varying_columns]
        raise ValueError(f"say which input moves, with along or --along: one of {list_names(moving)}")
    level, axis = checked_level(level), Axis.named(fitted, along)
    paths = _Paths(axis, *read_limit(fitted, limit), noise, np.random.default_rng(fitted.seed))
    x, index = rows_seen(axis) if X is None else _given_rows(axis, X)
    complete = ~np.isnan(x).any(axis=1)
    _, kept, which = np.unique(x[complete][:, by_name(fitted)], axis=0, return_index=True, return_inverse=True)
    distinct, first = x[complete][kept], axis.low if start is None else axis.encode(start, "start")
    found = np.full((len(x), len(_Found._fields)), np.nan)
    with numerics():
        last = paths.default_stop(first) if stop is None else axis.encode(stop, "stop")
        if last <= first:
            raise ValueError("stop must lie above start, which by default is the smallest training value")
        if len(distinct):
            paths = paths.on_steps(first, last)
            each = paths.summarise(distinct, first, last, level)
            if start is None and not noise:
                each = paths.with_restarts(distinct, each, last)
            found[complete] = np.column_stack(paths.restarted(distinct, each, last, level) if latest else each)[which]
    each, quantiles = _Found(*found.T), found[:, :3]
    past = each.side * each.safe < 0
    if (stays := past & (each.probability < 0.5)).any():
        warn_data(
            f"{_whose(fitted, x, index, stays)}the curve is already past the limit at the start, so the answer is for "
            "its coming back"
        )
    if (old := np.isfinite(each.restart)).any():
        warn_data(
            f"{_whose(fitted, x, index, old)}the answer is the passage of an earlier cycle, as before a recharge or a "
            "clean-up; for the latest cycle, give start (--from on the command line), such as "
            + str(axis.decode(each.restart[old])[0]).removesuffix(" 00:00:00")
        )
    x[:, axis.at] = np.where(np.isfinite(each.median), each.median, np.nan)
    columns = {name: axis.decode(values) for name, values in zip(_Found._fields[:3], quantiles.T, strict=True)}
    beyond = np.where(np.isinf(each.median), np.inf, fitted.beyond(x))
    table = pd.DataFrame(columns).assign(probability=each.probability, beyond=beyond).set_axis(index)
    return Crossing(table, quantiles, paths.output, paths.limit, last, each.side, past, each.earlier)


def _whose(fitted: Fitted, x: np.ndarray, index: pd.Index, which: np.ndarray) -> str:
    """How a warning about some of the rows begins: with their units' names, or else with their labels."""
    names = list(index[which])
    if fitted.unit is not None:
        levels = fitted.inputs.columns[fitted.unit].levels
        codes = x[which, fitted.unit].astype(int)
        names = [levels[code] if code < len(levels) else f"row {name}" for code, name in zip(codes, names, strict=True)]
    return f"for {list_names(list(dict.fromkeys(names)))}, " if len(index) > 1 else ""


def read_limit(fitted: Fitted, limit: Any) -> tuple[int, float]:
    """The output that a limit is for, and its value."""
    names, output = fitted.output_names, 0
    if isinstance(limit, Mapping) and len(limit) == 1:
        ((name, limit),) = limit.items()
        output = names.index(match_name(str(name), names, what="target"))
    elif fitted.several_targets:
        raise ValueError(
            f"the model has several targets, so name one with its limit: {{{quote(names[0])}: 5}} in Python, "
            f"or --limit {quote(names[0] + '=5')}"
        )
    if not isinstance(limit, Real) or not np.isfinite(float(limit)):
        raise ValueError(f"the limit must be one finite number, not {limit!r}")
    return output, float(limit)


def rows_seen(axis: Axis) -> tuple[np.ndarray, pd.Index]:
    """A row for each level, or each combination of levels, in training. Any other input must be fixed within it."""
    fitted, inputs = axis.fitted, axis.fitted.inputs
    groups = [at for at in range(len(inputs.columns)) if at not in inputs.numeric]
    x = np.unique(axis.rows(fitted.x, np.array([axis.low])), axis=0)
    if len(np.unique(x[:, groups], axis=0)) < len(x):
        others = [name for name in inputs.names if name != axis.column.name]
        raise ValueError(f"the answer depends on {list_names(others)}; give a table of their values")
    if not groups:
        return x, pd.RangeIndex(1)
    if len(groups) == len(fitted.scaling.varying) == 1:
        # The rows that a large fit keeps may miss some levels.
        levels = np.arange(len(inputs.columns[groups[0]].levels), dtype=float)
        x = Axis(fitted, groups[0]).rows(x[:1], levels)
    x = x[np.lexsort(x[:, groups[::-1]].T)]
    labels = [pd.Index(np.asarray(inputs.columns[at].decode(x[:, at])), name=inputs.names[at]) for at in groups]
    return x, labels[0] if len(groups) == 1 else pd.MultiIndex.from_arrays(labels)


def _given_rows(axis: Axis, table: Any) -> tuple[np.ndarray, pd.Index]:
    """The moving input may be there, and is ignored."""
    inputs, frame = axis.fitted.inputs, as_frame(table)
    others = Schema(inputs.columns[: axis.at] + inputs.columns[axis.at + 1 :], inputs.named)
    if not others.columns:
        return np.full((len(frame), 1), axis.low), frame.index
    by_name = inputs.named and any(isinstance(name, str) for name in frame.columns)
    if not by_name and frame.shape[1] == len(inputs.columns):
        frame = frame.iloc[:, np.delete(np.arange(frame.shape[1]), axis.at)]
    return np.insert(others.encode(others.select(frame)), axis.at, axis.low, axis=1), frame.index


class _Found(NamedTuple):
    """Arrays with a value for each row. `side` and `safe` are 1 above the limit and -1 below it.

    `restart` is where the latest cycle can be taken up, if the passage is of an earlier one. Once that has been done,
    `earlier` has that passage. Both are otherwise NaN.
    """

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    side: np.ndarray
    safe: np.ndarray
    restart: np.ndarray
    earlier: np.ndarray


@dataclass(frozen=True)
class _Paths:
    """Draws of one output along an axis, measured from the limit. With `steps`, they are straight between those."""

    axis: Axis
    output: int
    limit: float
    noise: bool
    generator: np.random.Generator
    steps: np.ndarray | None = None

    def default_stop(self, start: float) -> float:
        """Nearer than the reach where a cycle is short, or where a learned recurrence runs away."""
        axis, edge = self.axis, max(start, self.axis.high)
        reach = axis.past(0, LOG_REACH if axis.logarithmic else REACH)[1] - axis.high
        reach = min(max(reach, REACH * (axis.high - axis.low)), DEFAULT_CYCLE_POINTS * self._resolution)
        while reach > axis.high - axis.low:
            try:
                with warnings.catch_warnings(action="error", category=FitWarning):
                    self._sample(axis.rows(axis.typical(), np.array([edge + reach])), 1, self.generator)
                break
            except (DivergenceError, FitWarning):
                reach /= 2
        return edge + reach

    def on_steps(self, start: float, stop: float) -> "_Paths":
        """A sharp season is known only at the data's own steps, and its harmonics overshoot between them."""
        return replace(self, steps=self.axis.steps_around(start, stop)) if np.isfinite(self._resolution) else self

    def summarise(self, x: np.ndarray, start: float, stop: float, level: float) -> _Found:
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
            np.sign(sides[0].sum()) if fitted.unit is None else safe_side(fitted, self.axis.at, self.output, self.limit)
        )
        return _Found._make([*found.T, sides[1], np.full(len(x), safe), *np.full((2, len(x)), np.nan)])

    def with_restarts(self, x: np.ndarray, found: _Found, stop: float) -> _Found:
        """A passage within the data is of an earlier cycle if the curve comes back, or if it was a unit's recovery.

        The latest cycle is taken up where the curve was last on its first side, or else where its data end.
        """
        axis, edges, restart = self.axis, self._edges(x), found.restart.copy()
        within, coarse = np.flatnonzero(found.median <= edges), self._coarse_grid(self.axis.low, stop)
        recovered = (found.side != found.safe) & (axis.fitted.unit is not None)
        for rows in (within[at : at + BLOCK_ROWS] for at in range(0, len(within), BLOCK_ROWS)):
            grid = self._merged(axis.low, stop, coarse, edges[rows], axis.seen[-SEEN_POINTS:])
            shares = np.mean(found.side[rows, None] * self._gaps(x[rows], grid, PILOT_DRAWS) > 0, axis=0)
            for row, back in zip(rows, (shares > BACK) & (grid > found.median[rows, None]), strict=True):
                if (back.any() or recovered[row]) and edges[row] < stop:
                    seen = grid[back & (grid <= edges[row] + self._slack)]
                    restart[row] = min(seen[-1], edges[row]) if len(seen) else edges[row]
        return found._replace(restart=restart)

    def restarted(self, x: np.ndarray, found: _Found, stop: float, level: float) -> _Found:
        """With each row that has a restart followed from there."""
        table = np.column_stack(found)
        for start in np.unique(found.restart[np.isfinite(found.restart)]):
            rows = found.restart == start
            again = self.summarise(x[rows], start, stop, level)
            safe = again.side if self.axis.fitted.unit is None else again.safe
            table[rows] = np.column_stack(again._replace(safe=safe, earlier=found.median[rows]))
        return _Found(*table.T)

    def _edges(self, x: np.ndarray) -> np.ndarray:
        """Where each row's data end. A unit that was not seen has none."""
        fitted = self.axis.fitted
        if (unit := fitted.unit) is None:
            return np.full(len(x), self.axis.high)
        return np.nan_to_num(last_values(fitted, self.axis.at, x[:, unit]), nan=-np.inf)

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
        above = (self._gaps(x, np.append(min(self.axis.low, grid[0]), grid), PILOT_DRAWS) > 0).mean(axis=0)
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
                gaps = side[rows, None] * self._gaps(x[rows], grid, len(some))
                found[some, rows] = first_passage(grid, gaps, self.generator, walk=walk)
        return found

    def _gaps(self, x: np.ndarray, grid: np.ndarray, draws: int) -> np.ndarray:
        """(draws, rows, grid)."""
        before, after = grid.copy(), grid.copy()
        if (steps := self.steps) is not None:
            at = np.searchsorted(steps, grid).clip(1, len(steps) - 1)
            between = (steps[at - 1] + self._slack < grid) & (grid < steps[at] - self._slack)
            before[between], after[between] = steps[at[between] - 1], steps[at[between]]
        off = np.flatnonzero(before < after)
        rows = self.axis.rows(x, np.append(before, after[off]))
        values = self._sample(rows, draws, self.generator)
        if self.noise:
            values = values + self._reading_errors(draws) * self._noise_sd(rows)
        values, later = np.split(values.reshape(draws, len(x), -1) - self.limit, [len(grid)], axis=-1)
        values[..., off] += (grid - before)[off] / (after - before)[off] * (later - values[..., off])
        return values

    def _reading_errors(self, draws: int) -> np.ndarray:
        """One for each path, in sds, with the shape of the noise at the training row nearest to the limit."""
        fitted, seed = self.axis.fitted, self.generator.integers(2**63)
        row = fitted.x[sorted_rows(fitted, np.abs(fitted.y[:, self.output] - self.limit))[:1]]
        noisy, clean = (self._sample(row, draws, np.random.default_rng(seed), noise) for noise in (True, False))
        return (noisy - clean) / np.maximum(self._noise_sd(row), 1e-300)

    def _noise_sd(self, x: np.ndarray) -> np.ndarray:
        fitted = self.axis.fitted
        return np.sqrt(fitted.map_rows(x, lambda rows: fitted.predictive(x[rows]).summary()[:, self.output, 2]))

    def _sample(self, x: np.ndarray, draws: int, generator: np.random.Generator, noise: bool = False) -> np.ndarray:
        return self.axis.fitted.sample(x, draws, generator, noise=noise)[..., self.output]
