"""A column from Python as numbers, dates, durations or categories. Text follows the file reader's rules."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from wc_bayes.errors import warn_data
from wc_bayes.files import batches
from wc_bayes.files.kinds import Plan, Profile, needed_inputs
from wc_bayes.files.missing import Missing
from wc_bayes.files.notes import Note, attach, note_on
from wc_bayes.files.numbered_dates import to_numbers
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.zones import Offsets, in_zone, zone_name
from wc_bayes.names import quote

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime", "datetime64", "date"}
_MISSING = Missing(())


def typed(values: pd.Series, kind: str | None, *, needed: bool = False) -> pd.Series:
    """The column in a type that shows its kind, which is `kind` if it can be. A stray word is an error.

    `needed` is as in `Profile.needed_as_numbers`.
    """
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values if kind is None else typed(values.astype(object), kind)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in column {quote(str(values.name))}")
    if values.dtype.kind in "mM":
        return _typed_times(values, kind)
    if values.dtype.kind in "biuf":
        return values
    inferred = pd.api.types.infer_dtype(values.astype(object))
    if inferred in _NUMBERS:
        return _like(values, values.to_numpy(float, na_value=np.nan))
    if inferred in _DATES:
        return _like(values, in_zone(in_utc(pd.to_datetime(values, utc=True)), _zone_of_objects(values)))
    if inferred == "timedelta":
        return pd.to_timedelta(values)
    if inferred != "string" and not all(map(pd.api.types.is_scalar, values)):
        raise TypeError(f"in column {quote(str(values.name))}, each argument must be a string, a date or a number")
    profile = text_profile(values, kind)
    return converted(values, text_plan(profile.needed_as_numbers() if needed else profile))


def inputs_needed(x: pd.DataFrame) -> list[int]:
    """The positions of `needed_inputs`."""
    if has_values(x):
        return []
    return needed_inputs({at: text_profile(values) for at, (_, values) in enumerate(x.items()) if is_text(values)})


def has_values(x: pd.DataFrame) -> bool:
    """Whether some column is neither text nor a category."""
    return not all(is_text(values) or isinstance(values.dtype, pd.CategoricalDtype) for _, values in x.items())


def is_text(values: pd.Series) -> bool:
    """Whether the column's type leaves its kind to its cells."""
    return values.dtype.kind in "OUS" and not isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype)


def text_profile(values: pd.Series, kind: str | None = None) -> Profile:
    """What these cells say about their column. The profiles of its parts can be merged."""
    profile = Profile(batches.Heading(str(values.name), 0), kind, _MISSING, in_file=False)
    profile.add(_cells(values), values.index.to_numpy() if values.index.dtype.kind == "i" else np.arange(len(values)))
    return profile


def text_plan(profile: Profile) -> Plan:
    name = profile.column.name
    return profile.plan(
        ReadOptions(), lambda _: profile.numbers.decimal_from_context(name, set(), None, warn_data), warn_data
    )


def converted(values: pd.Series, plan: Plan) -> pd.Series:
    if plan.kind == "category":
        return values
    result = _like(values, plan.convert(_cells(values)))
    attach(result, {str(values.name): Note(unit_symbol=plan.unit_symbol)})
    return result


def set_column(frame: pd.DataFrame, at: int, values: pd.Series) -> None:
    """Replace a column by its typed values, and keep the note of their unit of measurement."""
    frame.isetitem(at, values)
    attach(frame, {str(values.name): Note(unit_symbol=note_on(values).unit_symbol)})


def kind_of(values: pd.Series) -> str:
    return {"M": "date", "m": "duration"}.get(
        values.dtype.kind, "number" if values.dtype.kind in "biuf" else "category"
    )


def zone_of(values: pd.Series) -> str | None:
    """The local clock of a typed column."""
    if not isinstance(values.dtype, pd.DatetimeTZDtype):
        return None
    return zone_name(values.dtype.tz) or _zone_of_objects(values)


def in_utc(dates: pd.Series) -> np.ndarray:
    """Typed dates as datetime64. Those without a zone are in UTC already."""
    return (dates.array.tz_convert(None) if isinstance(dates.dtype, pd.DatetimeTZDtype) else dates).to_numpy()


def _typed_times(values: pd.Series, kind: str | None) -> pd.Series:
    if isinstance(values.dtype, pd.ArrowDtype):
        cells = pa.array(values)
        values = _like(
            values, (cells.cast(pa.timestamp("us")) if pa.types.is_date(cells.type) else cells).to_pandas().array
        )
    if not values.attrs or not pd.api.types.is_datetime64_dtype(values.dtype):
        return values
    zone, numbered, _ = note_on(values)
    if numbered and kind == "number":
        return _like(values, to_numbers(values.to_numpy(), numbered))
    return values if zone is None else _like(values, in_zone(values.to_numpy(), zone))


def _zone_of_objects(values: pd.Series) -> str | None:
    zoned = [value for value in values.dropna() if isinstance(value, datetime.datetime) and value.tzinfo]
    if not zoned:
        return None
    names = set(map(zone_name, {id(value.tzinfo): value.tzinfo for value in zoned}.values()))
    if len(names) == 1 and (name := names.pop()):
        return name
    pairs = [(value.timestamp(), (value.utcoffset() or datetime.timedelta()).total_seconds()) for value in zoned]
    return Offsets.of(*np.array(pairs).astype(np.int64).T).clock(str(values.name), warn_data)


def _cells(values: pd.Series) -> pa.Array:
    return pa.array(np.where(values.isna(), "", values.astype(str).to_numpy(object)), pa.string())


def _like(values: pd.Series, array: object) -> pd.Series:
    return pd.Series(array, values.index, name=values.name)
