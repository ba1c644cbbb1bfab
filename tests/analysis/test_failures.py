import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster

RATES, ENDS = np.linspace(0.8, 1.6, 12), np.tile([6, 9, 12], 4)
UNIT, AGE = np.nonzero(np.arange(13) <= ENDS[:, None])
X = pd.DataFrame({"pump": np.take([*"abcdefghijkl"], UNIT), "age": AGE * 1.0})
Y = RATES[UNIT] * AGE + np.random.default_rng(0).normal(0, 0.05, len(X))


@pytest.fixture(scope="module")
def model():
    return WeightCaster().fit(X, Y)


def test_units_are_counted_from_their_own_last_rows_unless_they_have_failed(model):
    left, within = 15 / RATES - ENDS, [20, 0.5, 4.5]
    found = model.failures(15, within)
    assert list(found) == ["mean", "lower", "median", "upper"] and list(found.index) == within
    assert (left <= 0).sum() == 2 and list(found["median"]) == [np.sum((left > 0) & (left <= one)) for one in within]


def test_the_mean_is_the_sum_of_the_units_chances_and_the_spread_is_that_of_joint_paths(model):
    found = model.failures(30, 14).iloc[0]
    rows = pd.DataFrame({"pump": [*"abcdefghijkl"], "age": ENDS + 14.0})
    counts = np.sum(model.sample(rows, 4000, noise=False, random_state=1) >= 30, axis=1)
    assert counts.std() > 0.3 and found["mean"] == pytest.approx(counts.mean(), abs=0.1)
    np.testing.assert_allclose(found[["lower", "median", "upper"]], np.quantile(counts, [0.05, 0.5, 0.95]), atol=1)


def test_a_falling_fleet_along_dates_takes_durations_or_days():
    dated = X.assign(age=pd.Timestamp("2024-01-01") + pd.to_timedelta(10 * X["age"], "D"))
    model, left = WeightCaster().fit(dated, 100 - Y), 10 * (15 / RATES - ENDS)
    found = model.failures(85, [pd.Timedelta(days=45), "5 days"])
    assert list(found.index.days) == [45, 5]
    assert list(found["median"]) == [np.sum((left > 0) & (left <= days)) for days in (45, 5)]
    assert model.failures(85, 45)["median"][45] == found["median"].iloc[0]
    by_date = model.failures(85, ["2024-05-20", pd.Timestamp("2024-03-15")])
    assert list(by_date["median"]) == [np.sum((left > 0) & (day >= 150 / RATES)) for day in (140, 74)]
    assert by_date.index[0] == pd.Timestamp("2024-05-20")


def test_a_season_that_touches_the_limit_counts_though_it_has_gone_back():
    unit, t = np.divmod(np.arange(3 * 48), 48)
    x = pd.DataFrame({"month": pd.date_range("2020", periods=48, freq="MS")[t], "site": np.take([*"abc"], unit)})
    y = 20 + 4 * unit + 10 * (t % 12 == 6) + np.random.default_rng(0).normal(0, 0.1, len(t))
    assert list(WeightCaster().fit(x, y).failures(33, [120, 330])["median"]) == [0, 2]


def test_other_inputs_stay_as_they_were_unless_they_are_given():
    load = np.random.default_rng(1).uniform(0, 4, len(X))
    model = WeightCaster().fit(X.assign(load=load), Y + load)
    with pytest.warns(DataWarning, match="keeps the 'load' of its last row"):
        model.failures(25, 8)
    low, high = (model.failures(25, 8, at={"load": one})["median"][8] for one in (0, 4))
    assert (low, high) == (np.sum(RATES * (ENDS + 8) >= 25), np.sum((RATES * (ENDS + 8) >= 21) & (RATES * ENDS < 21)))


@pytest.mark.parametrize("within", [0, -1, np.inf, [], "soon", pd.Timedelta(days=1), None])
def test_a_bad_span_is_named(model, within):
    with pytest.raises(ValueError, match="within takes one or more amounts of 'age'"):
        model.failures(15, within)


def test_it_needs_units(smooth_model):
    with pytest.raises(ValueError, match="has none; name them with unit="):
        smooth_model.failures(7, 1)
