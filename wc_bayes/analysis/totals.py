"""Sums over rows, and differences between two tables of rows, from joint draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.joint import draws_for, in_blocks
from wc_bayes.analysis.panels import ended_series
from wc_bayes.analysis.periods import periods_of, warn_of_partial
from wc_bayes.analysis.wording import position, units_named
from wc_bayes.errors import warn_data
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, mean_and_sds
from wc_bayes.model.rings import Points
from wc_bayes.names import list_names, match_name, quote
from wc_bayes.tables.columns import as_frame

# Only the rows of one sum need be drawn together. Small sums are drawn together up to about this many rows.
CHUNK_ROWS = 2048
# Two values of the curve that differ by under this share of their size are equal but for rounding.
ROUNDING = 1e-11
# An input beside the date lies far outside its data once it is this share of their range past them.
FAR = 0.5
STATISTICS = ("mean", "lower", "median", "upper", "probability")


def total(fitted: Fitted, X: Any, by: Any, every: str | None, level: float, baseline: Any = None) -> pd.DataFrame:
    """See `WeightCaster.total`."""
    frame, level = as_frame(X), checked_level(level)
    if fitted.trials is not None:
        raise ValueError(
            "this model forecasts shares, which do not add up; multiply the draws of `sample` by each row's trials"
        )
    if not len(frame):
        raise ValueError("X has no rows to add up")
    keys = _key_columns(frame, by)
    x, other = (fitted.encode(frame)[0], None) if baseline is None else _encoded_together(fitted, frame, baseline)
    for name, rows in {"X": x, "baseline": other}.items():
        if rows is not None and (missing := np.argwhere(np.isnan(rows))).size:
            row, column = missing[0]
            raise ValueError(
                f"{name} has no {quote(fitted.inputs.names[column])} in row {frame.index[row]}, so the total would "
                "leave that row out; fill it in, or drop the row"
            )
    _warn_of_rows(fitted, x, other)
    if every is not None:
        warn_of_partial(fitted, x, periods := periods_of(fitted, x, every))
        if any(key.name == periods.name for key in keys):
            raise ValueError(f"every already groups the rows by {quote(str(periods.name))}; leave it out of by")
        keys.append(pd.Series(periods))
    groups, index = np.zeros(len(x), int), pd.RangeIndex(1)
    if keys:
        grouped = pd.Series(groups).groupby(keys, dropna=False, observed=True)
        groups, index = grouped.ngroup().to_numpy(), grouped.size().index
    found = sums(fitted, x, groups, level, other)
    return _table(fitted, found, STATISTICS[: 4 + (other is not None)], index)


def contrast(fitted: Fitted, X: Any, baseline: Any, level: float) -> pd.DataFrame:
    """See `WeightCaster.contrast`."""
    frame, level = as_frame(X), checked_level(level)
    x, other = _encoded_together(fitted, frame, baseline)
    complete = ~np.isnan(x + other).any(axis=1)
    found = np.full((len(x), len(STATISTICS), len(fitted.output_names)), np.nan)
    if complete.any():
        x, other = x[complete], other[complete]
        _warn_of_strays(fitted, np.vstack([x, other]))
        # Each row is a sum of its own. A panel's series is solved only once if its rows come together.
        ranks = np.argsort(np.lexsort([x[:, fitted.scaling.varying_columns[0]], fitted.unit_of(x)]))
        found[complete] = sums(fitted, x, ranks, level, other)[ranks]
    return _table(fitted, found, STATISTICS[1:], frame.index)


def sums(
    fitted: Fitted, x: np.ndarray, groups: np.ndarray, level: float, baseline: np.ndarray | None = None
) -> np.ndarray:
    """(groups, STATISTICS, outputs), for complete encoded rows.

    A sum is of new readings, and its mean is that of the rows' exact means. With a `baseline` it is of the curve at x
    less the curve there. `groups` has each row's, numbered from 0; or a line of those for each of several groupings.
    """
    generator, draws = np.random.default_rng(fitted.seed), draws_for(len(x) * (1 + (baseline is not None)))
    points = fitted.points(x) if baseline is None else _points_together(fitted, x, baseline)
    members = sparse.csr_array((np.ones(groups.size), (groups.ravel(), np.arange(groups.size) % len(x))))
    chunks = members.indptr[:-1] // CHUNK_ROWS * (groups.ndim == 1)
    levels, found = np.array([1 - level, 1, 1 + level]) / 2, []
    for own in np.split(np.arange(len(chunks)), np.flatnonzero(np.diff(chunks)) + 1):
        rows = np.unique(members[own].indices)
        if baseline is None:
            blocks = in_blocks(fitted, points.take(rows), draws, generator, noise=True)
        else:
            both = points.take(np.append(rows, len(x) + rows))
            blocks = map(_differences, in_blocks(fitted, both, draws, generator, noise=False))
        adding = members[own][:, rows]
        drawn = np.concatenate([np.stack([adding @ one for one in block.T], axis=-1) for block in blocks], axis=1)
        quantiles = np.quantile(drawn, levels, axis=1, method="inverted_cdf")
        found.append(np.stack([drawn.mean(axis=1), *quantiles, np.mean(drawn > 0, axis=1)], axis=1))
    result = np.concatenate(found)
    if baseline is None:
        result[:, 0] = members @ fitted.map_predictive(x, "svi", mean_and_sds)[:, 0]
    return result


def _differences(drawn: np.ndarray) -> np.ndarray:
    first, second = np.split(drawn, 2, axis=1)
    return np.where(np.abs(first - second) > ROUNDING * np.abs(drawn).max(axis=1, keepdims=True), first - second, 0)


def _warn_of_rows(fitted: Fitted, x: np.ndarray, baseline: np.ndarray | None) -> None:
    """What one sum would hide."""
    _warn_of_strays(fitted, x if baseline is None else np.vstack([x, baseline]))
    if len(ended := np.intersect1d(fitted.unit_of(x), ended_series(fitted))):
        warn_data(
            f"the total counts {units_named(fitted, ended)}, which had no rows in the latest periods; leave out the "
            "rows of any series that was discontinued"
        )
    if Axis.named(fitted, None).column.kind == "date" and (repeats := int(pd.DataFrame(x).duplicated().sum())):
        warn_data(f"{repeats:,} of the {len(x):,} rows repeat another in every input, and each is counted")


def _warn_of_strays(fitted: Fitted, x: np.ndarray) -> None:
    """These tables have no column `beyond`, to show that an input beside the date is in other units, say."""
    if (lead := Axis.named(fitted, None)).column.kind != "date":
        return
    for axis in (Axis(fitted, at) for at in fitted.scaling.varying_columns if at != lead.at):
        low, high = x[:, axis.at].min(), x[:, axis.at].max()
        if max(axis.ranges(low, high)) > FAR:
            given, seen = (
                " to ".join(position(axis, end) for end in ends) for ends in ((low, high), (axis.low, axis.high))
            )
            warn_data(f"{quote(axis.column.name)} runs from {given} here, far outside the {seen} that was fitted")


def _key_columns(frame: pd.DataFrame, by: Any) -> list[pd.Series]:
    """The columns that `by` names, under the rows' positions."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise ValueError("by takes the name of a column of X, or a list of those; add the groups to X as a column")
    given = [str(name) for name in frame.columns]
    try:
        names = [match_name(str(name), given) for name in names]
    except ValueError as error:
        raise ValueError(f"by names the columns of X to group by, and there is {error}") from None
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) + given.count(name) > 2]:
        raise ValueError(f"{list_names(repeated)} occurs more than once in by, or among the columns of X")
    return [frame.iloc[:, given.index(name)].reset_index(drop=True) for name in names]


def _encoded_together(fitted: Fitted, frame: pd.DataFrame, baseline: Any) -> tuple[np.ndarray, np.ndarray]:
    """A level that was not seen in training has the same code in both."""
    if isinstance(baseline, dict) and not all(map(np.ndim, baseline.values())):
        raise ValueError("baseline is a whole table like X; to change one input, give X.assign(price=5)")
    other = as_frame(baseline)
    if len(other) != len(frame):
        raise ValueError(
            f"baseline has {len(other):,} rows and X has {len(frame):,}; each row of X is compared with the row of "
            "baseline in the same place, so they must have the same length"
        )
    labels = frame.index
    if labels.is_unique and not labels.equals(other.index) and labels.isin(other.index).all():
        raise ValueError("X and baseline have the same index in different orders; align them, as baseline.loc[X.index]")
    x, tables = fitted.encode(frame)[0], [fitted.inputs.select(frame)]
    try:
        tables.append(fitted.inputs.select(other))
        x = np.vstack([x, fitted.encode(other)[0]])
    except ValueError as error:
        raise ValueError(f"in baseline, {error}") from None
    for at, column in enumerate(fitted.inputs.columns):
        if column.levels and (x[:, at] >= len(column.levels)).any():
            x[:, at] = column.encode(pd.concat([table.iloc[:, at].astype(object) for table in tables]))
    return x[: len(frame)], x[len(frame) :]


def _points_together(fitted: Fitted, x: np.ndarray, baseline: np.ndarray) -> Points:
    """x and then the baseline. Each is a course of events by itself, so a driver's late effect keeps within it."""
    points = fitted.points(np.vstack([x, baseline]))
    if points.lagged is None:
        return points
    return points._replace(lagged=np.concatenate([np.asarray(fitted.points(rows).lagged) for rows in (x, baseline)]))


def _table(fitted: Fitted, found: np.ndarray, columns: Sequence[str], index: pd.Index) -> pd.DataFrame:
    frames = {
        name: pd.DataFrame(values, index, list(STATISTICS))[list(columns)]
        for name, values in zip(fitted.output_names, np.moveaxis(found, -1, 0), strict=True)
    }
    return pd.concat(frames, axis=1) if fitted.several_targets else frames.popitem()[1]
