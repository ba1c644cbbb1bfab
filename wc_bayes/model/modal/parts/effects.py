"""Effects of the calendar and of other inputs: products of bases, whose weights stay as they are or drift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels
from wc_bayes.model.modal.bases import OF_VALUE, PASSING, Dates, Factors, MonthDays, YearDays, product
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.fading import fading_paths, gathered
from wc_bayes.model.modal.parts.base import Future, Input, Named, Part
from wc_bayes.model.modal.rings import Past, past
from wc_bayes.model.rings import PAST, Points


@dataclass(frozen=True, eq=False)
class Effect(Part):
    """Its weights are independent, and share one size.

    Attributes:
        name: What it is, in words, which the names of any inputs that it multiplies follow.
        prior: The name of its size's prior.
        cycle: The calendar's cycle that it is shown with, if any.
    """

    factors: Factors
    name: Annotated[str, schema.Text()]
    prior: Annotated[str, schema.Text()]
    cycle: Annotated[str, schema.Text("", *CLOCKS)]

    @property
    def width(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        return self.width

    @property
    def priors(self) -> dict[str, str]:
        return {"size": self.prior}

    @property
    def key(self) -> str:
        return " ".join([self.name, *(str(factor.input) for factor in self.factors if isinstance(factor, OF_VALUE))])

    @property
    def season(self) -> str:
        return self.cycle

    @property
    def lasting(self) -> bool:
        return not any(isinstance(factor, PASSING) for factor in self.factors)

    @property
    def marks_days(self) -> bool:
        """Whether it is of holidays or other special days, outside any cycle."""
        return not self.cycle and any(isinstance(factor, Dates | MonthDays | YearDays) for factor in self.factors)

    def columns(self, points: Points) -> np.ndarray:
        return product(self.factors, points)

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {"size": np.eye(self.size)}

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        return {"sd": (future.scale * np.exp(dynamics["size"]))[:, None]}

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        inputs = [labels.chains[factor.input] for factor in self.factors if isinstance(factor, OF_VALUE)]
        return {f"sd({' '.join([self.name, *inputs])})": outlook["sd"][:, 0]}


@dataclass(frozen=True, eq=False)
class Drift(Effect):
    """Each ring along `input` has its own weights, which the recurrence carries on while they fade at the `rate`.

    The `borders` crowd toward the upper edge, where a forecast starts.
    """

    input: Input
    borders: Annotated[np.ndarray, schema.Array("_")]
    rate: Annotated[float, schema.Number(low=schema.POSITIVE)]

    @property
    def size(self) -> int:
        return len(self.borders) * self.width

    def columns(self, points: Points) -> np.ndarray:
        """Straight between the borders. A row past them has none, as the roll-out gives it all."""
        u, borders = points.u[:, self.input], self.borders
        inside = (borders[0] - PAST <= u) & (u <= borders[-1] + PAST)
        shares = np.column_stack([np.interp(u, borders, one) * inside for one in np.eye(len(borders))])
        return (shares[:, :, None] * product(self.factors, points)[:, None, :]).reshape(len(u), self.size)

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        return {"size": np.kron(np.exp(-self.rate * np.abs(self.borders[:, None] - self.borders)), np.eye(self.width))}

    def outer(self) -> np.ndarray:
        return np.r_[: self.width, self.size - self.width : self.size]

    def roll_outs(self, outlook: Named, points: Points) -> Iterator["Fade"]:
        for beyond in past(points.u[:, self.input], self.borders[0], self.borders[-1]):
            yield Fade(self, outlook["sd"], beyond, product(self.factors, points.take(beyond.rows)))

    def check(self, place: schema.Place) -> None:
        place.require(len(self.borders) > 1 and (np.diff(self.borders) > 0).all(), "have rising borders")


class Fade(NamedTuple):
    """A drift's roll-out, with its factors' product at the rows as the `basis`."""

    drift: Drift
    sd: np.ndarray
    past: Past
    basis: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.past.rows

    @property
    def columns(self) -> np.ndarray:
        return self.drift.outer().reshape(2, -1)[self.past.upper]

    def coefficients(self) -> np.ndarray:
        return (self.basis.T * np.exp(-self.drift.rate * self.past.span))[None]

    def variance(self) -> np.ndarray:
        rate = np.array(self.drift.rate)
        return self.sd**2 * 2 * rate * gathered(rate, self.past.span) * np.sum(self.basis**2, axis=1)

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        rate = np.array([self.drift.rate])
        total = sum(one * fading_paths(rate, self.past.span, len(self.sd), generator)[:, 0] for one in self.basis.T)
        return self.sd * np.sqrt(2 * rate) * total
