"""CSV, TSV and whitespace-separated text, streamed in blocks of lines.

Arrow splits a regular block. One with ragged rows or line breaks inside quotes goes to the `csv` module.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wc_bayes.files.batches import Batch, Row, Warn, matches, to_mask
from wc_bayes.files.decoding import detect_encoding
from wc_bayes.files.layout import SAMPLE_ROWS, Layout, find_footer, find_layout, name_columns
from wc_bayes.files.missing import Missing
from wc_bayes.files.options import WHITESPACE, ReadOptions

# Large enough to hide the cost of Python, small enough to keep memory in the tens of megabytes.
BLOCK_CHARACTERS = 2**22
MAX_LINE_CHARACTERS = 2**22
# Enough for the layout, however wide the rows are.
SAMPLE_CHARACTERS = 2**18

_ONE_COLUMN = "\x1f"
# Where several fit, the earlier wins: commas and spaces also occur inside numbers and names.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE, _ONE_COLUMN)
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|((?:^\s*#+\s+)?[^ \t\n]+)')


class DelimitedFile:
    """A text file of rows."""

    def __init__(self, path: Path, options: ReadOptions, missing: Missing, warn: Warn) -> None:
        self._path, self._missing, self._warn = path, missing, warn
        self._encoding = (options.encoding, "strict") if options.encoding else detect_encoding(path, warn)
        with self._open() as file:
            head = _head(file, options.header_row or 0)
        separator = options.separator
        if head and (declared := _DECLARED_SEPARATOR.fullmatch(head[0])):
            separator, head[0] = separator or ReadOptions(separator=declared[1]).separator, "\n"
        self.separator = separator or _find_separator(head, options.header_row, missing)
        sample = _sample(head, self.separator)
        self._layout = _align_header(find_layout(sample, options.header_row, missing), head, self.separator, warn)
        self.columns = name_columns(self._layout, sample, warn)
        header = self._layout.header
        self._named_width = self._layout.width if header is None else len(header.cells)
        self._width = max(self._layout.width, self._named_width)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        size, warned = self._path.stat().st_size, False
        with self._open() as file:
            for _ in range(self._layout.first_row - 1):
                _read_line(file)
            number, ahead = self._layout.first_row, _read_block(file)
            while block := ahead:
                ahead = _read_block(file)
                if len(ahead) < BLOCK_CHARACTERS:
                    # The last block is never a sliver, so it holds the whole footer.
                    block, ahead = block + ahead, ""
                count = block.count("\n")
                batch, ragged = self._split_regular(block, number, count), []
                if batch is None:
                    rest = io.StringIO(ahead)
                    rows = list(_split(io.StringIO(block), self.separator, number, rest))
                    count += ahead.count("\n", 0, rest.tell())
                    ahead = rest.read() or _read_block(file)
                    batch = Batch.from_rows(rows, range(self._width))
                    ragged = [row for row in rows if self._is_ragged(row)]
                number += count
                batch = batch.filter(~_blank_rows(batch.columns))
                if 0 in self._layout.typed and "#" in block:
                    batch = self._without_comments(batch)
                if not ahead:
                    batch = self._without_footer(batch)
                for row in itertools.compress(ragged, np.isin([row.number for row in ragged], batch.rows)):
                    self._report_ragged(row, quiet=warned)
                    warned = True
                progress = file.buffer.tell() / size
                yield Batch(batch.rows, [batch.columns[at] for at in positions], progress)

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        encoding, errors = self._encoding
        try:
            with self._path.open(encoding=encoding, errors=errors) as file:
                if file.read(1) != "\ufeff":
                    file.seek(0)
                yield file
        except UnicodeError:
            raise ValueError(f"the file is cut short or is not {encoding} text; give its --encoding") from None

    def _split_regular(self, block: str, number: int, count: int) -> Batch | None:
        """Split a block in which each line is one row of the usual width; None for any other block."""
        separator, width = self.separator, self._layout.width
        if width < self._named_width or block.startswith("\ufeff"):
            return None
        if '"' in block:
            open_at_end = block.count('"', block.rfind("\n", 0, -1) + 1) % 2
            if open_at_end or ' "' in block or separator == WHITESPACE:
                return None
        if separator == WHITESPACE:
            if "#" in block:
                return None
            block = block.replace("\t", " ")
            while "  " in block:
                block = block.replace("  ", " ")
            block = block.replace("\n ", "\n").replace(" \n", "\n").lstrip(" ")
        names = [str(at) for at in range(width)]
        data = block.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        beyond = columns[self._named_width :]
        if table.num_rows != count or (beyond and not _blank_rows(beyond).all()):
            return None
        return Batch(np.arange(number, number + count), columns)

    def _without_comments(self, batch: Batch) -> Batch:
        comments = matches(batch.columns[0], r" *#(?:\s.*)?")
        if comments.any():
            self._warn("rows that start with '# ' were skipped as comments")
        return batch.filter(~comments)

    def _without_footer(self, batch: Batch) -> Batch:
        cells = zip(*(column[-SAMPLE_ROWS:].to_pylist() for column in batch.columns), strict=True)
        tail = [
            Row(int(number), [cell.strip() for cell in row])
            for number, row in zip(batch.rows[-SAMPLE_ROWS:], cells, strict=True)
        ]
        footer = find_footer(tail, self._layout, self._missing, self._warn)
        return batch if footer is None else batch.filter(batch.rows < footer)

    def _is_ragged(self, row: Row) -> bool:
        if len(row.cells) <= self.columns[-1].position:
            return any(row.cells)
        return any(row.cells[self._named_width :])

    def _report_ragged(self, row: Row, quiet: bool) -> None:
        problem = f"row {row.number} has {len(row.cells)} cells where the table has {self._named_width}"
        if len(row.cells) > self._named_width or self.separator == WHITESPACE:
            raise ValueError(f"{problem}; correct the row, or give --separator or --header-row")
        if not quiet:
            self._warn(f"{problem}; the last cells of every such row were taken as missing")


def _read_line(file: TextIO) -> str:
    line = file.readline(MAX_LINE_CHARACTERS)
    if len(line) == MAX_LINE_CHARACTERS:
        raise ValueError(f"a line of the file is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    return line


def _read_block(file: TextIO) -> str:
    block = file.read(BLOCK_CHARACTERS) + _read_line(file)
    if not block or block.endswith("\n"):
        return block
    # DOS programs end a file with Ctrl-Z.
    return block.removesuffix("\x1a") + "\n"


def _head(file: TextIO, header_row: int) -> list[str]:
    """The first lines, up to a sample's worth after the header, with those before a known header blanked."""
    lines: list[str] = []
    filled = characters = 0
    while filled < SAMPLE_ROWS and (characters < SAMPLE_CHARACTERS or filled < 5):
        if not (line := _read_line(file)):
            break
        skipped = len(lines) + 1 < header_row or not line.strip(",;| \t\n")
        lines.append("\n" if skipped else line)
        filled += not skipped
        characters += len(line)
    return lines


def _sample(head: Sequence[str], separator: str) -> list[Row]:
    """The rows of the first lines that are not empty. A line with a stray quote is passed over."""
    rows: list[Row] = []
    start = 0
    while start < len(head):
        try:
            rows.extend(_split(head[start:], separator, start + 1))
            break
        except _OpenQuote as error:
            start = error.number
            rows.append(Row(start, head[start - 1].rstrip("\n").split(separator)))
    return [Row(number, [cell.strip() for cell in cells]) for number, cells in rows if "".join(cells).strip()]


def _find_separator(head: Sequence[str], header_row: int | None, missing: Missing) -> str:
    """The first separator that gives columns of values under a clear header, or else comes nearest."""
    best, best_score = _ONE_COLUMN, -1
    text = "".join(head)
    for separator in _SEPARATORS:
        if separator not in text + WHITESPACE + _ONE_COLUMN or not (sample := _sample(head, separator)):
            continue
        layout = _align_header(find_layout(sample, header_row, missing), head, separator, lambda _: None)
        score = _score(layout, separator)
        if score > best_score:
            best, best_score = separator, score
        if score == 2:
            break
    return best


def _align_header(layout: Layout, head: Sequence[str], separator: str, warn: Warn) -> Layout:
    """Mend a header whose names hold single spaces, or that R wrote without a name for its row names."""
    header = layout.header
    if header is None or not layout.first_row:
        return layout
    line, below = head[header.number - 1], head[layout.first_row - 1]
    spaced = re.split(r" {2,}", line.strip())
    if separator == WHITESPACE and len(header.cells) > layout.width == len(spaced) and "\t" not in line:
        return replace(layout, header=Row(header.number, spaced))
    trailing = below.endswith("\t\n" if separator == WHITESPACE else f"{separator}\n")
    # A header that a comma does not split may stand over decimal commas.
    split = len(header.cells) > 1 or separator != ","
    if split and len(header.cells) == layout.width - 1 and line[0] == below[0] == '"' and not trailing:
        warn(f"row {header.number} has one name too few, so the first column was taken for row names")
        return replace(layout, header=Row(header.number, ["", *header.cells]), clear=bool(layout.typed))
    return layout


def _score(layout: Layout, separator: str) -> int:
    if separator != _ONE_COLUMN and (layout.width == 1 or (separator == WHITESPACE and not layout.typed)):
        return -1
    # Under `x,2020`, the row `1,5` is two numbers, though that header is not a clear one.
    unsplit = separator == _ONE_COLUMN and layout.header is not None and "," in layout.header.cells[0]
    return bool(layout.typed) + (layout.clear and not unsplit)


class _OpenQuote(ValueError):
    def __init__(self, number: int) -> None:
        super().__init__(f"row {number} opens a quote that is not closed where its cell ends; correct the row")
        self.number = number


def _split(lines: Iterable[str], separator: str, number: int, rest: Iterable[str] = ()) -> Iterator[Row]:
    """The rows that start in `lines`, the first of which is line `number`. The last may go on in `rest`."""
    lines = iter(lines)
    for line in lines:
        used = 1
        if separator == WHITESPACE:
            cells = [quoted or bare for quoted, bare in _WORD.findall(line)]
        elif '"' not in line:
            cells = line.rstrip("\n").split(separator)
        else:
            more = itertools.chain([line], lines, rest)
            reader = csv.reader(more, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error:
                if reader.line_num > 1 or line.count('"') % 2 or len(line) > csv.field_size_limit():
                    raise _OpenQuote(number) from None
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        yield Row(number, [cell.strip() for cell in cells])
        number += used


def _blank_rows(columns: Sequence[pa.Array]) -> np.ndarray:
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        blank &= to_mask(pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)))
        if not blank.any():
            break
    return blank
