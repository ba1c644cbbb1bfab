"""The answers on a page that add up over the units: a panel's totals, and the failures to come in a fleet."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import read_held, rows_until
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.failures import count_failures, farthest_span, read_within
from wc_bayes.analysis.new_rows import NewRows
from wc_bayes.analysis.paths import Paths
from wc_bayes.analysis.periods import partly_covered, periods_of, straddles
from wc_bayes.analysis.totals import STATISTICS, sums
from wc_bayes.analysis.training_rows import fixed_in_units, is_destructive
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import amount, exactly, further, named, number, span
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.report import phrases
from wc_bayes.report.question import Question
from wc_bayes.report.rendering import STEPS_SHOWN, PageTable, table

# The calendar's periods: their length in days, the most of them that a page lists, and how they are written.
PERIODS = {
    "D": (1, 7, "%d %b %Y"),
    "W": (7, 7, "%d %b %Y"),
    "M": (28, 13, "%B %Y"),
    "Q": (90, 13, "%Y, quarter %q"),
    "Y": (365, 13, "%Y"),
}
MEAN, LOWER, MEDIAN, UPPER = map(STATISTICS.index, ("mean", "lower", "median", "upper"))
# Failures are counted within so many round spans. Along dates and durations, these are the round ones, in days.
SPANS = 5
ROUND_TIMES = np.array(
    [*np.array([1, 10, 60, 360]) / 1440, 1, 3, 7, 14, *365.25 / 12 * np.array([1, 3, 6, 12, 24, 60, 120, 240, 600])]
)


class Sums(NamedTuple):
    title: str
    sentences: list[str]
    tables: list[PageTable]
    note: str


class Grouping(NamedTuple):
    """`codes` has each row's place among the `labels`."""

    name: str
    labels: list[str]
    codes: np.ndarray


def adds_up(fitted: Fitted) -> bool:
    """Whether the units are dated series of amounts, as sales are, and not things that age."""
    counted = fitted.likelihood.whole or fitted.bounds.whole
    dated = fitted.units is not None and Axis.named(fitted, None).column.kind == "date"
    return dated and fitted.trials is None and bool(fitted.scaling.groups or counted)


def totals(question: Question, output: int, against: Any = None) -> Sums | None:
    """Of all the units, each group and each period, over the rows given or else from the end of the data to `to`."""
    axis, fitted, x = question.axis, question.axis.fitted, question.ahead
    wanted = axis.column.kind == "date" and fitted.trials is None and (against is not None or adds_up(fitted))
    if wanted and not question.given:
        x = rows_until(axis, question.rows, question.to) if axis.sequel.regular and question.to > axis.high else None
    if x is None or not (len(x) and wanted):
        if against is not None:
            raise ValueError(
                "against compares totals over dates to come, and this page has none; for a difference at some rows, "
                "use contrast, or predict --against"
            )
        return None
    groupings, name, title = _groupings(axis, x), fitted.output_names[output], phrases.interval_title(question)
    found = sums(fitted, x, _groups(groupings), question.level)[..., output]
    shown = phrases.in_digits(found[:, [MEAN, LOWER, UPPER]], ["total", title])
    first, last = (named(axis, end) for end in (x[:, axis.at].min(), x[:, axis.at].max()))
    count = len(np.unique(fitted.unit_of(x)))
    over = (f"for {last}" if first == last else f"from {first} to {last}") + f", over {count:,} series," * (count > 1)
    sentences = [f"The total of {name} {over} is {shown.iloc[0, 0]} ({title}: {shown.iloc[0, 1]})."]
    if left_out := len(question.rows) - count:
        sentences.append(f"That leaves out {left_out:,} more, which had no rows in the latest periods.")
    if against is not None:
        baseline, other = _baseline(question, x, against)
        found = sums(fitted, x, _groups(groupings), question.level, baseline)[..., output]
        gains = phrases.in_digits(found[:, [MEDIAN, LOWER, UPPER]], [f"change from {other}", f"its {title}"])
        shown = pd.concat([shown, gains], axis=1)
        sentences.append(f"Against {other}, the total changes by {gains.iloc[0, 0]} ({title}: {gains.iloc[0, 1]}).")
    note = (
        "Each total comes from paths in which the rows err together, so its interval is not the sum of theirs. A row "
        "counts wholly in the period in which it is dated. The verdict is on the rows, and not on their totals."
    )
    return Sums("Totals", sentences, _tables(groupings, shown), note)


def tested_totals(new: NewRows, output: int) -> Sums:
    """What dated test rows came to, beside what was forecast for them. Unless they are amounts, that is their mean."""
    axis, fitted, title = new.axis, new.axis.fitted, f"{100 * new.level:g}% interval"
    if axis.column.kind != "date" or fitted.trials is not None or fitted.bounds.censored is not None:
        return Sums("", [], [], "")
    groupings = _groupings(axis, new.x)[: None if adds_up(fitted) else 1]
    groups, what = _groups(groupings), "total" if adds_up(fitted) else "mean"
    actual = np.bincount(groups.ravel(), np.tile(new.rows["y"], len(groups)))
    found = np.column_stack([actual, sums(fitted, new.x, groups, new.level)[..., output]])
    found /= 1 if what == "total" else len(new.x)
    read, forecast = (
        phrases.in_digits(found[:, [at, 1 + LOWER, 1 + UPPER]], [name, title])
        for at, name in ((0, "actual"), (1 + MEAN, "forecast"))
    )
    place = np.select(
        [found[:, 0] < found[:, 1 + LOWER], found[:, 0] > found[:, 1 + UPPER]], ["below", "above"], "inside"
    )
    sentence = (
        f"Over all the test rows, the {what} of {fitted.output_names[output]} was {read.iloc[0, 0]}, against a "
        f"forecast of {forecast.iloc[0, 0]} ({title}: {forecast.iloc[0, 1]})."
    )
    shown = pd.concat([read["actual"], forecast, pd.Series(place, name="the actual lay")], axis=1)
    note = "By chance alone, some of these totals should lie outside their intervals."
    return Sums("Totals of the test rows", [sentence], _tables(groupings, shown), note)


def failures_to_come(question: Question, output: int, verdict: Verdict, within: Any = None) -> Sums | None:
    """Of the units that are still running: within some spans of their last rows, or along dates, by some dates."""
    axis, passage = question.axis, question.passage_of(output)
    if passage is None or question.noise:
        return None
    if not question.is_fleet or is_destructive(axis.fitted, axis.at):
        if within is not None:
            raise ValueError("within counts units that were each read as they aged, and this model has none")
        return None
    left = passage.quantiles[:, 1] - question.edges
    if (running := left > 0).sum() < (2 if within is None else 1):
        return None
    paths, edges = (
        Paths(axis, output, passage.limit, False, np.random.default_rng(axis.fitted.seed)),
        question.edges[running],
    )
    chosen = within is not None
    if not (chosen or len(within := _round_spans(question, paths, edges, left[running]))):
        return None
    labels, spans = read_within(axis, within, edges)
    counts = count_failures(paths, question.rows[running], passage.side[running], spans, question.level)
    if by_date := isinstance(labels, pd.DatetimeIndex):
        texts = [named(axis, end, 1) for end in edges[0] + spans[0]]
    else:
        texts = [span(axis, one) if axis.column.kind != "number" else amount(axis, exactly(one)) for one in spans[0]]
    title, limit = phrases.interval_title(question), f"{passage.limit:.12g}"
    findings = [verdict.finding(axis, axis.high, axis.high + one) for one in spans.max(axis=0)]
    shown = pd.DataFrame(
        {
            "by" if by_date else further(axis, "within"): texts,
            f"expected to reach {limit}": [number(mean, 0.1) for mean in counts["mean"]],
            title: [f"{lower:,} to {upper:,}" for lower, upper in counts[["lower", "upper"]].to_numpy()],
            verdict.evidence.title: findings,
        }
    )
    at = 0 if chosen else min(int(np.searchsorted(counts["median"], 1)), len(texts) - 1)
    when = f"By {texts[at]}" if by_date else f"Within {further(axis, texts[at])} of their last rows"
    sentence = (
        f"{when}, about {counts['median'].iloc[at]:,} of the {running.sum():,} should reach {limit} ({title}: "
        f"{shown[title].iloc[at]})."
    )
    note = (
        f"Each unit is counted from its own last row, and only once. As many spares as an interval's upper end are "
        f"enough at least {50 + 50 * question.level:g}% of the time, besides any for units already at the limit."
    )
    return Sums("Failures to come", [sentence], [table(shown)], note)


def _baseline(question: Question, x: np.ndarray, against: Any) -> tuple[np.ndarray, str]:
    """For the rows x, encoded and in words. A table goes with the rows of `future`, which x has in order of date."""
    axis, baseline = question.axis, x.copy()
    if isinstance(against, Mapping):
        held = read_held(axis.fitted, against, "against")
        baseline[:, list(held)] = list(held.values())
        values = phrases.input_values(question, baseline[:1], list(held), exact=True).iloc[0]
        return baseline, ", ".join(f"{column} = {value}" for column, value in values.items())
    baseline = axis.fitted.encode(against)[0]
    baseline, same = baseline[np.argsort(baseline[:, axis.at], kind="stable")], [axis.at, *axis.fitted.unit_columns]
    if not (question.given and np.array_equal(baseline[:, same], x[:, same]) and np.isfinite(baseline).all()):
        raise ValueError("a table for against needs future's own dates and units, in its order, with no value missing")
    return baseline, "the baseline"


def _round_spans(question: Question, paths: Paths, edges: np.ndarray, left: np.ndarray) -> Any:
    """The last reaches the end of the forecast, and the median life `left`. Along dates they are dates."""
    axis, due, rounds = question.axis, left[np.isfinite(left)], ROUND_TIMES
    wanted = max(question.to - axis.high, np.median(due) if len(due) else 0, (axis.high - axis.low) / 20)
    most = farthest_span(paths, len(edges)) - (axis.high - edges.min()) * (axis.column.kind == "date")
    if axis.column.kind == "number":
        powers = np.floor(np.log10(min(wanted, most))) + np.arange(-2, 2)
        rounds = np.array([float(f"{digit}e{power:.0f}") for power in powers for digit in (1, 2, 5)])
    rounds = rounds[: np.searchsorted(rounds, wanted) + 1]
    rounds = rounds[rounds <= most][-SPANS:]
    if axis.column.kind != "date":
        return rounds
    ahead = np.append(np.ceil(rounds), [question.to - axis.high] * bool(0 < question.to - axis.high <= most))
    return list(axis.decode(axis.high + np.unique(ahead)))


def _groupings(axis: Axis, x: np.ndarray) -> list[Grouping]:
    """First all the rows as one group, then the periods, and then each input that never changes within a series."""
    fitted, found = axis.fitted, [Grouping("", [""], np.zeros(len(x), int))]
    for every, (days, most, text) in PERIODS.items():
        codes, distinct = (periods := periods_of(fitted, x, every)).factorize(sort=True)
        if days >= 0.9 * axis.sequel.gap and len(distinct) <= most:
            notes, dates = partly_covered(fitted, x, periods), pd.Series(x[:, axis.at]).groupby(codes)
            if straddles(fitted, distinct):
                notes = dict(zip(distinct, dates.nunique().map("{} dates".format), strict=True)) | notes
            # A week is named by its first row, which may stand for all of it.
            names = axis.decode(dates.min().to_numpy()) if every == "W" else distinct
            labels = [
                name.strftime(text).lstrip("0") + f" ({notes.get(one)})" * (one in notes)
                for name, one in zip(names, distinct, strict=True)
            ]
            found += [Grouping("week of" if every == "W" else "period", labels, codes)] * (len(distinct) > 1)
            break
    columns = {*fitted.scaling.label_columns, *fixed_in_units(fitted)} - set(fitted.inputs.numeric)
    for at in sorted(columns, key=lambda at: (len(fitted.inputs.columns[at].levels), fitted.inputs.names[at])):
        column = fitted.inputs.columns[at]
        levels, codes = np.unique(np.minimum(x[:, at], len(column.levels)).astype(int), return_inverse=True)
        labels = [str((*column.levels, "new")[level]) for level in levels]
        found += [Grouping(column.name, labels, codes)] * (len(levels) > 1)
    return found


def _starts(groupings: list[Grouping]) -> np.ndarray:
    return np.cumsum([0, *(len(one.labels) for one in groupings)])


def _groups(groupings: list[Grouping]) -> np.ndarray:
    """(groupings, rows), numbered through all of them."""
    return np.array([one.codes for one in groupings]) + _starts(groupings)[:-1, None]


def _tables(groupings: list[Grouping], shown: pd.DataFrame) -> list[PageTable]:
    """One for each grouping but the first, from a line for every group."""
    parts = (shown[start:stop].reset_index(drop=True) for start, stop in itertools.pairwise(_starts(groupings)))
    each = (
        pd.concat([pd.Series(one.labels, name=one.name), part], axis=1)
        for one, part in zip(groupings, parts, strict=True)
    )
    return [table(one, STEPS_SHOWN) for one in each][1:]
