"""The answers on a page that add up over the units: a panel's totals, and the failures to come in a fleet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import Held, rows_until
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.failures import count_failures, farthest_span
from wc_bayes.analysis.new_rows import NewRows
from wc_bayes.analysis.paths import Paths
from wc_bayes.analysis.periods import partly_covered, periods_of
from wc_bayes.analysis.totals import sums
from wc_bayes.analysis.training_rows import fixed_in_units, is_destructive
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import amount, counted_in, exactly, named, number, span
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.report import phrases
from wc_bayes.report.question import Question
from wc_bayes.report.rendering import STEPS_SHOWN, PageTable, table

# The calendar's periods, with their lengths in days and how they are written. A page lists at most so many.
PERIODS = {
    "D": (1, "%d %b %Y"),
    "W": (7, "week to %d %b %Y"),
    "M": (28, "%B %Y"),
    "Q": (90, "%Y, quarter %q"),
    "Y": (365, "%Y"),
}
MOST_PERIODS = 13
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


def adds_up(fitted: Fitted) -> bool:
    """Whether the units are dated series of amounts, as sales are, and not things that age."""
    counted = fitted.likelihood.whole or fitted.bounds.whole
    dated = fitted.units is not None and Axis.named(fitted, None).column.kind == "date"
    return dated and fitted.trials is None and bool(fitted.scaling.groups or counted)


def totals(question: Question, output: int, against: Held) -> Sums | None:
    """Of all the units, each group and each period, over the rows given or else from the end of the data to `to`."""
    axis, fitted, x = question.axis, question.axis.fitted, question.ahead
    dated = axis.column.kind == "date" and fitted.trials is None
    if dated and not question.given and (against or adds_up(fitted)):
        x = rows_until(axis, question.rows, question.to) if axis.sequel.regular and question.to > axis.high else None
    if x is None or not (len(x) and dated and (against or adds_up(fitted))):
        if against:
            raise ValueError(
                "against compares totals over dates to come, and this page has none; for a difference at some rows, "
                "use contrast, or predict --against"
            )
        return None
    groupings, name = _groupings(axis, x), fitted.output_names[output]
    starts = np.cumsum([0, *(len(labels) for _, labels, _ in groupings)])
    groups = np.array([start + codes for start, (_, _, codes) in zip(starts, groupings, strict=False)])
    title = phrases.interval_title(question)
    shown = phrases.in_digits(sums(fitted, x, groups, question.level)[:, [0, 1, 3], output], ["total", title])
    first, last = (named(axis, end) for end in (x[:, axis.at].min(), x[:, axis.at].max()))
    count = len(np.unique(fitted.unit_of(x)))
    over = (f"for {last}" if first == last else f"from {first} to {last}") + f", over {count:,} series," * (count > 1)
    sentences = [f"The total of {name} {over} is {shown.iloc[0, 0]} ({title}: {shown.iloc[0, 1]})."]
    if against:
        baseline = x.copy()
        baseline[:, list(against)] = list(against.values())
        values = phrases.input_values(question, baseline[:1], list(against), exact=True).iloc[0]
        other = ", ".join(f"{column} = {value}" for column, value in values.items())
        found = sums(fitted, x, groups, question.level, baseline)[..., output]
        gains = phrases.in_digits(found[:, [2, 1, 3]], [f"change from {other}", f"its {title}"])
        shown = pd.concat([shown, gains], axis=1)
        sentences.append(f"Against {other}, that is a change of {gains.iloc[0, 0]} ({title}: {gains.iloc[0, 1]}).")
    tables = [
        table(pd.concat([pd.Series(labels, name=what), shown[start:stop].reset_index(drop=True)], axis=1), STEPS_SHOWN)
        for (what, labels, _), start, stop in zip(groupings[1:], starts[1:], starts[2:], strict=False)
    ]
    note = (
        "Each total comes from paths in which the rows err together, so its interval is not the sum of theirs. The "
        "verdict is on the rows, and not on their totals."
    )
    return Sums("Totals", sentences, tables, note)


def tested_total(new: NewRows, name: str) -> list[str]:
    """What the test rows came to, beside what was forecast for them."""
    if not adds_up(new.axis.fitted) or len(new.drawn) < len(new.rows):
        return []
    ends = np.quantile(new.totals, [(1 - new.level) / 2, (1 + new.level) / 2], method="inverted_cdf")
    values = np.array([[new.rows[column].sum(), *ends] for column in ("y", "mean")])
    (actual, interval), (forecast, _) = phrases.in_digits(values, ["", ""]).to_numpy()
    return [
        f"Their total of {name} was {actual}, against a forecast of {forecast} ({100 * new.level:g}% interval: "
        f"{interval})."
    ]


def failures_to_come(question: Question, output: int, verdict: Verdict) -> Sums | None:
    """Of the units that are still running, within some round spans of their last rows."""
    axis, passage = question.axis, question.passage_of(output)
    if passage is None or question.noise or not question.is_fleet or is_destructive(axis.fitted, axis.at):
        return None
    left = passage.quantiles[:, 1] - question.edges
    if (running := left > 0).sum() < 2:
        return None
    paths = Paths(axis, output, passage.limit, False, np.random.default_rng(axis.fitted.seed))
    due = left[running & np.isfinite(left)]
    wanted = max(question.to - axis.high, np.median(due) if len(due) else 0, (axis.high - axis.low) / 20)
    spans = _round_spans(axis, wanted, farthest_span(paths, int(running.sum())))
    if not len(spans):
        return None
    counts = count_failures(paths, question.rows[running], passage.side[running], spans, question.level)
    within = [span(axis, one) if axis.column.kind != "number" else amount(axis, exactly(one)) for one in spans]
    title, limit = phrases.interval_title(question), f"{passage.limit:.12g}"
    shown = pd.DataFrame(
        {
            "within" + f", in {axis.column.name}" * (axis.column.kind == "number" and not counted_in(axis)): within,
            f"expected to reach {limit}": [number(mean, 0.1) for mean in counts["mean"]],
            title: [f"{lower:,} to {upper:,}" for lower, upper in counts[["lower", "upper"]].to_numpy()],
            verdict.evidence.title: [verdict.finding(axis, axis.high, axis.high + one) for one in spans],
        }
    )
    at = min(int(np.searchsorted(counts["median"], 1)), len(spans) - 1)
    sentence = (
        f"Within {within[at]} of their last rows, about {counts['median'].iloc[at]:,} of the {running.sum():,} should "
        f"reach {limit} ({title}: {shown[title].iloc[at]})."
    )
    note = (
        f"Each unit is counted from its own last row, and only once. As many spares as an interval's upper end are "
        f"enough at least {50 + 50 * question.level:g}% of the time."
    )
    return Sums("Failures to come", [sentence], [table(shown)], note)


def _round_spans(axis: Axis, wanted: float, most: float) -> np.ndarray:
    """The last is the first round one that is as long as `wanted`, unless that is over the `most`."""
    rounds = ROUND_TIMES
    if axis.column.kind == "number":
        powers = np.floor(np.log10(min(wanted, most))) + np.arange(-2, 2)
        rounds = np.array([float(f"{digit}e{power:.0f}") for power in powers for digit in (1, 2, 5)])
    rounds = rounds[: np.searchsorted(rounds, wanted) + 1]
    return rounds[rounds <= most][-SPANS:]


def _groupings(axis: Axis, x: np.ndarray) -> list[tuple[str, list[str], np.ndarray]]:
    """Each has a name, its groups' labels, and each row's group: all the rows, the periods, and then the groups."""
    fitted, found = axis.fitted, [("", [""], np.zeros(len(x), int))]
    for every, (days, text) in PERIODS.items():
        codes, distinct = (periods := periods_of(fitted, x, every)).factorize(sort=True)
        if days >= 0.9 * axis.sequel.gap and len(distinct) <= MOST_PERIODS:
            partial = partly_covered(fitted, x, periods)
            labels = [one.strftime(text).lstrip("0") + f" ({partial.get(one)})" * (one in partial) for one in distinct]
            found += [("period", labels, codes)] * (len(distinct) > 1)
            break
    columns = {*fitted.scaling.label_columns, *fixed_in_units(fitted)} - set(fitted.inputs.numeric)
    for at in sorted(columns, key=lambda at: (len(fitted.inputs.columns[at].levels), fitted.inputs.names[at])):
        levels, codes = np.unique(x[:, at].astype(int), return_inverse=True)
        column = fitted.inputs.columns[at]
        found += [(column.name, [str(column.levels[level]) for level in levels], codes)] * (len(levels) > 1)
    return found
