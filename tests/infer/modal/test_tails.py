"""A sum of exponentials is followed along its slowest one, which is straight for log y in plain x."""

import numpy as np
import pytest

from wc_bayes import WeightCaster
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.positions import positions

HOURS = np.array([0.2, 0.4, 0.7, 1, 1.5, 2, 3, 4, 6, 9, 12, 18, 24, 30, 36])
NOISE = np.exp(np.random.default_rng(0).normal(0, 0.03, len(HOURS)))


def concentration(hours, absorbed):
    return 8 * np.exp(-0.06 * hours) + 32 * np.exp(-0.5 * hours) - absorbed * 40 * np.exp(-3 * hours)


@pytest.mark.parametrize("absorbed", [True, False])
def test_the_slow_phase_goes_on(absorbed):
    model = WeightCaster().fit(HOURS[:, None], concentration(HOURS, absorbed) * NOISE)
    lower, median, upper = model.predict_quantiles([[72.0]], [0.05, 0.5, 0.95])[0]
    assert lower < concentration(72, absorbed) < upper
    assert median == pytest.approx(concentration(72, absorbed), rel=0.25)
    assert model.modes().query("kind == 'run-in'")["input"].tolist() == [model.modes()["input"][0]] * 2
    assert not model.modes()["input"][0].startswith("log")


def test_a_curve_that_keeps_most_of_its_height_is_not_taken_to_zero():
    forms = WeightCaster().fit(HOURS[:, None], 100 + concentration(HOURS, True) * NOISE).forms()
    assert forms.query("trend == 'tail'")["weight"].sum() < 0.05


@pytest.mark.parametrize("log_span", [0.0, 5.0])
def test_its_shapes_do_not_depend_on_how_the_rings_are_spaced(log_span):
    tail, u, anchor = TRENDS["tail"], np.array([-0.503, -0.49, -0.3, 0.5, 2]), 0.1
    numbers = tail.numbers(anchor, {"rate": np.log([10.0]), "uptake": np.log([4.0]), "log_span": log_span})
    offset, t = positions(u, log_span) - anchor, u + 0.5
    expected = [t, np.log1p(4 * np.exp(-10 * t)), np.where(t > 0, np.exp(-50 * t), 1 - 50 * t)]
    np.testing.assert_allclose(tail.shapes(offset, numbers), expected, atol=1e-6)
    above, below = (np.array(tail.shapes(offset + step, numbers)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(tail.slopes(offset, numbers), (above - below) / 2e-6, rtol=1e-5, atol=1e-7)
