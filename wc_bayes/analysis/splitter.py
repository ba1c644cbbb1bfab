"""Cross-validation for extrapolation: train on the inner rings, and test on the outer ones."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from wc_bayes.fitting.checks import checked_levels
from wc_bayes.names import match_name
from wc_bayes.tables.columns import Schema, as_frame, typed_frame

CUTS = (0.6, 0.75, 0.9)
SIDES = ("lower", "upper")


class Cut(NamedTuple):
    side: str
    share: float
    train: np.ndarray
    test: np.ndarray


class RingSplit(BaseCrossValidator):
    """A scikit-learn splitter whose test rows all lie beyond its training rows.

    Args:
        cuts: The shares of the rows that train. Rows with the same input stay together.
        sides: "lower", "upper" or both: the end of the input that is held out.
        column: The input to cut along, by name or position. By default, the first of numbers or dates.
    """

    def __init__(
        self, cuts: Sequence[float] = CUTS, sides: Sequence[str] = SIDES, column: int | str | None = None
    ) -> None:
        self.cuts, self.sides, self.column = cuts, sides, column

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        frame = typed_frame(as_frame(X))
        schema, at = Schema.of(frame, "x"), self.column
        if isinstance(at, str):
            at = schema.names.index(match_name(at, schema.names))
        at = next(iter(schema.numeric), 0) if at is None else at
        if at not in schema.numeric:
            raise ValueError("RingSplit needs a column of numbers or dates to cut along")
        for cut in cut_rows(schema.columns[at].encode(frame.iloc[:, at]), self.cuts, self.sides):
            if not len(cut.test):
                raise ValueError("RingSplit cannot cut a constant input")
            yield cut.train, cut.test

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return np.size(self.cuts) * np.size(self.sides)


def cut_rows(position: np.ndarray, cuts: Sequence[float], sides: Sequence[str]) -> Iterator[Cut]:
    """The outermost value is always held out. Rows without a position are in neither part."""
    for side in np.atleast_1d(sides).tolist():
        if side not in SIDES:
            raise ValueError(f'a side is "lower" or "upper", not {side!r}')
        outward = position if side == "upper" else -position
        for share in checked_levels(cuts):
            border = np.nanquantile(outward, share, method="inverted_cdf")
            test = (outward > border) | (outward == np.nanmax(outward))
            train = ~test & ~np.isnan(outward)
            yield Cut(side, float(share), np.flatnonzero(train), np.flatnonzero(test & train.any()))
