"""The range that a target's forecasts are kept in: as the user declares it, or as its values plainly show."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from wc_bayes.model.rings import EDGE, PAST, Observed
from wc_bayes.names import quote
from wc_bayes.settings import Settings
from wc_bayes.tables.rows import Rows
from wc_bayes.tables.survey import spread_by_factors

# Fewer rows may all be positive by chance.
PLAIN_ROWS = 8
# A target falls steadily where its line drops by this many sds of what the line leaves, and its outer third is at
# least this share as steep.
STEADY_DROP, STEADY_SLOPE = 10.0, 0.7
# Whole numbers are small counts if their median is at most this, and each occurs this many times on average.
SMALL_COUNT, REPEATS = 20, 3


class Bounds(NamedTuple):
    """`low` and `high` are (outputs,). Past an edge that is `open`, (outputs, inputs, 2), `low` is lifted.

    With `whole`, the targets are small counts. `censored` has the two limits beyond which no reading says more.
    `edges`, shaped as `open`, has the u at which each output's rows begin and end, if those are not the same for all.
    """

    low: np.ndarray
    high: np.ndarray
    open: np.ndarray
    whole: bool = False
    censored: np.ndarray | None = None
    edges: np.ndarray | None = None

    @classmethod
    def closed(cls, low: np.ndarray, high: np.ndarray, n_inputs: int) -> "Bounds":
        return cls(low, high, np.zeros((len(low), n_inputs, 2), bool))

    def as_read(self, y: np.ndarray) -> np.ndarray:
        return y if self.censored is None else np.clip(y, *self.censored)

    def at(self, u: np.ndarray, *, read: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Both broadcast to (rows, outputs). They are those of the true value, or else of what can be `read`."""
        if read:
            low, high = self.at(u)
            return self.as_read(low), self.as_read(high)
        if not self.open.any():
            return self.low, self.high
        past = np.stack([-u, u], axis=-1)[:, None] > (EDGE if self.edges is None else self.edges * [-1, 1]) + PAST
        return np.where((past & self.open).any(axis=(2, 3)), -np.inf, self.low), self.high

    def output(self, at: int) -> "Bounds":
        """In that output's own u."""
        return Bounds(self.low[[at]], self.high[[at]], self.open[[at]], self.whole, self.censored)


def declared(settings: Settings, rows: Rows) -> tuple[float | None, float]:
    """The settings `bounds` and `positive`, checked against the rows. The low end is None where neither was given."""
    low, high = pair(settings.bounds, "bounds")
    low = max(low, 0.0) if settings.positive else low
    first, limits = len(rows.encoder.inputs.columns), pair(settings.censored, "censored")
    setting = "positive=True" if settings.bounds is None else f"the bounds are {low:g} and {high:g}"
    for column, lowest, highest in zip(
        rows.encoder.targets.columns, rows.survey.low[first:], rows.survey.high[first:], strict=False
    ):
        # What stands for a censored reading, such as -1 or 999, is no value.
        if max(lowest, limits[0]) < low or min(highest, limits[1]) > high:
            goes = f"down to {lowest:g}" if lowest < low else f"up to {highest:g}"
            raise ValueError(f"{setting}, but the target {quote(column.name)} goes {goes}")
    # An infinite low end is a word that the target may be negative; None leaves that to its values.
    return low if settings.positive or (settings.bounds is not None and settings.bounds[0] is not None) else None, high


def floored(bounds: Bounds, output: int, rows: Observed, side: np.ndarray) -> None:
    """Keep a plainly non-negative target so, except where it falls steadily. `rows` are its honest ones.

    `side` is -1 for a row that is censored at the lower limit, 1 at the upper, and 0 for a value. A target that falls
    steadily through the lower limit may have passed zero inside the data, and has no floor at all.

    Along doses that are spread by factors, a line rests on the last one or two, and shows nothing steady.
    """
    if rows.weight.sum() < PLAIN_ROWS:
        return
    rows, any_below = rows.take(side == 0), (side < 0).any()
    u, y = rows.points.u, rows.y[:, output]
    unit = np.zeros(len(y), int) if rows.points.unit is None else rows.points.unit
    slopes, sd = _line(u, y, unit)
    for at, slope in enumerate(slopes):
        end = int(slope < 0)
        outer = u[:, at] * (2 * end - 1) >= np.quantile(u[:, at] * (2 * end - 1), 2 / 3)
        if abs(slope) > STEADY_DROP * sd and not spread_by_factors(np.unique(u[:, at])):
            near = _line(u[outer], y[outer], unit[outer])[0][at] if np.ptp(u[outer, at]) else slope
            bounds.open[output, at, end] = near / slope > STEADY_SLOPE
    bounds.low[output] = -np.inf if any_below and bounds.open[output].any() else 0


def are_counts(y: np.ndarray, weight: np.ndarray) -> bool:
    """Whether every target, in the user's units, is a few small whole numbers over and over."""
    if not (len(y) and (y == np.round(y)).all() and (y >= 0).all()):
        return False
    middle = np.quantile(y, 0.5, axis=0, weights=weight, method="inverted_cdf")
    return bool((middle <= SMALL_COUNT).all()) and all(1 < len(np.unique(own)) <= weight.sum() / REPEATS for own in y.T)


def _line(u: np.ndarray, y: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes within units, and the sd that is left once each unit has its own multiple of them."""
    count = np.maximum(np.bincount(unit), 1)
    *inputs, y = (values - (np.bincount(unit, values) / count)[unit] for values in (*u.T, y))
    centred = np.column_stack(inputs)
    line = centred @ (slopes := np.linalg.lstsq(centred, y)[0])
    multiples = np.bincount(unit, line * y) / np.maximum(np.bincount(unit, line**2), 1e-300)
    return slopes, float(np.std(y - multiples[unit] * line) * np.sqrt(len(y) / max(len(y) - 2 * len(count) + 2, 1)))


def pair(bounds: Any, name: str) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    ends = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends):
        low, high = (float(empty if end is None else end) for end, empty in zip(ends, (-np.inf, np.inf), strict=True))
        if low < high:
            return low, high
    raise ValueError(f"{name} must be (low, high) with low below high, and None for an open end, not {bounds!r}")
