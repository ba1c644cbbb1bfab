"""The range in which chance alone would put a share of scored rows, if their intervals were right.

Neighbouring rows tend to miss together, so the binomial's range for all of them would be far too narrow. Where the
model's own draws of those readings are at hand, the range is theirs. Otherwise it is the binomial's for as many
independent rows as the scores' autocorrelation shows them to be worth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from wc_bayes.analysis.scores import is_inside

# The range is the central one with this probability.
RANGE = 0.9
TAILS = np.array([1 - RANGE, 1 + RANGE]) / 2


class Replicates(NamedTuple):
    """Joint draws of the readings, each (draws, rows): their PIT, and whether they equal an end of their interval."""

    pit: np.ndarray
    at_lower: np.ndarray
    at_upper: np.ndarray

    @classmethod
    def of(cls, drawn: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Replicates":
        pit = np.empty(drawn.shape, np.float32)
        for rows in (slice(at, at + 1024) for at in range(0, drawn.shape[1], 1024)):
            pit[:, rows] = (stats.rankdata(drawn[:, rows], axis=0) - 0.5) / len(drawn)
        return cls(pit, drawn == lower, drawn == upper)


class Chance(NamedTuple):
    """`rows` are as from `score_rows` or a backtest. Each method takes a mask of them, or else is for all."""

    rows: pd.DataFrame
    replicates: Replicates | None = None

    def coverage(self, levels: np.ndarray, keep: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(levels, 2): of the share of the rows that lie in each central interval."""
        return self._ranges(levels, lambda drawn, at: is_inside(*drawn, levels[at]), keep)

    def histogram(self, edges: np.ndarray) -> np.ndarray:
        """(bins, 2): of the share of the rows whose PIT lies in each bin."""
        return self._ranges(np.diff(edges), lambda drawn, at: (edges[at] <= drawn.pit) & (drawn.pit < edges[at + 1]))

    def _ranges(
        self,
        expected: np.ndarray,
        happens: Callable[[Replicates, int], np.ndarray],
        keep: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        if self.replicates is None:
            return binomial_range(expected, effective_rows(self.rows, keep))
        drawn = Replicates(*(part[:, keep] for part in self.replicates))
        return np.array([np.quantile(happens(drawn, at).mean(axis=1), TAILS) for at in range(len(expected))])


def binomial_range(expected: np.ndarray, count: float | np.ndarray) -> np.ndarray:
    """(shares, 2), among so many independent rows."""
    count = np.maximum(np.round(count), 1)
    return (stats.binom.ppf(TAILS[:, None], count, expected) / count).T


def effective_rows(rows: pd.DataFrame, keep: np.ndarray | slice = slice(None)) -> float:
    """How many independent rows those kept are worth. Each output, and each end of a backtest, adds its own."""
    if "cut" in rows:
        # The cuts at one end share their farthest row, if the backtest did not say where they began.
        cuts = [rows[name].to_numpy() for name in ("input", "side", "cut")]
        outward = np.where(rows["side"] == "upper", 1, -1)
        origin = outward * rows["origin"] if "origin" in rows else -rows.groupby(cuts)["distance"].transform("max")
        rows = rows.assign(origin=origin.to_numpy())
    rows = rows[keep]
    apart = [rows[name].to_numpy() for name in ("output", "input", "side") if name in rows]
    parts = [part for _, part in rows.groupby(apart)] if apart else [rows]
    return sum(backtest_checks(part)[0] if "cut" in part else _in_any_order(part) for part in parts)


def backtest_checks(rows: pd.DataFrame) -> tuple[float, float]:
    """The independent rows that one end's are worth, and the stretches without overlap that they cover.

    `origin` rises outward. Right forecasts err independently only over stretches that do not overlap.
    """
    origins, which = np.unique(rows["origin"], return_inverse=True)
    pit, distance = rows["pit"].to_numpy(), rows["distance"].to_numpy()
    each = [(distance[which == at].max(), independent_rows(pit[which == at])) for at in range(len(origins))]
    far, worth = np.transpose(each)
    stretches = float(np.minimum(np.diff(origins, append=np.inf) / far, 1).sum())
    # The harmonic mean suits an average of the origins.
    return float(min(stretches / np.mean(1 / worth), rows.index.nunique())), stretches


def independent_rows(pit: np.ndarray) -> float:
    """How many independent rows these are worth, when they are in order of distance.

    The correlations of the normal scores are taken around zero, so that an error shared by all rows counts.
    """
    scores = special.ndtri(np.clip(pit, 1e-4, 1 - 1e-4))
    products = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * len(scores))) ** 2)[: len(scores)]
    correlations = products[1:] / max(products[0], 1e-12)
    positive = np.cumprod(correlations > 0).astype(bool)
    return float(max(len(scores) / (1 + 2 * correlations[positive].sum()), 1))


def _in_any_order(rows: pd.DataFrame) -> float:
    """Scored rows do not name their unit. So this is the least of their worth as given, by distance, and by their
    place among the rows at one distance, which follows each unit of a table that is sorted by date."""
    pit, beyond = rows["pit"].to_numpy(), rows["beyond"].to_numpy()
    place = rows.groupby(beyond).cumcount().to_numpy()
    return min(
        independent_rows(pit[order]) for order in (slice(None), np.lexsort([beyond]), np.lexsort([beyond, place]))
    )
