"""`total` and `contrast`."""

import tracemalloc
import warnings
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from inference.simulated import CASES
from wc_bayes import DataWarning, WeightCaster, load

SCORE = stats.norm.ppf(0.95)
ENDS = ["lower", "median", "upper"]


def half_width(table):
    return (table["upper"] - table["lower"]).to_numpy() / 2


def test_a_days_total_has_the_spread_of_the_shock_that_the_stores_share(sales, sales_model):
    found = sales_model.total(new := sales[1][sales[1]["day"] < "2024-05-06"], every="D")
    assert list(found) == ["mean", *ENDS] and list(found.index) == list(pd.period_range("2024-05-01", periods=5))
    np.testing.assert_allclose(found["mean"], new.assign(mean=sales_model.predict(new)).groupby("day")["mean"].sum())
    # Independent rows would give 7.2 for this sd, and summed bounds 14.4.
    assert half_width(found).mean() / SCORE == pytest.approx(np.sqrt(4**2 * 3**2 + 4 * 2**2), rel=0.12)


@pytest.mark.parametrize("rows_at_once", [2048, 1])
def test_each_group_has_the_quantiles_of_its_summed_paths(sales, sales_model, monkeypatch, rows_at_once):
    monkeypatch.setattr("wc_bayes.analysis.totals.CHUNK_ROWS", rows_at_once)
    new = sales[1].sample(frac=1, random_state=0).set_axis([7] * len(sales[1]))
    found = sales_model.total(new, ["Region"], "M", 0.8)
    assert found.index.names == ["region", "day"]
    paths = pd.DataFrame(sales_model.sample(new, 4000, random_state=1).T)
    sums = paths.groupby([new["region"].to_numpy(), new["day"].dt.to_period("M").array]).sum()
    assert list(found.index) == list(sums.index)
    expected = sums.quantile([0.1, 0.5, 0.9], axis=1).T.to_numpy()
    assert (np.abs(found[ENDS].to_numpy() - expected) < 0.15 * half_width(found)[:, None]).all()


def test_rows_without_a_group_keep_a_total_of_their_own(sales, sales_model):
    new = sales[1].assign(region=sales[1]["region"].where(sales[1]["store"] != "a"))
    found = sales_model.total(new, "region")
    assert found["mean"].sum() == pytest.approx(sales_model.predict(new).sum()) and found.index.isna().sum() == 1


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("day < '2024-06-11'", r"cover 2024-06 \(10 of its 30 dates\);"),
        ("day < '2024-05-15' or day > '2024-05-15'", r"cover 2024-05 \(30 of its 31 dates\);"),
        ("day < '2024-06-01' or store != 'b'", r"cover 2024-06 \(0 of its 30 dates for store b\);"),
    ],
)
def test_a_period_that_is_partly_covered_is_named(sales, sales_model, query, said):
    with pytest.warns(DataWarning, match=said):
        sales_model.total(sales[1].query(query), every="M")


@pytest.mark.parametrize(("freq", "zone", "every"), [("B", None, "M"), ("MS", None, "Q"), ("h", "Europe/Rome", "D")])
def test_whole_periods_of_the_datas_own_calendar_get_no_warning(freq, zone, every):
    dates = pd.date_range(end="2024-10-25", periods=60, freq=freq, tz=zone)
    model = WeightCaster().fit(pd.DataFrame({"at": dates}), np.random.default_rng(0).normal(10, 1, 60))
    ahead = model.forecast(90)
    periods = ahead["at"].dt.tz_localize(None).dt.to_period(every)
    whole = ahead[(periods > periods.min()) & (periods < periods.max())]
    with warnings.catch_warnings(action="error"):
        found = model.total(whole, every=every)
    np.testing.assert_allclose(found["mean"], whole["mean"].groupby(periods).sum())
    with pytest.warns(DataWarning, match=f"cover {found.index[0]} "):
        model.total(whole[1:], every=every)


def test_memory_does_not_grow_with_the_draws(smooth_model, monkeypatch):
    monkeypatch.setattr("wc_bayes.analysis.joint.BLOCK_SIZE", 2**17)
    peaks = []
    for draws in (500, 4000):
        monkeypatch.setattr("wc_bayes.analysis.joint.DRAWS", (draws, draws))
        tracemalloc.start()
        smooth_model.total(np.linspace(5, 10, 500)[:, None])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_contrast_is_the_coefficient_and_has_the_spread_of_differences_between_paths():
    generator = np.random.default_rng(0)
    x = pd.DataFrame({"t": np.linspace(0, 1, 120), "kind": generator.choice(["a", "b"], 120)})
    y = 5 * x["t"] + 0.3 * (x["kind"] == "b") + generator.normal(0, 1, 120)
    x["dose"] = generator.integers(0, 2, 120)
    y += 2 * x["dose"]
    design = np.column_stack([np.ones(120), x["t"], x["kind"] == "b", x["dose"]]).astype(float)
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y)
    error = np.sqrt(squares / 116 * np.linalg.inv(design.T @ design)[3, 3])
    asked = pd.DataFrame({"t": [0.5, np.nan, 0.5], "kind": "a", "dose": [1, 1, 0]}, index=[*"pqr"])
    found = (model := WeightCaster().fit(x, y)).contrast(asked, asked.assign(dose=0))
    assert list(found) == [*ENDS, "probability"] and list(found.index) == [*"pqr"]
    assert found.loc["p", "median"] == pytest.approx(coefficients[3], abs=error)
    # The model also allows the effect to vary, so least squares' interval is the least that it can have.
    assert half_width(found)[0] > 0.9 * SCORE * error and found.loc["p", "probability"] == 1
    differences = model.sample(asked.iloc[[0, 2]], 4000, noise=False, random_state=1) @ [1, -1]
    np.testing.assert_allclose(found.loc["p", ENDS], np.quantile(differences, [0.05, 0.5, 0.95]), atol=0.04)
    assert found.loc["q"].isna().all() and (found.loc["r"] == 0).all()


def test_differences_add_up_draw_by_draw(sales, sales_model):
    new = sales[1].sample(frac=1, random_state=0)
    cheaper = new.assign(price=new["price"] - new["store"].map({"a": 0.1, "b": 0.2, "c": 0.3, "d": 0.4}))
    each = sales_model.contrast(cheaper, new)
    np.testing.assert_allclose(each["median"], 10 * (new["price"] - cheaper["price"]), rtol=0.2)
    found = sales_model.total(cheaper, "store", baseline=new)
    assert ((found["lower"] < 61 * np.arange(1, 5)) & (61 * np.arange(1, 5) < found["upper"])).all()
    assert (half_width(found) < 0.15 * found["median"]).all() and (found["probability"] == 1).all()


def test_each_side_of_a_contrast_has_its_own_late_effects():
    table = CASES["a_lagged_driver"].make(np.random.default_rng(3))
    past, future = table[table["train"] == 1][-500:], table[table["train"] == 0][:40]
    model, warmer = WeightCaster().fit(past[["date", "air"]], past["y"]), future.assign(air=future["air"] + 3)
    expected = model.predict(warmer) - model.predict(future)
    assert abs(expected[-1]) > 1.5 * abs(expected[0])
    np.testing.assert_allclose(model.contrast(warmer, future)["median"], expected, atol=0.05 * abs(expected[-1]))


def test_two_new_units_differ_and_one_does_not_differ_from_itself(sales, sales_model):
    new = sales[1][:2]
    with pytest.warns(DataWarning, match="did not occur"):
        found = sales_model.contrast(new.assign(store=["x", "y"]), new.assign(store="y"))
    assert half_width(found)[0] > 20 and half_width(found)[1] == 0


def test_several_targets_each_have_their_columns(smooth):
    model = WeightCaster().fit(smooth[0], pd.DataFrame({"a": smooth[1], "b": -10 * smooth[1]}))
    x = np.array([[9.0], [10.0]])
    np.testing.assert_allclose(model.total(x).xs("median", axis=1, level=1), [model.predict(x).sum(axis=0)], rtol=0.01)
    found = model.contrast(x, x - 8).xs("median", axis=1, level=1)
    np.testing.assert_allclose(found, model.predict(x) - model.predict(x - 8), rtol=0.03)


def test_dask_rows_and_a_loaded_model_give_the_same(sales, sales_model, tmp_path):
    sales_model.save(tmp_path / "model.npz")
    lazy = dask.dataframe.from_pandas(sales[1], npartitions=3)
    found, expected = (
        load(tmp_path / "model.npz").total(lazy, "region", "M"),
        sales_model.total(sales[1], "region", "M"),
    )
    np.testing.assert_allclose(found, expected)
    found = sales_model.contrast(lazy.assign(price=4), lazy)
    pd.testing.assert_frame_equal(found, sales_model.contrast(sales[1].assign(price=4), sales[1]))


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("name", ["format3_panel", "format3_counts", "format2_matrix", "format1_network"])
def test_older_files_have_totals_too(name):
    saved = Path(__file__).parents[1] / "saved"
    model, rows = load(saved / f"{name}.npz"), pd.read_csv(saved / f"{name}.csv")[:4]
    rows = rows.assign(day=pd.to_datetime(rows["day"])) if "day" in rows else rows
    rows = rows if hasattr(model, "feature_names_in_") else rows.iloc[:, : model.n_features_in_].to_numpy()
    found, sums = model.total(rows), model.sample(rows, 2000, random_state=1).sum(axis=1)
    assert np.mean((found["lower"][0] <= sums) & (sums <= found["upper"][0])) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model, new: model.total(new, "regoin"), "no column 'regoin'; the nearest names are 'region'"),
        (lambda model, new: model.total(new, new["region"]), "name of a column"),
        (lambda model, new: model.total(new, ["store", "store"]), "'store' occurs more than once"),
        (lambda model, new: model.total(new, "day", "M"), "already groups"),
        (lambda model, new: model.total(new, every="3M"), "one period"),
        (lambda model, new: model.total(new, every="fortnight"), "not 'fortnight'"),
        (lambda model, new: model.total(new[:0]), "no rows"),
        (lambda model, new: model.total(new, level=90), "between 0 and 1"),
        (lambda model, new: model.total(new.assign(price=np.nan)), "no 'price' in row 120"),
        (lambda model, new: model.contrast(new, new[:1]), "baseline has 1 rows and X has 244"),
        (lambda model, new: model.contrast(new, new.drop(columns="price")), "in baseline, no column 'price'"),
        (lambda model, new: model.contrast(new, {"price": 5}), "a whole table"),
    ],
)
def test_bad_arguments_are_named(sales, sales_model, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(sales_model, sales[1])


def test_periods_need_a_date_and_shares_have_no_total(smooth_model):
    with pytest.raises(ValueError, match="no date among its inputs"):
        smooth_model.total([[11.0]], every="M")
    shares = WeightCaster(likelihood="binomial").fit(np.arange(8.0)[:, None], [0, 1, 4, 9, 17, 26, 33, 37], trials=40)
    with pytest.raises(ValueError, match="shares, which do not add up"):
        shares.total([[9.0]])


def test_what_one_sum_would_hide_is_warned_of(sales, sales_model):
    new = sales[1][:10]
    with pytest.warns(DataWarning, match="'price' runs from 425 to 593 here, far outside the 4 to 5.99"):
        sales_model.total(new.assign(price=100 * new["price"]))
    with pytest.warns(DataWarning, match="10 of the 20 rows repeat"):
        sales_model.total(pd.concat([new, new]))
    with pytest.raises(ValueError, match="same index in different orders"):
        sales_model.contrast(new, new[::-1])
    with pytest.raises(ValueError, match="'day' is in the index"):
        sales_model.total(new.set_index("day"))


def test_periods_may_have_the_names_of_resample(sales, sales_model):
    pd.testing.assert_frame_equal(sales_model.total(sales[1], every="MS"), sales_model.total(sales[1], every="M"))
