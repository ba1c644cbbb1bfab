"""Errors that carry over from row to row, as ARMA(1, 1): a random walk or a passing swing, with white noise on top."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import lapack

# The shares of an error that the next row may keep, from none to all.
SHARES = np.append(1 - np.geomspace(1, 0.004, 24), 1)
# The spectrum is pooled in at most this many bands, of equal width in octaves.
BANDS = 200
# Of an innovation's variance, so that two rows at nearly one place need not agree exactly.
LEAST_WHITE = 0.01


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
        # Errors that alternate are left to count as white.
        nats[SHARES[:, None] < SHARES] = -np.inf
        kept, undone = np.unravel_index(np.argmax(nats), nats.shape)
        return cls(float(SHARES[kept]), float(SHARES[undone]), float(nats[kept, undone]) / 2)

    @property
    def span(self) -> float:
        """How many rows it takes to say as much of their mean as one independent row would."""
        if self.kept == 1:
            return np.inf if self.undone < 1 else 1.0
        first = (self.kept - self.undone) * (1 - self.kept * self.undone)
        return 1 + 2 * first / (1 + self.undone**2 - 2 * self.kept * self.undone) / (1 - self.kept)

    def whiten(self, values: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Kalman filter's innovations down each column, for rows at the rising `u`, and their relative variances.

        The noise is a swing that decays with the gap between two rows, plus white noise.
        """
        gaps = np.append(1, np.diff(u) * (len(u) - 1) / np.ptp(u))
        ratio = self.undone / self.kept if self.kept else 1.0
        kept, white, swing = self.kept**gaps, max(ratio, LEAST_WHITE), (1 - ratio) * (1 - self.kept * self.undone)
        added = swing * (gaps if self.kept == 1 else (1 - kept**2) / (1 - self.kept**2))
        variances, doubt = np.empty(len(u)), 0.0
        for at, (share, new) in enumerate(zip(kept.tolist(), added.tolist(), strict=True)):
            variances[at] = total = share**2 * doubt + new + white
            doubt = white * (1 - white / total)
        changes = np.concatenate([values[:1], values[1:] - kept[1:, None] * values[:-1]])
        bands = np.array([np.ones(len(u)), np.append(-kept[1:] * white / variances[:-1], 0)])
        return lapack.dtbtrs(bands, changes, uplo="L")[0], variances
