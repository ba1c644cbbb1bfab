"""Parquet files, streamed in batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from wc_bayes.files.batches import Batch, Column
from wc_bayes.names import number_repeats

BATCH_ROWS = 2**18
_BUFFER_BYTES = 2**20


class ParquetFile:
    """The columns of a Parquet file that hold one value a row. Rows count from 1."""

    separator: str | None = None

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            schema, self._length = file.schema_arrow, file.metadata.num_rows
            described = (schema.pandas_metadata or {}).get("columns", [])
        self._names = schema.names
        self._periods = {
            column["field_name"]: column["numpy_type"]
            for column in described
            if str(column.get("numpy_type")).startswith("period[")
        }
        self.columns = [
            Column(name, at, named=not name.startswith("__index_level_"))
            for at, name in enumerate(number_repeats(self._names))
            if not pa.types.is_nested(schema.types[at])
        ]
        if not self._length or not self.columns:
            raise ValueError("the Parquet file has no rows of plain values")

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        names = [self._names[at] for at in positions]
        copies = [self._names[:at].count(self._names[at]) for at in positions]
        done = 0
        with self._open() as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=list(dict.fromkeys(names)), use_threads=False):
                columns = [
                    self._simplify(name, batch.column(batch.schema.get_all_field_indices(name)[copy]))
                    for name, copy in zip(names, copies, strict=True)
                ]
                rows = np.arange(done + 1, done + 1 + batch.num_rows)
                done += batch.num_rows
                yield Batch(rows, columns, done / self._length)

    @contextmanager
    def _open(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        with self._path.open("rb") as raw:
            try:
                yield pyarrow.parquet.ParquetFile(raw, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                reason = " ".join(str(error).split())
                raise ValueError(f"the Parquet file is damaged, cut short or unsupported: {reason}") from None

    def _simplify(self, name: str, cells: pa.Array) -> pa.Array:
        """The cells as numbers, timestamps in UTC, a dictionary of levels, or text."""
        if isinstance(cells, pa.ExtensionArray):
            cells = cells.storage
        if name in self._periods:
            ordinals = cells.fill_null(pd.NaT.value).to_numpy()
            frequency = pd.api.types.pandas_dtype(self._periods[name]).freq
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
        return text.dictionary_encode() if pa.types.is_dictionary(cells.type) else text
