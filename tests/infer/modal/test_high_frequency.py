"""Daily and hourly records: swings, drivers, the calendar's effects, closures and counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from inference.cases import judge
from inference.simulated import CASES
from wc_bayes import DataWarning, WeightCaster, load

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

DAYS = pd.DataFrame({"day": pd.date_range("2021-01-04", periods=528)})
HOURS = pd.DataFrame({"hour": pd.date_range("2023-05-01", periods=24 * 23, freq="h")})


def persistent(kept, count, seed=0):
    return signal.lfilter([1], [1, -kept], np.random.default_rng(seed).normal(size=count))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.group == "records"])
def test_a_simulated_record_is_forecast_about_as_well_as_its_truth_allows(name):
    case = CASES[name]
    assert judge(case.make(np.random.default_rng(7)), case.settings)[0] < case.limit


@pytest.fixture(scope="module")
def swinging():
    """An AR(1) that keeps 0.8, and that ends 6 above its usual level of 100."""
    errors = persistent(0.8, 500)
    errors[-4:] = 3, 4, 5, 6
    return WeightCaster().fit(DAYS[:500], 100 + errors)


def test_a_forecast_starts_where_the_data_ended_and_returns_to_the_usual_level(swinging):
    frame = swinging.predict_frame(DAYS[500:])
    assert frame["mean"].iloc[0] == pytest.approx(100 + 0.8 * 6, abs=0.8)
    assert frame["mean"].iloc[-1] == pytest.approx(100, abs=1.2)
    assert frame["std"].iloc[0] < 0.8 * frame["std"].iloc[-1]


def test_a_total_has_the_sd_that_persistent_errors_give_it(swinging):
    true_sd = np.linalg.norm((1 - 0.8 ** np.arange(1, 29)) / 0.2)
    assert 0.8 < swinging.sample(DAYS[500:], 2000).sum(axis=1).std() / true_sd < 2


def test_swings_reach_a_crossing(swinging):
    times = pd.DataFrame({"day": pd.date_range(DAYS["day"][500], stop := DAYS["day"].iloc[-1], freq="h")})
    paths = swinging.sample(times, 2000, noise=False)
    found = swinging.crossing(98, start=DAYS["day"][500], stop=stop)["probability"].item()
    assert found == pytest.approx(np.mean(paths.min(axis=1) <= 98), abs=0.06)


def test_a_driver_s_place_among_the_columns_changes_nothing_and_its_history_is_saved(tmp_path):
    table = CASES["a_lagged_driver"].make(np.random.default_rng(3))
    past, future = table[table["train"] == 1][-500:], table[table["train"] == 0]
    first, second = (WeightCaster().fit(past[names], past["y"]) for names in (["air", "date"], ["date", "air"]))
    np.testing.assert_allclose(first.predict(future), second.predict(future), atol=0.3)
    first.save(tmp_path / "model.npz")
    np.testing.assert_allclose(load(tmp_path / "model.npz").predict(future[::-1])[::-1], first.predict(future))


@pytest.mark.parametrize("flag", [lambda on: on, lambda on: np.where(on, "yes", "no")], ids=["bool", "text"])
def test_a_flag_that_shuts_things_down_is_no_unit_and_gives_zero(flag):
    generator = np.random.default_rng(0)
    shut, level = generator.random(228) < 0.1, 50 + 10 * (DAYS["day"].dt.day_of_week[:228] == 5)
    x, y = DAYS[:228].assign(shut=flag(shut)), ~shut * (level + generator.normal(0, 2, 228))
    model = WeightCaster().fit(x[:200], y[:200])
    frame = model.predict_frame(x[200:])
    assert "unit" not in model.chosen_ and shut[200:].any() and (frame["upper"][shut[200:]] == 0).all()
    np.testing.assert_allclose(frame["mean"], (~shut * level)[200:], atol=2)


def test_closed_hours_are_zero_and_small_counts_have_whole_quantiles():
    hour = HOURS["hour"].dt.hour.to_numpy()
    rate = np.where((hour >= 8) & (hour < 20), 2 + 3 * (hour > 15), 0)
    model = WeightCaster().fit(HOURS[:-48], np.random.default_rng(0).poisson(rate[:-48]))
    found = model.predict_quantiles(HOURS[-48:], [0.05, 0.5, 0.95])
    assert (found[rate[-48:] == 0] == 0).all() and (found == found.round()).all()
    assert np.abs(found - stats.poisson.ppf([0.05, 0.5, 0.95], rate[-48:, None])).mean() < 0.5
    paths = model.sample(HOURS[-48:], 1000)
    assert (paths == paths.round()).all()
    np.testing.assert_allclose(paths.mean(axis=0), model.predict(HOURS[-48:]), atol=0.3)


def test_the_noise_has_its_size_at_each_hour():
    hour = HOURS["hour"].dt.hour.to_numpy()
    sd = np.where(hour < 6, 1.0, 4.0)
    y = 100 + 10 * np.sin(hour * np.pi / 12) + np.random.default_rng(0).normal(0, sd)
    found = WeightCaster().fit(HOURS[:-24], y[:-24]).predict_frame(HOURS[-24:])
    noise, whole = ([found[name][:6].mean(), found[name][6:].mean()] for name in ("noise_std", "std"))
    assert noise == pytest.approx([1, 4], rel=0.2) and whole == pytest.approx([1, 4], rel=0.45)


def test_a_saved_model_keeps_its_holidays_without_the_package(tmp_path, monkeypatch):
    off = DAYS["day"].isin(pd.to_datetime(["2021-04-02", "2021-04-05", "2022-04-15", "2022-04-18"]))
    y = 100 - 50 * off + np.random.default_rng(0).normal(0, 2, 528)
    WeightCaster(holidays="DE").fit(DAYS, y).save(tmp_path / "model.npz")
    monkeypatch.setattr("holidays.country_holidays", None)
    mondays = pd.DataFrame({"day": pd.to_datetime(["2023-04-10", "2023-04-17"])})
    assert load(tmp_path / "model.npz").predict(mondays) == pytest.approx([50, 100], abs=5)


@pytest.mark.parametrize(
    ("holidays", "x", "message"), [("Atlantis", DAYS, "Atlantis"), ("US", np.arange(528.0)[:, None], "date")]
)
def test_holidays_that_cannot_be_used_are_refused(holidays, x, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(holidays=holidays).fit(x, persistent(0.5, 528))


def test_dask_gives_the_forecast_that_memory_gives():
    dataframe = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"hour": pd.date_range("2020", periods=12_024, freq="h"), "air": persistent(0.9, 12_024, 1)})
    errors = persistent(0.9, 12_024)
    table["y"] = 50 + 2 * table["air"] + errors
    lazy = dataframe.from_pandas(table[:12_000], npartitions=3)
    found = [
        WeightCaster(periods=[]).fit(one[["hour", "air"]], one["y"]).predict_frame(table[12_000:])
        for one in (table[:12_000], lazy)
    ]
    pd.testing.assert_frame_equal(*found, rtol=1e-3)
    expected = 50 + 2 * table["air"][12_000] + 0.9 * errors[11_999]
    assert found[0].iloc[0][["mean", "std"]].tolist() == pytest.approx([expected, 1], abs=0.4)


def test_a_record_of_durations_offers_each_form_once():
    hours, swings = np.arange(1, 301), signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(300))
    model = WeightCaster().fit(pd.DataFrame({"elapsed": pd.to_timedelta(hours, "h")}), (10 + swings / 2) ** 2)
    assert model.forms()["form"].is_unique and model.forms()["form"].str.contains("root").any()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::wc_bayes.FitWarning")
def test_a_record_of_zeros_with_one_event_is_forecast_as_zero():
    hours = pd.DataFrame({"hour": pd.date_range("2024", periods=400, freq="h")})
    assert WeightCaster().fit(hours, 1.0 * (np.arange(400) == 200)).forecast(3)["median"].max() < 0.01


def test_zeros_before_a_launch_are_set_aside():
    y = (100 + 3 * persistent(0, 500)) * (np.arange(500) >= 200)
    model = WeightCaster().fit(DAYS[:500], y)
    assert model.set_aside_.index.tolist() == list(range(200))
    ends = model.predict_quantiles(DAYS[-1:], [0.05, 0.95])[0]
    np.testing.assert_allclose(ends, stats.norm(100, 3).ppf([0.05, 0.95]), atol=1.5)


def test_a_few_weeks_of_swings_return_to_their_level():
    errors = np.append(persistent(0.6, 77), [3, 4, 5])
    frame = WeightCaster().fit(DAYS[:80], 100 + errors).predict_frame(DAYS[80:101])
    assert frame["mean"].iloc[0] == pytest.approx(103, abs=1) and frame["mean"].iloc[-1] == pytest.approx(100, abs=1)


def test_a_season_that_was_seen_only_once_and_a_bit_is_carried_on():
    truth = 50 - 20 * np.cos(2 * np.pi * np.arange(528) / 365.25)
    model = WeightCaster().fit(DAYS[:460], truth[:460] + 2 * persistent(0.6, 460))
    np.testing.assert_allclose(model.predict(DAYS[460:]), truth[460:], atol=4)


def test_working_days_stay_quiet_until_the_new_year():
    hours = pd.date_range("2022-11-21", "2023-01-06 23:00", freq="h")
    working = (hours.day_of_week < 5) & ((hours < "2022-12-24") | (hours >= "2023-01-02"))
    truth, seen = 100 + 40 * working * np.sin(hours.hour.to_numpy() * np.pi / 24) ** 2, hours < "2022-12-29"
    model = WeightCaster().fit(hours[seen].to_frame(), (truth + persistent(0.5, len(hours)))[seen])
    noons = (hours.hour == 12) & ~seen
    np.testing.assert_allclose(model.predict(hours[noons].to_frame()), truth[noons], atol=8)


def test_a_short_series_keeps_a_sharp_cycle_that_is_not_the_calendars():
    truth = 100 + 20 * np.isin(np.arange(90) % 12, (5, 6))
    model = WeightCaster().fit(DAYS[:60], truth[:60] + 0.3 * persistent(0, 60))
    np.testing.assert_allclose(model.predict(DAYS[60:90]), truth[60:], atol=1.5)


@pytest.mark.parametrize("factor", [5, 0.1])
def test_a_lone_bad_reading_does_not_pass_for_a_burst(factor):
    days = pd.date_range("2023", periods=300)
    y = 100 * np.exp(0.3 * (days.day_of_week < 5) + np.random.default_rng(0).normal(0, 0.04, 300))
    y[200] *= factor
    with pytest.warns(DataWarning, match="set aside 1 bad reading"):
        assert list(WeightCaster().fit(pd.DataFrame({"day": days}), y).set_aside_.index) == [200]
