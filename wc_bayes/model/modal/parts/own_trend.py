"""A trend that is the user's formula.

It is not linear in its parameters, yet the sums must not depend on them. So its curves over the plausible parameters
are written as mixtures of a few such curves, and its weights are its values at as many of the rows, the `knots`
(empirical interpolation: Barrault, Maday, Nguyen and Patera, 2004). A forecast evaluates the formula itself.

The rings could imitate a change in the parameters, which would then mean little. So the wander is taken less its
projection on the formula's tangents (Plumlee, 2017), and the parameters are those at which the formula alone fits best.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from wc_bayes import schema
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.parts.base import FIXED, STATE_RIDGE, Future, Named, Part
from wc_bayes.model.rings import EDGE, Array, Points

# The name of the prior of its parameters. They are standard normals, and a factor puts the user's prior in its place.
OWN = "formula"
# Its weights are an offset that it may have missed, the number 1, the knots' and the tangents'.
ONE, FIRST_KNOT = 1, 2
# The step of a central difference, in posterior sds.
STEP = 1e-3


def formula_inputs(u: np.ndarray, lowest: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    return lowest + (u + EDGE) @ stretch


class _Code:
    """The function is left out of a file, and is given to `load` again."""

    NAMES, EXAMPLE = schema.Many(schema.Text(), 1, axis="numeric"), schema.Array("_ numeric")

    def write(self, value: Formula, place: schema.Place) -> dict[str, Any]:
        names, example = self.NAMES.write(value.names, place), self.EXAMPLE.write(value.example, place.at("example"))
        return {"inputs": names, "example": example}

    def read(self, stored: Any, place: schema.Place) -> Formula:
        place.require(type(stored) is dict and set(stored) == {"inputs", "example"}, "have inputs and an example")
        place.require(callable(code := place.code.get("trend")), "agree with the setting trend")
        names, example = self.NAMES.read(stored["inputs"], place), self.EXAMPLE.read(stored["example"], place)
        try:
            return Formula(code, names, example)  # type: ignore[arg-type]
        except ValueError as error:
            raise schema.Refusal(f"was fitted with another formula: {error}") from error


@dataclass(frozen=True, eq=False)
class OwnTrend(Part):
    """The formula's unconstrained parameters are `centre` plus `factor` times the dynamics.

    Attributes:
        lowest, stretch: The formula's inputs are the first, plus the rows' distance from the lower edges times the
            second.
        zero, unit: The form's scale, in the target's units.
        reference: The parameters of its `baseline`.
        curves, mixes: The parameters of the few curves, and how those make up each knot's column.
        spread: (knots, any). While it is searched, the knots' weights are Gaussian, with this factor.
        projection: From all the form's weights to the tangents'. The sums hold it already; in the search it is empty.
    """

    formula: Annotated[Formula, _Code()]
    lowest: Annotated[np.ndarray, schema.Array("numeric")]
    stretch: Annotated[np.ndarray, schema.Array("chains numeric")]
    zero: Annotated[float, schema.Number()]
    unit: Annotated[float, schema.Number(low=schema.POSITIVE)]
    reference: Annotated[np.ndarray, schema.Array("own")]
    centre: Annotated[np.ndarray, schema.Array("own")]
    factor: Annotated[np.ndarray, schema.Array("own own")]
    knots: Annotated[np.ndarray, schema.Array("knots numeric")]
    curves: Annotated[np.ndarray, schema.Array("_ own")]
    mixes: Annotated[np.ndarray, schema.Array("_ knots")]
    spread: Annotated[np.ndarray, schema.Array("knots _")]
    projection: Annotated[np.ndarray, schema.Array("_ _")]

    @property
    def size(self) -> int:
        return self.at_knots.stop + len(self.centre)

    @property
    def at_knots(self) -> slice:
        return slice(FIRST_KNOT, FIRST_KNOT + len(self.knots))

    @property
    def ties(self) -> np.ndarray:
        return np.pad(self.projection, ((self.size - len(self.projection), 0), (0, 0)))

    @property
    def priors(self) -> dict[str, str]:
        return {"offset": "missed"} | {f"parameter {at}": OWN for at in range(len(self.centre))}

    def own_slots(self, slots: dict[str, int]) -> np.ndarray:
        """Of the places of its dynamics, those of the formula's parameters."""
        return np.array([slots[name] for name, prior in self.priors.items() if prior == OWN])

    def inputs(self, points: Points) -> np.ndarray:
        return formula_inputs(points.u, self.lowest, self.stretch)

    def departures(self, parameters: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(draws, rows): from the baseline, on the form's scale."""
        return (self.formula.curves(parameters, rows) - self.formula.curves(self.reference[None], rows)) / self.unit

    def parameters(self, dynamics: Named) -> np.ndarray:
        return self.centre + np.column_stack([dynamics[name] for name in self.priors][1:]) @ self.factor.T

    def tangents(self, rows: np.ndarray) -> np.ndarray:
        """(rows, parameters): at the centre, along each of the factor's columns."""
        ends = self.departures(self.centre + STEP * np.vstack([self.factor.T, -self.factor.T]), rows)
        return _finite(np.subtract(*np.split(ends, 2)).T / (2 * STEP))

    def columns(self, points: Points) -> np.ndarray:
        rows, found = self.inputs(points), np.zeros((len(points.u), self.size))
        found[:, 0], found[:, self.at_knots] = 1, _finite(self.departures(self.curves, rows)).T @ self.mixes
        if self.projection.size:
            found[:, self.at_knots.stop :] = self.tangents(rows)
        return found

    def baseline(self, points: Points) -> np.ndarray:
        return self._checked(self.reference[None], points)[0]

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        offset = np.diag(np.arange(self.size) == 0) * 1.0
        return {"offset": offset, FIXED: np.pad(self.spread @ self.spread.T, (FIRST_KNOT, len(self.centre)))}

    def ridge(self) -> np.ndarray:
        return np.full(self.size, STATE_RIDGE)

    def foreseen(self) -> "OwnTrend":
        return replace(self, curves=self.curves[:0], mixes=self.mixes[:0])

    def known(self, dynamics: Named) -> np.ndarray:
        found = np.zeros((len(dynamics["offset"]), self.size))
        found[:, ONE], found[:, self.at_knots] = 1, _finite(self.departures(self.parameters(dynamics), self.knots))
        return found

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        return {"parameters": self.parameters(dynamics)}

    def roll_outs(self, outlook: Named, points: Points) -> Iterator["Evaluated"]:
        yield Evaluated(self, outlook["parameters"], points)

    def sites(self, outlook: Named) -> Named:
        return self.formula.described(outlook["parameters"])[1]

    def check(self, place: schema.Place) -> None:
        if len(self.formula.owners) != len(self.centre):
            raise schema.Refusal("was fitted with another formula, which had another number of parameters")
        place.require(len(self.curves) == len(self.mixes), "have a mix of each curve")

    def _checked(self, parameters: np.ndarray, points: Points) -> np.ndarray:
        """A draw at which the formula is no number takes the others' median. It is an error if most are so."""
        values = self.formula.curves(parameters, rows := self.inputs(points))
        if not (good := np.isfinite(values)).all():
            if (failed := good.mean(axis=0) <= 0.5).any():
                where = ", ".join(f"{k} = {v:g}" for k, v in zip(self.formula.names, rows[failed][0], strict=True))
                raise ValueError(f"the formula is not a finite number at {where}")
            values = np.where(good, values, np.nanmedian(np.where(good, values, np.nan), axis=0))
        return (values.clip(-1e100, 1e100) - self.zero) / self.unit


class Evaluated(NamedTuple):
    """The formula at all the rows, as the coefficient of the weight that is 1."""

    part: OwnTrend
    parameters: np.ndarray
    points: Points

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.points.u))

    @property
    def columns(self) -> np.ndarray:
        return np.array([ONE])

    def coefficients(self) -> np.ndarray:
        return self.part._checked(self.parameters, self.points)[:, None]

    def variance(self) -> np.ndarray:
        return np.zeros((1, len(self.rows)))

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        return self.variance()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Seen:
    """What the NumPyro model needs of it. Its methods take JAX's dynamics, or a stack of NumPy's.

    `root` (observations, knots) takes the formula at the knots, less `reference`, to the pseudo-observations.
    """

    root: Array
    knots: Array
    reference: Array
    centre: Array
    factor: Array
    slots: Array
    formula: Formula = field(metadata={"static": True})

    @classmethod
    def of(cls, part: OwnTrend, root: np.ndarray, slots: dict[str, int]) -> "Seen":
        reference, own = part.formula.curves(part.reference[None], part.knots)[0], part.own_slots(slots)
        return cls(
            root[:, part.at_knots] / part.unit, part.knots, reference, part.centre, part.factor, own, part.formula
        )

    def effect(self, standard: Array) -> Array:
        """A curve that is no number fits as badly as can be."""
        xp, parameters = standard.__array_namespace__(), self._parameters(standard)
        values = (self.formula.curves if xp is np else self.formula.curve)(parameters, self.knots)
        return xp.nan_to_num(values - self.reference, nan=1e100).clip(-1e100, 1e100) @ self.root.T

    def log_prior(self, standard: Array) -> Array:
        """The user's, less the standard normal's that the site "dynamics" has given these."""
        xp, parameters = standard.__array_namespace__(), self._parameters(standard)
        own = self.formula.described(parameters)[0] if xp is np else self.formula.log_prior(parameters)
        return own + xp.sum(standard[..., self.slots] ** 2, axis=-1) / 2

    def _parameters(self, standard: Array) -> Array:
        return self.centre + standard[..., self.slots] @ self.factor.T


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values).clip(-1e100, 1e100)
