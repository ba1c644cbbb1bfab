"""Bad readings and steps: found where they are, and not where they are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wc_bayes import DataWarning, WeightCaster, load

X = np.arange(200.0)[:, None]
LINE = 50 + 0.05 * X[:, 0]
NOISE = np.random.default_rng(0).normal(0, 0.2, 200)


@pytest.mark.parametrize(
    ("rows", "value"),
    [([120], 0), ([0], 500), ([199], 63), ([3, 80, 81, 150], 9.9e37), (range(90, 98), 45), (range(196, 200), -1)],
    ids=["alone", "first", "last", "overloads", "run", "last run"],
)
def test_bad_readings_are_named_and_do_not_move_the_forecast(rows, value):
    y = LINE + NOISE
    y[list(rows)] = value + NOISE[: len(rows)]
    with pytest.warns(DataWarning, match=f"set aside {len(rows)} bad reading"):
        model = WeightCaster().fit(X, y)
    assert model.set_aside_.index.tolist() == list(rows) and model.steps_.empty
    assert model.set_aside_["y"].tolist() == y[list(rows)].tolist()
    far = model.predict_frame([[260.0]]).iloc[0]
    assert far["mean"] == pytest.approx(63, abs=0.3) and far["upper"] - far["lower"] < 2


def test_positions_count_dropped_rows_and_survive_saving(tmp_path):
    order, y = np.random.default_rng(1).permutation(200), LINE + NOISE
    y[[order[5], order[40]]] = np.nan, 0
    with pytest.warns(DataWarning):
        WeightCaster().fit(X[order], y[order]).save(tmp_path / "m.npz")
    assert load(tmp_path / "m.npz").set_aside_.to_dict("index") == {40: {"x": order[40], "y": 0}}


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_bad_reading_has_the_likelihood_of_one():
    y = np.where(X[:, 0] == 120, 0, LINE + NOISE)
    found = WeightCaster().fit(X, y).to_arviz(50).log_likelihood["y"].mean(("chain", "draw"))
    assert found[120] == pytest.approx(np.log(stats.cauchy.pdf(0, LINE[120], 20 * NOISE.std()) / 200), abs=0.3)


def test_a_step_is_a_step_and_not_a_slope():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=260)})
    with pytest.warns(DataWarning, match="steps in the level"):
        model = WeightCaster().fit(days[:200], LINE + NOISE + 4 * (X[:, 0] >= 185))
    (step,) = model.steps_.itertuples()
    assert days["day"][184] < step.at < days["day"][185] and step.size == pytest.approx(4, abs=0.2)
    assert model.predict(days[-1:])[0] == pytest.approx(50 + 0.05 * 259 + 4, abs=0.4) and model.set_aside_.empty


def test_a_spike_does_not_hide_a_cycle():
    y = 3 * np.sin(2 * np.pi * X[:, 0] / 17.3) + NOISE
    y[[30, 140]] = 400, -90
    with pytest.warns(DataWarning, match="2 bad readings"):
        assert WeightCaster().fit(X, y).chosen_["periods"] == {"x": [pytest.approx(17.3, rel=0.005)]}


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_season_a_step_and_a_bad_reading_do_not_hide_each_other():
    months = pd.date_range("2018-01-01", periods=72, freq="MS")
    y = (
        100
        + X[:72, 0] / 2
        + 40 * (months.month == 12)
        + 12 * (X[:72, 0] > 50)
        + 30 * (X[:72, 0] == 20)
        + 5 * NOISE[:72]
    )
    model = WeightCaster().fit(months, y)
    assert model.set_aside_.index.tolist() == [20] and model.steps_["size"].tolist() == [pytest.approx(12, abs=2)]
    assert model.chosen_["periods"] == {"x": [pytest.approx(365.25, abs=0.01)]}


def test_honestly_heavy_tails_stay_in_the_intervals():
    x = np.linspace(-1, 1, 2000)[:, None]
    y = np.random.default_rng(0).standard_t(3, 2000)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = WeightCaster().fit(x, y)
    assert len(model.set_aside_) <= 4
    np.testing.assert_allclose(
        model.predict_quantiles([[0.0]], [0.01, 0.25, 0.75, 0.99])[0], [-4.54, -0.765, 0.765, 4.54], rtol=0.2
    )


@pytest.mark.filterwarnings("error::wc_bayes.DataWarning")
@pytest.mark.parametrize(
    "y",
    [
        LINE + NOISE,
        np.cumsum(NOISE),
        np.random.default_rng(0).poisson(0.1, 200),
        np.exp(X[:, 0] / 20),
        1 / (1 + X[:, 0]),
    ],
    ids=["line", "walk", "rare counts", "growth", "power law"],
)
def test_no_faults_are_invented(y):
    model = WeightCaster().fit(X, y)
    assert model.set_aside_.empty and model.steps_.empty


def test_copies_of_the_rows_are_not_taken_for_a_lack_of_noise():
    model = WeightCaster().fit(np.repeat(X[:40], 17, axis=0), np.repeat(NOISE[:40], 17))
    assert model.predict_frame([[45.0]])["std"][0] == pytest.approx(0.2, rel=0.35) and model.set_aside_.empty


@pytest.mark.parametrize("inputs", [1, 2])
def test_bad_readings_outside_the_sample_are_set_aside_too(inputs):
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (40_000, inputs))
    y = x.sum(axis=1) + generator.normal(0, 0.1, len(x))
    y[:40] = 1000
    with pytest.warns(DataWarning, match="set aside 40 bad readings"):
        model = WeightCaster().fit(x, y)
    assert sorted(model.set_aside_.iloc[:, 0]) == sorted(x[:40, 0])
    assert model.predict_frame([[0.5] * inputs])[["mean", "noise_std"]].iloc[0].tolist() == pytest.approx(
        [0.5 * inputs, 0.1], abs=0.005
    )


def test_of_the_rows_beyond_the_sample_only_the_bad_one_is_set_aside():
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, 10**6)
    y, bad = 3 * (1 - np.exp(-x / 4)) + generator.normal(0, 0.1, len(x)), np.argsort(x)[3]
    y[bad] = 99
    with pytest.warns(DataWarning, match="set aside 1 bad reading of"):
        model = WeightCaster().fit(x[:, None], y)
    assert list(model.set_aside_.iloc[:, 0]) == [x[bad]]
