"""Stores and items: what their series share, their totals, and a pair that was not seen."""

import numpy as np
import pandas as pd
import pytest

from inference.simulated_panels import items
from wc_bayes import WeightCaster, load
from wc_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

TABLE = items(True, np.random.default_rng(11)).rename(columns={"unit": "store"})
INPUTS, SEEN = ["date", "store", "item", "price", "offer"], TABLE["train"] == 1


@pytest.fixture(scope="module")
def model():
    return WeightCaster().fit(TABLE.loc[SEEN, INPUTS], TABLE.loc[SEEN, "y"])


def test_a_new_pair_has_the_size_of_its_store_and_the_season_and_elasticity_of_its_item(model):
    np.testing.assert_allclose(model.predict(TABLE.loc[~SEEN, INPUTS]), TABLE.loc[~SEEN, "truth"], rtol=0.1)


def test_a_promotion_lifts_every_series_alike(model):
    rows = TABLE.loc[SEEN, INPUTS].groupby(["store", "item"]).tail(1).assign(date=pd.Timestamp("2025-03-01"))
    lift = model.predict(rows.assign(offer="poster")) / model.predict(rows.assign(offer="none"))
    np.testing.assert_allclose(lift, np.exp(0.3), rtol=0.04)


def test_the_summary_says_what_is_shared(model):
    means = model.summary()["median"]
    assert means["shared[effect of categories]"] > 0.8
    assert means["shared_within[yearly season, item]"] > 0.5 > 0.1 > means["shared_within[yearly season, store]"]


def test_it_is_saved_whole(model, tmp_path):
    model.save(tmp_path / "model.npz")
    again = load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(again.predict_frame(TABLE[INPUTS][::7]), model.predict_frame(TABLE[INPUTS][::7]))
    np.testing.assert_array_equal(again.sample(TABLE[INPUTS][::70], 5), model.sample(TABLE[INPUTS][::70], 5))


def test_the_command_line_takes_several_units(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.loc[SEEN, [*INPUTS, "y"]].to_csv("sales.csv", index=False)
    command = "fit sales.csv --target y --unit store --unit item --input date --input price --input offer"
    assert main([*command.split(), "--out", "model.npz"]) == 0
    rows = TABLE.loc[~SEEN, INPUTS]
    np.testing.assert_allclose(load("model.npz").predict(rows), model.predict(rows), rtol=0.01)


@pytest.mark.parametrize(("of_all", "of_store"), [(0, 0), (4, 0), (0, 4)])
def test_totals_have_the_spread_that_their_shocks_give_them(of_all, of_store):
    generator, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(24 * 100), 100)
    x = pd.DataFrame({"day": pd.date_range("2024", periods=100)[t], "store": unit // 4, "item": unit % 4})
    y = 1000 + of_all * generator.standard_normal(100)[t] + of_store * generator.standard_normal((6, 100))[unit // 4, t]
    model = WeightCaster(unit=["store", "item"]).fit(x, y + 3 * generator.standard_normal(len(t)))
    draws = model.sample(x[t == 0].assign(day=pd.Timestamp("2024-04-10")), 4000)
    found = [np.subtract(*np.quantile(draws[:, :count].sum(axis=1), [0.95, 0.05])) / 3.29 for count in (4, 24)]
    expected = [np.sqrt((count * of_all) ** 2 + count / 4 * (4 * of_store) ** 2 + 9 * count) for count in (4, 24)]
    np.testing.assert_allclose(found, expected, rtol=0.3)
