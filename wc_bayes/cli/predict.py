"""`wc-bayes predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import beside, free_axis, held_rows, read_held, rows_ahead, rows_until, without_last
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.periods import straddles
from wc_bayes.cli.digits import rounded_forecast, rounded_steps
from wc_bayes.cli.given import Against, at_values, baseline_of, columns_of, input_chunks, read_against, whole
from wc_bayes.cli.process import results_file, tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.output import write_csv
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.names import match_name
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import rows_up_to


def predict(arguments: Namespace) -> None:
    ways = sum(way is not None for way in (arguments.data, arguments.to, arguments.steps))
    if ways != 1 or (arguments.to is None and arguments.rows is not None):
        raise ValueError("give either DATA, the rows to predict, or --steps N, or --to VALUE (and perhaps --rows)")
    if not arguments.total and (arguments.by or arguments.every is not None):
        raise ValueError("--by and --every say which rows to add up, so they need --total")
    level, missing = checked_level(arguments.level), 0
    with results_file(arguments) as file:
        model: Any = load(arguments.model)
        fitted = fitted_state(model)
        if fitted.classes and (arguments.total or arguments.against):
            raise ValueError("--total and --against are for amounts, and this model predicts classes")
        against = read_against(fitted, arguments, arguments.data is not None)
        if arguments.total:
            write_csv(_totals(model, against, arguments), file)
            return
        chunks = _inputs(fitted, arguments, columns_of(against))
        # A driver's late effect reaches from one chunk into the next.
        for at, rows in enumerate(chunks if fitted.scaling.history is None else [whole(chunks, arguments.data)]):
            inputs = rows.iloc[:, : len(fitted.inputs.columns)]
            if against:
                frame = model.contrast(inputs, baseline_of(fitted, rows, against), level)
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
    rows = whole(_inputs(fitted, arguments, [*labels, *columns_of(against)]), arguments.data)
    baseline = baseline_of(fitted, rows, against) if against else None
    names = [*fitted.inputs.names, *rows.columns[len(fitted.inputs.names) :][: len(labels)]]
    rows = rows.iloc[:, : len(names)].set_axis(names, axis=1)
    found = model.total(rows, by, arguments.every, arguments.level, baseline=baseline)
    if arguments.every is not None and straddles(fitted, found.index.get_level_values(-1)):
        tell("Each row counts wholly in the period in which it is dated, so some periods have more rows than others.")
    groups = found.index.to_frame(index=False).iloc[:, : len(by) + (arguments.every is not None)]
    return beside(groups, _flat(found).reset_index(drop=True))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Rounded, and with one line of names."""
    frame = rounded_forecast(frame)
    return frame.set_axis(["_".join(names) for names in frame.columns], axis=1) if frame.columns.nlevels > 1 else frame


def _inputs(fitted: Fitted, arguments: Namespace, labels: Sequence[Column] = ()) -> Iterator[pd.DataFrame]:
    """With any other columns of DATA, the `labels`, after them."""
    at, kept = without_last(fitted, at_values(fitted, arguments))
    held = read_held(fitted, at)
    if arguments.data is not None:
        if kept:
            raise ValueError("--at COLUMN=last is for --steps and --to; with DATA, give that column in the file")
        yield from input_chunks(fitted, arguments.data, held, arguments, labels)
        return
    axis = free_axis(fitted, held)
    if arguments.to is None or arguments.total or kept:
        inputs = fitted.inputs.decode(_own_steps(axis, kept, arguments)).set_axis(fitted.inputs.names, axis=1)
    else:
        options: dict[str, Any] = {"seasonal": axis.seasonal, "held": held, "holidays": axis.sequel.holidays}
        inputs = rows_up_to(fitted.scaling, fitted.x, arguments.to, arguments.rows, arguments.date_order, **options)
    if axis.column.kind == "number":
        values = inputs[axis.column.name].to_numpy()
        asked = values == axis.option(arguments.to, "--to", None)
        inputs[axis.column.name] = np.where(asked, values, rounded_steps(values, axis.seen))
    yield inputs


def _own_steps(axis: Axis, kept: set[int], arguments: Namespace) -> np.ndarray:
    """A total along dates is over the same ones for all the units, from the end of the table."""
    if arguments.rows is not None:
        raise ValueError("--total and --at COLUMN=last go by the data's own steps as far as --to, so leave out --rows")
    last, to = held_rows(axis, kept), axis.option(arguments.to, "--to", arguments.date_order)
    if not arguments.total or (to is None and not (axis.column.kind == "date" and axis.sequel.regular)):
        return rows_ahead(axis, last, arguments.steps, to)
    latest = last[[last[:, axis.at].argmax()]]
    end = rows_ahead(axis, latest, arguments.steps, None)[-1, axis.at] if to is None else axis.encode(to, "--to")
    if end <= axis.high or not len(rows := rows_until(axis, last, end)):
        raise ValueError("there is no step to add up between the end of the data and the end that was asked for")
    return rows


def _as_written(fitted: Fitted, inputs: pd.DataFrame) -> pd.DataFrame:
    """Dates are written back in UTC, unless the model has a local clock."""
    inputs = inputs.copy(deep=False)
    for name, column in zip(list(inputs), fitted.inputs.columns, strict=True):
        if column.zone is None and isinstance(inputs[name].dtype, pd.DatetimeTZDtype):
            inputs[name] = inputs[name].dt.tz_convert(None)
    return inputs
