"""`forecast` goes on from each unit's last row. The oracle is pandas' own calendar."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, load
from wc_bayes.cli.entry import main

MONTHS = pd.date_range("2020-01-31", periods=30, freq="ME")


def fitted(**dates):
    x = pd.concat([pd.DataFrame({"store": name, "date": own}) for name, own in dates.items()], ignore_index=True)
    return WeightCaster(unit="store", periods=[], trend="linear").fit(x, np.random.default_rng(0).normal(9, 1, len(x)))


@pytest.fixture(scope="module")
def stores():
    x = pd.DataFrame({"store": np.repeat([7, 12], [24, 20]), "month": MONTHS[:24].append(MONTHS[:20])})
    generator = np.random.default_rng(0)
    x["price"] = generator.uniform(3, 6, len(x))
    return WeightCaster(unit="store").fit(x, 5 * x["store"] - 2 * x["price"] + generator.normal(0, 0.05, len(x)))


def test_each_unit_goes_on_from_its_own_last_row(stores, tmp_path):
    stores.save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    found = model.forecast(3, at={"price": 4}, level=0.8)
    assert found["store"].tolist() == [7] * 3 + [12] * 3 and found["month"].tolist() == [*MONTHS[24:27], *MONTHS[20:23]]
    np.testing.assert_allclose(found["median"], [27] * 3 + [52] * 3, atol=0.3)
    pd.testing.assert_frame_equal(found.iloc[:, 3:], stores.predict_frame(found, 0.8))
    assert model.forecast(to="2022-02-28", at={"price": 4, "store": 12})["month"].tolist() == MONTHS[20:26].tolist()
    assert (model.unit, model.chosen_["unit"], model.chosen_["units_differ_along"]) == ("store", "store", "month")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 3}, "depends on 'price'"),
        ({"at": {"price": 4}}, "either steps"),
        ({"steps": 0, "at": {"price": 4}}, "whole number"),
        ({"steps": 1, "at": {"prise": 4}}, "nearest names are 'price'"),
        ({"steps": 1, "at": {"price": [4, 5]}}, "one value"),
        ({"steps": 1, "at": {"price": 4, "store": 8}}, "no store level '8'"),
    ],
)
def test_what_is_missing_is_named(stores, arguments, message):
    with pytest.raises(ValueError, match=message):
        stores.forecast(**arguments)


def test_units_keep_their_own_calendars():
    dates = {day: pd.date_range("2024-01-01", periods=14, freq=f"W-{day}") for day in ("MON", "THU")}
    found = fitted(**{day: own[:12] for day, own in dates.items()}).forecast(2)
    assert found["date"].tolist() == [*dates["MON"][12:], *dates["THU"][12:]]
    working = pd.bdate_range("2024-01-01", periods=33)
    assert fitted(old=working[:30], new=working[27:30]).forecast(3)["date"].tolist() == working[30:].tolist() * 2


def test_last_rows_are_known_past_the_size_of_the_sample(tmp_path):
    days = pd.date_range("2010-01-01", periods=4002)
    fitted(**{f"s{at}": days[: 4000 - 7 * at] for at in range(6)}).save(tmp_path / "model.npz")
    with warnings.catch_warnings(action="error", category=DataWarning):
        found = (model := load(tmp_path / "model.npz")).forecast(2)
    model._fitted = replace(model._fitted, rows=model._fitted.rows[:-6])
    with pytest.warns(DataWarning, match="fit it again"):
        model.forecast(2)
    assert found["date"].tolist() == [day for at in range(6) for day in days[4000 - 7 * at :][:2]]


def test_numbers_go_on_by_factors_along_the_input_that_is_not_held():
    size, tokens = (grid.ravel() for grid in np.meshgrid([1.5, 2.5, 3.5], 2.0 ** np.arange(6)))
    y = np.c_[size + np.log(tokens), size] + np.random.default_rng(0).normal(0, 0.01, (18, 2))
    model = WeightCaster().fit(pd.DataFrame({"size": size, "tokens": tokens}), y)
    found = model.forecast(2, at={"size": 2})
    assert found["tokens"].tolist() == [64, 128] and found["y1", "mean"].tolist() == pytest.approx([2, 2], abs=0.1)
    assert model.forecast(2, at={"tokens": 8})["size"].tolist() == [4.5, 5.5]


def test_only_the_unit_that_closes_on_sundays_leaves_them_out(tmp_path, capsys):
    days = pd.date_range("2024-01-01", periods=77)
    short = days[days.day_of_week < 6]
    (model := fitted(city=days[:70], village=short[:60])).save(tmp_path / "model.npz")
    expected = [*days[70:], *short[60:]]
    assert model.forecast(to=days[-1])["date"].tolist() == expected
    main(["predict", str(tmp_path / "model.npz"), "--to", str(days[-1].date())])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["date"])["date"].tolist() == expected
