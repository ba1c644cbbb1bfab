"""The rows for `predict --to`: from the end of the data out to a value."""

import numpy as np
import pandas as pd

from wc_bayes.files.dates import parse_date
from wc_bayes.model.rings import even_steps
from wc_bayes.names import list_names
from wc_bayes.tables.scaling import Scaling

DEFAULT_ROWS = 50
# The data's own spacing is kept up to this many rows.
MOST_SPACED_ROWS = 1000
MOST_ROWS = 10**6


def rows_up_to(scaling: Scaling, x: np.ndarray, text: str, count: int | None, date_order: str | None) -> pd.DataFrame:
    """A value inside the data gives that one row. Each level of a lone categorical input gets its own rows."""
    inputs = scaling.inputs
    if len(inputs.numeric) > 1 or len(inputs.columns) > 2:
        raise ValueError(f"--to needs a model of one input; give a file with the columns {list_names(inputs.names)}")
    if count is not None and not 1 <= count <= MOST_ROWS:
        raise ValueError(f"--rows must be from 1 to {MOST_ROWS:,}")
    (at,) = inputs.numeric
    column, low, high = inputs.columns[at], scaling.low[0], scaling.high[0]
    try:
        end = column.encode(pd.Series([parse_date(text, date_order)]))[0] if column.kind == "date" else float(text)
    except ValueError as error:
        reason = f": {error}" if column.kind == "date" else f", not {text!r}"
        raise ValueError(f"--to takes a {column.kind} for {column.name!r}{reason}") from None
    if not np.isfinite(end):
        raise ValueError(f"--to takes a finite number, not {text!r}")
    edge = float(np.clip(end, low, high))
    values = np.array([end]) if end == edge else np.linspace(edge, end, (count or DEFAULT_ROWS) + 1)[1:]
    if count is None and end != edge:
        spaced = _spaced(x[:, at], edge, end, column.kind == "date")
        values = values if spaced is None else np.append(spaced[np.abs(spaced - end) > 1e-9 * (high - low)], end)
    if column.kind == "date" and (x[:, at] % 1 == 0).all() and end % 1 == 0:
        values = pd.unique(np.round(values))
    values = np.array([float(f"{value:.15g}") for value in values]) if column.kind == "number" else values
    levels = max(len(other.levels) for other in inputs.columns) or 1
    rows = np.repeat(np.arange(levels, dtype=float), len(values))[:, None].repeat(len(inputs.columns), axis=1)
    rows[:, at] = np.tile(values, levels)
    return inputs.decode(rows).set_axis(inputs.names, axis=1)


def _spaced(x: np.ndarray, edge: float, end: float, dates: bool) -> np.ndarray | None:
    """Steps like the data's, in calendar months where dates are about a whole number of months apart."""
    steps = even_steps((x - x.min()) / np.ptp(x))
    if steps is None or abs(end - edge) / np.ptp(x) * steps > MOST_SPACED_ROWS:
        return None
    step = np.sign(end - edge) * np.ptp(x) / steps
    counts = np.arange(1, int((end - edge) / step) + 2)
    values, months = edge + step * counts, step / (365.25 / 12)
    if dates and abs(months - round(months)) < 0.03 * abs(months):
        start = pd.Timestamp(0, unit="s") + pd.Timedelta(seconds=round(edge * 86_400))
        moves = [
            {"months": int(count * round(months)), "day": 31 if start.is_month_end else start.day} for count in counts
        ]
        values = edge + np.array([((start + pd.DateOffset(**move)) - start).days for move in moves])
    return values[(end - values) * step > 0]
