"""The calendar's cycles: found without a search, in phase, as sharp as they are, and never invented."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, load
from wc_bayes.model.modal.calendar import turns

NOISE = np.random.default_rng(0).standard_normal(2000)


def fit(dates, truth, seen, sd=1.0, **settings):
    """The model, and its largest error on the later dates."""
    table, truth = pd.DataFrame({"date": dates}), np.asarray(truth, float)
    model = WeightCaster(**settings).fit(table[:seen], truth[:seen] + sd * NOISE[:seen])
    return model, np.abs(model.predict(table[seen:]) - truth[seen:]).max()


def names(model):
    return set(model.modes().query("kind == 'cycle'")["name"])


def test_phases_match_pandas():
    dates = pd.DatetimeIndex(["1899-12-31", "1900-03-01", "2023-03-01 12:00", "2024-02-29", "2024-12-31", "2100-03-01"])
    days = ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()
    np.testing.assert_allclose(12 * turns("months", days), dates.month - 1)
    skipped = ~dates.is_leap_year & (dates.month > 2)
    np.testing.assert_allclose(366 * turns("year", days), dates.day_of_year - 1 + skipped + dates.hour / 24)
    np.testing.assert_array_equal((np.floor(7 * turns("week", days) + 1e-9) + 3) % 7, dates.day_of_week)


@pytest.mark.parametrize("step", ["MS", "ME"])
def test_a_december_peak_in_three_years(step):
    dates = pd.date_range("2019-01-01", periods=48, freq=step)
    model, error = fit(dates, 100 + np.arange(48) / 2 + 60 * (dates.month == 12), 36)
    assert error < 4 and names(model) == {"yearly"} and model.set_aside_.empty


def test_a_season_grows_with_the_level():
    dates = pd.date_range("2010-01-01", periods=40, freq="QS")
    assert fit(dates, 100 * 1.04 ** np.arange(40) * np.resize([0.7, 1, 1.5, 0.9], 40), 32)[1] < 20


def test_working_days_keep_their_weekday():
    dates = pd.bdate_range("2024-01-01", periods=80)
    model, error = fit(dates, 50 + 10 * (dates.day_of_week == 4), 60, periods=[np.int32(7)])
    assert error < 2 and names(model) == {"weekly"}


def test_the_local_clock_is_kept_across_its_change(tmp_path):
    dates = pd.date_range("2024-03-22", periods=24 * 12, freq="h", tz="Europe/Berlin")
    model, error = fit(dates, 50 + 20 * ((dates.hour >= 8) & (dates.hour < 17)), 24 * 8)
    assert error < 3 and names(model) == {"daily"}
    model.save(tmp_path / "m.npz")
    np.testing.assert_array_equal(
        load(tmp_path / "m.npz").predict(dates[-30:].tz_convert("UTC")), model.predict(dates[-30:])
    )


def test_a_model_that_saw_one_offset_follows_the_offsets_that_it_is_asked_about():
    dates = pd.date_range("2024-03-22", periods=24 * 12, freq="h", tz="Europe/Berlin")
    assert fit(dates.map(pd.Timestamp.isoformat), 50 + 20 * (dates.hour == 8), 24 * 8)[1] < 3


def test_a_holiday_week_is_not_blunted():
    dates = pd.date_range("2021-01-01", "2023-12-31")
    model, error = fit(dates, 100 + 100 * ((dates.month == 12) & (dates.day >= 20) & (dates.day < 27)), 730)
    assert error < 5 and model.set_aside_.empty


@pytest.mark.parametrize("walk", [False, True], ids=["white", "random walk"])
def test_no_season_is_invented(walk):
    for seed, (step, count) in enumerate([("MS", 60), ("QS", 40), ("D", 100), ("W", 120), ("h", 100), ("MS", 30)]):
        y = np.random.default_rng(seed).standard_normal(count)
        model = WeightCaster().fit(pd.date_range("2020-01-01", periods=count, freq=step), np.cumsum(y) if walk else y)
        assert model.chosen_["periods"] == {"x": []}


def test_a_random_walk_goes_on_from_where_it_ended_with_its_recent_size():
    dates, steps = pd.date_range("2020-01-01", periods=401), NOISE[:400] * np.geomspace(1, 5, 400)
    next_day = WeightCaster().fit(dates[:400], np.cumsum(steps)).predict_frame(dates[400:]).iloc[0]
    assert next_day["mean"] == pytest.approx(steps.sum(), abs=1.5) and next_day["std"] == pytest.approx(5, rel=0.25)


def test_monthly_readings_a_few_days_around_the_first_keep_their_phase():
    generator = np.random.default_rng(2)
    dates = pd.date_range("2012", periods=108, freq="MS") + pd.to_timedelta(generator.integers(-3, 3, 108), "D")
    x, truth = pd.DataFrame({"date": dates}), 30 + 8 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    model = WeightCaster().fit(x[:84], truth[:84] + generator.normal(0, 0.2, 84))
    np.testing.assert_allclose(model.predict(x[84:]), truth[84:], atol=0.8)


def test_a_month_with_more_saturdays_sells_more():
    days = pd.Series(1.0, pd.date_range("2015", "2024-12-31"))
    truth = (100 * days + 200 * (days.index.day_of_week == 5)).resample("MS").sum()
    y = truth.to_numpy() + np.random.default_rng(0).normal(0, 20, 120)
    model = WeightCaster().fit(truth.index[:108].to_frame(), y[:108])
    # A season alone is off by about 100, which is half of what one more Saturday brings.
    np.testing.assert_allclose(model.predict(truth.index[108:].to_frame()), truth[108:], atol=50)
