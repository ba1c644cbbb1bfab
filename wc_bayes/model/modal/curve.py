"""The curve at some rows, for draws of one form's dynamics: as Gaussians, or as joint paths."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.base import Named, Part, RollOut, taken
from wc_bayes.model.modal.parts.local import Added, AtRows, Solved
from wc_bayes.model.rings import Points

# Numbers in one block of coefficients, (draws, weights, rows).
BLOCK_SIZE = 2**18


class Conditional(NamedTuple):
    """The smoother's Gaussian over the weights, for those `draws` that are of one form.

    Attributes:
        shared: The form with no trend in particular. Conditionals with the same one have the same design matrix.
        link, noise, outlooks: For each draw: the link, and the outlook of the noise and of each part.
        covariance: Among the `columns` only.
        local: The weights of any local part, given these.
        fitted: The parts as the sums have them, before any was made ready for a forecast.
        moves: Whether it is a lone draw, whose parts may move the rows.
    """

    draws: np.ndarray
    form: Form
    shared: Form
    link: Warp
    noise: Named
    outlooks: dict[Part, Named]
    mean: np.ndarray
    columns: np.ndarray
    covariance: np.ndarray
    local: Solved | None = None
    fitted: tuple[Part, ...] = ()
    moves: bool = False

    def each(self) -> Iterator["Conditional"]:
        count = len(self.draws)
        for one in np.arange(count)[:, None]:
            yield self._replace(
                draws=self.draws[one],
                link=self.link._replace(knee=np.asarray(self.link.knee)[one]),
                noise=taken(self.noise, count, one),
                outlooks={part: self.outlook_of(part, one) for part in self.outlooks},
                mean=self.mean[one],
                covariance=self.covariance[one],
                moves=True,
            )

    def outlook_of(self, part: Part, draws: np.ndarray | None = None) -> Named:
        return self.outlooks[part] if draws is None else taken(self.outlooks[part], len(self.mean), draws)

    def roll_outs(self, points: Points, draws: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, RollOut]]:
        """Each one that some of these rows need, with its columns among all the weights."""
        for part in self.form.parts:
            for roll_out in part.roll_outs(self.outlook_of(part, draws), points):
                yield self.form.weights_of(part).start + roll_out.columns, roll_out


class Rows:
    """Some rows, with what the conditionals that have one `shared` form all need of them."""

    def __init__(self, given: Conditional, points: Points) -> None:
        for part in given.form.parts if given.moves else ():
            points = part.moved(given.outlook_of(part), points)
        self.form, self.solved, self.points = given.shared, given.local, points

    @cached_property
    def design(self) -> np.ndarray:
        return self.form.design(self.points)

    @cached_property
    def local(self) -> AtRows | None:
        return None if self.solved is None else self.solved.at(self.points)

    def fitted_local(self, given: Conditional) -> Added:
        """What the local part adds to training rows, for each draw."""
        mean, gain, variance, _ = self._as_fitted
        return Added(np.tile(mean, (len(given.mean), 1)), gain, given.noise["size"] ** 2 * variance)

    @cached_property
    def _as_fitted(self) -> Added:
        assert self.solved is not None
        return self.solved.as_fitted(self.points)


def with_rows(conditionals: list[Conditional], points: Points) -> Iterator[tuple[Conditional, Rows]]:
    known: dict[Form, Rows] = {}
    return ((given, rows_for(given, points, known)) for given in conditionals)


def rows_for(given: Conditional, points: Points, known: dict[Form, Rows]) -> Rows:
    rows = Rows(given, points)
    return rows if given.moves else known.setdefault(given.shared, rows)


def gaussians(given: Conditional, rows: Rows, *, as_fitted: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, (draws, rows).

    Each row is c'w plus innovations still to come, so its variance is c' Cov c plus theirs. The likelihood of a
    training row knows nothing of any between two borders, and `as_fitted` leaves those out.
    """
    mean, variance = np.zeros((2, len(given.mean), len(rows.points.u)))
    matrix, varying, rolled = rows.design.copy(), None, []
    if rows.solved is not None:
        local = None if as_fitted else rows.local
        mean, gain, variance, varying = local.added(given) if local else rows.fitted_local(given)
        matrix -= gain
    for columns, roll_out in given.roll_outs(rows.points):
        variance[:, roll_out.rows] += 0 if as_fitted else roll_out.variance()
        values = roll_out.coefficients()
        if len(values) == 1:
            matrix[roll_out.rows[:, None], columns] += values[0].T
        else:
            rolled.append((columns, roll_out.rows, values))
    used = np.unique(np.concatenate([np.flatnonzero(matrix.any(axis=0)), *(columns for columns, _, _ in rolled)]))
    # Picking most of a covariance's rows takes longer than multiplying by the zeros.
    whole = varying is not None or 2 * len(used) > len(given.columns)
    used = given.columns if whole else used
    places, shared = np.searchsorted(given.columns, used), matrix.T[None, used]
    step = max(BLOCK_SIZE // max(shared.size, 1), 1)
    for draws in (slice(start, start + step) for start in range(0, len(mean), step)):
        coefficients = np.repeat(shared, len(mean[draws]), axis=0) if rolled else shared
        for columns, own, values in rolled:
            coefficients[:, np.searchsorted(used, columns)[:, None], own] += values[draws]
        if varying is not None:
            coefficients = coefficients - varying[0][draws, None] * varying[1].T
        mean[draws] += (given.mean[draws][:, None, used] @ coefficients)[:, 0]
        covariance = given.covariance[draws]
        spread = (covariance if whole else covariance[:, places[:, None], places]) @ coefficients
        variance[draws] += np.maximum(np.einsum("dwr,dwr->dr", spread, coefficients), 0)
    return mean, variance


def paths(
    given: Conditional,
    which: np.ndarray,
    weights: np.ndarray,
    rows: Rows,
    generator: np.random.Generator | None,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """(paths, rows), each from one of the draws `which` and its `weights`. Without a generator, innovations are zero.

    With the mask `wanted`, only what those weights and their modes add, and nothing of a local part.
    """
    mask, points = np.ones(weights.shape[1], bool) if wanted is None else wanted, rows.points
    weights = weights * mask
    curve, (distinct, back) = given.form.curve(points, weights), np.unique(which, return_inverse=True)
    for columns, roll_out in given.roll_outs(points, distinct):
        if mask[columns].any():
            values, states = roll_out.coefficients(), weights[:, columns]
            gained = np.empty((len(which), len(roll_out.rows)))
            for at, one in enumerate(values):
                own = back == at if len(values) > 1 else slice(None)
                gained[own] = states[own] @ one
            curve[:, roll_out.rows] += gained
    if generator is None:
        return curve
    for columns, roll_out in given.roll_outs(points, which):
        if mask[columns].any():
            curve[:, roll_out.rows] += roll_out.sample(generator, mask[columns])
    if wanted is None and rows.local is not None:
        curve += rows.local.paths(given, which, weights, generator)
    return curve
