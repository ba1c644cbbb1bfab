"""The settings of the file reader. Only the standard library is imported, to keep `--help` fast."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, fields

WHITESPACE = " "
DATE_ORDERS = ("dmy", "mdy", "ymd")
REPEATABLE = ("missing", "categorical", "numeric")

_SEPARATOR_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
_DECIMAL_NAMES = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """What the user knows about a file. Whatever is left as None is detected.

    Attributes:
        missing: Values that mean "missing", besides the usual spellings.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: A text file's encoding, by its Python name.
        separator: One character, or comma, semicolon, pipe, tab or space (any run of white space).
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        header_row: The row that holds the column names, from 1; 0 when there is none.
        categorical: Columns to read as categories, whatever they hold.
        numeric: Columns to read as numbers, though they look like months or days.
    """

    missing: tuple[str, ...] = ()
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                raise ValueError(f"--separator takes one character, tab or space, not {self.separator!r}")
            object.__setattr__(self, "separator", separator)
        if self.decimal is not None:
            object.__setattr__(self, "decimal", _DECIMAL_NAMES.get(self.decimal.lower(), self.decimal))
            if self.decimal not in (".", ","):
                raise ValueError(f"--decimal takes point or comma, not {self.decimal!r}")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"--date-order takes dmy, mdy or ymd, not {self.date_order!r}")
        if self.header_row is not None and self.header_row < 0:
            raise ValueError(f"--header-row counts from 1, or is 0 for no header, not {self.header_row}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise ValueError(f"unknown --encoding {self.encoding!r}; try utf-8 or cp1252") from None

    @classmethod
    def from_arguments(cls, namespace: argparse.Namespace) -> ReadOptions:
        """Collect the options that `add_read_arguments` declared."""
        given = {field.name: getattr(namespace, field.name) for field in fields(cls)}
        for name in REPEATABLE:
            given[name] = tuple(given[name] or ())
        return cls(**given)


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare one command-line option for each field of `ReadOptions`."""
    add = parser.add_argument_group("reading the file", "Needed only where the file is unclear.").add_argument
    add("--missing", action="append", metavar="VALUE", help="a value that means missing, as -200; repeatable")
    add("--categorical", action="append", metavar="COLUMN", help="read a column as categories; repeatable")
    add("--numeric", action="append", metavar="COLUMN", help="read a column as numbers, not dates; repeatable")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252 or shift_jis")
    add("--separator", metavar="CHARACTER", help="the character between cells, or tab, or space")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--date-order", choices=DATE_ORDERS, help="the order of day, month and year in dates like 01/02/2024")
    add("--header-row", type=int, metavar="ROW", help="the row of the column names, from 1; 0 for none")
