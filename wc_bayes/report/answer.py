"""The top of the page: the forecast that was asked for, and the crossing, in sentences and a short table."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import Crossing, crossing
from wc_bayes.analysis.evidence import FAILED, FEW, HELD, SHORT, UNCHECKED
from wc_bayes.analysis.order import by_name
from wc_bayes.analysis.paths import REACH
from wc_bayes.analysis.units import end_rows
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import named, number, position, span, time_span, time_unit
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.report.forecast_plots import mean_and_band
from wc_bayes.tables.columns import Column

# Without `to`, the forecast goes this many training ranges ahead, but no more than this many steps of a short cycle.
DEFAULT_RANGES, DEFAULT_STEPS = 0.25, 600
TABLE_ROWS, UNITS_NAMED = 5, 4
SIDES = {1: "above", -1: "below"}
INSIDE = "within the data"
CAUTIONS = {
    HELD: "which the backtests cover",
    FEW: "where the backtests are too few to vouch for it",
    SHORT: "where the backtests fell short, perhaps by chance",
    FAILED: "and the backtests failed within that distance, so do not rely on it",
    UNCHECKED: "farther than any backtest could check",
}


class Answer(NamedTuple):
    """`caution` says how the answer stands to the backtests, and `covered` is whether they vouch for it."""

    sentences: list[str]
    caution: str
    covered: bool
    table: pd.DataFrame


def axis_for(fitted: Fitted, read_to: Callable[[Axis], float] | None) -> Axis:
    """The leading input. But a `to`, which `read_to` encodes, is for the first input wherever it suits that."""
    leading, first = Axis.named(fitted, None), Axis(fitted, fitted.scaling.varying_columns[0])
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
    """`rows` are encoded: one with the other inputs at typical values, or each unit's last, which is at `edges`."""

    axis: Axis
    rows: np.ndarray
    edges: np.ndarray
    to: float
    level: float
    passage: Crossing | None

    @classmethod
    def of(cls, axis: Axis, to: Any, limit: Any, level: float) -> "Question":
        fitted, rows, edges, passage = axis.fitted, axis.typical(), np.array([axis.high]), None
        if fitted.unit is not None:
            rows = fitted.x[end_rows(fitted, axis.at)[1]]
            edges = rows[:, axis.at]
        end = None if to is None else axis.encode(to, "to")
        if end is not None and axis.logarithmic and end <= 0:
            raise ValueError(f"to must be above zero, as {axis.column.name!r} is on a logarithmic scale")
        if limit is not None:
            passage = crossing(fitted, limit, fitted.inputs.decode(rows), along=axis.at, level=level, latest=True)
            # A unit that starts past the limit has no life left, whenever it may come back.
            passage.quantiles[passage.past] = axis.low
        return cls(axis, rows, edges, _default_end(axis, passage) if end is None else end, level, passage)

    @property
    def is_fleet(self) -> bool:
        return self.axis.fitted.unit is not None

    def answer(self, output: int, verdict: Verdict) -> Answer:
        passage = self.passage if self.passage and self.passage.output == output else None
        return (self._for_fleet if self.is_fleet else self._for_curve)(output, verdict, passage)

    def _for_curve(self, output: int, verdict: Verdict, passage: Crossing | None) -> Answer:
        axis, fitted = self.axis, self.axis.fitted
        name, values = fitted.output_names[output], _table_values(axis, self.to)
        table = self._forecasts(axis.rows(self.rows, values), output)
        table.insert(0, axis.column.name, [position(axis, value) for value in values], allow_duplicates=True)
        forecast, interval = table.iloc[-1, 1:]
        sentences = [
            f"The forecast of {name} for {named(axis, self.to)} is {forecast} ({self._percent} interval: {interval})."
        ]
        table.insert(3, "backtests", [self._finding(verdict, axis.high, v) for v in values], allow_duplicates=True)
        asked = ("This forecast", self.to)
        if passage:
            sentences = [*self._crossing_sentences(name, passage), *sentences]
            asked = ("The crossing", passage.quantiles[0, 1]) if np.isfinite(passage.quantiles[0, 1]) else asked
        others = [
            f"{column.name} = {column.levels[int(value)] if column.levels else position(Axis(fitted, at), value)}"
            for (at, column), value in zip(self._others.items(), self.rows[0, list(self._others)], strict=True)
        ]
        sentences += [f"This is for {', '.join(others)}."] * bool(others)
        return Answer(sentences, *self._caution(verdict, asked[0], axis.high, asked[1]), table)

    def _for_fleet(self, output: int, verdict: Verdict, passage: Crossing | None) -> Answer:
        axis, fitted = self.axis, self.axis.fitted
        column, name = self._unit, fitted.output_names[output]
        labels = [str(column.levels[int(code)]) for code in self.rows[:, fitted.unit]]
        x = axis.rows(self.rows, np.array([self.to]))
        forecasts, means = self._forecasts(x, output), self._summary(x, output)[:, 0]
        low, high = (forecasts["forecast"].iloc[at] for at in (means.argmin(), means.argmax()))
        sentences = [f"For {named(axis, self.to)}, the units' forecasts of {name} run from {low} to {high}."]
        forecasts = forecasts.rename(columns={"forecast": f"{name} at {position(axis, self.to)}"})
        order, targets, asked = np.argsort(-means), np.full(len(x), self.to), "This forecast"
        if passage:
            left = passage.quantiles[:, 1] - self.edges
            order, targets = np.lexsort((np.abs(left), left <= 0)), passage.quantiles[:, 1]
            sentences = self._fleet_sentences(passage, labels, left, order[0])
            forecasts, asked = (
                self._crossing_columns(passage, left),
                "The next crossing",
            )
        if others := [other.name for other in self._others.values()]:
            sentences.append(f"This is for {', '.join(others)} as in each unit's last row.")
        if len(fitted.x) < fitted.n_rows:
            sentences.append(
                f"The units listed, and their last rows, are those in a sample of {len(fitted.x):,} rows."
                + " So life left may be overstated: count it from the crossing and the unit's true age." * bool(passage)
            )
        findings = [self._finding(verdict, edge, value) for edge, value in zip(self.edges, targets, strict=True)]
        table = pd.concat(
            [pd.Series(labels, name=column.name), forecasts, pd.Series(findings, name="backtests")], axis=1
        )
        at = order[0] if passage else self.edges.argmax()
        return Answer(sentences, *self._caution(verdict, asked, self.edges[at], targets[at]), table.iloc[order])

    @property
    def _unit(self) -> Column:
        return self.axis.fitted.inputs.columns[self.axis.fitted.unit or 0]

    @property
    def _others(self) -> dict[int, Column]:
        """The inputs that are held fixed, by position."""
        fitted = self.axis.fitted
        columns = {at: fitted.inputs.columns[at] for at in by_name(fitted) if at not in (self.axis.at, fitted.unit)}
        return {at: column for at, column in columns.items() if column.levels or at in fitted.scaling.varying_columns}

    @property
    def _percent(self) -> str:
        return f"{100 * self.level:g}%"

    def _summary(self, x: np.ndarray, output: int) -> np.ndarray:
        return mean_and_band(self.axis.fitted, x, self.level)[:, output]

    def _forecasts(self, x: np.ndarray, output: int) -> pd.DataFrame:
        values = self._summary(x, output)
        widths = values[:, 2] - values[:, 1]
        # The rows share their digits, unless a width is of another order.
        digits = np.maximum(np.maximum(widths.min() / 5, widths / 500), 1e-9 * np.abs(values[:, 0]))
        rows = [[number(one, within) for one in row] for row, within in zip(values, digits, strict=True)]
        return pd.DataFrame([(m, f"{a} to {b}") for m, a, b in rows], columns=["forecast", f"{self._percent} interval"])

    def _when(self, quantiles: np.ndarray) -> tuple[str, str, float]:
        """The median and the interval in words, and how finely they are given."""
        lower, median, upper = quantiles
        within = np.inf if np.isinf(median) else min(median - lower, upper - median) / 5
        within = within or (self.axis.high - self.axis.low) / 1000
        first, middle, last = (position(self.axis, v, within) if np.isfinite(v) else "" for v in quantiles)
        return middle, f"{first} to {last}" if last else f"{first} or later" if first else "", within

    def _crossing_sentences(self, name: str, passage: Crossing) -> list[str]:
        axis, (lower, median, _) = self.axis, passage.quantiles[0]
        limit, chance = f"{passage.limit:.12g}", passage.table["probability"].iloc[0]
        by = named(axis, passage.stop, (passage.stop - axis.high) / 20)
        earlier = []
        if np.isfinite(before := passage.earlier[0]):
            earlier = [f"That is for the latest cycle: it had reached {limit} before, at {named(axis, before)}."]
        if np.isinf(median):
            odds = f"{chance:.0%}" if chance >= 0.01 else "under 1%"
            early = f" It could come as early as {named(axis, lower)}." if np.isfinite(lower) else ""
            return [
                f"{name} is not expected to reach {limit}{' again' * bool(earlier)}.",
                f"The chance that it does by {by} is {odds}.{early}",
                f"It is {SIDES[passage.side[0]]} {limit} where the data end.",
                *earlier,
            ]
        _, interval, within = self._when(passage.quantiles[0])
        verb = ("next reaches", "last reached") if earlier else ("first reaches", "first reached")
        when = f"{self._about(median, within)} ({self._percent} interval: {interval})"
        doubt = [f"The chance that it has not by {by} is {1 - chance:.0%}."] * bool(chance < 0.99)
        return [f"{name} {verb[int(median <= axis.high)]} {limit} {when}.", *earlier, *doubt]

    def _about(self, value: float, within: float) -> str:
        lead = "around" if self.axis.column.kind == "date" else f"when {self.axis.column.name} is about"
        return f"{lead} {position(self.axis, value, within)}"

    def _of_kind(self, labels: str) -> str:
        """Such as "pump 7", unless the label already says so."""
        kind = str(self._unit.name)
        return labels if labels.casefold().startswith(kind.casefold()) else f"{kind} {labels}"

    def _some(self, labels: list[str], which: np.ndarray) -> str:
        """A few of the units by name, and the verb "have" to go with them."""
        some = [labels[at] for at in np.flatnonzero(which)]
        more = f" and {len(some) - UNITS_NAMED:,} more" * (len(some) > UNITS_NAMED)
        return f"{self._of_kind(', '.join(some[:UNITS_NAMED]))}{more} {'has' if len(some) == 1 else 'have'}"

    def _fleet_sentences(self, passage: Crossing, labels: list[str], left: np.ndarray, first: int) -> list[str]:
        limit, sentences = f"{passage.limit:.12g}", []
        if past := (left <= 0).any():
            sentences.append(f"{self._some(labels, left <= 0)} already reached {limit}.")
        if np.isinf(left).all():
            sentences.append(f"Every unit is {SIDES[passage.side[0]]} {limit} at its last row.")
        if 0 < left[first] < np.inf:
            _, interval, within = self._when(passage.quantiles[first])
            unit = f"Of the others, {labels[first]}" if past else self._of_kind(labels[first])
            sentences.append(
                f"{unit} has the least life left: it reaches "
                f"{limit} {self._about(passage.quantiles[first, 1], within)} ({self._percent} interval: {interval})."
            )
        if (again := np.isfinite(passage.earlier) & (left > 0)).any():
            sentences.append(
                f"{self._some(labels, again)} been past {limit} before; only the latest cycle counts here."
            )
        due, never = (passage.quantiles[:, 1] <= self.to).sum(), np.isinf(left).sum()
        doubt = f", and {never:,} may never" * bool(never)
        count = f"{due:,} of the {len(labels):,} units should have reached {limit} by {named(self.axis, self.to)}"
        return [*sentences, f"{count}{doubt}."]

    def _crossing_columns(self, passage: Crossing, left: np.ndarray) -> pd.DataFrame:
        rows = []
        for quantiles, life, past in zip(passage.quantiles, left, passage.past, strict=True):
            middle, interval, within = ("already past it", "", 0.0) if past else self._when(quantiles)
            amount = "" if not 0 < life < np.inf else number(life, within)
            amount = time_span(life) if amount and self.axis.column.kind != "number" else amount
            rows.append(("none" if life <= 0 else amount, middle or "not expected", interval))
        titles = ["life left", f"reaches {passage.limit:.12g} at", f"{self._percent} interval"]
        return pd.DataFrame(rows, columns=titles)

    def _finding(self, verdict: Verdict, edge: float, value: float) -> str:
        axis = self.axis
        return INSIDE if axis.low <= value <= edge else verdict.finding(axis, np.clip(value, axis.low, edge), value)

    def _caution(self, verdict: Verdict, what: str, edge: float, value: float) -> tuple[str, bool]:
        axis = self.axis
        if np.isinf(value):
            return "", False
        if (finding := self._finding(verdict, edge, value)) == INSIDE:
            return f"{what} lies within the data.", True
        distance = span(axis, axis.distance(np.clip(value, axis.low, edge), value))
        distance += f" (in {axis.column.name})" * (axis.column.kind == "number" and not axis.logarithmic)
        data = "the unit's last row" if self.is_fleet else "the data"
        return f"{what} lies {distance} past {data}, {CAUTIONS[finding]}.", finding == HELD


def _default_end(axis: Axis, passage: Crossing | None) -> float:
    """A round value, and far enough to show the crossing."""
    end = axis.past(0, DEFAULT_RANGES)[1]
    if axis.continuous:
        end = min(end, axis.high + DEFAULT_STEPS * axis.resolution(0))
    if passage and len(arrived := passage.quantiles[np.isfinite(passage.quantiles[:, 1])]):
        _, median, upper = np.quantile(arrived, 0.75, axis=0, method="inverted_cdf")
        end = max(end, min(upper, axis.moved(median, axis.distance(axis.high, median))))
    if axis.column.kind == "date":
        own = axis.steps(axis.high, end + 1.2 * np.median(np.diff(axis.seen)), 10**5)
        return float(own[-1] if own is not None and own[-1] > axis.high else axis.snapped(np.array([end]))[0])
    digit = 10 ** np.floor(np.log10(end if axis.logarithmic else (end - axis.high) / 2))
    end = float(np.ceil(end / digit) * digit)
    steps = axis.steps_around(end, end)
    return end if steps is None else float(steps[steps > end - 1e-9 * (end - axis.low)][0])


def _table_values(axis: Axis, to: float) -> np.ndarray:
    """A few round values, or the data's own steps, from the data out to `to`."""
    edge = float(np.clip(to, axis.low, axis.high))
    if edge == to:
        return np.array([to])
    ends = sorted([edge, to])
    values = axis.steps(ends[0], ends[1], 10**5) if axis.column.kind == "date" else None
    if values is not None:
        values = values[:: int(np.sign(to - edge))][1:]
        values = values[:: -max(-(-len(values) // TABLE_ROWS), 1)][::-1]
        values = values[:-1] if len(values) and abs(to - values[-1]) < np.median(np.diff(axis.seen)) else values
    elif axis.logarithmic:
        values = np.unique([float(f"{value:.1g}") for value in axis.spaced(edge, to, TABLE_ROWS + 1)])
    elif axis.column.kind != "date":
        unit = time_unit(axis.high)[1] if axis.column.kind == "duration" else 1
        ticks = MaxNLocator(TABLE_ROWS, steps=[1, 2, 5, 10]).tick_values(ends[0] / unit, ends[1] / unit)
        values = unit * np.asarray(ticks)
    else:
        values = np.linspace(edge, to, TABLE_ROWS + 1)
    values, slack = np.unique(axis.snapped(values)), 1e-6 * axis.distance(edge, to)
    values = values[(ends[0] + slack < values) & (values < ends[1] - slack)]
    return np.append(values[np.argsort(np.abs(values - edge))], to)
