"""Values of a fitted model's inputs, as a command is given them: by `--at`, and in a file."""

import itertools
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import LAST, Held, input_position
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.failures import is_date
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.reader import open_table
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.names import quote
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import read_value

# By the position of each input that a baseline changes: its encoded value, or the column of DATA that has its values.
Against = dict[int, float | Column]


def pairs_given(fitted: Fitted, arguments: Namespace, option: str) -> dict[int, str]:
    """The text of each value of `--at` or `--against`, by its input's position. Either may hold an equals sign."""
    found = {}
    for text in getattr(arguments, option):
        name = max((name for name in fitted.inputs.names if text.startswith(f"{name}=")), key=len, default=None)
        name, value = text.split("=", 1) if name is None else (name, text[len(name) + 1 :])
        if (at := input_position(fitted, name)) in found:
            raise ValueError(f"--{option} gives {quote(fitted.inputs.names[at])} more than once")
        found[at] = value
    return found


def at_values(fitted: Fitted, arguments: Namespace, option: str = "at") -> dict[str, Any]:
    """The same as the library takes them."""
    axes = ((Axis(fitted, at), text) for at, text in pairs_given(fitted, arguments, option).items())
    return {
        axis.column.name: text
        if axis.column.levels or text == LAST
        else axis.option(text, f"--{option}", arguments.date_order)
        for axis, text in axes
    }


def read_against(fitted: Fitted, arguments: Namespace, has_file: bool) -> Against:
    found: Against = {}
    for at, text in pairs_given(fitted, arguments, "against").items():
        column = fitted.inputs.columns[at]
        if column.kind == "number" and has_file and text[:1].isalpha():
            found[at] = replace(column, name=text)
        else:
            found[at] = (
                column.code_of(text) if column.levels else read_value(column, text, "--against", arguments.date_order)
            )
    return found


def columns_of(against: Against) -> list[Column]:
    return [one for one in against.values() if isinstance(one, Column)]


def baseline_of(fitted: Fitted, rows: pd.DataFrame, against: Against) -> pd.DataFrame:
    """The inputs, which come first among the `rows`, with the values of `against`, whose columns come last."""
    baseline, places = rows.iloc[:, : len(fitted.inputs.columns)].copy(), itertools.count(-len(columns_of(against)))
    for at, one in against.items():
        column = fitted.inputs.columns[at]
        values = rows.iloc[:, next(places)].array if isinstance(one, Column) else column.decode(np.full(len(rows), one))
        baseline.isetitem(at, values)
    return baseline


def within_values(axis: Axis, arguments: Namespace) -> list[Any]:
    """`--within`: amounts of the input, or days, or dates."""
    span = Column(axis.column.name, "number" if axis.column.kind == "number" else "duration")
    return [
        axis.option(text, "--within", arguments.date_order)
        if axis.column.kind == "date" and is_date(text)
        else read_value(span, text, "--within", None)
        for text in arguments.within
    ]


def column_chunks(path: str, columns: Sequence[Column], named: bool, arguments: Namespace) -> Iterator[pd.DataFrame]:
    """These columns of a file, each read as its kind. Unless they are `named`, a file of just so many is in order."""
    with open_table(path, ReadOptions.from_arguments(arguments)) as table:
        names = table.names if not named and len(table.names) == len(columns) else [one.name for one in columns]
        kinds = {table.resolve(name): column.kind for name, column in zip(names, columns, strict=True)}
        for name, column in zip(names, columns, strict=True):
            table.expect_levels(name, [str(level).strip() for level in column.levels])
            table.expect_unit(name, column.unit_symbol)
        yield from table.chunks(names, kinds=kinds)


def whole(chunks: Iterable[pd.DataFrame], path: str) -> pd.DataFrame:
    if not (frames := list(chunks)):
        raise ValueError(f"{path!r} has no rows")
    return pd.concat(frames)


def input_chunks(
    fitted: Fitted, path: str, held: Held, arguments: Namespace, beside: Sequence[Column] = ()
) -> Iterator[pd.DataFrame]:
    """All the inputs: those that are held, and the others from a file. Then any columns `beside` those."""
    columns = fitted.inputs.columns
    if len(held) == len(columns):
        raise ValueError("--at holds every input, so nothing is left to read from the file")
    others = [column for at, column in enumerate(columns) if at not in held]
    for chunk in column_chunks(path, [*others, *beside], fitted.inputs.named, arguments):
        for at in sorted(held):
            chunk.insert(at, columns[at].name, columns[at].decode(np.full(len(chunk), held[at])))
        yield chunk
