"""When a limit is first reached: by the curve, or by each unit."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import Held, free_axis, last_rows
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.paths import Found, Paths
from wc_bayes.analysis.training_rows import by_name, fixed_in_units, last_values
from wc_bayes.errors import DivergenceError, FitWarning, warn_data
from wc_bayes.fitting.checks import checked_level, checked_method
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.names import MAX_LISTED, list_names, match_name, quote
from wc_bayes.tables.columns import Column, Schema, as_frame

# A curve that leads away from the limit may turn, but is not taken to unless this share of its paths arrive.
SURE = 0.9


class Crossing(NamedTuple):
    """`table` is the public answer. `stop` and `quantiles`, which are its first three columns, are encoded.

    For each row, `side` is 1 if the curve starts above the limit and -1 if below, and `past` is whether that is the
    wrong side. Where only the latest cycle was followed, `earlier` has the first passage of all, and is otherwise NaN.
    `last` is where each row's unit was last read: NaN for a new unit, or outside a fleet. `lower_start` is as
    `Paths.lower_starts` gives it for the rows whose crossing may lie before the start, and is otherwise NaN.
    """

    table: pd.DataFrame
    quantiles: np.ndarray
    output: int
    limit: float
    stop: float
    side: np.ndarray
    past: np.ndarray
    earlier: np.ndarray
    last: np.ndarray
    lower_start: np.ndarray


def crossing(
    fitted: Fitted,
    limit: float | Mapping[str, float],
    X: Any = None,
    *,
    along: str | int | None = None,
    start: Any = None,
    stop: Any = None,
    level: float = 0.9,
    noise: bool = False,
    latest: bool = False,
    held: Held | None = None,
    method: str = "svi",
) -> Crossing:
    """See `WeightCaster.crossing`. With `latest`, a curve that has been through the limit before is taken up again.

    `held` stands in for X, or for some of its columns.
    """
    if fitted.classes:
        raise ValueError("a classifier has no curve to reach a limit; predict its probabilities along the input")
    fixed = {*(held or {}), *fixed_in_units(fitted)}
    moving = [fitted.inputs.names[at] for at in fitted.scaling.varying_columns if at not in fixed]
    if along is None and len(moving) > 1:
        raise ValueError(f"say which input moves, with along or --along: one of {list_names(moving)}")
    level, axis = checked_level(level), free_axis(fitted, held or {}, along)
    paths = Paths(
        axis, *read_limit(fitted, limit), noise, np.random.default_rng(fitted.seed), method=checked_method(method)
    )
    x, index = rows_seen(axis) if X is None else given_rows(axis, X)
    complete = ~np.isnan(x).any(axis=1)
    _, kept, which = np.unique(x[complete][:, by_name(fitted)], axis=0, return_index=True, return_inverse=True)
    distinct, first = x[complete][kept], axis.low if start is None else axis.encode(start, "start")
    found, lower_start = np.full((len(x), len(Found._fields)), np.nan), np.full(len(x), np.nan)
    with numerics():
        last = paths.default_stop(first) if stop is None else axis.encode(stop, "stop")
        if last <= first:
            raise ValueError("stop must lie above start, which by default is the smallest training value")
        if len(distinct):
            paths = paths.on_steps(first, last)
            each = paths.summarise(distinct, first, last, level)
            if start is None and not noise:
                each = paths.with_restarts(distinct, each, last)
            found[complete] = np.column_stack(paths.restarted(distinct, each, last, level) if latest else each)[which]
            if first <= axis.low:
                starts = _lower_starts(paths, distinct, each, first, last, chosen=start is not None)
                lower_start[complete] = starts[which]
    each, quantiles = Found(*found.T), found[:, :3]
    past = each.side * each.safe < 0
    if (stays := past & ((each.probability < 0.5) | (np.isfinite(each.restart) & (each.cycled == 0)))).any():
        warn_data(
            f"{_whose(fitted, x, index, stays)}the curve is already past the limit at the start, so the answer is for "
            "its coming back"
        )
    if (old := np.isfinite(each.restart) & (each.cycled == 1)).any():
        warn_data(
            f"{_whose(fitted, x, index, old)}the answer is the passage of an earlier cycle, as before a recharge or a "
            "clean-up; for the latest cycle, give start (--from on the command line), such as "
            + _as_option(axis, each.restart[old][0])
        )
    x[:, axis.at] = np.where(np.isfinite(each.median), each.median, np.nan)
    fitted.warn_of_holidays(x)
    columns = {name: axis.decode(values) for name, values in zip(Found._fields[:3], quantiles.T, strict=True)}
    beyond = np.where(np.isinf(each.median), np.inf, fitted.beyond(x))
    table = pd.DataFrame(columns).assign(probability=each.probability, beyond=beyond).set_axis(index)
    read = np.full(len(x), np.nan) if fitted.units is None else last_values(fitted, axis.at, fitted.unit_of(x))
    return Crossing(table, quantiles, paths.output, paths.limit, last, each.side, past, each.earlier, read, lower_start)


def crossings(fitted: Fitted, limits: Any, X: Any = None, **options: Any) -> list[Crossing]:
    """`crossing` for one limit, or for each of many. Those go with X's rows in turn, or each with every unit."""
    fitted = limited(fitted, limits)
    name, values = next(iter(limits.items())) if isinstance(limits, Mapping) and len(limits) == 1 else (None, limits)
    if isinstance(values, Mapping) or not np.ndim(values):
        found = [crossing(fitted, limits, X, **options)]
    else:
        found = _each_limit(fitted, name, values, X, options)
    _warn_of_start(free_axis(fitted, options.get("held") or {}, options.get("along")), found)
    return found


def _each_limit(fitted: Fitted, name: str | None, values: Any, X: Any, options: dict[str, Any]) -> list[Crossing]:
    column = Column("limit", "number", unit_symbol=_target_unit(fitted, name))
    numbers = column.encode(pd.Series(values)) if np.ndim(values) == 1 else np.empty(0)
    if np.isnan(numbers).all():
        raise ValueError("the limit must be one finite number, or a list of them")
    index = values.index if isinstance(values, pd.Series) else pd.Index(numbers, name="limit")
    frame = None if X is None else as_frame(X)
    if frame is not None and len(frame) != len(numbers):
        raise ValueError(f"there are {len(numbers):,} limits and {len(frame):,} rows of X; give a row for each limit")
    found = []
    for at, value in enumerate(np.nan_to_num(numbers, nan=np.nanmedian(numbers))):
        one = crossing(
            fitted, value if name is None else {name: value}, None if frame is None else frame[at : at + 1], **options
        )
        table, quantiles = one.table, one.quantiles
        if np.isnan(numbers[at]):
            table, quantiles = table.mask(np.ones(table.shape, bool)), quantiles * np.nan
            one = one._replace(lower_start=one.lower_start * np.nan)
        if frame is None:
            by_unit = any(table.index.names)
            table = pd.concat([table], keys=index[at : at + 1]) if by_unit else table.set_axis(index[at : at + 1])
        found.append(one._replace(table=table, quantiles=quantiles))
    return found


def _lower_starts(paths: Paths, x: np.ndarray, found: Found, start: float, stop: float, *, chosen: bool) -> np.ndarray:
    """For rows with no crossing in the data, and those whose interval is cut off by a start that was not `chosen`."""
    missed = found.median > min(paths.axis.high, stop)
    if not paths.noise:
        # A unit that begins past the limit has a warning of its own.
        missed &= (found.probability < SURE) & (found.side * found.safe >= 0)
    rows = missed | ((not chosen) & ((found.lower if paths.noise else found.median) <= start))
    starts = np.full(len(x), np.nan)
    if rows.any():
        # A learned recurrence may run away before the data, which is no fault of the answer.
        with warnings.catch_warnings(action="ignore", category=FitWarning), suppress(DivergenceError):
            starts[rows] = paths.lower_starts(x[rows], start)
    return starts


def _warn_of_start(axis: Axis, found: list[Crossing]) -> None:
    """One warning for all the limits and rows whose crossing may lie before the start."""
    starts = np.concatenate([one.lower_start for one in found])
    if np.isnan(starts).all():
        return
    limits = list(dict.fromkeys(f"{one.limit:.12g}" for one in found if not np.isnan(one.lower_start).all()))
    labels = [label for one in found for label in one.table.index[~np.isnan(one.lower_start)]]
    whose = f"for {list_names(labels)}, " if len(found) == 1 and len(starts) > 1 else ""
    what = ", ".join(limits[:MAX_LISTED]) + f" and {len(limits) - MAX_LISTED:,} more" * (len(limits) > MAX_LISTED)
    advice = "but the curve is not expected to reach it there either"
    if np.isfinite(starts).any():
        value = _as_option(axis, starts[np.isfinite(starts)].min())
        advice = f"which the answer leaves out; to look there, give start (--from on the command line), such as {value}"
    warn_data(f"{whose}the curve leads away from {what}, so a crossing may lie before the start, {advice}")


def _as_option(axis: Axis, value: float) -> str:
    return str(axis.decode([value])[0]).removesuffix(" 00:00:00")


def _target_unit(fitted: Fitted, name: str | None) -> str | None:
    """The unit of measurement of the target that limits are for."""
    names = fitted.targets.names
    at = 0 if name is None else names.index(match_name(str(name), names, what="target"))
    return fitted.targets.columns[at].unit_symbol


def _whose(fitted: Fitted, x: np.ndarray, index: pd.Index, which: np.ndarray) -> str:
    """How a warning about some of the rows begins: with their units' names, or else with their labels."""
    names = list(index[which])
    if fitted.units is not None:
        levels, codes = fitted.units.labels, fitted.unit_of(x[which])
        names = [levels[code] if code < len(levels) else f"row {name}" for code, name in zip(codes, names, strict=True)]
    return f"for {list_names(list(dict.fromkeys(names)))}, " if len(index) > 1 else ""


def limited(fitted: Fitted, limit: Any) -> Fitted:
    """The model that answers for a limit: that of the target which it names, if each has rows of its own."""
    if not (fitted.apart and isinstance(limit, Mapping) and len(limit) == 1):
        return fitted
    names = fitted.output_names
    return fitted.apart[names.index(match_name(str(next(iter(limit))), names, what="target"))]


def read_limit(fitted: Fitted, limit: Any) -> tuple[int, float]:
    """The output that a limit is for, and its value."""
    names, output = fitted.output_names, 0
    if isinstance(limit, Mapping) and len(limit) == 1:
        ((name, limit),) = limit.items()
        output = names.index(match_name(str(name), names, what="target"))
    elif fitted.several_targets:
        raise ValueError(
            f"the model has several targets, so name one with its limit: {{{quote(names[0])}: 5}} in Python, "
            f"or --limit {quote(names[0] + '=5')}"
        )
    if not isinstance(limit, Real) or not np.isfinite(float(limit)):
        raise ValueError(f"the limit must be one finite number, not {limit!r}")
    return output, float(limit)


def rows_seen(axis: Axis) -> tuple[np.ndarray, pd.Index]:
    """A row for each level, or each combination of levels, in training. Any other input must be fixed within it."""
    fitted, inputs = axis.fitted, axis.fitted.inputs
    groups = [at for at in range(len(inputs.columns)) if at not in inputs.numeric]
    x = last_rows(axis) if set(fitted.scaling.label_columns) & set(axis.held) else fitted.x
    x = axis.rows(x, np.array([axis.low]))
    x[:, list(axis.held)] = list(axis.held.values())
    x = np.unique(x, axis=0)
    if len(np.unique(x[:, groups], axis=0)) < len(x):
        others = [name for at, name in enumerate(inputs.names) if at != axis.at and at not in axis.held]
        raise ValueError(f"the answer depends on {list_names(others)}; give a table of their values, or use --at")
    if not groups:
        return x, pd.RangeIndex(1)
    if len(groups) == len(fitted.scaling.varying) == 1 and not axis.held:
        # The rows that a large fit keeps may miss some levels.
        levels = np.arange(len(inputs.columns[groups[0]].levels), dtype=float)
        x = Axis(fitted, groups[0]).rows(x[:1], levels)
    x = x[np.lexsort(x[:, groups[::-1]].T)]
    labels = [pd.Index(np.asarray(inputs.columns[at].decode(x[:, at])), name=inputs.names[at]) for at in groups]
    return x, labels[0] if len(groups) == 1 else pd.MultiIndex.from_arrays(labels)


def given_rows(axis: Axis, table: Any, *, moving: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Encoded, with their labels. Held inputs are ignored if they are there, and so is the axis unless `moving`."""
    inputs, frame = axis.fitted.inputs, as_frame(table)
    given = [at for at in range(len(inputs.columns)) if (moving or at != axis.at) and at not in axis.held]
    others = Schema(tuple(inputs.columns[at] for at in given), inputs.named)
    x = axis.rows(axis.typical(), np.full(len(frame), axis.low))
    if not given:
        return x, frame.index
    by_name = inputs.named and any(isinstance(name, str) for name in frame.columns)
    if not by_name and frame.shape[1] == len(inputs.columns):
        frame = frame.iloc[:, given]
    x[:, given] = others.encode(others.select(frame))
    return x, frame.index
