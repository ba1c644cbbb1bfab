"""The sufficient statistics of a form: sums over the rows, which are all that its likelihood needs."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.rings import Points

# Rows whose design matrix is held at once.
BLOCK_ROWS = 4096


class Sums(NamedTuple):
    """For rows with the design matrix X, weighted by their precision. They add up across chunks.

    `log_slope` is the sum of the logs of d(y, whitened) / dz, which makes the evidence of two links comparable.
    For each group of a local part, Z is its rows' design on that group's weights.
    """

    n_rows: Annotated[float, schema.Number(low=2)]
    log_slope: Annotated[float, schema.Number()]
    xx: Annotated[np.ndarray, schema.Array("weights weights")]
    xy: Annotated[np.ndarray, schema.Array("weights")]
    yy: Annotated[float, schema.Number(low=0)]
    zz: Annotated[np.ndarray, schema.Array("groups places places")]
    zx: Annotated[np.ndarray, schema.Array("groups places weights")]
    zy: Annotated[np.ndarray, schema.Array("groups places")]

    @property
    def z_both(self) -> np.ndarray:
        """Z'[X, y]."""
        return np.concatenate([self.zx, self.zy[..., None]], axis=-1)

    def less(self, explained: np.ndarray, log_determinant: float) -> "Sums":
        """With a local part integrated out, which explains this much of [X, y]'[X, y]."""
        return self._replace(
            log_slope=self.log_slope - log_determinant / 2,
            xx=self.xx - explained[:-1, :-1],
            xy=self.xy - explained[:-1, -1],
            yy=self.yy - explained[-1, -1],
        )


class Weighted(NamedTuple):
    """Rows on a form's scale. Where a row is the mean of several, `scatter` is their variance around it."""

    points: Points
    y: np.ndarray
    weight: np.ndarray
    precision: np.ndarray
    log_slope: np.ndarray
    scatter: np.ndarray | float = 0.0

    def take(self, rows: np.ndarray) -> "Weighted":
        return Weighted(self.points.take(rows), *(np.broadcast_to(part, len(self.y))[rows] for part in self[1:]))


def row_blocks(count: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, max(count, 1), BLOCK_ROWS)]
