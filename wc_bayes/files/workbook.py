"""One sheet of an xlsx workbook, held in memory."""

import bisect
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
from openpyxl.utils.datetime import to_excel

from wc_bayes.files.batches import Batch, Heading, Row, Warn
from wc_bayes.files.layout import SAMPLE_ROWS, find_footer, find_layout, name_columns
from wc_bayes.files.missing import Missing
from wc_bayes.files.numerals import looks_like_number
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.sheet_marks import Marks, read_marks
from wc_bayes.files.unpacking import member_blocks
from wc_bayes.names import list_names, match_name

# A full sheet of a million rows and twenty columns unpacks to about 800 MB.
MAX_UNPACKED_BYTES = 2**30
# Sheets shrink to about a tenth when packed, so a small file has no need to grow beyond these.
MAX_GROWTH = 100
ANY_UNPACKED_BYTES = 2**24
# The parts that openpyxl builds whole in memory, at many times their size.
MAX_PART_BYTES = 2**23
MAX_CELLS = 25_000_000
MAX_ROWS = 2**20

_MARKED = re.compile(r"\d[.,]\d")
_WHOLE_PART = re.compile(r"(styles|workbook|\[Content_Types]|docProps/\w+|chartsheets/\w+)\.xml$|\.rels$")
_MARK_TAG = re.compile(rb"[<:](f|mergeCell)[\s/>]")
_CLOCK = re.compile(r"hh?:mm(:ss)?(;@)?", re.IGNORECASE)
_ELAPSED = re.compile(r"\[(hh?|mm?|ss?)]", re.IGNORECASE)
_CALCULATE = "open the workbook in Excel or LibreOffice and save it, which stores their values"


class _Stored(str):
    """The text of a number that the sheet stores as a number, so that its point is a decimal point."""

    __slots__ = ()


class _Seconds(_Stored):
    """A stored duration."""

    __slots__ = ()


class _Refused(ValueError):
    """Our own errors, as against those that openpyxl raises for a damaged file."""


class WorkbookFile:
    """The cells of one sheet, as text."""

    separator: str | None = None

    def __init__(self, path: Path, options: ReadOptions, missing: Missing, warn: Warn) -> None:
        rows, marks = _load(path, options.sheet, warn)
        _fill_merged(rows, marks.merged)
        sample = [row for row in rows if row.number >= (options.header_row or 0)][:SAMPLE_ROWS]
        width = max((len(row.cells) for row in sample), default=0)
        sample = [Row(number, cells + [""] * (width - len(cells))) for number, cells in sample]
        try:
            layout = find_layout(sample, options.header_row, missing)
            columns = name_columns(layout, sample, warn)
        except ValueError:
            if marks.empty:
                raise ValueError(f"the sheet holds formulas with no stored values; {_CALCULATE}") from None
            raise
        rows = [row for row in rows if row.number >= layout.first_row]
        footer = find_footer(rows[-SAMPLE_ROWS:], layout, missing, warn)
        self._rows = [row for row in rows if footer is None or row.number < footer]
        top = max((row.number + 1 for row in (layout.header, *layout.units) if row), default=layout.first_row)
        self.columns = [self._described(column, marks, range(top, footer or MAX_ROWS + 1)) for column in columns]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        yield Batch.from_rows(self._rows, positions)

    def _described(self, column: Heading, marks: Marks, body: range) -> Heading:
        name, at = column.name, column.position
        empty, zero = ([row for row in found.get(at, []) if row in body] for found in (marks.empty, marks.zero))
        numbers = [cells[at] for _, cells in self._rows if at < len(cells) and re.search(r"\d", cells[at])]
        if empty:
            problem = f"column {name!r} holds formulas with no stored values, from row {empty[0]}; {_CALCULATE}"
            column = column._replace(problem=problem)
        if len(zero) > 1:
            doubt = f"column {name!r} holds formulas that all give 0, as if never calculated; if so, {_CALCULATE}"
            column = column._replace(doubt=doubt + ", after a full recalculation")
        seconds = bool(numbers) and all(isinstance(cell, _Seconds) for cell in numbers)
        return column._replace(seconds=seconds, decimal=self._settle_decimal(at))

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


def _load(path: Path, sheet: str | int | None, warn: Warn) -> tuple[list[Row], Marks]:
    try:
        with zipfile.ZipFile(path) as archive:
            if not any(name.endswith("workbook.xml") for name in archive.namelist()):
                raise _Refused("the file is a zip archive but not an xlsx workbook; unpack it, or save it as xlsx")
            marked = _check_members(archive, path.stat().st_size)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                chosen, others = _choose_sheet(book, sheet)
                rows, marks = list(_rows(chosen)), Marks()
                if marked:
                    with chosen._get_source() as source:
                        marks = read_marks(source)
    except _Refused as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the workbook is damaged or cut short ({type(error).__name__})") from error
    if others:
        warn(f"read the sheet {chosen.title!r}; for {list_names(others)}, give --sheet")
    return rows, marks


def _check_members(archive: zipfile.ZipFile, size: int) -> bool:
    """Refuse a workbook that unpacks to too much. Returns whether it may hold formulas or merged cells."""
    limit = min(MAX_UNPACKED_BYTES, max(ANY_UNPACKED_BYTES, MAX_GROWTH * size))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise _Refused(f"the workbook unpacks to more than {limit:,} bytes; save it as CSV")
    marked = False
    for member in archive.infolist():
        if member.file_size > MAX_PART_BYTES and _WHOLE_PART.search(member.filename):
            raise _Refused(f"the workbook's {member.filename} is over {MAX_PART_BYTES:,} bytes; save it as CSV")
        tail = b""
        for block in member_blocks(archive, member):
            marked = marked or _MARK_TAG.search(tail + block) is not None
            tail = block[-16:]
    return marked


def _fill_merged(rows: list[Row], merged: list[tuple[int, int, int]]) -> None:
    """A cell that is merged downward stands for each of its rows. One merged across, as a title is, does not."""
    numbers, room = [row.number for row in rows], MAX_CELLS
    for at, top, bottom in merged:
        inside = rows[bisect.bisect_left(numbers, top) : bisect.bisect_right(numbers, bottom)]
        if not inside or inside[0].number != top or at >= len(inside[0].cells):
            continue
        for _, cells in inside[1:]:
            if (room := room - max(1, at + 1 - len(cells))) < 0:
                raise ValueError(f"the sheet's merged ranges cover more than {MAX_CELLS:,} cells; save it as CSV")
            cells.extend([""] * (at + 1 - len(cells)))
            cells[at] = inside[0].cells[at]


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
    for number, values in enumerate(sheet.iter_rows(), 1):
        count += len(values)
        if count > MAX_CELLS or number > MAX_ROWS:
            raise _Refused(f"the sheet has more than {MAX_CELLS:,} cells or {MAX_ROWS:,} rows; save it as CSV")
        cells = [_text(cell) for cell in values]
        if any(cells):
            yield Row(number, cells)


def _text(cell: Any) -> str:
    if (value := cell.value) is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.time) and _ELAPSED.match(cell.number_format):
        # Early versions of openpyxl's streaming reader take these for dates.
        value = datetime.timedelta(seconds=round(to_excel(value, cell.parent.parent.epoch) * 86_400, 3))
    if isinstance(value, datetime.datetime) and value.year in (1900, 1904) and _CLOCK.fullmatch(cell.number_format):
        # A time that runs past 24 hours in the format h:mm:ss, which openpyxl takes for a day in January 1900.
        minutes, seconds = divmod(round(to_excel(value, cell.parent.parent.epoch) * 86_400), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.timedelta):
        return _Seconds(repr(value.total_seconds()).removesuffix(".0"))
    if isinstance(value, float):
        return _Stored(repr(value).removesuffix(".0"))
    return str(value).strip()
