"""Inputs that interact, and the curves of the laboratory."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from inference.cases import LEAST_COVERAGE, SEEDS, judge
from inference.simulated import CASES
from wc_bayes import DataWarning, WeightCaster, load
from wc_bayes.analysis import score_rows
from wc_bayes.model.modal.clock import Clock

OVENS = pd.DataFrame([(c, t) for c in (40, 50, 60) for t in np.arange(0, 6.5, 0.5)] * 2, columns=["celsius", "months"])
NOISE = np.random.default_rng(0).normal(size=400)


def pace(celsius):
    return np.exp(9000 * (1 / 333.15 - 1 / (celsius + 273.15)))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.group == "laws"])
def test_a_simulated_law_is_forecast_within_its_limit(name):
    case = CASES[name]
    ratios, held = np.transpose([judge(case.make(np.random.default_rng(seed)), case.settings) for seed in range(SEEDS)])
    assert np.median(ratios) < case.limit and held.mean() >= LEAST_COVERAGE


def test_a_stress_sets_the_pace_whichever_column_is_time(tmp_path):
    model = WeightCaster().fit(OVENS, 100 - 4 * pace(OVENS["celsius"]) * OVENS["months"] + 0.2 * NOISE[:78])
    assert "in months, at a rate set by celsius" in model.forms()["form"][0]
    lower, median, upper = model.crossing(95, pd.DataFrame({"celsius": [25]}), along="months").iloc[0, :3]
    assert lower < 5 / 4 / pace(25) < upper and median == pytest.approx(5 / 4 / pace(25), rel=0.25)
    assert "clock of months" in model.modes()["input"].tolist()
    model.save(tmp_path / "ovens.npz")
    np.testing.assert_array_equal(load(tmp_path / "ovens.npz").predict(OVENS * 2), model.predict(OVENS * 2))


def test_life_at_an_untested_stress_of_units_that_each_sit_at_one():
    table = pd.DataFrame([(f"{c}/{at}", c, t) for c in (40, 50, 60) for at in range(6) for t in range(9)])
    table.columns, own = ["unit", "celsius", "months"], np.exp(0.1 * stats.norm.ppf((np.arange(6) + 0.5) / 6))
    y = np.tile(np.repeat(own, 9), 3) * pace(table["celsius"]) * table["months"] + 0.03 * NOISE[:162]
    lower, median, upper = WeightCaster().fit(table, y).life(3, [0.5], at={"celsius": 30}).iloc[0]
    assert lower < 3 / pace(30) < upper and median == pytest.approx(3 / pace(30), rel=0.25)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), start=st.floats(0, 0.5))
def test_retimed_rows_read_what_the_other_clock_does(seed, start):
    generator = np.random.default_rng(seed)
    clock, rates = (
        Clock(1, start, np.array([0]), np.array([2.0]), generator.normal(0, 0.5, 5)),
        generator.normal(size=5),
    )
    u = generator.uniform(-1.5, 2, (20, 2))
    np.testing.assert_allclose(
        clock.readings(clock.retimed(u, rates)), clock._replace(rates=rates).readings(u), 1e-5, 1e-3
    )


def test_inputs_that_multiply():
    x = pd.DataFrame(np.random.default_rng(1).uniform(-1, 1, (100, 2)), columns=["a", "b"])
    model = WeightCaster().fit(x, x["a"] + 2 * x["a"] * x["b"] + 0.02 * NOISE[:100])
    assert "a times b" in model.forms()["form"][0]
    np.testing.assert_allclose(model.predict([[1.3, 1], [1.3, -1]]), [3.9, -1.3], atol=0.15)


def test_each_input_takes_a_logarithm_by_itself():
    x = pd.DataFrame(np.random.default_rng(1).uniform(1, 100, (80, 2)), columns=["a", "b"])
    model = WeightCaster().fit(x, 3 * np.log(x["a"]) - 0.1 * x["b"] + 0.02 * NOISE[:80])
    assert model.forms()["form"][0].endswith("with log a")
    assert model.predict([[400, 150]])[0] == pytest.approx(3 * np.log(400) - 15, abs=0.2)


def test_beyond_knows_a_new_combination():
    corner = np.array([(a, b) for a in range(5) for b in range(5) if a + b <= 4], float)
    model = WeightCaster().fit(corner * [1, 10], corner.sum(axis=1) + 0.1 * NOISE[:15])
    found = model.predict_frame([[1, 10], [2, 20], [4, 40], [6, 0]])["beyond"]
    np.testing.assert_allclose(found, [0, 0, 0.5**0.5, 0.5], atol=1e-8)


def test_a_battery_that_reads_in_tens_runs_down():
    for seed in range(3):
        table = CASES["a_coarse_gauge"].make(np.random.default_rng(seed))
        seen = table[table["train"] == 1]
        model, end = (
            WeightCaster().fit(seen[["x"]], seen["y"]),
            np.polyval(np.polyfit(table["truth"], table["x"], 1), 30),
        )
        found = model.crossing(30).iloc[0]
        assert model.steps_.empty and found["probability"] > 0.8 and found["median"] == pytest.approx(end, rel=0.15)


@pytest.mark.parametrize("side", [-1, 1])
def test_censored_readings_give_the_line_of_tobits_likelihood(side):
    x = np.linspace(0, 10, 200)
    y = np.maximum(x + 1.5 * NOISE[:200], 5)

    def loss(values):
        mean, sd = values[0] + values[1] * x, np.exp(values[2])
        return -np.where(y > 5, stats.norm.logpdf(y, mean, sd), stats.norm.logcdf(5, mean, sd)).sum()

    start, slope, log_sd = scipy.optimize.minimize(loss, [0, 1, 0]).x
    model = WeightCaster(trend="linear", censored=(5, None) if side < 0 else (None, -5), bounds=(-np.inf, None))
    frame = model.fit(x[:, None], -side * y).predict_frame([[2.0], [6], [10]])
    np.testing.assert_allclose(-side * frame["median"], start + slope * np.array([2, 6, 10]), atol=0.35)
    assert frame["noise_std"][1] == pytest.approx(np.exp(log_sd), rel=0.15)
    # A reading at the limit is scored by the chance of lying beyond it.
    assert score_rows(model, [[0.0]], [-side * 5.0])["log_density"].item() == pytest.approx(0, abs=0.02)


def test_the_noise_keeps_its_size_where_few_readings_are_values():
    x = np.arange(44.0)
    y = np.exp(0.09 * x) * (1 + 0.12 * NOISE[:44])
    frame = WeightCaster(censored=(10, None)).fit(x[:, None], np.where(y > 10, y, 5)).predict_frame([[40.0], [46]])
    np.testing.assert_allclose(frame["median"], np.exp(0.09 * np.array([40, 46])), rtol=0.15)
    assert frame["noise_std"][0] == pytest.approx(0.12 * np.exp(3.6), rel=0.4)


def test_a_pile_at_one_end_names_the_setting():
    x = np.arange(60.0)
    with pytest.warns(DataWarning, match=r"exactly 45, .* censored=\(None, 45\)"):
        WeightCaster().fit(x[:, None], np.minimum(x + NOISE[:60], 45))


@pytest.mark.parametrize(
    ("censored", "rows", "message"),
    [((9, 3), 20, "low below high"), ((17, None), 20, "only 2"), ((5, None), 10_500, "sample")],
)
def test_censoring_that_cannot_work_is_refused(censored, rows, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(censored=censored).fit(np.arange(rows)[:, None], np.arange(rows))


@pytest.mark.parametrize("name", ["fading", "growing", "turning", "wave"])
def test_trend_takes_the_names_that_forms_prints(smooth, name):
    assert WeightCaster(trend=name).fit(*smooth).forms()["trend"].tolist() == [name]


def test_curves_that_follow_the_fan_laws_are_carried_to_a_higher_speed():
    speed, share = np.repeat([7000.0, 8000, 9000, 10_000], 18), np.tile(np.linspace(1.6, 2.3, 18), 4)
    x, head = pd.DataFrame({"speed": speed, "flow": speed * share}), (speed / 1e3) ** 2 * (1.8 - (share - 1.5) ** 3)
    seen = speed < 10_000
    model = WeightCaster().fit(x[seen], head[seen] + np.random.default_rng(0).normal(0, 0.1, 54))
    np.testing.assert_allclose(model.predict(x[~seen]), head[~seen], rtol=0.08)
