"""The rows of a forecast: the data's own calendar continued, with the other inputs held at the values in `at`."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.panels import ended_series
from wc_bayes.analysis.training_rows import end_rows, fixed_in_units
from wc_bayes.analysis.wording import units_named
from wc_bayes.errors import warn_data
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.grid import MOST_ROWS, MOST_TOTAL_ROWS, Sequel

# Encoded values, by the input's position.
Held = Mapping[int, float]
LAST = "last"


def read_held(fitted: Fitted, at: Mapping[Any, Any] | None, what: str = "at") -> dict[int, float]:
    """From values in each input's own type, or as text, under its name or position."""
    if at is not None and not isinstance(at, Mapping):
        raise ValueError(f"{what} takes a dict of inputs and their values, as {{'load': 5}}, not {at!r}")
    held = {}
    for name, value in (at or {}).items():
        place = input_position(fitted, name)
        column = fitted.inputs.columns[place]
        if place in held or np.ndim(value):
            raise ValueError(f"{what} takes one value for {quote(column.name)}; for several, give a table of rows")
        held[place] = float(column.code_of(value)) if column.levels else Axis(fitted, place).encode(value, what)
    return held


def without_last(fitted: Fitted, at: Mapping[Any, Any] | None) -> tuple[Mapping[Any, Any] | None, set[int]]:
    """`at` without the inputs that are to stay as in each unit's "last" row, and the positions of those.

    Without units there is one last row, whose values take their place.
    """
    if not isinstance(at, Mapping):
        return at, set()
    places = {
        name: input_position(fitted, name) for name, value in at.items() if isinstance(value, str) and value == LAST
    }
    places = {name: place for name, place in places.items() if LAST not in fitted.inputs.columns[place].levels}
    rest = {name: value for name, value in at.items() if name not in places}
    if fitted.units is not None or not places:
        return rest, set(places.values())
    last = fitted.inputs.decode(last_rows(Axis.named(fitted, None)))
    return rest | {name: last.iloc[0, place] for name, place in places.items()}, set()


def input_position(fitted: Fitted, name: Any) -> int:
    names = fitted.inputs.names
    if not isinstance(name, str) and name in range(len(names)):
        return int(name)
    return names.index(match_name(str(name), names, what="input"))


def free_axis(fitted: Fitted, held: Held, along: str | int | None = None) -> Axis:
    """The input that moves: the leading one, or if that is held, the first that is not."""
    axis, free = Axis.named(fitted, along), [at for at in fitted.scaling.varying_columns if at not in held]
    if axis.at in held and (along is not None or not free):
        raise ValueError(f"{quote(axis.column.name)} is the input that moves, so at (--at) cannot hold it")
    return Axis(fitted, axis.at if axis.at in free else free[0], held)


def held_rows(axis: Axis, kept: Collection[int] = (), *, new_unit: bool = False) -> np.ndarray:
    """One encoded row, or one for each unit, which is where its data end along the axis.

    An input that never changes within a unit is the unit's own, and every other input must be held or `kept`.
    """
    fitted, unit, rows = axis.fitted, axis.fitted.unit_columns, axis.rows(axis.typical(), np.array([axis.high]))
    known = {axis.at, *unit, *axis.held, *(set(fitted.inputs.numeric) - set(fitted.scaling.varying_columns))}
    if unit and not new_unit:
        rows, known = last_rows(axis), known | {*fixed_in_units(fitted), *kept}
    if missing := [name for at, name in enumerate(fitted.inputs.names) if at not in known]:
        raise ValueError(
            f"the answer depends on {list_names(missing)}; give a value for each, as at={{{missing[0]!r}: ...}} or "
            f"--at {quote(missing[0] + '=VALUE')}" + f', where "{LAST}" keeps that of the last row' * (not new_unit)
        )
    return rows


def last_rows(axis: Axis) -> np.ndarray:
    """Each unit's last row, with the held inputs at their values. A held unit or group has only its own."""
    fitted = axis.fitted
    rows = fitted.x[end_rows(fitted, axis.at)[1]]
    for at in set(fitted.scaling.label_columns) & set(axis.held):
        rows = rows[rows[:, at] == axis.held[at]]
        if not len(rows):
            raise ValueError("the unit given in at (--at) had no complete row in training")
    rows[:, list(axis.held)] = list(axis.held.values())
    return rows


def rows_ahead(axis: Axis, last: np.ndarray, steps: int | None, to: Any) -> np.ndarray:
    """Each of the encoded rows `last` in turn, continued along the axis for so many `steps`, or as far as `to`."""
    if (steps is None) == (to is None):
        raise ValueError("give either steps, the number of rows ahead, or to, where the forecast ends")
    most = min(MOST_ROWS, MOST_TOTAL_ROWS // len(last))
    if steps is not None and not (isinstance(steps, numbers.Integral) and steps is not True and 1 <= steps <= most):
        raise ValueError(f"steps must be a whole number from 1 to {most:,}, not {steps!r}")
    end, fitted = None if to is None else axis.encode(to, "to"), axis.fitted
    found, values = [], dict[tuple[Sequel, float], np.ndarray]()
    for row, sequel in zip(last, axis.sequels(fitted.unit_of(last)), strict=True):
        if (key := (sequel, edge := float(row[axis.at]))) not in values:
            values[key] = (
                sequel.next(edge, int(steps or 0))
                if end is None
                else sequel.up_to(float(np.clip(end, axis.low, edge)), end, None, most)
            )
        found.append(axis.rows(row[None], values[key]))
    return np.vstack(found)


def rows_until(axis: Axis, last: np.ndarray, end: float) -> np.ndarray:
    """Each of the encoded rows `last` in turn, at every one of its unit's own steps from the data's end to `end`.

    These are for a total, so among several series, those whose rows have ended are left out.
    """
    fitted, found = axis.fitted, []
    ended = np.isin(fitted.unit_of(last), ended_series(fitted))
    if 0 < ended.sum() < len(last):
        names = units_named(fitted, fitted.unit_of(last[ended]))
        warn_data(
            f"the total leaves out {names}, which had no rows in the latest periods; to count them, give the rows"
        )
        last = last[~ended]
    sequels = axis.sequels(fitted.unit_of(last))
    steps = {one: one.steps(one.known[-1], end) or axis.sequel.steps(axis.high, end) for one in set(sequels)}
    for row, sequel in zip(last, sequels, strict=True):
        if (each := steps[sequel]) is None:
            raise ValueError(
                f"the values of {quote(axis.column.name)} keep to no even step or calendar, so it is not known which "
                "rows to add up; give the rows themselves"
            )
        found.append(axis.rows(row[None], each.values[each.values > axis.high]))
    return np.vstack(found)


def beside(inputs: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The inputs and then the results. An input that has a result's name becomes `input_<name>`."""
    inputs = inputs.rename(columns={name: f"input_{name}" for name in results.columns.get_level_values(0)})
    if results.columns.nlevels > 1:
        inputs = inputs.set_axis(pd.MultiIndex.from_product([inputs.columns, [""]]), axis=1)
    return pd.concat([inputs, results], axis=1)
