"""A sharp season is known only at the data's own steps, so every answer keeps to them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from wc_bayes import WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.cli import main
from wc_bayes.report import plot_forecast, plot_parts
from wc_bayes.report.answer import answer
from wc_bayes.report.forecast_plots import shown
from wc_bayes.report.question import Question

# The input's value at a count of steps.
KINDS = {
    "number": lambda count: 0.7 + 3 * np.asarray(count),
    "duration": lambda count: pd.to_timedelta(120 * np.asarray(count), "min"),
    "date": lambda count: pd.Timestamp("2024-01-01") + pd.to_timedelta(120 * np.asarray(count), "min"),
}


def truth(count):
    return 100 + 0.05 * count + 20 * np.isin(count % 12, (5, 6))


@pytest.fixture(scope="module", params=KINDS)
def season(request):
    """The model, its input's values, and the counts of steps at encoded values."""
    count, value = np.arange(120), KINDS[request.param]
    y = truth(count) + np.random.default_rng(0).normal(0, 0.3, 120)
    model = WeightCaster().fit(pd.DataFrame({"t": value(count)}), y)
    axis = Axis(model._fitted, 0)
    return model, value, lambda encoded: 119 * (np.asarray(encoded) - axis.low) / (axis.high - axis.low)


def assert_whole(counts):
    np.testing.assert_allclose(counts, np.round(counts), rtol=0, atol=1e-4)


def test_a_crossing_is_not_found_between_two_readings(season):
    model, value, _ = season
    # The peaks reach 127.7 at step 161, and the harmonics already do between steps 113 and 114.
    for start in (0, 113.5):
        assert value(148) < model.crossing(127.7, start=value(start))["median"][0] < value(174)
    assert abs(model.crossing(115, start=value(112.1), stop=value(112.9))["median"][0] - value(112.47)) < value(
        0.05
    ) - value(0)


@pytest.mark.parametrize("beyond", [0.5, 40])
def test_plots_keep_to_the_steps(season, beyond):
    model, _, counts = season
    axis = Axis(model._fitted, 0)
    low, high = shown(axis, [axis.low, axis.high])
    panels = plot_parts(model, beyond=beyond, ax=Figure().subplots())
    for ax in (plot_forecast(model, beyond=(0, beyond), ax=Figure().subplots()), *panels):
        assert_whole(119 * (ax.lines[0].get_xdata() - low) / (high - low))


def test_the_reports_table_keeps_to_the_steps(season):
    model, value, counts = season
    axis, verdict = Axis(model._fitted, 0), Verdict("unclear", "", [], [])
    assert_whole(counts(Question.of(axis, None, None, 0.9).to))
    forecasts = answer(Question.of(axis, value(140), None, 0.9), 0, verdict).table["forecast"].astype(float)
    assert (
        len(forecasts) > 2
        and np.abs(forecasts.to_numpy()[:, None] - truth(np.arange(120, 141))).min(axis=1).max() < 0.5
    )


@pytest.mark.parametrize(("to", "rows"), [(2021, None), (3_000_001, None), (201, 7)])
def test_the_rows_of_a_far_forecast_keep_to_the_steps(season, tmp_path, to, rows):
    model, value, counts = season
    model.save(tmp_path / "m.npz")
    end = str(value(to).to_pytimedelta() if isinstance(value(to), pd.Timedelta) else value(to))
    options = ["--to", end, "--out", str(tmp_path / "out.csv"), *["--rows", str(rows)] * bool(rows)]
    assert main(["predict", str(tmp_path / "m.npz"), *options]) == 0
    found = counts(model._fitted.encode(pd.read_csv(tmp_path / "out.csv")[["t"]])[0][:, 0])
    assert len(np.unique(found)) == (rows or 50) and found[-1] == pytest.approx(to)
    assert_whole(found)
