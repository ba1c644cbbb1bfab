"""What a treatment does to a typical unit's level, rate and pace. Each is read off the curves, so all forms have it."""

from typing import NamedTuple

import numpy as np

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.training_rows import fixed_in_units

# The curves are compared at so many values of the leading input, and a number at this share of its range on each side.
POINTS, AROUND = 17, 0.1
# A category with more levels is a grouping, and no treatment.
MOST_LEVELS = 30
MEANINGS = {
    "level_effect": "the change in {output} where {lead} begins, {change}",
    "rate_effect": "the change in the mean slope of {output} for each {per} over the data, {change}",
    "pace_effect": "the percentage by which {output} is quicker to make half of its change, {change}",
}


class Comparison(NamedTuple):
    """Two values of the input `at`, as a `label` and in `words`. A number's effect is for each unit of its `step`."""

    at: int
    values: tuple[float, float]
    step: float
    label: str
    words: str


def comparisons(axis: Axis) -> list[Comparison]:
    """Each level of a category against its first, and each number around its median."""
    fitted, found = axis.fitted, []
    for at in () if fitted.scaling.groups or not axis.continuous else fixed_in_units(fitted):
        column = fitted.inputs.columns[at]
        if not column.levels:
            other, middle = Axis(fitted, at), axis.typical()[0, at]
            low, high = np.clip(middle + AROUND * (other.high - other.low) * np.array([-1, 1]), other.low, other.high)
            per = f"unit of {column.name}" if column.kind == "number" else f"day of {column.name}"
            found.append(Comparison(at, (low, high), high - low, column.name, f"for each {per}"))
        for code, level in enumerate(column.levels[1:] if len(column.levels) <= MOST_LEVELS else (), 1):
            words = f"for {column.name} {level} against {column.levels[0]}"
            found.append(Comparison(at, (0, code), 1.0, f"{column.name}={level}", words))
    return found


def rows_compared(axis: Axis, compared: list[Comparison]) -> np.ndarray:
    """Encoded: for each comparison and each of its two values, a new unit along the axis."""
    rows = axis.of_new_unit(axis.typical()).repeat(2 * len(compared), axis=0)
    for pair, one in zip(rows.reshape(len(compared), 2, rows.shape[1]), compared, strict=True):
        pair[:, one.at] = one.values
    return axis.rows(rows, _values(axis))


def effects(axis: Axis, compared: list[Comparison], curves: np.ndarray) -> dict[str, np.ndarray]:
    """From draws of the curve at those rows, (draws, rows, outputs): the effects, (draws, comparisons, outputs)."""
    curves = np.moveaxis(curves.reshape(len(curves), len(compared), 2, POINTS, -1), (2, 3), (0, -1))
    steps, changes = np.array([[one.step] for one in compared]), curves - curves[..., :1]
    # Both are timed to the same change, which both make.
    sizes = np.maximum.accumulate(np.abs(changes), axis=-1)
    half = sizes[..., -1:].min(axis=0) / 2
    passed = np.clip((half - sizes[..., :-1]) / np.maximum(np.diff(sizes), 1e-300), 0, 1)
    first, second = np.log(np.maximum(passed @ np.diff(_values(axis)), 1e-300))
    level, rate = np.diff(curves[..., 0], axis=0)[0], np.diff(changes[..., -1], axis=0)[0] / (axis.high - axis.low)
    pace = 100 * np.expm1(np.minimum((first - second) / steps, 100))
    return dict(zip(MEANINGS, (level / steps, rate / steps, pace), strict=True))


def _values(axis: Axis) -> np.ndarray:
    return axis.spaced(axis.low, axis.high, POINTS)
