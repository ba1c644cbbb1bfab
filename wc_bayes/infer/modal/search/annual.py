"""Dates that stand out in every year of a daily series, which autoregressive terms would take for unrelated bursts."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.loop import Proposal
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.residuals import running_median
from wc_bayes.model.modal.bases import YearDays
from wc_bayes.model.modal.calendar import dates_of_year
from wc_bayes.model.modal.parts.effects import Effect

SPECIAL_DATES = "dates that stand out"
# A row departs from the median of this many days around it.
WINDOW = 35
# A date is tried if most years agree that it departs by this many standard errors. Each costs so many nats.
STANDING_OUT, DATE_COST = 4.0, 1.0


def special_dates(fit: PreliminaryFit) -> Iterator[Proposal]:
    spec, order = fit.spec, fit.order
    daily = spec.high_frequency and spec.frequencies is None and 0.9 < spec.step_days < 1.5
    if not daily or spec.n_units or spec.years < 1 or n_special_dates(fit):
        return
    left = (fit.weighted.y - fit.design @ fit.residuals.mean)[order]
    left -= running_median(left, WINDOW)
    dates = dates_of_year(fit.rows.points.days(spec.lead))[order]
    sd = stats.median_abs_deviation(left, scale="normal")
    found = np.array([date for date in np.unique(dates) if agreed(left[dates == date]) > STANDING_OUT * sd], int)
    if len(found):
        season = "year" * any(cycle.clock == "year" for cycle in fit.form.cycles)
        part = Effect((YearDays(spec.lead, found),), SPECIAL_DATES, "holiday", season)
        trial = fit.refit(fit.form.adding(part))
        # The bursts that stood in for them take a round or two to go.
        for _ in range(2):
            yield Proposal(trial := with_noise(trial), DATE_COST * len(found))


def n_special_dates(fit: PreliminaryFit) -> int:
    return sum(part.size for part in fit.form.effects if part.label.name == SPECIAL_DATES)


def agreed(departures: np.ndarray) -> float:
    """How far more than half of the years go one way, times the root of their number. One year says nothing."""
    ordered, count = np.sort(departures), len(departures)
    return float(max(ordered[(count - 1) // 2], -ordered[count // 2]) * np.sqrt(count) * (count > 1))
