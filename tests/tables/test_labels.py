import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning
from wc_bayes.fitting.steps import prepare
from wc_bayes.settings import Settings


def crossed(name, values, effects, seed=0):
    x = pd.DataFrame({name: np.repeat(values, 12), "hours": np.tile(np.arange(12) * 100.0, len(values))})
    return x, np.repeat(effects, 12) * x["hours"] / 1000 + np.random.default_rng(seed).normal(0, 0.02, len(x))


def said(x, y, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(Settings(**settings), x, y)
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    "labels", [[101, 7, 55], [101.0, 7.0, 55.0], ["101", "007", "x"], pd.date_range("2024", periods=3)]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_column_of_any_type_can_be_the_unit(labels, lazy):
    x, y = crossed("pump", labels, [1, 2, 3])
    table = x.assign(y=y, shift=list("abcd") * 9)
    table = dd.from_pandas(table, npartitions=4) if lazy else table
    scaling = prepare(Settings(unit="Pump"), table[["shift", "pump", "hours"]], table["y"]).scaler.scaling
    column = scaling.inputs.columns[1]
    assert scaling.unit == 1 and not any(isinstance(level, float) for level in column.levels)
    assert sorted(column.encode(pd.Series(labels).astype(str).str.removesuffix(".0"))) == [0, 1, 2]


def test_a_named_unit_counts_in_one_series_of_dates():
    x = pd.DataFrame({"day": pd.date_range("2024", periods=30), "crew": list("abc") * 10})
    assert [prepare(Settings(unit=u), x, np.arange(30)).scaler.scaling.unit for u in (None, "crew", 1)] == [None, 1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"unit": "pmup"}, "nearest names are 'pump'"),
        ({"unit": 2}, "name or the position"),
        ({"unit": "pump", "recurrence": "matrix"}, "unit needs"),
        ({"unit": "pump", "metric": "euclidean"}, "unit needs"),
    ],
)
def test_a_unit_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        prepare(Settings(**settings), *crossed("pump", [1, 2], [1, 2]))


def test_serial_numbers_are_pointed_out():
    assert "unit='laser'" in said(*crossed("laser", 101 + np.arange(4), [1, 2, 3, 4]))
    assert "unit='machineID'" in said(*crossed("machineID", [10, 20], [1, 2]))
    rates = np.random.default_rng(0).uniform(1, 2, (20, 12))
    assert sum("unit=" in said(*crossed("pump", 1 + np.arange(12), one)) for one in rates) >= 18
    assert not said(*crossed("laser", 101 + np.arange(4), [1, 2, 3, 4]), unit="laser")


@pytest.mark.parametrize(
    ("name", "values"),
    [("T", [298, 323, 348, 373]), ("mg", [0, 1, 2, 4, 8, 16]), ("load", range(1, 7)), ("built", range(2001, 2011))],
)
def test_the_levels_of_a_design_are_not(name, values):
    share = np.linspace(0, 1, len(values))
    for seed, effects in enumerate([1 + share, np.exp(3 * share), 2 - (2 * share - 1) ** 2, 1 + 0 * share]):
        assert not said(*crossed(name, list(values), effects, seed))


def test_levels_that_are_spelled_nearly_alike_are_pointed_out():
    assert "'P 1', 'p1' differ only by case or spaces" in said(*crossed("pump", ["P 1", "p1", "P2"], [1, 1, 2]))
    assert "count as one" in said(*crossed("pump", ["P1", "P1 ", "P2"], [1, 1, 2]))


def test_new_units_have_codes_of_their_own_and_other_new_levels_share_one():
    x, y = crossed("pump", list("abc"), [1, 2, 3])
    scaling = prepare(Settings(), x.assign(oil=["thin", "thick"] * 18), y).scaler.scaling
    asked = pd.DataFrame({"pump": ["z", "b", "y", "z"], "hours": 0, "oil": ["new", "thin", "newer", "thick"]})
    with pytest.warns(DataWarning, match="did not occur"):
        points = scaling.points(scaling.inputs.encode(asked))
    assert points.unit.tolist() == [4, 1, 3, 4] and points.features.argmax(axis=1).tolist() == [2, 1, 2, 0]


def test_each_units_last_row_is_found_among_many():
    x = pd.DataFrame({"pump": np.repeat(np.arange(30), 500), "hours": np.tile(np.arange(500.0), 30)})
    table = dd.from_pandas(x[x["hours"] < 400 + x["pump"]].sample(frac=1, random_state=0, ignore_index=True), 5)
    rows = prepare(Settings(unit="pump"), table, table["hours"] * 2).rows
    assert rows.last_of_each(0, 1).tolist() == [[at, 399 + at, 798 + 2 * at] for at in range(30)]
