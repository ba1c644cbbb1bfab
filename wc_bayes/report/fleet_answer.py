"""The top of a fleet's page: the unit that reaches the limit first, and each unit's life left or forecast."""

import numpy as np
import pandas as pd

from wc_bayes.analysis.crossings import Crossing
from wc_bayes.analysis.straight_lines import line_limit
from wc_bayes.analysis.summary import steps_table
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import amount, further, named, number, position, time_span, units_named
from wc_bayes.report import phrases
from wc_bayes.report.phrases import SIDES, Answer
from wc_bayes.report.question import Question

# A shelf-life study has at most so many batches.
FEW_BATCHES = 12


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
    first = _next(question, passage, running) if len(running) else None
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
    limit, (lower, median, _) = f"{passage.limit:.12g}", passage.quantiles[running].T
    if not len(running):
        return [f"{'Every unit' if len(done) > 1 else _named(question, done)} has already reached {limit}."]
    still = " still running" * bool(len(done))
    by_line = _by_straight_lines(question, passage, running)
    if np.isinf(lower).all():
        sentences = [
            *by_line,
            f"{'By the model, no' if by_line else 'No'} unit{still} is expected to reach {limit}.",
            f"Each is {SIDES[passage.side[running[0]]]} it at its last row.",
        ]
    else:
        lead = f"Of the {len(running):,} units still running, " * (len(done) > 0 and len(running) > 1)
        sentences = [*by_line, *_first_to_reach(question, passage, running, lives, after_line=bool(by_line))]
        sentences[0] = lead + sentences[0]
    if len(again := running[np.isfinite(passage.earlier[running])]):
        sentences.insert(1, f"{_have(question, again)} been past {limit} before; only the latest cycle counts here.")
    if np.isfinite(median[0]) and len(running) > 1:
        due, never = (median <= question.to).sum(), np.isinf(median).sum()
        sentences.append(
            f"{f'{due:,}' if due else 'None'} of the {len(running):,} units{still} should reach {limit} by "
            f"{named(question.axis, question.to)}{f', and {never:,} may never' * bool(never)}."
        )
    if not len(done):
        return sentences
    sentences.append(f"{_have(question, np.sort(done))} already reached {limit}.")
    if not passage.past[done].any():
        first = passage.quantiles[_earliest(passage, done)]
        sentences.append(f"{'That' if len(done) == 1 else 'The first'} was {phrases.about(question, first)}.")
    return sentences


def _first_to_reach(
    question: Question, passage: Crossing, running: np.ndarray, lives: list[str], *, after_line: bool
) -> list[str]:
    """The unit whose interval begins first, with that end of it; and the one with the least life left, if another."""
    axis, limit, urgent = question.axis, f"{passage.limit:.12g}", running[0]
    first = _next(question, passage, running)
    lower, median, _ = quantiles = passage.quantiles[first]
    within = phrases.when(axis, quantiles)[2] if np.isfinite(median) else (axis.high - axis.low) / 50
    least = first == urgent and np.isfinite(median)
    who, early = _named(question, np.array([first])), named(axis, lower, within)
    sentences = [
        f"The model allows for a bend and pools the units, and is more hopeful: it has {who} first, "
        f"as early as {early}."
        if after_line
        else f"{who}{' has the least life left, and' * int(least)} may be the first to reach {limit}: as early as "
        f"{early}, which is the cautious end of its interval."
    ]
    if np.isinf(median):
        sentences.append("More likely than not, it does not reach it.")
    else:
        sentences.append(
            f"Most likely it reaches {limit} {phrases.about(question, quantiles)}, about "
            f"{further(axis, lives[first])} after its last row."
        )
    if not least and np.isfinite(passage.quantiles[urgent, 1]):
        other = _named(question, running[:1])
        sentences.append(
            f"Counted from its last row, {other} has the least life left, about {further(axis, lives[urgent])}."
        )
    return sentences


def _next(question: Question, passage: Crossing, running: np.ndarray) -> int:
    """A few batches are ranked by the age at which each may fail, and many units by their life left."""
    if question.axis.column.kind == "date" or len(question.rows) <= FEW_BATCHES:
        return _earliest(passage, running)
    return int(running[(passage.quantiles[:, 0] - question.edges)[running].argmin()])


def _earliest(passage: Crossing, among: np.ndarray) -> int:
    """Of these units' positions, that of the one whose interval begins first."""
    return int(among[passage.quantiles[among, 0].argmin()])


def _by_straight_lines(question: Question, passage: Crossing, running: np.ndarray) -> list[str]:
    """For a study of a few batches along one input, with no steps, where the regulators' method is more cautious."""
    axis, fitted = question.axis, question.axis.fitted
    codes = fitted.unit_of(question.rows)
    if len(codes) > FEW_BATCHES or len(fitted.scaling.varying) > 1 or fitted.scaling.groups or len(steps_table(fitted)):
        return []
    ends = [
        line_limit(axis, passage.output, codes[at], passage.limit, passage.side[at], question.level) for at in running
    ]
    within, ours = (axis.high - axis.low) / 50, min(passage.quantiles[running, 0].min(), passage.stop)
    if min(ends) >= ours - within:
        return []
    return [
        f"{_named(question, running[[np.argmin(ends)]])} may be the first to reach {passage.limit:.12g}: as early as "
        f"{named(axis, min(ends), within)}, by the confidence limit of a straight line through its readings, "
        "as in ICH Q1E."
    ]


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
    return pd.concat([_labels(question), results, inputs, pd.Series(findings, name=verdict.evidence.title)], axis=1)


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
