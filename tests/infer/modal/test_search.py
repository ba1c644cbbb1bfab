"""What the default finds by itself, and what can be set in its place."""

import numpy as np
import pandas as pd
import pytest

from inference.curves import CURVES, curve_scores
from wc_bayes import WeightCaster, load_air_quality, load_co2
from wc_bayes.files.examples import split_air_quality


def error_and_coverage(model, test):
    frame = model.predict_frame(test)
    return np.mean((frame["mean"] - test["y"]) ** 2), test["y"].between(frame["lower"], frame["upper"]).mean()


def test_cosine(cosine, cosine_model):
    error, coverage = error_and_coverage(cosine_model, cosine[1])
    assert error <= 5e-5 and 0.85 <= coverage <= 0.97
    cycles = cosine_model.modes().query("kind == 'cycle'")
    assert cycles["period"].tolist() == [pytest.approx(2 * np.pi / 10, rel=0.01)]
    assert cycles["amplitude"].item() == pytest.approx(1, rel=0.01)


def test_air_quality(air_quality_folder):
    train, test = split_air_quality(load_air_quality(air_quality_folder / "AirQualityUCI.csv"))
    error, coverage = error_and_coverage(WeightCaster().fit(train[["x"]], train["y"]), test)
    assert error <= 0.16 and 0.85 <= coverage <= 0.97


def test_co2_has_a_year_in_days():
    record = load_co2().query("date < '1992'")
    modes = WeightCaster().fit(record[["date"]], record["co2"]).modes()
    year = modes.query("kind == 'cycle'").sort_values("amplitude").iloc[-1]
    assert year["name"] == "yearly"
    assert year["period"] == pytest.approx(365.25, rel=0.002)


@pytest.mark.parametrize("name", CURVES)
def test_each_kind_of_curve_is_extended_to_within_its_noise(name):
    assert curve_scores(CURVES[name], 0)[0] <= 4


@pytest.mark.parametrize("seed", [17, 23])
def test_a_fundamental_that_the_rings_hide_is_found_from_its_harmonic(seed):
    assert curve_scores(CURVES["season with harmonics"], seed)[0] <= 4


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
@pytest.mark.parametrize("corner", [7, 8, 9])
def test_a_corner_is_not_taken_for_explosive_growth(corner):
    x = np.linspace(0, 10, 300)
    y = x / 5 + 2.5 * np.maximum(x - corner, 0) + np.random.default_rng(0).normal(0, 0.05, 300)
    assert WeightCaster().fit(x[:, None], y).predict([[15]])[0] < 2 * (3 + 2.5 * (15 - corner))


def test_harmonics_share_one_fundamental():
    x = np.random.default_rng(10).uniform(0, 10, (600, 1))
    y = CURVES["season with harmonics"](x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 600)
    assert WeightCaster().fit(x, y).chosen_["periods"] == {"x": [pytest.approx(np.pi / 2, rel=0.01)]}


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
@pytest.mark.parametrize("memory", [0.0, 0.8, 1.0], ids=["white", "red", "random walk"])
def test_no_cycles_are_invented_in_noise(memory):
    found = 0
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=300)
        for at in range(1, 300):
            y[at] += memory * y[at - 1]
        found += bool(WeightCaster(steps=10).fit(np.arange(300.0)[:, None], y).chosen_["periods"]["x"])
    # Correlated noise does now and then make a convincing wave.
    assert found <= (memory > 0)


def test_choices_can_be_overridden(cosine):
    x, y = cosine[0][["x"]], cosine[0]["y"]
    plain = WeightCaster(periods=[], trend="quadratic", anchor="min", n_rings=32).fit(x, y).chosen_
    assert plain == {
        "anchor": {"x": x["x"].min()},
        "metric": None,
        "n_rings": {"x": 32},
        "trend": {"x": "quadratic"},
        "periods": {"x": []},
    }
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=9)})
    weekly = WeightCaster(periods=["7D"]).fit(days, [1, 2, 4, 5, 4, 2, 1, 1.1, 2.1]).chosen_
    assert weekly["periods"]["day"] == [pytest.approx(7, rel=0.1)] and weekly["n_rings"] == {"day": 8}
    with pytest.raises(ValueError, match="a period of 'x' must be"):
        WeightCaster(periods=[-1]).fit(x, y)


def test_an_irrelevant_input_does_little_harm():
    generator = np.random.default_rng(0)
    x, test = generator.uniform(0, 10, (400, 2)), generator.uniform([10, 0], [13, 13], (200, 2))
    y = CURVES["saturation"](x[:, 0]) + generator.normal(0, 0.1, 400)
    model = WeightCaster().fit(x, y)
    assert list(model.chosen_["n_rings"]) == ["x0", "x1"]
    assert np.mean((model.predict(test) - CURVES["saturation"](test[:, 0])) ** 2) < 0.1**2
