"""Columns of a Dask DataFrame as a source of rows. Dask is imported only when it is in use."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from wc_bayes.files.kinds import Plan, Profile, needed_inputs
from wc_bayes.tables.cells import converted, has_values, is_text, set_column, text_plan, text_profile
from wc_bayes.tables.columns import is_dask, paired, typed_frame
from wc_bayes.tables.labels import as_labels, unit_positions

T = TypeVar("T")

# Partial sums that one Dask task merges.
FAN_IN = 8

_ONE_FRAME = "with Dask, X, y and any sigma or trials must be columns of the same Dask DataFrame"


@dataclass(frozen=True)
class _Splitter:
    """From a partition of all the columns to typed X and y. `plans` say how to read the text, by position."""

    x_names: pd.Index
    y_names: pd.Index
    labels: int
    units: tuple[int, ...] = ()
    plans: dict[int, Plan] = field(default_factory=dict)

    def __call__(self, part: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        count, part = len(self.x_names), part.set_axis([*self.x_names, *self.y_names], axis=1)
        for at, plan in self.plans.items():
            set_column(part, at, converted(part.iloc[:, at], plan))
        for at in range(count, count + self.labels):
            part.isetitem(at, part.iloc[:, at].astype("category"))
        return as_labels(part.iloc[:, :count], self.units), part.iloc[:, count:]


@dataclass(frozen=True)
class Partitioned:
    """The partitions are reduced where they are, by the user's client if there is one.

    X and y are one collection. Computed apart, each would be shuffled into an order of its own.
    """

    frame: Any
    split: _Splitter
    has_sigma: bool

    @classmethod
    def of(cls, x: Any, y: Any, sigma: Any, *, classes: bool, unit: Any = None, name: str = "sigma") -> "Partitioned":
        if not (is_dask(x) and is_dask(y)):
            raise ValueError(_ONE_FRAME)
        x, y = _framed(x), _framed(y)
        bars = []
        if sigma is not None:
            if not (pd.api.types.is_scalar(sigma) or (is_dask(sigma) and sigma.ndim == 1)):
                raise ValueError(_ONE_FRAME + f"; {name} may also be one number")
            bars = [sigma.to_frame(name) if is_dask(sigma) else y.assign(**{name: sigma})[[name]]]
        y_names = y.columns.append([part.columns for part in bars])
        split = _Splitter(x.columns, y_names, len(y.columns) * classes, unit_positions(unit, x._meta))
        source = cls(_joined(x, y, *bars), split, sigma is not None)
        # Text is read by what the whole column shows, as it is in memory.
        columns = [values for part in source._head() for _, values in part.items()]
        if text := [at for at, values in enumerate(columns) if is_text(values)]:
            profiles = dict(zip(text, source.reduce(functools.partial(_profiles, text), _merged), strict=True))
            inputs = {at: profile for at, profile in profiles.items() if at < len(x.columns)}
            needed = [] if has_values(source._head()[0]) else needed_inputs(inputs)
            profiles |= {at: profiles[at].needed_as_numbers() for at in text if at in needed or at not in inputs}
            split = replace(split, plans={at: text_plan(profile) for at, profile in profiles.items()})
        return replace(source, split=split)

    @property
    def units(self) -> tuple[int, ...]:
        return self.split.units

    def head(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        x, y = (part.astype({name: "category" for name, v in part.items() if is_text(v)}) for part in self._head())
        return typed_frame(x), typed_frame(y)

    def reduce(self, summarise: Callable[[pd.DataFrame, pd.DataFrame], T], merge: Callable[[T, T], T]) -> T:
        import dask

        step = dask.delayed(functools.partial(_summarise, self.split, summarise), traverse=False)
        parts = [step(part) for part in self.frame.to_delayed()]
        while len(parts) > 1:
            parts = [
                dask.delayed(functools.reduce)(merge, parts[at : at + FAN_IN]) for at in range(0, len(parts), FAN_IN)
            ]
        return parts[0].compute()

    def _head(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.split(self.frame._meta)


def computed(x: Any, y: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    x, y = _framed(x), _framed(y)
    return _Splitter(x.columns, y.columns, 0)(_joined(x, y).compute())


def _framed(part: Any) -> Any:
    return part.to_frame() if part.ndim == 1 else part


def _joined(*parts: Any) -> Any:
    """One collection with the columns of all, which Dask then computes together."""
    import dask.dataframe
    from dask.dataframe.dask_expr._expr import are_co_aligned

    first, together = parts[0], are_co_aligned(*(part.expr for part in parts))
    if any(part.divisions != first.divisions for part in parts) or not (together or first.known_divisions):
        raise ValueError(_ONE_FRAME)
    join = functools.partial(_join, together)
    meta = join(*(part._meta for part in parts))
    return dask.dataframe.map_partitions(join, *parts, meta=meta, align_dataframes=False, enforce_metadata=False)


def _join(together: bool, first: pd.DataFrame, *others: pd.DataFrame) -> pd.DataFrame:
    for other in others:
        # Collections that were made apart can be paired only by an index that names each row.
        if not together and not (first.index.is_unique and first.index.equals(other.index)):
            raise ValueError(_ONE_FRAME)
        paired(first, other)
    joined = pd.concat([part.reset_index(drop=True) for part in (first, *others)], axis=1, ignore_index=True)
    return joined.set_axis(first.index)


def _summarise(split: _Splitter, summarise: Callable[[pd.DataFrame, pd.DataFrame], T], part: pd.DataFrame) -> T:
    return summarise(*split(part))


def _profiles(positions: list[int], x: pd.DataFrame, y: pd.DataFrame) -> list[Profile]:
    columns = [values for part in (x, y) for _, values in part.items()]
    return [text_profile(columns[at]) for at in positions]


def _merged(first: list[Profile], second: list[Profile]) -> list[Profile]:
    return list(map(Profile.merge, first, second))
