import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

from wc_bayes import WeightCaster, report
from wc_bayes.analysis import compare_methods, score_rows

NAMES = ("<b>cost</b> $ \\frac{ $", "_$x_$ & <script>")


def test_it_says_that_cosine_held(cosine_model, tmp_path):
    verdict = report.write_report(cosine_model, tmp_path / "page.html")
    assert verdict.startswith("The intervals held") and "It beat a straight line" in verdict
    page = (tmp_path / "page.html").read_text()
    headings = [
        "Forecast",
        "Coverage by distance",
        "Reliability and PIT",
        "SVI against linearised uncertainty",
    ]
    assert re.findall("<h2>(.*?)</h2>", page)[1:] == [*headings, "Modes", "Diagnostics", "Settings"]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|srcset|href)="(.*?)"', page))
    x = cosine_model._fitted.x[:, 0]
    reach = x.max() - np.quantile(x, 0.6, method="inverted_cdf")
    assert f"{reach:.4g} above the fitted range of x" in verdict


def test_it_says_where_a_breaking_curve_failed_and_keeps_names_as_text(tmp_path):
    x = np.linspace(0, 10, 300)
    y = x - 12 * np.maximum(x - 9, 0) + np.random.default_rng(0).normal(0, 0.2, 300)
    table, target = pd.DataFrame({NAMES[1]: x}), pd.Series(y, name=NAMES[0])
    verdict = report.write_report(WeightCaster(), tmp_path / "page.html", table, target)
    assert verdict.startswith("The model failed") and f"failed at the upper end of {NAMES[1]}" in verdict
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;cost" in page and "<b>" not in page and "<script" not in page


@pytest.mark.parametrize("rows", [5, 16])
def test_it_says_when_there_is_too_little_data(smooth, tmp_path, rows):
    verdict = report.write_report(WeightCaster(), tmp_path / "page.html", smooth[0][:rows], smooth[1][:rows])
    assert verdict.startswith("There is too little data")


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
def test_a_constant_ties_with_the_straight_line(smooth, tmp_path):
    assert "about as good" in report.write_report(WeightCaster(), tmp_path / "page.html", smooth[0], np.full(150, 3))


def test_the_matrix_recurrence_has_a_report(matrix_model, tmp_path):
    report.write_report(matrix_model, tmp_path / "page.html", level=0.8)
    assert "The 80% intervals held" in (tmp_path / "page.html").read_text()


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
