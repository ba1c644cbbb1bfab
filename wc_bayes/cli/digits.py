"""Rounding results to the digits that mean something, for the commands that write them."""

import numpy as np
import pandas as pd

# Results have this many significant digits, and more where that would hide their uncertainty, up to all of a float's.
DIGITS, MOST_DIGITS = 6, 15
# A forecast is written to this share of its smallest spread, or finer.
PRECISION = 0.01
# A step whose digits go on below this share of its size is written to this share of the gap between steps, or finer.
LONG, STEP_PRECISION = 1e-9, 1e-4
# Powers of ten are exact up to this one.
_EXACT_POWER = 22


def rounded_forecast(frame: pd.DataFrame) -> pd.DataFrame:
    """A table from `predict_frame`, `total` or `contrast`, with one target or several, or from a classifier."""
    if frame.columns.nlevels > 1:
        targets = frame.columns.unique(0)
        return pd.concat({name: rounded_forecast(frame[name]) for name in targets}, axis=1)
    if "class" in frame:
        return frame.assign(**{name: _significant(frame[name].to_numpy()) for name in frame.columns.drop("class")})
    spreads = np.column_stack([frame.filter(["std", "curve_std"]), frame["upper"] - frame["lower"]])
    within = PRECISION * np.where(spreads > 0, spreads, np.inf).min(axis=1)
    levels = ("mean", "lower", "median", "upper")
    return frame.assign(
        **{name: _significant(frame[name].to_numpy(), within if name in levels else np.inf) for name in frame}
    )


def rounded_steps(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The values of an input that go on from those `seen`. Only long fractions, such as thirds, are rounded."""
    gaps = [np.diff(np.unique(one)) for one in (values, seen)]
    gap = min(np.median(one) for one in gaps if len(one))
    short = (values == values.round()) | (values == to_within(values, np.abs(values).clip(1e-290) * LONG))
    return np.where(short, values, _significant(values, STEP_PRECISION * gap))


def to_within(values: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Each value rounded to the largest power of ten that is at most `within`. Those that are not finite stay."""
    values, within = np.broadcast_arrays(values, within)
    result, finite = values.astype(float), np.isfinite(values) & (values != 0)
    values, places = values[finite], -np.floor(np.log10(within[finite]))
    power = 10.0 ** np.abs(places).clip(max=_EXACT_POWER)
    found = np.where(places > 0, np.round(values * power) / power, np.round(values / power) * power)
    for at in np.flatnonzero(np.abs(places) > _EXACT_POWER):
        found[at] = round(float(values[at]), int(places[at]))
    result[finite] = found
    # Adding zero turns -0.0 into 0.0.
    return result + 0.0


def _significant(values: np.ndarray, within: np.ndarray | float = np.inf) -> np.ndarray:
    size = np.abs(values).clip(1e-290)
    return to_within(values, np.clip(within, size * 10.0 ** (1 - MOST_DIGITS), size * 10.0 ** (1 - DIGITS)))
