"""The top of the page: the forecast and the crossing that were asked for, for a lone curve or for each unit."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import Crossing
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import amount, named, number, position, time_span, time_unit, units_named
from wc_bayes.report import phrases
from wc_bayes.report.phrases import SIDES, Answer
from wc_bayes.report.question import Question

TABLE_ROWS = 5


def answer(question: Question, output: int, verdict: Verdict) -> Answer:
    if question.is_fleet:
        return fleet_answer(question, output, verdict)
    axis, to, name = question.axis, question.to, question.axis.fitted.output_names[output]
    x = axis.rows(question.rows, _table_values(axis, to)) if question.ahead is None else question.ahead
    forecasts = phrases.forecasts(question, x, output)[0]
    (_, title), (forecast, interval) = forecasts.columns, forecasts.iloc[-1]
    sentences, asked = [f"The forecast of {name} for {named(axis, to)} is {forecast} ({title}: {interval})."], to
    what = "This forecast"
    if passage := question.passage_of(output):
        sentences = [*_crossing_sentences(question, name, passage), *sentences]
        if np.isfinite(median := (question.before or passage).quantiles[0, 1]):
            what, asked = "That" if question.noise else "The crossing", median
    columns = [
        pd.Series([position(axis, value) for value in x[:, axis.at]], name=axis.column.name),
        phrases.input_values(question, x, question.others if question.given else []),
        forecasts,
        pd.Series([phrases.finding(question, verdict, 0, value) for value in x[:, axis.at]], name="backtests"),
    ]
    caution = phrases.caution(question, verdict, what, 0, asked)
    return Answer([*sentences, *phrases.values_used(question)], *caution, pd.concat(columns, axis=1))


def _crossing_sentences(question: Question, name: str, passage: Crossing) -> list[str]:
    axis, (lower, median, _) = question.axis, passage.quantiles[0]
    limit, chance = f"{passage.limit:.12g}", passage.table["probability"].iloc[0]
    odds = f"{chance:.0%}" if chance >= 0.01 else "under 1%"
    by = named(axis, passage.stop, (passage.stop - axis.high) / 20)
    earlier, before = [], question.before and question.before.quantiles[0]
    if before is not None and before[1] <= axis.low:
        when = phrases.about(question, before)
        return [
            f"Followed back before the start of the data, {name} reaches {limit} {when}.",
            f"From there it leads away from {limit}."
            + f" The chance that it comes back by {by} is {odds}." * bool(lower > axis.low),
        ]
    if np.isfinite(first := passage.earlier[0]):
        earlier = [f"That is for the latest cycle: it had reached {limit} before, at {named(axis, first)}."]
    if np.isinf(median):
        early = f" It could come as early as {named(axis, lower)}." if np.isfinite(lower) else ""
        away = [] if np.isnan(passage.lower_start[0]) else ["A crossing may lie before the start of the data."]
        return [
            f"{name} is not expected to reach {limit}{' again' * bool(earlier)}.",
            f"The chance that it does by {by} is {odds}.{early}",
            f"It is {SIDES[passage.side[0]]} {limit} where the data end.",
            *away,
            *earlier,
        ]
    when = phrases.about(question, passage.quantiles[0])
    doubt = [f"The chance that it has not by {by} is {1 - chance:.0%}."] * bool(chance < 0.99)
    if question.noise:
        return [f"A reading of {name} = {limit} was taken {when}.", *doubt]
    verb = ("next reaches", "last reached") if earlier else ("first reaches", "first reached")
    return [f"{name} {verb[int(median <= axis.high)]} {limit} {when}.", *earlier, *doubt]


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


def fleet_answer(question: Question, output: int, verdict: Verdict) -> Answer:
    passage = question.passage_of(output)
    if passage is None:
        return _forecasts(question, output, verdict)
    axis, median = question.axis, passage.quantiles[:, 1]
    left, limit = median - question.edges, f"{passage.limit:.12g}"
    when = [phrases.when(axis, quantiles) for quantiles in passage.quantiles]
    times = pd.DataFrame([(middle or "not expected", interval) for middle, interval, _ in when])
    title = phrases.interval_title(question)
    if question.noise:
        text = f"Where a reading of {limit} was taken depends on the unit; the table has a row for each."
        table = _table(question, verdict, times.set_axis([f"reads {limit} at", title], axis=1), median)
        return Answer([text, *_before_start(question, passage), *phrases.values_used(question)], "", False, table)
    times[passage.past] = ["before its first row", ""]
    running, done = (part[np.argsort(np.abs(left[part]))] for part in map(np.flatnonzero, (left > 0, left <= 0)))
    lives = [_life(question, life, within) for life, (_, _, within) in zip(left, when, strict=True)]
    table = times.set_axis([f"reaches {limit} at", title], axis=1)
    table.insert(0, "life left", lives)
    reached = pd.concat([_labels(question), times.set_axis([f"reached {limit} at", title], axis=1)], axis=1)
    sentences = _sentences(question, passage, running, done, lives)
    sentences += [*_before_start(question, passage), *phrases.values_used(question)]
    first = running[0] if len(running) else None
    caution = (
        ("", True) if first is None else phrases.caution(question, verdict, "The next crossing", first, median[first])
    )
    return Answer(sentences, *caution, _table(question, verdict, table, median).iloc[running], reached.iloc[done])


def _forecasts(question: Question, output: int, verdict: Verdict) -> Answer:
    axis, x, name = question.axis, question.final_rows, question.axis.fitted.output_names[output]
    (table, means), ends = phrases.forecasts(question, x, output), x[:, axis.at]
    low, high = (
        f"{table['forecast'].iloc[at]} for {_named(question, np.array([at]))}"
        for at in (means.argmin(), means.argmax())
    )
    lead = f"For {named(axis, question.to)}" if np.ptp(ends) == 0 else "At each unit's last step ahead"
    text = f"{lead}, the forecasts of {name} run from {low} to {high}."
    if len(x) == 1:
        text = f"{lead}, the forecast of {name} is {low} ({table.columns[1]}: {table.iloc[0, 1]})."
    table.insert(0, axis.column.name, [position(axis, end) for end in ends], allow_duplicates=True)
    failed = np.array([verdict.has_failed(code) for code in axis.fitted.unit_of(x)])
    farthest = int(np.lexsort((question.edges - ends, failed))[0])
    what = "forecast" if np.ptp(ends - question.edges) == 0 else "farthest forecast"
    what = f"For those, the {what}" if verdict.apart and not failed.all() else f"The {what}"
    caution = phrases.caution(question, verdict, what, farthest, ends[farthest])
    table = _table(question, verdict, table, ends).iloc[np.argsort(-means)]
    return Answer([text, *phrases.values_used(question)], *caution, table)


def _sentences(
    question: Question, passage: Crossing, running: np.ndarray, done: np.ndarray, lives: list[str]
) -> list[str]:
    """`running` and `done` are the units' positions, with the most urgent first."""
    limit, median = f"{passage.limit:.12g}", passage.quantiles[running, 1]
    if not len(running):
        return [f"{'Every unit' if len(done) > 1 else _named(question, done)} has already reached {limit}."]
    first, still = running[0], " still running" * bool(len(done))
    if np.isinf(median[0]):
        sentences = [
            f"No unit{still} is expected to reach {limit}.",
            f"Each is {SIDES[passage.side[first]]} it at its last row.",
        ]
    else:
        lead = f"Of the {len(running):,} units still running, " * (len(done) > 0 and len(running) > 1)
        when = phrases.about(question, passage.quantiles[first])
        sentences = [
            f"{lead}{_named(question, running[:1])} has the least life left, about {lives[first]}: "
            f"it reaches {limit} {when}."
        ]
    if len(again := running[np.isfinite(passage.earlier[running])]):
        sentences.append(f"{_have(question, again)} been past {limit} before; only the latest cycle counts here.")
    if np.isfinite(median[0]) and len(running) > 1:
        due, never = (median <= question.to).sum(), np.isinf(median).sum()
        sentences.append(
            f"{f'{due:,}' if due else 'None'} of the {len(running):,} units{still} should reach {limit} by "
            f"{named(question.axis, question.to)}{f', and {never:,} may never' * bool(never)}."
        )
    return sentences + ([f"{_have(question, np.sort(done))} already reached {limit}."] if len(done) else [])


def _before_start(question: Question, passage: Crossing) -> list[str]:
    if not len(which := np.flatnonzero(~np.isnan(passage.lower_start))):
        return []
    return [
        f"For {_named(question, which)}, the curve leads away from {passage.limit:.12g}, so a crossing may lie before "
        "the start of the data."
    ]


def _table(question: Question, verdict: Verdict, results: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """The results at these values, between each unit's name and other inputs, and what the backtests say."""
    others = [at for at in question.others if at not in question.axis.held]
    findings = [phrases.finding(question, verdict, at, value) for at, value in enumerate(values)]
    inputs = phrases.input_values(question, question.final_rows, others)
    return pd.concat([_labels(question), results, inputs, pd.Series(findings, name="backtests")], axis=1)


def _life(question: Question, left: float, within: float) -> str:
    if not 0 < left < np.inf:
        return ""
    axis = question.axis
    return amount(axis, number(left, min(within, left))) if axis.column.kind == "number" else time_span(left)


def _labels(question: Question) -> pd.DataFrame:
    return phrases.input_values(question, question.rows, list(question.axis.fitted.unit_columns))


def _named(question: Question, which: np.ndarray) -> str:
    fitted = question.axis.fitted
    return units_named(fitted, fitted.unit_of(question.rows[which]))


def _have(question: Question, which: np.ndarray) -> str:
    return f"{_named(question, which)} {'has' if len(which) == 1 else 'have'}"
