"""Units that share a curve, each with its own offset, rate and local trend."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wc_bayes import DataWarning, WeightCaster, load


def fleet(count, curve, ages=11, seed=0):
    """`curve(x, size)` for units whose sizes are near 1."""
    generator = np.random.default_rng(seed)
    sizes = generator.normal(1, 0.2, count)
    table = pd.DataFrame(
        {"x": np.tile(np.arange(ages, dtype=float), count), "unit": np.repeat([f"u{at}" for at in range(count)], ages)}
    )
    table["truth"] = curve(table["x"], np.repeat(sizes, ages))
    return table.assign(y=table["truth"] + generator.normal(0, 0.05, len(table))), sizes


@pytest.fixture(scope="module")
def wear():
    table, sizes = fleet(12, lambda x, size: size * x)
    return WeightCaster().fit(table[["x", "unit"]], table["y"]), sizes


def test_each_unit_keeps_its_rate_through_saving(wear, tmp_path):
    (model, sizes), later = wear, pd.DataFrame({"x": 15.0, "unit": [f"u{at}" for at in range(12)]})
    np.testing.assert_allclose(model.predict(later), 15 * sizes, atol=0.3)
    model.save(tmp_path / "m.npz")
    pd.testing.assert_frame_equal(load(tmp_path / "m.npz").predict_frame(later), model.predict_frame(later))


def test_an_unseen_unit_gets_the_fleets_spread(wear):
    with pytest.warns(DataWarning, match="did not occur"):
        new = wear[0].predict_frame(pd.DataFrame({"x": [10.0], "unit": "new"})).iloc[0]
    assert new["mean"] == pytest.approx(10 * wear[1].mean(), abs=0.3)
    # Given 12 Gaussian units, a new one is Student's t.
    assert new["std"] == pytest.approx(stats.t(11).std() * 10 * wear[1].std(ddof=1) * np.sqrt(1 + 1 / 12), rel=0.2)


def test_samples_are_joint_across_units(wear):
    rows = pd.DataFrame({"x": [20.0, 20, 21], "unit": ["u0", "u1", "u0"]})
    paths = wear[0].sample(rows, 4000, noise=False)
    correlation = np.corrcoef(paths.T)[0]
    assert 0.1 < correlation[1] < correlation[2] and correlation[2] > 0.97
    np.testing.assert_allclose(paths.std(axis=0), wear[0].predict_frame(rows)["curve_std"], rtol=0.15)


def test_a_young_unit_borrows_the_knee_of_the_old():
    table, _ = fleet(10, lambda x, size: 20 - size * (0.2 * x + 0.1 * np.maximum(x - 10, 0) ** 2), ages=21)
    hidden = (table["unit"] == "u0") & (table["x"] > 9)
    model = WeightCaster().fit(table.loc[~hidden, ["x", "unit"]], table["y"][~hidden])
    np.testing.assert_allclose(model.predict(table[hidden]), table["truth"][hidden], atol=0.8)


def test_the_curve_is_not_bent_down_where_only_slow_units_are_left():
    table, sizes = fleet(40, lambda x, size: size * (x / 5 + (x / 8) ** 2), ages=21)
    seen = table["truth"] <= 6
    model = WeightCaster().fit(table.loc[seen, ["x", "unit"]], table["y"][seen])
    later = table[~seen & (table["x"] <= table["x"][seen].max())]
    assert abs(np.mean(model.predict(later) / later["truth"] - 1)) < 0.005


def test_a_unit_keeps_its_rate_whatever_a_draw_makes_of_the_shared_curve():
    table, sizes = fleet(3, lambda x, size: size**4 * x, seed=1)
    model = WeightCaster(trend="level").fit(table[["x", "unit"]], table["y"])
    later = table[table["x"] == 0].assign(x=12.0)
    np.testing.assert_allclose(model.predict(later), 12 * sizes**4, rtol=0.05)


def test_two_thousand_units_with_more_rows_than_the_sample():
    table, sizes = fleet(2000, lambda x, size: size * x, ages=8)
    model = WeightCaster(trend="linear").fit(table[["x", "unit"]], table["y"])
    frame = model.predict_frame(table[table["x"] == 0].assign(x=10.0))
    assert np.sqrt(np.mean((frame["mean"] - 10 * sizes) ** 2)) < 0.06 and frame["std"].max() < 0.3


def test_units_differ_along_the_input_that_the_evidence_favours():
    table, sizes = fleet(6, lambda x, size: x * size)
    table.insert(0, "room", np.random.default_rng(1).normal(20, 5, len(table)))
    model = WeightCaster().fit(table[["room", "x", "unit"]], table["y"])
    assert model.chosen_["units_differ_along"] == "x"
    np.testing.assert_allclose(model.predict(table[10::11].assign(x=15)), 15 * sizes, rtol=0.03)


@pytest.mark.parametrize("count", [1, 10])
def test_between_two_inspections_a_walk_has_the_sd_of_a_bridge(count):
    each = 120 // count
    x = pd.DataFrame({"x": np.tile(np.arange(each) * 1.0, count), "unit": np.repeat(list("abcdefghij")[:count], each)})
    y = np.cumsum(np.random.default_rng(0).normal(1, 1, (count, each)), axis=1).ravel()
    x = x[["x"]] if count == 1 else x
    between = x[x["x"] < each - 1].assign(x=lambda rows: rows["x"] + 0.5)
    assert WeightCaster().fit(x, y).predict_frame(between)["std"].mean() == pytest.approx(0.55, abs=0.2)


def test_a_fleet_that_falls_steadily_goes_on_below_zero():
    table, sizes = fleet(5, lambda x, size: 20 * size - x)
    model = WeightCaster().fit(table[["x", "unit"]], table["y"])
    np.testing.assert_allclose(
        model.predict_quantiles(table[::11].assign(x=26), [0.5])[:, 0], 20 * sizes - 26, atol=1.5
    )


def test_new_units_have_their_own_paths_and_few_old_ones_leave_their_spread_in_doubt():
    table, sizes = fleet(4, lambda x, size: x * size)
    model = WeightCaster().fit(table[["x", "unit"]], table["y"])
    with pytest.warns(DataWarning):
        paths = model.sample(pd.DataFrame({"x": 10.0, "unit": ["one", "other"]}), 4000, noise=False)
    assert np.corrcoef(paths.T)[0, 1] < 0.5
    exact = stats.t.ppf(0.95, 3) * 10 * sizes.std(ddof=1) * np.sqrt(1 + 1 / 4)
    assert np.ptp(np.quantile(paths[:, 0], [0.05, 0.95])) / 2 == pytest.approx(exact, rel=0.3)
