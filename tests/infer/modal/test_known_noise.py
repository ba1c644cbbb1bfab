"""The setting `noise`, under the default recurrence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wc_bayes import FitWarning, WeightCaster, load
from wc_bayes.analysis import score_rows

X, ASKED = pd.DataFrame({"x": np.linspace(0, 10, 6)}), pd.DataFrame({"x": [5.0, 12, 40]})
Y = 2 + 3 * X["x"] + np.random.default_rng(0).normal(0, 0.3, 6)


def test_a_reading_has_that_sd_everywhere_and_the_line_that_of_least_squares(tmp_path):
    WeightCaster(noise=0.3, trend="linear").fit(X, Y).save(path := tmp_path / "model.npz")
    frame = (model := load(path)).predict_frame(ASKED)
    np.testing.assert_allclose(frame["noise_std"], 0.3, rtol=1e-3)
    np.testing.assert_allclose(model.summary().loc["noise", ["lower", "upper"]].astype(float), 0.3, rtol=1e-3)
    assert 1 <= frame["curve_std"][0] / (0.3 / np.sqrt(6)) < 1.4
    density = score_rows(model, ASKED[:1], frame["mean"][:1] + 0.6)["log_density"].item()
    assert density == pytest.approx(stats.norm.logpdf(0.6, 0, frame["std"][0]), abs=0.05)


def test_error_bars_become_absolute():
    sigma = np.full(6, 0.1)
    relative = [WeightCaster().fit(X, Y, sigma=k * sigma).predict_frame(ASKED)["noise_std"][0] for k in (1, 10)]
    assert relative[0] == pytest.approx(relative[1], rel=1e-3)
    for noise, k in ((3, 1), (1, 3), (1, 10)):
        frame = WeightCaster(noise=noise, trend="linear").fit(X, Y, sigma=k * sigma).predict_frame(ASKED)
        np.testing.assert_allclose(frame["noise_std"], 0.1 * noise * k, rtol=0.01)


def test_error_bars_in_proportion_keep_the_logarithm():
    x = pd.DataFrame({"x": np.geomspace(1, 1000, 20)})
    truth = x["x"] ** 1.5
    y = truth * np.exp(np.random.default_rng(0).normal(0, 0.05, 20))
    frame = WeightCaster(noise=0.05).fit(x, y, sigma=truth).predict_frame(pd.DataFrame({"x": [30, 3000.0]}))
    np.testing.assert_allclose(frame["median"], np.array([30, 3000]) ** 1.5, rtol=0.1)
    np.testing.assert_allclose(frame["noise_std"] / frame["median"], 0.05, rtol=0.1)


def test_it_holds_for_units_long_series_several_targets_and_large_tables():
    random = np.random.default_rng(0)
    fleet = pd.DataFrame({"x": np.tile(np.arange(8.0), 5), "unit": np.repeat(list("abcde"), 8)})
    days, many = pd.DataFrame({"day": pd.date_range("2024", periods=200)}), pd.DataFrame({"x": random.random(12_000)})
    for x, curve in (
        (fleet, (fleet["x"] * np.repeat(random.uniform(1, 2, 5), 8)).to_numpy()[:, None] * [1, 10]),
        (days, np.cumsum(random.normal(size=200))),
        (many, 3 * many["x"]),
    ):
        model = WeightCaster(noise=0.5).fit(x, curve + random.normal(0, 0.5, np.shape(curve)))
        assert model.diagnostics().query("check == 'scatter over the stated noise'")["passed"].all()
        np.testing.assert_allclose(model.predict_frame(x[-3:]).filter(like="noise_std"), 0.5, rtol=0.01)


def test_a_size_that_is_too_small_is_reported():
    random = np.random.default_rng(0)
    with pytest.warns(FitWarning, match=r"scatter (1\.9|2|2\.1) times as much as the setting noise allows"):
        WeightCaster(noise=0.5).fit(random.random((400, 1)), random.normal(size=400))


def test_it_cannot_go_with_counts():
    with pytest.raises(ValueError, match="has its own range and scatter"):
        WeightCaster(noise=1.0, likelihood="poisson").fit(X, np.arange(6))
