"""The usable rows of a source, as floats in the user's units: inputs first, and then targets."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from wc_bayes.errors import DataWarning
from wc_bayes.files.missing import suspected_missing_code
from wc_bayes.names import quote
from wc_bayes.tables.columns import Schema
from wc_bayes.tables.sources import InMemory, Source
from wc_bayes.tables.survey import Survey

T = TypeVar("T")
MIN_ROWS = 3


@dataclass(frozen=True)
class Encoder:
    """Drops rows with a missing value, or outside `bounds`, which are (column, lowest, highest)."""

    inputs: Schema
    targets: Schema
    bounds: tuple[tuple[int, float, float], ...] = ()

    def __call__(self, x: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
        columns = np.concatenate([self.inputs.encode(x).T, self.targets.encode(y).T])
        keep = ~np.isnan(columns).any(axis=0)
        for at, lowest, highest in self.bounds:
            keep &= (lowest <= columns[at]) & (columns[at] <= highest)
        return (columns if keep.all() else columns[:, keep]).T


@dataclass(frozen=True)
class Rows:
    source: Source
    encoder: Encoder
    survey: Survey

    def reduce(self, summarise: Callable[[np.ndarray, np.ndarray], T], merge: Callable[[T, T], T]) -> T:
        """Reduce chunks of (rows, weights). When the sample is all the data, the source is not read again."""
        if self.survey.complete:
            return summarise(*self.survey.sample())
        return self.source.reduce(partial(_summarise, self.encoder, summarise), merge)


def survey_rows(source: Source, *, classes: bool) -> Rows:
    """Learn the columns, survey the rows, and report what was dropped or looks wrong."""
    x, y = source.head()
    inputs, targets = Schema.of(x, "x"), Schema.of(y, "y")
    for column in targets.columns:
        if not classes and column.kind != "number":
            advice = "use WeightCasterClassifier for classes" if column.kind == "category" else "convert it"
            raise ValueError(f"the target {quote(column.name)} is a {column.kind}, and must be a number; {advice}")
    if not inputs.numeric:
        raise ValueError("at least one input must hold numbers or dates; categories only add offsets")
    if classes or len(inputs.numeric) < len(inputs.columns):
        both = Schema(inputs.columns + targets.columns, True)
        columns = both.with_levels(source.reduce(partial(_levels, both), operator.or_)).columns
        inputs = replace(inputs, columns=columns[: x.shape[1]])
        targets = replace(targets, columns=columns[x.shape[1] :])
    encoder = Encoder(inputs, targets)
    survey = source.reduce(partial(_survey, encoder), Survey.merge)
    if survey.n_rows < MIN_ROWS:
        raise ValueError(
            f"a fit needs at least {MIN_ROWS} complete rows, but there are {survey.n_rows} samples"
            + (f" once the {survey.dropped} with a missing value (NaN) are dropped" if survey.dropped else "")
        )
    if survey.dropped:
        _warn(f"dropped {survey.dropped:,} of {survey.n_rows + survey.dropped:,} rows, for a missing value")
    if isinstance(source, InMemory):
        _warn_of_codes(encoder, survey)
    return _without_far_outliers(Rows(source, encoder, survey))


def _without_far_outliers(rows: Rows) -> Rows:
    survey, inputs = rows.survey, rows.encoder.inputs
    bounds = [(at, *survey.bounds(at)) for at in inputs.numeric]
    crossed = tuple((at, low, high) for at, low, high in bounds if survey.low[at] < low or high < survey.high[at])
    if not crossed:
        return rows
    encoder = replace(rows.encoder, bounds=crossed)
    kept = rows.source.reduce(partial(_survey, encoder), Survey.merge)
    at, low, _ = crossed[0]
    value = inputs.columns[at].decode(np.array([survey.low[at] if survey.low[at] < low else survey.high[at]]))[0]
    _warn(
        f"dropped {survey.n_rows - kept.n_rows:,} of {survey.n_rows:,} rows, for an input far from all the others, "
        f"such as {value} in column {quote(inputs.names[at])}; if that is real, fit on the input's logarithm"
    )
    return Rows(rows.source, encoder, kept)


def _warn_of_codes(encoder: Encoder, survey: Survey) -> None:
    for at, column in enumerate(encoder.inputs.columns + encoder.targets.columns):
        values = np.repeat(survey.rows[:, at], np.minimum(survey.weight, 2).astype(int))
        if column.kind == "number" and (code := suspected_missing_code(values)) is not None:
            _warn(f"column {quote(column.name)}: {code:.15g} looks like a missing code; if so, make it NaN")


def _levels(schema: Schema, x: pd.DataFrame, y: pd.DataFrame) -> set:
    return schema.levels_in(pd.concat([part.reset_index(drop=True) for part in (x, y)], axis=1))


def _survey(encoder: Encoder, x: pd.DataFrame, y: pd.DataFrame) -> Survey:
    rows = encoder(x, y)
    return Survey.of(rows, len(x) - len(rows))


def _summarise(
    encoder: Encoder, summarise: Callable[[np.ndarray, np.ndarray], T], x: pd.DataFrame, y: pd.DataFrame
) -> T:
    rows = encoder(x, y)
    return summarise(rows, np.ones(len(rows)))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
