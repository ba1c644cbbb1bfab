"""The one file reader: CSV, TSV, whitespace-separated text, xlsx, Parquet and standard input.

A first pass over the requested columns decides their kinds, decimal marks and date orders. Later passes only
convert, so every chunk is read the same way.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.files.batches import Format
from wc_bayes.files.delimited import DelimitedFile
from wc_bayes.files.kinds import KINDS, Plan, Profile, needed_inputs
from wc_bayes.files.missing import Missing, suspected_missing_code
from wc_bayes.files.notes import Note, attach
from wc_bayes.files.options import REPEATABLE, ReadOptions
from wc_bayes.files.parquet import ParquetFiles, is_parquet, parquet_parts
from wc_bayes.files.unit_symbols import check_unit
from wc_bayes.names import list_names, match_name

# The rows of all columns that are looked at to choose an input, or to see which decimal mark a file uses.
GLANCE_ROWS = 1000
# A table that is read whole may fill this much memory, or this many times the size of its file.
MAX_READ_BYTES = 2**29
MAX_GROWTH = 1000

_INPUT_NAMES = ("x", "time", "year", "date")
_DEFAULT_OPTIONS = ReadOptions()
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it, or pipe it to standard input through zcat",
    b"%PDF-": "a PDF; save the table as CSV or xlsx",
}


class Table:
    """An open file, whose columns can be read any number of times. Made by `open_table`.

    Attributes:
        names: The names of the columns.
        size: The file's size in bytes.
        position: About how many of those bytes the current pass has read.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.position = 0
        self._options = options
        self._missing = Missing(options.missing, options.decimal)
        self._warned: set[str] = set()
        self._plans: dict[tuple[str, str | None], Plan] = {}
        self._levels: dict[str, Collection[str]] = {}
        self._unit_symbols: dict[str, str | None] = {}
        paths = parquet_parts(path, self._warn) if path.is_dir() else [path]
        self.size = sum(part.stat().st_size for part in paths)
        self._file = self._open(path, paths)
        self._columns = {column.name: column for column in self._file.columns}
        self.names = list(self._columns)
        self._given = {self.resolve(name): "category" for name in options.categorical}
        if both := [name for name in map(self.resolve, options.numeric) if name in self._given]:
            raise ValueError(f"{list_names(both)} is given as both --numeric and --categorical")
        self._given |= {self.resolve(name): "number" for name in options.numeric}

    def resolve(self, name: str) -> str:
        """The file's own spelling of a column's name."""
        return match_name(name, self.names)

    def choose_input(self, *targets: str) -> str:
        """The obvious input: the only other column of values, the only one of dates, or one named like x."""
        taken = [self.resolve(target) for target in targets]
        kinds = {
            name: profile.kind
            for name, profile in self._glance.items()
            if name not in taken and (profile.column.problem or not profile.empty) and profile.kind != "category"
        }
        if not kinds:
            filled = {name: own for name, own in self._glance.items() if name not in taken and not own.empty}
            kinds = dict.fromkeys(needed_inputs(filled), "number")
        # Numbers with a unit, and then what may be the time of day, are a choice only where there is no other.
        measured = [name for name in kinds if self._glance[name].measured]
        clocks = [name for name in kinds if kinds[name] == "duration" and not self._glance[name].durations.clear]
        for unlikely in (measured, clocks):
            if any(self._columns[name].named for name in kinds if name not in unlikely):
                kinds = {name: kind for name, kind in kinds.items() if name not in unlikely}
        choices = [name for name in kinds if self._columns[name].named] or list(kinds)
        dates = [name for name in kinds if kinds[name] == "date"]
        for found in (choices, dates or [name for name in choices if name.lower() in _INPUT_NAMES]):
            if len(found) == 1:
                self._warn_of_times(found[0], taken)
                return found[0]
        if not choices:
            raise ValueError(f"no column of numbers or dates besides {list_names(taken)} in {list_names(self.names)}")
        raise ValueError(f"no column is the obvious input; give --input with one of {list_names(choices)}")

    def needed_inputs(self, names: Sequence[str]) -> list[str]:
        """Those to read as numbers though they look like labels, such as 5 mg, because no other holds values."""
        return needed_inputs(self._first_rows([self.resolve(name) for name in names])) if names else []

    def expect_levels(self, name: str, levels: Collection[str]) -> None:
        """Before a column is read for a fitted model: its levels are labels, even one that is spelt like NA."""
        self._levels[self.resolve(name)] = levels

    def expect_unit(self, name: str, unit_symbol: str | None) -> None:
        """Before a column is read for a fitted model: the unit of measurement that its numbers had, if any."""
        self._unit_symbols[self.resolve(name)] = unit_symbol

    def chunks(self, columns: Sequence[str], *, kinds: Mapping[str, str] | None = None) -> Iterator[pd.DataFrame]:
        """The columns as float64, datetime64, timedelta64 or str, under the file's own names, indexed by row number.

        Rows with missing values are kept, and so is a local clock. `kinds` fixes a column as one of `KINDS`.
        """
        plans = self._plan([self.resolve(name) for name in columns], kinds or {})
        unchecked = [name for name, plan in plans.items() if plan.kind == "number"]
        notes = {name: Note(unit_symbol=plan.unit_symbol) for name, plan in plans.items()}
        for batch in self._file.batches([self._columns[name].position for name in plans]):
            self.position = round(batch.progress * self.size)
            if not len(batch.rows):
                continue
            values = {name: plans[name].convert(cells) for name, cells in zip(plans, batch.columns, strict=True)}
            unchecked = [name for name in unchecked if not self._warn_of_code(name, values[name])]
            chunk = pd.DataFrame(values, index=pd.Index(batch.rows, name="row"))
            attach(chunk, notes)
            yield chunk

    def read(self, columns: Sequence[str], *, kinds: Mapping[str, str] | None = None) -> pd.DataFrame:
        """All the chunks as one DataFrame. Dates are in UTC without a zone, and a note keeps their local clock."""
        plans = self._plan([self.resolve(name) for name in columns], kinds or {})
        chunks, room = [], max(MAX_READ_BYTES, MAX_GROWTH * self.size)
        for chunk in self.chunks(columns, kinds=kinds):
            chunks.append(chunk)
            if (room := room - int(chunk.memory_usage(deep=True).sum())) < 0:
                raise ValueError(f"the file unpacks to more than {MAX_GROWTH} times its size; read fewer columns")
        frame, dates = pd.concat(chunks), {name: plan for name, plan in plans.items() if plan.kind == "date"}
        for name in (name for name, plan in dates.items() if plan.zone):
            frame[name] = frame[name].dt.tz_convert(None)
        attach(frame, {name: Note(plan.zone, plan.numbered) for name, plan in dates.items()})
        return frame

    def _open(self, path: Path, parts: list[Path]) -> Format:
        with parts[0].open("rb") as file:
            start = file.read(8)
        if start.startswith(b"PK\x03\x04"):
            # openpyxl takes a while to import, and most files do not need it.
            from wc_bayes.files.workbook import WorkbookFile

            return WorkbookFile(path, self._options, self._missing, self._warn)
        if self._options.sheet is not None:
            raise ValueError("--sheet was given, but the file is not an xlsx workbook")
        if path.is_dir() or is_parquet(path):
            return ParquetFiles(parts, path)
        for signature, what in _UNSUPPORTED.items():
            if start.startswith(signature):
                raise ValueError(f"the file is {what}")
        return DelimitedFile(path, self._options, self._missing, self._warn)

    def _plan(self, names: Sequence[str], kinds: Mapping[str, str]) -> dict[str, Plan]:
        if not set(kinds.values()) <= set(KINDS):
            raise ValueError(f"a column's kind is one of {list_names(KINDS)}, not {dict(kinds)}")
        wanted = self._given | {self.resolve(name): kind for name, kind in kinds.items()}
        keys = [(name, wanted.get(name)) for name in dict.fromkeys(names)]
        for name in names:
            if problem := self._columns[name].problem:
                raise ValueError(problem)
            if doubt := self._columns[name].doubt:
                self._warn(doubt)
        profiles = {key: self._profile(*key) for key in keys if key not in self._plans}
        if profiles:
            for batch in self._file.batches([profile.column.position for profile in profiles.values()]):
                self.position = round(batch.progress * self.size)
                for profile, cells in zip(profiles.values(), batch.columns, strict=True):
                    profile.add(cells, batch.rows)
                if all(profile.settled for profile in profiles.values()):
                    break
        for key, profile in profiles.items():
            plan = profile.plan(self._options, self._decimal_from_context, self._warn)
            if key[0] in self._unit_symbols:
                check_unit(key[0], plan.unit_symbol, self._unit_symbols[key[0]], self._warn)
            self._plans[key] = self._with_labels(plan, profile) if plan.kind == "category" else plan
        return {key[0]: self._plans[key] for key in keys}

    def _with_labels(self, plan: Plan, profile: Profile) -> Plan:
        name = profile.column.name
        categorical = self._given.get(name) == "category"
        labels = profile.labels.labels(name, self._levels.get(name), self._warn, categorical=categorical)
        return replace(plan, missing=self._missing.except_labels(labels))

    def _profile(self, name: str, kind: str | None) -> Profile:
        return Profile(self._columns[name], kind, self._missing)

    @cached_property
    def _glance(self) -> dict[str, Profile]:
        return self._first_rows(self.names)

    def _first_rows(self, names: Sequence[str]) -> dict[str, Profile]:
        profiles = {name: self._profile(name, self._given.get(name)) for name in names}
        for batch in islice(self._file.batches([self._columns[name].position for name in profiles]), 1):
            for profile, cells in zip(profiles.values(), batch.columns, strict=True):
                profile.add(cells[:GLANCE_ROWS], batch.rows[:GLANCE_ROWS])
        return profiles

    def _decimal_from_context(self, profile: Profile) -> str:
        others = [other for other in self._glance.values() if other.kind == "number" and not other.column.decimal]
        marks = {mark for other in others for mark in other.numbers.proven}
        return profile.numbers.decimal_from_context(profile.column.name, marks, self._file.separator, self._warn)

    def _warn_of_times(self, chosen: str, taken: Sequence[str]) -> None:
        times = [name for name, profile in self._glance.items() if name not in taken and profile.times_of_day]
        if times and self._glance[chosen].whole_days:
            self._warn(f"the input {chosen!r} has no time of day; if {times[0]!r} holds it, join the two in one column")

    def _warn_of_code(self, name: str, values: Any) -> bool:
        code = suspected_missing_code(values)
        if code is not None:
            self._warn(f"column {name!r}: {code:.15g} looks like a missing code; if so, give --missing={code:.15g}")
        return code is not None

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn_data(message)


@contextmanager
def open_table(source: str | os.PathLike[str], options: ReadOptions = _DEFAULT_OPTIONS) -> Iterator[Table]:
    """Open a file, a folder of Parquet files, or standard input for "-". The content tells the format."""
    with ExitStack() as stack:
        path = Path(source).expanduser()
        if source != "-" and not path.exists():
            raise FileNotFoundError(f"no such file: {str(source)!r}")
        if source == "-" or not (path.is_file() or path.is_dir()):
            # A pipe can be read only once.
            stream = sys.stdin.buffer if source == "-" else stack.enter_context(path.open("rb"))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wc-bayes-"))) / "input"
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        yield Table(path, options)


def read_table(
    source: str | os.PathLike[str], columns: str | Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Read a CSV, text, xlsx or Parquet file as people save them.

    Args:
        source: The path of a file or of a folder of Parquet files, or "-" for standard input.
        columns: The columns to read, apart from letter case and spaces; all of them by default.
        **options: `missing` (a number, a string or a list of them), `categorical`, `numeric`, `sheet`,
            `encoding`, `separator`, `decimal`, `date_order` and `header_row`, needed only where the file is unclear.

    Returns:
        Columns of float64, datetime64, timedelta64 or str, indexed by the file's row numbers. Dates with UTC offsets
        become UTC, and cells such as 20.1 GB numbers. `attrs` keeps the local clock and the unit for a fit.
    """
    for name in REPEATABLE:
        options[name] = _strings(options.get(name))
    with open_table(source, ReadOptions(**options)) as table:
        return table.read(table.names if columns is None else _strings(columns))


def _strings(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)
