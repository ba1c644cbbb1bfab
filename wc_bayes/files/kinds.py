"""Deciding from a whole column whether it holds numbers, dates, durations or categories, and converting it."""

from __future__ import annotations

import copy
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import Heading, Warn, matches, to_mask, try_cast
from wc_bayes.files.dates import parse_dates
from wc_bayes.files.durations import DurationEvidence, parse_durations
from wc_bayes.files.evidence import DateEvidence, Examples, NumberEvidence
from wc_bayes.files.measurements import UnitEvidence
from wc_bayes.files.missing import Missing
from wc_bayes.files.missing_labels import LabelEvidence
from wc_bayes.files.numbered_dates import DESCRIPTIONS, forms_for, forms_of, parse_numbered
from wc_bayes.files.numerals import parse_numbers
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.unit_symbols import split_units
from wc_bayes.files.zones import in_zone
from wc_bayes.names import quote

K = TypeVar("K")
KINDS = ("number", "date", "duration", "category")
# A few distinct words among many distinct numbers are remarks such as "below limit", however frequent.
FEW_WORDS = 3
MANY_VALUES = 10

# pandas' own type for text: objects before version 3, whose "str" would make a level of None.
_TEXT = pd.Series([""]).dtype
# 20240131 is a date only under a name that says so.
_DATE_NAME = re.compile(r"date|day|datum|fecha|time|ymd|yyyy", re.IGNORECASE)
_COMPACT_DATE = r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
# Among numbers with a unit, zero needs none.
_ZERO = r"[+-]?0+(?:[.,]0*)?"


@dataclass(frozen=True)
class Plan:
    """How every batch of one column is converted.

    `zone` is the dates' local clock. `numbered` is set where dates or durations are written as numbers, and
    `unit_symbol` where numbers are written with their unit of measurement.
    """

    kind: str
    missing: Missing
    decimal: str = "."
    date_order: str = "ymd"
    zone: str | None = None
    numbered: str | None = None
    unit_symbol: str | None = None

    def convert(self, cells: pa.Array) -> Any:
        """An array of float64, datetime64[us], timedelta64[us] or str."""
        if self.kind == "category":
            levels = self.missing.clean_levels(_as_text(cells))
            return (
                levels.to_numpy(zero_copy_only=False) if isinstance(_TEXT, np.dtype) else pd.array(levels, dtype=_TEXT)
            )
        if self.kind == "date":
            if pa.types.is_timestamp(cells.type):
                return in_zone(cells.to_numpy(zero_copy_only=False), self.zone)
            text = _date_cells(_as_text(cells), self.missing)
            if self.numbered:
                return parse_numbered(text, self.numbered)
            return in_zone(parse_dates(text).readings[self.date_order], self.zone)
        if self.kind == "duration":
            if self.numbered:
                return np.round(1e6 * replace(self, kind="number").convert(cells)).astype("timedelta64[us]")
            return parse_durations(_date_cells(_as_text(cells), self.missing))
        if _is_number(cells):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return self.missing.clean_numbers(values, single_precision=cells.type == pa.float32())
        text = _as_text(cells)
        if self.decimal == "." and (numbers := try_cast(text, pa.float64())) is not None:
            return self.missing.clean_numbers(numbers.to_numpy(zero_copy_only=False))
        text = self.missing.clean_values(text)
        if self.unit_symbol:
            text = pc.coalesce(split_units(text)[0], text)
        return self.missing.clean_numbers(parse_numbers(text, self.decimal))


class Profile:
    """Gathers a column batch by batch, in bounded memory, and then makes its `Plan`.

    `in_file` lets numbers such as 202212 be taken for dates, and labels such as NA for missing values.
    """

    def __init__(self, column: Heading, kind: str | None, missing: Missing, *, in_file: bool = True) -> None:
        self.column = column
        self.numbers = NumberEvidence()
        self.durations = DurationEvidence(column.name)
        self.labels = LabelEvidence(missing)
        self._units = UnitEvidence()
        self._zeros = 0
        self._dates = DateEvidence()
        self._in_file = in_file
        self._wanted = kind
        self._stored = "duration" if kind == "duration" and column.seconds else None
        self._first_row: int | None = None
        self._missing = missing
        self._counts: Counter[str] = Counter()
        self._examples = Examples()
        self._words: set[str] = set()
        self._values: set[str] = set()
        self._compact_dates = kind is None and _DATE_NAME.search(column.name) is not None
        forms = forms_for(column.name) if kind is None else set(DESCRIPTIONS) if kind == "date" else set()
        self._forms = forms if in_file and not column.seconds else set()

    @property
    def settled(self) -> bool:
        """Whether further batches can change nothing."""
        return self._fixed and not (self._in_file and self.kind == "category")

    @property
    def empty(self) -> bool:
        return not self._fixed and not self._counts.total()

    @property
    def kind(self) -> str:
        if kind := self._wanted or self._stored:
            return kind
        numbers, dates = self._counts["number"], self._counts["date"]
        if self.durations.prevails(self._counts.total()):
            return "duration"
        if self.measured:
            return "number"
        if self._mostly_words:
            return "category"
        return "date" if dates > numbers or (self._compact_dates and numbers) or self._numbered else "number"

    @property
    def measured(self) -> bool:
        """Whether the cells are numbers with units of measurement. Where that is in doubt, they are labels."""
        if self._fixed or not self._mostly_units:
            return False
        return bool(self._wanted) or not self._mostly_words or (self.in_one_unit and not self._units.like_levels)

    @property
    def labels_with_units(self) -> bool:
        """Whether the cells are taken for labels, but could be numbers with units where those are needed."""
        return not self._fixed and self.kind == "category" and self._mostly_units

    @property
    def in_one_unit(self) -> bool:
        return not (self._without_unit or self._units.mixed)

    @property
    def whole_days(self) -> bool:
        return self.kind == "date" and self._counts["date"] > 0 and self._dates.all_midnight

    @property
    def times_of_day(self) -> bool:
        return 0 < self.durations.clocks == self._counts.total() and not self.durations.clear

    @property
    def _fixed(self) -> bool:
        """Whether the kind is known, and the cells need no parsing to confirm it."""
        return self._wanted == "category" or self._stored is not None

    @property
    def _mostly_words(self) -> bool:
        remarks = len(self._words) <= FEW_WORDS and len(self._values) > MANY_VALUES
        return self._counts["category"] > self._counts["number"] + self._counts["date"] and not remarks

    @property
    def _without_unit(self) -> int:
        return self._counts.total() - self._units.count - self._zeros

    @property
    def _mostly_units(self) -> bool:
        return self._units.count > self._without_unit and self._units.are_units(wanted=self._wanted == "number")

    @property
    def _numbered(self) -> str | None:
        # No number has two forms, so two are left only while there are no values.
        return min(self._forms) if self._forms and self._counts.total() and not self._stored else None

    def add(self, cells: pa.Array, rows: np.ndarray) -> None:
        if self._in_file and (self._wanted or _stored_kind(cells)) == "category":
            self.labels.add(_as_text(cells), rows)
        if self._fixed:
            return
        if self._first_row is None and len(rows):
            self._first_row = int(rows[0])
        if self._compact_dates:
            text = _date_cells(_as_text(cells), self._missing)
            self._compact_dates = bool(matches(text.drop_null(), _COMPACT_DATE).all())
            if self._compact_dates:
                self._examples.note("not compact", to_mask(text.is_valid()) & ~self._dates.add(text, rows), text, rows)
        if self._forms:
            self._forms = forms_of(_date_cells(_as_text(cells), self._missing), self._forms)
        stored = _stored_kind(cells)
        maybe_dates = stored == "number" and (self._compact_dates or self._forms)
        if stored is not None and self._wanted in (None, stored) and not maybe_dates:
            self._stored = stored
        else:
            self._add_text(_as_text(cells), rows)

    def merge(self, later: Profile) -> Profile:
        """The profile of this text followed by that. Neither is changed."""
        both = copy.deepcopy(self)
        both.numbers.merge(later.numbers)
        both.durations.merge(later.durations)
        both._dates.merge(later._dates)
        both._units.merge(later._units)
        both._zeros += later._zeros
        both._examples.merge(later._examples)
        both._first_row = later._first_row if self._first_row is None else self._first_row
        both._counts += later._counts
        both._words.update(list(later._words)[: MANY_VALUES + 1] if len(self._words) <= MANY_VALUES else ())
        both._values.update(list(later._values)[: MANY_VALUES + 1] if len(self._values) <= MANY_VALUES else ())
        both._compact_dates &= later._compact_dates
        both._forms &= later._forms
        return both

    def needed_as_numbers(self) -> Profile:
        """For a target, or an input where there is no other to move along."""
        if not self.labels_with_units:
            return self
        numbers = copy.copy(self)
        numbers._wanted = "number"
        return numbers

    def plan(self, options: ReadOptions, decimal_from_context: Callable[[Profile], str], warn: Warn) -> Plan:
        """The decisions for the column, or a ValueError that names the cell in the way."""
        name, kind = self.column.name, self.kind
        if self._fixed or kind == "category":
            if self.labels_with_units and (self._units.varied or not self._units.like_levels):
                self._warn_of_labels(warn)
            return Plan(kind, self._missing, zone=self.column.zone, numbered="seconds" if kind == "duration" else None)
        if form := self._numbered:
            advice = "" if self._wanted else f"; if they are plain numbers, give --numeric {name!r}"
            warn(f"column {name!r}: its numbers were read as {DESCRIPTIONS[form]}, such as {self._example()}{advice}")
            return Plan(kind, self._missing, numbered=form)
        compact = kind == "date" and self._compact_dates
        unit = self._unit_symbol() if kind == "number" and self.measured else None
        if not unit and (stray := self._examples.get("not compact" if compact else f"not {kind}")):
            fitting = self.durations.count if kind == "duration" else self._counts[kind]
            others = 0 if compact else self._counts.total() - fitting - 1
            raise ValueError(
                f"column {name!r}: {stray} is not a {kind}"
                + (" like 43:30:00" if kind == "duration" else "")
                + (f", nor are {others} later cells" if others else "")
                + f"; correct it, or give --missing {quote(stray.text)}"
                + ("" if self._wanted else f" or --categorical {name!r}")
                + (f" or --header-row {stray.row}" if stray.row == self._first_row else "")
            )
        if kind == "date":
            order = self._dates.order(name, options.date_order, warn)
            return Plan(kind, self._missing, date_order=order, zone=self._dates.zone(name, order, warn))
        if kind == "duration":
            if self.durations.short:
                warn(f"column {name!r}: times like 12:30 were read as hours and minutes; if not, write 0:12:30")
            return Plan(kind, self._missing)
        try:
            self.numbers.check_units(name)
            decimal = self.numbers.decimal(name, self.column.decimal or options.decimal) or decimal_from_context(self)
        except ValueError as error:
            if self._wanted or not (unit and self._mostly_words):
                raise
            warn(f"{error}; it was read as labels")
            return Plan("category", self._missing)
        return Plan(kind, self._missing, decimal=decimal, unit_symbol=unit)

    def _warn_of_labels(self, warn: Warn) -> None:
        name, unit = self.column.name, self._units.unit
        if mixed := self._units.mixed:
            warn(f"column {name!r} mixes units: {mixed}; it was read as labels, so for numbers write them in one unit")
        elif not (stray := self._examples.get("no unit")):
            remedy = f"give --numeric {name!r}" if self._in_file else "remove the unit"
            warn(f"column {name!r} was read as labels, as its values recur; for numbers in {unit!r}, {remedy}")
        elif self._units.varied:
            warn(f"column {name!r} was read as labels, as {stray} is not a number with the unit {unit!r} of the others")

    def _unit_symbol(self) -> str | None:
        """The one unit of a measured column."""
        name, unit = self.column.name, self._units.unit
        remedy = f"give --categorical {name!r}" if self._in_file else 'convert it with astype("category")'
        advice = "" if self._wanted else f"; if it holds labels, {remedy}"
        if self._units.mixed:
            raise ValueError(f"column {name!r} mixes units: {self._units.mixed}; write them all in one unit{advice}")
        if stray := self._examples.get("no unit"):
            raise ValueError(
                f"column {name!r}: {stray} is not a number with the unit {unit!r}, as the others are; "
                f"correct it, or give --missing {quote(stray.text)}{advice}"
            )
        return unit

    def _example(self) -> str:
        cell = self._examples["not date"].text
        date = parse_numbered(pa.array([cell]), min(self._forms))[0]
        return f"{cell} as {np.datetime_as_string(date, 'auto')}"

    def _add_text(self, text: pa.Array, rows: np.ndarray) -> None:
        if self._wanted in ("date", "duration"):
            text = _date_cells(text, self._missing)
            numbers = np.zeros(len(text), bool)
        elif self._add_plain_numbers(text, rows):
            return
        else:
            if self._in_file and self._wanted is None:
                self.labels.add(text, rows)
            text = self._missing.clean_values(text)
            if self._add_plain_numbers(text, rows):
                return
            numbers = self.numbers.add(text, rows)
        present = to_mask(text.is_valid())
        dates = np.zeros(len(text), bool)
        if (present & ~numbers).any():
            dates = self._dates.add(pc.if_else(numbers, None, text), rows)
        words = present & ~numbers & ~dates
        spans = self.durations.add(pc.if_else(words, text, None)) if words.any() else words
        if self._wanted in (None, "number"):
            self._add_units(text, rows, words)
        self._counts.update(number=int(numbers.sum()), date=int(dates.sum()), category=int(words.sum()))
        self._examples.note("not number", present & ~numbers, text, rows)
        self._examples.note("not date", present & ~dates, text, rows)
        self._examples.note("not duration", present & ~spans, text, rows)
        _add_distinct(self._words, text.filter(words))
        _add_distinct(self._values, text.filter(numbers | dates))

    def _add_units(self, text: pa.Array, rows: np.ndarray, words: np.ndarray) -> None:
        zeros = matches(text, _ZERO)
        self._zeros += int(zeros.sum())
        without = to_mask(text.is_valid()) & ~zeros
        if words.any():
            numbers = self._units.add(pc.if_else(words, text, None), rows)
            if numbers.null_count < len(numbers):
                without &= ~self.numbers.add(numbers, rows)
        self._examples.note("no unit", without, text, rows)

    def _add_plain_numbers(self, text: pa.Array, rows: np.ndarray) -> bool:
        """The fast path, for a batch that Arrow reads as it stands."""
        numbers = try_cast(text, pa.float64())
        if numbers is None:
            return False
        values = self._missing.clean_numbers(numbers.to_numpy(zero_copy_only=False))
        present = ~np.isnan(values)
        self._zeros += int((values == 0).sum())
        self._examples.note("no unit", present & (values != 0), text, rows)
        if not present.all():
            text, rows = text.filter(present), rows[present]
        self.numbers.add_plain(text, rows)
        self._counts["number"] += len(text)
        for sort in ("not date", "not duration"):
            self._examples.note(sort, np.ones(len(text), bool), text, rows)
        _add_distinct(self._values, text)
        return True


def needed_inputs(profiles: Mapping[K, Profile]) -> list[K]:
    """Where all these inputs are labels, those that can be numbers with a unit, or else those that nearly can."""
    if any(profile.kind != "category" for profile in profiles.values()):
        return []
    possible = [key for key, profile in profiles.items() if profile.labels_with_units]
    return [key for key in possible if profiles[key].in_one_unit] or possible


def _add_distinct(seen: set[str], text: pa.Array) -> None:
    if len(seen) <= MANY_VALUES:
        seen.update(text.unique()[: MANY_VALUES + 1].to_pylist())


def _date_cells(text: pa.Array, missing: Missing) -> pa.Array:
    """Trimmed cells without the missing ones, which include any spelling of a declared numeric code."""
    return missing.clean_levels(missing.clean_values(text))


def _is_number(cells: pa.Array) -> bool:
    return pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)


def _stored_kind(cells: pa.Array) -> str | None:
    if pa.types.is_timestamp(cells.type):
        return "date"
    if pa.types.is_dictionary(cells.type):
        return "category"
    return "number" if _is_number(cells) else None


def _as_text(cells: pa.Array) -> pa.Array:
    return cells.cast(pa.string())
