"""A rolling backtest's verdict, in words for someone outside the field."""

from typing import NamedTuple

import numpy as np

from wc_bayes.analysis import wording
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.evidence import SHORT, UNCHECKED, End, weigh_end
from wc_bayes.fitting.fitted import Fitted

# Fewer distinct held-out rows at an end, or fewer cuts, support no verdict.
LEAST_ROWS = 10
LEAST_CUTS = 2


class Verdict(NamedTuple):
    """`status` is "held", "failed", "unclear" or "too little data". The first of the `ends` matters most."""

    status: str
    headline: str
    sentences: list[str]
    ends: list[End]

    def finding(self, axis: Axis, edge: float, value: float) -> str:
        """What the backtests say of a forecast at `value`, from data that end at `edge`."""
        side = "upper" if value > edge else "lower"
        ends = (end for end in self.ends if (end.name, end.side) == (axis.column.name, side) and end.axis)
        return next((end.finding(axis.distance(edge, value)) for end in ends), UNCHECKED)


def judge(fitted: Fitted, test: Backtest, output: str) -> Verdict:
    """The verdict on one output of `rolling_backtest`."""
    rows = test.rows[test.rows["output"] == output] if "output" in test.rows else test.rows
    by_distance = fitted.scaling.radial is not None and len(fitted.scaling.varying) > 1
    ends = [
        weigh_end(part, None if by_distance else Axis.named(fitted, str(name)), test.level)
        for (name, _), part in (rows.groupby(["input", "side"], sort=False) if len(rows) else [])
    ]
    main = [end for end in ends if end.name == ends[0].name]
    failed = [end for end in ends if end.failure]
    if not failed and not any(end.rows >= LEAST_ROWS and end.cuts >= LEAST_CUTS for end in main):
        text = (
            f"Only {max((end.rows for end in main), default=0)} rows could be hidden at an end of the data, and a "
            f"verdict needs at least {LEAST_ROWS}, from {LEAST_CUTS} or more cuts. Nothing here vouches for any "
            "forecast beyond the data."
        )
        return Verdict("too little data", "There is too little data to judge.", [text], [])
    skipped = sum("skipped" in note for note in test.notes)
    sentences = [
        f"We hid the outer rows, fitted the model again without them, and predicted them, "
        f"{sum(end.cuts for end in ends)} times{f' ({skipped} more could not be run)' if skipped else ''}.",
        *(_account(end, test.level) for end in ends if end in main or end.failure or end.bands[0].finding == SHORT),
        _against_line(float(np.exp(np.mean(np.log([end.line_ratio for end in main])))), fitted),
        "No backtest can see a change that has left no trace in the data.",
    ]
    if failed:
        where = " and ".join(f"the {end.side} end of {end.name}" for end in failed)
        near = len(failed) == 1 and failed[0].held
        but = f" Its intervals held only up to {_out_to(failed[0], near[-1].distance)}." if near else ""
        return Verdict("failed", f"The model failed in the backtests, at {where}.{but}", sentences, ends)
    if main[0].held:
        return Verdict("held", f"The intervals held in the backtests, {_reach(main)}.", sentences, ends)
    return Verdict("unclear", "The backtests do not settle whether the intervals hold.", sentences, ends)


def distance_in_words(end: End, distance: float) -> str:
    return wording.number(distance) if end.axis is None else wording.span(end.axis, distance)


def _out_to(end: End, distance: float) -> str:
    timed = end.axis is not None and end.axis.column.kind != "number" and end.side == "upper"
    return f"{distance_in_words(end, distance)} {'ahead' if timed else 'out'}"


def _reach(ends: list[End]) -> str:
    """In time or along a fleet's paths, a distance. Otherwise the values that it comes to."""
    first, axis = ends[0], ends[0].axis
    if axis is None or axis.column.kind != "number":
        return f"up to {_out_to(first, first.held[-1].distance)}"
    if axis.fitted.unit is not None and first.side == "upper":
        return (
            f"for {axis.column.name} up to {distance_in_words(first, first.held[-1].distance)} past a unit's last row"
        )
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
            f"{lead}failed by {_out_to(end, failure.distance)}, where they held {failure.coverage:.0%} of the time"
            + (", and some rows lay far outside." if failure.at_most > level else ".")
            + f" Do not rely on forecasts {'that far ' if held else ''}past this end."
        )
    elif rest:
        worst = next((band for band in rest if band.finding == SHORT), None)
        coverage = np.average([band.coverage for band in rest], weights=[band.checks for band in rest])
        seen = (
            f"fell short by {_out_to(end, worst.distance)}, holding {worst.coverage:.0%}, perhaps by chance."
            if worst
            else f"held {coverage:.0%} of the time as far as {_out_to(end, rest[-1].distance)}, but on too few "
            "independent checks to be sure."
        )
        parts.append(("Farther out, they " if held else "") + seen)
    ending = "" if end.failure else f" Past {_out_to(end, end.bands[-1].distance)} there is no evidence."
    return f"At the {end.side} end of {end.name}, the {100 * level:g}% intervals {' '.join(parts)}{ending}"


def _against_line(ratio: float, fitted: Fitted) -> str:
    line = "a straight line" + " for each unit" * (fitted.unit is not None)
    if 0.9 < ratio < 1.1:
        return f"Its forecasts were about as good as those of {line}."
    if ratio < 1:
        share = f"{ratio:.0%}" if ratio >= 0.01 else "under 1%"
        return f"It beat {line}: its errors were {share} of the line's."
    return f"{line.capitalize()} did better: the model's errors were {ratio:,.1f} times the line's."
