import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from wc_bayes import WeightCaster
from wc_bayes.analysis import RingSplit, backtest
from wc_bayes.analysis.chance import independent_rows


def test_held_out_rows_lie_beyond_the_training_rows():
    x = pd.DataFrame({"site": list("ab") * 30, "day": np.repeat(pd.date_range("2020-01-01", periods=20), 3)}).sample(
        frac=1, random_state=0
    )
    splits = list(RingSplit().split(x))
    assert len(splits) == RingSplit().get_n_splits() == 6
    for at, (train, test) in enumerate(splits):
        inner, outer = x["day"].iloc[train], x["day"].iloc[test]
        assert len(train) + len(test) == 60
        assert outer.max() < inner.min() if at < 3 else outer.min() > inner.max()


def test_the_splitter_works_in_scikit_learn(smooth):
    scores = cross_val_score(
        LinearRegression(), *smooth, cv=RingSplit([0.7], ["upper"]), scoring="neg_mean_squared_error"
    )
    assert scores.shape == (1,) and scores[0] < -0.04


def test_nothing_from_the_held_out_rings_reaches_a_refit(smooth):
    x, y = smooth
    outer = x[:, 0] > np.quantile(x, 0.7, method="inverted_cdf")
    options = {"cuts": [0.7], "sides": ["upper"]}
    honest = backtest(WeightCaster(), x, y, **options).rows
    spoiled = backtest(WeightCaster(), x, y + 1e3 * outer * (2 + np.sin(x[:, 0])), **options).rows
    assert sorted(honest.index) == np.flatnonzero(outer).tolist()
    pd.testing.assert_frame_equal(honest[["mean", "lower", "upper"]], spoiled[["mean", "lower", "upper"]])
    np.testing.assert_allclose(honest["mean"], WeightCaster().fit(x[~outer], y[~outer]).predict(x[honest.index]))


def test_a_refit_gets_its_rows_error_bars(smooth):
    (x, y), sigma = smooth, np.tile([0.1, 1, 10], 50)
    rows = backtest(WeightCaster().fit(x, y, sigma=sigma), cuts=[0.7], sides=["upper"]).rows
    inner = np.setdiff1d(np.arange(150), rows.index)
    refit = WeightCaster().fit(x[inner], y[inner], sigma=sigma[inner])
    np.testing.assert_allclose(rows["mean"], refit.predict(x[rows.index]), rtol=0.05)


def test_a_backtest_uses_the_error_bars_of_both_the_kept_and_the_hidden_rows():
    x, sigma = np.linspace(0, 10, 150), np.tile([0.01, 1, 10], 50)
    y = x + np.random.default_rng(0).normal(0, sigma)
    rows = backtest(WeightCaster().fit(x[:, None], y, sigma=sigma), cuts=[0.7], sides=["upper"]).rows
    np.testing.assert_allclose(rows["mean"], x[rows.index], atol=0.2)
    widths = rows["width"].groupby(sigma[rows.index]).mean()
    assert widths[[1.0, 10.0]].tolist() == pytest.approx([3.29, 32.9], rel=0.3)


def test_the_log_likelihood_uses_each_row_s_error_bar():
    x, sigma = np.linspace(0, 10, 90), np.tile([0.1, 1, 10], 30)
    y = x + np.random.default_rng(0).normal(0, sigma)
    data = WeightCaster().fit(x[:, None], y, sigma=sigma).to_arviz(50)
    found = data.log_likelihood["y"].mean(["chain", "draw"]).to_numpy()
    assert np.median(np.abs(found - stats.norm.logpdf(y, x, sigma))) < 0.2


def test_rows_that_miss_together_count_as_few():
    generator = np.random.default_rng(0)
    assert independent_rows(generator.random(200)) > 120
    assert independent_rows(generator.uniform(0.8, 0.9, 200)) == pytest.approx(1, abs=0.2)
