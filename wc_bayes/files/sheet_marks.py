"""What a sheet's XML says that openpyxl's streaming reader leaves out: merged cells, and uncalculated formulas."""

from dataclasses import dataclass, field
from typing import IO
from xml.parsers import expat

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries


@dataclass
class Marks:
    """Columns count from 0, and rows from 1.

    Attributes:
        merged: The column, first row and last row of each range that is merged downward.
        empty: By column, the rows whose formula has no stored value.
        zero: The same for a stored 0, if every formula has that: some programs write it in place of calculating.
    """

    merged: list[tuple[int, int, int]] = field(default_factory=list)
    empty: dict[int, list[int]] = field(default_factory=dict)
    zero: dict[int, list[int]] = field(default_factory=dict)


def read_marks(source: IO[bytes]) -> Marks:
    scanner, parser = _Scanner(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = scanner.start, scanner.end
    parser.CharacterDataHandler = scanner.text
    parser.ParseFile(source)
    if scanner.calculated:
        scanner.marks.zero.clear()
    return scanner.marks


class _Scanner:
    def __init__(self) -> None:
        self.marks = Marks()
        self.calculated = False
        self._row = 0
        self._cell: dict[str, str] = {}
        # A cell may leave out its address, and then follows the last one that had it.
        self._address: str | None = None
        self._since = -1
        self._value: str | None = None

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        match tag.rpartition(":")[2]:
            case "c":
                self._cell, self._value = attributes, None
                self._address, self._since = (
                    (attributes["r"], 0) if "r" in attributes else (self._address, self._since + 1)
                )
            case "f":
                self._value = ""
            case "row":
                self._row, self._address, self._since = int(float(attributes.get("r", self._row + 1))), None, -1
            case "mergeCell":
                left, top, _, bottom = range_boundaries(attributes["ref"])
                if left and top and bottom > top:
                    self.marks.merged.append((left - 1, top, bottom))

    def text(self, text: str) -> None:
        if self._value is not None:
            self._value += text

    def end(self, tag: str) -> None:
        if self._value is None:
            return
        name = tag.rpartition(":")[2]
        if name == "f":
            self._value = ""
        elif name == "c":
            value, self._value = self._value.strip(), None
            column = self._since + (coordinate_to_tuple(self._address)[1] - 1 if self._address else 0)
            # A formula that gives "" has no value either, but is marked as text.
            if not value and self._cell.get("t") != "str":
                self.marks.empty.setdefault(column, []).append(self._row)
            elif value == "0":
                self.marks.zero.setdefault(column, []).append(self._row)
            else:
                self.calculated = True
