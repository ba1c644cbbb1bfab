"""What the training rows say of a fleet's units: where each begins and ends, and along which input they age."""

import numpy as np
import pandas as pd

from wc_bayes.analysis.order import by_name, sorted_rows
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.rings import SPACING_TOLERANCE

# The normal score at which the units clearly drift one way.
CLEAR_DRIFT = 3
# Readings keep to a schedule if this share of the gaps between them are their unit's usual one.
ON_SCHEDULE = 0.75
# Of the inputs that could be time, a date is the likeliest.
TIME_RANKS = {"date": 2, "duration": 1, "number": 0}


def leading_input(fitted: Fitted) -> int:
    """The position of the input that results run along by default: a date, a duration, a fleet's age, or the first.

    A fleet's age moves within its units. Of several that do, it is one that keeps to a schedule, and of those the
    one that the targets follow most closely.
    """
    columns, varying = fitted.inputs.columns, fitted.scaling.varying_columns
    if fitted.unit is None or len(varying) == 1:
        return max(varying, key=lambda at: TIME_RANKS[columns[at].kind])

    def claim(at: int) -> tuple[bool, int, bool, float]:
        order = sorted_rows(fitted, fitted.x[:, at])
        units = fitted.x[order, fitted.unit]
        gaps = pd.Series(fitted.x[order, at]).groupby(units).diff()
        gaps = gaps.where(gaps > 0)
        usual = ((gaps / gaps.groupby(units).transform("median") - 1).abs() < SPACING_TOLERANCE).sum()
        scheduled = usual >= ON_SCHEDULE * (len(units) - len(np.unique(units)))
        followed = sum(np.sum(_drifts(fitted, at, output) ** 2) for output in range(fitted.y.shape[1]))
        return gaps.notna().any(), TIME_RANKS[columns[at].kind], scheduled, followed

    return int(max((at for at in by_name(fitted) if at in varying), key=claim))


def end_rows(fitted: Fitted, at: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each unit's first and last row along an input, in the order of the units' codes."""
    units = fitted.x[:, fitted.unit]
    order = sorted_rows(fitted, units, fitted.x[:, at])
    starts = np.unique(units[order], return_index=True)[1]
    return order[starts], order[np.append(starts[1:], len(order)) - 1]


def safe_side(fitted: Fitted, at: int, output: int, limit: float) -> int:
    """1 if the units are sound above the limit, and -1 if below it.

    Where they begin on both sides, it is the side that they drift away from, or else that of most of them.
    """
    above = fitted.y[end_rows(fitted, at)[0], output] > limit
    drift = _drifts(fitted, at, output).sum() / np.sqrt(len(above))
    if 0 < above.mean() < 1 and abs(drift) > CLEAR_DRIFT:
        return -1 if drift > 0 else 1
    return 1 if above.mean() > 0.5 else -1


def _drifts(fitted: Fitted, at: int, output: int) -> np.ndarray:
    """For each unit, Spearman's correlation of an output with an input, as a normal score."""
    units = fitted.x[:, fitted.unit].astype(int)
    ranks = pd.DataFrame({"x": fitted.x[:, at], "y": fitted.y[:, output]}).groupby(units).rank()
    x, y = (ranks - ranks.groupby(units).transform("mean")).to_numpy().T
    squares = np.bincount(units, x * x) * np.bincount(units, y * y)
    return np.bincount(units, x * y) * np.sqrt(
        (np.bincount(units) - 1).clip(0) / np.where(squares > 0, squares, np.inf)
    )
