"""The rows of a forecast: the data's own calendar, continued for each unit from its last row."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.tables.grid import MOST_ROWS, MOST_TOTAL_ROWS, Sequel


def rows_ahead(axis: Axis, last: np.ndarray, steps: int | None, to: Any) -> np.ndarray:
    """Each of the encoded rows `last` in turn, continued along the axis for so many `steps`, or as far as `to`."""
    if (steps is None) == (to is None):
        raise ValueError("give either steps, the number of rows ahead, or to, where the forecast ends")
    most = min(MOST_ROWS, MOST_TOTAL_ROWS // len(last))
    if steps is not None and not (isinstance(steps, numbers.Integral) and steps is not True and 1 <= steps <= most):
        raise ValueError(f"steps must be a whole number from 1 to {most:,}, not {steps!r}")
    end, fitted = None if to is None else axis.encode(to, "to"), axis.fitted
    own = {} if fitted.unit is None else axis.sequel.of_units(fitted.x[:, axis.at], fitted.x[:, fitted.unit])
    found, values = [], dict[tuple[Sequel, float], np.ndarray]()
    for row in last:
        sequel = axis.sequel if fitted.unit is None else own[row[fitted.unit]]
        if (key := (sequel, edge := float(row[axis.at]))) not in values:
            values[key] = (
                sequel.next(edge, int(steps or 0))
                if end is None
                else sequel.up_to(float(np.clip(end, axis.low, edge)), end, None, most)
            )
        found.append(axis.rows(row[None], values[key]))
    return np.vstack(found)


def beside(inputs: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The inputs and then the results. An input that has a result's name becomes `input_<name>`."""
    inputs = inputs.rename(columns={name: f"input_{name}" for name in results.columns.get_level_values(0)})
    if results.columns.nlevels > 1:
        inputs = inputs.set_axis(pd.MultiIndex.from_product([inputs.columns, [""]]), axis=1)
    return pd.concat([inputs, results], axis=1)
