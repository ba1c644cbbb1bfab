"""The page for test rows, and the sums on a page."""

import re

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.new_rows import new_rows, read_test
from wc_bayes.analysis.new_rows_verdict import judge_new_rows
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.report import write_report
from wc_bayes.report.question import Question
from wc_bayes.report.sums import failures_to_come, totals


def judged(model, *test):
    axis = Axis.named(model._fitted, None)
    return judge_new_rows(new_rows(axis, read_test(axis, test), 0, 0, 0.9), "sold")


def test_right_intervals_hold_in_spite_of_a_bad_reading(sales, sales_model):
    new = sales[1].sample(frac=1, random_state=0)
    sold = new["sold"].mask((new["store"] == "c") & (new["day"] == "2024-05-09"), 999)
    verdict, inside = (
        judged(sales_model, new, sold).verdict,
        sold.between(*sales_model.predict_quantiles(new, [0.05, 0.95]).T),
    )
    assert verdict.status == "held" and f"up to 2 months ahead: {inside.sum()} of the 244" in verdict.headline
    assert "most by store c on 9 May 2024 (above)" in verdict.sentences[-1]


def test_the_page_names_the_unit_and_the_dates_that_broke_the_band(sales, sales_model, tmp_path, monkeypatch):
    monkeypatch.setattr("wc_bayes.report.page.rolling_backtest", None)
    new = sales[1]
    sold = new["sold"] - 25 * ((new["store"] == "b") & (new["day"] > "2024-06-20"))
    text = write_report(sales_model, tmp_path / "page.html", test=(new, sold))
    assert text.startswith(
        "The forecast of sold failed on the test rows for store b: readings ran below the band from 21 Jun 2024 to "
        "30 Jun 2024, about 2"
    )
    actual = re.search(r"the total of sold was ([\d,]+)", text)[1]
    assert float(actual.replace(",", "")) == pytest.approx(sold.sum(), abs=100)
    page = (tmp_path / "page.html").read_text()
    assert re.findall('<img alt="store (.)"', page)[0] == "b" and "backtest" not in page
    assert "<td>b</td><td>21 Jun 2024 to 30 Jun 2024</td><td>10</td><td>below</td>" in page


def test_a_shift_of_all_the_units_fails_the_whole(sales, sales_model):
    assert judged(sales_model, sales[1], sales[1]["sold"] + 20).verdict.status == "failed"


def test_a_log_that_has_grown_is_judged_on_its_new_rows(sales, sales_model):
    log = pd.concat(sales)
    with pytest.warns(DataWarning, match="480 of the 724 test rows are ones that the model was fitted on"):
        assert (
            judged(sales_model, log, log["sold"]).verdict[:3]
            == judged(sales_model, sales[1], sales[1]["sold"]).verdict[:3]
        )
    with pytest.raises(ValueError, match="was fitted on these test rows"):
        judged(sales_model, sales[0], sales[0]["sold"])


def test_a_new_unit_keeps_its_name(sales, sales_model):
    with pytest.warns(DataWarning, match="did not occur"):
        found = judged(sales_model, sales[1].replace({"store": {"a": "<new>"}}), sales[1]["sold"])
    assert set(found.units) == {"<new>", *"bcd"}


def test_shares_are_judged_by_their_own_trials():
    dose, generator = np.arange(1.0, 9)[:, None], np.random.default_rng(0)
    model = WeightCaster(likelihood="binomial").fit(dose, generator.binomial(400, 0.3, 8), trials=400)
    new = np.linspace(2, 7, 30)[:, None]
    assert judged(model, new, generator.binomial(5, 0.3, 30), 5).verdict.status == "held"
    assert judged(model, new, np.full(30, 2000), 5000).verdict.status == "failed"
    with pytest.raises(ValueError, match="successes, trials"):
        judged(model, new, np.full(30, 0.3))


def test_each_target_is_judged_and_the_answer_comes_first(smooth, tmp_path):
    (x, y), new = smooth, np.linspace(10.1, 11, 12)[:, None]
    model = WeightCaster().fit(x, pd.DataFrame({"a": y, "b": np.where(x[:, 0] > 1, -y, np.nan)}))
    truth = 2 * np.sqrt(new[:, 0] + 1)
    test = new, pd.DataFrame({"b": -truth + 3, "a": truth})
    lines = write_report(model, tmp_path / "page.html", to=10.5, test=test).split("\n")
    assert lines[0].endswith("which the test rows cover.") and lines[1].endswith("so do not rely on it.")
    assert lines[2].startswith("a: The intervals for a held") and lines[3].startswith("b: The forecast of b failed")


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (np.ones((3, 1)), "as a pair"),
        (([[1.0, 2.0]], [1.0]), "in the test rows, X has 2 features"),
        (([[11.0]], [np.nan]), "no row without a missing value"),
        (([[11.0]], [7.0], [0.1]), "without error bars"),
    ],
)
def test_bad_test_rows_are_refused_and_leave_no_page(smooth_model, tmp_path, test, message):
    with pytest.raises(ValueError, match=message):
        write_report(smooth_model, tmp_path / "page.html", test=test)
    assert not list(tmp_path.iterdir())


def test_a_panels_page_has_the_total_of_each_period_and_group(sales_model):
    question = Question.of(Axis(sales_model._fitted, 0, {2: 4.5}), "2024-08-10", None, 0.9)
    found, rows = totals(question, 0, {"price": 5}), sales_model.forecast(to="2024-08-10", at={"price": 4.5})
    whole = re.match(
        r"The total of sold from 1 May 2024 to 10 Aug 2024, over 4 series, is ([\d,]+) ", found.sentences[0]
    )
    assert float(whole[1].replace(",", "")) == pytest.approx(rows["mean"].sum(), rel=0.005)
    periods, stores = (np.array(one.rows) for one in found.tables)
    assert list(periods[[0, -1], 0]) == ["May 2024", "August 2024 (10 of its 31 dates)"]
    numbers = np.char.replace(stores[:, [1, 3]], ",", "").astype(float)
    np.testing.assert_allclose(numbers[:, 0], rows.groupby("store")["mean"].sum(), rtol=0.005)
    np.testing.assert_allclose(numbers[:, 1], 5 * 102, rtol=0.1)


def test_a_fleets_page_has_the_failures_to_come(smooth_model):
    rates, (unit, hours) = np.linspace(0.7, 1.6, 8), np.divmod(np.arange(48), 6)
    x = pd.DataFrame({"pump": np.take([*"abcdefgh"], unit), "hours": 100.0 * hours})
    model = WeightCaster().fit(x, rates[unit] * hours + np.random.default_rng(0).normal(0, 0.02, 48))
    question = Question.of(Axis.named(model._fitted, None), None, 9, 0.9)
    (found,) = failures_to_come(question, 0, Verdict("unclear", "", [], [])).tables
    assert [row[0] for row in found.rows] == ["20 hours", "50 hours", "100 hours", "200 hours", "500 hours"]
    expected = [np.sum(900 / rates - 500 <= span) for span in (20, 50, 100, 200, 500)]
    np.testing.assert_allclose([float(row[1]) for row in found.rows], expected, atol=0.5)
    with pytest.raises(ValueError, match="this page has none"):
        totals(Question.of(Axis(smooth_model._fitted, 0), 12, None, 0.9), 0, {"x": 1})
