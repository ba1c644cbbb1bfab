import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.report import plot_forecast, plot_parts
from wc_bayes.report.phrases import findings


def drawn(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_repair_is_marked_on_its_own_unit(ax):
    x = pd.DataFrame({"pump": np.repeat([*"abcde"], 15), "hours": np.tile(np.arange(15.0), 5)})
    y = np.repeat([0.8, 0.9, 1, 1.1, 1.2], 15) * x["hours"] + np.random.default_rng(0).normal(0, 0.1, 75)
    y[(x["pump"] == "d") & (x["hours"] >= 9)] -= 9
    with pytest.warns(DataWarning):
        model = WeightCaster().fit(x, y)
    lines = drawn(plot_forecast(model, ax=ax))
    np.testing.assert_allclose(lines["after a unit's own step"], [[9], [y[3 * 15 + 9]]])
    assert "step" not in lines


def test_bad_readings_and_steps_are_marked_and_listed(ax):
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=120)})
    y = np.arange(120) / 20 + 5 * (np.arange(120) >= 80) + np.random.default_rng(0).normal(0, 0.1, 120)
    y[30] = 25
    with pytest.warns(DataWarning):
        model = WeightCaster().fit(days, y)
    lines, first = drawn(plot_forecast(model, ax=ax)), dates.date2num(days["day"][0])
    np.testing.assert_allclose(lines["set aside"], [[first + 30], [25]])
    upright = [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"]
    assert "step" in lines and first + 79.5 in upright and len(upright) == len(model.steps_)
    trend, aside, steps = findings(model, Axis.named(model._fitted, None), "y")
    assert ("clearly favour" in trend.text) == (model.forms()["weight"][0] >= 0.9)
    assert aside.table.rows == [["2024-01-31", "25"]]
    assert {at: float(size) for _, at, size in steps.table.rows}["20 Mar 2024"] == pytest.approx(5, abs=0.3)


def test_a_monthly_series_is_drawn_at_its_months_and_in_parts(ax):
    months = pd.date_range("2019-01-31", periods=60, freq="ME")
    y = np.arange(60) + 24 * (months.month == 12) - 30 + np.random.default_rng(0).normal(0, 0.5, 60)
    model = WeightCaster().fit(pd.DataFrame({"month": months}), y)
    at = pd.DatetimeIndex(dates.num2date(drawn(plot_forecast(model, ax=ax))["mean"][0]))
    assert at.is_month_end.all() and len(at) > 110
    trend, season = plot_parts(model, ax=Figure().subplots())
    assert [panel.get_title("left") for panel in (trend, season)] == ["trend", "yearly"]
    np.testing.assert_allclose(trend.lines[0].get_ydata()[:60], np.arange(60) - 28, atol=1.5)
    at, values = season.lines[0].get_data()
    np.testing.assert_allclose(values, 24 * (pd.DatetimeIndex(dates.num2date(at)).month == 12) - 2, atol=1.5)


def test_a_law_over_decades_has_log_axes_and_a_crossing_decades_out(ax, smooth_model):
    x = np.geomspace(1e3, 1e7, 30)[:, None]
    model = WeightCaster().fit(x, x[:, 0] ** -0.5 * np.random.default_rng(0).lognormal(0, 0.005, 30))
    plot_forecast(model, ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(drawn(ax)["mean"][0][[0, -1]], [1e1, 1e9])
    assert model.crossing(1e9**-0.5)["median"][0] == pytest.approx(1e9, rel=0.2)
    assert plot_forecast(smooth_model, ax=Figure().subplots()).get_xscale() == "linear"


def test_a_learned_recurrence_has_no_parts(matrix_model, ax):
    with pytest.raises(ValueError, match="modal"):
        plot_parts(matrix_model, ax=ax)
