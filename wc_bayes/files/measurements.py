"""Whether a column of cells such as 20.1 GB holds measurements, and in which unit, or labels such as 1A."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import matches, to_mask
from wc_bayes.files.evidence import Examples
from wc_bayes.files.numerals import NUMBER
from wc_bayes.files.unit_symbols import is_known, split_units, standard_spelling

# A factor usually has at most the first of these numbers of levels, and seldom more than the second.
USUAL_LEVELS, MOST_LEVELS = 10, 50
# A factor's levels have this many rows each, or more, on average.
LEAST_REPEATS = 2
# Past this many, the words after the numbers are free text, and no more of them are kept.
MOST_UNITS = 50
# Letters that number things, as in 1A and 2B. Alone, C and F are more often temperatures.
_LETTERS, _TEMPERATURES = frozenset("ABCDEFabcdef"), frozenset("CF")
# A few whole numbers of these, as 7 days and 14 days, name the visits of a trial or the terms of a contract.
_PERIODS = frozenset(["day", "week", "month", "year"])


class UnitEvidence:
    """Gathers a column's cells, batch by batch, to find the unit of measurement after its numbers."""

    def __init__(self) -> None:
        self.count = 0
        self._units: Counter[str] = Counter()
        self._examples = Examples()
        self._values: set[str] = set()
        self._spaced = self._fractions = False

    @property
    def unit(self) -> str | None:
        """The commonest."""
        return self._units.most_common(1)[0][0] if self._units else None

    @property
    def mixed(self) -> str | None:
        """Two cells with different units, for a message."""
        cells = [self._examples[unit] for unit, _ in self._units.most_common(2)]
        return " and ".join(map(str, sorted(cells))) if len(cells) > 1 else None

    @property
    def varied(self) -> bool:
        return len(self._values) > USUAL_LEVELS

    @property
    def like_levels(self) -> bool:
        """Whether the values recur, or are a few whole numbers, as doses and the sizes of a product are."""
        recur = len(self._values) <= min(MOST_LEVELS, self.count / LEAST_REPEATS)
        return recur or not (self.varied or self._fractions)

    def add(self, text: pa.Array, rows: np.ndarray) -> pa.Array:
        """Take cells that are not plain numbers, and return the number of each that has one before a word, or null."""
        number, space, written = split_units(text)
        found = matches(number, "|".join(NUMBER.values()))
        if not found.any():
            return pa.nulls(len(text), pa.string())
        self.count += int(found.sum())
        self._spaced |= bool((found & matches(space, " +")).any())
        self._fractions |= bool((found & ~matches(number, r"\d+")).any())
        if len(self._values) <= MOST_LEVELS:
            self._values.update(text.filter(found).unique()[: MOST_LEVELS + 1].to_pylist())
        for spelling in written.filter(found).unique()[:MOST_UNITS].to_pylist():
            if (unit := standard_spelling(spelling)) in self._units or len(self._units) < MOST_UNITS:
                own = found & to_mask(pc.equal(written, spelling))
                self._units[unit] += int(own.sum())
                self._examples.note(unit, own, text, rows)
        return pc.if_else(found, number, None)

    def merge(self, later: "UnitEvidence") -> None:
        self.count += later.count
        self._units += later._units
        self._examples.merge(later._examples)
        self._values |= set() if len(self._values) > MOST_LEVELS else later._values
        self._spaced |= later._spaced
        self._fractions |= later._fractions

    def are_units(self, *, wanted: bool) -> bool:
        """Whether the words are units. Less evidence is needed where the column is `wanted` as numbers."""
        units = set(self._units)
        if 2 * sum(count for unit, count in self._units.items() if is_known(unit)) <= self.count:
            # An unknown word: "120 requests" or "3.2 FNU", but not "12 Broadway".
            if len(units) != 1 or not (word := units.pop()).isalpha():
                return False
            return wanted or (self.varied and self._spaced and (self._fractions or word.islower()))
        if wanted:
            return True
        if {unit.lower() for unit in units} <= _PERIODS:
            return self.varied or self._fractions
        if any(len(unit) > 1 or not unit.isalpha() for unit in units):
            return True
        if len(units) > 1 and units <= _LETTERS and units != _TEMPERATURES:
            return False
        return self._spaced or self._fractions or (self.varied and len(units) == 1 and not units <= _LETTERS)
