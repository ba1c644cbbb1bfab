"""Where training rows come from. A fit only ever reduces chunks of them to sums that add up."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from tqdm import tqdm

from wc_bayes.files.reader import Table
from wc_bayes.tables.cells import inputs_needed
from wc_bayes.tables.columns import as_frame, is_dask, paired, typed_frame
from wc_bayes.tables.labels import as_labels, unit_positions
from wc_bayes.tables.partitions import Partitioned, computed

T = TypeVar("T")
Summarise = Callable[[pd.DataFrame, pd.DataFrame], T]

CHUNK_ROWS = 2**18


class Source(Protocol):
    @property
    def has_sigma(self) -> bool:
        """Whether each chunk of y ends in a column of error bars, or under a binomial likelihood of trials."""

    @property
    def units(self) -> tuple[int, ...]:
        """The positions of the inputs that were named as the unit, which come as categories."""

    def head(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Some rows of X and y, or none, that show the columns' names and types."""

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        """One pass over all the chunks."""


@dataclass(frozen=True)
class InMemory:
    x: pd.DataFrame
    y: pd.DataFrame
    has_sigma: bool = False
    units: tuple[int, ...] = ()

    def head(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.x, self.y

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        if len(self.x) <= CHUNK_ROWS:
            return summarise(self.x, self.y)
        chunks = (slice(start, start + CHUNK_ROWS) for start in range(0, len(self.x), CHUNK_ROWS))
        return functools.reduce(merge, (summarise(self.x.iloc[rows], self.y.iloc[rows]) for rows in chunks))


@dataclass(frozen=True)
class Streamed:
    """A file that is read again for each pass, so it may be larger than memory."""

    table: Table
    inputs: Sequence[str]
    targets: Sequence[str]
    classes: bool = False
    progress: bool = False
    sigma: str | None = None
    units: tuple[int, ...] = ()

    @property
    def has_sigma(self) -> bool:
        return self.sigma is not None

    def head(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        for chunk in self._chunks():
            return chunk
        raise ValueError("the file has a header, but no rows")

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        return functools.reduce(merge, (summarise(*chunk) for chunk in self._chunks()))

    @functools.cached_property
    def _needed(self) -> list[str]:
        return self.table.needed_inputs([name for at, name in enumerate(self.inputs) if at not in self.units])

    def _chunks(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        sigma = [] if self.sigma is None else [self.sigma]
        kinds = dict.fromkeys(self.targets, "category" if self.classes else "number") | dict.fromkeys(sigma, "number")
        kinds |= {self.inputs[at]: "category" for at in self.units}
        kinds |= dict.fromkeys(self._needed, "number")
        options = {"unit": "B", "unit_scale": True, "leave": False, "delay": 1, "disable": not self.progress}
        with tqdm(desc="Reading", total=self.table.size, **options) as bar:
            for chunk in self.table.chunks([*self.inputs, *self.targets, *sigma], kinds=kinds):
                bar.update(self.table.position - bar.n)
                yield chunk[list(self.inputs)], chunk[[*self.targets, *sigma]]


def source_of(x: Any, y: Any, *, classes: bool, sigma: Any = None, unit: Any = None, name: str = "sigma") -> Source:
    """The source for the arguments of `fit`. `sigma` has a number for each row, and `name` is that argument's."""
    if isinstance(x, Streamed):
        return x
    if isinstance(sigma, str):
        what = "error bars" if name == "sigma" else "numbers"
        raise ValueError(f"{name} takes the {what} themselves, as table[{sigma!r}], and not a column's name")
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    if is_dask(x) or is_dask(y):
        return Partitioned.of(x, y, sigma, classes=classes, unit=unit, name=name)
    x, y = paired(as_frame(x), as_frame(y, "y"))
    y = y.astype("category") if classes else typed_frame(y, range(y.shape[1]))
    at = unit_positions(unit, x)
    x = as_labels(x, at)
    x = typed_frame(x, inputs_needed(x))
    return InMemory(x, y if sigma is None else with_column(x, y, sigma, name), sigma is not None, at)


def in_memory(x: Any, y: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Held-out X and y as paired tables. Columns of a Dask DataFrame are computed together."""
    if is_dask(x) and is_dask(y):
        return computed(x, y)
    return paired(as_frame(x), as_frame(y, "y"))


def with_column(x: pd.DataFrame, y: pd.DataFrame, values: Any, name: str) -> pd.DataFrame:
    """y, followed by the error bars or the trials in the argument of this `name`."""
    if is_dask(values):
        raise ValueError(f"{name} is a Dask collection, and X and y are not; take all three from one table")
    bars = as_frame(np.full(len(y), values) if np.ndim(values) == 0 else values, name)
    if bars.shape[1] != 1:
        raise ValueError(f"{name} has {bars.shape[1]} columns; give one number for each row, for all the targets")
    for other in (x, y):
        paired(other, bars, name)
    y = y.copy(deep=False)
    y.insert(y.shape[1], name, bars.iloc[:, 0].array, allow_duplicates=True)
    return y
