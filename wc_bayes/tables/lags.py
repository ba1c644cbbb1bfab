"""What the drivers of a series were in the rows before each one, so that their effect may come late."""

import numpy as np
from scipy.linalg import lapack

from wc_bayes.model.rings import LAG_LIVES


def continued(history: np.ndarray, rows: np.ndarray, time: int) -> np.ndarray:
    """The history, in order of the column `time`, with the rows that come after it.

    Several rows at one time are scenarios, and not what happened, so they are left out.
    """
    later = rows[(rows[:, time] > history[-1, time]) & np.isfinite(rows).all(axis=1)]
    later = np.unique(later, axis=0)
    _, first, count = np.unique(later[:, time], return_index=True, return_counts=True)
    return np.vstack([history, later[first[count == 1]]]) if (count == 1).any() else history


def lagged(history: np.ndarray, rows: np.ndarray, time: int, step: float) -> np.ndarray:
    """(rows, columns, lives): running means of the history before each row, less the row's own values.

    Where the history has a gap of more than one `step`, the values are taken to have been the row's own.
    """
    gaps = np.diff(history[:, time]) / step
    before = np.searchsorted(history[:, time], rows[:, time] - step / 100) - 1
    unknown = np.maximum((rows[:, time] - history[before, time]) / step - 1, 0)
    found = np.empty((*rows.shape, len(LAG_LIVES)))
    for at, life in enumerate(LAG_LIVES):
        kept = np.exp(-gaps / life)
        recursion = np.array([np.ones(len(history)), np.append(-kept, 0)])
        means = lapack.dtbtrs(recursion, history * np.append(1, 1 - kept)[:, None], uplo="L")[0]
        found[..., at] = (means[before] - rows) * (np.exp(-unknown / life) * (before >= 0))[:, None]
    return found
