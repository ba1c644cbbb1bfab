"""`wc-bayes predict`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.process import tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.output import atomic_write, check_output, write_csv
from wc_bayes.files.reader import open_table
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.tables.grid import rows_up_to


def predict(arguments: Namespace) -> None:
    if (arguments.data is None) == (arguments.to is None) or (arguments.data and arguments.rows is not None):
        raise ValueError("give either DATA, the rows to predict, or --to VALUE (and perhaps --rows)")
    level, out = checked_level(arguments.level), None if arguments.out == "-" else arguments.out
    if out is not None:
        check_output(out, arguments.model, arguments.data)
    model: Any = load(arguments.model)
    fitted, missing = fitted_state(model), 0
    with nullcontext(sys.stdout.buffer) if out is None else atomic_write(out) as file:
        for at, inputs in enumerate(_inputs(fitted, arguments)):
            frame = model.predict_frame(inputs) if fitted.classes else model.predict_frame(inputs, level)
            missing += int(frame.isna().all(axis=1).sum())
            if fitted.several_targets:
                frame.columns = ["_".join(names) for names in frame.columns]
            inputs = _as_written(fitted, inputs).rename(columns={name: f"input_{name}" for name in frame.columns})
            write_csv(pd.concat([inputs, frame], axis=1), file, header=not at)
    if missing:
        tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")


def _inputs(fitted: Fitted, arguments: Namespace) -> Iterator[pd.DataFrame]:
    if arguments.to is not None:
        seasonal = Axis.named(fitted, None).seasonal
        yield rows_up_to(
            fitted.scaling, fitted.x, arguments.to, arguments.rows, arguments.date_order, seasonal=seasonal
        )
        return
    with open_table(arguments.data, ReadOptions.from_arguments(arguments)) as table:
        by_position = not fitted.inputs.named and len(table.names) == len(fitted.inputs.columns)
        names = table.names if by_position else fitted.inputs.names
        columns = dict(zip(map(table.resolve, names), fitted.inputs.columns, strict=True))
        yield from table.chunks(names, kinds={name: column.kind for name, column in columns.items()})


def _as_written(fitted: Fitted, inputs: pd.DataFrame) -> pd.DataFrame:
    """Dates are written back in UTC, unless the model has a local clock."""
    inputs = inputs.copy(deep=False)
    for name, column in zip(list(inputs), fitted.inputs.columns, strict=True):
        if column.zone is None and isinstance(inputs[name].dtype, pd.DatetimeTZDtype):
            inputs[name] = inputs[name].dt.tz_convert(None)
    return inputs
