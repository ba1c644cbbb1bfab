"""The eigendecomposition of a learned matrix."""

import numpy as np

from wc_bayes.model.forecast import Mode


def matrix_spectrum(phi: np.ndarray, first: np.ndarray, n_weights: int, n_rings: int) -> list[Mode]:
    """One mode for each real eigenvalue and each complex pair. Its amplitude is its part of mu in ring one."""
    values, vectors = np.linalg.eig(phi)
    sizes = np.abs(np.linalg.lstsq(vectors, first)[0]) * np.linalg.norm(vectors[:n_weights], axis=0)
    found = []
    for at in np.argsort(-sizes):
        value = complex(values[at]) or complex(1e-300)
        if value.imag >= 0:
            rate = np.log([value]) * n_rings
            kind = "cycle" if rate.imag[0] else "exponential"
            found.append(Mode(kind, 0, 1 / n_rings, rate, sizes[[at]] * (2 if value.imag else 1)))
    return found
