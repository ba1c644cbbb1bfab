"""The end of a lone series of sales, where the noise could rise to meet a fault and so hide it."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster


def sales(freq, count, period):
    t = np.arange(count + 1)
    mean = 200 + 20 * np.sin(2 * np.pi * t / period)
    dates = pd.DataFrame({"date": pd.date_range("2020", periods=count + 1, freq=freq)})
    return dates, np.round(np.random.default_rng(0).normal(mean, 10))[:-1], mean[-1]


@pytest.mark.parametrize(("freq", "count", "period"), [("MS", 60, 12), ("QS", 32, 4), ("W", 60, 52), ("D", 300, 7)])
def test_an_unfinished_last_period_is_named_and_does_not_pull_the_forecast_down(freq, count, period):
    dates, y, due = sales(freq, count, period)
    assert WeightCaster().fit(dates[:-1], y).set_aside_.empty
    y[-1] *= 0.4
    with pytest.warns(DataWarning, match="the last period looks unfinished"):
        model = WeightCaster().fit(dates[:-1], y)
    assert model.set_aside_.index.tolist() == [count - 1]
    assert model.predict(dates[-1:])[0] == pytest.approx(due, rel=0.1)


def test_a_spike_in_the_last_period_is_not_called_unfinished():
    dates, y, _ = sales("MS", 60, 12)
    y[-1] *= 4
    with pytest.warns(DataWarning, match=r"1 bad reading of 60 \([^;]*\); set_aside_"):
        WeightCaster().fit(dates[:-1], y)


def test_weekly_sales_that_stopped_do_not_come_back():
    dates, y, _ = sales("W", 150, 12)
    y[-8:] = 0
    with pytest.warns(DataWarning, match="took as steps"):
        model = WeightCaster().fit(dates[:-1], y)
    assert model.predict_quantiles(dates[-1:] + pd.Timedelta(weeks=5), [0.5]).item() < 10
