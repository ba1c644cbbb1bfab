"""A form: the parts that add up to a curve, the noise around that curve, and a link to the target."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.autoregressive import Autoregressive
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.local import Local
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Named, Part
from wc_bayes.model.modal.parts.by_covariate import ByCovariate
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.unit_lines import UnitLines
from wc_bayes.model.modal.per_group import PerGroup
from wc_bayes.model.modal.per_unit import PerUnit
from wc_bayes.model.modal.statistics import Statistics, Weighted, block_design, row_blocks
from wc_bayes.model.modal.timing import Timing
from wc_bayes.model.rings import EDGE, Observed, Points

# The place of the noise among a form's hyperparameters.
NOISE = 0


class Hyperparameter(NamedTuple):
    """The `part` that it belongs to, or None for the noise; its `name` there; and the name of its prior."""

    part: Part | None
    name: str
    prior: str


@dataclass(frozen=True, eq=False)
class Form:
    """The curve is the sum of all the fields from `trends` to `autoregressive`.

    Attributes:
        days: The local times at both edges of each input that holds dates, and otherwise zeros.
        trends: A local trend for each input that has rings.
        effects: Any other parts, for all rows or for each group. A new kind of part goes here, or into `per_unit`.
        formula, pace: The two parts that are not linear: the user's formula, and the rates of a clock.
        per_unit, autoregressive: At most one of these, which is the form's local block.
        uncertainty: The statistics are summed at the estimates of the noise's size at each knot and of the local
            block's scales. This is a factor of the Laplace approximation's covariance for the logs of those.
        volatility: For each unit of a fleet, the factor on the innovations still to come, its own and the shared ones.
    """

    noise: Noise
    link: Warp
    days: np.ndarray
    trends: tuple[LocalTrend, ...]
    steps: Steps
    intercept: Intercept | None = None
    offsets: Offsets | None = None
    drivers: tuple[Driver, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    effects: tuple[Part, ...] = ()
    formula: FormulaTrend | None = None
    pace: Pace | None = None
    per_unit: PerUnit | None = None
    autoregressive: Autoregressive | None = None
    uncertainty: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    volatility: np.ndarray | None = None

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Those whose weights are shared, in the order of those weights."""
        first = self.intercept, self.formula, self.offsets, self.steps
        return tuple(filter(None, (*first, *self.trends, *self.drivers, *self.cycles, *self.effects, self.pace)))

    @property
    def local(self) -> Local | None:
        return self.per_unit or self.autoregressive

    @property
    def lines(self) -> UnitLines | None:
        parts = self.per_unit.parts if self.per_unit else ()
        return next((part for part in parts if isinstance(part, UnitLines)), None)

    @property
    def timing(self) -> Timing | None:
        return self.lines.rings.timing if self.lines else None

    @property
    def by_covariate(self) -> list[ByCovariate]:
        return [part for part in self.effects if isinstance(part, ByCovariate)]

    @property
    def n_drawn(self) -> int:
        """The standard normals that each draw needs: for the rates of a clock, and then for a new unit."""
        return (self.pace.size if self.pace else 0) + (self.per_unit.n_drawn if self.per_unit else 0)

    @property
    def trend(self) -> str:
        """A key of TRENDS."""
        return self.trends[0].trend

    def trend_along(self, input: int) -> LocalTrend:
        return next(trend for trend in self.trends if trend.rings.input == input)

    def adding(self, part: Part, scope: str = "all") -> "Form":
        """With one more part: for "all" the rows, for each "group" that the categories mark, or for each "unit"."""
        if scope == "unit" and self.per_unit:
            return replace(self, per_unit=self.per_unit.adding(part))
        if scope == "group" and self.offsets:
            return replace(self, effects=(*self.effects, PerGroup(part, self.offsets.count)))
        if scope != "all":
            raise ValueError(f"this form has no {scope}s for the part {part.label.name!r}")
        return replace(self, effects=(*self.effects, part))

    def by_unit(self, innovations: Innovations, points: Points) -> Innovations:
        """Times the `volatility` of each row's unit, which is 1 for a new one."""
        if self.volatility is None or points.unit is None:
            return innovations
        factors = np.append(self.volatility, 1.0)[np.minimum(points.unit[innovations.rows], len(self.volatility))]
        return innovations._replace(loadings=innovations.loadings * factors)

    def with_trend(self, trend: str) -> "Form":
        return replace(self, trends=tuple(replace(one, trend=trend) for one in self.trends))

    def with_local_scales(self, scales: np.ndarray) -> "Form":
        units, terms = self.per_unit, self.autoregressive
        return replace(
            self,
            per_unit=units and replace(units, scales=scales),
            autoregressive=terms and replace(terms, scales=scales),
        )

    @cached_property
    def for_prediction(self) -> "Form":
        """Without the columns that only stood for a clock in the statistics."""
        return replace(self, pace=self.pace and replace(self.pace, slopes=np.zeros(1), lines=None))

    def numbered(self) -> Iterator[tuple[Part, int]]:
        """Each part, with its number among the trends or among the cycles, from 1."""
        numbers = {part: number for kind in (self.trends, self.cycles) for number, part in enumerate(kind, 1)}
        return ((part, numbers.get(part, 1)) for part in self.parts)

    @cached_property
    def n_weights(self) -> int:
        return sum(part.size for part in self.parts)

    def weights_of(self, part: Part) -> slice:
        return self._weights[part]

    def outer_columns(self) -> np.ndarray:
        """The weights that a row needs when it lies past the data in every input."""
        return np.concatenate([self._weights[part].start + part.outer() for part in self.parts])

    def feature_columns(self) -> np.ndarray:
        """The weights that are the coefficients of the rows' features: any tilts, and then the offsets."""
        every = np.arange(self.n_weights)
        tilts = every[self._weights[self.intercept]][1:] if self.intercept else every[:0]
        return np.append(tilts, every[self._weights[self.offsets]] if self.offsets else every[:0])

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        """In the order of `Marginal.unpack`. The trends' come last, so forms that share their statistics agree on the
        places of all the others."""
        found = [Hyperparameter(None, "noise", "noise")]
        found += [Hyperparameter(part, *pair) for part in self.parts for pair in part.priors.items()]
        for at in range(len(self.formula.centre) if self.formula else 0):
            found.append(Hyperparameter(self.formula, f"parameter {at}", "standard"))
        for name in self.trends[0].trend_priors:
            found += [Hyperparameter(trend, name, trend.trend_priors[name]) for trend in self.trends]
        return found

    def hyperparameter_names(self, names: Sequence[str]) -> list[str]:
        """Each in words, given the inputs' names. Words that would be repeated are numbered."""
        found, seen = [], Counter[str]()
        for part, name, _ in self.hyperparameters:
            seen[words := f"{part.label.text(names)}: {name}" if part else name] += 1
            found.append(words + f" ({seen[words]})" * (seen[words] > 1))
        return found

    def places_of(self, part: Part) -> dict[str, int]:
        """Where each of a part's hyperparameters lies."""
        return self._places.get(part, {})

    def values_of(self, part: Part, values: np.ndarray) -> Named:
        return {name: values[..., at] for name, at in self.places_of(part).items()}

    def odds_names(self) -> list[str]:
        """The names of the prior odds that apply to it."""
        log_x, log_y = bool(self.noise.log_spans.any()), bool(self.link.logged)
        present = {self.trend: self.trend != "linear", "log_x": log_x, "log_y": log_y, "power_law": log_x and log_y}
        present |= {"root_y": bool(self.link.rooted), "clock": self.pace is not None}
        present["product"] = any(part.label.name == "product" for part in self.effects)
        return [name for name, counts in present.items() if counts]

    def probe(self, u: np.ndarray) -> Points:
        """Rows at these values, with no category's offset, of a unit that was never seen."""
        features = np.zeros((len(u), len(self.feature_columns())))
        clock = self.days[:, 0] + (u + EDGE) * np.diff(self.days)[:, 0]
        return Points(u, features, clock, np.full(len(u), self.per_unit.count if self.per_unit else 0))

    def design(self, points: Points) -> np.ndarray:
        """(rows, weights). A row past the data needs the parts' transitions too."""
        return np.hstack([part.columns(points) for part in self.parts])

    def curve(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """The design matrix times the weights, (..., weights), a block of rows at a time."""
        return np.concatenate([weights @ self.design(points.take(rows)).T for rows in row_blocks(len(points.u))], -1)

    def baseline(self, points: Points) -> np.ndarray | float:
        """The curve at training rows when all the weights are zero."""
        of_pace = self.pace.first_order(self.pace.centres, points) if self.pace else 0.0
        of_timing = self.lines.baseline(points) if self.lines else 0.0
        return of_pace + of_timing + (self.formula.baseline(points) if self.formula else 0.0)

    def weigh(self, rows: Observed) -> Weighted:
        z = rows.y[:, 0]
        log_slope = -np.log(self.link.slope(z))
        burst, cost = self.autoregressive.burst(rows.points) if self.autoregressive else (0.0, 0.0)
        log_size = self.noise.log_size(rows.points, log_slope) + burst
        y, precision = self.link.standardise(z) - self.baseline(rows.points), np.exp(-2 * log_size)
        return Weighted(rows.points, y, rows.weight, precision, log_slope - log_size - cost)

    def summarise(self, rows: Weighted, design: np.ndarray | None = None) -> Statistics:
        """`design` saves computing the rows' design matrix again."""
        size, weight = self.n_weights, rows.weight * rows.precision
        groups, places = self.local.shape if self.local else (0, 0)
        both, by_group = np.zeros((size + 1, size + 1)), np.zeros((groups * places, places + size + 1))
        for block in row_blocks(len(weight)):
            points, root = rows.points.take(block), np.sqrt(weight[block, None])
            matrix = np.column_stack([self.design(points) if design is None else design[block], rows.y[block]])
            matrix *= root
            both += matrix.T @ matrix
            if self.local:
                group, columns = self.local.touched(points)
                transposed = block_design(group, columns * root, groups).T.tocsr()
                touched = np.flatnonzero(np.diff(transposed.indptr))
                by_group[touched] += transposed[touched] @ np.hstack([columns * root, matrix])
        stacked = by_group.reshape(groups, places, places + size + 1)
        zz, zx, zy = map(np.ascontiguousarray, np.split(stacked, [places, -1], axis=-1))
        yy = float(both[-1, -1] + np.sum(weight * rows.scatter))
        count, log_slope = float(rows.weight.sum()), float(rows.weight @ rows.log_slope)
        return Statistics(count, log_slope, both[:-1, :-1], both[:-1, -1], yy, zz, zx, zy[..., 0])

    @cached_property
    def _weights(self) -> dict[Part, slice]:
        ends = itertools.pairwise(itertools.accumulate((part.size for part in self.parts), initial=0))
        return {part: slice(*pair) for part, pair in zip(self.parts, ends, strict=True)}

    @cached_property
    def _places(self) -> dict[Part | None, dict[str, int]]:
        found: dict[Part | None, dict[str, int]] = {}
        for at, (part, name, _) in enumerate(self.hyperparameters):
            found.setdefault(part, {})[name] = at
        return found
