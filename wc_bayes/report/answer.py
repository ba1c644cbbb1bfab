"""The top of the page: the forecast and the crossing that were asked for, for a lone curve or for each unit."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import Crossing
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import named, position, time_unit
from wc_bayes.report import phrases
from wc_bayes.report.fleet_answer import fleet_answer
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
        pd.Series(
            [phrases.finding(question, verdict, 0, value) for value in x[:, axis.at]], name=verdict.evidence.title
        ),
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
