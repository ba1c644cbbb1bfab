"""Columns that name things: those given as `unit`, and warnings for those that may have been misread."""

import numbers
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.columns import Column, Schema

# A column whose name ends in one of these words holds labels, and one whose name has one of the others holds amounts.
LABEL_NAME = re.compile(r"(^| )(id|serial|sn|unit|specimen|subject)( (no|nr|num|number))?$")
AMOUNT_NAME = re.compile(r"\b(year|quarter|month|week|weekday|day|hour|minute|time|age|cycle|step|dose|temp\w*)s?\b")
# With fewer values than this, a smooth effect cannot be told from arbitrary ones. A unit has this many rows or more.
LEAST_VALUES, LEAST_ROWS = 5, 3
# Serial numbers often start this high, and run on from there. So do years.
HIGH_START, YEARS = 100, (1800, 2200)
# Values differ in their targets above this F ratio, and do so smoothly if a parabola explains this share of it.
CLEAR_RATIO, SMOOTH_SHARE = 4, 0.8


def unit_list(unit: Any) -> list[Any]:
    """The setting `unit`, as a list of names or positions."""
    if isinstance(unit, list | tuple | np.ndarray | pd.Index):
        if not len(unit):
            raise ValueError("unit is an empty list; name at least one column, or leave it unset")
        return list(unit)
    return [] if unit is None else [unit]


def unit_positions(unit: Any, x: pd.DataFrame) -> tuple[int, ...]:
    """Which of X's columns the setting `unit` names."""
    found = []
    for one in unit_list(unit):
        names = Schema.of(x, "x").names
        if isinstance(one, str):
            one = names.index(match_name(one, names, what="input"))
        if not isinstance(one, numbers.Integral) or isinstance(one, bool) or not 0 <= int(one) < len(names):
            raise ValueError(f"unit takes the name or the position of one of {list_names(names)}, not {one!r}")
        if one in found:
            raise ValueError(f"unit names the column {quote(names[int(one)])} more than once")
        found.append(int(one))
    return tuple(found)


def as_labels(x: pd.DataFrame, columns: tuple[int, ...]) -> pd.DataFrame:
    """The table with those columns as categories, whatever their type."""
    x = x.copy(deep=False) if columns else x
    for at in columns:
        x.isetitem(at, x.iloc[:, at].astype("category"))
    return x


def with_whole_labels(column: Column) -> Column:
    """One missing cell turns a column of serial numbers into floats, and 101.0 is still unit 101."""
    whole = (int(level) if isinstance(level, float) and level.is_integer() else level for level in column.levels)
    return replace(column, levels=tuple(whole))


def warn_of_spellings(inputs: Schema, found: set[tuple[int, Any]]) -> None:
    """`found` is as `Schema.levels_in` gives it."""
    alike = defaultdict(set)
    for at, level in found:
        if at < len(inputs.columns) and isinstance(level, str):
            alike[at, "".join(level.casefold().split())].add(level)
    for at, column in enumerate(inputs.columns):
        groups = sorted(sorted(group) for (where, _), group in alike.items() if where == at and len(group) > 1)
        if apart := [group for group in groups if len({level.strip() for level in group}) > 1]:
            more = ", and so do some others" * (len(apart) > 1)
            warn_data(
                f"column {quote(column.name)}: {list_names(apart[0])} differ only by case or spaces{more}. They are "
                "kept apart; if they are the same, spell them alike"
            )
        elif groups:
            warn_data(f"column {quote(column.name)}: {list_names(groups[0])} differ only by spaces, and count as one")


def warn_of_serial_numbers(inputs: Schema, rows: np.ndarray) -> None:
    """`rows` are encoded inputs, and then targets."""
    for at in inputs.numeric:
        others = rows[:, [other for other in inputs.numeric if other != at]]
        column = inputs.columns[at]
        if column.kind == "number" and _is_serial(column.name, rows[:, at], others, rows[:, len(inputs.columns)]):
            warn_data(
                f"column {quote(column.name)} looks like serial numbers, but is fitted as a quantity; if it names the "
                f"units, give unit={column.name!r} (--unit on the command line)"
            )


def name_in_words(name: str) -> str:
    """Such as "machine id" for machineID or MACHINE_ID."""
    return re.sub(r"[\W_]+", " ", re.sub("([a-z])([A-Z])", r"\1 \2", name)).strip().casefold()


def _is_serial(name: str, values: np.ndarray, others: np.ndarray, y: np.ndarray) -> bool:
    """Whole numbers, each with a run of rows along another input, that are named, spaced or act like labels."""
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    whole = (distinct == distinct.round()).all() and 0 <= distinct[0] < distinct[-1] < 2**62
    if not whole or np.median(counts) < LEAST_ROWS or not pd.DataFrame(others).groupby(which).std().any(axis=None):
        return False
    words = name_in_words(name)
    if LABEL_NAME.search(words) and not AMOUNT_NAME.search(words) and " per " not in words:
        return True
    # The levels of a designed experiment are round numbers.
    if AMOUNT_NAME.search(words) or np.gcd.reduce(np.diff(distinct).astype(np.int64)) > 1:
        return False
    low, span = distinct[0], np.ptp(distinct)
    if low >= max(HIGH_START, 2 * span) and span < 2 * len(distinct):
        return not YEARS[0] <= low <= YEARS[1]
    return len(distinct) >= LEAST_VALUES and _is_arbitrary(which, others, y)


def _is_arbitrary(which: np.ndarray, others: np.ndarray, y: np.ndarray) -> bool:
    """Whether the groups' targets clearly differ, given the other inputs, and not smoothly from one to the next."""
    counts, table = np.bincount(which), pd.DataFrame(np.column_stack([others, y])).rank()
    within = (table - table.groupby(which).transform("mean")).to_numpy()
    slopes = np.linalg.lstsq(within[:, :-1], within[:, -1])[0]
    means = table.groupby(which).mean().to_numpy() @ np.append(-slopes, 1)
    scatter = np.var(within @ np.append(-slopes, 1)) * np.mean(1 / counts)
    order = np.linspace(-1, 1, len(means))
    rest = means - np.polyval(np.polyfit(order, means, 2), order)
    rough = np.mean(np.diff(means) ** 2) > means.var() and rest.var() > (1 - SMOOTH_SHARE) * means.var()
    return bool(rough and rest.var() > CLEAR_RATIO * scatter)
