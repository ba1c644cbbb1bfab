"""A formula as format 3 holds it. Its statistics have a column for its value at each of a few rows, the knots."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.formula_rows import FormulaInputs, FormulaRows
from wc_bayes.model.modal.parts.formula_trend import FIRST_TANGENT, Code, FormulaTrend


@dataclass(frozen=True, eq=False)
class OldFormula:
    """`curves` and `mixes` made those columns, and only a fit had need of them."""

    formula: Annotated[Formula, Code()]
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
    projection: Annotated[np.ndarray, schema.Array("own _")]

    @property
    def size(self) -> int:
        return FIRST_TANGENT + len(self.knots) + len(self.centre)

    def upgraded(self) -> FormulaTrend:
        """The knots are the rows at which it is evaluated, and each shifts its own weight. Those come first."""
        count = len(self.knots)
        shifts = np.eye(count, self.projection.shape[1], FIRST_TANGENT)
        return FormulaTrend(
            formula=self.formula,
            inputs=FormulaInputs(self.lowest, self.stretch),
            link="identity",
            zero=self.zero,
            unit=self.unit,
            reference=self.reference,
            touching=self.centre,
            directions=self.factor,
            spread=self.spread,
            centre=self.centre,
            factor=self.factor,
            projection=self.projection,
            rows=FormulaRows(self.knots, np.full(count, 1 / self.unit), np.eye(count), shifts, np.zeros(count)),
        )

    def check(self, place: schema.Place) -> None:
        if len(self.formula.owners) != len(self.centre):
            raise schema.Refusal("was fitted with another formula, which had another number of parameters")
