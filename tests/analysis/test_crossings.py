from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wc_bayes import DataWarning, WeightCaster, load
from wc_bayes.analysis import paths
from wc_bayes.fitting.fitted import Fitted

QUANTILES = ["lower", "median", "upper"]
SAVED = Path(__file__).parents[1] / "saved"


def by_brute_force(model, grid, limit, sign=1):
    """The first of many close rows at which the model's own paths are past the limit."""
    past = sign * (model.sample(pd.DataFrame(grid), 2000, noise=False, random_state=5) - limit) >= 0
    return np.where(past.any(axis=1), grid[past.argmax(axis=1)], np.inf)


def shares_arrived(passage, row):
    return [np.mean(passage <= row[name]) for name in QUANTILES]


@pytest.fixture(scope="module")
def line():
    x = np.linspace(0, 10, 200)
    return x, 1 + 2 * x + np.random.default_rng(0).normal(0, 0.5, 200)


@pytest.fixture(scope="module")
def line_model(line):
    return WeightCaster().fit(line[0][:, None], line[1])


@pytest.fixture(scope="module")
def fleet():
    generator, hours = np.random.default_rng(0), np.tile(np.arange(20.0), 3)
    table = pd.DataFrame({"unit": np.repeat(["a", "b", "c"], 20), "hours": hours})
    return WeightCaster().fit(table, np.repeat([0, 5, 20], 20) + hours + generator.normal(0, 0.1, 60))


def test_it_agrees_with_a_dense_grid_of_the_models_own_paths(either_model):
    row = either_model.crossing(7, stop=30, level=0.5).iloc[0]
    passage = by_brute_force(either_model, np.linspace(0.1, 30, 1500), 7)
    np.testing.assert_allclose(shares_arrived(passage, row), [0.25, 0.5, 0.75], atol=0.07)
    assert row["probability"] == pytest.approx(np.isfinite(passage).mean(), abs=0.04)
    assert row["beyond"] == pytest.approx(max(row["median"] / 10 - 1, 0), abs=0.02)


def test_a_fitted_random_walk_with_drift_gives_about_the_inverse_gaussian():
    y = np.cumsum(np.random.default_rng(0).normal(1, 1, 400))
    row = WeightCaster().fit(np.arange(400.0)[:, None], y).crossing(y[-1] + 40).iloc[0]
    drift, variance = np.diff(y).mean(), np.diff(y).var()
    truth = stats.invgauss(variance / drift / 40, scale=40**2 / variance).ppf([0.05, 0.5, 0.95])
    # The priors of series allow for larger steps to come, which widens the interval and leaves the median.
    assert (np.abs((row[QUANTILES] - 399) / truth - 1) < [0.35, 0.05, 0.35]).all()


def test_a_falling_curve_mirrors_a_rising_one(line, line_model):
    falling = WeightCaster().fit(line[0][:, None], -line[1]).crossing(-25)
    np.testing.assert_allclose(falling[QUANTILES], line_model.crossing(25)[QUANTILES], rtol=0.02)
    assert falling["lower"][0] < 12 < falling["upper"][0]


def test_a_reading_gives_the_classical_calibration_interval(line, line_model):
    slope, intercept = np.polyfit(*line, 1)
    sd = np.std(line[1] - intercept - slope * line[0], ddof=2)
    truth = (12 - intercept + stats.norm.ppf([0.05, 0.5, 0.95]) * sd) / slope
    np.testing.assert_allclose(line_model.crossing(12, noise=True)[QUANTILES].iloc[0], truth, atol=0.08)
    assert np.ptp(line_model.crossing(12)[QUANTILES].to_numpy()) < np.ptp(truth) / 3


def test_a_reading_at_the_lowest_standard_is_not_lost(line_model):
    row = line_model.crossing(0.8, noise=True).iloc[0]
    assert row["median"] == 0 and 0.1 < row["upper"] < 0.6 and row["probability"] > 0.99


def test_a_limit_out_of_reach_says_so(line_model):
    assert line_model.crossing(100, stop=20).iloc[0].tolist() == [np.inf, np.inf, np.inf, 0, np.inf]
    with pytest.warns(DataWarning, match="already past the limit"):
        assert line_model.crossing(5, start=8, stop=20)["probability"][0] == 0


def test_a_limit_past_a_bound_is_never_reached(line):
    model = WeightCaster(bounds=(None, 30)).fit(line[0][:, None], line[1])
    assert model.crossing(31)["probability"][0] == 0 and model.crossing(25)["probability"][0] > 0.9


def test_the_first_peak_of_a_short_cycle_is_found():
    x = np.linspace(0, 30, 600)

    def curve(x):
        return 0.2 * x + np.sin(2 * np.pi * x)

    model = WeightCaster().fit(x[:, None], curve(x) + np.random.default_rng(0).normal(0, 0.02, 600))
    fine = np.linspace(0, 60, 60001)
    assert model.crossing(8.95)["median"][0] == pytest.approx(fine[np.argmax(curve(fine) >= 8.95)], abs=0.05)


@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-03-25", tz="Europe/Paris"), pd.Timedelta(0)]
)
def test_the_answer_has_the_inputs_type(line, origin):
    model = WeightCaster().fit(pd.DataFrame({"t": origin + pd.to_timedelta(line[0], "D")}), line[1])
    assert abs(model.crossing(25)["median"][0] - origin - pd.Timedelta(days=12)) < pd.Timedelta(hours=6)
    never = model.crossing(25, stop=str(origin + pd.Timedelta(days=11)))
    assert never["median"].isna().all() and never["median"].dtype.kind == pd.Series([origin]).dtype.kind
    assert str(getattr(never["median"].dtype, "tz", None)) == str(getattr(origin, "tz", None))
    with pytest.raises(ValueError, match="stop takes a d"):
        model.crossing(25, stop=11)


def test_a_start_with_no_zone_is_on_the_local_clock(line):
    times = pd.Timestamp("2024-07-01", tz="Asia/Tokyo") + pd.to_timedelta(line[0], "D")
    model = WeightCaster().fit(pd.DataFrame({"t": times}), line[1])
    for start in ("2024-07-06 00:00", pd.Timestamp("2024-07-06"), "2024-07-05T15:00Z"):
        assert model.crossing(11, start=start, noise=True)["lower"][0] == pd.Timestamp("2024-07-06", tz="Asia/Tokyo")


def test_a_sharp_season_is_followed_at_the_datas_own_dates():
    days = pd.date_range("2024-01-01", periods=140)
    y = np.arange(140) / 20 + 10 * (days.day_of_week < 5) + np.random.default_rng(0).normal(0, 0.02, 140)
    row = WeightCaster().fit(pd.DataFrame({"day": days}), y).crossing(17.475).iloc[0]
    # The first weekday over the limit is day 150, a Thursday.
    assert abs(row["median"] - pd.Timestamp("2024-05-30")) < pd.Timedelta(days=1.5)


def test_each_unit_has_a_row(fleet):
    table = fleet.crossing(25)
    assert table.index.tolist() == ["a", "b", "c"] and table.index.name == "unit"
    np.testing.assert_allclose(table["median"], [25, 20, 5], atol=0.5)
    asked = fleet.crossing(25, pd.DataFrame({"unit": ["c", None, "a", "c"], "hours": 3}, index=list("wxyz")))
    assert asked.index.tolist() == list("wxyz")
    np.testing.assert_allclose(asked["median"], [5, np.nan, 25, 5], atol=0.5)
    with pytest.warns(DataWarning, match="for 'c', the curve is already past"):
        fleet.crossing(10, stop=40)


@pytest.mark.parametrize("size", [5000, 100_000])
def test_small_blocks_bound_the_memory_and_give_the_same_answer(fleet, monkeypatch, size):
    sizes, sample = [], Fitted.sample

    def counted(fitted, x, draws, *arguments, **options):
        sizes.append(len(x) * draws)
        return sample(fitted, x, draws, *arguments, **options)

    monkeypatch.setattr(Fitted, "sample", counted)
    for name, value in {"BLOCK_SIZE": size, "BLOCK_ROWS": 2, "DRAWS": (100, 400), "PILOT_DRAWS": 16}.items():
        monkeypatch.setattr(paths, name, value)
    np.testing.assert_allclose(fleet.crossing(25)["median"], [25, 20, 5], atol=0.5)
    assert max(sizes) <= 1.01 * size


def test_other_inputs_and_targets_are_named():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.uniform(0, 10, (150, 2)), columns=["age", "load"])
    y = pd.DataFrame({"wear": table["age"] + table["load"], "heat": -table["age"]}) + generator.normal(0, 0.1, (150, 2))
    model = WeightCaster().fit(table, y)
    loads = pd.DataFrame({"load": [2, 5, 8]})
    found = model.crossing({"wear": 12}, loads, along="age")
    np.testing.assert_allclose(found["median"], 12 - loads["load"], atol=0.2)
    assert model.crossing({"heat": -7}, [[5]], along=0)["median"][0] == pytest.approx(7, abs=0.2)
    for arguments, options, message in [
        (({"wear": 12}, loads), {}, "which input moves"),
        ((12, loads), {"along": "age"}, "several targets"),
        (({"wear": 12},), {"along": "age"}, "depends on 'load'"),
        (({"wear": np.nan}, loads), {"along": "age"}, "one finite number"),
        (({"wear": 12}, loads), {"along": "age", "stop": -1}, "stop must lie above start"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.crossing(*arguments, **options)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("name", ["modal", "matrix", "network"])
def test_a_format_1_model_reaches_its_own_prediction_no_later_than_it_predicts_it(name):
    model = load(SAVED / f"format1_{name}.npz")
    x, y = model._fitted.tables()
    along = model._fitted.scaling.varying_columns[0]
    row = x.sort_values(x.columns[along]).iloc[[len(x) // 2]]
    limit = {str(model._fitted.output_names[0]): float(np.ravel(model.predict(row))[0])}
    found = model.crossing(limit, row, along=along, level=0.98).iloc[0]
    assert found["lower"] <= row.iloc[0, along] and found["probability"] > 0.9
