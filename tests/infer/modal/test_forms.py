"""The average over forms: logarithmic scales, error bars, and what the user is told of it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from wc_bayes import WeightCaster, load
from wc_bayes.cli import main

NOISE = np.random.default_rng(0).standard_normal(60)


@pytest.mark.parametrize(("x", "at_ten"), [(np.geomspace(1, 1e6, 30), 0.0), (np.linspace(-6, 0, 30), 9.0)])
def test_a_parabola_stops_at_its_vertex_only_in_log_x(x, at_ten):
    """It is (t - 7)^2, seen for t up to 6."""
    logged, t = x.min() > 0, np.linspace(0, 6, 30)
    model = WeightCaster(bounds=(-np.inf, None)).fit(x[:, None], (t - 7) ** 2 - 20 + 0.002 * NOISE[:30])
    assert model.predict_quantiles([[1e10 if logged else 4.0]], [0.5])[0, 0] + 20 == pytest.approx(at_ten, abs=0.3)


def floored(x, floor=1.7, size=3.6, power=0.35):
    return floor + size * (x / 1e6) ** -power


def test_a_power_law_with_a_floor_is_mostly_extended_as_least_squares_extends_it():
    x, errors = np.geomspace(1e6, 1e9, 20), []
    for seed in range(5):
        y = floored(x) + np.random.default_rng(seed).normal(0, 0.005, 20)
        exact = floored(1e10, *optimize.curve_fit(floored, x, y, [1.7, 3.6, 0.35])[0])
        errors.append(WeightCaster().fit(x[:, None], y).predict_quantiles([[1e10]], [0.5]).item() - exact)
    assert np.median(np.abs(errors)) < 0.02


def test_a_power_law_with_a_floor_is_extended_by_a_decade():
    """A parabola in log x for log y fits these rows within 3 nats of the power law, and ends 0.16 above it."""
    x, truth = np.geomspace(1e6, 1e9, 20), floored(1e10)
    model = WeightCaster().fit(x[:, None], y := floored(x) + 0.005 * NOISE[:20])
    rival = np.exp(np.polyval(np.polyfit(np.log(x), np.log(y), 2, w=y), np.log(1e10)))
    lower, median, upper = model.predict_quantiles([[1e10]], [0.05, 0.5, 0.95])[0]
    assert abs(median - truth) < abs(median - rival) and lower < truth < upper < model.predict([[1e9]])[0]
    forms = model.forms()
    assert forms["weight"].sum() == pytest.approx(1) and forms["weight"].is_monotonic_decreasing
    assert forms["weight"] @ forms["log_x"] > 0.99 and " in log x" in forms["form"][0]
    assert np.abs(model.predict([[0.0], [-1e9]])).max() < 1e4


def three_stages(x):
    return 2 - 2 * np.exp(-0.9 * x) + 0.05 * x + 0.02 * np.exp(0.45 * x)


@pytest.mark.parametrize("sign", [1, -1])
def test_wear_that_runs_in_and_then_speeds_up_reaches_its_limit_on_time(sign, tmp_path):
    x = np.linspace(0, 10, 60)[:, None]
    WeightCaster().fit(x, sign * three_stages(x[:, 0]) + 0.015 * NOISE).save(tmp_path / "m.npz")
    model = load(tmp_path / "m.npz")
    found = model.crossing(sign * three_stages(12.0)).iloc[0]
    np.testing.assert_allclose(found[["lower", "median", "upper"]].astype(float), 12, atol=0.5)
    assert model.chosen_["trend"] == {"x": "bathtub"}
    modes = model.modes().set_index("kind")
    assert modes.loc["trend", "growth"] == pytest.approx(0.45, abs=0.15)
    assert modes.loc["run-in", "amplitude"] == pytest.approx(1, abs=0.2)
    assert not modes.loc[["trend", "steady slope"], "bounded"].any()


def test_a_run_in_is_not_followed_far_back():
    x = np.linspace(0, 10, 60)[:, None]
    model = WeightCaster(trend="bathtub").fit(x, three_stages(x[:, 0]) - 5 + 0.015 * NOISE)
    before = model.predict([[-9.0], [-6.0], [-3.0]])
    assert before[1] - before[0] == pytest.approx(before[2] - before[1], rel=0.02)


@pytest.mark.parametrize("trend", ["logistic", "bathtub"])
def test_a_trend_with_a_midpoint_is_refused_for_several_inputs(trend):
    with pytest.raises(ValueError, match=f'trend="{trend}" needs a single set of rings'):
        WeightCaster(trend=trend).fit(NOISE.reshape(30, 2), NOISE[:30])


@pytest.mark.parametrize("rate", [0.1, -0.3])
def test_compounding_has_noise_in_proportion(rate):
    x = np.arange(60.0)[:, None]
    frame = WeightCaster().fit(x[:50], np.exp(rate * x[:50, 0] + 0.03 * NOISE[:50])).predict_frame(x[[5, 45, 58]])
    truth = np.exp(rate * x[[5, 45, 58], 0])
    np.testing.assert_allclose(frame["mean"], truth, rtol=0.08)
    np.testing.assert_allclose((frame["noise_std"] / truth)[:2], 0.03, rtol=0.35)


@pytest.mark.parametrize(("setting", "trends"), [("linear", {"linear"}), ("exponential", {"fading", "growing"})])
def test_a_pinned_trend_is_in_plain_x_and_y(smooth, setting, trends):
    model = WeightCaster(trend=setting).fit(*smooth)
    forms = model.forms()
    assert set(forms["trend"]) <= trends and not forms[["log_x", "log_y"]].any().any()
    assert model.chosen_["trend"] == {"x": setting}


def test_error_bars_weigh_the_rows_as_least_squares_does(tmp_path):
    x, sigma = np.linspace(-1, 1, 60), np.resize([0.01, 3.0], 60)
    table = pd.DataFrame({"x": x, "y": 2 * x + sigma * NOISE, "bar": sigma})
    model = WeightCaster().fit(table[["x"]], table["y"], sigma=table["bar"])
    grid = pd.DataFrame({"x": [-0.5, 0.0, 0.8]})
    np.testing.assert_allclose(
        model.predict(grid), np.polyval(np.polyfit(x, table["y"], 1, w=1 / sigma), grid["x"]), atol=0.01
    )
    np.testing.assert_allclose(
        WeightCaster().fit(table[["x"]], table["y"], sigma=7 * sigma).predict(grid), model.predict(grid), atol=1e-6
    )
    table.to_csv(tmp_path / "data.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "data.csv"), "--target", "y", "--sigma", "bar", "--out", str(tmp_path / "m.npz")])
        == 0
    )
    np.testing.assert_allclose(load(tmp_path / "m.npz").predict(grid), model.predict(grid), atol=1e-6)
    with pytest.raises(ValueError, match="sigma needs"):
        WeightCaster(recurrence="matrix").fit(table[["x"]], table["y"], sigma=sigma)


def test_noise_may_be_larger_at_both_ends():
    x = np.linspace(-1, 1, 600)
    model = WeightCaster().fit(x[:, None], 20 * x + np.random.default_rng(0).normal(0, 0.3 * np.exp(2 * np.abs(x))))
    np.testing.assert_allclose(model.predict_frame([[-0.9], [0], [0.9]])["noise_std"], [1.81, 0.3, 1.81], rtol=0.25)


def test_many_rows_are_followed_closely():
    generator = np.random.default_rng(0)
    x, grid = generator.uniform(0, 10, (300_000, 1)), np.linspace(0.1, 9.9, 50)[:, None]

    def curve(x):
        return np.sqrt(x[:, 0] + 1) + 0.3 * np.exp(-((x[:, 0] - 4) ** 2))

    model = WeightCaster().fit(x, curve(x) + generator.normal(0, 1, len(x)))
    assert np.sqrt(np.mean((model.predict(grid) - curve(grid)) ** 2)) < 0.015


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("error_bars", [False, True])
def test_the_noise_of_the_sample_does_not_choose_the_scale_for_many_rows(seed, error_bars):
    """With error bars the rows are summed one by one, and without them in bins."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 10, (10**6, 1))
    y = 3 * (1 - np.exp(-x[:, 0] / 4)) + generator.normal(0, 0.1, len(x))
    model = WeightCaster().fit(x, y, sigma=np.full(len(x), 0.1) if error_bars else None)
    np.testing.assert_allclose(model.predict([[0], [13], [20]]), [0, 2.8837, 2.9798], atol=0.01)
    np.testing.assert_allclose(model.predict_frame([[0.1], [2.5], [5], [7.5], [9.9]])["noise_std"], 0.1, rtol=0.01)


@pytest.mark.parametrize("growth", [0.0, 0.1])
def test_the_noise_of_many_rows_is_right_where_the_sample_is_thin(growth):
    generator = np.random.default_rng(0)
    x, grid = generator.uniform(0, 10, 10**6), np.array([1e-4, 1e-2, 1, 5])
    model = WeightCaster().fit(x[:, None], x**0.6 + generator.normal(0, 0.1 * x**growth))
    found = model.predict_frame(grid[:, None])["noise_std"] / (0.1 * grid**growth)
    # Nine rows lie below the first point. This is the Cramer-Rao bound there, for a log sd that is straight between
    # five knots in log x.
    knots, logs = np.linspace(*np.log([x.min(), x.max()]), 5), np.log(np.append(grid[0], x))
    basis = np.array([np.interp(logs, knots, one) for one in np.eye(5)])
    error = np.sqrt(basis[:, 0] @ np.linalg.solve(2 * basis[:, 1:] @ basis[:, 1:].T, basis[:, 0]))
    assert abs(np.log(found[0])) < 2 * error
    np.testing.assert_allclose(found[1:], 1, rtol=0.2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "x",
    [
        1 + 1e-12 * np.arange(30),
        np.repeat(np.arange(15.0), 2) + np.resize([0, 1e-12], 30),
        np.resize([0, 1e-12, 1], 30),
    ],
)
def test_inputs_that_differ_by_rounding_leak_no_warning(x):
    y = 5 * (x - x.min()) / np.ptp(x) + 0.1 * NOISE[:30]
    assert WeightCaster().fit(x[:, None], y).predict([[x.max()]])[0] == pytest.approx(5, abs=0.2)


def test_a_random_walk_on_plain_numbers_goes_on_wandering_as_it_did():
    x, sds = np.arange(100.0)[:, None], []
    for seed in range(5):
        model = WeightCaster().fit(x, np.cumsum(np.random.default_rng(seed).normal(0.2, 1, 100)))
        sds.append(np.ptp(model.predict_quantiles([[103.0], [109.0]], [0.05, 0.95]), axis=1) / 3.29)
    np.testing.assert_allclose(np.mean(sds, axis=0), np.sqrt([4, 10]), rtol=0.35)
