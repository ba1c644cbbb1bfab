"""The first pass over the rows: their count, their limits, and a sample that ignores their order."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.rings import ROWS_PER_VALUE

# Up to this many distinct rows, the sample is the data. Modes are sought on it, and a model keeps it.
SAMPLE_ROWS = 10_000
# A value this many ranges away from all the others would leave nine tenths of the rings empty.
FAR_OUTLIER = 10
# Besides those, the search sees this many of the first and of the last rows, since a forecast starts from them.
FIRST_ROWS, LAST_ROWS = 64, 1024


class Distinct(NamedTuple):
    """Distinct `rows`, each with its hash in `keys`, and the number of times that it occurs as its `weight`."""

    keys: np.ndarray
    rows: np.ndarray
    weight: np.ndarray

    def take(self, which: np.ndarray) -> "Distinct":
        return Distinct(*(part[which] for part in self))

    def joined(self, other: "Distinct") -> "Distinct":
        return Distinct(*map(np.concatenate, zip(self, other, strict=True)))


class Survey(NamedTuple):
    """`rows` are the distinct rows with the smallest hashes, `keys`, and each occurs `weight` times.

    `ends` are the first and last along the column `lead`, if one input plainly leads. `negative` counts such values,
    and `missing` those that are NaN, as one of several targets may be.
    `ordered` holds all the rows as they came, while there are few enough, and `positions` says where each
    stood in the source, from 0 and counting the dropped rows.
    """

    n_rows: int
    dropped: int
    low: np.ndarray
    high: np.ndarray
    total: np.ndarray
    keys: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    negative: np.ndarray
    missing: np.ndarray
    lead: int | None
    ends: Distinct
    ordered: np.ndarray | None
    positions: np.ndarray | None = None

    @classmethod
    def of(
        cls, rows: np.ndarray, dropped: int, positions: np.ndarray | None = None, lead: int | None = None
    ) -> "Survey":
        few, hashed = len(rows) <= SAMPLE_ROWS, Distinct(_hash(rows), rows, np.ones(len(rows)))
        return cls(
            len(rows),
            dropped,
            np.fmin.reduce(rows, axis=0, initial=np.inf),
            np.fmax.reduce(rows, axis=0, initial=-np.inf),
            rows.sum(axis=0),
            *_smallest(*hashed),
            negative=np.count_nonzero(rows < 0, axis=0),
            missing=np.count_nonzero(np.isnan(rows), axis=0),
            lead=lead,
            ends=_ends(hashed, lead),
            ordered=rows if few else None,
            positions=(np.arange(len(rows)) if positions is None else positions) if few else None,
        )

    def merge(self, other: "Survey") -> "Survey":
        count = self.n_rows + other.n_rows
        pairs = [(self.keys, other.keys), (self.rows, other.rows), (self.weight, other.weight)]
        ordered = positions = None
        if count <= SAMPLE_ROWS:
            ordered = np.concatenate([self.ordered, other.ordered])  # type: ignore[list-item, arg-type]
            positions = np.concatenate([self.positions, other.positions + self.n_rows + self.dropped])  # type: ignore[list-item, arg-type, operator]
        return Survey(
            count,
            self.dropped + other.dropped,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.total + other.total,
            *_smallest(*map(np.concatenate, pairs)),
            negative=self.negative + other.negative,
            missing=self.missing + other.missing,
            lead=self.lead,
            ends=_ends(self.ends.joined(other.ends), self.lead),
            ordered=ordered,
            positions=positions,
        )

    @property
    def complete(self) -> bool:
        return bool(self.weight.sum() == self.n_rows)

    @property
    def sequential(self) -> bool:
        """Whether the rows follow each other along the lead, about one at each of its values."""
        if self.lead is None:
            return False
        _, rows, weight = Distinct(self.keys, self.rows, self.weight) if self.complete else self.ends
        return bool(weight.sum() <= ROWS_PER_VALUE * len(np.unique(rows[:, self.lead])))

    def sample(self, *, ends: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The rows, sorted, and their weights."""
        found = Distinct(self.keys, self.rows, self.weight)
        if ends and not self.complete:
            found = found.joined(self.ends.take(~np.isin(self.ends.keys, self.keys)))
        return found.take(np.lexsort(found.rows.T[::-1]))[1:]

    def bounds(self, column: int) -> tuple[float, float]:
        """The values outside which a row is a far outlier: all but the outermost 1% set the range."""
        values = np.unique(self.rows[:, column])
        if len(values) < 7:
            return -np.inf, np.inf
        outer = max(1, len(values) // 100)
        low, high = values[outer], values[-1 - outer]
        reach = FAR_OUTLIER * (high - low)
        return low - reach, max(high + reach, _logarithmic_limit(values[outer:-outer]))


def spread_by_factors(positive: np.ndarray) -> bool:
    """For sorted values. Evenly spread ones have their median half way, and seldom in the first quarter."""
    return len(positive) > 2 and bool(np.median(positive) - positive[0] <= np.ptp(positive) / 4)


def _logarithmic_limit(values: np.ndarray) -> float:
    """For sorted values that are spread by factors, as dilutions are: one range of their logarithms above them."""
    positive = values[values > 0]
    if values[0] < 0 or not spread_by_factors(positive):
        return -np.inf
    below, above = np.diff(np.log([positive[0], np.median(positive), positive[-1]]))
    # One value close to zero stretches the range downward, so the half above the median limits it.
    return float(positive[-1]) * float(np.exp(min(below + above, 2 * above, 100)))


def _ends(rows: Distinct, lead: int | None) -> Distinct:
    """Rows that tie are taken in the order of their hashes. A row that recurs takes one place."""
    if lead is None:
        return rows.take(np.arange(0))
    values, count = rows.rows[:, lead], FIRST_ROWS + LAST_ROWS
    if len(values) > 2 * count:
        low, high = np.partition(values, [FIRST_ROWS, -LAST_ROWS])[[FIRST_ROWS, -LAST_ROWS]]
        near = rows.take(np.flatnonzero((values <= low) | (values >= high)))
        rows = near if len(np.unique(near.keys)) == len(near.keys) else rows
    keys, first, which = np.unique(rows.keys, return_index=True, return_inverse=True)
    order = np.argsort(rows.rows[first, lead], kind="stable")
    order = order if len(order) <= count else np.append(order[:FIRST_ROWS], order[-LAST_ROWS:])
    return Distinct(keys[order], rows.rows[first[order]], np.bincount(which, rows.weight, len(keys))[order])


def _smallest(keys: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(keys) > 4 * SAMPLE_ROWS:
        # Hashes are uniform, so a threshold usually saves sorting most of them.
        few = np.flatnonzero(keys <= np.uint64(2**64 // len(keys) * 2 * SAMPLE_ROWS))
        if len(np.unique(keys[few])) >= SAMPLE_ROWS:
            keys, rows, weight = keys[few], rows[few], weight[few]
    distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return distinct[:SAMPLE_ROWS], rows[first[:SAMPLE_ROWS]], np.bincount(which, weight)[:SAMPLE_ROWS]


def _hash(rows: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing step, applied column by column."""
    keys = np.full(len(rows), 0x9E3779B97F4A7C15, np.uint64)
    for column in rows.T:
        keys += (column + 0.0).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(31)
    return keys
