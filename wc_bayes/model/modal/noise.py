"""How a reading scatters around the curve: the size of the noise at each row, and its shape."""

from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import GAUSSIAN, NoiseShape
from wc_bayes.model.modal.clock import Clocked
from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.positions import KNOTS, positions
from wc_bayes.model.modal.timetable import Timetable
from wc_bayes.model.rings import EDGE, Points

FLAT = np.zeros(len(KNOTS))
# The profile is a constant plus multiples of these patterns at the knots.
PROFILE_TERMS = {
    "tilt": KNOTS,
    "bowl": 2 * np.abs(KNOTS) - 0.5,
    "odd ripple": np.array([-1, 2, 0, -2, 1]),
    "even ripple": np.array([1, -2, 2, -2, 1]),
}
PROFILE_BASIS = np.array([np.ones(len(KNOTS)), *PROFILE_TERMS.values()])
# The distance, in ranges, over which the noise takes on its size beyond the data.
SETTLING = 0.15


class Noise(NamedTuple):
    """The hyperparameter `noise` is its typical sd, and these fields are relative to that.

    Attributes:
        axis: The line in the inputs' positions, constant last, along which it changes.
        log_spans: For those positions, as in `Rings`.
        profile, bars: Its log size at the knots, and that of a typical error bar there.
        follow: The log size of the innovations is this times the profile.
        rare: Whether one of its shape's kinds is too rare for each of a few draws to take just one.
        clock: If there is one, the noise changes along it, in place of the axis.
    """

    axis: Annotated[np.ndarray, schema.Array("noise_terms")]
    log_spans: Annotated[np.ndarray, schema.Array("inputs", low=0, high=100)]
    profile: Annotated[np.ndarray, schema.Array("5", low=-50, high=50)] = FLAT
    bars: Annotated[np.ndarray, schema.Array("5")] = FLAT
    follow: Annotated[float, schema.Number(0, 1)] = 0.0
    shape: Annotated[NoiseShape, schema.Record.of(NoiseShape)] = GAUSSIAN
    rare: Annotated[bool, schema.Flag()] = False
    timetable: Annotated[Timetable | None, schema.Nullable(schema.Record.of(Timetable))] = None
    clock: Clocked = None

    @property
    def innovation_profile(self) -> np.ndarray:
        return self.follow * self.profile

    def position(self, u: np.ndarray) -> np.ndarray:
        return self.clock.positions(u) if self.clock else positions(u, self.log_spans) @ self.axis[:-1] + self.axis[-1]

    def by_timetable(self, points: Points) -> np.ndarray:
        """What the hour and the weekday add to its log size."""
        return (
            np.zeros(len(points.u)) if self.timetable is None else self.timetable.log_size[self.timetable.cells(points)]
        )

    def is_open(self, points: Points) -> np.ndarray:
        return np.ones(len(points.u), bool) if self.timetable is None else ~self.timetable.closed(points)

    def log_size(self, points: Points, log_slope: np.ndarray) -> np.ndarray:
        """At rows inside the data. `log_slope` takes an error bar to the form's scale."""
        found = np.interp(self.position(points.u), KNOTS, self.profile) + self.by_timetable(points)
        return found if points.sigma is None else found + self._of_bars(points.sigma, log_slope)

    def forecast_state(self, sd: np.ndarray, factors: np.ndarray, future: Named) -> Named:
        """For draws of its typical `sd`, and of `factors` on that at the knots.

        `knots` has its log sd there, and `least` a variance that is added. Past the data, the log goes on changing for
        `horizon` ranges, and takes on a further `change`.
        """
        return {
            "sd": sd[:, None],
            "knots": np.log(sd[:, None] * factors + 1e-300) + self.profile + self.bars - self.bars.mean(),
            "least": np.zeros((1, 1)),
            "horizon": np.exp(future["noise_horizon"])[:, None],
            "change": future["noise_change"][:, None],
        }

    def variance(self, state: Named, points: Points, log_slope: np.ndarray | float = 0.0) -> np.ndarray:
        """(draws, rows). A row without an error bar has a typical one."""
        position, knots, horizon = self.position(points.u), state["knots"], state["horizon"]
        inside, width = np.clip(position, -EDGE, EDGE), KNOTS[1] - KNOTS[0]
        left = np.minimum((inside + EDGE) // width, len(KNOTS) - 2).astype(int)
        along = inside - KNOTS[left] + horizon * np.tanh((position - inside) / horizon)
        if points.sigma is not None:
            knots = knots - self.bars + self.bars.mean()
        log_sd = knots[:, left] + np.diff(knots)[:, left] / width * along + self.by_timetable(points)
        if points.sigma is not None:
            log_sd += self._of_bars(points.sigma, log_slope)
        past = np.maximum(np.abs(points.u).max(axis=1) - EDGE, 0)
        return state["least"] + np.exp(2 * np.minimum(log_sd + state["change"] * np.tanh(past / SETTLING), 50))

    def quantities(self, state: Named) -> Named:
        knots = state["knots"]
        return {"noise": np.exp(knots[:, len(KNOTS) // 2]), "noise_slope": knots[:, -1] - knots[:, 0]}

    def check(self, place: schema.Place) -> None:
        place.bind("noise_terms", place.lengths["inputs"] + 1)

    def _of_bars(self, sigma: np.ndarray, log_slope: np.ndarray | float) -> np.ndarray:
        return np.clip(np.log(sigma) + log_slope - self.bars.mean(), -20, 20)
