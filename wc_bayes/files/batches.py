"""What every file format hands to the reader: batches of untyped cells with their row numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Warn = Callable[[str], None]


class Row(NamedTuple):
    """One row of text cells, with the number that an editor or a spreadsheet shows for it."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, by column. `progress` is the share of the file read up to their end."""

    rows: np.ndarray
    columns: list[pa.Array]
    progress: float = 1.0

    @classmethod
    def from_rows(cls, rows: Sequence[Row], positions: Sequence[int]) -> Batch:
        columns = [
            pa.array([cells[at] if at < len(cells) else "" for _, cells in rows], pa.string()) for at in positions
        ]
        return cls(np.array([row.number for row in rows], dtype=np.int64), columns)

    def filter(self, keep: np.ndarray) -> Batch:
        if keep.all():
            return self
        return Batch(self.rows[keep], [column.filter(keep) for column in self.columns], self.progress)


class Heading(NamedTuple):
    """A column of a file.

    Attributes:
        decimal: The decimal mark, when the format itself fixes it.
        zone: The local clock of stored dates.
        seconds: Whether its numbers are stored durations, given in seconds.
        problem: Why it cannot be read.
        doubt: What to warn of when it is read.
    """

    name: str
    position: int
    named: bool = True
    decimal: str | None = None
    zone: str | None = None
    seconds: bool = False
    problem: str | None = None
    doubt: str | None = None


class Format(Protocol):
    """An open file of one format."""

    columns: list[Heading]

    @property
    def separator(self) -> str | None:
        """The character between cells, in a text file."""

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """Read the given columns from the start of the data."""


def to_mask(flags: pa.Array) -> np.ndarray:
    """Arrow booleans as NumPy's, with null as False."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the whole of a regular expression."""
    return to_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def try_cast(text: pa.Array, target: pa.DataType) -> pa.Array | None:
    """Arrow's own fast conversion, or None unless it takes every cell."""
    try:
        # A failing cast is slow, and the first cells usually tell.
        text[:32].cast(target)
        return text.cast(target)
    except pa.ArrowInvalid:
        return None
