"""A user's table or array as a matrix of floats: numbers as they are, dates as days, categories as codes."""

import sys
import unicodedata
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from wc_bayes.errors import warn_data
from wc_bayes.files.notes import note_on
from wc_bayes.files.unit_symbols import check_unit, labels_by_number
from wc_bayes.files.zones import DAY, in_zone, seconds_ahead
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.cells import in_utc, kind_of, set_column, typed, zone_of

MAX_INPUTS = 50
MAX_LEVELS = 10_000
# Squares of larger values overflow.
MAX_MAGNITUDE = 1e150

_EPOCH = np.datetime64("1970-01-01", "D")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "date", "duration" or "category". Dates and durations are counted in days.

    Dates are counted in UTC, and `zone` is the local clock that they had in training, if any.
    `unit_symbol` is the unit of measurement that numbers were written with, if any.
    """

    name: str
    kind: str
    levels: tuple[str | int | float | bool, ...] = ()
    zone: str | None = None
    unit_symbol: str | None = None

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "Column":
        """For typed values. Any levels come later."""
        kind = kind_of(values)
        unit_symbol = note_on(values).unit_symbol if kind == "number" else None
        return cls(name, kind, zone=zone_of(values), unit_symbol=unit_symbol)

    def encode(self, values: pd.Series) -> np.ndarray:
        """NaN where a value is missing. Unseen levels get the codes after the last, one each."""
        if self.kind == "category":
            return self._codes(values)
        if values.dtype.kind not in "fiu" and pd.isna(values.array).all():
            return np.full(len(values), np.nan)
        given, values = values, typed(values, self.kind)
        if (kind := kind_of(values)) != self.kind:
            raise ValueError(f"column {quote(self.name)} holds {kind}s here, but held {self.kind}s in training")
        if kind == "date":
            if self.zone not in (None, "UTC") and not isinstance(values.dtype, pd.DatetimeTZDtype):
                warn_data(
                    f"column {quote(self.name)} has no time zone here, so it was read as UTC, but in training it was "
                    f"on the clock of {self.zone}; if these are local times, give their zone or UTC offset"
                )
            if self.zone is None and _is_off_utc(values):
                self.warn_of_zone(f"column {quote(self.name)}")
            return (in_utc(values) - _EPOCH) / _DAY
        if kind == "duration":
            return values.to_numpy() / _DAY
        self._check_unit(note_on(values).unit_symbol, written=values is not given)
        numbers = values.to_numpy(float, na_value=np.nan)
        if (huge := np.abs(numbers) > MAX_MAGNITUDE).any():
            at = int(huge.argmax())
            what = "infinity" if np.isinf(numbers[at]) else f"{numbers[at]:g}, which is too large,"
            raise ValueError(
                f"column {quote(self.name)} holds {what} in row {values.index[at]}; correct it or make it missing"
            )
        return numbers

    def warn_of_zone(self, what: str) -> None:
        """For dates that come with a UTC offset, where this column had none."""
        warn_data(
            f"{what} has a time zone, so it was converted to UTC, but the training dates had none; "
            "if those were local times, leave the zone out here, or fit again with it"
        )

    def decode(self, values: np.ndarray) -> Any:
        """Back to the user's type."""
        if self.kind == "category":
            return pd.Categorical.from_codes(values.astype(int), pd.Index(self.levels))
        if self.kind == "number":
            return values
        # Days in a float are good to about a microsecond, so the last digit is rounded away.
        span = (10 * np.round(values * 86_400e5)).astype("timedelta64[us]")
        return span if self.kind == "duration" else in_zone(_EPOCH + span, self.zone)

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

    def code_of(self, level: Any) -> int:
        """For a level that occurred in training."""
        keys = [_level_key(one) for one in self.levels]
        return keys.index(match_name(_level_key(level), keys, what=f"{self.name} level"))

    def _check_unit(self, found: str | None, *, written: bool) -> None:
        """A unit that is only noted, and not `written` in the cells, may have been converted since."""
        if written:
            check_unit(self.name, found, self.unit_symbol, warn_data)
        elif found and self.unit_symbol not in (None, found):
            warn_data(
                f"column {quote(self.name)} was read in {found!r}, but was in {self.unit_symbol!r} in training; "
                "convert it, if that has not been done"
            )

    def _codes(self, values: pd.Series) -> np.ndarray:
        codes, found = pd.factorize(values)
        if values.dtype.kind == "f" and (unit := note_on(values).unit_symbol):
            # A file with each level once may have been read as numbers.
            written = labels_by_number([str(level) for level in self.levels], unit)
            found = pd.Index([written.get(number, number) for number in found])
        known = {_level_key(level): code for code, level in enumerate(self.levels)}
        keys = [_level_key(level) for level in found]
        if unseen := [level for level, key in zip(found, keys, strict=True) if key not in known]:
            folded = {_level_key(level).casefold() for level in unseen}
            alike = [key for key in known if key.casefold() in folded]
            warn_data(
                f"column {quote(self.name)}: {list_names(unseen)} did not occur in training, so such rows are "
                "predicted for a typical level" + f"; if you meant {list_names(alike)}, spell it so" * bool(alike)
            )
            known |= {key: code for code, key in enumerate(sorted(set(map(_level_key, unseen))), len(self.levels))}
        return np.array([*(known[key] for key in keys), np.nan])[codes]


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
        return cls(tuple(Column.of(name, values) for name, values in pairs), named)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def numeric(self) -> list[int]:
        return [at for at, column in enumerate(self.columns) if column.kind != "category"]

    @property
    def lead(self) -> int | None:
        """The position of the input that the rows plainly run along: the only date, duration, or number."""
        for kind in ("date", "duration", "number"):
            if found := [at for at, column in enumerate(self.columns) if column.kind == kind]:
                return found[0] if len(found) == 1 else None
        return None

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
            if indexed := [name for name in self.names if name in frame.index.names and name not in given]:
                raise ValueError(f"{list_names(indexed)} is in the index of X, and must be a column; use reset_index()")
            names = [match_name(name, given) for name in self.names]
            if repeated := [name for name in names if given.count(name) > 1]:
                raise ValueError(f"X has more than one column named {list_names(repeated)}; keep one")
            return frame if names == given else frame.iloc[:, [given.index(name) for name in names]]
        if frame.shape[1] != len(self.columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but WeightCaster is expecting {len(self.columns)} features "
                f"as input: {list_names(self.names)}"
            )
        return frame

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The first columns of the table, by position."""
        if frame.shape[1] < len(self.columns):
            raise ValueError(f"there are {frame.shape[1]} columns, and {list_names(self.names)} are needed")
        pairs = zip(self.columns, frame.items(), strict=False)
        return np.stack([column.encode(values) for column, (_, values) in pairs]).T

    def only(self, at: int) -> "Schema":
        return Schema((self.columns[at],), self.named)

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
    if isinstance(values, str):
        raise ValueError(f"{what} takes the values, and not a name; give a column as table[{quote(values)}]")
    if isinstance(values, pd.Series | pd.Index):
        return (pd.Series(values) if isinstance(values, pd.Index) else values).to_frame()
    if is_dask(values):
        if what != "X":
            # Computed apart from X, its rows could come in another order.
            raise ValueError(f"{what} cannot be a Dask collection here; compute the table, and pass its columns")
        return as_frame(values.compute())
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


def typed_frame(frame: pd.DataFrame, needed: Container[int] = ()) -> pd.DataFrame:
    """The table with its text and object columns read as numbers, dates or durations, where they are.

    At the positions that are `needed` as numbers, so are cells such as 5 mg that would otherwise be labels.
    """
    result = frame
    for at, (_, values) in enumerate(frame.items()):
        if (converted := typed(values, None, needed=at in needed)) is not values:
            result = frame.copy(deep=False) if result is frame else result
            set_column(result, at, converted)
    return result


def paired(x: pd.DataFrame, y: pd.DataFrame, what: str = "y") -> tuple[pd.DataFrame, pd.DataFrame]:
    """X and y, if their rows can be paired by position."""
    if len(x) != len(y):
        raise ValueError(f"X has {len(x)} rows, but {what} has {len(y)}")
    labelled = not isinstance(x.index, pd.RangeIndex) and not isinstance(y.index, pd.RangeIndex)
    if labelled and not x.index.equals(y.index) and x.index.isin(y.index).all():
        raise ValueError(f"X and {what} have the same index in different orders; align them, as {what}.loc[X.index]")
    return x, y


def is_dask(value: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(value, module.DataFrame | module.Series)


def _is_off_utc(dates: pd.Series) -> bool:
    return isinstance(dates.dtype, pd.DatetimeTZDtype) and not dates.dt.tz_localize(None).equals(
        dates.dt.tz_convert(None)
    )


def _has_names(frame: pd.DataFrame) -> bool:
    return any(not isinstance(name, int | np.integer) for name in frame.columns)


def _plain(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def _level_key(level: Any) -> str:
    """The same for 3, 3.0 and "3", since a file and a DataFrame may give either, and likewise for é and for a date."""
    level = _plain(level)
    text = str(int(level) if isinstance(level, float) and level.is_integer() else level)
    return unicodedata.normalize("NFC", text.strip().removesuffix(" 00:00:00"))
