"""The usable rows of a source, as floats in the user's units: inputs, then targets, then any error bar."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.files.missing import suspected_missing_code
from wc_bayes.names import quote
from wc_bayes.tables.columns import Column, Schema
from wc_bayes.tables.labels import warn_of_spellings, with_whole_labels
from wc_bayes.tables.sources import InMemory, Source
from wc_bayes.tables.survey import Survey

T = TypeVar("T")
MIN_ROWS = 3


@dataclass(frozen=True)
class Encoder:
    """Drops rows with a missing value, or outside `bounds`, which are (column, lowest, highest).

    With `has_sigma`, the last column of y holds the error bars.
    """

    inputs: Schema
    targets: Schema
    bounds: tuple[tuple[int, float, float], ...] = ()
    has_sigma: bool = False

    def __call__(self, x: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
        return self.located(x, y)[0]

    def located(self, x: pd.DataFrame, y: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The usable rows, and which of the given rows they are."""
        sigma = [_error_bars(y.iloc[:, -1])[None]] if self.has_sigma else []
        columns = np.concatenate([self.inputs.encode(x).T, self.targets.encode(y).T, *sigma])
        keep = ~np.isnan(columns).any(axis=0)
        for at, lowest, highest in self.bounds:
            keep &= (lowest <= columns[at]) & (columns[at] <= highest)
        return (columns if keep.all() else columns[:, keep]).T, keep


@dataclass(frozen=True)
class Rows:
    source: Source
    encoder: Encoder
    survey: Survey

    @property
    def has_sigma(self) -> bool:
        """Whether each row ends in its error bar."""
        return self.encoder.has_sigma

    def reduce(self, summarise: Callable[[np.ndarray, np.ndarray], T], merge: Callable[[T, T], T]) -> T:
        """Reduce chunks of (rows, weights). When the sample is all the data, the source is not read again."""
        if self.survey.complete:
            return summarise(*self.survey.sample())
        return self.source.reduce(partial(_summarise, self.encoder, summarise), merge)

    def last_of_each(self, unit: int, along: int) -> np.ndarray:
        """Each unit's last row along an input."""
        return self.reduce(partial(_last_rows, unit, along), partial(_later_rows, unit, along))


def survey_rows(source: Source, *, classes: bool) -> Rows:
    """Learn the columns, survey the rows, and report what was dropped or looks wrong."""
    x, y = source.head()
    inputs, targets = Schema.of(x, "x"), Schema.of(y.iloc[:, :-1] if source.has_sigma else y, "y")
    for column in targets.columns:
        if not classes and column.kind != "number":
            advice = "use WeightCasterClassifier for classes" if column.kind == "category" else "convert it"
            raise ValueError(f"the target {quote(column.name)} is a {column.kind}, and must be a number; {advice}")
    if not inputs.numeric:
        raise ValueError("at least one input must hold numbers or dates; categories only add offsets")
    if classes or len(inputs.numeric) < len(inputs.columns):
        both = Schema(inputs.columns + targets.columns, True)
        found = source.reduce(partial(_levels, both), operator.or_)
        warn_of_spellings(inputs, found)
        columns = both.with_levels(found).columns
        columns = tuple(with_whole_labels(one) if at == source.unit else one for at, one in enumerate(columns))
        inputs = replace(inputs, columns=columns[: x.shape[1]])
        targets = replace(targets, columns=columns[x.shape[1] :])
    encoder = Encoder(inputs, targets, has_sigma=source.has_sigma)
    survey = source.reduce(partial(_survey, encoder), Survey.merge)
    if survey.n_rows < MIN_ROWS:
        raise ValueError(
            f"a fit needs at least {MIN_ROWS} complete rows, but there are {survey.n_rows} samples"
            + (f" once the {survey.dropped} with a missing value (NaN) are dropped" if survey.dropped else "")
        )
    if survey.dropped:
        warn_data(f"dropped {survey.dropped:,} of {survey.n_rows + survey.dropped:,} rows, for a missing value")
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
    warn_data(
        f"dropped {survey.n_rows - kept.n_rows:,} of {survey.n_rows:,} rows, for an input far from all the others, "
        f"such as {value} in column {quote(inputs.names[at])}; if that is real, fit on the input's logarithm"
    )
    return Rows(rows.source, encoder, kept)


def _warn_of_codes(encoder: Encoder, survey: Survey) -> None:
    for at, column in enumerate(encoder.inputs.columns + encoder.targets.columns):
        values = np.repeat(survey.rows[:, at], np.minimum(survey.weight, 2).astype(int))
        if column.kind == "number" and (code := suspected_missing_code(values)) is not None:
            warn_data(f"column {quote(column.name)}: {code:.15g} looks like a missing code; if so, make it NaN")


def _last_rows(unit: int, along: int, rows: np.ndarray, _: np.ndarray | None = None) -> np.ndarray:
    """Of rows that tie, their own values decide, so that their order does not."""
    latest = pd.Series(rows[:, along]).groupby(rows[:, unit]).transform("max").to_numpy()
    rows = np.unique(rows[rows[:, along] == latest], axis=0)
    return rows[np.unique(rows[:, unit], return_index=True)[1]]


def _later_rows(unit: int, along: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _last_rows(unit, along, np.vstack([first, second]))


def _levels(schema: Schema, x: pd.DataFrame, y: pd.DataFrame) -> set:
    return schema.levels_in(pd.concat([part.reset_index(drop=True) for part in (x, y)], axis=1))


def _survey(encoder: Encoder, x: pd.DataFrame, y: pd.DataFrame) -> Survey:
    rows, keep = encoder.located(x, y)
    return Survey.of(rows, len(x) - len(rows), np.flatnonzero(keep), encoder.inputs.lead)


def _error_bars(values: pd.Series) -> np.ndarray:
    name = str(values.name)
    if values.dtype.kind in "bmM":
        raise ValueError(f"the error bars in {quote(name)} must be numbers, not {values.dtype}")
    sigma = Column(name, "number").encode(values)
    if (wrong := sigma <= 0).any():
        at = int(wrong.argmax())
        raise ValueError(
            f"column {quote(name)} holds {sigma[at]:g} in row {values.index[at]}, and an error bar must be above zero; "
            "correct it or make it missing"
        )
    return sigma


def _summarise(
    encoder: Encoder, summarise: Callable[[np.ndarray, np.ndarray], T], x: pd.DataFrame, y: pd.DataFrame
) -> T:
    rows = encoder(x, y)
    return summarise(rows, np.ones(len(rows)))
