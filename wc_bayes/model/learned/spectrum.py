"""The eigendecomposition of a learned matrix."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from wc_bayes.model.forecast import Eigenmode

NO_MATRIX = (
    'modes() is the eigendecomposition of a linear recurrence, so it needs recurrence="modal" or '
    '"matrix"; a GRU or your own sequence model has no such matrix'
)
# In a draw where a cycle does not turn, its period is as good as endless.
SLOWEST_TURN = 1e-12


def matrix_spectrum(phi: np.ndarray, first: np.ndarray, n_weights: int, n_rings: int) -> list[Eigenmode]:
    """One mode for each real eigenvalue and each complex pair. Its amplitude is its part of mu in ring one.

    `phi` and `first` are stacks of draws. The most typical draw names the modes, and the eigenvalues of each
    other draw are paired with the nearest of its.
    """
    values, vectors = np.linalg.eig(phi)
    parts = np.abs([np.linalg.lstsq(*draw)[0] for draw in zip(vectors, first, strict=True)])
    sizes = parts * np.linalg.norm(vectors[:, :n_weights], axis=1) * np.where(values.imag, 2, 1)
    rates = np.log(np.where(values, values, 1e-300).astype(complex)) * n_rings
    ordered = np.hstack([np.sort(rates.real), np.sort(rates.imag)])
    typical = rates[np.abs(ordered - np.median(ordered, axis=0)).sum(axis=1).argmin()]
    pairing = np.array([linear_sum_assignment(np.abs(typical[:, None] - draw) ** 2)[1] for draw in rates])
    rates, sizes = (np.take_along_axis(array, pairing, axis=1) for array in (rates, sizes))
    found = []
    for at in np.argsort(-np.median(sizes, axis=0)):
        if typical[at].imag > 0:
            rate = rates[:, at].real + 1j * np.maximum(np.abs(rates[:, at].imag), SLOWEST_TURN)
            found.append(Eigenmode("cycle", 0, rate, sizes[:, at], 1 / n_rings))
        elif typical[at].imag == 0:
            found.append(Eigenmode("exponential", 0, rates[:, at].real + 0j, sizes[:, at], 1 / n_rings))
    return found
