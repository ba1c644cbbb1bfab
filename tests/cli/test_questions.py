"""Totals, contrasts, failures and test rows, from the command line."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.cli import main


@pytest.fixture
def run(capfd, tmp_path, monkeypatch, sales, sales_model):
    monkeypatch.chdir(tmp_path)
    sales[1].to_csv("new.csv", index=False)
    sales_model.save("model.npz")

    def run(command, status=0):
        code, (out, err) = main(command.split()), capfd.readouterr()
        assert code == status, err
        return out, err

    return run


def table(out):
    return pd.read_csv(io.StringIO(out))


def test_totals_by_a_column_of_the_file_are_the_librarys(run, sales, sales_model):
    found = table(run("predict model.npz new.csv --total --by Region --every M")[0])
    assert found.iloc[:, :2].values.tolist() == [[r, m] for r in ("'=south", "north") for m in ("2024-05", "2024-06")]
    np.testing.assert_allclose(found.iloc[:, 2:], sales_model.total(sales[1], "region", "M"), rtol=1e-5)


def test_a_total_to_a_date_has_every_step_however_many(run, sales_model, monkeypatch):
    monkeypatch.setattr("wc_bayes.tables.grid.MOST_SPACED_ROWS", 60)
    out, err = run("predict model.npz --to 2024-07-10 --at price=5 --total --every M")
    assert "2024-07 (10 of its 31 dates)" in err
    expected = sales_model.forecast(71, at={"price": 5})["mean"].sum()
    assert table(out)["mean"].sum() == pytest.approx(expected, rel=1e-5)


def test_against_gives_each_rows_difference_or_their_total(run, sales):
    each = table(run("predict model.npz new.csv --against price=5")[0])
    assert list(each) == ["day", "store", "price", "lower", "median", "upper", "probability"]
    np.testing.assert_allclose(each["median"], 10 * (5 - sales[1]["price"]), atol=1)
    whole = table(run("predict model.npz --steps 10 --at price=4.5 --against price=5 --total")[0]).iloc[0]
    assert whole["lower"] < 40 * 5 < whole["upper"] and whole["probability"] == 1


def test_against_may_name_a_column_of_the_file(run, sales):
    sales[1].assign(usual=sales[1]["price"] + 0.5).to_csv("plan.csv", index=False)
    each = table(run("predict model.npz plan.csv --against price=usual")[0])
    assert "usual" not in each and each["median"].between(4, 6).all()
    found = table(run("predict model.npz plan.csv --against price=Usual --total --by region")[0])
    np.testing.assert_allclose(found["median"], [5 * 61, 5 * 183], rtol=0.1)


def test_a_saved_model_is_watched_with_new_rows(run):
    assert run("report model.npz --test new.csv --out page.html")[0].startswith(
        "The intervals for sold held on the test"
    )


def test_within_counts_the_failures(run):
    rates, (unit, t) = np.linspace(0.7, 1.6, 8), np.divmod(np.arange(48), 6)
    x = pd.DataFrame({"pump": np.take([*"abcdefgh"], unit), "age": pd.to_timedelta(t, "D")})
    WeightCaster().fit(x, rates[unit] * t + np.random.default_rng(0).normal(0, 0.02, 48)).save("fleet.npz")
    out, err = run("when fleet.npz --limit 7.7 --within 36h --within 4.5d")
    assert (
        table(out)[["within", "median"]].values.tolist() == [[1.5, 3], [4.5, 6]]
        and "rows: 7. Already past it, and not counted: pump h." in err
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict model.npz new.csv --by region", "need --total"),
        ("predict model.npz new.csv --total --by regoin", "nearest names are 'region'"),
        ("predict model.npz --steps 3 --at price=5 --total --by region", "an input of the model, or a column of DATA"),
        ("predict model.npz --to 2024-06-01 --rows 5 --total", "leave out --rows"),
        ("predict model.npz --to 2024-02-01 --at price=5 --total", "no step to add up"),
        ("predict model.npz new.csv --against cost=5", "no input 'cost'"),
        ("predict model.npz new.csv --against price=low", "no column 'low'"),
        ("predict model.npz --steps 1 --at price=4 --against price=low", "--against takes a number"),
        ("when model.npz --limit 5 --within 3d --share 0.1", "takes one --limit"),
        ("when model.npz --limit 5 --within soon", "--within takes a duration"),
        ("report new.csv --out page.html", "give --target"),
        ("report model.npz --target sold --out page.html", "leave out --target"),
        ("report model.npz --test new.csv --out new.csv", "overwrite the input"),
        ("report model.npz --out model.npz", "overwrite the input"),
    ],
)
def test_bad_arguments_are_named(run, command, message):
    assert message in run(command, status=1)[1]


def test_each_series_may_keep_its_last_price(run, sales, sales_model):
    last = sales[0].groupby("store")["price"].last().to_numpy()
    np.testing.assert_allclose(sales_model.forecast(1, at={"price": "last"})["price"], last)
    for end in ("--steps 1", "--to 2024-05-01"):
        np.testing.assert_allclose(table(run(f"predict model.npz {end} --at price=last")[0])["price"], last)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_total_ahead_leaves_out_a_series_that_has_ended(run, sales):
    past = sales[0].query("store != 'd' or day < '2024-03-01'")
    (model := WeightCaster().fit(past[["day", "store"]], past["sold"])).save("ended.npz")
    for end in ("--steps 10", "--to 2024-05-10"):
        out, err = run(f"predict ended.npz {end} --total")
        assert table(out)["mean"].item() == pytest.approx(10 * (100 + 120 + 140), rel=0.03)
        assert "leaves out store d" in err
    with pytest.warns(DataWarning, match="the total counts store d"):
        model.total(model.forecast(10))


def test_the_page_compares_a_plan_with_another_column_of_it(run, sales):
    plan = sales[1][::-1].assign(usual=lambda rows: rows["price"] + 0.5 * (rows["store"] == "a"))
    plan.to_csv("plan.csv", index=False)
    out, _ = run("report model.npz --future plan.csv --against price=usual --test new.csv --out page.html")
    gain = re.search(r"Against the baseline, the total changes by (\d+)", out)[1]
    assert out.startswith("The total of sold from 1 May") and int(gain) == pytest.approx(5 * 61, rel=0.1)
