"""`wc-bayes predict`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import beside, free_axis, held_rows, read_held, rows_ahead
from wc_bayes.cli.digits import rounded_forecast, rounded_steps
from wc_bayes.cli.given import at_values, input_chunks
from wc_bayes.cli.process import results_file, tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.output import write_csv
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.tables.grid import rows_up_to


def predict(arguments: Namespace) -> None:
    ways = sum(way is not None for way in (arguments.data, arguments.to, arguments.steps))
    if ways != 1 or (arguments.to is None and arguments.rows is not None):
        raise ValueError("give either DATA, the rows to predict, or --steps N, or --to VALUE (and perhaps --rows)")
    level, missing = checked_level(arguments.level), 0
    with results_file(arguments) as file:
        model: Any = load(arguments.model)
        fitted = fitted_state(model)
        for at, inputs in enumerate(_inputs(fitted, arguments)):
            frame = model.predict_frame(inputs) if fitted.classes else model.predict_frame(inputs, level)
            frame = rounded_forecast(frame)
            missing += int(frame.isna().all(axis=1).sum())
            if fitted.several_targets:
                frame.columns = ["_".join(names) for names in frame.columns]
            write_csv(beside(_as_written(fitted, inputs), frame), file, header=not at)
    if missing:
        tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")


def _inputs(fitted: Fitted, arguments: Namespace) -> Iterator[pd.DataFrame]:
    held = read_held(fitted, at_values(fitted, arguments))
    if arguments.data is not None:
        yield from input_chunks(fitted, arguments.data, held, arguments)
        return
    axis = free_axis(fitted, held)
    if arguments.to is None:
        rows = rows_ahead(axis, held_rows(axis), arguments.steps, None)
        inputs = fitted.inputs.decode(rows).set_axis(fitted.inputs.names, axis=1)
    else:
        options: dict[str, Any] = {"seasonal": axis.seasonal, "held": held, "holidays": axis.sequel.holidays}
        inputs = rows_up_to(fitted.scaling, fitted.x, arguments.to, arguments.rows, arguments.date_order, **options)
    if axis.column.kind == "number":
        values = inputs[axis.column.name].to_numpy()
        asked = values == axis.option(arguments.to, "--to", None)
        inputs[axis.column.name] = np.where(asked, values, rounded_steps(values, axis.seen))
    yield inputs


def _as_written(fitted: Fitted, inputs: pd.DataFrame) -> pd.DataFrame:
    """Dates are written back in UTC, unless the model has a local clock."""
    inputs = inputs.copy(deep=False)
    for name, column in zip(list(inputs), fitted.inputs.columns, strict=True):
        if column.zone is None and isinstance(inputs[name].dtype, pd.DatetimeTZDtype):
            inputs[name] = inputs[name].dt.tz_convert(None)
    return inputs
