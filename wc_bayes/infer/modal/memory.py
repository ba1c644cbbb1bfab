"""Errors that carry over from row to row, as ARMA(1, 1): a random walk or a passing swing, with white noise on top."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import lapack

# The shares of an error that the next row may keep, from none to all.
SHARES = np.append(1 - np.geomspace(1, 0.004, 24), 1)
# The spectrum is pooled in at most this many bands, of equal width in octaves.
BANDS = 200


class Memory(NamedTuple):
    """Noise n with n[t] - `kept` n[t-1] = e[t] - `undone` e[t-1], for white e. It gains `nats` over white noise."""

    kept: float
    undone: float
    nats: float

    @classmethod
    def of(cls, errors: np.ndarray) -> "Memory":
        """By Whittle's likelihood, on a cosine transform, so that the two ends are not joined."""
        power, angle = scipy.fft.dct(errors)[1:] ** 2 + 1e-300, np.pi * np.arange(1, len(errors)) / len(errors)
        starts = np.unique(np.geomspace(1, len(power), BANDS).astype(int)) - 1
        count = np.diff(starts, append=len(power))
        power, angle = np.add.reduceat(power, starts), np.add.reduceat(angle, starts) / count
        response = 1 + SHARES[:, None] ** 2 - 2 * SHARES[:, None] * np.cos(angle)
        logs = np.log(response) @ count
        nats = -count.sum() * np.log(response * power @ (1 / response).T / power.sum()) + logs[:, None] - logs
        kept, undone = np.unravel_index(np.argmax(np.tril(nats)), nats.shape)
        return cls(SHARES[kept], SHARES[undone], float(nats[kept, undone]) / 2)

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """e from n, down each column. The first row stays as it is, so the map has the determinant 1."""
        changes = np.concatenate([values[:1], values[1:] - self.kept * values[:-1]])
        return lapack.dtbtrs(np.tile([[1], [-self.undone]], len(values)), changes, uplo="L")[0]
