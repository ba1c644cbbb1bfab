import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from wc_bayes import WeightCaster
from wc_bayes.analysis import backtest
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import straight_line, student_crps
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.report import plot_forecast, write_report
from wc_bayes.report.answer import answer
from wc_bayes.report.question import Question

RATES = np.array([1.0, 2.5, 0.7, 1.6, 1.2, 0.9, 1.1, 1.3])


def fleet(count):
    table = pd.DataFrame({"pump": np.repeat(list("abcdefgh")[:count], 6), "hours": np.tile(np.arange(6.0), count)})
    wear = np.repeat(RATES[:count], 6) * table["hours"] + np.random.default_rng(0).normal(0, 0.02, len(table))
    return table, wear.rename("wear")


@pytest.fixture(scope="module")
def model():
    return WeightCaster().fit(*fleet(8))


def test_a_few_units_each_have_a_curve_and_many_have_threads(model):
    few = plot_forecast(WeightCaster().fit(*fleet(3)), ax=Figure().subplots())
    ends = {line.get_label(): line.get_ydata()[-1] for line in few.lines if line.get_label()[0] != "_"}
    assert ends == pytest.approx({"pump a": 7.5, "pump b": 2.5 * 7.5, "pump c": 0.7 * 7.5}, rel=0.05)
    many = plot_forecast(model, ax=Figure().subplots())
    assert {"highest: b", "lowest: c"} < set(many.get_legend_handles_labels()[1])
    measured, ahead = (one.get_segments() for one in many.collections if isinstance(one, LineCollection))
    np.testing.assert_allclose([path[-1] for path in measured], np.outer(np.sort(RATES), [0, 5]) + [5, 0], atol=0.1)
    np.testing.assert_allclose([path[-1, 1] for path in ahead], 7.5 * np.sort(RATES), rtol=0.05)


def test_a_backtest_compares_with_each_units_own_line(model):
    (table, wear), rows = fleet(8), backtest(model, cuts=[0.6], sides=["upper"]).rows
    assert (table["hours"][rows.index] > 3).all() and len(rows) == 16
    x, y = table[["hours"]].to_numpy()[6:12], wear.to_numpy()[6:12]
    np.testing.assert_allclose(rows["line_crps"][[10, 11]], student_crps(y[4:], *straight_line(x[:4], y[:4], x[4:])))


def test_the_page_puts_the_most_urgent_units_first(model, tmp_path):
    text = write_report(model, tmp_path / "page.html", limit=10)
    assert text.startswith("Of the 7 units still running, pump d has the least life left")
    assert "it reaches 10 at about 6.2" in text and "pump b has already reached 10." in text
    assert "a straight line for each unit" in text.lower()
    rows = re.findall(r"<tr><td>([a-h])</td><td>(.*?)</td>", (tmp_path / "page.html").read_text().split("<h2")[0])
    assert [unit for unit, _ in rows] == list("dhegafcb") and float(rows[-1][1]) == pytest.approx(4, abs=0.1)
    assert float(rows[0][1].removesuffix(" hours")) == pytest.approx(10 / 1.6 - 5, abs=0.1)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_typo_spoils_neither_the_plot_nor_the_straight_line():
    table, wear = fleet(8)
    model = WeightCaster().fit(table, wear.mask(wear.index == 2, 200))
    assert list(model.set_aside_.index) == [2]
    assert plot_forecast(model, ax=Figure().subplots()).get_ylim()[1] < 30
    assert backtest(model, cuts=[0.6], sides=["upper"]).rows["line_crps"].max() < 0.2


def test_a_large_fleets_page_leads_with_the_least_life_left_and_not_the_youngest_failure():
    rates, ends = np.append(2.0, np.linspace(0.9, 1.1, 13)), np.append(2, np.full(13, 8))
    unit, hours = np.nonzero(np.arange(9) <= ends[:, None])
    x = pd.DataFrame({"pump": np.take([*"abcdefghijklmn"], unit), "hours": hours})
    model = WeightCaster().fit(x, rates[unit] * hours + np.random.default_rng(0).normal(0, 0.02, len(x)))
    found = answer(Question.of(Axis.named(model._fitted, None), None, 10, 0.9), 0, Verdict("unclear", "", [], []))
    assert found.sentences[0].startswith("pump n has the least life left")


def test_a_flag_is_not_backtested():
    generator = np.random.default_rng(0)
    x = pd.DataFrame({"t": np.arange(40.0), "on": generator.integers(0, 2, 40)})
    model = WeightCaster().fit(x, x["t"] + 5 * x["on"] + generator.normal(0, 0.3, 40))
    assert set(backtest(model, cuts=[0.75]).rows["input"]) == {"t"}
