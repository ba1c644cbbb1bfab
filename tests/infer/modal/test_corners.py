"""A sharp corner is followed as a broken-stick regression would follow it, whatever the seed."""

import numpy as np
import pytest
from scipy import optimize

from wc_bayes import WeightCaster


def broken_stick(x, level, slope, change, corner):
    return level + slope * x + change * np.maximum(x - corner, 0)


def readings(rows, change, corner):
    x = np.linspace(0, 10, rows)
    y = broken_stick(x, 0, 0.2, change, corner) + np.random.default_rng(rows).normal(0, 0.05, rows)
    return x, y, optimize.curve_fit(broken_stick, x, y, [0, 0.2, change, corner])[0]


@pytest.mark.parametrize(("rows", "change", "corner"), [(300, 2.5, 9), (400, 3, 9.5), (120, 2, 9.4), (150, -3, 8.8)])
def test_a_corner_near_the_end_gives_one_answer_whatever_the_seed(rows, change, corner):
    x, y, best = readings(rows, change, corner)
    for seed in range(3):
        found = WeightCaster(random_state=seed).fit(x[:, None], y).predict_frame([[15.0]]).iloc[0]
        assert found["mean"] == pytest.approx(broken_stick(15, *best), rel=0.06)
        assert found["lower"] < broken_stick(15, 0, 0.2, change, corner) < found["upper"]


def test_a_corner_near_the_start_is_followed_back():
    x, y, best = readings(200, 3, 9.3)
    assert WeightCaster().fit(-x[:, None], y).predict([[-15.0]]) == pytest.approx(broken_stick(15, *best), rel=0.06)


def test_a_broken_power_law_keeps_its_last_exponent():
    x, y, best = readings(150, -0.8, 8.5)
    model = WeightCaster().fit(np.exp(x)[:, None], np.exp(y))
    assert np.log(model.predict([[np.exp(12)]])) == pytest.approx(broken_stick(12, *best), abs=0.15)


def test_a_line_that_was_seen_briefly_has_the_wider_band():
    def width(corner):
        x, y, _ = readings(300, 3, corner)
        return np.ptp(WeightCaster(trend="corner").fit(x[:, None], y).predict_quantiles([[15.0]], [0.05, 0.95]))

    # The doubt goes as the inverse of the last line's length, which is 0.5 in one and 3 in the other.
    assert width(9.5) / width(7) == pytest.approx(6, rel=0.25)
