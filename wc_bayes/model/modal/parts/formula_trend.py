"""A trend that is the user's formula.

It is not linear in its parameters, yet the sufficient statistics must not depend on them. So its curves over the
plausible parameters are written as mixtures of a few such curves, and its weights are its values at as many of the
rows, the `knots` (empirical interpolation: Barrault, Maday, Nguyen and Patera, 2004). A forecast evaluates the formula
itself.

The rings could imitate a change in the parameters, which would then mean little. So the local trend is taken less
its projection on the formula's tangents (Plumlee, 2017), and the parameters are those at which the formula alone fits
best.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import jax
import numpy as np

from wc_bayes import schema
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.parts.base import FIXED, Future, Label, Named, Part, Transition
from wc_bayes.model.rings import EDGE, Array, Points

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
class FormulaTrend(Part):
    """The formula's unconstrained parameters are `centre` plus `factor` times the form's hyperparameters for it.

    Attributes:
        lowest, stretch: The formula's inputs are the first, plus the rows' distance from the lower edges times the
            second.
        zero, unit: The form's scale, in the target's units.
        reference: The parameters of its `baseline`.
        curves, mixes: The parameters of the few curves, and how those make up each knot's column.
        spread: (knots, any). While it is searched, the knots' weights are Gaussian, with this factor.
        projection: From all the form's weights to the tangents'. The statistics hold it already. In the search
            it is empty.
    """

    formula: Annotated[Formula, _Code()]
    lowest: Annotated[np.ndarray, schema.Array("numeric")]
    stretch: Annotated[np.ndarray, schema.Array("inputs numeric")]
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
    def label(self) -> Label:
        return Label("formula")

    @property
    def priors(self) -> dict[str, str]:
        return {"offset": "missed"}

    @property
    def at_tangents(self) -> slice:
        return slice(self.at_knots.stop, self.size)

    def inputs(self, points: Points) -> np.ndarray:
        return formula_inputs(points.u, self.lowest, self.stretch)

    def departures(self, parameters: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(draws, rows): from the baseline, on the form's scale."""
        return (self.formula.curves(parameters, rows) - self.formula.curves(self.reference[None], rows)) / self.unit

    def parameters(self, standardised: np.ndarray) -> np.ndarray:
        return self.centre + standardised @ self.factor.T

    def tangents(self, rows: np.ndarray) -> np.ndarray:
        """(rows, parameters): at the centre, along each of the factor's columns."""
        ends = self.departures(self.centre + STEP * np.vstack([self.factor.T, -self.factor.T]), rows)
        return _finite(np.subtract(*np.split(ends, 2)).T / (2 * STEP))

    def columns(self, points: Points) -> np.ndarray:
        rows, found = self.inputs(points), np.zeros((len(points.u), self.size))
        found[:, 0], found[:, self.at_knots] = 1, _finite(self.departures(self.curves, rows)).T @ self.mixes
        if self.projection.size:
            found[:, self.at_tangents] = self.tangents(rows)
        return found

    def baseline(self, points: Points) -> np.ndarray:
        """The formula at its reference, which is taken off the training rows."""
        return self._checked(self.reference[None], points)[0]

    def kernels(self, profile: Array) -> dict[str, Array]:
        offset = np.diag(np.arange(self.size) == 0) * 1.0
        return {"offset": offset, FIXED: np.pad(self.spread @ self.spread.T, (FIRST_KNOT, len(self.centre)))}

    def without_knots(self) -> "FormulaTrend":
        """For a forecast, which evaluates the formula itself."""
        return replace(self, curves=self.curves[:0], mixes=self.mixes[:0])

    def prior_mean(self, standardised: np.ndarray) -> np.ndarray:
        """(draws, weights): the mean of its weights, given the parameters and before any rows are seen."""
        found = np.zeros((len(standardised), self.size))
        at_knots = self.departures(self.parameters(standardised), self.knots)
        found[:, ONE], found[:, self.at_knots] = 1, _finite(at_knots)
        return found

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        standardised = np.column_stack([values[f"parameter {at}"] for at in range(len(self.centre))])
        return {"parameters": self.parameters(standardised)}

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        """The formula at all the rows, as the coefficient of the weight that is 1."""
        yield Transition(np.arange(len(points.u)), np.array([ONE]), self._checked(state["parameters"], points)[:, None])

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FormulaTerm:
    """The formula as the NumPyro model sees it. Its methods take one JAX vector of the standardised parameters, or a
    stack of NumPy ones.

    `root` (observations, knots) takes the formula at the knots, less `reference`, to the pseudo-observations.
    """

    root: Array
    knots: Array
    reference: Array
    centre: Array
    factor: Array
    formula: Formula = field(metadata={"static": True})

    @classmethod
    def of(cls, part: FormulaTrend, root: np.ndarray) -> "FormulaTerm":
        reference = part.formula.curves(part.reference[None], part.knots)[0]
        return cls(root[:, part.at_knots] / part.unit, part.knots, reference, part.centre, part.factor, part.formula)

    def effect(self, standardised: Array) -> Array:
        """On the pseudo-observations. A curve that is no number fits as badly as can be."""
        xp, parameters = standardised.__array_namespace__(), self.centre + standardised @ self.factor.T
        values = (self.formula.curves if xp is np else self.formula.curve)(parameters, self.knots)
        return xp.nan_to_num(values - self.reference, nan=1e100).clip(-1e100, 1e100) @ self.root.T

    def log_prior(self, standardised: Array) -> Array:
        """The user's prior, over the standard normal one that the site "formula" has given these."""
        xp, parameters = standardised.__array_namespace__(), self.centre + standardised @ self.factor.T
        own = self.formula.described(parameters)[0] if xp is np else self.formula.log_prior(parameters)
        return own + xp.sum(standardised**2, axis=-1) / 2


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values).clip(-1e100, 1e100)
