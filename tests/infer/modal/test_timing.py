"""Units with their own start and pace, treatments, stresses and repairs. The truth is known from the simulation."""

import warnings

import dask.dataframe as dd
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, load

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")


def fleet(count, t, curve, noise, seed=0, **columns):
    """`curve(t, unit, generator)` gives one unit's truth, and each of the `columns` a value for each unit."""
    generator = np.random.default_rng(seed)
    table = pd.DataFrame({"unit": np.repeat([f"u{at:02}" for at in range(count)], len(t)), "t": np.tile(t, count)})
    table = table.assign(**{name: np.repeat(values, len(t)) for name, values in columns.items()})
    truth = np.concatenate([curve(t, at, generator) for at in range(count)])
    return table, truth + generator.normal(0, noise, len(truth)), truth


def knee(t, _, generator):
    age = t * generator.lognormal(0, 0.2)
    return 1 - 1e-4 * age - 0.025 * np.logaddexp(0, (age - 750) / 50)


def charge(t, _, generator):
    filled = generator.uniform(5, 50) + 0.9 * t
    return np.where(filled < 80, filled, 99 - 19 * np.exp(-(filled - 80) / 19))


@pytest.mark.parametrize(
    ("curve", "t", "noise", "cut", "error"),
    [(knee, np.arange(0, 1201, 25.0), 0.002, 450, 0.025), (charge, np.arange(0, 151, 5.0), 0.3, 30, 0.6)],
)
def test_a_young_unit_is_seen_to_head_for_the_bend_that_old_ones_passed(curve, t, noise, cut, error, tmp_path):
    x, y, truth = fleet(12, t, curve, noise)
    later = ((x["unit"] < "u03") & (x["t"] > cut)).to_numpy()
    WeightCaster().fit(x[~later], y[~later]).save(tmp_path / "m.npz")
    model = load(tmp_path / "m.npz")
    forms, found = model.forms(), model.predict_frame(x[later])
    assert forms["weight"][forms["form"].str.contains("own time")].sum() > 0.9
    assert np.sqrt(np.mean((found["mean"] - truth[later]) ** 2)) < error
    assert np.mean((found["lower"] < y[later]) & (y[later] < found["upper"])) > 0.75


def test_a_new_units_band_stops_at_the_plateau_that_all_reach():
    x, y, _ = fleet(20, np.arange(0, 151, 5.0), charge, 0.3)
    model, new = WeightCaster().fit(x, y), pd.DataFrame({"unit": ["new"], "t": 80.0})
    generator = np.random.default_rng(1)
    expected = np.quantile([charge(np.array(80.0), 0, generator) for _ in range(2000)], [0.05, 0.5, 0.95])
    found = model.predict_quantiles(new, [0.05, 0.5, 0.95])[0]
    np.testing.assert_allclose(found[1:], expected[1:], atol=2)
    assert found[1] - found[0] > 1.5 * (found[2] - found[1])
    linearised = model.predict_frame(new, method="linearised")
    assert linearised["std"].item() == pytest.approx(model.predict_frame(new)["std"].item(), rel=0.02)


@pytest.fixture(scope="module")
def diets():
    rates, t = np.array([6.0, 9, 6]), np.arange(0, 21, 2.0)
    x, y, _ = fleet(30, t, lambda t, at, g: 40 + rates[at % 3] * g.normal(1, 0.05) * t, 2, diet=[*"abc"] * 10)
    return WeightCaster().fit(x, y)


def test_a_diet_sets_the_rate_of_a_new_unit(diets):
    new = pd.DataFrame({"unit": "new", "diet": [*"abc"], "t": 25.0})
    np.testing.assert_allclose(diets.predict(new), 40 + 25 * np.array([6, 9, 6]), rtol=0.04)


def test_the_summary_has_each_effect_with_an_interval(diets):
    found = diets.summary(0.99).filter(like="effect", axis=0)
    expected = {"level": (0, 0), "rate": (3, 0), "pace": (50, 0)}
    truth = pd.Series(
        {f"{k}_effect[diet={d}]": v for k, own in expected.items() for d, v in zip("bc", own, strict=True)}
    )
    assert truth.between(found["lower"], found["upper"]).all()
    assert found.loc["rate_effect[diet=b]", "lower"] > 2 and found.loc["pace_effect[diet=b]", "upper"] < 65
    assert diets.to_arviz(8).posterior["rate_effect"]["treatment"].values.tolist() == ["diet=b", "diet=c"]


def test_life_answers_for_each_diet(diets):
    found = diets.life(220, 0.5)
    assert found.index.tolist() == [("a", 0.5), ("b", 0.5), ("c", 0.5)] and found.index.names == ["diet", "share"]
    np.testing.assert_allclose(found["median"], [30, 20, 30], rtol=0.05)
    pd.testing.assert_frame_equal(diets.life(220, 0.5, at={"diet": "b"}), found.loc["b"])


def test_a_stress_sets_the_pace_and_a_known_unit_keeps_its_own():
    volts = np.array([30.0, 40, 50] * 5)
    x, y, _ = fleet(
        15,
        np.arange(0, 1001, 100.0),
        lambda t, at, g: 10 * (t / 1000 * (volts[at] / 50) ** 3 * g.lognormal(0, 0.05)) ** 0.7,
        0.05,
        volts=volts,
    )
    model = WeightCaster().fit(x, y)
    assert model.forecast(steps=1)["volts"].tolist() == volts.tolist()
    np.testing.assert_allclose(model.crossing(10)["median"], 1000 * (50 / volts) ** 3, rtol=0.15)
    lower, _, upper = model.life(2, 0.5, at={"volts": 20}).iloc[0]
    assert lower < 1000 * 2.5**3 * 0.2 ** (1 / 0.7) < upper < 3 * lower
    assert model.summary().loc["pace_effect[volts]", "median"] == pytest.approx(100 * np.expm1(3 / 40), rel=0.1)


def repaired(at_hours, shape, count=8, step=80.0, seed=0):
    def curve(t, unit, generator):
        age = t
        for hour in at_hours.get(unit, ()):
            age = np.where(t > hour, t - hour, age)
        return shape(age * generator.lognormal(0, 0.15))

    return fleet(count, np.arange(0, 2401, step), curve, 0.02, seed)


@pytest.mark.parametrize(
    "shape", [lambda age: age / 1000, lambda age: age / 2000 + (age / 1500) ** 2.5, lambda age: 3 * np.exp(-age / 900)]
)
def test_each_repair_is_listed_and_the_forecast_goes_on_from_it(shape):
    x, y, truth = repaired({0: [1000], 1: [760, 1560], 2: [1240]}, shape)
    later = ((x["unit"] < "u04") & (x["t"] > 1800)).to_numpy()
    model = WeightCaster().fit(x[~later], y[~later])
    steps = model.steps_
    assert steps["unit"].tolist() == ["u00", "u01", "u01", "u02"] and not len(model.set_aside_)
    np.testing.assert_allclose(steps["at"], [1000, 760, 1560, 1240])
    assert steps["size"][0] == pytest.approx(shape(0) - shape(1000), rel=0.4)
    np.testing.assert_allclose(model.predict(x[later]), truth[later], atol=0.15)


def test_a_repair_moves_no_other_units_crossing_and_brings_no_false_warning():
    (x, y, _), (_, plain, _) = (repaired(hours, lambda age: age / 1000) for hours in ({7: [1560]}, {}))
    model, expected = WeightCaster().fit(x, y), WeightCaster().fit(x, plain).crossing(4)["median"]
    with warnings.catch_warnings(action="error", category=DataWarning):
        found = model.crossing(4)["median"]
    np.testing.assert_allclose(found, expected + 1560 * (np.arange(8) == 7), rtol=0.03)


@pytest.mark.parametrize("rows", [[40], [40, 41, 42], [61]])
def test_bad_readings_that_fall_back_are_no_repair(rows):
    x, y, _ = repaired({}, lambda age: age / 1000)
    y[rows] -= 0.6
    assert "unit" not in WeightCaster().fit(x, y).steps_


def test_a_repair_is_found_among_more_rows_than_the_sample_on_dask():
    x, y, truth = repaired({0: [1500]}, lambda age: age / 1000, step=1.5)
    table = dd.from_pandas(x.assign(y=y), 2)
    model, last = WeightCaster().fit(table[["unit", "t"]], table["y"]), (x["t"] == 2400).to_numpy()
    assert model.steps_["unit"].tolist() == ["u00"] and model.steps_["at"].item() == pytest.approx(1500, abs=5)
    np.testing.assert_allclose(model.predict(x[last]), truth[last], atol=0.02)


def test_a_repair_is_found_beside_a_formula():
    x, y, truth = repaired({0: [1000]}, lambda age: age / 1000)
    model = WeightCaster(trend=lambda x: numpyro.sample("rate", dist.Normal(1, 1)) * x["t"] / 1000).fit(x, y)
    assert model.steps_["unit"].tolist() == ["u00"]
    np.testing.assert_allclose(model.predict(x), truth, atol=0.05)


def test_readings_without_noise_are_fitted():
    x, _, truth = repaired({0: [1000]}, lambda age: age / 1000, step=200.0)
    x["load"] = 1.0 + x["unit"].str[1:].astype(int) % 3
    np.testing.assert_allclose(WeightCaster().fit(x, truth).predict(x), truth, atol=0.01)


def test_a_repair_is_found_where_a_logarithm_fits_best_without_it():
    t = np.array([0.2, 1.2, 2.2, 2.9, 4.4, 5.8, 6.6, 6.9, 7.3, 10, 10.6, 11.7])
    x, y, truth = fleet(3, t, lambda t, at, _: [1.6, 1.7, 0.36][at] * (t - 6.65 * (at == 0) * (t > 6.65)), 0.01)
    model = WeightCaster().fit(x, y)
    assert model.steps_["unit"].tolist() == ["u00"]
    np.testing.assert_allclose(model.predict(x), truth, atol=0.05)
