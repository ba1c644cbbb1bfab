"""The rows for `predict --to`: from the end of the data out to a value."""

import numpy as np
import pandas as pd
import pyarrow as pa

from wc_bayes.errors import warn_data
from wc_bayes.files.dates import is_off_utc, parse_date
from wc_bayes.files.durations import parse_durations
from wc_bayes.files.zones import DAY, seconds_ahead_at_wall
from wc_bayes.names import list_names
from wc_bayes.tables.columns import Column
from wc_bayes.tables.scaling import Scaling
from wc_bayes.tables.spacing import Steps, calendar, even, numbered, on_grid
from wc_bayes.tables.survey import SAMPLE_ROWS, spread_by_factors

DEFAULT_ROWS = 50
# The data's own spacing is kept up to this many rows.
MOST_SPACED_ROWS = 1000
MOST_ROWS = 10**6
# Of all the levels together.
MOST_TOTAL_ROWS = 10**7
# Microseconds, in which pandas counts, overflow at ten times this.
MOST_DAYS = 10**7


def rows_up_to(
    scaling: Scaling, x: np.ndarray, text: str, count: int | None, date_order: str | None, *, seasonal: bool = False
) -> pd.DataFrame:
    """A value inside the data gives that one row. Each level of a lone categorical input gets its own rows.

    A `seasonal` model is known only at the data's own steps, so a given `count` of rows keeps to those too.
    """
    inputs = scaling.inputs
    if len(inputs.numeric) > 1 or len(inputs.columns) > 2:
        raise ValueError(f"--to needs a model of one input; give a file with the columns {list_names(inputs.names)}")
    levels = max(len(other.levels) for other in inputs.columns) or 1
    most = min(MOST_ROWS, MOST_TOTAL_ROWS // levels)
    if count is not None and not 1 <= count <= most:
        raise ValueError(f"--rows must be from 1 to {most:,}")
    (at,) = inputs.numeric
    column, low, high = inputs.columns[at], scaling.low[0], scaling.high[0]
    end = read_value(column, text, "--to", date_order)
    edge = float(np.clip(end, low, high))
    values = np.array([end])
    if end != edge:
        known = np.unique(np.append(x[:, at], [low, high]))
        most = min(MOST_SPACED_ROWS, MOST_ROWS // levels)
        values = _values(column, known, edge, end, count, most, sampled=len(x) >= SAMPLE_ROWS, seasonal=seasonal)
    rows = np.repeat(np.arange(levels, dtype=float), len(values))[:, None].repeat(len(inputs.columns), axis=1)
    rows[:, at] = np.tile(values, levels)
    return inputs.decode(rows).set_axis(inputs.names, axis=1)


def read_value(column: Column, text: str, flag: str, date_order: str | None) -> float:
    """An option's value for an input, encoded. A date with no zone of its own is on the input's local clock."""
    try:
        if column.kind == "date":
            if column.zone is None and is_off_utc(text):
                column.warn_of_zone(f"{flag} {text}")
            return parse_date(text, date_order, column.zone).timestamp() / DAY
        value = _days(text, flag) if column.kind == "duration" else float(text)
    except ValueError as error:
        example = " like 48:00:00, 36h or 3d" * (column.kind == "duration")
        reason = f": {error}" if column.kind == "date" else f", not {text!r}"
        raise ValueError(f"{flag} takes a {column.kind}{example} for {column.name!r}{reason}") from None
    if not np.isfinite(value):
        raise ValueError(f"{flag} takes a finite number, not {text!r}")
    return value


def _days(text: str, flag: str) -> float:
    try:
        days = float(text)
    except ValueError:
        span = parse_durations(pa.array([text.strip()]))[0]
        days = (pd.to_timedelta([text]).to_numpy()[0] if np.isnat(span) else span) / np.timedelta64(1, "D")
    else:
        warn_data(f"{flag} {text} was read as days; for hours, write {text}h")
    if not abs(days) < MOST_DAYS:
        raise ValueError(text)
    return days


def _values(
    column: Column,
    known: np.ndarray,
    edge: float,
    end: float,
    count: int | None,
    most: int,
    *,
    sampled: bool,
    seasonal: bool,
) -> np.ndarray:
    is_date = column.kind == "date"
    if is_date:
        steps = calendar(known, column.zone, edge, end, sampled=sampled)
    else:
        steps = (numbered if seasonal else even)(known, edge, end, sampled=sampled)
    by_factors = not is_date and min(edge, end) > 0 and even(known, edge, edge) is None and _by_factors(known)
    if by_factors:
        logarithms = even(np.log(known[known > 0]), np.log(edge), np.log(end))
        steps = logarithms and Steps(np.exp(logarithms.values))
    if count is None and steps is not None and steps.only and len(steps.values):
        picked = np.linspace(0, len(steps.values), DEFAULT_ROWS + 1)[1:].round().astype(int) - 1
        values = steps.values if len(steps.values) <= most else steps.values[picked]
        end = values[-1]
    elif count is None and steps is not None and len(steps.values) <= most:
        close = 1e-9 * (end if by_factors else np.ptp(known))
        values = np.append(steps.values[np.abs(steps.values - end) > close], end)
    else:
        values = (np.geomspace if by_factors else np.linspace)(edge, end, (count or DEFAULT_ROWS) + 1)[1:]
        if not by_factors and (count is None or seasonal):
            values = _on_steps(values, steps, known, edge, sampled)
    if is_date and not (column.local(np.append(known, end)) % 1).any():
        midnights = pd.unique(np.round(column.local(values))) * DAY
        return (midnights - seconds_ahead_at_wall(column.zone or "UTC", midnights)) / DAY
    if column.kind != "number":
        return values
    # Rounding in the steps would show as 0.30000000000000004. Logarithms lose a few more digits.
    return np.array([*(float(f"{value:.{12 if by_factors else 15}g}") for value in values[:-1]), end])


def _on_steps(values: np.ndarray, steps: Steps | None, known: np.ndarray, edge: float, sampled: bool) -> np.ndarray:
    """All but the last of the values on the data's own steps, if there are enough of those."""
    end = values[-1]
    if steps is None:
        found = np.append(on_grid(values[:-1], known, sampled=sampled), end)
        return found if (np.diff(found, prepend=edge) * (end - edge) > 0).all() else values
    inner = steps.values[np.abs(steps.values - end) > 1e-9 * np.ptp(known)]
    if len(inner) < len(values) - 1:
        return values
    picked = np.arange(1, len(values)) * (len(inner) + 1) // len(values) - 1
    return np.append(inner[picked], end)


def _by_factors(known: np.ndarray) -> bool:
    positive = known[known > 0]
    if known[0] < 0 or len(positive) < 3:
        return False
    logarithms = np.log(positive)
    central = abs((np.median(logarithms) - logarithms[0]) / np.ptp(logarithms) - 0.5) < 0.2
    return central and (spread_by_factors(positive) or np.ptp(np.diff(logarithms)) < 0.01 * np.diff(logarithms).min())
