"""One numeric input of a fitted model, as a line to move along."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.summary import chosen
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.holiday_coverage import kept_holidays
from wc_bayes.fitting.steps import leading_input
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables import spacing
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import Sequel, read_value

# An input is read in ratios only if its largest value is this many times its smallest.
LOG_SPAN = 20
# Points in a period: at least enough to find a smooth peak to 1% of the amplitude, and at most a year's days.
PERIOD_POINTS = (24, 366)


@dataclass(frozen=True)
class Axis:
    """`at` is the position among the inputs. Values are encoded, so dates and durations are in days.

    `held` has the values that were chosen for other inputs, by position.
    """

    fitted: Fitted
    at: int
    held: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def named(cls, fitted: Fitted, name: str | int | None) -> "Axis":
        """The leading input, unless a name or a position says which."""
        moving = {fitted.inputs.names[at]: at for at in fitted.scaling.varying_columns}
        if name is None:
            return cls(fitted, leading_input(fitted.scaling, fitted.posterior))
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
    def sequel(self) -> Sequel:
        """How those values go on."""
        return Sequel(self.column, self.seen, self.sampled, self.seasonal, kept_holidays(self.fitted.posterior))

    def sequels(self, units: np.ndarray) -> list[Sequel]:
        """The same for the units with these codes, each of which may keep a calendar of its own."""
        fitted = self.fitted
        own = self.sequel.of_units(fitted.x[:, self.at], fitted.unit_of(fitted.x)) if fitted.units else {}
        return [own.get(unit, self.sequel) for unit in units.tolist()]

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

    @cached_property
    def seasonal(self) -> bool:
        """Whether an output cycles along this input. A season is known only at the data's own steps."""
        scaling, outputs = self.fitted.scaling, range(len(self.fitted.posterior.outputs))
        if not self.continuous or (scaling.radial and len(scaling.varying) > 1):
            return False
        return any(self._periods(output) for output in outputs)

    def _periods(self, output: int) -> list[float]:
        periods = self._chosen["periods"]
        periods = periods[self.fitted.output_names[output]] if len(self.fitted.posterior.outputs) > 1 else periods
        return periods.get("distance" if self.fitted.scaling.radial else self.column.name, [])

    def resolution(self, output: int) -> float:
        """A step that misses no cycle: infinite if there is none, and half a ring for a learned recurrence."""
        found, scaling = self._chosen, self.fitted.scaling
        name, pace = self.column.name, 1.0
        if scaling.radial:
            ends = self.rows(self.typical(), np.linspace(self.low, self.high, 65))
            name, pace = "distance", np.abs(np.diff(scaling.distance(ends))).max() * 64 / (self.high - self.low)
        if not self.continuous:
            return float(scaling.axis_ranges[0] / pace / found["n_rings"][name] / 2)
        shortest = min(self._periods(output), default=np.inf) / pace
        return float(np.clip(np.median(np.diff(self.seen)), shortest / PERIOD_POINTS[1], shortest / PERIOD_POINTS[0]))

    def moved(self, value: float, distance: float) -> float:
        """The value this `distance` higher, or lower if that is negative."""
        return float(value * np.exp(min(distance, 100)) if self.logarithmic else value + distance)

    def past(self, below: float, above: float) -> tuple[float, float]:
        """The values this many training ranges below and above the data."""
        whole = self.distance(self.low, self.high)
        return self.moved(self.low, -below * whole), self.moved(self.high, above * whole)

    def distance(self, near: Any, far: Any) -> Any:
        """In the input's units, or as the logarithm of a ratio."""
        if self.logarithmic:
            near, far = (np.log(np.maximum(values, 1e-300)) for values in (near, far))
        return np.abs(far - near)

    def ranges(self, first: float, last: float) -> tuple[float, float]:
        """How many training ranges these lie below and above the data. Negative inside them."""
        whole = self.distance(self.low, self.high)
        below, above = self.distance(self.low, first) / whole, self.distance(self.high, last) / whole
        return float(np.copysign(below, self.low - first)), float(np.copysign(above, last - self.high))

    def steps(self, first: float, last: float, most: int) -> np.ndarray | None:
        """The data's own values, continued both ways, if there are at most about so many.

        Dates have them if they keep to a calendar, and other inputs if they are evenly spaced and have a season.
        """
        step, dated = np.median(np.diff(self.seen)), self.column.kind == "date"
        if not (dated or self.seasonal) or (last - first) / step > most:
            return None
        rule = self.sequel.steps if dated else partial(spacing.numbered, self.seen, sampled=self.sampled)
        ends = min(first, self.low), max(last, self.high + step)
        both = [rule(self.high, end) for end in ends]
        if None in both:
            return None
        values = np.unique(np.concatenate([[self.high], *(steps.values for steps in both if steps)]))
        return values[(first - step / 1000 <= values) & (values <= last + step / 1000)]

    def steps_around(self, first: float, last: float) -> np.ndarray | None:
        """A season's steps, from one before `first` to one after `last`."""
        margin = 1.5 * np.diff(self.seen).max()
        return self.steps(first - margin, last + margin, spacing.MOST_STEPS) if self.seasonal else None

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """Each value at the nearest of a season's steps, if there are any."""
        if not self.seasonal or not values.size:
            return values
        steps = self.steps_around(values.min(), values.max())
        if steps is None:
            return spacing.on_grid(values, self.seen, sampled=self.sampled)
        return spacing.nearest(values, steps)

    @property
    def sampled(self) -> bool:
        """Whether the model kept only some of its rows."""
        return len(self.fitted.x) < self.fitted.n_rows

    def typical(self) -> np.ndarray:
        """One encoded row, with inputs as held, or at their commonest level or median: a reading's, in a season."""
        return self._typical.copy()

    @cached_property
    def _typical(self) -> np.ndarray:
        fitted, row = self.fitted, list[float]()
        for at, (column, x) in enumerate(zip(fitted.inputs.columns, fitted.x.T, strict=True)):
            if at in self.held:
                row.append(self.held[at])
            elif column.levels:
                row.append(float(np.bincount(x.astype(int)).argmax()))
            else:
                row.append(np.quantile(x, 0.5, method="lower") if Axis(fitted, at).seasonal else np.median(x))
        found = np.array([row], float)
        if len(columns := list(fitted.scaling.label_columns)) > 1:
            # The commonest levels of several columns may never occur together.
            held = [at for at in columns if at in self.held]
            x = fitted.x[(fitted.x[:, held] == found[:, held]).all(axis=1)]
            if len(x):
                codes = fitted.unit_of(x)
                found[:, columns] = x[np.argmax(codes == np.bincount(codes).argmax()), columns]
        return found

    def of_new_unit(self, rows: np.ndarray) -> np.ndarray:
        """These encoded rows, for a unit that was not seen, and that in a panel is in none of the groups."""
        fitted, rows = self.fitted, rows.copy()
        for at in fitted.scaling.label_columns:
            rows[:, at] = len(fitted.inputs.columns[at].levels)
        return self.at_usual_values(rows)

    @cached_property
    def usual_values(self) -> dict[int, np.ndarray]:
        """For each driver that a panel takes relative to a series' usual value: those, and last a new series'."""
        if (panel := self.fitted.posterior.outputs[0].panel) is None:
            return {}
        scaling = (self.fitted.apart or [self.fitted])[0].scaling
        each = zip(scaling.varying_columns, (panel.drivers.usual * scaling.axis_ranges).T, strict=True)
        return {at: usual for at, usual in each if np.ptp(usual)}

    def at_usual_values(self, rows: np.ndarray) -> np.ndarray:
        """These encoded rows with those drivers there, unless held. No one price suits tea and televisions."""
        rows = rows.copy()
        for at, usual in self.usual_values.items():
            if at != self.at and at not in self.held:
                rows[:, at] = usual[np.minimum(self.fitted.unit_of(rows), len(usual) - 1)]
        return rows

    def spaced(self, first: float, last: float, count: int) -> np.ndarray:
        return (np.geomspace if self.logarithmic and min(first, last) > 0 else np.linspace)(first, last, count)

    def rows(self, others: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each of the encoded rows `others` in turn, with this input at each of the values, or of its own values."""
        rows = np.repeat(others, count := np.shape(values)[-1], axis=0)
        rows[:, self.at] = np.broadcast_to(values, (len(others), count)).ravel()
        return rows

    def encode(self, value: Any, what: str) -> float:
        """One value in the input's type, or as text. A date with no zone is on the input's own clock."""
        kind = self.column.kind
        if isinstance(value, str) or (kind == "date" and isinstance(value, datetime.date | np.datetime64)):
            return read_value(self.column, str(value), what, None)
        with suppress(ValueError, TypeError):
            if np.isfinite(found := self.column.encode(pd.Series([value]))[0]):
                return float(found)
        raise ValueError(f"{what} takes a {kind} for {quote(self.column.name)}, not {value!r}")

    def option(self, text: str | None, flag: str, date_order: str | None) -> Any:
        """A command's option, if it was given, in the input's type."""
        if text is None:
            return None
        return pd.Series(self.column.decode(np.array([read_value(self.column, text, flag, date_order)])))[0]

    def decode(self, values: Any) -> pd.Series:
        """In the input's type. An infinite date or duration is NaT."""
        if self.column.kind == "number":
            return pd.Series(values)
        finite = np.isfinite(values)
        values = np.where(finite, values, self.low)
        whole_seconds = self.high - self.low > 1 / 24
        values = np.round(values * 86_400) / 86_400 if whole_seconds else values
        return pd.Series(self.column.decode(values)).where(finite)
