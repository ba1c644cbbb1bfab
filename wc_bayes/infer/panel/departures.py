"""How far each row lies from the same time in the weeks around it. That needs no fit, and sees inside a wide ring."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from wc_bayes.infer.modal.search.annual import STANDING_OUT, agreed
from wc_bayes.infer.panel import by_series
from wc_bayes.model.modal.calendar import YEAR, dates_of_year
from wc_bayes.model.panel.rings import DateRings

WEEKS = np.array([-3, -2, -1, 1, 2, 3])


class Departures(NamedTuple):
    """For each row: its `date` among the rings', and what is `usual` there, from which it lies `score` times `sd`."""

    date: np.ndarray
    usual: np.ndarray
    sd: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, rings: DateRings, series: np.ndarray, u: np.ndarray, y: np.ndarray) -> "Departures":
        """For rows in order of series and date. A series that seldom changes has the scores 0."""
        date, count = rings.nearest(u), series.max() + 1
        keys = series * 2.0**32 + np.round(rings.days[date] / rings.step_days)
        around = []
        for shift in WEEKS * max(round(7 / rings.step_days), 1):
            other = np.searchsorted(keys, keys + shift).clip(0, len(keys) - 1)
            around.append(np.where(keys[other] == keys + shift, y[other], np.nan))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            usual = np.nanmedian(around, axis=0)
        usual = np.where(np.isnan(around).sum(axis=0) > len(WEEKS) / 2, y, usual)
        # The upper quartile of a normal's size is 1.15 sds. Unlike the median, it is seldom zero for small counts.
        sd = by_series.quantiles(series, np.abs(y - usual), count, [0.75])[0, series] / 1.15
        return cls(date, usual, sd, (y - usual) / np.where(sd > 0, sd, np.inf))

    def special_dates(self, rings: DateRings) -> np.ndarray:
        """The dates of a daily panel, such as 1225, on which its series stand out in most years."""
        if not (0.5 < rings.step_days < 1.5 and np.ptp(rings.days) > YEAR):
            return np.zeros(0, int)
        rows = np.bincount(self.date, minlength=len(rings.days))
        together = (np.bincount(self.date, self.score, len(rows)) / np.sqrt(np.maximum(rows, 1)))[rows > 0]
        dates, sd = dates_of_year(rings.days[rows > 0]), stats.median_abs_deviation(together, scale="normal")
        return np.array(
            [one for one in np.unique(dates) if agreed(together[dates == one]) > STANDING_OUT * sd > 0], int
        )
