"""How a user's formula meets the rows: the inputs that it is given, and what its curve does to the likelihood.

The sufficient statistics are summed once, with the formula at some reference parameters. For other parameters it is
evaluated at the rows, and its departure from that reference is split in two. The departure's weighted least-squares fit
by the form's columns acts as a shift of their weights, which the statistics account for. The remainder is orthogonal to
those columns, and so only changes the residual sum of squares.

That is exact, with two exceptions that touch only the remainder. The columns then include all the formula's tangents,
so it is of second order. Beside a local block, the remainder counts as independent from row to row. In a table of more
rows than the sample holds, it is measured on the sample.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import numpy as np

from wc_bayes import schema
from wc_bayes.model.formula import Formula
from wc_bayes.model.rings import EDGE, Array, Points

# In the place of a category's first feature, for the category that names the units.
UNIT = -1
# Under a logarithm or a logit, a mean is kept this far from the ends of its range.
LEAST_MEAN = 1e-8
LARGEST = 1e100


class FormulaInputs(NamedTuple):
    """The numeric inputs are `lowest`, plus the rows' distance from the lower edges times `stretch`.

    `starts` has the first of each category's features, or UNIT. `counts` has the number of its levels.
    """

    lowest: Annotated[np.ndarray, schema.Array("numeric")]
    stretch: Annotated[np.ndarray, schema.Array("inputs numeric")]
    starts: Annotated[np.ndarray, schema.Array("categories", int, low=UNIT)] = np.zeros(0, int)
    counts: Annotated[np.ndarray, schema.Array("categories", int, low=1)] = np.zeros(0, int)

    def of(self, points: Points) -> np.ndarray:
        """Rows as `Formula` takes them."""
        codes = [
            points.unit if start == UNIT else points.features[:, start : start + count + 1].argmax(axis=1)
            for start, count in zip(self.starts, self.counts, strict=True)
        ]
        return np.column_stack([self.lowest + (points.u + EDGE) @ self.stretch, *codes])  # type: ignore[list-item]

    def check(self, place: schema.Place) -> None:
        own, ends = self.starts != UNIT, self.starts + self.counts
        fits = (ends[own] < place.lengths["features"]).all() and (self.counts[~own] == place.lengths["units"]).all()
        place.require(fits, "agree with the categories")


def linked(mean: Array, link: str) -> Array:
    """A formula's values on the scale of a likelihood's link."""
    xp = mean.__array_namespace__()
    if link == "identity":
        return mean
    mean = mean.clip(LEAST_MEAN, LARGEST if link == "log" else 1 - LEAST_MEAN)
    return xp.log(mean) if link == "log" else xp.log(mean) - xp.log1p(-mean)


class FormulaRows(NamedTuple):
    """The rows at which the formula is evaluated.

    Attributes:
        whitening: Takes a departure on the link's scale to the form's, times the root of the row's weight.
        basis: Orthonormal columns that span the form's, after that whitening.
        shifts: The change in the form's weights that each of those stands for.
        residuals: The rows' own at the reference, whitened, and orthogonal to the basis.
    """

    inputs: Annotated[np.ndarray, schema.Array("evaluated arguments")]
    whitening: Annotated[np.ndarray, schema.Array("evaluated", low=0)]
    basis: Annotated[np.ndarray, schema.Array("evaluated spanned")]
    shifts: Annotated[np.ndarray, schema.Array("spanned _")]
    residuals: Annotated[np.ndarray, schema.Array("evaluated")]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FormulaTerm:
    """The formula as the NumPyro model sees it. Its methods take one JAX vector of the standardised parameters, or a
    stack of NumPy ones.

    `reference` is its curve at the `rows`, on the link's scale. `root` (observations, basis) takes coordinates on their
    basis to the pseudo-observations.
    """

    rows: FormulaRows
    reference: Array
    root: Array
    centre: Array
    factor: Array
    formula: Formula = field(metadata={"static": True})
    link: str = field(metadata={"static": True})

    def split(self, standardised: Array) -> tuple[Array, Array]:
        """The departure's coordinates on the basis, and its remainder. A curve that is no number fits very badly."""
        xp, parameters, rows = standardised.__array_namespace__(), self._parameters(standardised), self.rows
        values = (self.formula.curves if xp is np else self.formula.curve)(parameters, rows.inputs)
        departure = xp.nan_to_num(linked(values, self.link) - self.reference, nan=LARGEST).clip(-LARGEST, LARGEST)
        coordinates = (departure := departure * rows.whitening) @ rows.basis
        return coordinates, departure - coordinates @ rows.basis.T

    def effect(self, standardised: Array) -> Array:
        """On the pseudo-observations."""
        return self.split(standardised)[0] @ self.root.T

    def added_squares(self, standardised: Array) -> Array:
        """The change in the residual sum of squares."""
        remainder = self.split(standardised)[1]
        return (remainder * (remainder - 2 * self.rows.residuals)).sum(axis=-1)

    def log_prior(self, standardised: Array) -> Array:
        """The user's prior, over the standard normal one that the site "formula" has given these."""
        xp, parameters = standardised.__array_namespace__(), self._parameters(standardised)
        own = self.formula.described(parameters)[0] if xp is np else self.formula.log_prior(parameters)
        return own + xp.sum(standardised**2, axis=-1) / 2

    def padded(self, n_rows: int, n_observations: int) -> "FormulaTerm":
        """With rows of no weight, and as many basis columns as observations, so that fits share compiled code."""
        rows, more = self.rows, n_rows - len(self.reference)
        again, wider = np.arange(n_rows) % len(self.reference), max(n_observations - len(self.root.T), 0)
        whitening, residuals = (np.pad(one, (0, more)) for one in (rows.whitening, rows.residuals))
        rows = FormulaRows(
            rows.inputs[again], whitening, np.pad(rows.basis, ((0, more), (0, wider))), np.zeros(0), residuals
        )
        root = np.pad(self.root, ((0, n_observations - len(self.root)), (0, wider)))
        return replace(self, rows=rows, reference=self.reference[again], root=root)

    def _parameters(self, standardised: Array) -> Array:
        return self.centre + standardised @ self.factor.T
