"""The units of a fleet or a panel: which columns name them, and which unit each row belongs to."""

import operator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.model.rings import ROWS_PER_VALUE, share_left_by_cubic
from wc_bayes.names import list_names
from wc_bayes.tables.columns import MAX_LEVELS, Schema
from wc_bayes.tables.rows import Rows

# Dated units may be a panel if a typical row's unit has this many rows. Fewer show little of their own.
FEWEST_DATES = 16
# They are still a fleet if a cubic leaves under this share of a typical one's variance, and the logs of their largest
# readings have under this sd. So many of them are looked at.
SMOOTH, ALIKE, CHECKED_UNITS = 0.05, 0.6, 40
MOST_UNITS = 100_000
# Whether some categories tell the rows apart is judged on all the rows of so many dates.
CHECKED_DATES = 32
# A category is not needed for that if, without it, this share of those rows can still be told apart.
REPEATED = 0.995


@dataclass(frozen=True, eq=False)
class Units:
    """Each row of `combinations` is one unit, as its codes in the `columns`. Its number there is the unit's code."""

    inputs: Schema
    columns: tuple[int, ...]
    combinations: np.ndarray

    @classmethod
    def of_column(cls, inputs: Schema, at: int) -> "Units":
        return cls(inputs, (at,), np.arange(len(inputs.columns[at].levels))[:, None])

    @property
    def count(self) -> int:
        return len(self.combinations)

    @property
    def names(self) -> list[str]:
        return [self.inputs.names[at] for at in self.columns]

    @property
    def name(self) -> str:
        return " and ".join(self.names)

    @cached_property
    def labels(self) -> list[Any]:
        """A lone column's own levels, or else such as "north / tea"."""
        each = [[self.inputs.columns[at].levels[code] for code in codes] for at, codes in self._by_column()]
        return each[0] if len(each) == 1 else [" / ".join(map(str, levels)) for levels in zip(*each, strict=True)]

    def codes(self, x: np.ndarray) -> np.ndarray:
        """For encoded rows. Each unit that was not seen has a code of its own, from `count` up."""
        if len(self.columns) == 1:
            return self._levels(x)[:, 0]
        if (new := (found := self.known(x)) < 0).any():
            found[new] = self.count + np.unique(self._levels(x[new]), axis=0, return_inverse=True)[1].ravel()
        return found

    def known(self, x: np.ndarray) -> np.ndarray:
        """The same, but -1 for any unit that was not seen."""
        return self._index.get_indexer(pd.MultiIndex.from_arrays(self._levels(x).T))

    def rows(self, others: np.ndarray, codes: Any) -> np.ndarray:
        """Each of the encoded rows `others` in turn, for each of these units. A new one is new in every column."""
        codes = np.asarray(codes, int)[:, None]
        levels = [len(self.inputs.columns[at].levels) for at in self.columns]
        known = self.combinations[np.minimum(codes[:, 0], self.count - 1)]
        rows = np.repeat(others, len(codes), axis=0)
        rows[:, self.columns] = np.tile(
            np.where(codes < self.count, known, codes - self.count + levels), (len(others), 1)
        )
        return rows

    def _levels(self, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(x[:, self.columns], nan=-1).astype(int)

    def _by_column(self) -> list[tuple[int, list[int]]]:
        return list(zip(self.columns, self.combinations.T.tolist(), strict=True))

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(self.combinations.T)


class Census(NamedTuple):
    """The `counts` of rows with each combination of the categories, and all the rows of a few dates."""

    counts: pd.Series
    checked: np.ndarray

    @classmethod
    def of(cls, categories: list[int], lead: int, dates: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> "Census":
        table = pd.DataFrame(rows[:, categories].astype(int), columns=categories)
        counts, checked = pd.Series(weight).groupby([table[at] for at in table]).sum(), np.isin(rows[:, lead], dates)
        return cls(counts, np.repeat(rows[checked], weight[checked].astype(int), axis=0))

    def merge(self, other: "Census") -> "Census":
        counts = pd.concat([self.counts, other.counts])
        counts = counts.groupby([counts.index.get_level_values(at) for at in range(counts.index.nlevels)]).sum()
        return Census(counts, np.vstack([self.checked, other.checked]))

    def sizes(self, columns: tuple[int, ...]) -> pd.Series:
        """The rows with each combination of these columns, in order of their codes."""
        table = self.counts.index.to_frame(index=False)
        return pd.Series(self.counts.to_numpy()).groupby([table[at] for at in columns]).sum()

    def tells_apart(self, lead: int, columns: tuple[int, ...]) -> bool:
        """Whether there is about one row for each date and each combination of these columns."""
        return len(self.checked) <= ROWS_PER_VALUE * len(np.unique(self.checked[:, [lead, *columns]], axis=0))


def find_units(rows: Rows, *, panel: bool) -> tuple[Units | None, tuple[int, ...] | None]:
    """The units; and if they are a panel, the positions of the categories that do not change within any of them.

    Unless columns were named, the units of a dated table are the fewest categories that tell its rows apart. In any
    other table they are the category with the most levels. Without `panel`, they are always a fleet.
    """
    inputs = rows.encoder.inputs
    levels = {at: len(column.levels) for at, column in enumerate(inputs.columns) if len(column.levels) > 1}
    named, lead = tuple(at for at in rows.source.units if at in levels), inputs.lead
    if not (named or (levels and not rows.source.units)):
        return None, None
    columns = named or (max(levels, key=levels.__getitem__),)
    if not (dated := lead is not None and inputs.columns[lead].kind == "date") and len(columns) == 1:
        return Units.of_column(inputs, columns[0]), None
    dates = np.unique(rows.survey.rows[:, lead or 0]) if dated else np.zeros(1)
    dates = dates[np.linspace(0, len(dates) - 1, CHECKED_DATES).astype(int)][: CHECKED_DATES * dated]
    census = rows.reduce(partial(Census.of, list(levels), lead or 0, dates), Census.merge)
    if not named:
        columns = _needed(census, lead or 0, sorted(levels, key=lambda at: (levels[at], inputs.names[at]))) or columns
    sizes = census.sizes(columns)
    if len(sizes) > MOST_UNITS:
        raise ValueError(
            f"{list_names([inputs.names[at] for at in columns])} have {len(sizes):,} combinations, and the limit is "
            f"{MOST_UNITS:,}; fit the table in parts"
        )
    units = Units(inputs, columns, sizes.index.to_frame().to_numpy(int))
    units = Units.of_column(inputs, columns[0]) if len(columns) == 1 else units
    typical = np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf")
    is_long = panel and dated and typical >= FEWEST_DATES and census.tells_apart(lead or 0, columns)
    if not is_long or _age_alike(rows, units, sizes.index[sizes >= FEWEST_DATES].to_frame().to_numpy(int)):
        return units, None
    return units, tuple(at for at in levels if at in columns or len(census.sizes((*columns, at))) == len(sizes))


def _age_alike(rows: Rows, units: Units, long: np.ndarray) -> bool:
    """Whether the units follow smooth curves of about one size, as parts that wear do. `long` has some combinations."""
    if units.count > MAX_LEVELS:
        return False
    chosen = Units(units.inputs, units.columns, long[:: -(-len(long) // CHECKED_UNITS)])
    table, shares, sizes = np.vstack(rows.reduce(partial(_rows_of, chosen), operator.add)), [], []
    for _, own in pd.DataFrame(table).groupby(list(units.columns)):
        x, y = own[[units.inputs.lead, len(units.inputs.columns)]].dropna().to_numpy().T
        if len(y) >= FEWEST_DATES and np.ptp(x) and np.ptp(y):
            shares.append(share_left_by_cubic(x, y))
            sizes.append(np.log(np.abs(y).max()))
    return bool(shares and np.median(shares) < SMOOTH and np.std(sizes) < ALIKE)


def _rows_of(units: Units, rows: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
    return [rows[units.known(rows) >= 0]]


def _needed(census: Census, lead: int, categories: list[int]) -> tuple[int, ...]:
    """Each category in turn is left out if the others tell the rows apart without it. Empty if even all do not."""
    kept = tuple(sorted(categories))
    if not census.tells_apart(lead, kept):
        return ()

    def distinct(columns: tuple[int, ...]) -> int:
        return len(np.unique(census.checked[:, [lead, *columns]], axis=0))

    # A category that changes within series, as a promotion does, may have many levels, and must go before those that
    # name the series. It is the one whose leaving out joins the most combinations.
    while spare := [
        at for at in categories if at in kept and distinct(_without(kept, at)) >= REPEATED * distinct(kept)
    ]:
        kept = _without(kept, min(spare, key=lambda at: len(census.sizes(rest)) if (rest := _without(kept, at)) else 0))
    return kept


def _without(columns: tuple[int, ...], at: int) -> tuple[int, ...]:
    return tuple(other for other in columns if other != at)
