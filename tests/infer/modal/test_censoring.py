"""Censored readings: the floor, the priors, and the curve where nothing could be read."""

import numpy as np
import pandas as pd
import pytest

from inference.cases import LEAST_COVERAGE, judge
from wc_bayes import WeightCaster, load

X = np.linspace(0, 10, 80)


def noise(seed, sd, count=80):
    return np.random.default_rng(seed).normal(0, sd, count)


@pytest.mark.parametrize(("limit", "sign"), [(0, 1), (0.5, 1), (0, -1)])
def test_a_line_goes_on_through_its_limit(limit, sign):
    y = sign * np.maximum(X - 4 + noise(4, 0.2), limit)
    model = WeightCaster(censored=(limit, None) if sign > 0 else (None, -limit)).fit(X[:, None], y)
    np.testing.assert_allclose(sign * model.predict([[1.0], [3], [8]]), [-3, -1, 4], atol=0.3)


def test_a_steady_fall_from_an_upper_limit_passes_zero():
    model = WeightCaster(censored=(None, 6)).fit(X[:, None], np.minimum(11 - X + noise(1, 0.2), 6))
    frame = model.predict_frame([[0.0], [13]])
    assert frame["lower"][0] < 11 < frame["upper"][0] and frame["mean"][1] == pytest.approx(-2, abs=0.4)


def test_a_long_run_under_the_limit_brings_the_curve_down():
    model = WeightCaster(censored=(2, None)).fit(X[:, None], np.where(X < 7, 5 + noise(0, 0.3), 2))
    before, after = model.predict([[3.0], [9]])
    assert before == pytest.approx(5, abs=0.2) and after < 2


@pytest.mark.parametrize("positive", [False, True])
def test_what_stands_for_a_censored_reading_does_not_matter(positive):
    y, model = 5 * np.exp(-0.3 * X + noise(2, 0.1)), WeightCaster(censored=(1, None), positive=positive)
    found = [model.fit(X[:, None], np.where(y > 1, y, code)).predict_frame([[8.0], [14]]) for code in (1, -1)]
    pd.testing.assert_frame_equal(*found, atol=0.03)
    assert (found[1]["lower"] >= 0).all() and found[1]["median"][0] == pytest.approx(5 * np.exp(-2.4), rel=0.25)


@pytest.mark.parametrize("seed", [12, 14])
def test_a_decay_under_its_limit_keeps_its_mean_inside_its_band(seed, tmp_path):
    t, later = np.arange(40.0), np.array([[30.0], [35], [39], [48], [60]])
    y = np.maximum(100 * np.exp(-0.2 * t + noise(seed, 0.1, 40)), 1)
    model = WeightCaster(censored=(1, None)).fit(t[:, None], y)
    frame, truth = model.predict_frame(later), 100 * np.exp(-0.2 * later[:, 0])
    assert (frame["mean"] < frame["upper"]).all() and (frame["upper"] < 1).all()
    assert (frame["lower"] < truth).all() and (truth < frame["upper"]).all()
    model.save(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(load(tmp_path / "model.npz").predict_frame(later), frame)


def test_growth_from_under_the_limit_is_forecast_as_growth():
    x = np.arange(62.0)
    truth, found = 10 * np.exp(0.09 * (x - 25)), []
    for seed in range(5):
        y = truth * (1 + noise(seed, 0.15, 62))
        table = pd.DataFrame({"x": x, "y": np.where(y > 10, y, 5), "truth": truth, "sd": 0.15 * truth, "train": x < 48})
        found.append(judge(table, {"censored": (10, None)}))
    ratios, held = np.transpose(found)
    assert np.median(ratios) < 2 and held.mean() > LEAST_COVERAGE
