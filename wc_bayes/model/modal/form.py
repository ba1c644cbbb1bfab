"""A form: parts that add up to a curve, the noise around it, and a link to the target."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.noise import KNOTS, Noise
from wc_bayes.model.modal.parts.base import Named, Part
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.local import LocalPart, Touched
from wc_bayes.model.modal.sums import Sums, Weighted, row_blocks
from wc_bayes.model.rings import EDGE, Observed, Points

P = TypeVar("P", bound=Part)

# The dynamics start with the log size of the noise. Each part's follow in turn, and then the form's `doubt`.
NOISE = 0


@dataclass(frozen=True, eq=False)
class Form:
    """It alone knows where each part's weights and dynamics lie.

    `days` has the local times at both edges of each input that holds dates, and otherwise zeros.

    The sums hold some sizes at their best values: the noise's at each knot, and then those of any local part. Each
    column of `doubt` is what one more of the dynamics, a standard normal, adds to them, as a share.
    """

    parts: tuple[Part, ...]
    noise: Noise
    link: Warp
    days: np.ndarray
    doubt: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def all(self, kind: type[P]) -> list[P]:
        return [part for part in self.parts if isinstance(part, kind)]

    def first(self, kind: type[P]) -> P | None:
        return next(iter(self.all(kind)), None)

    def chain_along(self, input: int) -> Chain:
        return next(chain for chain in self.all(Chain) if chain.rings.input == input)

    def numbered(self) -> Iterator[tuple[Part, int]]:
        """Each part, with its number among those of its kind, from 1."""
        seen = Counter[type]()
        for part in self.parts:
            seen[type(part)] += 1
            yield part, seen[type(part)]

    def adding(self, *parts: Part) -> "Form":
        return replace(self, parts=(*self.parts, *parts))

    def without(self, *parts: Part) -> "Form":
        return replace(self, parts=tuple(part for part in self.parts if part not in parts))

    def swapping(self, old: Part, new: Part) -> "Form":
        return replace(self, parts=tuple(new if part is old else part for part in self.parts))

    def with_trend(self, trend: str) -> "Form":
        parts = (replace(part, trend=trend) if isinstance(part, Chain) else part for part in self.parts)
        return replace(self, parts=tuple(parts))

    @cached_property
    def foreseen(self) -> "Form":
        return replace(self, parts=tuple(part.foreseen() for part in self.parts))

    @cached_property
    def n_weights(self) -> int:
        return sum(part.size for part in self.parts)

    def weights_of(self, part: Part) -> slice:
        return self._weights[part]

    @cached_property
    def priors(self) -> list[str]:
        """The name of the prior of each of the dynamics."""
        own = [prior for part in self.parts for prior in part.priors.values()]
        return ["noise", *own, *["standard"] * self.doubt.shape[1]]

    @cached_property
    def keys(self) -> list[tuple[str, int, str]]:
        """What each of the dynamics is, so that a like form can start from it."""
        seen, found = Counter[str](), [("", 0, "noise")]
        for part in self.parts:
            seen[part.key] += 1
            found += [(part.key, seen[part.key], name) for name in part.priors]
        return found + [("", at, "doubt") for at in range(self.doubt.shape[1])]

    def slots(self, part: Part) -> dict[str, int]:
        """Where a part's dynamics lie."""
        return self._slots[part]

    def dynamics_of(self, part: Part, dynamics: np.ndarray) -> Named:
        return {name: dynamics[..., at] for name, at in self._slots[part].items()}

    def resized(self, dynamics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(draws, sizes): the factors on the noise's sizes and on the local part's, each with the mean square 1.

        An sd's likelihood is symmetric about zero, so a size is Gaussian as it is, and its sign is dropped.
        """
        end, local = len(self.priors), self.first(LocalPart)
        doubt = self.doubt if self.doubt.size else np.zeros((len(KNOTS) + (local.n_sizes if local else 0), 0))
        factors = np.abs(1 + dynamics[:, end - doubt.shape[1] : end] @ doubt.T) / np.sqrt(1 + np.sum(doubt**2, axis=1))
        return factors[:, : len(KNOTS)], factors[:, len(KNOTS) :]

    def known(self, dynamics: np.ndarray) -> np.ndarray:
        """(draws, weights): their prior mean."""
        found = np.zeros((len(dynamics), self.n_weights))
        for part in self.parts:
            found[:, self._weights[part]] = part.known(self.dynamics_of(part, dynamics))
        return found

    def outer_columns(self) -> np.ndarray:
        """The weights that a row needs when it lies past the data in every input."""
        return np.concatenate([self._weights[part].start + part.outer() for part in self.parts])

    def probe(self, u: np.ndarray) -> Points:
        """Rows at these values, with no category's offset, of a unit that was never seen."""
        features = sum(part.n_features for part in self.parts)
        clock, local = self.days[:, 0] + (u + EDGE) * np.diff(self.days)[:, 0], self.first(LocalPart)
        return Points(u, np.zeros((len(u), features)), clock, np.full(len(u), local.shape[0] if local else 0))

    def design(self, points: Points) -> np.ndarray:
        """(rows, weights). A row past the data needs the parts' roll-outs too."""
        return np.hstack([part.columns(points) for part in self.parts])

    def curve(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """The design matrix times the weights, (..., weights), a block of rows at a time."""
        return np.concatenate([weights @ self.design(points.take(rows)).T for rows in row_blocks(len(points.u))], -1)

    def baseline(self, points: Points) -> np.ndarray | float:
        return sum(part.baseline(points) for part in self.parts)

    def weigh(self, rows: Observed) -> Weighted:
        z = rows.y[:, 0]
        log_slope = -np.log(self.link.slope(z))
        burst, cost = local.disturbance(rows.points) if (local := self.first(LocalPart)) else (0.0, 0.0)
        log_size = self.noise.log_size(rows.points, log_slope) + burst
        y, precision = self.link.standardise(z) - self.baseline(rows.points), np.exp(-2 * log_size)
        return Weighted(rows.points, y, rows.weight, precision, log_slope - log_size - cost)

    def summarise(self, rows: Weighted, design: np.ndarray | None = None) -> Sums:
        """`design` saves computing the rows' design matrix again."""
        local, size, weight = self.first(LocalPart), self.n_weights, rows.weight * rows.precision
        groups, places = (0, 0) if local is None else local.shape
        both, by_group = np.zeros((size + 1, size + 1)), np.zeros((groups * places, places + size + 1))
        for block in row_blocks(len(weight)):
            points, root = rows.points.take(block), np.sqrt(weight[block, None])
            matrix = np.column_stack([self.design(points) if design is None else design[block], rows.y[block]])
            matrix *= root
            both += matrix.T @ matrix
            if local is not None:
                touched = local.touched(points, self.noise)
                cells, products = _local_products(touched._replace(values=touched.values * root), places, matrix)
                by_group[cells] += products
        zz, zx, zy = np.split(by_group.reshape(groups, places, places + size + 1), [places, -1], axis=-1)
        yy = float(both[-1, -1] + np.sum(weight * rows.scatter))
        count, log_slope = float(rows.weight.sum()), float(rows.weight @ rows.log_slope)
        return Sums(count, log_slope, both[:-1, :-1], both[:-1, -1], yy, zz, zx, zy[..., 0])

    @cached_property
    def _weights(self) -> dict[Part, slice]:
        ends = itertools.pairwise(itertools.accumulate((part.size for part in self.parts), initial=0))
        return {part: slice(*pair) for part, pair in zip(self.parts, ends, strict=True)}

    @cached_property
    def _slots(self) -> dict[Part, dict[str, int]]:
        places = itertools.count(NOISE + 1)
        return {part: {name: next(places) for name in part.priors} for part in self.parts}


def _local_products(touched: Touched, places: int, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The local weights that these rows touch, and Z'[Z, matrix] for each."""
    order, own = np.arange(len(matrix))[:, None], np.zeros((len(matrix), places))
    own[order, touched.places] = touched.values
    cells, which = np.unique(touched.group[:, None] * places + touched.places, return_inverse=True)
    if places == 1 and len(cells) == len(matrix):
        return cells[which.ravel()], touched.values * np.hstack([own, matrix])
    entries = touched.values.ravel(), (which.ravel(), order.repeat(touched.places.shape[1]))
    return cells, sparse.csr_array(entries, (len(cells), len(matrix))) @ np.hstack([own, matrix])
