"""From encoded inputs to the ring coordinates and features that the model sees."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.model.link import mean_and_sd
from wc_bayes.model.rings import EDGE, Metric, Points, distance, even_steps
from wc_bayes.names import list_names, quote
from wc_bayes.tables.columns import Column, Schema
from wc_bayes.tables.lags import continued, lagged
from wc_bayes.tables.rows import Rows
from wc_bayes.tables.survey import LAST_ROWS
from wc_bayes.tables.units import Units, find_units

# Differences this small beside the values themselves are rounding, and no evidence that an input varies.
ROUNDING = 1e-15
# Levels of a category that is not a fleet's unit, each of which is a weight.
MOST_OFFSETS = 500
TIME_RANKS = {"date": 2, "duration": 1, "number": 0}


@dataclass(frozen=True)
class Radial:
    """The paper's rings: distances from one anchor, which ran from `near` to `far` in training."""

    metric: str | Metric
    whitening: np.ndarray
    near: float = 0.0
    far: float = 1.0


class Combined(NamedTuple):
    """As in `Units`."""

    columns: tuple[int, ...]
    combinations: np.ndarray


@dataclass(frozen=True)
class Scaling:
    """Arrays have one value for each numeric input. Without `radial`, each varying one has its own rings.

    `spare_level` gives each categorical input a feature for unseen levels; otherwise they get the mean offset.
    `unit` is the position of the category whose levels are the units, or of the first of several that are `combined`.
    The units are a panel if they have `groups`: the positions of the categories that do not change within a unit.
    Those, and a lone `unit`, have codes and no features. `history` has the numeric inputs of a series with drivers, in
    order of time.
    """

    inputs: Schema
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    anchor: np.ndarray
    radial: Radial | None
    spare_level: bool
    unit: int | None = None
    history: np.ndarray | None = None
    combined: Combined | None = None
    groups: tuple[int, ...] | None = None

    @cached_property
    def units(self) -> Units | None:
        if self.unit is None:
            return None
        return Units(self.inputs, *self.combined) if self.combined else Units.of_column(self.inputs, self.unit)

    @property
    def label_columns(self) -> tuple[int, ...]:
        """The positions of the categories that name a unit, and in a panel its groups."""
        return self.groups or (self.units.columns if self.units else ())

    @property
    def varying(self) -> np.ndarray:
        """Positions among the numeric inputs."""
        return np.flatnonzero(self.high - self.low > ROUNDING * np.abs(self.high))

    @property
    def varying_columns(self) -> list[int]:
        """The same, among all the inputs."""
        return [self.inputs.numeric[at] for at in self.varying]

    @property
    def likeliest_time(self) -> int:
        """The position of the first date that varies, or else of the first duration or number."""
        return max(self.varying_columns, key=lambda at: TIME_RANKS[self.inputs.columns[at].kind])

    @property
    def n_slopes(self) -> int:
        """How many of the features are standardised inputs. Category indicators follow them."""
        return len(self.varying) if self.radial else 0

    @property
    def offset_columns(self) -> dict[int, Column]:
        """The categories that have features, by position."""
        coded = self.groups or (self.unit,)
        if self.combined and not self.groups:
            # In a fleet, each of the columns that name the units also has offsets, unless those would be too many.
            coded = tuple(at for at in self.combined.columns if len(self.inputs.columns[at].levels) > MOST_OFFSETS)
        return {at: column for at, column in enumerate(self.inputs.columns) if column.levels and at not in coded}

    @property
    def feature_names(self) -> list[str]:
        names = [self.inputs.names[at] for at in self.varying_columns[: self.n_slopes]]
        for column in self.offset_columns.values():
            names += [f"{column.name}={level}" for level in (*column.levels, *["(unseen)"] * self.spare_level)]
        return names

    @property
    def standardised_anchor(self) -> np.ndarray:
        """The anchor among those features."""
        return ((self.anchor - self.mean)[self.varying] / self.sd[self.varying])[: self.n_slopes]

    @property
    def axis_names(self) -> list[str]:
        return ["distance"] if self.radial else [self.inputs.names[at] for at in self.varying_columns]

    @property
    def axis_ranges(self) -> np.ndarray:
        """One unit of each input's u, in the user's units."""
        return np.array([self.radial.far]) if self.radial else (self.high - self.low)[self.varying]

    @property
    def axis_anchors(self) -> np.ndarray:
        return np.array([-EDGE]) if self.radial else np.clip(self.axis_u(self.anchor[None])[0], -EDGE, EDGE)

    def points(self, x: np.ndarray) -> Points:
        numeric, features = x[:, self.inputs.numeric], [np.empty((len(x), 0))]
        if self.radial:
            u = self.distance(x)[:, None] / self.radial.far - EDGE
            features.append((numeric - self.mean)[:, self.varying] / self.sd[self.varying])
        else:
            u = self.axis_u(numeric)
        for at, column in self.offset_columns.items():
            count = len(column.levels)
            table = np.eye(count + 1) if self.spare_level else np.vstack([np.eye(count), [1 / count] * count])
            features.append(table[np.minimum(x[:, at], count).astype(int)])
        points = Points(u, np.hstack(features), self.clock(x), None if self.units is None else self.units.codes(x))
        points = points if self.groups is None else points._replace(groups=x[:, self.groups].astype(int))
        if (history := self.following(x).history) is None:
            return points
        step = float(
            np.median(np.diff(np.unique(history[history[:, self._time] <= self.high[self._time], self._time])))
        )
        return points._replace(
            lagged=lagged(history, numeric, self._time, step)[:, self.varying] / self.axis_ranges[:, None]
        )

    def following(self, x: np.ndarray) -> "Scaling":
        """With those of these rows that come after its history as a part of it."""
        if self.history is None:
            return self
        return replace(self, history=continued(self.history, x[:, self.inputs.numeric], self._time))

    @property
    def _time(self) -> int:
        return self.inputs.numeric.index(self.inputs.lead or 0)

    def clock(self, x: np.ndarray) -> np.ndarray | None:
        """The local time on each input of dates, and zeros on the others."""
        columns = [(self.inputs.columns[at], x[:, at]) for at in self.varying_columns]
        if self.radial or all(column.kind != "date" for column, _ in columns):
            return None
        return np.column_stack([column.local(days) if column.kind == "date" else 0 * days for column, days in columns])

    def distance(self, x: np.ndarray) -> np.ndarray:
        assert self.radial is not None
        return distance(x[:, self.inputs.numeric], self.anchor, self.radial.metric, self.radial.whitening)

    def beyond(self, x: np.ndarray) -> np.ndarray:
        """The farthest that any input, or the distance from the anchor, lies past its training range."""
        values, low, high = x[:, self.inputs.numeric], self.low, self.high
        if self.radial and len(self.varying) > 1:
            values = np.column_stack([values, self.distance(x)])
            low, high = np.append(low, self.radial.near), np.append(high, self.radial.far)
        past = np.maximum(low - values, values - high)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(past > ROUNDING * np.abs(high), past / (high - low), 0).max(axis=1)

    def axis_u(self, numeric: np.ndarray) -> np.ndarray:
        return (numeric - self.low)[:, self.varying] / self.axis_ranges - EDGE


def choose_scaling(rows: Rows, anchor: Any, metric: str | Metric | None, *, modal: bool, panel: bool = True) -> Scaling:
    """The scaling for the settings `anchor` and `metric`, from the training rows alone.

    A modal regression has units, unless none was named and the rows are one series of dates, whose categories are
    flags. Without `panel`, dated units are a fleet like any other.
    """
    survey, inputs = rows.survey, rows.encoder.inputs
    numeric, (sample, weight) = inputs.numeric, survey.sample()
    low, high = survey.low[numeric], survey.high[numeric]
    mean, sd = mean_and_sd(sample[:, numeric], weight)
    if not survey.complete:
        mean = survey.total[numeric] / survey.n_rows
    is_point, point = anchor_is_point(anchor), _anchor(anchor, inputs, low, high, mean)
    scaling = Scaling(inputs, low, high, mean, np.where(sd > 0, sd, high - low), point, None, modal)
    _check_varying(scaling)
    several = len(scaling.varying) > 1
    chained = modal and metric is None and not (is_point and several)
    if rows.source.units and not chained:
        raise ValueError("unit cannot go with radial rings, which an anchor that is a point in several inputs gives")
    if rows.source.units or (chained and not rows.encoder.targets.columns[0].levels and not _one_series(rows)):
        units, groups = find_units(rows, panel=panel and inputs.lead in scaling.varying_columns)
        combined = Combined(units.columns, units.combinations) if units and len(units.columns) > 1 else None
        scaling = replace(scaling, unit=units.columns[0] if units else None, combined=combined, groups=groups)
    _check_offsets(scaling)
    if chained and several and scaling.unit is None and survey.complete and _one_series(rows):
        return replace(scaling, history=sample[np.argsort(sample[:, inputs.lead], kind="stable")][:, numeric])
    if chained:
        return scaling
    if metric is None:
        metric = "mahalanobis" if several and not is_point else "euclidean"
    whitening = np.eye(len(numeric))[:, scaling.varying]
    if metric == "mahalanobis":
        whitening = whitening @ _whitening(sample[:, scaling.varying_columns], weight, scaling.sd[scaling.varying])
    radial = Radial(metric, whitening)
    inner, far = rows.reduce(partial(_reach, replace(scaling, radial=radial)), _farther)
    if far <= -inner * (1 + 1e-9):
        raise ValueError("every row is the same distance from the anchor; choose another anchor or metric")
    return replace(scaling, radial=replace(radial, near=float(-inner), far=float(far)))


def narrowed(scaling: Scaling, rows: Rows, anchor: Any) -> Scaling:
    """For one of several targets, which was read at these rows alone."""
    survey, numeric = rows.survey, scaling.inputs.numeric
    low, high, mean = survey.low[numeric], survey.high[numeric], survey.total[numeric] / survey.n_rows
    return replace(scaling, low=low, high=high, anchor=_anchor(anchor, scaling.inputs, low, high, mean))


def anchor_is_point(anchor: Any) -> bool:
    return not (anchor is None or (isinstance(anchor, str) and anchor in ("centre", "mean", "min", "max")))


def _anchor(anchor: Any, inputs: Schema, low: np.ndarray, high: np.ndarray, mean: np.ndarray) -> np.ndarray:
    named = {"centre": (low + high) / 2, "mean": mean, "min": low, "max": high}
    return _encode_anchor(anchor, inputs) if anchor_is_point(anchor) else named[anchor or "centre"]


def _one_series(rows: Rows) -> bool:
    """Whether there is one row at each even step of time."""
    survey = rows.survey
    if survey.lead is None or rows.encoder.inputs.columns[survey.lead].kind == "number" or not survey.sequential:
        return False
    times = np.sort(survey.ends.rows[:, survey.lead])[-LAST_ROWS:]
    return even_steps((times - times[0]) / np.ptp(times)) is not None


def _check_varying(scaling: Scaling) -> None:
    constant = [scaling.inputs.names[at] for at in scaling.inputs.numeric if at not in scaling.varying_columns]
    if not len(scaling.varying):
        raise ValueError(f"the input {list_names(constant)} is constant, so there is no range to predict along")
    if constant:
        warn_data(f"the input {list_names(constant)} is constant, and is ignored")


def _check_offsets(scaling: Scaling) -> None:
    for column in scaling.offset_columns.values():
        if len(column.levels) > MOST_OFFSETS:
            raise ValueError(
                f"column {quote(column.name)} has {len(column.levels):,} levels, and the limit is {MOST_OFFSETS} "
                "except for the units of a default regression; group them, or leave the column out"
            )


def _encode_anchor(anchor: Any, inputs: Schema) -> np.ndarray:
    numeric = Schema(tuple(inputs.columns[at] for at in inputs.numeric), inputs.named)
    values = pd.DataFrame([anchor if isinstance(anchor, dict) or np.ndim(anchor) else [anchor]])
    try:
        point = numeric.encode(numeric.select(values))[0]
    except ValueError:
        point = np.array([np.nan])
    if np.isnan(point).any():
        raise ValueError(
            'anchor must be "centre", "mean", "min", "max", or a point with one value for each of '
            f"{list_names(numeric.names)}, not {anchor!r}"
        )
    return point


def _whitening(values: np.ndarray, weight: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """W with W' Cov W = I. Directions in which the inputs never moved are left out."""
    correlation = np.atleast_2d(np.cov(((values - values[0]) / sd).T, aweights=weight, ddof=0))
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > 1e-10 * variances.max()
    return axes[:, kept] / np.sqrt(variances[kept]) / sd[:, None]


def _farther(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.maximum(first, second)


def _reach(scaling: Scaling, rows: np.ndarray, _: np.ndarray) -> np.ndarray:
    """Minus the least distance, and the greatest, so that both merge by their maximum."""
    found = scaling.distance(rows)
    return np.array([-found.min(initial=np.inf), found.max(initial=0)])
