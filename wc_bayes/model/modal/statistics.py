"""The sufficient statistics of a form: sums over the rows, which merge across chunks and across Dask's workers."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from wc_bayes import schema
from wc_bayes.model.rings import Array, Points

# Rows whose design matrix is held at once.
BLOCK_ROWS = 4096


class Statistics(NamedTuple):
    """Sums of squares and products of rows that are weighted by their precision.

    X is the design matrix of the shared weights. If the form has a local block, Z is the design of one group's rows on
    that group's weights. `log_slope` is the log Jacobian from the standardised target to the whitened y, which makes
    the evidence under two links comparable.
    """

    n_rows: Annotated[float, schema.Number(low=0)]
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

    def less(self, explained: Array, log_determinant: Array) -> "Statistics":
        """With the local block integrated out, given how much of [X, y]'[X, y] it explains."""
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


def block_design(group: np.ndarray, columns: np.ndarray, n_groups: int) -> sparse.csr_array:
    """Z for all the groups, (rows, groups times places), from each row's group and its `columns` within that."""
    (rows, places), width = np.nonzero(columns), columns.shape[1]
    starts = np.searchsorted(rows, np.arange(len(group) + 1))
    return sparse.csr_array(
        (columns[rows, places], group[rows] * width + places, starts), (len(group), n_groups * width)
    )
