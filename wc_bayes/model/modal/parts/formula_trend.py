"""A trend that is the user's formula. `formula_rows.py` says how it enters the likelihood.

The rings could imitate a change in the parameters, which would then mean little. So the local trend is taken less
its projection on the formula's tangents (Plumlee, 2017), and the parameters are those at which the formula alone fits
best. What the formula misses, and how the noise changes, are known only roughly. So the tangents keep weights of
their own, just large enough that the parameters are never taken to be surer than least squares would have them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from wc_bayes import schema
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.formula_rows import LARGEST, UNIT, FormulaInputs, FormulaRows, FormulaTerm, linked
from wc_bayes.model.modal.parts.base import FIXED, Future, Label, Named, Part, Transition
from wc_bayes.model.rings import Array, Points

# Its weights are an offset that it may have missed, the number 1, and then those of the tangents.
ONE, FIRST_TANGENT = 1, 2
# The step of a central difference, in posterior sds.
STEP = 1e-3
# The levels whose tangents stand in for a new one's.
STANDING_IN = 24


class Code:
    """The function is left out of a file, and is given to `load` again."""

    NAMES, EXAMPLE = schema.Many(schema.Text(), 1, axis="numeric"), schema.Array("_ arguments")
    CATEGORIES = schema.Many(schema.Text(), axis="categories")
    COUNTS = schema.Many(schema.Whole(1), axis="categories")

    def write(self, value: Formula, place: schema.Place) -> dict[str, Any]:
        return {
            "inputs": self.NAMES.write(value.names, place),
            "example": self.EXAMPLE.write(value.example, place.at("example")),
            "categories": self.CATEGORIES.write(tuple(value.levels), place),
            "levels": self.COUNTS.write(tuple(value.levels.values()), place),
        }

    def read(self, stored: Any, place: schema.Place) -> Formula:
        stored = {"categories": [], "levels": []} | stored if type(stored) is dict else {}
        place.require(set(stored) == {"inputs", "example", "categories", "levels"}, "have inputs and an example")
        place.require(callable(code := place.code.get("trend")), "agree with the setting trend")
        names, example = self.NAMES.read(stored["inputs"], place), self.EXAMPLE.read(stored["example"], place)
        levels = self.CATEGORIES.read(stored["categories"], place), self.COUNTS.read(stored["levels"], place)
        place.bind("arguments", len(names) + len(levels[0]))
        try:
            return Formula(code, names, example, dict(zip(*levels, strict=True)))  # type: ignore[arg-type]
        except ValueError as error:
            raise schema.Refusal(f"was fitted with another formula: {error}") from error


@dataclass(frozen=True, eq=False)
class FormulaTrend(Part):
    """The formula's unconstrained parameters are `centre` plus `factor` times the form's hyperparameters for it.

    While it is searched it has no such hyperparameters, and the weights of its tangents stand for them.

    Attributes:
        link, zero, unit: The form's scale is the link of the formula's value, less `zero`, over `unit`.
        reference: The parameters of its `baseline`.
        touching, directions: The parameters at which the tangents are taken, and the change in those along each.
        spread: A factor of the prior covariance of the tangents' weights.
        projection: After the search, the statistics have the other parts less their fit by the tangents. A forecast
            has a second set of tangents in their place, and this takes all the form's weights to theirs.
        rows: Those at which the likelihood evaluates it.
    """

    formula: Annotated[Formula, Code()]
    inputs: Annotated[FormulaInputs, schema.Record.of(FormulaInputs)]
    link: Annotated[str, schema.Text("identity", "log", "logit")]
    zero: Annotated[float, schema.Number()]
    unit: Annotated[float, schema.Number(low=schema.POSITIVE)]
    reference: Annotated[np.ndarray, schema.Array("own")]
    touching: Annotated[np.ndarray, schema.Array("own")]
    directions: Annotated[np.ndarray, schema.Array("own tangents")]
    spread: Annotated[np.ndarray, schema.Array("_ _")]
    centre: Annotated[np.ndarray, schema.Array("own")] = field(default_factory=lambda: np.zeros(0))
    factor: Annotated[np.ndarray, schema.Array("own own")] = field(default_factory=lambda: np.zeros((0, 0)))
    projection: Annotated[np.ndarray, schema.Array("tangents _")] = field(default_factory=lambda: np.zeros((0, 0)))
    rows: Annotated[FormulaRows | None, schema.Record.of(FormulaRows)] = None

    @property
    def size(self) -> int:
        return FIRST_TANGENT + len(self.spread) + len(self.projection)

    @property
    def label(self) -> Label:
        return Label("formula")

    @property
    def priors(self) -> dict[str, str]:
        return {"offset": "missed"}

    @property
    def at_tangents(self) -> slice:
        """The weights whose columns are the tangents."""
        return slice(self.size - self.directions.shape[1], self.size)

    @property
    def has_unit_plate(self) -> bool:
        """Whether it gives each of a fleet's units parameters of its own."""
        each = zip(self.formula.levels, self.inputs.starts, strict=True)
        return any(start == UNIT and self.formula.has_plate(name) for name, start in each)

    def has_new_levels(self, points: Points) -> np.ndarray:
        """The rows at which it draws the parameters of a level that was never seen."""
        return self.formula.renewals(self.inputs.of(points)).sum(axis=1) > 0

    def columns(self, points: Points) -> np.ndarray:
        """A new level has the mean of the tangents at some of the levels that were seen."""
        rows, found = self.inputs.of(points), np.zeros((len(points.u), self.size))
        is_new, first = self.formula.renewals(rows) > 0, len(self.formula.names)
        new = is_new.any(axis=1)
        found[:, 0], found[~new, self.at_tangents] = 1, self._tangents(rows[~new])
        for share in np.arange(STANDING_IN) / STANDING_IN if new.any() else ():
            codes = np.where(is_new[new], np.floor(share * self.inputs.counts), rows[new, first:])
            distinct, back = np.unique(np.hstack([rows[new, :first], codes]), axis=0, return_inverse=True)
            found[new, self.at_tangents] += self._tangents(distinct)[back.ravel()] / STANDING_IN
        return found

    def baseline(self, points: Points) -> np.ndarray:
        """The formula at its reference, which is taken off the training rows."""
        return self._checked(self.reference[None], points)[0]

    def kernels(self, profile: Array) -> dict[str, Array]:
        offset = np.diag(np.arange(self.size) == 0) * 1.0
        return {"offset": offset, FIXED: np.pad(self.spread @ self.spread.T, (FIRST_TANGENT, len(self.projection)))}

    def term(self, root: np.ndarray) -> FormulaTerm | None:
        """`root` takes the form's weights to its pseudo-observations."""
        if (rows := self.rows) is None:
            return None
        reference = linked(self.formula.curves(self.reference[None], rows.inputs)[0], self.link)
        return FormulaTerm(rows, reference, root @ rows.shifts.T, self.centre, self.factor, self.formula, self.link)

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        """The digits of one of each draw's standard normals are its seed for any new level."""
        standardised = np.column_stack([values[f"parameter {at}"] for at in range(len(self.centre))])
        seeds = np.abs(future.normals["unit_spread"]) * 2**40 % 2**31 // 1
        return {"parameters": self.centre + standardised @ self.factor.T, "seeds": seeds}

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        """The formula at all the rows, as the coefficient of the weight that is 1."""
        values = self._checked(state["parameters"], points, state["seeds"])
        yield Transition(np.arange(len(points.u)), np.array([ONE]), values[:, None])

    def check(self, place: schema.Place) -> None:
        if len(self.formula.owners) != len(self.centre):
            raise schema.Refusal("was fitted with another formula, which had another number of parameters")

    def _tangents(self, rows: np.ndarray) -> np.ndarray:
        steps = STEP * np.vstack([self.directions.T, -self.directions.T])
        up, down = np.split(linked(self.formula.curves(self.touching + steps, rows), self.link), 2)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((up - down).T / (2 * STEP * self.unit)).clip(-LARGEST, LARGEST)

    def _checked(self, parameters: np.ndarray, points: Points, seeds: np.ndarray | int = 0) -> np.ndarray:
        """A draw at which the formula is no number takes the others' median. It is an error if most are so."""
        values = self.formula.curves(parameters, rows := self.inputs.of(points), seeds)
        if not (good := np.isfinite(values)).all():
            if (failed := good.mean(axis=0) <= 0.5).any():
                where = ", ".join(f"{k} = {v:g}" for k, v in zip(self.formula.names, rows[failed][0], strict=False))
                raise ValueError(f"the formula is not a finite number at {where}")
            values = np.where(good, values, np.nanmedian(np.where(good, values, np.nan), axis=0))
        return (linked(values.clip(-LARGEST, LARGEST), self.link) - self.zero) / self.unit
