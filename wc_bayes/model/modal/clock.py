"""A clock that other inputs speed up, as an oven speeds up ageing."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.modal.positions import N_TERMS, positions, smooth_terms
from wc_bayes.model.rings import EDGE

# The most, in logs, that a clock may be sped up or slowed down.
FASTEST = 60.0


class Clock(NamedTuple):
    """It reads t^power exp(r), where t is the time along `input` and r is a smooth function of each stress.

    A straight r in a stress's logarithm is a power law, and Arrhenius's law lies between that and a plain straight r.

    Attributes:
        start: The time at the lower edge of the data, in ranges.
        stresses, log_spans: The other inputs, each with its span as in `Rings`.
        rates: The log of the power, and then r's coefficients on each stress's `smooth_terms`.
        low, span: Of the training rows' readings.
    """

    input: Annotated[int, schema.Whole(indexes="inputs")]
    start: Annotated[float, schema.Number(low=0)]
    stresses: Annotated[np.ndarray, schema.Array("stresses", int, indexes="inputs")]
    log_spans: Annotated[np.ndarray, schema.Array("stresses", low=0, high=100)]
    rates: Annotated[np.ndarray, schema.Array("rates", low=-FASTEST, high=FASTEST)]
    low: Annotated[float, schema.Number()] = 0.0
    span: Annotated[float, schema.Number(low=schema.POSITIVE)] = 1.0

    @property
    def power(self) -> float:
        return float(np.exp(self.rates[0]))

    def time(self, u: np.ndarray) -> np.ndarray:
        return (u[:, self.input] + EDGE + self.start) / (1 + self.start)

    def terms(self, u: np.ndarray) -> np.ndarray:
        """(rows, rates): the change in the log of the reading with each."""
        stressed = map(smooth_terms, positions(u[:, self.stresses], self.log_spans).T)
        return np.column_stack([self.power * np.log(np.abs(self.time(u)) + 1e-300), *stressed])

    def readings(self, u: np.ndarray) -> np.ndarray:
        terms = self.terms(u)
        return np.sign(self.time(u)) * np.exp(np.minimum(terms[:, 0] + terms[:, 1:] @ self.rates[1:], FASTEST))

    def positions(self, u: np.ndarray, readings: np.ndarray | None = None) -> np.ndarray:
        """`readings` saves computing them again."""
        return ((self.readings(u) if readings is None else readings) - self.low) / self.span - EDGE

    def spanning(self, u: np.ndarray) -> "Clock":
        """With these rows between the edges."""
        readings = self.readings(u)
        return self._replace(low=float(readings.min()), span=max(float(np.ptp(readings)), 1e-300))

    def retimed(self, u: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The rows at the times at which this clock reads what one with those `rates` does."""
        other, moved = self._replace(rates=rates).readings(u), u.copy()
        log_time = (np.log(np.abs(other) + 1e-300) - self.terms(u)[:, 1:] @ self.rates[1:]) / self.power
        time = np.sign(other) * np.exp(np.minimum(log_time, 600))
        moved[:, self.input] = time * (1 + self.start) - self.start - EDGE
        return moved

    def check(self, place: schema.Place) -> None:
        place.bind("rates", 1 + N_TERMS * len(self.stresses))


Clocked = Annotated[Clock | None, schema.Nullable(schema.Record.of(Clock))]
