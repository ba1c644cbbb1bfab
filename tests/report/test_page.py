import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

from wc_bayes import WeightCaster, report
from wc_bayes.analysis import compare_methods, score_rows

NAMES = ("<b>cost</b> $ \\frac{ $", "_$x_$ & <script>")


def cells(page):
    """The first table, as text."""
    rows = re.findall("<tr>(.*?)</tr>", page.split("</table>")[0], re.DOTALL)
    return [re.findall("<t[hd]>(.*?)</t[hd]>", row) for row in rows]


def test_it_opens_with_the_answer_and_says_how_far_cosine_held(cosine_model, tmp_path):
    answer, verdict = report.write_report(cosine_model, tmp_path / "page.html", to=40).split("\n")
    assert verdict.startswith("The intervals held") and "It beat a straight line" in verdict
    x = cosine_model._fitted.x[:, 0]
    assert f"checked farther than {x.max() - np.quantile(x, 0.5, method='inverted_cdf'):.3g} beyond the data" in verdict
    assert answer.endswith("farther than any backtest could check.")
    page = (tmp_path / "page.html").read_text()
    assert page.index("The forecast of y for x = 40") < page.index("<img") < page.index("<table") < page.index("<h2")
    at, mean, interval, finding = cells(page)[-1]
    lower, upper = cosine_model.predict_frame(pd.DataFrame({"x": [40]}))[["lower", "upper"]].iloc[0]
    assert (at, finding) == ("40", "unchecked") and lower < float(mean) < upper
    np.testing.assert_allclose(list(map(float, interval.split(" to "))), [lower, upper], atol=(upper - lower) / 10)
    assert {"Coverage by distance", "Reliability and PIT", "Modes", "Diagnostics"} < set(re.findall("<h2>(.*)<", page))
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|srcset|href)="(.*?)"', page))


def test_monthly_dates_are_answered_in_months(tmp_path):
    months = pd.DataFrame({"month": pd.date_range("2020-01-31", periods=24, freq="ME")})
    y = pd.Series(np.arange(24) + np.random.default_rng(0).normal(0, 0.1, 24), name="full")
    text = report.write_report(WeightCaster(), tmp_path / "page.html", months, y, to="2022-05-31", limit=26.5)
    assert re.match(r"full first reaches 26.5 around \d+ Apr 2022", text) and re.search(r"lies 3.\d months past", text)
    shown = cells((tmp_path / "page.html").read_text())
    assert [row[0] for row in shown] == ["month", "Jan 2022", "Feb 2022", "Mar 2022", "Apr 2022", "May 2022"]
    np.testing.assert_allclose([float(row[1]) for row in shown[1:]], np.arange(24, 29), atol=0.3)


def test_it_says_where_a_breaking_curve_failed_and_keeps_names_as_text(tmp_path):
    x = np.linspace(0, 10, 300)
    y = x - 12 * np.maximum(x - 9, 0) + np.random.default_rng(0).normal(0, 0.2, 300)
    table, target = pd.DataFrame({NAMES[1]: x}), pd.Series(y, name=NAMES[0])
    text = report.write_report(WeightCaster(), tmp_path / "page.html", table, target, to=11)
    assert f"do not rely on it.\nThe model failed in the backtests, at the upper end of {NAMES[1]}" in text
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;cost" in page and "<b>" not in page and "<script" not in page


@pytest.mark.parametrize("rows", [5, 12])
def test_it_says_when_there_is_too_little_data(smooth, tmp_path, rows):
    verdict = report.write_report(WeightCaster(), tmp_path / "page.html", smooth[0][:rows], smooth[1][:rows])
    assert verdict.startswith("There is too little data")


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
def test_a_constant_ties_with_the_straight_line(smooth, tmp_path):
    text = report.write_report(WeightCaster(), tmp_path / "page.html", smooth[0][:24], np.full(24, 3), limit=4)
    assert "about as good" in text and "y is not expected to reach 4" in text


def test_the_matrix_recurrence_has_a_report(matrix_model, tmp_path, monkeypatch):
    monkeypatch.setattr("wc_bayes.analysis.backtests.SLOW_ORIGINS", (2, 2))
    report.write_report(matrix_model, tmp_path / "page.html", level=0.8, to=12)
    assert "the 80% intervals" in (tmp_path / "page.html").read_text()


def test_every_plot_returns_its_axes_with_something_drawn(either_model, smooth):
    rows = score_rows(either_model, smooth[0] + 3, smooth[1])
    drawn = [
        plot(either_model)
        for plot in (report.plot_forecast, report.plot_weights, report.plot_eigenvalues, report.plot_elbo)
    ]
    drawn += [plot(rows) for plot in (report.plot_coverage, report.plot_reliability, report.plot_pit)]
    drawn.append(report.plot_comparison(compare_methods(either_model, smooth[0] + 3, smooth[1]), "crps"))
    assert all(isinstance(ax, Axes) and ax.lines and ax.get_xlabel() for ax in drawn)
    x, mean = drawn[0].lines[0].get_data()
    np.testing.assert_allclose(mean, either_model.predict(x[:, None]))
    pyplot.close("all")


def test_the_notebook_summary_escapes_names(smooth):
    model = WeightCaster().fit(pd.DataFrame({NAMES[0]: smooth[0][:, 0]}), smooth[1])
    summary = model._repr_mimebundle_()["text/html"]
    assert "&lt;b&gt;cost" in summary and "<b>" not in summary and "all passed" in summary
