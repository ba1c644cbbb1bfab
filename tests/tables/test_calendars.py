"""Dates go on by the calendar that they keep. The oracle is pandas' own."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from wc_bayes.model.modal.bases import Dates
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import Sequel

NAMED = USFederalHolidayCalendar().holidays("2015", "2040", return_name=True)
KINDS = pd.factorize(NAMED)[0]
HOLIDAYS = Dates(0, NAMED.index.to_numpy("datetime64[D]").astype(int), KINDS, np.zeros(1, int))


def every(step, end="2030"):
    return pd.date_range("2019-01-01", end, freq=step)


DAYS, WORKING, HOURS = every("D"), every("B"), every("h", "2019-12-31")
OPEN = WORKING.difference(NAMED.index)
NIGHTS = HOURS + pd.Timedelta(hours=2)
CALENDARS = {
    **{step: every(step) for step in ("2B", "3B", "7B", "SMS", "SME", "BMS", "WOM-2TUE")},
    "Monday, Wednesday and Friday": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "every other day from Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])][::2],
    "four on and four off": DAYS[np.arange(len(DAYS)) % 8 < 4],
    "three dates a month": DAYS[DAYS.day.isin([1, 11, 21])],
    "pay days": every("SME").map(pd.offsets.BDay().rollback),
    "the first and third Tuesdays": every("WOM-1TUE").union(every("WOM-3TUE")),
    "the third working day": every("BMS") + pd.offsets.BDay(2),
    "summer months": every("MS", "2040")[every("MS", "2040").month.isin(range(4, 11))],
    "short Saturdays": HOURS[(HOURS.hour >= 9) & (HOURS.hour < np.array([17] * 5 + [13, 0])[HOURS.day_of_week])],
    "night shifts": HOURS[(NIGHTS.hour < 8) & (NIGHTS.day_of_week < 5)],
}
WITH_HOLIDAYS = {
    "working days": OPEN,
    "every day": DAYS.difference(NAMED.index),
    "every other working day": OPEN[::2],
    "the first working day": OPEN[~OPEN.to_period("M").duplicated()],
    "Mondays, or else Tuesdays": OPEN[~OPEN.to_period("W").duplicated()],
    "office hours": every("bh", "2019-12-31")[every("bh", "2019-12-31").normalize().isin(OPEN)],
    "open on some": WORKING.difference(NAMED.index[~NAMED.isin(["Columbus Day", "Veterans Day"])]),
    "open on all": WORKING,
}


def sequel(dates, holidays=None, sampled=False):
    column = Column("x", "date", zone=dates.tz and str(dates.tz))
    return Sequel(column, column.encode(pd.Series(dates)), sampled, False, holidays)


def following(dates, count, **options):
    found = sequel(dates, **options)
    return pd.DatetimeIndex(found.column.decode(found.next(found.known[-1], count))).tolist()


def goes_on(dates, count, missing, zone, holidays=None):
    dates = dates.tz_localize(zone)
    kept = np.append(np.random.default_rng(0).random(count - 1) >= missing, True)
    ahead = dates[count : 2 * count]
    assert following(dates[:count][kept], len(ahead), holidays=holidays) == ahead.tolist()


@pytest.mark.parametrize(("missing", "zone"), [(0, None), (0.08, "America/New_York")])
@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_goes_on(name, missing, zone):
    goes_on(CALENDARS[name], 300 if CALENDARS[name].hour.any() else 50, missing, zone)


@pytest.mark.parametrize(("missing", "zone"), [(0, None), (0.03, "Asia/Tokyo")])
@pytest.mark.parametrize("name", WITH_HOLIDAYS)
def test_holidays_are_left_out_as_the_data_left_them_out(name, missing, zone):
    goes_on(WITH_HOLIDAYS[name], min(len(WITH_HOLIDAYS[name]) // 2, 600), missing, zone, HOLIDAYS)


def test_a_sample_of_many_rows_shows_its_holidays():
    minutes = pd.date_range("2019-01-01", "2021-12-31", freq="10min")
    minutes = minutes[minutes.normalize().isin(OPEN) & (minutes.hour >= 9) & (minutes.hour < 16)]
    kept = np.append(np.random.default_rng(0).random(24_999) < 0.4, True)
    assert following(minutes[:25_000][kept], 5000, holidays=HOLIDAYS, sampled=True) == minutes[25_000:30_000].tolist()


def test_a_long_outage_changes_nothing():
    assert following(WORKING[:30].append(WORKING[300:330]), 10) == WORKING[330:340].tolist()


def test_one_step_reaches_across_a_weekend():
    minutes = pd.date_range("2024-01-01", "2024-01-13", freq="min")
    minutes = minutes[(minutes.hour == 9) & (minutes.day_of_week < 5)]
    assert following(minutes, 1) == [pd.Timestamp("2024-01-15 09:00")]


def test_working_days_are_kept_at_times_that_wander():
    times = WORKING[:40] + pd.to_timedelta(480 + np.random.default_rng(0).integers(0, 40, 40), "min")
    assert [one.normalize() for one in following(times, 10)] == WORKING[40:50].tolist()


@pytest.mark.parametrize(("step", "slip"), [("2B", pd.offsets.BDay()), ("W", "2D"), ("h", "17min"), ("MS", "14D")])
def test_a_calendar_that_has_slipped_goes_on_from_the_latest_rows(step, slip):
    dates = pd.date_range("2015-01-01", periods=110, freq=step)
    dates = dates[:96].append(dates[96:] + (pd.Timedelta(slip) if isinstance(slip, str) else slip))
    assert following(dates[:100], 10) == dates[100:].tolist()


@pytest.mark.parametrize("step", ["7h", "36h", "25h"])
def test_steps_that_ignore_the_day_stay_even(step):
    dates = pd.date_range("2024-01-01", periods=400, freq=step, tz="Europe/Oslo")
    assert following(dates[:200], 200) == dates[200:].tolist()


def test_dates_at_random_have_no_calendar():
    generator = np.random.default_rng(0)
    assert not any(sequel(DAYS[np.cumsum(generator.geometric(0.1, 12))]).calendar for _ in range(20))
