"""No public result depends on the order of the rows, and none chooses an input by the order of the columns."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from wc_bayes import WeightCaster, WeightCasterClassifier
from wc_bayes.analysis import backtest, score_rows
from wc_bayes.analysis.axis import Axis
from wc_bayes.report import plot_forecast, plot_parts, write_report
from wc_bayes.report.question import axis_for
from wc_bayes.report.rendering import Picture

RATES = np.array([1.0, 1.6, 0.6, 1.3]) / 1000
# Moving a column changes the rounding, and so the random draws. Results that rest on those agree only this well.
DRAWN = {"crossing": 0.02, "calibration": 0.02, "modes": 0.5, "sample": 0.5}


def pumps(seed):
    generator = np.random.default_rng(seed)
    log = pd.DataFrame({"hours": np.tile(np.arange(12) * 100.0, 4), "pump": np.repeat(list("PQRS"), 12)})
    log["temp"] = generator.normal(20, 3, len(log))
    wear = np.repeat(RATES, 12) * log["hours"] + 0.01 * (log["temp"] - 20) + generator.normal(0, 0.02, len(log))
    return log, wear.rename("wear")


def results(model, x, y, path):
    """Each under the rows' own labels, where it has a row for each."""
    asked = x.sort_index().assign(hours=lambda rows: rows["hours"] + 500)
    tested = backtest(model, cuts=[0.7], sides=["upper"]).rows
    plot = plot_forecast(model, ax=Figure().subplots())
    return {
        "frame": model.predict_frame(asked),
        "quantiles": model.predict_quantiles(asked, [0.1, 0.9]),
        "covariance": model.predict_covariance(asked),
        "sample": model.sample(asked, 5),
        "crossing": model.crossing(2, asked[::12], along="hours"),
        "calibration": model.crossing(0.5, asked[:1], along="hours", noise=True),
        "forms": model.forms()["weight"],
        "modes": model.modes().select_dtypes(float),
        "scores": score_rows(model, x, y).sort_index().select_dtypes(float),
        "backtest": tested.select_dtypes(float).assign(row=x.index[tested.index]),
        "plot": plot.lines[0].get_xydata(),
        "verdict": write_report(model, path, limit=3, to=4000),
        "tables": re.findall("<td>(.*?)</td>", path.read_text().split("<h2>Modes")[0]),
    }


def test_shuffled_rows_and_a_moved_unit_change_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr("wc_bayes.analysis.backtests.SLOW_ORIGINS", (2, 2))
    monkeypatch.setattr("wc_bayes.report.page.picture", lambda description, *_, **__: Picture(description, ""))
    x, y = pumps(0)
    expected = results(WeightCaster().fit(x, y), x, y, tmp_path / "page.html")
    assert expected["verdict"].startswith("pump Q has the least life left")
    for seed, columns in enumerate([list(x), ["hours", "temp", "pump"]]):
        rows = np.random.default_rng(seed).permutation(len(x))
        mixed = x[columns].iloc[rows], y.iloc[rows]
        for name, found in results(WeightCaster().fit(*mixed), *mixed, tmp_path / "page.html").items():
            moved = columns != list(x)
            if name in ("verdict", "tables"):
                digits = r"\d" if moved else "^"
                assert re.sub(digits, "", str(found)) == re.sub(digits, "", str(expected[name]))
            else:
                tolerance = DRAWN.get(name, 1e-4) if moved else 1e-4
                np.testing.assert_allclose(found, expected[name], rtol=tolerance, atol=1e-7, err_msg=name)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_shuffled_rows_change_no_fault_class_or_posterior():
    generator, days = np.random.default_rng(0), pd.DataFrame({"day": pd.date_range("2024", periods=40).repeat(2)})
    y = pd.Series(
        np.arange(80) // 2 / 10 + 5 * (days.index >= 50) + 30 * (days.index == 11) + generator.normal(0, 0.1, 80)
    )

    def found(rows):
        model = WeightCaster().fit(days.iloc[rows], y.iloc[rows])
        assert rows[model.set_aside_.index].tolist() == [11]
        labels = WeightCasterClassifier().fit(days.iloc[rows], y.iloc[rows] > 1.5).predict_proba(days)
        return model.steps_["size"], model.to_arviz(8).posterior["dynamics"], model.diagnostics()["value"], labels

    for first, second in zip(found(np.arange(80)), found(generator.permutation(80)), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("hours", ["even", "uneven"])
def test_a_fleet_is_shown_along_its_age_wherever_that_column_stands(hours):
    x, y = pumps(1)
    x = x.assign(hours=x["hours"] + (hours == "uneven") * np.random.default_rng(1).uniform(0, 90, len(x)))
    model = WeightCaster().fit(x[["temp", "pump", "hours"]], y)
    assert plot_forecast(model, ax=Figure().subplots()).get_xlabel().startswith("hours")
    chosen = {to: axis_for(model._fitted, lambda axis, to=to: axis.encode(to, "to")).column.name for to in (35, 4000)}
    assert chosen == {35: "temp", 4000: "hours"}


def test_a_date_leads_unless_to_is_a_number_for_the_first_input():
    generator, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=40)
    x = pd.DataFrame({"load": generator.uniform(0, 5, 40), "day": days})
    model = WeightCaster().fit(x, x["load"] + np.arange(40) / 10 + generator.normal(0, 0.1, 40))
    assert Axis.named(model._fitted, None).column.name == "day"
    assert [ax.get_xlabel() for ax in plot_parts(model, ax=Figure().subplots())] == ["day", "load"]
    for to, name in {8: "load", 900: "load", "2024-03-01": "day", days[-1]: "day"}.items():
        assert axis_for(model._fitted, lambda axis, to=to: axis.encode(to, "to")).column.name == name
