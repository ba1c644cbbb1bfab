"""What a part of a form gives: its dynamics, columns, covariance, roll-out and words.

A part is one block of the recurrence z[t+1] = phi z[t] + w[t]. The block's powers have a closed form, so the
covariance of its ring weights is written down and not scanned. Its annotated fields are what a saved file holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.rings import Points

# Arrays by name. Their first axis runs over draws, or has the length 1 where all the draws agree.
Named = dict[str, np.ndarray]
# The column of `Points.u` that a part runs along.
Input = Annotated[int, schema.Whole(indexes="chains")]
# The name of a kernel that no dynamic scales.
FIXED = ""
# Added to each weight's variance, and far less to a state's, to keep the Gaussian proper.
RIDGE, STATE_RIDGE = 1e-10, 1e-40


class Future(NamedTuple):
    """What all parts' roll-outs share, for each draw.

    Attributes:
        scale, noise: The sd that the weights are measured in, and that of the noise.
        unseen: The values of `priors.UNSEEN`, of which the rows say nothing.
        surprise, normal: A factor on future innovations that ignores how lawful the curve is, and its standard normal.
        profile: The log size of the innovations at the noise's knots.
        knots, local: Factors on the noise's size at each knot, and on each of a local part's sizes.
    """

    scale: np.ndarray
    noise: np.ndarray
    unseen: Named
    surprise: np.ndarray
    normal: np.ndarray
    profile: np.ndarray
    knots: np.ndarray
    local: np.ndarray

    @property
    def at_edges(self) -> np.ndarray:
        return np.exp(self.profile[[0, -1]])


class RollOut(Protocol):
    """A part at some `rows` past the data: phi's power on its outermost weights, and the innovations still to come."""

    @property
    def rows(self) -> np.ndarray: ...

    @property
    def columns(self) -> np.ndarray:
        """The outermost weights, among the part's own."""

    def coefficients(self) -> np.ndarray:
        """(draws, columns, rows): what each of those adds, besides what `Part.columns` gives it."""

    def variance(self) -> np.ndarray:
        """(draws, rows): of the innovations' effect."""

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        """(draws, rows): a path of that effect, through the columns that are `wanted`."""


@dataclass(frozen=True, eq=False)
class Part:
    """The defaults are those of a part with no dynamics, which stays as it is past the data."""

    @property
    def size(self) -> int:
        """The number of weights."""
        raise NotImplementedError

    @property
    def priors(self) -> dict[str, str]:
        """Its dynamics in order, each with the name of its prior. A size is the logarithm of an sd."""
        return {}

    @property
    def key(self) -> str:
        """The same for a part and its successor in the search, which starts from its dynamics."""
        return type(self).__name__

    @property
    def season(self) -> str:
        """The calendar's cycle whose changes it carries, if any."""
        return ""

    @property
    def lasting(self) -> bool:
        """Whether it belongs to the curve's level, and not to a season or a date."""
        return True

    @property
    def ties(self) -> np.ndarray:
        """(its weights, all the form's): what a forecast adds to each, from the others. Empty for nothing."""
        return np.empty((0, 0))

    @property
    def n_features(self) -> int:
        """Its last weights, this many, are the coefficients of the rows' features."""
        return 0

    def columns(self, points: Points) -> np.ndarray:
        """(rows, weights): its block of the design matrix."""
        raise NotImplementedError

    def baseline(self, points: Points) -> np.ndarray | float:
        """What it adds to the training rows when its weights are zero."""
        return 0.0

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        """The weights' covariance is the sum of these, each times the square of the size that names it.

        `profile` is the log size of the innovations at the noise's knots.
        """
        raise NotImplementedError

    def ridge(self) -> np.ndarray:
        return np.full(self.size, RIDGE)

    def outer(self) -> np.ndarray:
        """The weights that a row past the data needs."""
        return np.arange(self.size)

    def foreseen(self) -> "Part":
        """As a forecast needs it: without columns that only stood for something nonlinear in the sums."""
        return self

    def known(self, dynamics: Named) -> np.ndarray | float:
        """(draws, weights): the mean of its weights before any rows are seen."""
        return 0.0

    def pinned(self, dynamics: Named, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray | None:
        """(draws, weights), if its dynamics fix its weights, whose Gaussian would otherwise be this one."""
        return None

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        """The numbers that carry it outward, from its dynamics and its weights' `mean`, (draws, weights)."""
        return {}

    def roll_outs(self, outlook: Named, points: Points) -> Iterator[RollOut]:
        return iter(())

    def moved(self, outlook: Named, points: Points) -> Points:
        """Where one draw's parts all see these rows. Only a part that has `pinned` weights may move them."""
        return points

    def modes(self, outlook: Named, weights: np.ndarray, unit: np.ndarray) -> list[Mode]:
        """Its eigenvalues. `unit` takes each draw's weights to the standardised scale."""
        return []

    def groups(self, labels: Labels, number: int) -> dict[str, np.ndarray]:
        """Masks of its weights under their names for ArviZ. It is the `number`th of its kind, from 1."""
        return {}

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        """Its dynamics under their names for ArviZ."""
        return {}

    def sites(self, outlook: Named) -> Named:
        """The user's own parameters, in the user's units."""
        return {}

    def check(self, place: schema.Place) -> None:
        """What a saved one must satisfy, besides its fields' own kinds."""


def taken(outlook: Named, count: int, draws: np.ndarray) -> Named:
    """Some of `count` draws."""
    return {name: values[draws] if len(values) == count else values for name, values in outlook.items()}
