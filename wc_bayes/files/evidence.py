"""What a whole column says about its decimal mark, or about its order of day and month and its clock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import Warn, matches, to_mask
from wc_bayes.files.dates import FIRST_SHORT_YEAR, parse_dates
from wc_bayes.files.numerals import NUMBER, SYMBOL, TWO_READINGS, plain_numerals
from wc_bayes.files.options import DATE_ORDERS
from wc_bayes.files.zones import Offsets
from wc_bayes.names import quote

# 01/01, 01/04, 01/07 and 01/10 of several years are quarters. Fewer months may well be days of January.
MIN_MONTHS = 4


class Cell(NamedTuple):
    """A cell to cite in a message."""

    row: int
    text: str

    def __str__(self) -> str:
        return f"{quote(self.text)} in row {self.row}"


class Examples(dict[str, Cell]):
    """The first cell seen of each sort."""

    def note(self, sort: str, found: np.ndarray, text: pa.Array, rows: np.ndarray) -> None:
        if sort not in self and found.any():
            at = int(found.argmax())
            self[sort] = Cell(int(rows[at]), text[at].as_py())

    def merge(self, later: Examples) -> None:
        self.update(later | self)


class NumberEvidence:
    """Gathers a column's cells, batch by batch, to find its decimal mark."""

    def __init__(self) -> None:
        self._marks = Examples()
        self._symbols = Examples()

    @property
    def proven(self) -> set[str]:
        """The marks that some cell uses in a way that only a decimal mark is used."""
        return {mark for mark in ".," if mark in self._marks}

    def add_plain(self, text: pa.Array, rows: np.ndarray) -> None:
        """Take cells known to be plain numbers. Once one has proved the point, the rest add nothing."""
        if "." not in self._marks or "" not in self._symbols:
            self.add(text[:100], rows)
        if "." not in self._marks and to_mask(pc.match_substring(text, ".")).any():
            self.add(text, rows)

    def add(self, text: pa.Array, rows: np.ndarray) -> np.ndarray:
        """Take any cells, and return which of them are numbers."""
        plain = plain_numerals(text)
        point, comma = matches(plain, NUMBER["."]), matches(plain, NUMBER[","])
        numbers, unclear = point | comma, matches(plain, TWO_READINGS + r"(?:[eE][+-]?\d+)?")
        self._marks.note(".", point & ~comma, text, rows)
        self._marks.note(",", comma & ~point, text, rows)
        self._marks.note("whole", point & comma & ~unclear, text, rows)
        for mark in ".," if unclear.any() else "":
            self._marks.note(f"unclear{mark}", unclear & to_mask(pc.match_substring(plain, mark)), text, rows)
        signed = numbers & to_mask(pc.match_substring_regex(text, SYMBOL))
        self._symbols.note("", numbers & ~signed, text, rows)
        for symbol in SYMBOL[1:-1] if signed.any() else "":
            self._symbols.note(symbol, signed & to_mask(pc.match_substring(text, symbol)), text, rows)
        return numbers

    def merge(self, later: NumberEvidence) -> None:
        self._marks.merge(later._marks)
        self._symbols.merge(later._symbols)

    def check_units(self, name: str) -> None:
        """Refuse a mix of currencies, or of per cents and plain numbers."""
        units = [cell for symbol, cell in self._symbols.items() if symbol or "%" in self._symbols]
        if len(units) > 1:
            raise ValueError(f"column {name!r} mixes units: {units[0]} and {units[1]}; write them all one way")

    def decimal(self, name: str, given: str | None) -> str | None:
        """The decimal mark, or None if every number can be read with either and it matters which."""
        if given is not None:
            if wrong := self._marks.get("," if given == "." else "."):
                raise ValueError(f"column {name!r}: {wrong} is not a number with --decimal {given!r}")
            return given
        if len(self.proven) == 2:
            raise ValueError(
                f"column {name!r} mixes decimal marks: {self._marks['.']} and {self._marks[',']}; "
                "write them all one way, or give --categorical if they are not numbers"
            )
        if self.proven:
            return self.proven.pop()
        return None if "unclear." in self._marks or "unclear," in self._marks else "."

    def decimal_from_context(self, name: str, others: set[str], separator: str | None, warn: Warn) -> str:
        """Settle a column like 1.234 throughout by the marks that `others` proved, or by the separator."""
        point, comma = self._marks.get("unclear."), self._marks.get("unclear,")
        if others == {"."} and (not comma or separator == ","):
            return "."
        if others == {","} and not point:
            return ","
        if len(others) == 1 and separator != ",":
            (mark,) = others
            warn(
                f"column {name!r}: {comma if mark == '.' else point} was read as thousands, as other columns "
                f"have the decimal mark {mark!r}; if that is wrong, give --decimal"
            )
            return mark
        # Where points group thousands, exports use semicolons or tabs, and small values have no point.
        usual = separator == "," or (separator != ";" and "whole" not in self._marks)
        if usual and not comma and "," not in others:
            return "."
        raise ValueError(
            f"column {name!r}: {point or comma} could have a decimal mark or a thousands separator; "
            "give --decimal point or --decimal comma"
        )


class DateEvidence:
    """Gathers a column's cells, batch by batch, to find its order of day, month and year."""

    def __init__(self) -> None:
        self._seen = Examples()
        self._days = {order: np.array([], "datetime64[D]") for order in DATE_ORDERS}
        self._short_years = False
        self._all_dotted = True
        self.all_midnight = True
        self._offsets = dict.fromkeys(DATE_ORDERS, Offsets())

    def add(self, text: pa.Array, rows: np.ndarray) -> np.ndarray:
        """Take any cells, and return which of them are dates."""
        dates = parse_dates(text)
        valid = {order: ~np.isnat(values) for order, values in dates.readings.items()}
        found = np.logical_or.reduce(list(valid.values()))
        self._seen.note("zoned", found & dates.zoned, text, rows)
        self._seen.note("offset", found & ~np.isnan(dates.ahead), text, rows)
        self._seen.note("unzoned", found & ~dates.zoned, text, rows)
        self._short_years |= dates.short_years
        self._all_dotted &= dates.all_dotted
        for at, (order, values) in enumerate(dates.readings.items()):
            other = DATE_ORDERS[at - 1]
            differ = valid[order] & valid[other] & (values != dates.readings[other])
            self._seen.note("unclear", differ, text, rows)
            self._seen.note(f"not {order}", found & ~valid[order], text, rows)
            days = values[valid[order]].astype("datetime64[D]")
            self.all_midnight &= bool((days == values[valid[order]]).all())
            self._days[order] = np.union1d(self._days[order], days)
            if (zoned := valid[order] & dates.zoned).any():
                instants = values[zoned].astype("datetime64[s]").astype(np.int64)
                offsets = Offsets.of(instants, np.nan_to_num(dates.ahead[zoned]).astype(np.int64))
                self._offsets[order] = self._offsets[order].merge(offsets)
        return found

    def merge(self, later: DateEvidence) -> None:
        self._seen.merge(later._seen)
        self._short_years |= later._short_years
        self._all_dotted &= later._all_dotted
        self.all_midnight &= later.all_midnight
        for order in DATE_ORDERS:
            self._days[order] = np.union1d(self._days[order], later._days[order])
            self._offsets[order] = self._offsets[order].merge(later._offsets[order])

    def zone(self, name: str, order: str, warn: Warn) -> str | None:
        """The local clock that the UTC offsets show, if there are any."""
        return self._offsets[order].clock(name, warn) if "offset" in self._seen else None

    def order(self, name: str, given: str | None, warn: Warn) -> str:
        """The one order in which the column can be read."""
        if given is not None and (wrong := self._seen.get(f"not {given}")):
            raise ValueError(f"column {name!r}: {wrong} is not a date with --date-order {given}")
        order = given or self._choose(name, warn)
        if self._short_years:
            guessed = given is None and "unclear" in self._seen
            warn(
                f"column {name!r}: two-digit years were read as {FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}"
                + (f", in the order {order}; if that is wrong, give --date-order" if guessed else "")
            )
        if "zoned" in self._seen and (unzoned := self._seen.get("unzoned")):
            warn(f"column {name!r}: {unzoned} has no time zone, unlike others; it was read as UTC")
        if _are_seasons(self._days[order]):
            warn(
                f"column {name!r}: dates like 2009-10 were read as a year and a month; "
                "if they span two years, write only the first"
            )
        return order

    def _choose(self, name: str, warn: Warn) -> str:
        orders = [order for order in DATE_ORDERS if f"not {order}" not in self._seen]
        if not orders:
            raise ValueError(
                f"column {name!r} mixes date orders: {self._seen['not dmy']} is not day-first and "
                f"{self._seen['not mdy']} is not month-first; write them all one way"
            )
        if len(orders) == 1 or "unclear" not in self._seen:
            return orders[0]
        # A two-digit year seldom comes first. That reading stays only where it spreads the dates least.
        if "ymd" in orders and np.ptp(self._days["ymd"]) > np.ptp(self._days[orders[0]]):
            orders.remove("ymd")
        if len(orders) == 1 or (orders == ["dmy", "mdy"] and self._all_dotted):
            return orders[0]
        for order in orders if self.all_midnight else []:
            months = self._days[order].astype("datetime64[M]")
            if (months != self._days[order]).any() or len(set(months.astype(int) % 12)) < MIN_MONTHS:
                continue
            if len(set(months.astype("datetime64[Y]"))) > 1:
                return order
            if len(months) == 12:
                warn(f"column {name!r} was read as 12 months, not 12 days; if that is wrong, give --date-order")
                return order
        choices = " or ".join(f"--date-order {order}" for order in orders)
        raise ValueError(f"column {name!r}: {self._seen['unclear']} could be more than one date; give {choices}")


def _are_seasons(days: np.ndarray) -> bool:
    """Whether each day is the first of the month that bears the next year's number, as 2009-10 does."""
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(int), 12)
    return len(days) > 1 and bool(((months == days) & (1970 + year == 2000 + month)).all())
