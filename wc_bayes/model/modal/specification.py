"""What is fixed before the search: the user's settings and columns, as plain numbers."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import MONTHLY, YEAR
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.trends.base import Trend
from wc_bayes.model.rings import Observed

CLOCKED_TRENDS = [one for one in TRENDS.values() if one.one and one.logged and one.plain and one.clocked]
# A series has a ring for each step, up to this many.
SERIES_RINGS = 126
# The sample holds at least this many of the latest rows, with none left out between them.
LATEST = 1000
# A change of slope lasts about a quarter of the range; in a long series of dates, about three years.
REVERSION, SLOPE_YEARS, FASTEST_REVERSION = 4.0, 3.0, 12.0


class Specification(NamedTuple):
    """None leaves a choice to the data.

    Attributes:
        anchors, log_spans: For each input, as in `LocalTrend` and `Rings`. A log span of 0 offers no logarithm.
        starts: For each input, how far its lowest value lies above zero, in ranges; 0 where zero means nothing.
        days: As in `Form`.
        n_tilts, n_offsets: The features: radial rings' inputs, and then the levels of categories.
        n_rows: All the rows, of which the search sees a sample.
        zeros: For each output, where zero lies on the standardised scale; NaN where no logarithm is offered.
        lead: The input along which the rows follow each other, and a fleet's units differ.
        fixed_inputs, fixed_features: Those that never change within a unit. Such inputs are drivers.
        timed: Whether that is a date or a duration, with about one row at each time. Other inputs are then drivers.
        irregular: Whether the output in hand is plainly more than a smooth curve along it.
        step, step_days: The usual gap between the latest rows along it, in u, and in days if it is a time.
        holidays: Each as its own kind.
        monotone: Whether the curve was declared to be so along the leading input.
        frequencies: Pairs of an input and its cycles per range.
        noise: For each output, the sd of the noise on the standardised scale, or the factor on its error bars.
        known_noise: The log of the noise's sd, where the rows' variances are known multiples of its square.
        likelihood: That of the output in hand.
        formula: The user's, in place of the intercept and the trend, with the link to the scale of its residuals.
        censored: For each output, the two limits on the standardised scale, if any reading is at one.
    """

    anchors: np.ndarray
    log_spans: np.ndarray
    days: np.ndarray
    n_tilts: int
    n_offsets: int
    n_rows: int
    zeros: np.ndarray
    starts: np.ndarray
    n_units: int = 0
    lead: int = 0
    fixed_inputs: tuple[int, ...] = ()
    fixed_features: tuple[int, ...] = ()
    timed: bool = False
    irregular: bool = False
    step: float = 1.0
    step_days: float = 0.0
    holidays: Dates | None = None
    n_rings: int | None = None
    trend: str | None = None
    frequencies: list[tuple[int, float]] | None = None
    monotone: bool = False
    beta: float = 0.0
    noise: np.ndarray | None = None
    known_noise: float | None = None
    likelihood: Likelihood = Likelihood()
    censored: np.ndarray | None = None
    formula: tuple[FormulaTrend, Warp] | None = None

    def output(self, at: int) -> "Specification":
        """For that output alone."""
        noise, censored = (None if values is None else values[[at]] for values in (self.noise, self.censored))
        return self._replace(zeros=self.zeros[[at]], noise=noise, censored=censored)

    def noise_of(self, form: Form) -> float | None:
        """The log of the noise's typical sd on a form's scale, if that is known. This must be for one output."""
        return self.known_noise if self.noise is None else float(np.log(self.noise[0]) + form.noise.bars.mean())

    def for_search(self, rows: Observed) -> Observed:
        """As the likelihood gives them. That smooths small counts, which must not pass for a formula's misfit."""
        found = self.likelihood.for_search(rows)
        if self.formula is None or not self.likelihood.known_scale:
            return found
        part, link = self.formula
        baseline = part.baseline(rows.points)
        smoothed = self.likelihood.smoothed(part.zero + part.unit * baseline, rows.points)
        return found._replace(
            y=link.restore(link.standardise(found.y) + (baseline - link.standardise(smoothed))[:, None])
        )

    @property
    def years(self) -> float:
        return float(np.ptp(self.days[self.lead])) / YEAR

    @property
    def reversion(self) -> float:
        return float(np.clip(self.years / SLOPE_YEARS, REVERSION, FASTEST_REVERSION))

    @property
    def with_rings(self) -> list[int]:
        """The inputs that have a local trend."""
        return [self.lead] if self.timed else [at for at in range(len(self.anchors)) if at not in self.fixed_inputs]

    @property
    def drivers(self) -> list[int]:
        return [at for at in range(len(self.anchors)) if at not in self.with_rings]

    def stresses_beside(self, time: int) -> list[int]:
        """The inputs that may set the pace of a clock along this one."""
        return list(self.fixed_inputs) or [at for at in range(len(self.anchors)) if at != time]

    @property
    def high_frequency(self) -> bool:
        """Whether the rows are times, finer than months, and either `irregular` or too many for a ring each."""
        return bool(self.timed and self.step_days < MONTHLY and (self.irregular or self.n_rows > SERIES_RINGS + 1))

    @property
    def trends(self) -> list[Trend]:
        """Those that are offered."""
        several = len(self.with_rings) > 1
        possible = [trend for trend in TRENDS.values() if (trend.several if several else trend.one)]
        return [trend for trend in possible if self.trend in (None, trend.setting, trend.name)]

    def trends_for(self, form: Form) -> list[Trend]:
        """A clock has one curve, whatever the inputs are."""
        if form.noise.clock:
            return CLOCKED_TRENDS
        found = [trend for trend in self.trends if trend.logged or not (form.noise.log_spans.any() or form.link.bends)]
        return [trend for trend in found if trend.plain or form.link.logged or self.trend]
