"""The rings that all of a panel's series share: one for each of the latest dates, and wider ones before those."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from wc_bayes import schema
from wc_bayes.model.modal.parts.base import Input
from wc_bayes.model.panel.terms import SHOCK, STATIONARY, Loaded, Term
from wc_bayes.model.rings import Points


class DateRings(NamedTuple):
    """A series is observed by its mean in each ring.

    Attributes:
        step: The usual gap between two dates, in u.
        u, days, ring: For each date in turn: where it lies, its local time, and its ring.
    """

    input: Input
    step: Annotated[float, schema.Number(low=schema.POSITIVE)]
    u: Annotated[np.ndarray, schema.Array("panel_dates")]
    days: Annotated[np.ndarray, schema.Array("panel_dates")]
    ring: Annotated[np.ndarray, schema.Array("panel_dates", int, low=0)]

    @property
    def sizes(self) -> np.ndarray:
        """The number of dates in each ring."""
        return np.bincount(self.ring)

    @property
    def times(self) -> np.ndarray:
        """That of each ring's middle."""
        return np.bincount(self.ring, self.time(self.u)) / self.sizes

    @property
    def step_days(self) -> float:
        return float(self.step * np.ptp(self.days) / np.ptp(self.u))

    def time(self, u: np.ndarray) -> np.ndarray:
        return u - self.u[-1]

    def nearest(self, u: np.ndarray) -> np.ndarray:
        """The number of the date that is nearest to each value."""
        return np.searchsorted((self.u[1:] + self.u[:-1]) / 2, u)

    def own_ring(self, u: np.ndarray) -> np.ndarray:
        """The ring of each value that lies on a date with a ring to itself, and -1 for the others."""
        date = self.nearest(u)
        is_own = (np.abs(u - self.u[date]) < self.step / 2) & (self.sizes[self.ring[date]] == 1)
        return np.where(is_own, self.ring[date], -1)

    def dates(self, n_inputs: int) -> Points:
        u, clock = np.zeros((2, len(self.u), n_inputs))
        u[:, self.input], clock[:, self.input] = self.u, self.days
        return Points(u, np.zeros((len(u), 0)), clock)

    def means(self, values: np.ndarray) -> np.ndarray:
        """From a row for each date to a row for each ring."""
        return sparse.csr_array((1 / self.sizes[self.ring], (self.ring, np.arange(len(self.ring))))) @ values

    def loaded(self, term: Term) -> Loaded:
        """The term's mean over each ring. What moves within a ring averages out in part."""
        columns, sizes = self.means(term.columns(self.dates(self.input + 1))), self.sizes
        if term.kind == SHOCK:
            return Loaded(self.times, columns / np.sqrt(sizes[:, None]))
        if term.kind == STATIONARY and term.rate:
            lags = np.arange(sizes.max())
            pairs = np.maximum(sizes[:, None] - lags, 0) * np.where(lags, 2, 1)
            columns *= np.sqrt(pairs @ np.exp(-term.rate * self.step * lags))[:, None] / sizes[:, None]
        return Loaded(self.times, columns)

    def at(self, term: Term, points: Points) -> Loaded:
        """The term at some rows. Only a date with its own ring has a shock that the fit saw; any other's is noise."""
        u = points.u[:, self.input]
        if term.kind != SHOCK:
            return Loaded(self.time(u), term.columns(points))
        ring = self.own_ring(u)
        return Loaded(self.times[ring], 1.0 * (ring >= 0)[:, None])

    def check(self, place: schema.Place) -> None:
        place.require(len(self.u) > 1 and (np.diff(self.u) > 0).all(), "have rising dates")
        place.require(self.ring[0] == 0 and np.isin(np.diff(self.ring), (0, 1)).all(), "have its rings in order")
        place.bind("panel_rings", int(self.ring[-1]) + 1)
