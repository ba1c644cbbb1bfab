"""Dated series in one table, as one hierarchical model."""

import numpy as np
import pandas as pd
import pytest

from inference import simulated_panels
from inference.cases import judge
from inference.simulated import CASES
from wc_bayes import DataWarning, WeightCaster, load

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

T = np.tile(np.arange(60), 3)
X = pd.DataFrame({"month": pd.date_range("2018", periods=60, freq="MS")[T], "shop": np.repeat(list("abc"), 60)})
SIZE = np.repeat([10, 300, 5000], 60)
TRUTH = SIZE * (1 + 0.3 * np.cos(2 * np.pi * (T / 12 - np.repeat([0, 0.3, 0.6], 60))))
TRUTH += 200 * ((X["shop"] == "b") & (T >= 30)).to_numpy()
Y = TRUTH + 0.02 * SIZE * np.random.default_rng(0).standard_normal(180)
SEEN = T < 48


@pytest.fixture(scope="module")
def shops():
    return WeightCaster().fit(X[SEEN], Y[SEEN])


def test_each_unit_has_its_own_scale_season_and_noise(shops):
    frame = shops.predict_frame(X[~SEEN])
    assert np.abs((frame["mean"] - TRUTH[~SEEN]) / SIZE[~SEEN]).max() < 0.08
    assert (frame["noise_std"] / SIZE[~SEEN]).between(0.01, 0.04).all()


def test_a_step_is_given_with_its_unit(shops):
    assert shops.steps_["unit"].tolist() == ["b"] and shops.steps_["size"].item() == pytest.approx(200, rel=0.1)


def test_paths_and_quantiles_agree_for_each_unit(shops):
    quantiles, paths = shops.predict_quantiles(X[~SEEN], [0.1, 0.9]), shops.sample(X[~SEEN], 1000)
    below = np.mean(paths[..., None] < quantiles, axis=0)
    np.testing.assert_allclose(below, np.tile([0.1, 0.9], (36, 1)), atol=0.05)


def test_a_row_s_forecast_does_not_depend_on_the_others_asked_for(shops):
    pd.testing.assert_frame_equal(shops.predict_frame(X[~SEEN][::-5]), shops.predict_frame(X[~SEEN])[::-5], rtol=1e-6)


def test_it_is_saved_whole(shops, tmp_path):
    shops.save(tmp_path / "model.npz")
    again = load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(again.forecast(3), shops.forecast(3))
    pd.testing.assert_frame_equal(again.steps_, shops.steps_)


def test_dask_gives_the_same(shops):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(X.assign(y=Y)[SEEN], npartitions=4)
    found = WeightCaster().fit(lazy[list(X)], lazy["y"]).predict_frame(X[~SEEN])
    pd.testing.assert_frame_equal(found, shops.predict_frame(X[~SEEN]), rtol=1e-4)


def test_a_new_store_borrows_the_season():
    case = CASES["a_new_store"]
    assert judge(case.make(np.random.default_rng(7)), {})[0] < case.limit


def test_a_dask_clients_workers_solve_the_series(shops):
    distributed, frames = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    lazy = frames.from_pandas(X.assign(y=Y)[SEEN], npartitions=2)
    with (
        distributed.Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None),
        distributed.get_task_stream() as stream,
    ):
        model = WeightCaster().fit(lazy[list(X)], lazy["y"])
    assert any("_on_one_thread" in str(task["key"]) for task in stream.data)
    pd.testing.assert_frame_equal(model.predict_frame(X[~SEEN]), shops.predict_frame(X[~SEEN]), rtol=1e-4)


@pytest.mark.parametrize("walks", [False, True])
def test_a_run_is_of_bad_readings_unless_it_ends_a_random_walk(walks):
    (unit, t), errors = np.divmod(np.arange(6 * 48), 48), np.random.default_rng(0).standard_normal((6, 48))
    x = pd.DataFrame({"month": pd.date_range("2020", periods=48, freq="MS")[t], "shop": np.take([*"abcdef"], unit)})
    y = 200 + 2 * (errors.cumsum(axis=1) if walks else errors).ravel()
    middle, end = (unit == 0) & (t >= 20) & (t < 24), (unit == 1) & (t >= 45)
    with pytest.warns(DataWarning) as caught:
        model = WeightCaster().fit(x, y + 100 * (middle | end))
    assert model.set_aside_.index.tolist() == np.flatnonzero(middle | (end & (not walks))).tolist()
    assert not any("had no rows" in str(one.message) for one in caught)
    np.testing.assert_allclose(model.forecast(1)["mean"], y[t == 47] + 100 * walks * end[t == 47], rtol=0.04)


@pytest.mark.parametrize("seed", [0, 17, 28])
def test_series_with_their_own_slopes_on_a_driver_lose_no_good_rows(seed):
    table = simulated_panels.prices(False, np.random.default_rng(seed)).query("train == 1")
    assert WeightCaster().fit(table[["date", "unit", "price"]], table["y"]).set_aside_.empty


def test_a_peak_in_one_month_of_every_year_is_a_season_however_high():
    y = SIZE * (1 + 3 * (T % 12 == 11) + np.random.default_rng(0).normal(0, 0.01, len(T)))
    y[5] *= 4
    model = WeightCaster().fit(X, y)
    assert list(model.set_aside_.index) == [5]
    np.testing.assert_allclose(model.forecast(12)["mean"][11::12], [40, 1200, 20_000], rtol=0.05)


def test_a_driver_with_a_kink_does_not_run_away_past_its_range():
    generator, (site, day) = np.random.default_rng(0), np.divmod(np.arange(3 * 150), 150)
    x = pd.DataFrame({"day": pd.date_range("2024", periods=150)[day], "site": np.take([*"abc"], site)})
    x["air"] = generator.uniform(0, 24, len(x))
    y = (1 + site) * (30 + 45 * np.maximum(16 - x["air"], 0)) * generator.lognormal(0, 0.05, len(x))
    hot = pd.DataFrame({"day": pd.Timestamp("2024-06-01"), "site": "a", "air": [22, 26, 30]})
    found = WeightCaster().fit(x, y).predict_frame(hot)
    assert ((found["lower"] < 30) & (found["upper"] > 30) & (found["median"] < 90)).all()
    assert (found["upper"] / found["lower"]).is_monotonic_increasing
