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

    With `has_sigma`, the last column of y holds the error bars. The `targets` begin at its column `first_target`.
    With `gaps`, a row needs only one of them, and the others may be NaN. With `trials`, that last column holds numbers
    of trials, and the target, which counts successes, becomes their share.
    """

    inputs: Schema
    targets: Schema
    bounds: tuple[tuple[int, float, float], ...] = ()
    has_sigma: bool = False
    gaps: bool = False
    first_target: int = 0
    trials: bool = False

    def __call__(self, x: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
        return self.located(x, y)[0]

    def located(self, x: pd.DataFrame, y: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The usable rows, and which of the given rows they are."""
        sigma = [error_bars(y.iloc[:, -1])[None]] if self.has_sigma and not self.trials else []
        targets = self.targets.encode(y.iloc[:, self.first_target :] if self.first_target else y)
        if self.trials:
            targets, trials = shares(targets, y.iloc[:, -1])
            sigma = [trials[None]]
        columns = np.concatenate([self.inputs.encode(x).T, targets.T, *sigma])
        missing = np.isnan(columns)
        if self.gaps and missing.any():
            # NaNs differ in their bits, and rows are told apart by those.
            columns[missing], own = np.nan, slice(len(self.inputs.columns), len(columns) - self.has_sigma)
            missing[own] = missing[own].all(axis=0)
        keep = ~missing.any(axis=0)
        for at, lowest, highest in self.bounds:
            keep &= (lowest <= columns[at]) & (columns[at] <= highest)
        return (columns if keep.all() else columns[:, keep]).T, keep


@dataclass(frozen=True)
class Rows:
    """If the targets were read on different rows, these have at least one, and `apart` has the rows of each."""

    source: Source
    encoder: Encoder
    survey: Survey
    apart: tuple["Rows", ...] = ()

    @classmethod
    def of(cls, source: Source, encoder: Encoder) -> "Rows":
        rows = cls(source, encoder, source.reduce(partial(_survey, encoder), Survey.merge))
        if not rows.survey.missing.any():
            return rows
        count, targets = len(encoder.targets.columns), encoder.targets
        each = [replace(encoder, targets=targets.only(at), gaps=False, first_target=at) for at in range(count)]
        surveys = source.reduce(partial(_survey_each, each), _merge_each)
        return replace(rows, apart=tuple(map(partial(cls, source), each, surveys)))

    @property
    def has_sigma(self) -> bool:
        """Whether each row ends in its error bar."""
        return self.encoder.has_sigma

    def reduce(self, summarise: Callable[[np.ndarray, np.ndarray], T], merge: Callable[[T, T], T]) -> T:
        """Reduce chunks of (rows, weights). When the sample is all the data, the source is not read again."""
        if self.survey.complete:
            return summarise(*self.survey.sample())
        return self.source.reduce(partial(_summarise, self.encoder, summarise), merge)

    def last_of_each(self, unit: tuple[int, ...], along: int) -> np.ndarray:
        """The last row along an input, for each combination of the columns that name the `unit`."""
        return self.reduce(partial(_last_rows, unit, along), partial(_later_rows, unit, along))


def survey_rows(source: Source, *, classes: bool, together: str = "", trials: bool = False) -> Rows:
    """Learn the columns, survey the rows, and report what was dropped or looks wrong.

    `together` is the reason, if there is one, why every target must be fitted on the same rows.
    """
    x, y = source.head()
    inputs, targets = Schema.of(x, "x"), Schema.of(y.iloc[:, :-1] if source.has_sigma else y, "y")
    for column in targets.columns:
        if not classes and column.kind != "number":
            advice = "use WeightCasterClassifier for classes" if column.kind == "category" else "convert it"
            raise ValueError(f"the target {quote(column.name)} is a {column.kind}, and must be a number; {advice}")
    for at, name in enumerate(targets.names):
        if name in inputs.names and x.iloc[:, inputs.names.index(name)].equals(y.iloc[:, at]):
            warn_data(f"the target {quote(name)} is among the inputs too, and predicts itself; leave it out of X")
    if not inputs.numeric:
        raise ValueError("at least one input must hold numbers or dates; categories only add offsets")
    if classes or len(inputs.numeric) < len(inputs.columns):
        both = Schema(inputs.columns + targets.columns, True)
        found = source.reduce(partial(_levels, both), operator.or_)
        warn_of_spellings(inputs, found)
        columns = both.with_levels(found).columns
        columns = tuple(with_whole_labels(one) if at in source.units else one for at, one in enumerate(columns))
        inputs = replace(inputs, columns=columns[: x.shape[1]])
        targets = replace(targets, columns=columns[x.shape[1] :])
    encoder = Encoder(inputs, targets, has_sigma=source.has_sigma, gaps=not classes, trials=trials)
    rows, why = Rows.of(source, encoder), ""
    if rows.apart and (reason := together or _why_together(rows)):
        rows = Rows.of(source, replace(rows.encoder, gaps=False))
        why = f"; a row needs all its targets here, as {reason}"
    survey = rows.survey
    if survey.n_rows < MIN_ROWS:
        raise ValueError(
            f"a fit needs at least {MIN_ROWS} complete rows, but there are {survey.n_rows} samples"
            + (f" once the {survey.dropped} with a missing value (NaN) are dropped" if survey.dropped else "")
            + why
        )
    if survey.dropped:
        warn_data(f"dropped {survey.dropped:,} of {survey.n_rows + survey.dropped:,} rows, for a missing value{why}")
    if short := [one for one in rows.apart if one.survey.n_rows < survey.n_rows]:
        gaps = (f"{quote(one.encoder.targets.names[0])} in {survey.n_rows - one.survey.n_rows:,}" for one in short)
        warn_data(
            f"of {survey.n_rows:,} rows, a target is missing in some ({', '.join(gaps)}); each target is fitted on "
            "the rows that have it"
        )
    if isinstance(source, InMemory):
        _warn_of_codes(rows.encoder, survey)
    return _without_far_outliers(rows)


def _why_together(rows: Rows) -> str:
    """Targets that are fitted apart must all have the same inputs to move along."""
    inputs, whole = rows.encoder.inputs, rows.survey
    for one in rows.apart:
        name, own = quote(one.encoder.targets.names[0]), one.survey
        if own.n_rows < MIN_ROWS:
            raise ValueError(
                f"the target {name} has a value in only {own.n_rows} complete rows, and a fit needs at least "
                f"{MIN_ROWS}; leave it out"
            )
        for at in inputs.numeric:
            if own.low[at] == own.high[at] and whole.low[at] < whole.high[at]:
                return f"{name} was read at only one value of {quote(inputs.names[at])}; fit it by itself"
    return ""


def _without_far_outliers(rows: Rows) -> Rows:
    survey, inputs = rows.survey, rows.encoder.inputs
    bounds = [(at, *survey.bounds(at)) for at in inputs.numeric]
    crossed = tuple((at, low, high) for at, low, high in bounds if survey.low[at] < low or high < survey.high[at])
    if not crossed:
        return rows
    kept = Rows.of(rows.source, replace(rows.encoder, bounds=crossed))
    if reason := _why_together(kept):
        raise ValueError(f"apart from rows with an input far from all the others, {reason}")
    at, low, _ = crossed[0]
    value = inputs.columns[at].decode(np.array([survey.low[at] if survey.low[at] < low else survey.high[at]]))[0]
    warn_data(
        f"dropped {survey.n_rows - kept.survey.n_rows:,} of {survey.n_rows:,} rows, for an input far from all the "
        f"others, such as {value} in column {quote(inputs.names[at])}; if that is real, fit on the input's "
        "logarithm"
    )
    return kept


def _warn_of_codes(encoder: Encoder, survey: Survey) -> None:
    for at, column in enumerate(encoder.inputs.columns + encoder.targets.columns):
        values = np.repeat(survey.rows[:, at], np.minimum(survey.weight, 2).astype(int))
        if column.kind == "number" and (code := suspected_missing_code(values[~np.isnan(values)])) is not None:
            warn_data(f"column {quote(column.name)}: {code:.15g} looks like a missing code; if so, make it NaN")


def _last_rows(unit: tuple[int, ...], along: int, rows: np.ndarray, _: np.ndarray | None = None) -> np.ndarray:
    """Of rows that tie, their own values decide, so that their order does not."""
    latest = pd.Series(rows[:, along]).groupby(list(rows[:, unit].T)).transform("max").to_numpy()
    rows = np.unique(rows[rows[:, along] == latest], axis=0)
    return rows[np.unique(rows[:, unit], axis=0, return_index=True)[1]]


def _later_rows(unit: tuple[int, ...], along: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _last_rows(unit, along, np.vstack([first, second]))


def _levels(schema: Schema, x: pd.DataFrame, y: pd.DataFrame) -> set:
    return schema.levels_in(pd.concat([part.reset_index(drop=True) for part in (x, y)], axis=1))


def _survey(encoder: Encoder, x: pd.DataFrame, y: pd.DataFrame) -> Survey:
    rows, keep = encoder.located(x, y)
    return Survey.of(rows, len(x) - len(rows), np.flatnonzero(keep), encoder.inputs.lead)


def _survey_each(encoders: list[Encoder], x: pd.DataFrame, y: pd.DataFrame) -> list[Survey]:
    return [_survey(encoder, x, y) for encoder in encoders]


def _merge_each(first: list[Survey], second: list[Survey]) -> list[Survey]:
    return list(map(Survey.merge, first, second))


def shares(successes: np.ndarray, given: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The shares of `successes`, (rows, 1), and the numbers of trials. A row with no trials has no share."""
    if given.dtype.kind in "mM":
        raise ValueError(f"the trials must be whole numbers, not {given.dtype}")
    trials, counts = Column(str(given.name), "number").encode(given), successes[:, 0]
    if (wrong := (trials < 0) | (trials % 1 > 0)).any():
        at = int(wrong.argmax())
        raise ValueError(f"the trials must be whole numbers from 0 up, and row {given.index[at]} has {trials[at]:g}")
    if (wrong := (counts < 0) | (counts > trials) | (counts % 1 > 0)).any():
        at = int(wrong.argmax())
        raise ValueError(
            f"the target must count successes, from 0 to the number of trials, and row {given.index[at]} has "
            f"{counts[at]:g} of {trials[at]:g}; multiply a share by its trials"
        )
    return successes / np.where(trials > 0, trials, np.nan)[:, None], trials


def error_bars(values: pd.Series) -> np.ndarray:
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
