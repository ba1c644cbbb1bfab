"""A rolling backtest's verdict, in words for someone outside the field."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis import wording
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.evidence import FAILED, SHORT, UNCHECKED, End, weigh_end
from wc_bayes.fitting.fitted import Fitted

# Fewer distinct held-out rows at an end, or fewer cuts, support no verdict.
LEAST_ROWS = 10
LEAST_CUTS = 2
# A unit is named if its errors were this many times those of its own straight line.
FAR_WORSE = 3


class Verdict(NamedTuple):
    """`status` is "held", "failed", "unclear" or "too little data". The first of the `ends` matters most.

    `units` has that end for each unit of a fleet that had rows to hide, under its code. With `apart`, the `ends`
    leave out the units that failed.
    """

    status: str
    headline: str
    sentences: list[str]
    ends: list[End]
    units: Mapping[int, End] = MappingProxyType({})
    apart: bool = False

    def has_failed(self, unit: float | None) -> bool:
        """Whether the backtests failed for the unit with this code."""
        return unit is not None and int(unit) in self.units and self.units[int(unit)].failure is not None

    def finding(self, axis: Axis, edge: float, value: float, unit: int | None = None) -> str:
        """What the backtests say of a forecast at `value`, from data that end at `edge`. A unit's failure stands."""
        if self.has_failed(unit) and value > edge:
            return FAILED
        side = "upper" if value > edge else "lower"
        ends = (end for end in self.ends if (end.name, end.side) == (axis.column.name, side) and end.axis)
        return next((end.finding(axis.distance(edge, value)) for end in ends), UNCHECKED)


def judge(fitted: Fitted, test: Backtest, output: str) -> Verdict:
    """The verdict on one output of `rolling_backtest`."""
    rows = test.rows[test.rows["output"] == output] if "output" in test.rows else test.rows
    ends = _ends(fitted, rows, test.level)
    main = [end for end in ends if end.name == ends[0].name]
    failed = [end for end in ends if end.failure]
    if not failed and not any(end.rows >= LEAST_ROWS and end.cuts >= LEAST_CUTS for end in main):
        count = max((end.rows for end in main), default=0)
        text = (
            f"{'No rows' if not count else 'Only 1 row' if count == 1 else f'Only {count} rows'} could be hidden and "
            f"then predicted from the rest. A verdict needs at least {LEAST_ROWS}, hidden in {LEAST_CUTS} or more "
            "tries. Nothing here vouches for any forecast beyond the data."
        )
        return Verdict("too little data", "There is too little data to judge.", [text], [])
    skipped = sum("skipped" in note for note in test.notes)
    units, tries = _by_unit(fitted, rows, main[0], test.level), sum(end.cuts for end in ends)
    failing = [code for code, end in units.items() if end.failure]
    # Where only a few units failed, the others are judged by their own rows.
    if apart := 0 < len(failing) < len(units) / 2:
        ends = _ends(fitted, rows[~np.isin(fitted.x[rows.index, fitted.unit], failing)], test.level, main[0])
        main = [end for end in ends if end.name == ends[0].name]
    sentences = [
        f"We hid the outer rows, fitted the model again without them, and predicted them, "
        f"{tries} times{f' ({skipped} more could not be run)' if skipped else ''}.",
        *_unit_sentences(fitted, units),
        *["What follows is for the units that did not fail."] * apart,
        *(_account(end, test.level) for end in ends if end in main or end.failure or end.bands[0].finding == SHORT),
        _against_line(float(np.exp(np.mean(np.log([end.line_ratio for end in main])))), fitted),
        "No backtest can see a change that has left no trace in the data.",
    ]
    status, headline = _headline(ends)
    if failing:
        others = (
            f" For the other units, {headline[0].lower()}{headline[1:].replace(' in the backtests', '', 1)}" * apart
        )
        status, headline = (
            "failed",
            f"The model failed in the backtests for {wording.units_named(fitted, failing)}.{others}",
        )
    return Verdict(status, headline, sentences, ends, units, apart)


def _ends(fitted: Fitted, rows: pd.DataFrame, level: float, first: End | None = None) -> list[End]:
    by_distance = fitted.scaling.radial is not None and len(fitted.scaling.varying) > 1
    ends = [
        weigh_end(part, None if by_distance else Axis.named(fitted, str(name)), level)
        for (name, _), part in (rows.groupby(["input", "side"], sort=False) if len(rows) else [])
    ]
    return ends if first is None else sorted(ends, key=lambda end: (end.name, end.side) != (first.name, first.side))


def _headline(ends: list[End]) -> tuple[str, str]:
    """With its status."""
    if failed := [end for end in ends if end.failure]:
        where = " and ".join(f"the {end.side} end of {end.name}" for end in failed)
        near = len(failed) == 1 and failed[0].held
        but = f" Its intervals held only up to {_out_to(failed[0], near[-1].distance)}." if near else ""
        return "failed", f"The model failed in the backtests, at {where}.{but}"
    if ends[0].held:
        return "held", f"The intervals held in the backtests, {_reach([e for e in ends if e.name == ends[0].name])}."
    return "unclear", "The backtests do not settle whether the intervals hold."


def _by_unit(fitted: Fitted, rows: pd.DataFrame, end: End, level: float) -> dict[int, End]:
    if fitted.unit is None:
        return {}
    rows = rows[(rows["input"] == end.name) & (rows["side"] == end.side)]
    codes = fitted.x[rows.index, fitted.unit].astype(int)
    return {
        code: weigh_end(rows[codes == code], end.axis, level, len(set(codes))) for code in sorted(set(codes.tolist()))
    }


def _unit_sentences(fitted: Fitted, units: Mapping[int, End]) -> list[str]:
    if not units:
        return []
    failing = sum(end.failure is not None for end in units.values())
    unjudged = len(fitted.inputs.columns[fitted.unit or 0].levels) - len(units)
    sentences = [
        f"Judged one by one, {f'{failing:,}' if failing else 'none'} of the {len(units):,} units failed"
        + f", and {unjudged:,} more had no rows to hide" * bool(unjudged)
        + "."
    ]
    if worse := sorted(
        (c for c, end in units.items() if end.line_ratio > FAR_WORSE), key=lambda c: -units[c].line_ratio
    ):
        sentences.append(
            f"For {wording.units_named(fitted, worse)}, a straight line did far better: the model's errors were "
            f"{'up to ' * (len(worse) > 1)}{units[worse[0]].line_ratio:,.1f} times the line's."
        )
    return sentences


def distance_in_words(end: End, distance: float) -> str:
    return wording.number(distance) if end.axis is None else wording.span(end.axis, distance)


def _out_to(end: End, distance: float) -> str:
    timed = end.axis is not None and (end.axis.column.kind != "number" or wording.counted_in(end.axis))
    return f"{distance_in_words(end, distance)} {'ahead' if timed and end.side == 'upper' else 'beyond the data'}"


def _reach(ends: list[End]) -> str:
    """In time or along a fleet's paths, a distance. Otherwise the values that it comes to."""
    first, axis = ends[0], ends[0].axis
    if axis is None or axis.column.kind != "number":
        return f"up to {_out_to(first, first.held[-1].distance)}"
    if axis.fitted.unit is not None and first.side == "upper":
        past = "row" if wording.counted_in(axis) else axis.column.name
        return f"up to {distance_in_words(first, first.held[-1].distance)} past a unit's last {past}"
    reached = [
        f"up to {wording.named(axis, axis.moved(axis.high, end.held[-1].distance))}"
        if end.side == "upper"
        else f"down to {wording.named(axis, axis.moved(axis.low, -end.held[-1].distance))}"
        for end in ends
        if end.held
    ]
    return f"far enough for forecasts {' and '.join(reached)}"


def _account(end: End, level: float) -> str:
    """How far the intervals held at one end, and what came after."""
    held, rest = end.held, end.bands[len(end.held) :]
    parts = []
    if held:
        coverage = np.average([band.coverage for band in held], weights=[band.checks for band in held])
        parts.append(f"held {coverage:.0%} of the time, up to {_out_to(end, held[-1].distance)}.")
    lead = "They " if held else ""
    if failure := end.failure:
        parts.append(
            f"{lead}failed at {_out_to(end, failure.distance)}, where they held {failure.coverage:.0%} of the time"
            + (", and some rows lay far outside." if failure.at_most > level else ".")
            + f" Do not rely on forecasts {'that far ' if held else ''}past this end."
        )
    elif rest:
        worst = next((band for band in rest if band.finding == SHORT), None)
        coverage = np.average([band.coverage for band in rest], weights=[band.checks for band in rest])
        seen = (
            f"held only {worst.coverage:.0%} of the time at {_out_to(end, worst.distance)}, perhaps by chance."
            if worst
            else f"held {coverage:.0%} of the time as far as {_out_to(end, rest[-1].distance)}, but on too few "
            "independent checks to be sure."
        )
        parts.append(("Farther out, they " if held else "") + seen)
    ending = "" if end.failure else f" Nothing was checked farther than {_out_to(end, end.bands[-1].distance)}."
    return f"At the {end.side} end of {end.name}, the {100 * level:g}% intervals {' '.join(parts)}{ending}"


def _against_line(ratio: float, fitted: Fitted) -> str:
    line = "a straight line" + " for each unit" * (fitted.unit is not None)
    if 0.9 < ratio < 1.1:
        return f"Its forecasts were about as good as those of {line}."
    if ratio < 1:
        share = f"{ratio:.0%}" if ratio >= 0.01 else "under 1%"
        return f"It beat {line}: its errors were {share} of the line's."
    return f"{line.capitalize()} did better: the model's errors were {ratio:,.1f} times the line's."
