"""`wc-bayes when`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import beside, free_axis, read_held
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import Crossing, crossings, limited
from wc_bayes.analysis.failures import failures
from wc_bayes.analysis.lives import life
from wc_bayes.analysis.wording import in_words, units_named
from wc_bayes.cli.digits import to_within
from wc_bayes.cli.given import at_values, column_chunks, within_values
from wc_bayes.cli.process import results_file, tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.output import write_csv
from wc_bayes.fitting.fitted import fitted_state

QUANTILES = ("lower", "median", "upper")
# A value is written to this share of its interval's shorter half, or finer. The paths' own scatter is about as large.
PRECISION = 0.02
# What dates and durations are rounded to, in days.
TIME_STEPS = np.array([1 / 86_400_000, 1 / 86_400, 1 / 1440, 1 / 24, 1])


def when(arguments: Namespace) -> None:
    with results_file(arguments) as file:
        fitted = fitted_state(load(arguments.model))
        if len({next(iter(one)) if isinstance(one, dict) else None for one in arguments.limit or ()}) == 1:
            fitted = limited(fitted, arguments.limit[0])
        axis = free_axis(fitted, read_held(fitted, at_values(fitted, arguments)), arguments.along)
        stop = axis.option(arguments.to, "--to", arguments.date_order)
        write_csv(
            (_failures if arguments.within else _lives if arguments.share else _crossings)(axis, stop, arguments), file
        )


def _failures(axis: Axis, stop: Any, arguments: Namespace) -> pd.DataFrame:
    unused = (arguments.data, arguments.start, arguments.share, stop)
    if any(one is not None for one in unused) or arguments.noise or len(arguments.limit or ()) != 1:
        raise ValueError(
            "--within counts the model's own units from their last rows, or along dates by a date. It takes one "
            "--limit, and no DATA, --share, --from, --to or --noise"
        )
    fitted, within = axis.fitted, within_values(axis, arguments)
    found = failures(fitted, arguments.limit[0], within, axis.held, arguments.level, axis.at)
    past = f" Already past it, and not counted: {units_named(fitted, found.past)}." if len(found.past) else ""
    tell(f"Units that are short of the limit, and are counted from their own last rows: {len(found.running):,}.{past}")
    return found.table.round({"mean": 2}).reset_index()


def _lives(axis: Axis, stop: Any, arguments: Namespace) -> pd.DataFrame:
    unused = any(one is not None for one in (arguments.data, arguments.start, arguments.along)) or arguments.noise
    if unused or len(arguments.limit or ()) != 1:
        raise ValueError(
            "--share is about all such units: it takes one --limit, and no DATA, --from, --along or --noise"
        )
    found = life(axis.fitted, arguments.limit[0], arguments.share, axis.held, arguments.level, stop)
    if np.isinf(found.quantiles).any():
        tell(f"An age that is inf or blank lies past {in_words(axis.decode([found.stop])[0])}; see --to.")
    return beside(found.table.index.to_frame(index=False), pd.DataFrame(_rounded(axis, found.quantiles)))


def _crossings(axis: Axis, stop: Any, arguments: Namespace) -> pd.DataFrame:
    given, limits = _given(axis, arguments)
    start = axis.option(arguments.start, "--from", arguments.date_order)
    options = {"along": arguments.along, "level": arguments.level, "noise": arguments.noise, "held": axis.held}
    others = None if given is None else given.iloc[:, : given.shape[1] - (arguments.limit is None)]
    found = crossings(axis.fitted, limits, others, start=start, stop=stop, **options)
    table = pd.concat([_written(axis, one, life_left=not arguments.noise) for one in found])
    if (table["probability"] < 1).any():
        tell(f"The probability is that of reaching the limit by {in_words(axis.decode([found[0].stop])[0])}; see --to.")
    if missing := int(table["probability"].isna().sum()):
        tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")
    if given is None:
        given = table.index.to_frame() if any(table.index.names) else table[[]]
    return beside(given.reset_index(drop=True), table.reset_index(drop=True))


def _given(axis: Axis, arguments: Namespace) -> tuple[pd.DataFrame | None, Any]:
    """DATA, whose last column holds the limits if there is no --limit; and the limit or limits."""
    fitted, limits = axis.fitted, arguments.limit
    columns = [one for at, one in enumerate(fitted.inputs.columns) if at != axis.at and at not in axis.held]
    if limits is None:
        if arguments.data is None or fitted.several_targets:
            raise ValueError("give --limit VALUE; or for a model of one target, DATA with a column of its readings")
        columns.append(fitted.targets.columns[0])
    elif len(limits) > 1:
        names = {next(iter(limit)) if isinstance(limit, dict) else None for limit in limits}
        if len(names) > 1 or arguments.data is not None:
            raise ValueError("several of --limit must be for one target, and without DATA; or put them in DATA")
        name = names.pop()
        return None, limits if name is None else {name: [limit[name] for limit in limits]}
    if arguments.data is None:
        return None, limits[0]
    if not columns:
        raise ValueError("DATA gives the other inputs, and this model has only one; leave out DATA or --limit")
    given = pd.concat(column_chunks(arguments.data, columns, fitted.inputs.named, arguments), ignore_index=True)
    return given, given.iloc[:, -1] if limits is None else limits[0]


def _written(axis: Axis, found: Crossing, *, life_left: bool) -> pd.DataFrame:
    """A fleet also has each unit's last reading and the life left from there, in days for dates and durations."""
    table = found.table.reset_index(drop=True).assign(**_rounded(axis, found.quantiles))
    table = table.round({"probability": 4, "beyond": 3})
    if life_left and axis.fitted.units is not None:
        left = np.where(found.past[:, None], 0, found.quantiles - found.last[:, None]).clip(0)
        left = to_within(left, _within(axis, found.quantiles)[:, None])
        table["last"] = axis.decode(found.last)
        table[[f"left_{name}" for name in QUANTILES]] = left
    return table.set_axis(found.table.index)


def _rounded(axis: Axis, quantiles: np.ndarray) -> dict[str, pd.Series]:
    within = _within(axis, quantiles)
    if axis.column.kind == "number":
        values = to_within(quantiles, within[:, None])
    else:
        step = TIME_STEPS[(np.searchsorted(TIME_STEPS, within) - 1).clip(0), None]
        finite = np.where(np.isfinite(quantiles), quantiles, axis.low)
        local = axis.column.local(finite.ravel()).reshape(finite.shape)
        values = quantiles - local + np.floor(local / step + 1e-6) * step
    return {name: axis.decode(column) for name, column in zip(QUANTILES, values.T, strict=True)}


def _within(axis: Axis, quantiles: np.ndarray) -> np.ndarray:
    """For each row. Where the interval has no width or no end, the data's range stands in for it."""
    with np.errstate(invalid="ignore"):
        halves = np.diff(quantiles)
    half = np.where(halves > 0, halves, np.inf).min(axis=1)
    usual = axis.low if axis.logarithmic else axis.high - axis.low
    return PRECISION * np.where(np.isfinite(half), half, PRECISION * usual)
