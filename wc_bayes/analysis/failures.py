"""How many of a fleet's units reach a limit soon, from paths that are joint over the units."""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import Held, free_axis, last_rows
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import limited, read_limit
from wc_bayes.analysis.joint import block_sizes, draws_for
from wc_bayes.analysis.paths import BLOCK_SIZE, SPREAD_POINTS, Paths, first_passage
from wc_bayes.analysis.training_rows import fixed_in_units, is_destructive, safe_side
from wc_bayes.errors import warn_data
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.names import list_names, quote
from wc_bayes.tables.columns import Column

# Paths that decide which units are short of the limit; and the fewest in a block, from which their roughness is found.
SIDE_DRAWS, LEAST_BLOCK = 256, 16
DATE = re.compile(r"\s*\d+[-/.]\d+[-/.]\d+")


class Failures(NamedTuple):
    """`table` is the public answer. `running` has the codes of the units that are counted, and `past` the others'."""

    table: pd.DataFrame
    running: np.ndarray
    past: np.ndarray


def failures(
    fitted: Fitted, limit: Any, within: Any, held: Held, level: float, along: str | int | None = None
) -> Failures:
    """See `WeightCaster.failures`."""
    fitted, level = limited(fitted, limit), checked_level(level)
    if fitted.units is None:
        raise ValueError(
            "failures counts units, and this model has none; name them with unit= or --unit, or for a lone curve ask "
            "for its crossing"
        )
    axis = free_axis(fitted, held, along)
    if is_destructive(fitted, axis.at):
        raise ValueError("each unit was read only once, so none is followed on; ask for the life of such units instead")
    paths = Paths(axis, *read_limit(fitted, limit), False, np.random.default_rng(fitted.seed))
    x, side = last_rows(axis), safe_side(fitted, axis.at, paths.output, paths.limit)
    index, spans = read_within(axis, within, x[:, axis.at])
    known = {axis.at, *held, *fixed_in_units(fitted)}
    if moving := [fitted.inputs.names[at] for at in fitted.scaling.varying_columns if at not in known]:
        warn_data(
            f"the units go on along {quote(axis.column.name)}, and each keeps the {list_names(moving)} of its last "
            "row; give other values with at (--at), or if those rise with it, fit a model to each by itself"
        )
    with numerics():
        short = side * np.median(paths.gaps(x, x[:, [axis.at]], SIDE_DRAWS)[..., 0], axis=0) > 0
    table, codes = count_failures(paths, x[short], np.full(short.sum(), side), spans[short], level), fitted.unit_of(x)
    return Failures(table.set_axis(index), codes[short], codes[~short])


def count_failures(paths: Paths, x: np.ndarray, sides: np.ndarray, spans: np.ndarray, level: float) -> pd.DataFrame:
    """How many of the units whose last rows are x leave their side within each of their `spans`, (units, spans)."""
    with numerics():
        counts = _counts(paths, x, sides, spans) if (spans > 0).any() else np.zeros((1, spans.shape[1]), int)
    quantiles = np.quantile(counts, np.array([1 - level, 1, 1 + level]) / 2, axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {"mean": counts.mean(axis=0), **dict(zip(("lower", "median", "upper"), quantiles, strict=True))}
    )


def farthest_span(paths: Paths, count: int) -> float:
    """How far so many units can be followed. Without a cycle, that is without end."""
    return BLOCK_SIZE / count * paths.axis.resolution(paths.output)


def _counts(paths: Paths, x: np.ndarray, sides: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """(draws, spans)."""
    axis, edges = paths.axis, x[:, paths.axis.at]
    paths = paths.on_steps(edges.min(), edges.max() + spans.max())
    ahead = _distances(paths, edges, spans)
    grid, walk, found = edges[:, None] + ahead, axis.continuous and paths.steps is None, []
    axis.fitted.warn_of_holidays(axis.rows(x[:1], np.linspace(edges.min(), grid.max(), 1000)))
    points = axis.fitted.points(axis.rows(x, grid))
    for size in block_sizes(axis.fitted, points, draws_for(grid.size), LEAST_BLOCK):
        passage = first_passage(ahead, sides[:, None] * paths.gaps(x, grid, size), paths.generator, walk=walk)
        found.append(np.column_stack([np.sum(passage <= span, axis=1) for span in spans.T]))
    return np.vstack(found)


def _distances(paths: Paths, edges: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """How far past its last row each unit's path is drawn: at the spans, between them, and through any cycles."""
    if (far := spans.max()) > (most := farthest_span(paths, len(edges))):
        raise ValueError(
            f"within can be at most {most:.3g} here, or following {len(edges):,} units through their cycles would take "
            f"over {BLOCK_SIZE:,} points"
        )
    count = max(int(far / paths.axis.resolution(paths.output)) + 2, SPREAD_POINTS)
    between = np.linspace(0, far, count)
    if paths.steps is not None:
        between = (paths.steps - np.unique(edges)[:, None]).ravel()
    asked = np.quantile(spans[spans > 0], np.linspace(0, 1, SPREAD_POINTS), method="inverted_cdf")
    found = np.unique(np.concatenate([[0, far], between[(between > 0) & (between < far)], asked]))
    # Of points that only rounding tells apart, the last is kept.
    return found[np.diff(found, append=np.inf) > 1e-6 * np.minimum(found, far / count)]


def read_within(axis: Axis, within: Any, edges: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """As labels, and as (units, spans) from their `edges`. Along dates or durations they are durations, or numbers of
    days. Along dates they may be dates instead."""
    values = list(within) if np.ndim(within) == 1 else [within]
    if axis.column.kind == "date" and values and all(map(is_date, values)):
        ends = np.array([axis.encode(value, "within") for value in values])
        if ends.min() <= edges.min():
            raise ValueError("a date in within must lie after the units' last rows")
        return pd.Index(axis.decode(ends), name="within"), ends - edges[:, None]
    timed = axis.column.kind != "number"
    spans = np.array([_span(value, timed) for value in values])
    if not len(spans) or not (good := np.isfinite(spans) & (spans > 0)).all():
        kind = (
            "dates, or else " * (axis.column.kind == "date") + "durations or numbers of days"
            if timed
            else f"amounts of {quote(axis.column.name)}"
        )
        got = repr(values[int(good.argmin())]) if len(spans) else "none"
        raise ValueError(f"within takes one or more {kind}, each finite and above zero; got {got}")
    plain = all(isinstance(value, int | float | np.integer | np.floating) and not _is_time(value) for value in values)
    labels = values if plain else Column("within", "duration").decode(spans) if timed else spans
    return pd.Index(labels, name="within"), np.tile(spans, (len(edges), 1))


def is_date(value: Any) -> bool:
    """Text is taken for one if it has the year, the month and the day in digits."""
    return isinstance(value, datetime.date | np.datetime64) or (isinstance(value, str) and bool(DATE.match(value)))


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _span(value: Any, timed: bool) -> float:
    """NaN for what is no span of this kind."""
    with suppress(TypeError, ValueError):
        if not (_is_time(value) or isinstance(value, bool)):
            return float(value)
    with suppress(TypeError, ValueError):
        if timed and (_is_time(value) or isinstance(value, str)):
            return float(pd.Timedelta(value) / pd.Timedelta(days=1))
    return np.nan
