"""`wc-bayes predict`."""

import itertools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import beside, free_axis, held_rows, read_held, rows_ahead, rows_until
from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.digits import rounded_forecast, rounded_steps
from wc_bayes.cli.given import at_values, input_chunks, pairs_given, whole
from wc_bayes.cli.process import results_file, tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.output import write_csv
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.names import match_name
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import read_value, rows_up_to

# By the position of each input that a baseline changes: its encoded value, or the column of DATA that has its values.
Against = dict[int, float | Column]


def predict(arguments: Namespace) -> None:
    ways = sum(way is not None for way in (arguments.data, arguments.to, arguments.steps))
    if ways != 1 or (arguments.to is None and arguments.rows is not None):
        raise ValueError("give either DATA, the rows to predict, or --steps N, or --to VALUE (and perhaps --rows)")
    if not arguments.total and (arguments.by or arguments.every is not None):
        raise ValueError("--by and --every say which rows to add up, so they need --total")
    if arguments.total and arguments.rows is not None:
        raise ValueError("--total adds up the data's own steps as far as --to, so leave out --rows")
    level, missing = checked_level(arguments.level), 0
    with results_file(arguments) as file:
        model: Any = load(arguments.model)
        fitted = fitted_state(model)
        if fitted.classes and (arguments.total or arguments.against):
            raise ValueError("--total and --against are for amounts, and this model predicts classes")
        against = _read_against(fitted, arguments)
        if arguments.total:
            write_csv(_totals(model, against, arguments), file)
            return
        chunks = _inputs(fitted, arguments, _columns_of(against))
        # A driver's late effect reaches from one chunk into the next.
        for at, rows in enumerate(chunks if fitted.scaling.history is None else [whole(chunks, arguments.data)]):
            inputs = rows.iloc[:, : len(fitted.inputs.columns)]
            if against:
                frame = model.contrast(inputs, _baseline(fitted, rows, against), level)
            else:
                frame = model.predict_frame(inputs) if fitted.classes else model.predict_frame(inputs, level)
            missing += int(frame.isna().all(axis=1).sum())
            write_csv(beside(_as_written(fitted, inputs), _flat(frame)), file, header=not at)
    if missing:
        tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")


def _totals(model: Any, against: Against, arguments: Namespace) -> pd.DataFrame:
    fitted, by, labels = fitted_state(model), [], []
    for name in arguments.by:
        try:
            by.append(match_name(name, fitted.inputs.names, what="input"))
        except ValueError as error:
            if arguments.data is None:
                raise ValueError(
                    f"--by names an input of the model, or a column of DATA, and there is {error}"
                ) from None
            by.append(name)
            labels.append(Column(name, "category"))
    rows, count = (
        whole(_inputs(fitted, arguments, [*labels, *_columns_of(against)]), arguments.data),
        len(fitted.inputs.columns),
    )
    baseline = _baseline(fitted, rows, against) if against else None
    rows = rows.iloc[:, : count + len(labels)].set_axis(
        [*fitted.inputs.names, *rows.columns[count:][: len(labels)]], axis=1
    )
    found = model.total(rows, by, arguments.every, arguments.level, baseline=baseline)
    groups = found.index.to_frame(index=False).iloc[:, : len(by) + (arguments.every is not None)]
    return beside(groups, _flat(found).reset_index(drop=True))


def _read_against(fitted: Fitted, arguments: Namespace) -> Against:
    found: Against = {}
    for at, text in pairs_given(fitted, arguments, "against").items():
        column = fitted.inputs.columns[at]
        if column.kind == "number" and arguments.data is not None and text[:1].isalpha():
            found[at] = replace(column, name=text)
        else:
            found[at] = (
                column.code_of(text) if column.levels else read_value(column, text, "--against", arguments.date_order)
            )
    return found


def _columns_of(against: Against) -> list[Column]:
    return [one for one in against.values() if isinstance(one, Column)]


def _baseline(fitted: Fitted, rows: pd.DataFrame, against: Against) -> pd.DataFrame:
    """The inputs, which come first among the `rows`, with the values of `against`, whose columns come last."""
    baseline, places = rows.iloc[:, : len(fitted.inputs.columns)].copy(), itertools.count(-len(_columns_of(against)))
    for at, one in against.items():
        column = fitted.inputs.columns[at]
        values = rows.iloc[:, next(places)].array if isinstance(one, Column) else column.decode(np.full(len(rows), one))
        baseline.isetitem(at, values)
    return baseline


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Rounded, and with one line of names."""
    frame = rounded_forecast(frame)
    return frame.set_axis(["_".join(names) for names in frame.columns], axis=1) if frame.columns.nlevels > 1 else frame


def _inputs(fitted: Fitted, arguments: Namespace, labels: Sequence[Column] = ()) -> Iterator[pd.DataFrame]:
    """With any other columns of DATA, the `labels`, after them."""
    held = read_held(fitted, at_values(fitted, arguments))
    if arguments.data is not None:
        yield from input_chunks(fitted, arguments.data, held, arguments, labels)
        return
    axis = free_axis(fitted, held)
    if arguments.to is None or arguments.total:
        inputs = fitted.inputs.decode(_own_steps(axis, arguments)).set_axis(fitted.inputs.names, axis=1)
    else:
        options: dict[str, Any] = {"seasonal": axis.seasonal, "held": held, "holidays": axis.sequel.holidays}
        inputs = rows_up_to(fitted.scaling, fitted.x, arguments.to, arguments.rows, arguments.date_order, **options)
    if axis.column.kind == "number":
        values = inputs[axis.column.name].to_numpy()
        asked = values == axis.option(arguments.to, "--to", None)
        inputs[axis.column.name] = np.where(asked, values, rounded_steps(values, axis.seen))
    yield inputs


def _own_steps(axis: Axis, arguments: Namespace) -> np.ndarray:
    if arguments.to is None:
        return rows_ahead(axis, held_rows(axis), arguments.steps, None)
    end = read_value(axis.column, arguments.to, "--to", arguments.date_order)
    if end <= axis.high or not len(rows := rows_until(axis, held_rows(axis), end)):
        raise ValueError(f"there is no step to add up between the end of the data and --to {arguments.to}")
    return rows


def _as_written(fitted: Fitted, inputs: pd.DataFrame) -> pd.DataFrame:
    """Dates are written back in UTC, unless the model has a local clock."""
    inputs = inputs.copy(deep=False)
    for name, column in zip(list(inputs), fitted.inputs.columns, strict=True):
        if column.zone is None and isinstance(inputs[name].dtype, pd.DatetimeTZDtype):
            inputs[name] = inputs[name].dt.tz_convert(None)
    return inputs
