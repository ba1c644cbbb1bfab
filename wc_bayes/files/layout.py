"""Where the table lies among titles, units, totals and notes, in a text file or a sheet."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from wc_bayes.files.batches import Heading, Row, Warn
from wc_bayes.files.dates import looks_like_date
from wc_bayes.files.missing import MISSING_LEVELS, Missing
from wc_bayes.files.numerals import looks_like_number
from wc_bayes.files.unit_symbols import looks_like_measurement
from wc_bayes.names import number_repeats, quote

# Rows looked at from each end of the file: more than the preamble of an instrument's export.
SAMPLE_ROWS = 200
# A spreadsheet's own limit.
MAX_COLUMNS = 16_384

_COMMENT = re.compile(r"#+(\s|$)|```|//")
_NOTE = re.compile(r"#+\s|```|[*©]|(sources?|notes?)\s*:|\(\d+ rows?\b", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|totale|sum|summe|gesamt|合计|合計|итого):?", re.IGNORECASE)
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min|max|count|std)\b.*", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°²³^$€£].*|units?:?|[Dd]eg.*|yyyy.*|[kmµμnchM]?(m|g|s|l|L|V|A|W|Wh|J|N|Pa|Hz|bar|mol)"
    r"|[KCFh]|pp[mbt]|sec|min|days|years|pcs|USD|EUR|GBP|[Vv]olts"
)
# The first cells of the lines that start a Campbell logger's table: station, names, units and processing.
_LOGGER, _LOGGER_UNITS, _LOGGER_LINES = "TOA5", "TS", 4


@dataclass(frozen=True)
class Layout:
    """The table's place in the file.

    Attributes:
        header: The row of names, if there is one.
        units: A row of units under it, and any more rows of words, which are not data.
        first_row: The number of the first row of data.
        width: How many cells most rows have.
        typed: The positions of the columns that mostly hold numbers or dates.
        clear: Whether the header has a word over each of those columns, and is as wide as the data.
    """

    header: Row | None
    units: tuple[Row, ...]
    first_row: int
    width: int
    typed: frozenset[int]
    clear: bool


def find_layout(sample: Sequence[Row], header_row: int | None, missing: Missing) -> Layout:
    """Find the header among the first rows that are not empty, whose cells must be trimmed."""
    if header_row:
        sample = [row for row in sample if row.number >= header_row]
        if not sample or sample[0].number != header_row:
            raise ValueError(f"--header-row {header_row} is an empty row, or past the end of the file")
    if not sample:
        raise ValueError("the file is empty")
    sorts = _sorts(sample, missing)
    uncommented = [row for row in sample if not _COMMENT.match(row.cells[0])] or list(sample)
    body = [row for row in uncommented if "value" in sorts[row.number]] or uncommented
    body = body[len(body) // 3 :]
    width = max(statistics.multimode(len(row.cells) for row in body))
    if width > MAX_COLUMNS:
        raise ValueError(f"the file has {width:,} columns, more than the limit of {MAX_COLUMNS:,}")
    by_column = [[sorts[row.number][at] for row in body if at < len(row.cells)] for at in range(width)]
    typed = frozenset(at for at, seen in enumerate(by_column) if seen.count("value") >= max(seen.count("word"), 1))
    used = {at for at, seen in enumerate(by_column) if seen.count("empty") < len(seen)}

    def count(row: Row, sort: str) -> int:
        return sum(found == sort for at, found in enumerate(sorts[row.number]) if at in typed)

    def is_full(row: Row) -> bool:
        # A data frame's index is saved under an empty name.
        return len(row.cells) > max(used) and all(row.cells[at] for at in used - {0})

    def is_wordy(row: Row) -> bool:
        return count(row, "word") > 0 and not count(row, "value")

    def is_units(row: Row) -> bool:
        words = [row.cells[at] for at, sort in enumerate(sorts[row.number]) if sort == "word"]
        known = sum(bool(_UNIT.fullmatch(word)) for word in words)
        return is_wordy(row) and (2 * known > len(words) or row.cells[0] == _LOGGER_UNITS)

    if header_row is None and next(filter(None, sample[0].cells), None) == _LOGGER and len(sample) > 1:
        rows = [row for row in sample[2:_LOGGER_LINES] if "value" in sorts[row.number]] + list(sample[_LOGGER_LINES:])
        first_row = rows[0].number if rows else 0
        return Layout(sample[1], (), first_row, width, typed, clear=is_full(sample[1]))

    data = next((row for row in uncommented if count(row, "value") and not count(row, "word")), None)
    above = [row for row in sample if is_wordy(row) and (data is None or row.number < data.number)]
    if header_row is not None:
        header = sample[0] if header_row else None
    elif full := [row for row in above if is_full(row)]:
        header = full[0]
        for previous, row in zip(full, full[1:], strict=False):
            # A row with one word where a number belongs is more likely data with a stray word.
            names = count(row, "word") > 1 and len(set(row.cells)) > 1 and not is_units(row)
            apart = header.number < row.number - 1 and previous.number < row.number - 1
            if names or apart or header not in uncommented:
                header = row
    elif partial := [row for row in above if _filled(row) > 1 and row in uncommented]:
        header = max(reversed(partial), key=_filled)
    else:
        header = _header_among_values([row for row in uncommented if is_full(row)] or uncommented)

    if header is None:
        start = next(row for row in uncommented if header_row == 0 or is_full(row) or row in (data, body[0]))
        return Layout(None, (), start.number, width, typed, clear=False)
    below = [row for row in sample if row.number > header.number]
    units = tuple(itertools.takewhile(is_wordy, below)) if below and is_units(below[0]) else ()
    first_row = below[len(units)].number if below[len(units) :] else 0
    return Layout(header, units, first_row, width, typed, clear=is_wordy(header) and is_full(header))


def name_columns(layout: Layout, sample: Sequence[Row], warn: Warn) -> list[Heading]:
    """The table's columns. One without a name is called after its position, or left out if it is empty."""
    if not layout.first_row:
        raise ValueError("the file has a header but no rows of data")
    if layout.header is None:
        warn("no header was found, so the columns are column1, column2 and so on; see --header-row")
    if layout.units:
        more = f", with the words down to row {layout.units[-1].number}" if len(layout.units) > 1 else ""
        warn(f"row {layout.units[0].number} was taken for the columns' units and skipped{more}")
    cells = [""] * layout.width if layout.header is None else list(layout.header.cells)
    cells[0] = re.sub(r"^#+\s+(?!of\b)", "", cells[0])
    body = [row.cells for row in sample if row.number >= layout.first_row]
    kept = [at for at, cell in enumerate(cells) if cell or any(row[at] for row in body if at < len(row))]
    names = number_repeats([" ".join(cells[at].split()) or f"column{at + 1}" for at in kept])
    return [
        Heading(name, at, named=layout.header is None or bool(cells[at])) for name, at in zip(names, kept, strict=True)
    ]


def find_footer(tail: Sequence[Row], layout: Layout, missing: Missing, warn: Warn) -> int | None:
    """The number of the first row of the totals and notes that end the table, if there are any."""
    start = len(tail)
    while start > 1 and _is_footer(tail[start - 1], tail[: start - 1], layout, missing):
        start -= 1
    if start == len(tail):
        return None
    first = tail[start]
    label = quote(next(cell for cell in first.cells if cell))
    more = f" and the {len(tail) - start - 1} after it" if start < len(tail) - 1 else ""
    warn(f"skipped row {first.number} ({label}){more} as totals or notes under the table")
    return first.number


def _is_footer(row: Row, before: Sequence[Row], layout: Layout, missing: Missing) -> bool:
    sorts = [_sort(cell, missing) for cell in row.cells]
    if "word" not in sorts:
        return False
    at = sorts.index("word")
    label = row.cells[at]
    if any(other.cells[at : at + 1] == [label] for other in before):
        return False
    if _TOTAL.fullmatch(label) or (at in layout.typed and _SUMMARY.fullmatch(label)):
        return True
    if at == 0 and _NOTE.match(label):
        return True
    alone = _filled(row) == 1 and layout.width > 1
    return alone and at == 0 and (at in layout.typed or row.number > before[-1].number + 1)


def _header_among_values(rows: Sequence[Row]) -> Row | None:
    """The first row, if it reads like `site,kind` or `country,2019,2020` and not like those below it."""
    first = rows[0]
    values = [cell for cell in first.cells if looks_like_number(cell) or looks_like_date(cell)]
    words = [(at, cell) for at, cell in enumerate(first.cells) if cell not in MISSING_LEVELS and cell not in values]
    if not values:
        return first
    repeated = any(row.cells[at : at + 1] == [cell] for at, cell in words for row in rows[1:])
    return first if words and not repeated and all(map(looks_like_date, values)) else None


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _sorts(sample: Sequence[Row], missing: Missing) -> dict[int, list[str]]:
    """By row number. A cell such as 450 nm is a value in a column of its like, and otherwise a name."""
    sorts = {row.number: [_sort(cell, missing) for cell in row.cells] for row in sample}
    counts = Counter(pair for row in sample[1:] for pair in enumerate(sorts[row.number]))
    for row in sorts.values():
        for at in (at for at, sort in enumerate(row) if sort == "measurement"):
            row[at] = "value" if counts[at, "measurement"] > counts[at, "value"] else "word"
    return sorts


def _sort(cell: str, missing: Missing) -> str:
    if not cell:
        return "empty"
    if looks_like_number(cell) or looks_like_date(cell):
        return "value"
    if looks_like_measurement(cell):
        return "measurement"
    return "missing" if cell.lower() in missing.values else "word"
