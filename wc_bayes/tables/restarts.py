"""A warning for an input that starts again, as the step counter does in the log of a resumed or second run."""

import operator
import re
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from wc_bayes.errors import warn_data
from wc_bayes.names import quote
from wc_bayes.tables.columns import Column
from wc_bayes.tables.labels import name_in_words
from wc_bayes.tables.rows import Encoder, Rows
from wc_bayes.tables.survey import SAMPLE_ROWS

COUNTER_NAME = re.compile(r"\b(\w*step|epoch|iter|iteration|update|episode|token)s?\b")
# A run has this many distinct values or more, and this share of the rows lie in runs. Shuffled rows make none.
LEAST_VALUES, IN_RUNS = 5, 0.9
# Two runs are compared on this many rows or more.
LEAST_OVERLAP = 3
# Runs differ if noise gives their mean difference with this chance, and it is over this many of the target's sds.
# Replicates often differ by a little.
CHANCE, LARGE = 1e-5, 0.25
# An input that is not named like a counter has at most this many runs. More are usually seasons or subjects.
MOST_RUNS = 4
# Of a large table, the rows this near to each of a chunk's first few falls are kept besides a sample.
NEAR_FALL, FALLS_KEPT = 8, 32


def warn_of_restarts(rows: Rows) -> None:
    """Rows are compared in the order given, among those that have the same values of all the other inputs."""
    if message := next(filter(None, map(_first_restart, rows.apart or [rows])), None):
        warn_data(message)


def _first_restart(rows: Rows) -> str | None:
    inputs = rows.encoder.inputs
    for at, column in enumerate(inputs.columns):
        counter = COUNTER_NAME.search(name_in_words(column.name)) is not None
        if column.kind not in ("number", "duration") or not (counter or at == inputs.lead):
            continue
        if (table := _in_order(rows, at, counter)) is None:
            continue
        table = table[np.isfinite(table[:, len(inputs.columns)])]
        others = [other for other in range(len(inputs.columns)) if other != at]
        frame = pd.DataFrame(table)
        for group in frame.groupby(others, sort=False).indices.values() if others else [np.arange(len(table))]:
            if fall := _restart(table[group, at], table[group, len(inputs.columns)], counter):
                levels = [(inputs.columns[other], table[group[0], other]) for other in others]
                return _message(column, fall, [pair for pair in levels if pair[0].levels])
    return None


def _in_order(rows: Rows, at: int, counter: bool) -> np.ndarray | None:
    """A large table is read again only for a counter, or where a few runs would explain its repeated inputs."""
    survey = rows.survey
    if survey.ordered is not None:
        return survey.ordered
    distinct = len(np.unique(survey.rows[:, : len(rows.encoder.inputs.columns)], axis=0))
    if not counter and not len(survey.rows) / MOST_RUNS <= distinct < len(survey.rows):
        return None
    thinned = partial(_thinned, rows.encoder, at, -(-survey.n_rows // SAMPLE_ROWS))
    return np.vstack(rows.source.reduce(thinned, operator.add))


def _thinned(encoder: Encoder, at: int, stride: int, x: pd.DataFrame, y: pd.DataFrame) -> list[np.ndarray]:
    """About one row in `stride`. They are chosen by their value, so that every run keeps the same steps."""
    table = encoder(x, y)
    values = table[:, at]
    edges = np.r_[0, np.flatnonzero(np.diff(values) < 0)[:FALLS_KEPT] + 1, len(table)]
    near = (edges[:, None] + np.arange(-NEAR_FALL, NEAR_FALL)).ravel()
    near = near[(near >= 0) & (near < len(table))]
    kept = np.isin(values, values[near]) | (pd.util.hash_array(values) % np.uint64(stride) == 0)
    # A few values that fill the table would otherwise keep all of it.
    return [table[kept][: 2 * (len(table) // stride + NEAR_FALL * len(edges) * MOST_RUNS)]]


def _restart(x: np.ndarray, y: np.ndarray, counter: bool) -> tuple[float, float] | None:
    """The values between which x first falls back into an earlier run, unless the runs are replicates."""
    if len(x) < 2 * LEAST_VALUES:
        return None
    if np.sign(np.diff(x)).sum() < 0:
        x, y = x[::-1], y[::-1]
    edges = np.r_[0, np.flatnonzero(np.diff(x) < 0) + 1, len(x)]
    if not 1 < len(edges) - 1 <= (len(x) if counter else MOST_RUNS):
        return None
    runs = [slice(first, end) for first, end in pairwise(edges) if _is_run(x[first:end])]
    if sum(run.stop - run.start for run in runs) < IN_RUNS * len(x):
        return None
    for earlier, later in pairwise(runs):
        inside = (x[earlier][0] <= x[later]) & (x[later] <= x[earlier][-1])
        if inside.sum() < LEAST_OVERLAP:
            continue
        gaps = y[later][inside] - np.interp(x[later][inside], x[earlier], y[earlier])
        if (counter and _is_redone_in_part(x[earlier], x[later])) or _differ(gaps, LARGE * y[earlier].std()):
            return x[earlier][-1], x[later][0]
    return None


def _is_run(x: np.ndarray) -> bool:
    """A log has a row or two at each step, and a table that is merely sorted may have many."""
    return len(np.unique(x)) >= max(LEAST_VALUES, len(x) / 2)


def _is_redone_in_part(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether two runs share steps, and one has a stretch that the other lacks. Replicates cover the same stretch."""
    both = np.union1d(earlier, later)
    apart = np.sum((both < max(earlier[0], later[0])) | (both > min(earlier[-1], later[-1])))
    return bool(len(np.intersect1d(earlier, later)) >= LEAST_OVERLAP and apart >= LEAST_VALUES)


def _differ(gaps: np.ndarray, least: float) -> bool:
    """Whether the differences between two runs are more than noise, whose sd their successive differences give."""
    sd = np.median(np.abs(np.diff(gaps))) / (np.sqrt(2) * stats.norm.ppf(0.75))
    return bool(abs(gaps.mean()) > max(least, stats.t.isf(CHANCE, len(gaps) - 1) * sd / np.sqrt(len(gaps))))


def _message(column: Column, fall: tuple[float, float], levels: list[tuple[Column, float]]) -> str:
    last, first = (f"{one:.12g}" if column.kind == "number" else pd.Timedelta(days=one).round("s") for one in fall)
    whose = "".join(f" for {one.name} {quote(str(one.levels[int(code)]))}" for one, code in levels[:1])
    return (
        f"column {quote(column.name)} starts again{whose}, at {first} after {last}, and the runs are fitted as one "
        "curve. If the later run continues the earlier, count on from the earlier one's end, or drop the rows that it "
        "redid; if they are separate, keep one, or name each in a column and give unit= (--unit)"
    )
