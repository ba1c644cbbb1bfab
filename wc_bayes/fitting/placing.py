"""The x and the training range that `rings` is given, as ring coordinates, without losing digits on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from wc_bayes.fitting.fitted import FARTHEST
from wc_bayes.model.rings import EDGE, Array

# The type of x must tell apart values that are this share of a ring from each other.
RESOLUTION = 0.02
# Traced integers are split at this number, so that their differences neither overflow nor round.
SPLIT = 2**12


class Placed(NamedTuple):
    """`u` runs from -EDGE to EDGE over the training range, which is `width` units of x, or days."""

    u: Array
    width: Array


def placed(x: Any, seen: Any, n_rings: int) -> Placed:
    """In NumPy's double precision, whatever JAX's is, unless something is traced."""
    ends: Any = None if isinstance(seen, str | dict | set) else seen
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise ValueError(f"seen must be a pair, the lowest and the highest x in training, not {seen!r:.60}") from None
    if np.ndim(low) or np.ndim(high):
        raise ValueError("seen must be a pair of single values; rings runs along one input, so add a call for another")
    values = _array(x)
    if _traced(low) or _traced(high):
        return _in_traced_range(values, low, high)
    if values.dtype.kind in "MmO":
        offset, width = _in_days(values, low, high)
    else:
        low, high = _number(low), _number(high)
        if 0 < (width := high - low) < np.inf:
            _check_resolution(values.dtype, max(abs(low), abs(high)), width / n_rings)
        offset = _less(values, low)
    if not 0 < width < np.inf:
        raise ValueError(f"seen must run from a lower to a higher finite value, not from {low} to {high}")
    u = offset / width - EDGE
    if not _traced(u) and (bad := ~(np.abs(u) < FARTHEST)).any():
        at = tuple(np.argwhere(bad)[0].tolist())
        what = "is missing" if np.isnan(u[at]) else f"lies more than {FARTHEST:g} times the range of seen from it"
        raise ValueError(f"x{list(at) or ''} {what}; correct that row or leave it out")
    return Placed(u, width)


def _traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _array(x: Any) -> Array:
    """Of numbers; or else of dates or durations, which may be objects."""
    if any(map(_traced, jax.tree.leaves(x))):
        return jnp.asarray(x)
    values = np.asarray(x)
    if values.dtype.kind in "fiuMm" or isinstance(x, jax.Array) and values.dtype.kind == "V":
        return values
    kind = pd.api.types.infer_dtype(values.ravel())
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return np.where(pd.isna(values), np.nan, values).astype(float)
    if kind in ("datetime", "date", "timedelta"):
        return values
    raise ValueError(
        f"x must hold numbers, dates or durations, not {kind} values; "
        "convert text with pandas.to_numeric or pandas.to_datetime, and periods with to_timestamp"
    )


def _number(end: Any) -> float:
    """An integer stays one, since a float may not hold all its digits."""
    if np.asarray(end).dtype.kind not in "fiu":
        raise ValueError(f"x holds numbers, so seen must be a pair of numbers too, but it has {end!r}")
    return np.asarray(end).item()


def _less(values: Array, low: float) -> Array:
    if values.dtype.kind not in "iu" or not abs(low) < 2**63:
        return values.astype(float) - low
    (upper, lower), (low_upper, low_lower) = divmod(values.astype(int), SPLIT), divmod(low, SPLIT)
    return (upper.astype(float) - float(low_upper)) * SPLIT + (lower - float(low_lower))


def _check_resolution(dtype: np.dtype, size: float, ring: float) -> None:
    if dtype.kind in "iu":
        # JAX cuts 64-bit integers down to 32 bits without a word.
        if dtype.itemsize != 4 or size < 2**31:
            return
    elif size * float(jnp.finfo(dtype).eps) <= RESOLUTION * ring:
        return
    raise ValueError(
        f"x is {dtype}, which cannot tell apart values near {size:g} finely enough for rings that are {ring:g} wide; "
        "subtract the start of seen from x and from seen before JAX sees them, or keep x as a 64-bit NumPy array"
    )


def _in_days(values: np.ndarray, low: Any, high: Any) -> tuple[np.ndarray, float]:
    """How long after `low` each value is, and `high`."""
    durations = pd.api.types.infer_dtype(values.ravel()).startswith("timedelta")
    kind, one = ("durations", pd.Timedelta) if durations else ("dates", pd.Timestamp)
    problem = f"x holds {kind}, so seen must be a pair of {kind} too, not ({low!r}, {high!r})"
    if any(np.asarray(end).dtype.kind in "fiub" for end in (low, high)):
        raise ValueError(problem)
    try:
        low, high = one(low), one(high)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    try:
        offset = (pd.TimedeltaIndex if durations else pd.DatetimeIndex)(values.ravel()) - low
        day = pd.Timedelta(days=1)
        return np.asarray(offset / day).reshape(values.shape), (high - low) / day
    except (TypeError, ValueError):
        raise ValueError("x and seen must either all have a time zone, the same for all of x, or none") from None


def _in_traced_range(values: Array, low: Array, high: Array) -> Placed:
    """Nothing can be raised here, so a range that would have been refused gives NaN."""
    if values.dtype.kind in "MmO":
        raise ValueError("x holds dates or durations, so seen must be a pair of those too, and not traced numbers")
    values, low, high = (jnp.asarray(one) for one in (values, low, high))
    width = (high - low).astype(float)
    exact = all(one.dtype.kind in "iu" for one in (values, low, high))
    rounding = 0 if exact else jnp.maximum(abs(low), abs(high)) * jnp.finfo(width.dtype).eps
    width = jnp.where(rounding < RESOLUTION**2 * width, width, jnp.nan)
    return Placed((values.astype(jnp.result_type(values, low, 0)) - low) / width - EDGE, width)
