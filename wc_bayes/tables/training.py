"""Scaled training rows: what `infer` sees of a user's data."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import special

from wc_bayes.model.likelihoods.binomial import smoothed_share
from wc_bayes.model.link import Link
from wc_bayes.model.rings import Observed
from wc_bayes.names import quote
from wc_bayes.tables.rows import Rows
from wc_bayes.tables.scaling import Scaling
from wc_bayes.tables.sources import Partitioned
from wc_bayes.tables.survey import Survey
from wc_bayes.tables.units import Units
from wc_bayes.tables.workers import on_cores, on_workers

T = TypeVar("T")
MAX_CLASSES = 20
# Variances of a smaller target would underflow.
SMALLEST_RANGE = 1e-100
# In widths of the middle 80% of a target's values.
WILD = 100
# A unit is rare if the sample has fewer of its rows than this. Where more units than so many are, none is.
RARE_ROWS, MOST_RARE = 5, 50


@dataclass(frozen=True)
class Scaler:
    """Without a `link`, y holds class codes, and becomes indicators: one for two classes, else one for each."""

    scaling: Scaling
    link: Link | None
    n_classes: int
    has_sigma: bool = False

    def __call__(self, rows: np.ndarray, weight: np.ndarray) -> Observed:
        y = rows[:, len(self.scaling.inputs.columns) : rows.shape[1] - self.has_sigma]
        if self.link is None:
            y = (y == np.arange(int(self.n_classes == 2), self.n_classes)).astype(float)
        elif self.link.logit:
            y = self.link.standardise(smoothed_share(y, rows[:, -1:]))
            return Observed(self.scaling.points(rows)._replace(trials=rows[:, -1]), y, weight)
        y = y if self.link is None else self.link.standardise(y)
        return Observed(self.scaling.points(rows)._replace(sigma=rows[:, -1] if self.has_sigma else None), y, weight)


@dataclass(frozen=True)
class ScaledRows:
    """Implements `wc_bayes.model.rings.Training`."""

    rows: Rows
    scaler: Scaler
    with_ends: bool = False

    @property
    def complete(self) -> bool:
        return self.rows.survey.complete

    @cached_property
    def unscaled(self) -> tuple[np.ndarray, np.ndarray]:
        """The sample in the user's units, and its weights."""
        rows, weight = self.rows.survey.sample(ends=self.with_ends)
        if (units := self.scaler.scaling.units) is None or self.complete:
            return rows, weight
        counts = np.bincount(units.codes(rows), minlength=units.count)
        if not 0 < len(rare := np.flatnonzero(counts < RARE_ROWS)) <= MOST_RARE:
            return rows, weight
        # The sample all but misses a rare unit, which would then be taken for bad readings.
        found = self.rows.reduce(partial(_of_units, units, rare), Survey.merge).sample()
        others = ~np.isin(units.codes(rows), rare)
        return np.vstack([rows[others], found[0]]), np.append(weight[others], found[1])

    @cached_property
    def sample(self) -> Observed:
        return self.scaler(*self.unscaled)

    def reduce(self, summarise: Callable[[Observed], T], merge: Callable[[T, T], T]) -> T:
        return self.rows.reduce(partial(_summarise, self.scaler, summarise), merge)

    def gather(self) -> Observed:
        if isinstance(self.rows.source, Partitioned):
            raise ValueError(
                "this model trains on rows and not on ring sums, so it cannot take a Dask DataFrame; "
                "use a linear base model without batch_size, or pass a sample in memory"
            )
        return self.scaler(rows := self.everything(), np.ones(len(rows)))

    def everything(self) -> np.ndarray:
        """All the rows in the user's units, sorted."""
        rows, weight = (np.concatenate(part) for part in zip(*self.rows.reduce(_listed, operator.add), strict=True))
        rows = np.repeat(rows, weight.astype(int), axis=0)
        return rows[np.lexsort(rows.T[::-1])]

    def map(self, work: Callable[[Any, Any], T], common: Any, jobs: Sequence[Any]) -> Iterable[T]:
        return (on_workers if isinstance(self.rows.source, Partitioned) else on_cores)(work, common, jobs)


def scale_rows(rows: Rows, scaling: Scaling, *, robust: bool) -> ScaledRows:
    """With `robust`, a wild reading, such as a logger's 9.9e37, cannot round all the others together."""
    survey, first = rows.survey, len(scaling.inputs.columns)
    targets = rows.encoder.targets.columns
    if targets[0].kind == "category":
        count = len(targets[0].levels)
        if count > MAX_CLASSES or survey.low[first] == survey.high[first]:
            raise ValueError(
                f"the target has {count if count > MAX_CLASSES else 1} class(es), and must have from 2 to {MAX_CLASSES}"
            )
        return ScaledRows(rows, Scaler(scaling, None, count))
    (sample, weight), own = survey.sample(), slice(first, first + len(targets))
    for column, lowest, highest in zip(targets, survey.low[own], survey.high[own], strict=True):
        if 0 < highest - lowest < SMALLEST_RANGE:
            raise ValueError(f"the target {quote(column.name)} spans under {SMALLEST_RANGE:g}; use smaller units")
    y = sample[:, own]
    if rows.encoder.trials:
        link = Link.of(special.logit(smoothed_share(y, sample[:, -1:])), weight)._replace(logit=True)
        return ScaledRows(rows, Scaler(scaling, link, 0, True), robust)
    if not survey.complete:
        # The limits stop a target that is constant in the sample from being taken for a constant.
        y, weight = np.vstack([y, survey.low[own], survey.high[own]]), np.append(weight, [0.01, 0.01])
    if robust:
        low, high = np.quantile(y, [0.1, 0.9], axis=0)
        reach = np.where(high > low, WILD * (high - low), np.inf)
        y = np.clip(y, low - reach, high + reach)
    return ScaledRows(rows, Scaler(scaling, Link.of(y, weight), 0, rows.has_sigma), robust)


def _summarise(scaler: Scaler, summarise: Callable[[Observed], T], rows: np.ndarray, weight: np.ndarray) -> T:
    return summarise(scaler(rows, weight))


def _of_units(units: Units, codes: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> Survey:
    return Survey.of(rows[np.isin(units.codes(rows), codes)], 0)


def _listed(rows: np.ndarray, weight: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(rows, weight)]
