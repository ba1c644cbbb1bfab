"""A part is a linear Gaussian term: its columns, the covariance of its weights, its transition and its innovations.

It is one block of the recurrence z[t+1] = phi z[t] + w[t]. Over the data, the powers of the block have a closed form,
so the part writes down the covariance of its ring weights. Past the data, it says what its outermost weights add to a
row, and which innovations are still to come. Smoothing, moments, paths and saving are then the same for every part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.rings import Array, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.form import Form
    from wc_bayes.model.modal.specification import Specification

# Arrays by name. Their first axis runs over posterior draws, or has the length 1 where all the draws agree.
Named = dict[str, np.ndarray]
# The column of `Points.u` that a part runs along.
Input = Annotated[int, schema.Whole(indexes="inputs")]
# The name of a kernel that has no scale of its own.
FIXED = ""


class Label(NamedTuple):
    """What a part is to a reader.

    Attributes:
        name, inputs: Words, which the names of these inputs follow.
        lasting: Whether it belongs to the curve's level, and not to a season or a date.
        season: The calendar's cycle with which it is plotted, if any.
        special_days: Whether it is plotted with the holidays.
    """

    name: str
    inputs: tuple[int, ...] = ()
    lasting: bool = True
    season: str = ""
    special_days: bool = False

    def text(self, names: Sequence[str]) -> str:
        return " ".join([self.name, *(names[at] for at in self.inputs)])


class Future(NamedTuple):
    """What every part is told about each draw when a forecast is made.

    Attributes:
        scale: The sd that the part's own scales are relative to.
        volatility: The factor by which the innovations are larger past the data.
        values, normals: The quantities in `priors.FUTURE`, and the standard normals that they were made from.
        profile: The log size of the innovations at the noise's knots.
    """

    scale: np.ndarray
    volatility: np.ndarray
    values: Named
    normals: Named
    profile: np.ndarray


class Transition(NamedTuple):
    """A power of phi: what the weights in `columns` add to some `rows`, besides what the design matrix gives them.

    `coefficients` are (columns, rows), or (draws, columns, rows) where phi differs from draw to draw.
    """

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Part:
    """A subclass needs `size`, `label`, `priors`, `columns` and `kernels`. With the other defaults, it stays as it is
    past the data. Its annotated fields are what a saved file holds."""

    @classmethod
    def offered(cls, form: "Form", spec: "Specification", points: Points) -> Iterator[tuple["Part", str]]:
        """The parts of this kind that a fit should try on these rows, each with its scope: "all", "group" or "unit".

        They are all added at once, and the scales of those that the data do not need shrink toward zero. The
        scope "group" needs `form.offsets`, and "unit" needs `form.per_unit`.
        """
        return iter(())

    @property
    def size(self) -> int:
        """The number of weights."""
        raise NotImplementedError

    @property
    def label(self) -> Label:
        raise NotImplementedError

    @property
    def priors(self) -> dict[str, str]:
        """For each of its kernels that has a scale, the name of that scale's prior in priors.py."""
        return {}

    def columns(self, points: Points) -> np.ndarray:
        """(rows, weights): its block of the design matrix. `points.u` runs from -0.5 to 0.5 over the training rows."""
        raise NotImplementedError

    def kernels(self, profile: Array) -> dict[str, Array]:
        """The covariance of the weights is the sum of these, each times the square of the scale of its name.

        `profile` is the log size of the innovations at the noise's knots, as a NumPy or a JAX array.
        """
        raise NotImplementedError

    def outer(self) -> np.ndarray:
        """The weights that a row past the data needs. Naming only a few makes forecasts quicker."""
        return np.arange(self.size)

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        """What the methods below need for each draw. By default, that is the sd for each of its scales.

        `values` are its hyperparameters, with the scales as logarithms. `mean`, (draws, weights), is the posterior's.
        """
        return {name: future.scale * np.exp(values[name]) for name in self.priors}

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        return iter(())

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        return iter(())

    def eigenmodes(self, state: Named, weights: np.ndarray) -> list[Eigenmode]:
        """The eigenvalues of its block of phi, for `modes()`. Amplitudes are on the form's scale."""
        return []

    def quantities(self, state: Named, weights: np.ndarray, names: Sequence[str], number: int) -> Named:
        """Its entries in ArviZ's `dynamics`. It is the `number`th part with its label's name, from 1."""
        return {}


def taken(state: Named, count: int, draws: np.ndarray) -> Named:
    """Some of `count` draws."""
    return {name: values[draws] if len(values) == count else values for name, values in state.items()}
