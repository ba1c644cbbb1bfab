"""A user's table or array as a matrix of floats: numbers as they are, dates as days, categories as codes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils import check_array

from wc_bayes.errors import warn_data
from wc_bayes.files import batches
from wc_bayes.files.kinds import Profile
from wc_bayes.files.missing import Missing
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.zones import DAY, Offsets, seconds_ahead, time_zone, zone_name
from wc_bayes.names import list_names, match_name, quote

MAX_INPUTS = 50
MAX_LEVELS = 10_000
# Squares of larger values overflow.
MAX_MAGNITUDE = 1e150

_EPOCH = np.datetime64("1970-01-01", "D")
_DAY = np.timedelta64(1, "D")
_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime", "datetime64", "date"}


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "date", "duration" or "category". Dates and durations are counted in days.

    Dates are counted in UTC, and `zone` is the local clock that they had in training, if any.
    """

    name: str
    kind: str
    levels: tuple[str | int | float | bool, ...] = ()
    zone: str | None = None

    def encode(self, values: pd.Series) -> np.ndarray:
        """NaN where a value is missing. An unseen level gets the code after the last."""
        if self.kind == "category":
            return self._codes(values)
        if values.dtype.kind not in "fiu" and values.isna().all():
            return np.full(len(values), np.nan)
        values = typed(values, self.kind)
        if (kind := kind_of(values)) != self.kind:
            raise ValueError(f"column {quote(self.name)} holds {kind}s here, but held {self.kind}s in training")
        if kind == "date":
            if self.zone not in (None, "UTC") and values.dt.tz is None:
                warn_data(
                    f"column {quote(self.name)} has no time zone here, so it was read as UTC, but in training it was "
                    f"on the clock of {self.zone}; if these are local times, give their zone or UTC offset"
                )
            return (_in_utc(values) - _EPOCH) / _DAY
        if kind == "duration":
            return values.to_numpy() / _DAY
        numbers = values.to_numpy(float, na_value=np.nan)
        if (huge := np.abs(numbers) > MAX_MAGNITUDE).any():
            at = int(huge.argmax())
            what = "infinity" if np.isinf(numbers[at]) else f"{numbers[at]:g}, which is too large,"
            raise ValueError(
                f"column {quote(self.name)} holds {what} in row {values.index[at]}; correct it or make it missing"
            )
        return numbers

    def decode(self, values: np.ndarray) -> Any:
        """Back to the user's type."""
        if self.kind == "category":
            return pd.Categorical.from_codes(values.astype(int), pd.Index(self.levels))
        if self.kind == "number":
            return values
        # Days in a float are good to about a microsecond, so the last digit is rounded away.
        span = (10 * np.round(values * 86_400e5)).astype("timedelta64[us]")
        if self.kind == "duration":
            return span
        dates = _EPOCH + span
        return dates if self.zone is None else pd.DatetimeIndex(dates, tz="UTC").tz_convert(time_zone(self.zone)).array

    def local(self, days: np.ndarray) -> np.ndarray:
        """Encoded dates as days since 1970 on the wall clock of `zone`, where midnight is a whole number."""
        if self.zone is None:
            return days
        result = np.array(days, float)
        # Farther out, a float cannot tell the hours apart.
        near = np.abs(result) < 1e14
        seconds = np.round(result[near] * DAY, 5)
        result[near] = (seconds + seconds_ahead(self.zone, seconds)) / DAY
        return result

    def _codes(self, values: pd.Series) -> np.ndarray:
        codes, found = pd.factorize(values)
        known = {_level_key(level): code for code, level in enumerate(self.levels)}
        if unseen := [str(level) for level in found if _level_key(level) not in known]:
            warn_data(
                f"column {quote(self.name)}: {list_names(unseen)} did not occur in training, "
                "so such rows are predicted for a typical level"
            )
        return np.array([*(known.get(_level_key(level), len(self.levels)) for level in found), np.nan])[codes]


@dataclass(frozen=True)
class Schema:
    """The columns of X or of y. `named` is whether they came with names, and are matched by them."""

    columns: tuple[Column, ...]
    named: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, prefix: str) -> "Schema":
        """The kinds of typed columns. Their levels come later, from `with_levels`."""
        if not 0 < frame.shape[1] <= MAX_INPUTS:
            raise ValueError(f"{prefix} has {frame.shape[1]} columns, and must have from 1 to {MAX_INPUTS}")
        named = _has_names(frame)
        numbered = [f"{prefix}{at}" for at in range(frame.shape[1])] if frame.shape[1] > 1 else [prefix]
        names = [str(name) for name in frame.columns] if named else numbered
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{prefix} has more than one column named {list_names(repeated)}; rename them")
        pairs = zip(names, (values for _, values in frame.items()), strict=True)
        return cls(tuple(Column(name, kind_of(values), zone=_zone_of(values)) for name, values in pairs), named)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def numeric(self) -> list[int]:
        return [at for at, column in enumerate(self.columns) if column.kind != "category"]

    def levels_in(self, frame: pd.DataFrame) -> set[tuple[int, Any]]:
        """Pairs of a column's position and one of its levels. They add up across chunks by union."""
        found: set[tuple[int, Any]] = set()
        for at in set(range(len(self.columns))) - set(self.numeric):
            levels = frame.iloc[:, at].dropna().unique()
            self._check_levels(at, len(levels))
            found.update((at, _plain(level)) for level in levels)
        return found

    def with_levels(self, found: set[tuple[int, Any]]) -> "Schema":
        columns = []
        for at, column in enumerate(self.columns):
            ordered = sorted((level for where, level in found if where == at), key=lambda v: (isinstance(v, str), v))
            levels = tuple({_level_key(level): level for level in ordered}.values())
            self._check_levels(at, len(levels))
            columns.append(replace(column, levels=levels))
        return replace(self, columns=tuple(columns))

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """These columns of a table, in this order: by name where both have names, and otherwise by position."""
        if self.named and _has_names(frame):
            given = [str(name) for name in frame.columns]
            names = [match_name(name, given) for name in self.names]
            if repeated := [name for name in names if given.count(name) > 1]:
                raise ValueError(f"X has more than one column named {list_names(repeated)}; keep one")
            return frame.iloc[:, [given.index(name) for name in names]]
        if frame.shape[1] != len(self.columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but WeightCaster is expecting {len(self.columns)} features "
                f"as input: {list_names(self.names)}"
            )
        return frame

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        return np.stack([column.encode(frame.iloc[:, at]) for at, column in enumerate(self.columns)]).T

    def decode(self, matrix: np.ndarray) -> pd.DataFrame:
        values = [column.decode(matrix[:, at]) for at, column in enumerate(self.columns)]
        return pd.DataFrame(dict(zip(self.names if self.named else range(len(values)), values, strict=True)))

    def _check_levels(self, at: int, count: int) -> None:
        if count > MAX_LEVELS:
            raise ValueError(
                f"column {quote(self.names[at])} has at least {count} levels, and the limit is {MAX_LEVELS}; "
                "group them, or leave the column out"
            )


def as_frame(values: Any, what: str = "X") -> pd.DataFrame:
    """Any table or array as a DataFrame. An array's columns have no names, and only y may be 1-D."""
    if isinstance(values, pd.DataFrame):
        return values
    if isinstance(values, pd.Series | pd.Index):
        return pd.Series(values).to_frame()
    if hasattr(values, "to_pandas"):
        return as_frame(values.to_pandas(), what)
    # A sparse matrix can be a kind of dict, and is refused below.
    if (
        type(values) is dict
        or isinstance(values, np.ma.MaskedArray)
        or (isinstance(values, list) and values and np.ndim(values) == 2)
    ):
        return pd.DataFrame(values)
    array = check_array(
        values,
        dtype=None,
        ensure_all_finite=False,
        ensure_2d=what == "X",
        ensure_min_samples=0,
        input_name=what,
    )
    return pd.DataFrame(array, copy=False)


def typed_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its text and object columns read as numbers or dates, where they are."""
    result = frame.copy(deep=False)
    for at, (_, values) in enumerate(frame.items()):
        if (converted := typed(values, None)) is not values:
            result.isetitem(at, converted)
    return result


def typed(values: pd.Series, kind: str | None) -> pd.Series:
    """One column for `typed_frame`. Text follows the file reader's rules, so a stray word is an error."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values if kind is None else typed(values.astype(object), kind)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in column {quote(str(values.name))}")
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        cells = pa.array(values)
        dates = cells if pa.types.is_timestamp(cells.type) else cells.cast(pa.timestamp("us"))
        return dates.to_pandas().set_axis(values.index).rename(values.name)
    if values.dtype.kind in "biufmM":
        return values
    inferred = pd.api.types.infer_dtype(values.astype(object))
    if inferred in _NUMBERS:
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)
    if inferred in _DATES:
        dates = pd.to_datetime(values, utc=True)
        clocks = {zone_name(value.tzinfo) for value in values.dropna() if getattr(value, "tzinfo", None)}
        if not clocks:
            return dates.dt.tz_localize(None)
        return dates.dt.tz_convert(time_zone((len(clocks) == 1 and clocks.pop()) or "UTC"))
    if inferred == "timedelta":
        return pd.to_timedelta(values)
    if not all(map(pd.api.types.is_scalar, values)):
        raise TypeError(f"in column {quote(str(values.name))}, each argument must be a string, a date or a number")
    cells = pa.array(values.astype("str").to_numpy(object, na_value=""), pa.string())
    rows = values.index.to_numpy() if values.index.dtype.kind == "i" else np.arange(len(values))
    wanted = "number" if kind == "duration" else kind
    profile = Profile(batches.Column(str(values.name), 0), wanted, Missing(()))
    profile.add(cells, rows)
    if profile.kind == "category":
        return values
    plan = profile.plan(
        ReadOptions(),
        lambda _: profile.numbers.decimal_from_context(str(values.name), set(), None, warn_data),
        warn_data,
    )
    return pd.Series(plan.convert(cells), values.index, name=values.name)


def kind_of(values: pd.Series) -> str:
    return {"M": "date", "m": "duration"}.get(
        values.dtype.kind, "number" if values.dtype.kind in "biuf" else "category"
    )


def _in_utc(dates: pd.Series) -> np.ndarray:
    return (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()


def _zone_of(values: pd.Series) -> str | None:
    if values.dtype.kind != "M" or values.dt.tz is None:
        return None
    if (name := zone_name(values.dt.tz)) or not len(values := values.dropna()):
        return name
    utc, local = (
        part.astype("datetime64[s]").astype(int) for part in (_in_utc(values), _in_utc(values.dt.tz_localize(None)))
    )
    offsets = Offsets.of(utc, local - utc)
    return offsets.zone() or offsets.latest()


def _has_names(frame: pd.DataFrame) -> bool:
    return any(not isinstance(name, int | np.integer) for name in frame.columns)


def _plain(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def _level_key(level: Any) -> str:
    """The same for 3, 3.0 and "3", since a file and a DataFrame may give either."""
    level = _plain(level)
    return str(int(level) if isinstance(level, float) and level.is_integer() else level).strip()
