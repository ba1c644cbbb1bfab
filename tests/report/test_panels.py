"""A page about many series, and the values of the other inputs that it was asked for."""

import re

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.verdict import Verdict, judge
from wc_bayes.analysis.wording import exactly
from wc_bayes.cli import main
from wc_bayes.report import plot_parts
from wc_bayes.report.answer import answer
from wc_bayes.report.question import Question

MONTHS = pd.date_range("2020-01-01", periods=26, freq="MS")
STORES = ["<i>$a$", *"bcdefghijklm"]
UNJUDGED = Verdict("unclear", "", [], [])


def sales(count):
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"store": np.repeat(STORES[:count], 24), "month": np.tile(MONTHS[:24], count)})
    table["price"] = generator.uniform(3, 6, len(table))
    return table.assign(sold=50 + 10 * (table.index // 24) - 2 * table["price"] + generator.normal(0, 0.05, len(table)))


@pytest.fixture(scope="module")
def model():
    table = sales(13)
    return WeightCaster(periods=[], trend="linear").fit(table[["store", "month", "price"]], table["sold"])


def test_one_units_failure_is_named_though_the_fleet_holds(model):
    fitted, generator = model._fitted, np.random.default_rng(0)
    hidden = [
        (24 * unit + at, origin, at - origin) for origin in range(12, 23) for unit in range(13) for at in (origin + 1,)
    ]
    rows = pd.DataFrame(hidden, columns=["row", "origin", "distance"]).set_index("row")
    rows = rows.assign(input="month", side="upper", y=1, mean=0.9, lower=0, crps=1.0, line_crps=1.0)
    rows["pit"] = generator.uniform(0.06, 0.94, len(rows))
    assert judge(fitted, Backtest(rows, rows, 0.9, ()), "sold").status == "held"
    rows.loc[rows.index // 24 == 2, ["pit", "crps"]] = 0.99, 5
    verdict = judge(fitted, Backtest(rows, rows, 0.9, ()), "sold")
    assert verdict.status == "failed"
    assert verdict.headline == (
        "Forecasts of sold can be relied on up to 1 day ahead for 12 of the 13 series; a typical forecast was off "
        "by 10%. Do not rely on store c, which failed in the backtests."
    )
    assert any("store c, a straight line did far better" in one and "5.0 times" in one for one in verdict.sentences)
    assert [verdict.finding(Axis.named(fitted, None), 0, 1, unit) for unit in (1, 2)] == ["held", "failed"]


def test_the_answer_says_which_values_it_used(model):
    chosen = answer(Question.of(Axis(model._fitted, 1, {2: 4.125}), None, None, 0.9, steps=2), 0, UNJUDGED)
    assert chosen.sentences[0].startswith("For Feb 2022") and chosen.sentences[1] == "This is for price = 4.125."
    np.testing.assert_allclose(chosen.table["forecast"].astype(float), 41.75 + 10 * np.arange(13)[::-1], atol=0.3)
    own = answer(Question.of(Axis(model._fitted, 1), None, None, 0.9), 0, UNJUDGED)
    assert "No value was chosen for price" in own.sentences[1]
    np.testing.assert_allclose(own.table["price"].sort_index().astype(float), sales(13)["price"][23::24], atol=0.01)
    far = answer(Question.of(Axis(model._fitted, 1, {2: 9.0}), "2021-01-01", None, 0.9), 0, UNJUDGED)
    assert "takes price outside the data" in far.caution and set(far.table["backtests"]) == {"unchecked"}
    assert [exactly(value) for value in (7e10, 298.15, 1250, 0.001, 0)] == ["7e10", "298.15", "1250", "0.001", "0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2, "to": "2023"}, "only one of them"),
        ({"noise": True}, "needs a limit"),
        ({"future": {"store": ["b"], "month": ["2023-01-01"], "price": [np.nan]}}, "no 'price' in row 0"),
        ({"future": {"store": ["b"], "month": ["2023-01-01"]}}, "no column 'price'"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        Question.of(Axis(model._fitted, 1), **{"to": None, "limit": None, "level": 0.9} | options)


def test_a_noisy_reading_is_less_sure_than_the_curve(smooth_model):
    curve, reading = (Question.of(Axis(smooth_model._fitted, 0), None, 5, 0.9, noise=noise) for noise in (False, True))
    assert np.ptp(reading.passage.quantiles) > 2 * np.ptp(curve.passage.quantiles)
    assert answer(reading, 0, UNJUDGED).sentences[0].startswith("A reading of y = 5 was taken at about x = 5.")


def test_a_panel_has_a_plot_for_each_unit_and_takes_its_future_from_a_file(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wc_bayes.analysis.backtests.SLOW_ORIGINS", (2, 2))
    sales(3).to_csv("sales.csv", index=False)
    plan = pd.DataFrame({"price": [3, 5] * 3, "store": np.repeat(STORES[:3], 2), "month": np.tile(MONTHS[24:], 3)})
    plan[::-1].to_csv("plan.csv", index=False)
    command = (
        "report sales.csv --target sold --unit store --input month --input price --set periods=[] --future plan.csv"
    )
    assert main([*command.split(), "--out", "page.html"]) == 0
    assert "future values of price" in capfd.readouterr().out
    page = (tmp_path / "page.html").read_text()
    assert re.findall('<img alt="store (.*?)"', page) == ["c", "b", "&lt;i&gt;$a$"] and "<i>" not in page
    forecasts = re.findall("<td>Feb 2022</td><td>(.*?)</td>", page)
    np.testing.assert_allclose(list(map(float, forecasts)), [60, 50, 40], atol=0.3)
    assert main([*command.split(), "--out", "plan.csv"]) == 1


def test_the_parts_of_a_panel_show_the_shared_curve_and_each_series(model):
    trend, price = plot_parts(model)
    assert [len(ax.collections[-1].get_segments()) for ax in (trend, price)] == [13, 13]
    x, y = price.lines[0].get_data()
    # A unit of price costs 2 of a typical store's 95 or so.
    assert np.polyfit(x, y, 1)[0] == pytest.approx(-2 / 0.95, rel=0.2)
