import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

from wc_bayes import WeightCaster
from wc_bayes.analysis import compare_methods, reliability, score_rows, summarise_scores
from wc_bayes.analysis.backtests import straight_line, student_crps

X = np.linspace(8, 15, 40)[:, None]
Y = 2 * np.sqrt(X[:, 0] + 1) + np.random.default_rng(1).normal(0, 0.5, 40)


def test_scores_match_scoringrules(either_model):
    rows = score_rows(either_model, X, Y, level=0.8, method="linearised")
    mean, sd = rows["mean"].to_numpy(), np.sqrt(either_model.predict_covariance(X)[:, 0, 0])
    lower, upper = stats.norm(mean, sd).interval(0.8)
    np.testing.assert_allclose(rows["crps"], scoringrules.crps_normal(Y, mean, sd), rtol=1e-5)
    np.testing.assert_allclose(rows["log_density"], -scoringrules.logs_normal(Y, mean, sd))
    np.testing.assert_allclose(rows["interval_score"], scoringrules.interval_score(Y, lower, upper, 0.2))
    np.testing.assert_allclose(rows["pit"], stats.norm(mean, sd).cdf(Y))


def test_the_summary_splits_rows_by_distance(smooth_model):
    rows = score_rows(smooth_model, X, Y)
    table = summarise_scores(rows, bins=[0, 0.25, 1])
    assert table.index.tolist() == ["all", "inside", "0 to 0.25", "0.25 to 1"]
    assert table["rows"].iloc[1:].sum() == 40
    assert table.loc["all", "coverage_90"] == rows["y"].between(rows["lower"], rows["upper"]).mean() < 1


def test_uniform_pit_is_reliable():
    rows = pd.DataFrame({"pit": (np.arange(1000) + 0.5) / 1000, "y": 1.0, "lower": 0.0})
    np.testing.assert_allclose(reliability(rows)["observed"], reliability(rows)["stated"], atol=2e-3)


def test_methods_are_compared_with_nuts(smooth):
    model, nuts_model = (WeightCaster(trend="linear", inference=name).fit(*smooth) for name in ("svi", "nuts"))
    table = compare_methods(model, X, Y, nuts=True)
    assert table.index.unique("method").tolist() == ["svi", "linearised", "nuts"]
    assert table.loc[("nuts", "all"), "width"] == pytest.approx(score_rows(nuts_model, X, Y)["width"].mean())
    assert table.loc["svi", "width"].iloc[1:].is_monotonic_increasing


def test_the_straight_line_matches_scipy_and_scoringrules(smooth):
    x, y = smooth
    centre, scale, freedom = straight_line(x, y, X)
    line = stats.linregress(x[:, 0], y)
    variance = line.stderr**2 * (np.var(x) * (len(x) + 1) + (X[:, 0] - x.mean()) ** 2)
    np.testing.assert_allclose([centre, scale**2], [line.intercept + line.slope * X[:, 0], variance])
    np.testing.assert_allclose(student_crps(Y, centre, scale, freedom), scoringrules.crps_t(Y, 148, centre, scale))
