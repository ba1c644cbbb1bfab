"""One numeric input of a fitted model, as a line to move along."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.summary import chosen
from wc_bayes.files.dates import parse_date
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.columns import Column

# An input is read in ratios only if its largest value is this many times its smallest.
LOG_SPAN = 20
# Points in a period: at least enough to find a smooth peak to 1% of the amplitude, and at most a year's days.
PERIOD_POINTS = (24, 366)


@dataclass(frozen=True)
class Axis:
    """`at` is the position among the inputs. Values are encoded, so dates and durations are in days."""

    fitted: Fitted
    at: int

    @classmethod
    def named(cls, fitted: Fitted, name: str | int | None) -> "Axis":
        """The first input that varies, unless a name or a position says which."""
        moving = {fitted.inputs.names[at]: at for at in fitted.scaling.varying_columns}
        if name is None:
            return cls(fitted, next(iter(moving.values())))
        if isinstance(name, str):
            return cls(fitted, moving[match_name(name, moving, what="numeric input")])
        if name not in moving.values():
            raise ValueError(f"input {name!r} is not one that varies; those are {list_names(list(moving))}")
        return cls(fitted, name)

    @property
    def column(self) -> Column:
        return self.fitted.inputs.columns[self.at]

    @property
    def low(self) -> float:
        return float(self.fitted.scaling.low[self.fitted.inputs.numeric.index(self.at)])

    @property
    def high(self) -> float:
        return float(self.fitted.scaling.high[self.fitted.inputs.numeric.index(self.at)])

    @cached_property
    def seen(self) -> np.ndarray:
        """The distinct training values, in order."""
        return np.union1d(self.fitted.x[:, self.at], [self.low, self.high])

    @cached_property
    def logarithmic(self) -> bool:
        """Whether the values span decades, and lie more evenly as logarithms than as they are."""
        if self.column.kind != "number" or not 0 < LOG_SPAN * self.low <= self.high:
            return False
        even = np.linspace(0, 1, len(self.seen))
        plain, logged = (np.abs((v - v[0]) / np.ptp(v) - even).mean() for v in (self.seen, np.log(self.seen)))
        return bool(logged < plain)

    @cached_property
    def _chosen(self) -> dict[str, Any]:
        return chosen(self.fitted)

    @property
    def continuous(self) -> bool:
        """Whether paths go on between rings. A learned recurrence jumps from one ring's model to the next."""
        return "periods" in self._chosen

    def resolution(self, output: int) -> float:
        """A step that misses no cycle: infinite if there is none, and half a ring for a learned recurrence."""
        found, scaling = self._chosen, self.fitted.scaling
        chain, pace = self.column.name, 1.0
        if scaling.radial:
            ends = self.rows(self.fitted.x[:1], np.linspace(self.low, self.high, 65))
            chain, pace = "distance", np.abs(np.diff(scaling.distance(ends))).max() * 64 / (self.high - self.low)
        if not self.continuous:
            return float(scaling.chain_ranges[0] / pace / found["n_rings"][chain] / 2)
        periods = found["periods"]
        periods = periods[self.fitted.output_names[output]] if self.fitted.several_targets else periods
        shortest = min(periods.get(chain, ()), default=np.inf) / pace
        return float(np.clip(np.median(np.diff(self.seen)), shortest / PERIOD_POINTS[1], shortest / PERIOD_POINTS[0]))

    def past(self, ranges: float) -> float:
        """The value this many training ranges above the data, or below them if negative."""
        edge = self.high if ranges >= 0 else self.low
        if self.logarithmic:
            return float(edge * np.exp(min(ranges * np.log(self.high / self.low), 50)))
        return edge + ranges * (self.high - self.low)

    def spaced(self, first: float, last: float, count: int) -> np.ndarray:
        return (np.geomspace if self.logarithmic and min(first, last) > 0 else np.linspace)(first, last, count)

    def rows(self, others: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each of the encoded rows `others` in turn, with this input at each of the values."""
        rows = np.repeat(others, len(values), axis=0)
        rows[:, self.at] = np.tile(values, len(others))
        return rows

    def read(self, value: Any, what: str, date_order: str | None = None) -> Any:
        """One value in the input's type, from that or from text. `what` names it in an error."""
        kind, found = self.column.kind, value
        try:
            if isinstance(value, str):
                read: dict[str, Any] = {"number": float, "duration": pd.Timedelta}
                found = parse_date(value, date_order) if kind == "date" else read[kind](value)
            if np.isfinite(self.column.encode(pd.Series([found]))[0]):
                return found
        except (ValueError, TypeError):
            pass
        example = {"date": ", such as 2030-01-31", "duration": ', such as "36 hours"'}.get(kind, "")
        raise ValueError(f"{what} takes a {kind} for {quote(self.column.name)}{example}, not {value!r}")

    def encode(self, value: Any, what: str) -> float:
        return float(self.column.encode(pd.Series([self.read(value, what)]))[0])

    def decode(self, values: Any) -> pd.Series:
        """In the input's type. An infinite date or duration is NaT."""
        if self.column.kind == "number":
            return pd.Series(values)
        finite = np.isfinite(values)
        values = np.where(finite, values, self.low)
        whole_seconds = self.high - self.low > 1 / 24
        values = np.round(values * 86_400) / 86_400 if whole_seconds else values
        return pd.Series(self.column.decode(values)).where(finite)
