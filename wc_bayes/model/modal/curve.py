"""The curve at some rows, for draws of one form's hyperparameters: as Gaussians, or as joint paths."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.local import Added, AtRows, Solved
from wc_bayes.model.modal.parts.base import Named, Transition, taken
from wc_bayes.model.modal.statistics import BLOCK_ROWS
from wc_bayes.model.rings import Points

# Numbers in one block of coefficients, (draws, weights, rows).
BLOCK_SIZE = 2**18


class Conditional(NamedTuple):
    """The Gaussian over the ring weights, for those `draws` that are of one form.

    Attributes:
        summed: The form as its statistics have it. Conditionals with the same one have the same design matrix.
        link, noise, states: For each draw: the link, and the forecast state of the noise and of each part.
        covariance: Among the `columns` only.
        local: The weights of any local block, given these.
        shift: What a formula's departure from its reference amounts to at the training rows, as weights.
    """

    draws: np.ndarray
    form: Form
    summed: Form
    link: Warp
    noise: Named
    states: dict[object, Named]
    mean: np.ndarray
    columns: np.ndarray
    covariance: np.ndarray
    local: Solved | None = None
    shift: np.ndarray | None = None

    def shifted(self, weights: np.ndarray, which: np.ndarray) -> np.ndarray:
        """These weights of the draws `which`, as the local block takes them."""
        return weights if self.shift is None else weights + self.shift[which]

    def each(self) -> Iterator["Conditional"]:
        """One for each draw. Under a clock, each draw sees the rows at times of its own."""
        for one in np.arange(len(self.draws))[:, None]:
            yield self._replace(
                draws=self.draws[one],
                link=self.link._replace(knee=np.asarray(self.link.knee)[one]),
                noise=taken(self.noise, len(self.draws), one),
                states={part: self.state_of(part, one) for part in self.states},
                mean=self.mean[one],
                covariance=self.covariance[one],
            )

    def state_of(self, part: object, draws: np.ndarray | None = None) -> Named:
        return self.states[part] if draws is None else taken(self.states[part], len(self.mean), draws)

    def transitions(self, points: Points, draws: np.ndarray | None = None) -> Iterator[Transition]:
        """Those of all the parts, with their columns among all the weights."""
        for part in self.form.parts:
            for one in part.transitions(self.state_of(part, draws), points):
                yield one._replace(columns=self.form.weights_of(part).start + one.columns)

    def innovations(self, points: Points, draws: np.ndarray | None = None) -> Iterator[Innovations]:
        along = (self.form.per_unit.input,) if self.form.per_unit else None
        for part in self.form.parts:
            for one in part.innovations(self.state_of(part, draws), points):
                placed = one._replace(column=self.form.weights_of(part).start + one.column)
                yield self.form.by_unit(placed, points) if part.label.inputs == along else placed


class Rows:
    """Some rows, with what the conditionals of one regression all need of them."""

    def __init__(self, given: Conditional, points: Points) -> None:
        self.form, self.solved, self.points = given.summed.for_prediction, given.local, points

    @cached_property
    def design(self) -> np.ndarray:
        return self.form.design(self.points)

    @cached_property
    def local(self) -> AtRows | None:
        return self.solved.at(self.points) if self.solved else None

    @cached_property
    def lasting_local(self) -> AtRows | None:
        return self.solved.at(self.points, lasting=True) if self.solved else None

    def fitted_local(self, given: Conditional) -> Added:
        """What the local block adds to training rows, for each draw."""
        mean, gain, variance, _ = self._as_fitted
        mean = mean + (self.form.lines.baseline(self.points) if self.form.lines else 0.0)
        return Added(np.tile(mean, (len(given.mean), 1)), gain, given.noise["sd"] ** 2 * variance)

    @cached_property
    def _as_fitted(self) -> Added:
        assert self.solved is not None
        return self.solved.as_fitted(self.points)


class RowCache:
    """The `Rows` of some points for any conditional, made once for each regression."""

    def __init__(self, points: Points) -> None:
        self.points, self._known = points, dict[Form, Rows]()

    def __getitem__(self, given: Conditional) -> Rows:
        if pace := given.form.pace:
            moved = pace.clock.retimed(self.points.u, given.states[pace]["rates"][0])
            return Rows(given, self.points._replace(u=moved, unmoved=self.points.u, reading=pace.clock.readings(moved)))
        return self.unmoved(given)

    def unmoved(self, given: Conditional) -> Rows:
        """At their own times, whatever the rates of a clock are."""
        return self._known.setdefault(given.summed, Rows(given, self.points))


def gaussians(given: Conditional, rows: Rows, *, as_fitted: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, (draws, rows).

    Each row is c'w plus innovations still to come, so its variance is c' Cov c plus theirs. The likelihood of a
    training row knows nothing of any innovations between two borders, and `as_fitted` leaves those out.
    """
    nothing = np.zeros((2, len(given.mean), len(rows.points.u)))
    local = Added(nothing[0], np.zeros(1), nothing[1])
    if rows.solved:
        local = rows.local.added(given) if rows.local and not as_fitted else rows.fitted_local(given)
    mean, variance, matrix, by_draw = local.mean, local.variance, rows.design - local.gain, []
    if rows.solved and given.shift is not None:
        mean = mean - given.shift @ local.gain.T - sum(one * (given.shift @ gain.T) for one, gain in local.varying)
    for one in () if as_fitted else given.innovations(rows.points):
        variance[:, one.rows] += one.variance()
    for step in given.transitions(rows.points):
        if step.coefficients.ndim == 2:
            matrix[step.rows[:, None], step.columns] += step.coefficients.T
        else:
            by_draw.append(step)
    used = np.unique(np.concatenate([np.flatnonzero(matrix.any(axis=0)), *(step.columns for step in by_draw)]))
    # Picking most of a covariance's rows takes longer than multiplying by the zeros.
    whole = bool(local.varying) or 2 * len(used) > len(given.columns)
    used = given.columns if whole else used
    places, shared = np.searchsorted(given.columns, used), matrix.T[None, used]
    count = max(BLOCK_SIZE // max(shared.size, 1), 1)
    for draws in (slice(start, start + count) for start in range(0, len(mean), count)):
        coefficients = np.repeat(shared, len(mean[draws]), axis=0) if by_draw else shared
        for own, columns, values in by_draw:
            coefficients[:, np.searchsorted(used, columns)[:, None], own] += values[draws]
        for multiples, gain in local.varying:
            coefficients = coefficients - multiples[draws, None] * gain.T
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
    copies: int = 1,
) -> np.ndarray:
    """(paths, rows), each from one of the draws `which` and its `weights`. Without a generator, innovations are zero.

    With the mask `wanted`, only what those weights and their innovations add, and nothing of a local block. The rows
    of a new unit may stand for so many `copies` of it, whose rows then follow each other.
    """
    mask, points = np.ones(weights.shape[1], bool) if wanted is None else wanted, rows.points
    weights = weights * mask
    # The design of a few rows is kept for the next conditional. That of many is made a block at a time.
    curve = weights @ rows.design.T if len(points.u) <= BLOCK_ROWS else given.form.curve(points, weights)
    distinct, back = np.unique(which, return_inverse=True)
    for own, columns, coefficients in given.transitions(points, distinct):
        if coefficients.ndim == 2:
            curve[:, own] += weights[:, columns] @ coefficients
        elif mask[columns].any():
            for at, one in enumerate(coefficients):
                curve[np.ix_(back == at, own)] += weights[back == at][:, columns] @ one
    if generator is None:
        return curve
    for innovations in given.innovations(points, which):
        if mask[innovations.column]:
            curve[:, innovations.rows] += innovations.sample(generator)
    if wanted is None and rows.local is not None:
        own = rows.local.paths(given, which.repeat(copies), given.shifted(weights, which).repeat(copies, 0), generator)
        curve = (curve[:, None] + own.reshape(len(curve), copies, -1)).reshape(len(curve), -1)
    return curve


def copies_of(form: Form, points: Points) -> int:
    """How many new units have these rows in turn, if that is all that they are. They share all but their draws."""
    units = points.unit
    if units is None or len(units) < 2 or points.sigma is not None:
        return 1
    if not form.per_unit or form.formula or form.noise.timetable:
        return 1
    count = len(np.unique(units))
    if len(units) % count or units.min() < form.per_unit.count or np.ptp(units.reshape(count, -1), axis=1).any():
        return 1
    others = (one.reshape(count, -1) for one in points._replace(unit=None) if one is not None and one.size)
    return count if all((one == one[0]).all() for one in others) else 1
