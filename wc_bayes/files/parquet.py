"""A Parquet file, or a folder of them, streamed in batches."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from wc_bayes.files.batches import Batch, Heading, Warn
from wc_bayes.files.unpacking import page_sizes
from wc_bayes.files.zones import zone_name
from wc_bayes.names import list_names, number_repeats

BATCH_ROWS = 2**18
# What one column may fill at once: this much memory, or this many times the size of its file.
MAX_UNPACKED_BYTES = 2**27
MAX_GROWTH = 100

_BUFFER_BYTES = 2**20
_UNNAMED = ("__index_level_", "__null_dask_index__")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15"


def parquet_parts(folder: Path, warn: Warn) -> list[Path]:
    """The Parquet files in and under a folder, with part.2 before part.10. Names like _metadata are not data."""
    paths = [path for path in folder.rglob("*") if not any(name[0] in "._" for name in path.relative_to(folder).parts)]
    paths = sorted(filter(Path.is_file, paths), key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))
    parts = {path: None for path in paths if path.suffix in (".parquet", ".parq", ".pq") or is_parquet(path)}
    if not parts:
        raise IsADirectoryError(f"{str(folder)!r} is a folder with no Parquet files in it; give a file")
    if others := [path.name for path in paths if path not in parts]:
        warn(f"only the folder's Parquet files were read, and not {list_names(others)}")
    return list(parts)


class ParquetFiles:
    """The columns that hold one value a row, in files that have the same ones. Rows count from 1."""

    separator: str | None = None

    def __init__(self, paths: Sequence[Path], root: Path) -> None:
        self._parts = [part for path in paths if (part := _Part(path, root)).length]
        if not self._parts or not self._parts[0].columns:
            raise ValueError("the Parquet file has no rows of plain values")
        first, self._length = self._parts[0], sum(part.length for part in self._parts)
        self.columns = list(first.columns.values())
        self._names = {column.position: column.name for column in self.columns}
        sorts: dict[str, str] = {}
        for part in self._parts:
            differ = sorted(set(first.columns) ^ set(part.columns))
            differ += [name for name, sort in part.sorts.items() if sorts.setdefault(name, sort) != sort]
            if differ:
                raise ValueError(
                    f"{part.path.name!r} differs from the folder's other Parquet files in {list_names(differ)}; "
                    "give a folder that holds one table"
                )

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        done = 0
        for part in self._parts:
            for count, columns in part.batches([self._names[at] for at in positions]):
                rows = np.arange(done + 1, done + 1 + count)
                done += count
                yield Batch(rows, columns, done / self._length)


class _Part:
    """One file. After its stored columns come a named range that pandas had as its index, and folders like site=a."""

    def __init__(self, path: Path, root: Path) -> None:
        self.path, self._name = path, "" if path == root else f" {path.name!r}"
        with self._open() as file:
            self._schema, self.length = file.schema_arrow, file.metadata.num_rows
            described = self._schema.pandas_metadata or {}
        self._periods = {
            column["field_name"]: column["numpy_type"]
            for column in described.get("columns", [])
            if str(column.get("numpy_type")).startswith("period[")
        }
        implied: list[tuple[str, range | str | None]] = [
            (str(index["name"]), values)
            for index in described.get("index_columns", [])
            if isinstance(index, dict) and index.get("kind") == "range" and index.get("name") is not None
            # Other programs pass on the description of a table whose rows they have changed.
            if len(values := range(index["start"], index["stop"], index["step"])) == self.length
        ]
        keys = (folder.split("=", 1) for folder in path.relative_to(root).parts[:-1] if "=" in folder)
        implied += [(unquote(key), None if value == _NO_KEY else unquote(value)) for key, value in keys]
        implied = [(name, values) for name, values in implied if name not in self._schema.names]
        self._implied = dict(enumerate((values for _, values in implied), len(self._schema)))
        self.columns: dict[str, Heading] = {}
        self.sorts: dict[str, str] = {}
        for at, name in enumerate(number_repeats(self._schema.names + [name for name, _ in implied])):
            stored = pa.null() if at in self._implied else self._schema.field(at).type
            if pa.types.is_nested(stored):
                continue
            zone = zone_name(stored.tz) if pa.types.is_timestamp(stored) and stored.tz else None
            seconds = pa.types.is_duration(stored)
            self.columns[name] = Heading(name, at, not name.startswith(_UNNAMED), zone=zone, seconds=seconds)
            if not pa.types.is_null(stored):
                self.sorts[name] = _sort(stored)

    def batches(self, wanted: Sequence[str]) -> Iterator[tuple[int, list[pa.Array]]]:
        positions, names = [self.columns[name].position for name in wanted], self._schema.names
        stored = list(dict.fromkeys(names[at] for at in positions if at not in self._implied))
        done = 0
        with self._open(self._checked(stored)) as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=stored, use_threads=False):
                rows, columns = slice(done, done + batch.num_rows), []
                for at in positions:
                    if at not in self._implied:
                        copy = batch.schema.get_all_field_indices(names[at])[names[:at].count(names[at])]
                        columns.append(self._simplify(self._schema.field(at), batch.column(copy)))
                    elif isinstance(values := self._implied[at], range):
                        columns.append(pa.array(np.arange(values[rows].start, values[rows].stop, values.step)))
                    else:
                        columns.append(pa.repeat(pa.scalar(values, pa.string()), batch.num_rows))
                done += batch.num_rows
                yield batch.num_rows, columns

    @contextmanager
    def _open(self, packed: list[str] | None = None) -> Iterator[pyarrow.parquet.ParquetFile]:
        with self.path.open("rb") as raw:
            try:
                yield pyarrow.parquet.ParquetFile(
                    raw, buffer_size=_BUFFER_BYTES, pre_buffer=False, read_dictionary=packed
                )
            except (pa.ArrowException, OSError) as error:
                reason = " ".join(str(error).split())
                raise ValueError(
                    f"the Parquet file{self._name} is damaged, cut short or unsupported: {reason}"
                ) from None

    @cached_property
    def _limit(self) -> int:
        return max(MAX_UNPACKED_BYTES, MAX_GROWTH * self.path.stat().st_size)

    def _checked(self, names: list[str]) -> list[str]:
        """Refuse columns whose pages are too large. Returns those of text that can be read without its repeats."""
        packed = []
        with self._open() as file, self.path.open("rb") as raw:
            groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
            for at, column in enumerate(map(file.schema.column, range(len(file.schema)))):
                if column.path not in names:
                    continue
                chunks = [group.column(at) for group in groups]
                sizes = [size for chunk in chunks for size in page_sizes(raw, chunk)]
                # Numbers pass through a page at a time, but a batch of text can hold many pages.
                text = column.physical_type == "BYTE_ARRAY"
                self._check(column.path, sum(sizes) if text else max(sizes, default=0))
                self._check(column.path, column.length * min(self.length, BATCH_ROWS))
                if text and any("DICTIONARY" in name for chunk in chunks for name in chunk.encodings):
                    packed += [column.path] * (not any("DELTA" in name for c in chunks for name in c.encodings))
        return packed

    def _check(self, name: str, size: int) -> None:
        if size > self._limit:
            raise ValueError(
                f"column {name!r} of the Parquet file{self._name} unpacks to {size:,} bytes at once, and the limit "
                f"for a file of its size is {self._limit:,}; leave the column out"
            )

    def _simplify(self, field: pa.Field, cells: pa.Array) -> pa.Array:
        """The cells as numbers, timestamps in UTC, a dictionary of levels, or text."""
        if isinstance(cells, pa.ExtensionArray):
            cells = cells.storage
        if pa.types.is_dictionary(cells.type) and _sort(cells.dictionary.type) == "text":
            lengths = pc.binary_length(cells.dictionary).take(cells.indices)
            self._check(field.name, pc.sum(lengths).as_py() or 0)
            cells = cells.dictionary_decode()
        if field.name in self._periods:
            ordinals = cells.fill_null(pd.NaT.value).to_numpy()
            frequency = pd.api.types.pandas_dtype(self._periods[field.name]).freq
            cells = pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp())
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            return cells.cast(pa.timestamp("us"), safe=False)
        if pa.types.is_duration(cells.type):
            return pa.array(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
        if pa.types.is_boolean(cells.type):
            return pc.if_else(cells, "True", "False")
        if pa.types.is_decimal(cells.type):
            return cells.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells
        text = cells.cast(pa.string())
        return text.dictionary_encode() if pa.types.is_dictionary(field.type) else text


def _sort(stored: pa.DataType) -> str:
    """What the parts of one table must agree on."""
    if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
        return "date"
    if pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored):
        return "number"
    if pa.types.is_dictionary(stored):
        return _sort(stored.value_type)
    if pa.types.is_duration(stored):
        return "duration"
    return "text" if re.search("string|binary", str(stored)) else str(stored)
