"""Launches, stops, closed days, a period that is not over, and counts."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from wc_bayes import DataWarning, WeightCaster

UNIT, T = np.divmod(np.arange(5 * 40), 40)
X = pd.DataFrame({"month": pd.date_range("2020", periods=40, freq="MS")[T], "item": np.take([*"abcde"], UNIT)})
SIZES = np.array([100.0, 200, 400, 800, 1600])
Y = SIZES[UNIT] * (1 + 0.03 * np.random.default_rng(0).standard_normal(len(T)))


def fit(x, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = WeightCaster().fit(x, y)
    return model, " ".join(str(one.message) for one in caught if one.category is DataWarning)


def test_launches_stops_and_ends_are_each_named_and_spoil_nothing():
    zero, kept = ((UNIT == 0) & (T < 25)) | ((UNIT == 1) & (T >= 32)), (UNIT != 2) | (T < 30)
    model, said = fit(X[kept], np.where(zero, 0, Y)[kept])
    for phrase in ("item a began with a run of zeros", "item b ended in a run of zeros", "item c had no rows"):
        assert phrase in said
    frame = model.predict_frame(X[T == 39].assign(month=pd.Timestamp("2023-06-01")))
    np.testing.assert_allclose(frame["mean"], SIZES * [1, 0, 1, 1, 1], rtol=0.03)
    assert ((frame["upper"] - frame["lower"]).to_numpy() <= 0.2 * SIZES).all()


def test_an_unfinished_month_is_set_aside():
    model, said = fit(X, np.where(T == 39, 0.4, 1) * Y)
    assert "2023-04-01, looks unfinished" in said and len(model.set_aside_) == 5
    np.testing.assert_allclose(model.forecast(1)["mean"], SIZES, rtol=0.03)


def test_a_low_season_is_not_taken_for_an_unfinished_month():
    model, said = fit(X, np.where(T % 12 == 3, 0.4, 1) * Y)
    assert not said and model.set_aside_.empty


def test_constant_series_and_those_that_never_sold_are_forecast_as_they_were():
    model, said = fit(X, np.select([UNIT == 0, UNIT == 1], [0, 7.5], Y))
    assert "item a never rose above zero" in said
    np.testing.assert_allclose(model.forecast(1)["mean"], [0, 7.5, *SIZES[2:]], rtol=0.03)


def test_counts_that_are_mostly_zero_have_the_right_chances():
    (unit, t), rates = np.divmod(np.arange(4 * 300), 300), np.array([0.1, 0.3, 1.0, 30])
    x = pd.DataFrame({"day": pd.date_range("2024", periods=300)[t], "part": np.take([*"abcd"], unit)})
    model = fit(x, np.random.default_rng(0).poisson(rates[unit]))[0]
    draws = model.sample(x[t % 10 == 0], 200).reshape(200, 4, -1).swapaxes(1, 2).reshape(-1, 4)
    assert (draws == np.round(draws)).all() and draws.min() == 0
    np.testing.assert_allclose(np.mean(draws == 0, axis=0), stats.poisson.pmf(0, rates), atol=0.06)
    assert (np.abs(draws.mean(axis=0) - rates) < 0.05 + 0.15 * rates).all()


def test_a_panel_of_zeros_has_one_value():
    np.testing.assert_allclose(fit(X, 0 * Y)[0].forecast(2)[["mean", "upper"]], 0, atol=1e-6)
