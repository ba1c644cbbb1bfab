"""The spellings of "missing", and numbers that look like a code for it."""

import copy
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.numerals import parse_numbers

# Among categories, "None", "unknown" and "Na" may be real levels, so only these count, in this exact case.
# `missing_labels` finds where even they are levels.
MISSING_LEVELS = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N", "-", "?"]
)
# Among numbers and dates, in any letter case.
MISSING_VALUES = frozenset(
    [level.lower() for level in MISSING_LEVELS]
    + ["none", "nil", "missing", "unknown", "no data", "not available", "(blank)", "(null)", "-nan"]
    + ["n.a.", "n.a", "n/d", "n.d.", "nd", "k.a.", "--", "---", "–", "—", ".", "..", "...", "…", ":", "*"]
    + ["#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]
)

# Nines, the limits of 16-bit and 32-bit integers, round negative numbers, and netCDF-style fill values.
_CODE = re.compile(r"-?99+(\.9+)?|-9|-1|-[1-9]00+|-(777+|888+)|-?3276[78]|65535|-?214748364[78]|.*e\+[23]\d")
# A code lies this many typical steps from the real values; an honest extreme seldom does, and repeats.
CODE_GAP = 8
# With fewer other values there is no telling what a typical step is.
MIN_OTHER_VALUES = 4


class Missing:
    """The usual spellings of "missing" together with those that the user declared."""

    def __init__(self, declared: Sequence[str], decimal: str | None = None) -> None:
        words = [str(word).strip() for word in declared]
        self._declared = frozenset(words)
        self.values = MISSING_VALUES | {word.lower() for word in words}
        self._levels = MISSING_LEVELS | set(words)
        text = pa.array(words, pa.string())
        first, second = (parse_numbers(text, mark) for mark in (".," if decimal != "," else ",."))
        codes = np.where(np.isnan(first), second, first)
        self.codes = codes[~np.isnan(codes)]

    def is_declared(self, word: str) -> bool:
        return word in self._declared

    def except_labels(self, labels: set[str]) -> "Missing":
        """For a column in which these spellings are labels. What the user declared stays missing."""
        narrowed = copy.copy(self)
        narrowed._levels = (self._levels - labels) | self._declared
        return narrowed

    def clean_values(self, text: pa.Array) -> pa.Array:
        """Trim cells that should hold numbers or dates, and make the missing ones null."""
        text = pc.utf8_trim_whitespace(text)
        return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(self.values)), None, text)

    def clean_levels(self, text: pa.Array) -> pa.Array:
        """Trim cells that hold categories, and make the missing ones null."""
        text = pc.utf8_trim_whitespace(text)
        text = pc.if_else(pc.is_in(text, pa.array(self._levels)), None, text)
        for mark in ".," if len(self.codes) else "":
            text = pc.if_else(np.isin(parse_numbers(text, mark), self.codes), None, text)
        return text

    def clean_numbers(self, values: np.ndarray, *, single_precision: bool = False) -> np.ndarray:
        """Replace the declared codes by NaN."""
        if not len(self.codes):
            return values
        with np.errstate(over="ignore"):
            codes = self.codes.astype(np.float32) if single_precision else self.codes
        return np.where(np.isin(values, codes), np.nan, values)


def suspected_missing_code(values: np.ndarray) -> float | None:
    """The lowest or highest value, if it is written like a missing code and stands apart from the rest."""
    values = np.asarray(values, dtype=float).ravel()
    values = values[np.isfinite(values)]
    if not values.size:
        return None
    for code in (float(values.min()), float(values.max())):
        if not _CODE.fullmatch(f"{code:.10g}"):
            continue
        others = np.unique(values[values != code])
        if len(others) < MIN_OTHER_VALUES or (code in (-1, -9) and others[0] < 0):
            continue
        gap = np.abs(others - code).min()
        if np.count_nonzero(values == code) == 1:
            if abs(code) >= 99 and gap > 2 * (others[-1] - others[0]):
                return code
        elif gap > CODE_GAP * np.median(np.diff(others[:20] if code < others[0] else others[-20:])):
            return code
    return None
