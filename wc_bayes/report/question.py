"""What a report was asked: along which input, how far, at which values of the others, and for what limit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import Held, free_axis, last_rows, rows_ahead
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import Crossing, crossing, given_rows
from wc_bayes.analysis.paths import REACH
from wc_bayes.analysis.training_rows import by_name
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.names import quote

# Without `to`, the forecast goes this many training ranges ahead, but no more than this many steps of a short cycle.
DEFAULT_RANGES, DEFAULT_STEPS = 0.25, 600
# Another input has left its data once it lies this share of their range outside them.
STRAY = 0.05


def axis_for(fitted: Fitted, read_to: Callable[[Axis], float] | None, held: Held | None = None) -> Axis:
    """The leading input that is not held. But a `to`, which `read_to` encodes, is for the first if it suits that."""
    leading = free_axis(fitted, held or {})
    first = Axis(fitted, next(at for at in fitted.scaling.varying_columns if at not in leading.held), leading.held)
    if read_to is None or leading.at == first.at:
        return leading

    def ranges_out(axis: Axis) -> float:
        try:
            with warnings.catch_warnings(action="ignore"):
                value = read_to(axis)
        except ValueError:
            return np.inf
        return max(axis.ranges(value, value))

    same_kind, out = first.column.kind == leading.column.kind, ranges_out(first)
    return first if np.isfinite(out) and not (same_kind and out > max(REACH, ranges_out(leading))) else leading


@dataclass(frozen=True)
class Question:
    """`rows` are encoded: one with the other inputs held or typical, or each unit's last, which is at `edges`.

    `ahead` has the rows to forecast, in order along the axis, if they were asked for by their count or `given` whole.
    With `noise`, the limit is one reading, and `passage` may lie before the data. Otherwise `before` has such a
    crossing of a lone curve.
    """

    axis: Axis
    rows: np.ndarray
    edges: np.ndarray
    to: float
    level: float
    passage: Crossing | None
    ahead: np.ndarray | None
    given: bool
    noise: bool
    before: Crossing | None

    @classmethod
    def of(
        cls,
        axis: Axis,
        to: Any,
        limit: Any,
        level: float,
        steps: int | None = None,
        future: Any = None,
        noise: bool = False,
    ) -> "Question":
        if sum(end is not None for end in (to, steps, future)) > 1:
            raise ValueError("to, steps and future each say where the forecast ends; give only one of them")
        if future is not None and limit is not None:
            raise ValueError(
                "a limit is followed with the other inputs held fixed; give their values by at, not future"
            )
        if noise and limit is None:
            raise ValueError("noise says that the limit is one noisy reading, so it needs a limit")
        fitted, passage, before, ahead = axis.fitted, None, None, None
        rows = axis.rows(axis.typical(), np.array([axis.high])) if fitted.units is None else last_rows(axis)
        end = None if to is None else axis.encode(to, "to")
        if steps is not None or future is not None:
            ahead = rows_ahead(axis, rows, steps, None) if future is None else _future_rows(axis, future, rows)
            ahead = ahead[np.argsort(ahead[:, axis.at], kind="stable")]
            end = float(ahead[-1, axis.at])
            rows = rows if fitted.units is None else rows[np.isin(fitted.unit_of(rows), fitted.unit_of(ahead))]
        if end is not None and axis.logarithmic and end <= 0:
            raise ValueError(f"to must be above zero, as {axis.column.name!r} is on a logarithmic scale")
        if limit is not None:
            table = fitted.inputs.decode(rows)
            passage = crossing(fitted, limit, table, along=axis.at, level=level, noise=noise, latest=True)
            # A unit that starts past the limit has no life left, whenever it may come back.
            passage.quantiles[passage.past & (not noise)] = axis.low
            starts = passage.lower_start[np.isfinite(passage.lower_start)]
            if len(starts) and (noise or fitted.units is None):
                start = axis.decode([starts.min()])[0]
                before = crossing(fitted, limit, table, along=axis.at, start=start, level=level, noise=noise)
            if before and noise:
                passage, before = before, None
                # The page then shows the end of the curve at which the reading lies.
                if end is None and fitted.units is None and (starts.min() > 0 or not axis.logarithmic):
                    end = float(starts.min())
        end = _default_end(axis, passage) if end is None else end
        fitted.warn_of_holidays(axis.rows(rows[:1], np.linspace(axis.high, end, 1000)))
        return cls(axis, rows, rows[:, axis.at], end, level, passage, ahead, future is not None, noise, before)

    @property
    def is_fleet(self) -> bool:
        return self.axis.fitted.units is not None

    @property
    def others(self) -> list[int]:
        """The positions of the inputs that matter besides the axis and the unit."""
        fitted = self.axis.fitted
        matter = {*fitted.scaling.varying_columns, *fitted.scaling.offset_columns} - {
            self.axis.at,
            *fitted.unit_columns,
        }
        return [at for at in by_name(fitted) if at in matter]

    @cached_property
    def strays(self) -> list[str]:
        """The other inputs that were given a value outside their data, for which the axis' backtests do not speak."""
        fitted, x = self.axis.fitted, self.rows if self.ahead is None else self.ahead
        axes = [Axis(fitted, at) for at in self.others if at in fitted.scaling.varying_columns]
        return [one.column.name for one in axes if max(one.ranges(x[:, one.at].min(), x[:, one.at].max())) > STRAY]

    @property
    def final_rows(self) -> np.ndarray:
        """For each of `rows`, the last row of its forecast."""
        if self.ahead is None:
            return self.axis.rows(self.rows, np.array([self.to]))
        return np.array([self.own(self.ahead, at)[-1] for at in range(len(self.rows))])

    def own(self, rows: np.ndarray, at: int) -> np.ndarray:
        """Those of the rows that are of the same unit as the one at this position in `rows`."""
        unit = list(self.axis.fitted.unit_columns)
        return rows[(rows[:, unit] == self.rows[at, unit]).all(axis=1)]

    def passage_of(self, output: int) -> Crossing | None:
        return self.passage if self.passage and self.passage.output == output else None


def _future_rows(axis: Axis, table: Any, known: np.ndarray) -> np.ndarray:
    """`known` has a row for each unit."""
    x, index = given_rows(axis, table, moving=True)
    if not len(x):
        raise ValueError("future has no rows")
    for at, column in enumerate(axis.fitted.inputs.columns):
        if (missing := np.isnan(x[:, at])).any():
            raise ValueError(f"future has no {quote(column.name)} in row {index[missing.argmax()]}; fill it in")
        if column.levels:
            _refuse_new(quote(column.name), index[x[:, at] >= len(column.levels)])
    if units := axis.fitted.units:
        _refuse_new(quote(units.name), index[~np.isin(units.codes(x), units.codes(known))])
    return x


def _refuse_new(what: str, rows: pd.Index) -> None:
    if len(rows):
        raise ValueError(
            f"future has a new {what} in row {rows[0]}, which no backtest can speak for; leave it out here, and use "
            "predict for it"
        )


def _default_end(axis: Axis, passage: Crossing | None) -> float:
    """A round value, and far enough to show the crossing: in a fleet, that of the most urgent quarter."""
    end = axis.past(0, DEFAULT_RANGES)[1]
    if axis.continuous:
        end = min(end, axis.high + DEFAULT_STEPS * axis.resolution(0))
    if passage and len(
        arrived := passage.quantiles[np.isfinite(medians := passage.quantiles[:, 1]) & ~(medians <= passage.last)]
    ):
        _, median, upper = np.quantile(arrived, 0.25, axis=0, method="inverted_cdf")
        end = max(end, min(upper, axis.moved(median, axis.distance(axis.high, median))))
    if axis.column.kind == "date":
        own = axis.steps(axis.high, end + 1.2 * np.median(np.diff(axis.seen)), 10**5)
        return float(own[-1] if own is not None and own[-1] > axis.high else axis.snapped(np.array([end]))[0])
    digit = 10 ** np.floor(np.log10(end if axis.logarithmic else (end - axis.high) / 2))
    end = float(np.ceil(end / digit) * digit)
    steps = axis.steps_around(end, end)
    return end if steps is None else float(steps[steps > end - 1e-9 * (end - axis.low)][0])
