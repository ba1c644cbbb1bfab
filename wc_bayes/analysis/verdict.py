"""What a rolling backtest shows at each end of the data, and its verdict in words for someone outside the field."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wc_bayes.analysis import wording
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.chance import backtest_checks
from wc_bayes.analysis.panels import sharing_in_words, to_look_at
from wc_bayes.analysis.scores import covered
from wc_bayes.fitting.fitted import Fitted

# Coverage this far under its level is a shortfall that matters.
SHORTFALL = 0.1
# A shortfall is a failure if intervals that hold would show it this seldom. It is small, as there are several bands.
CHANCE = 0.005
# A band has failed outright if this share of its rows, and this many, lay outside even the 99.9% interval.
GROSS_LEVEL, GROSS_SHARE, GROSS_ROWS = 0.999, 0.08, 3
# The intervals have held only if the data rule out a coverage this far under their level, over this many stretches.
DOUBT, LEAST_STRETCHES = 0.25, 1.9
# Those two margins are for intervals that should miss this often, or more. They shrink in step with a rarer miss.
USUAL_MISS = 0.1
# The normal score of a 90% range.
SCORE = 1.645
# Steps that differ by less than this, as months do, count as equal.
SLACK = 1.12
# In doublings.
SLIVER = 0.3

HELD, FEW, SHORT, FAILED, UNCHECKED = "held", "few checks", "fell short", "failed", "unchecked"
# Fewer distinct held-out rows at an end, or fewer cuts, support no verdict.
LEAST_ROWS = 10
LEAST_CUTS = 2
# A unit is named if its errors were this many times those of its own straight line.
FAR_WORSE = 3


class Evidence(NamedTuple):
    """What a verdict rests on, as a sentence names all of it, and one of it."""

    title: str
    one: str


BACKTESTS, TEST_ROWS = Evidence("backtests", "backtest"), Evidence("test rows", "test row")


class Band(NamedTuple):
    """Forecasts as far as `distance` past their origins, and farther than the band before."""

    distance: float
    coverage: float
    at_least: float
    at_most: float
    checks: float
    finding: str


class End(NamedTuple):
    """`axis` is None for the distance from an anchor. `line_ratio` is the model's CRPS over a straight line's."""

    name: str
    axis: Axis | None
    side: str
    bands: list[Band]
    cuts: int
    rows: int
    line_ratio: float

    @property
    def held(self) -> list[Band]:
        """The bands from the data outward, as long as the intervals held."""
        return self.bands[: next((at for at, band in enumerate(self.bands) if band.finding != HELD), None)]

    @property
    def failure(self) -> Band | None:
        return next((band for band in self.bands if band.finding == FAILED), None)

    @property
    def coverage(self) -> float:
        return _coverage(self.bands)

    def finding(self, distance: float) -> str:
        """What the backtests say of a forecast this far out. A nearer failure or doubt still stands."""
        reached = next((at + 1 for at, band in enumerate(self.bands) if distance <= 1.001 * band.distance), None)
        findings = [band.finding for band in self.bands[:reached]] + [UNCHECKED] * (reached is None)
        return next(finding for finding in (FAILED, UNCHECKED, SHORT, FEW, HELD) if finding in findings)


def weigh_end(rows: pd.DataFrame, axis: Axis | None, level: float, looks: int = 1) -> End:
    """From one output's rows at one end of one input. Among several `looks`, as at units, chance explains more."""
    name, side = rows["input"].iloc[0], rows["side"].iloc[0]
    origin, distance = rows["origin"].to_numpy(), rows["distance"].to_numpy()
    sign = 1 if side == "upper" else -1
    if axis is not None and axis.logarithmic:
        origin, distance = np.log(origin), axis.distance(origin, origin + sign * distance)
    rows = rows.assign(origin=sign * origin, distance=distance)
    origins = np.unique(origin)
    stride = np.median(np.diff(origins)) if len(origins) > 1 else distance.max()
    doublings = np.log2(distance / stride / SLACK)
    # A sliver at the far end joins the band before it.
    doublings = np.ceil(doublings).clip(0, max(np.ceil(doublings.max() - SLIVER), 0))
    # Two forecasts that are both right to within rounding are as good as each other.
    errors = rows.groupby("origin")[["crps", "line_crps"]].mean() + 1e-11 * rows["y"].abs().max() + 1e-100
    ratio = float(np.exp(np.log(errors["crps"] / errors["line_crps"]).mean()))
    bands = [_band(part, level, CHANCE / looks) for _, part in rows.groupby(doublings)]
    return End(name, axis, side, bands, len(origins), rows.index.nunique(), ratio)


def falls_short(coverage: float, level: float) -> bool:
    return bool(coverage < level - _margin(level) * SHORTFALL)


def _coverage(bands: list[Band]) -> float:
    return float(np.average([band.coverage for band in bands], weights=[band.checks for band in bands]))


def _margin(level: float) -> float:
    return min(round((1 - level) / USUAL_MISS, 9), 1)


def _band(rows: pd.DataFrame, level: float, chance: float) -> Band:
    """Each origin counts equally."""
    _, which, sizes = np.unique(rows["origin"], return_inverse=True, return_counts=True)
    (count, stretches), gross = backtest_checks(rows), ~covered(rows, GROSS_LEVEL)
    coverage, gross_share = (float(np.average(one, weights=1 / sizes[which])) for one in (covered(rows, level), gross))
    # Wilson's interval.
    centre = (count * coverage + SCORE**2 / 2) / (count + SCORE**2)
    half = SCORE * np.sqrt(count * coverage * (1 - coverage) + SCORE**2 / 4) / (count + SCORE**2)
    if gross_share > GROSS_SHARE and rows.index[gross].nunique() >= GROSS_ROWS:
        finding = FAILED
    elif falls_short(coverage, level):
        # The binomial's tail, for a count that need not be whole.
        finding = FAILED if special.betainc(count * (1 - coverage), count * coverage + 1, 1 - level) < chance else SHORT
    else:
        finding = HELD if centre - half > level - _margin(level) * DOUBT and stretches >= LEAST_STRETCHES else FEW
    return Band(float(rows["distance"].max()), coverage, max(centre - half, 0), min(centre + half, 1), count, finding)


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
    evidence: Evidence = BACKTESTS
    level: float = 0.9

    def has_failed(self, unit: float | None) -> bool:
        """Whether the backtests failed for the unit with this code."""
        return unit is not None and int(unit) in self.units and self.units[int(unit)].failure is not None

    def of_unit(self, unit: int) -> str:
        """The finding on all of a unit's rows together."""
        end = self.units[unit]
        if end.failure or falls_short(end.coverage, self.level):
            return FAILED if end.failure else SHORT
        return HELD if end.rows >= LEAST_ROWS else FEW

    def finding(self, axis: Axis, edge: float, value: float, unit: int | None = None) -> str:
        """What the backtests say of a forecast at `value`, from data that end at `edge`. A unit's own doubt stands."""
        own = self.of_unit(unit) if unit is not None and unit in self.units and value > edge else HELD
        side = "upper" if value > edge else "lower"
        ends = (end for end in self.ends if (end.name, end.side) == (axis.column.name, side) and end.axis)
        found = next((end.finding(axis.distance(edge, value)) for end in ends), UNCHECKED)
        return own if own == FAILED or (own == SHORT and found in (HELD, FEW)) else found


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
        ends = _ends(fitted, rows[~np.isin(fitted.unit_of(fitted.x[rows.index]), failing)], test.level, main[0])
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
    # Along dates, a failure past the range of another input says nothing against forecasts within that range.
    dated = main[0].axis is not None and main[0].axis.column.kind == "date"
    drivers = [end for end in ends if dated and end not in main and end.failure]
    status, headline = _headline([end for end in ends if end not in drivers])
    if fitted.scaling.groups:
        status = "failed" if failing else status
        headline = _of_panel(fitted, rows, output, ends, len(units), failing, apart)
        sentences[-1:-1] = _panel_sentences(fitted, fitted.output_names.index(output))
    elif failing:
        others = (
            f" For the other units, {headline[0].lower()}{headline[1:].replace(' in the backtests', '', 1)}" * apart
        )
        status, headline = (
            "failed",
            f"The model failed in the backtests for {wording.units_named(fitted, failing)}.{others}",
        )
    if drivers:
        status = "unclear" if status == "held" else status
        headline += f" Do not rely on forecasts past {_where(drivers)}, where the backtests failed."
    return Verdict(status, headline, sentences, ends, units, apart, level=test.level)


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
        near = len(failed) == 1 and failed[0].held
        but = f" Its intervals held only {_as_far_as(failed[0], near[-1].distance)}." if near else ""
        return "failed", f"The model failed in the backtests, at {_where(failed)}.{but}"
    if ends[0].held:
        return "held", f"The intervals held in the backtests, {_reach([e for e in ends if e.name == ends[0].name])}."
    return "unclear", "The backtests do not settle whether the intervals hold."


def _where(ends: list[End]) -> str:
    return " and ".join(f"the {end.side} end of {end.name}" for end in ends)


def _of_panel(
    fitted: Fitted, rows: pd.DataFrame, output: str, ends: list[End], judged: int, failing: list[int], apart: bool
) -> str:
    """How far ahead the forecasts can be used, for how many series, and how far off they were."""
    end, named = ends[0], failing and wording.units_named(fitted, failing)
    reach = (end.held or end.bands[:1])[-1].distance
    rows = rows[(rows["input"] == end.name) & (rows["side"] == end.side) & (rows["distance"] <= 1.001 * reach)]
    sums = pd.DataFrame({"error": (rows["y"] - rows["mean"]).abs(), "y": rows["y"].abs()})
    sums = sums.groupby(fitted.unit_of(fitted.x[rows.index])).mean()
    if (fitted.y >= 0).all() and sums["y"].any():
        share = float((sums["error"] / sums["y"])[sums["y"] > 0].median())
        off = f"{share:.0%}" if share >= 0.01 else "under 1%"
    else:
        off = wording.number(float(f"{sums['error'].median():.2g}"))
    typical = f"a typical forecast was off by {off}"
    if failing and not apart:
        return f"Do not rely on these forecasts of {output}: they failed in the backtests for {named}."
    but = f" Do not rely on {named}, which failed in the backtests." if failing else ""
    if end.held:
        count = f"{judged - len(failing):,} of the {judged:,}" if failing else f"all {judged:,}"
        tested = " that were tested" * bool(fitted.units and judged < fitted.units.count)
        farther = ", but no farther" * bool(end.failure)
        return (
            f"Forecasts of {output} can be relied on up to {out_to(end, reach)} for {count} series{tested}"
            f"{farther}; {typical}.{but}"
        )
    if end.failure:
        return f"Do not rely on the intervals for {output}: they failed in the backtests, where {typical}."
    return f"Up to {out_to(end, reach)}, {typical}, but the backtests are too few to vouch for the intervals.{but}"


def _panel_sentences(fitted: Fitted, output: int) -> list[str]:
    odd = to_look_at(fitted, output)
    shared = f"The series have this much of each part in common: {sharing_in_words(fitted, output)}."
    return [shared, *[f"Worth a look: {'; '.join(odd)}."] * bool(odd)]


def _by_unit(fitted: Fitted, rows: pd.DataFrame, end: End, level: float) -> dict[int, End]:
    if fitted.units is None:
        return {}
    rows = rows[(rows["input"] == end.name) & (rows["side"] == end.side)]
    codes = fitted.unit_of(fitted.x[rows.index])
    return {
        code: weigh_end(rows[codes == code], end.axis, level, len(set(codes))) for code in sorted(set(codes.tolist()))
    }


def _unit_sentences(fitted: Fitted, units: Mapping[int, End]) -> list[str]:
    if not (units and fitted.units):
        return []
    failing = sum(end.failure is not None for end in units.values())
    count, unjudged = f"{failing:,}" if failing else "none", fitted.units.count - len(units)
    lacking = "were not tested" if fitted.scaling.groups and len(fitted.x) < fitted.n_rows else "had no rows to hide"
    sentences = [
        f"Judged one by one, the forecast failed for {count} of the {len(units):,} units"
        + f", and {unjudged:,} more {lacking}" * bool(unjudged)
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


def out_to(end: End, distance: float) -> str:
    timed = end.axis is not None and (end.axis.column.kind != "number" or wording.counted_in(end.axis))
    return f"{distance_in_words(end, distance)} {'ahead' if timed and end.side == 'upper' else 'beyond the data'}"


def _reach(ends: list[End]) -> str:
    """How far past the data, and to what value that comes. A fleet's units each end at a value of their own."""
    first, axis = ends[0], ends[0].axis
    if axis is None:
        return f"up to {out_to(first, first.held[-1].distance)}"
    if axis.fitted.units is not None and first.side == "upper" and axis.column.kind == "number":
        past = "row" if wording.counted_in(axis) else axis.column.name
        return f"up to {distance_in_words(first, first.held[-1].distance)} past a unit's last {past}"
    return ", and ".join(_as_far_as(end, end.held[-1].distance) for end in ends if end.held)


def _as_far_as(end: End, distance: float) -> str:
    """Such as "up to 26 days ahead, which is as far as days = 126"."""
    axis, upper = end.axis, end.side == "upper"
    if axis is None:
        return f"up to {out_to(end, distance)}"
    value = axis.moved(axis.high, distance) if upper else axis.moved(axis.low, -distance)
    where = wording.position(axis, value)
    where = where if axis.column.kind == "date" else f"{axis.column.name} = {where}"
    way = out_to(end, distance) if upper else f"{distance_in_words(end, distance)} below the data"
    return f"up to {way}, which is as far as {where}"


def _account(end: End, level: float) -> str:
    """How far the intervals held at one end, and what came after."""
    held, rest = end.held, end.bands[len(end.held) :]
    parts = []
    if held:
        coverage = _coverage(held)
        parts.append(f"held {coverage:.0%} of the time, up to {out_to(end, held[-1].distance)}.")
    lead = "They " if held else ""
    if failure := end.failure:
        parts.append(
            f"{lead}failed at {out_to(end, failure.distance)}, where they held {failure.coverage:.0%} of the time"
            + (", and some rows lay far outside." if failure.at_most > level else ".")
            + f" Do not rely on forecasts {'that far ' if held else ''}past this end."
        )
    elif rest:
        worst = next((band for band in rest if band.finding == SHORT), None)
        coverage = _coverage(rest)
        seen = (
            f"held only {worst.coverage:.0%} of the time at {out_to(end, worst.distance)}, perhaps by chance."
            if worst
            else f"held {coverage:.0%} of the time as far as {out_to(end, rest[-1].distance)}, but on too few "
            "independent checks to be sure."
        )
        parts.append(("Farther out, they " if held else "") + seen)
    ending = "" if end.failure else f" Nothing was checked farther than {out_to(end, end.bands[-1].distance)}."
    return f"At the {end.side} end of {end.name}, the {100 * level:g}% intervals {' '.join(parts)}{ending}"


def _against_line(ratio: float, fitted: Fitted) -> str:
    line = "a straight line" + " for each unit" * (fitted.units is not None)
    if 0.9 < ratio < 1.1:
        return f"Its forecasts were about as good as those of {line}."
    if ratio < 1:
        share = f"{ratio:.0%}" if ratio >= 0.01 else "under 1%"
        return f"{'On the whole it' if fitted.units else 'It'} beat {line}: its errors were {share} of the line's."
    return f"{line.capitalize()} did better: the model's errors were {ratio:,.1f} times the line's."
