"""Which columns name the units, and whether those are a panel."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")


def sales():
    generator, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(6 * 20), 20)
    table = pd.DataFrame(
        {"month": pd.date_range("2020", periods=20, freq="MS")[t], "store": np.take([*"abc"], unit // 2)}
    )
    table["item"], table["region"] = np.take(["tea", "jam"], unit % 2), np.where(unit < 2, "north", "south")
    table["offer"] = generator.choice(["none", "poster", "coupon", "radio"], len(t))
    return table, 100.0 * (1 + unit) + generator.normal(0, 3, len(t))


@pytest.mark.parametrize("order", ["month store item region offer", "offer region item month store"])
def test_the_categories_that_tell_the_series_apart_are_found_in_any_order(order):
    table, y = sales()
    fitted = WeightCaster().fit(table[order.split()][::-1], y[::-1])._fitted
    assert set(fitted.units.names) == {"store", "item"} and fitted.units.count == 6
    assert {fitted.inputs.names[at] for at in fitted.scaling.groups} == {"store", "item", "region"}


def test_numbers_can_be_named_as_units():
    table, y = sales()
    table = table[["month"]].assign(store=table["store"].map(ord), item=table["item"].str[0].map(ord))
    model = WeightCaster(unit=["store", "item"]).fit(table, y)
    np.testing.assert_allclose(
        model.predict(table[19::20].assign(month=pd.Timestamp("2021-09"))), y.reshape(6, -1).mean(1), atol=4
    )
    assert model.chosen_["unit"] == ["store", "item"]


@pytest.mark.parametrize(
    ("unit", "message"), [(["store", "shop"], "shop"), (["store", "store"], "more than once"), ([], "unit")]
)
def test_a_bad_list_is_refused(unit, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(unit=unit).fit(*sales())


def test_dated_units_that_wear_alike_are_a_fleet_and_so_are_short_ones():
    table, y = sales()
    wear = np.repeat(np.linspace(1, 1.5, 6), 20) * np.tile(np.arange(20), 6) + y % 0.1
    table = table[["month"]].assign(pump=table["store"] + table["item"])
    short = (table["month"] < "2021").to_numpy()
    panels = [
        WeightCaster().fit(*rows)._fitted.posterior.outputs[0].panel
        for rows in ((table, wear), (table[short], y[short]))
    ]
    assert panels == [None, None]


@pytest.mark.parametrize("name", ["month", "angle"])
def test_a_given_period_is_followed_in_the_date_or_in_another_input(name):
    table, y = sales()
    table = table[["month", "store", "item"]].assign(angle=np.random.default_rng(1).uniform(0, 720, len(y)))
    turns = {"month": (table["month"] - table["month"][0]).dt.days / 200, "angle": table["angle"] / 360}[name]
    y += 30 * np.sin(2 * np.pi * turns)
    model = WeightCaster(periods={name: [200 if name == "month" else 360]}).fit(table, y)
    assert model.chosen_["periods"][name] == [pytest.approx(200 if name == "month" else 360, rel=0.02)]
    assert np.std(model.predict(table) - y) < 4
