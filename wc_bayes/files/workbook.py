"""One sheet of an xlsx workbook, held in memory."""

import datetime
import decimal
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from wc_bayes.files.batches import Batch, Row, Warn
from wc_bayes.files.layout import SAMPLE_ROWS, find_footer, find_layout, name_columns
from wc_bayes.files.missing import Missing
from wc_bayes.files.numerals import looks_like_number
from wc_bayes.files.options import ReadOptions
from wc_bayes.names import list_names, match_name

# A full sheet of a million rows and twenty columns unpacks to about 800 MB.
MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 25_000_000
MAX_ROWS = 2**20

_MARKED = re.compile(r"\d[.,]\d")


class _Stored(str):
    """The text of a number that the sheet stores as a number, so that its point is a decimal point."""

    __slots__ = ()


class _Refused(ValueError):
    """Our own errors, as against those that openpyxl raises for a damaged file."""


class WorkbookFile:
    """The cells of one sheet, as text."""

    separator: str | None = None

    def __init__(self, path: Path, options: ReadOptions, missing: Missing, warn: Warn) -> None:
        rows = _load(path, options.sheet, warn)
        sample = [row for row in rows if row.number >= (options.header_row or 0)][:SAMPLE_ROWS]
        width = max((len(row.cells) for row in sample), default=0)
        sample = [Row(number, cells + [""] * (width - len(cells))) for number, cells in sample]
        layout = find_layout(sample, options.header_row, missing)
        columns = name_columns(layout, sample, warn)
        rows = [row for row in rows if row.number >= layout.first_row]
        footer = find_footer(rows[-SAMPLE_ROWS:], layout, missing, warn)
        self._rows = [row for row in rows if footer is None or row.number < footer]
        self.columns = [column._replace(decimal=self._settle_decimal(column.position)) for column in columns]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        yield Batch.from_rows(self._rows, positions)

    def _settle_decimal(self, at: int) -> str | None:
        """The point, unless the column has numbers typed as text: then the stored ones lose their mark."""
        rows = [row.cells for row in self._rows if at < len(row.cells)]
        if not any(not isinstance(cells[at], _Stored) and _MARKED.search(cells[at]) for cells in rows):
            return "."
        for cells in rows:
            if isinstance(cells[at], _Stored) and "." in cells[at]:
                sign, digits, exponent = decimal.Decimal(cells[at]).as_tuple()
                cells[at] = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return None


def _load(path: Path, sheet: str | int | None, warn: Warn) -> list[Row]:
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if not any(name.endswith("workbook.xml") for name in archive.namelist()):
                raise _Refused("the file is a zip archive but not an xlsx workbook; unpack it, or save it as xlsx")
        if unpacked > MAX_UNPACKED_BYTES:
            raise _Refused(f"the workbook unpacks to more than {MAX_UNPACKED_BYTES:,} bytes; save it as CSV")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen, others = _choose_sheet(book, sheet)
                rows = list(_rows(chosen))
    except _Refused as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the workbook is damaged or cut short ({type(error).__name__})") from error
    if others:
        warn(f"read the sheet {chosen.title!r}; for {list_names(others)}, give --sheet")
    return rows


def _choose_sheet(book: Any, wanted: str | int | None) -> tuple[Any, list[str]]:
    """The sheet to read, and the names of any others that the user might have meant."""
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        filled = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and any(_rows(sheet))]
        chosen = next(filter(_holds_values, filled), (filled or book.worksheets)[0])
        return chosen, [sheet.title for sheet in filled if sheet is not chosen]
    if wanted not in titles and str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return book.worksheets[int(wanted) - 1], []
    try:
        return book[match_name(str(wanted), titles, what="sheet")], []
    except ValueError as error:
        raise _Refused(f"--sheet: {error}") from None


def _holds_values(sheet: Any) -> bool:
    """Whether several of the first rows have a number, unlike a cover sheet or notes."""
    rows = itertools.islice(_rows(sheet), SAMPLE_ROWS)
    return sum(any(map(looks_like_number, row.cells)) for row in rows) > 1


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(values)
        if count > MAX_CELLS or number > MAX_ROWS:
            raise _Refused(f"the sheet has more than {MAX_CELLS:,} cells or {MAX_ROWS:,} rows; save it as CSV")
        cells = [_text(value) for value in values]
        if any(cells):
            yield Row(number, cells)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return _Stored(repr(value).removesuffix(".0"))
    return str(value).strip()
