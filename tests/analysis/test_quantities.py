"""`summary`, and the same quantities for ArviZ."""

import itertools

import arviz
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats

from wc_bayes import WeightCaster

NOISE = np.random.default_rng(0).normal(size=400)
X = pd.DataFrame(np.random.default_rng(1).uniform(0, 1, (120, 2)) * [500, 0.02], columns=["hours", "load"])
Y = 7 + 0.3 * X["hours"] - 4000 * X["load"] + 2 * NOISE[:120]


@pytest.fixture(scope="module")
def model():
    return WeightCaster().fit(X, Y)


def test_a_line_has_the_values_of_least_squares_in_the_users_units(model):
    fit, found = sm.OLS(Y, sm.add_constant(X)).fit(), model.summary()
    level = fit.params @ [1, X["hours"].max(), X["load"].median()]
    expected = {
        "noise": fit.scale**0.5,
        "level": level,
        "slope[hours]": fit.params["hours"],
        "slope[load]": fit.params["load"],
    }
    assert found.index.tolist() == list(expected) and list(found) == ["median", "lower", "upper", "meaning"]
    np.testing.assert_allclose(found["median"], list(expected.values()), rtol=0.08)
    assert pd.Series(expected).between(found["lower"], found["upper"]).all()
    assert "slope[load]" in model._repr_html_()


def test_arviz_has_the_same_labels_with_forms_priors_and_predictions(model):
    ahead = pd.DataFrame({"hours": [600, np.nan], "load": 0.01}, index=["soon", "unknown"])
    data, found = model.to_arviz(600, ahead), model.summary()
    table = arviz.summary(data, var_names=["noise", "level", "slope"], kind="stats", round_to=6)
    np.testing.assert_allclose(table["mean"][found.index].astype(float), found["median"], rtol=0.05)
    shares = np.bincount(data.posterior["form"].values.ravel(), minlength=len(model.forms())) / 600
    np.testing.assert_allclose(shares, model.forms()["weight"], atol=0.07)
    assert float(data.prior_predictive["y"].std("draw").min()) > Y.std()
    assert float(data.predictions["y"].sel(row="soon").mean()) == pytest.approx(model.predict(ahead[:1])[0], abs=1)
    assert data.predictions["y"].sel(row="unknown").isnull().all()


def test_a_slope_means_the_same_on_logarithmic_scales():
    x = np.geomspace(1, 1000, 40)
    model = WeightCaster().fit(x[:, None], y := 5 * x**0.5 * (1 + 0.01 * NOISE[:40]))
    assert model.forms()["log_y"][0]
    noise, *curve = model.summary()["median"]
    np.testing.assert_allclose(curve, [5 * 1000**0.5, 2.5 / 1000**0.5], rtol=0.03)
    # The noise is that where x ends, so its log is a line in log x, fitted here by maximum likelihood.
    design = sm.add_constant(np.log(x / 1000))
    squares = (5 * 1000**0.5 * sm.OLS(np.log(y), design).fit().resid) ** 2
    line = optimize.minimize(lambda line: np.sum(design @ line + squares * np.exp(-2 * design @ line) / 2), [0, 0]).x
    assert noise == pytest.approx(np.exp(line[0]), rel=0.2)


def test_the_level_leaves_out_seasons_and_keeps_the_walk():
    """Most of the level's climb here is in the walk, and the last day is a peak."""
    days, walk = pd.date_range("2023-01-01", periods=400), 60 * np.sin(np.arange(400) / 55) + np.cumsum(NOISE) / 3
    y = 100 + walk + 30 * (days.day_of_week == days[-1].day_of_week) + 2 * NOISE[::-1]
    found = WeightCaster().fit(pd.DataFrame({"day": days}), y).summary()
    assert found.loc["level", "median"] == pytest.approx(100 + walk[-1] + 30 / 7, abs=3)
    assert found.loc["slope[day]", "meaning"] == "the change in y for each day, there"


def test_the_level_is_held_whether_the_errors_walk_or_fade():
    """400 days hardly tell the two apart. A walk's level is its last value, and that of an AR(1) is its mean."""
    days, held = pd.date_range("2023-01-01", periods=400), 0
    for kept, seed in itertools.product((1, 0.95), range(10)):
        errors = signal.lfilter([1], [1, -kept], np.random.default_rng(seed).normal(size=400))
        y = 100 + errors + 30 * (days.day_of_week == days[-1].day_of_week)
        level = WeightCaster().fit(pd.DataFrame({"day": days}), y).summary().loc["level"]
        held += level["lower"] < 100 + 30 / 7 + errors[-1] * (kept == 1) < level["upper"]
    assert held >= stats.binom.ppf(0.02, 20, 0.9)


def test_each_unit_has_its_slope():
    table = pd.DataFrame({"age": np.tile(np.arange(20.0), 3), "pump": np.repeat(["a", "b", "{c}"], 20)})
    found = WeightCaster().fit(table, np.repeat([1, 2, 3], 20) * table["age"] + 0.1 * NOISE[:60]).summary()
    np.testing.assert_allclose(
        found.loc[["unit_slope[a]", "unit_slope[b]", "unit_slope[{c}]"], "median"], [1, 2, 3], rtol=0.05
    )
    assert found.loc["slope[age]", "lower"] < 2 < found.loc["slope[age]", "upper"]
