"""Long series whose errors persist, so that one ring spans many rows that are far from independent."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from wc_bayes import WeightCaster
from wc_bayes.infer.modal.noise import steadiness

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")


def errors(kept, count, seed=0):
    return signal.lfilter([1], [1, -kept], np.random.default_rng(seed).normal(size=count))


def days(count):
    return pd.DataFrame({"x": pd.date_range("2001-01-01", periods=count, freq="D")})


def band_sd(model, x):
    return np.ptp(model.predict_quantiles(x, [0.05, 0.95])) / 3.29


@pytest.mark.parametrize(
    ("count", "dated", "widest"), [(1000, True, 1.7), (3000, True, 1.7), (3000, False, 1.7), (20_000, False, 2.4)]
)
def test_a_long_random_walk_has_no_cycle_or_fault_and_spreads_as_the_root_of_the_horizon(count, dated, widest):
    ahead, y = count // 10, 1000 + errors(1, count, count)
    x = days(count + ahead) if dated else pd.DataFrame({"x": np.arange(count + ahead)})
    model = WeightCaster().fit(x[:count], y)
    assert (model.chosen_["periods"]["x"], len(model.steps_), len(model.set_aside_)) == ([], 0, 0)
    # The band also allows for a drift, and without dates for the larger steps that real series go on to take.
    assert 0.75 < band_sd(model, x[-1:]) / np.sqrt(ahead) < widest
    assert model.predict(x[-1:])[0] == pytest.approx(y[-1], abs=1.5 * np.sqrt(ahead))


def test_the_band_of_a_daily_walk_holds_over_many_walks():
    x, sd, held = days(1200), np.sqrt(np.arange(1, 201))[:, None], []
    for seed in range(8):
        y = 500 + errors(1, 1000, seed)
        ends = WeightCaster().fit(x[:1000], y).predict_quantiles(x[1000:], [0.05, 0.95])
        held.append(np.diff(stats.norm.cdf(ends, y[-1], sd)).mean())
    assert 0.82 < np.mean(held) < 0.96


def test_a_walk_whose_steps_have_changed_size_is_allowed_larger_ones():
    steps, x = errors(0, 1500), days(1650)
    sizes = np.repeat([1, 0.6, 1.4, 0.7, 1.3, 1, 0.6, 1.4, 1, 1], 150)
    models = (WeightCaster().fit(x[:1500], 1000 + np.cumsum(one)) for one in (steps, steps * sizes))
    steady, changing = (band_sd(model, x[-1:]) for model in models)
    assert steady == pytest.approx(np.sqrt(150), rel=0.25) and changing > 1.4 * steady


@pytest.mark.parametrize("kept", [-0.5, 0, 0.5])
def test_errors_count_as_steady_only_where_many_have_one_size(kept):
    def typical(sizes):
        return np.median([steadiness(sizes * errors(kept, len(sizes), seed)) for seed in range(20)])

    assert typical(np.ones(2000)) > 0.9 and typical(np.ones(60)) < 0.1 and typical(np.ones(40)) == 0
    assert typical(np.linspace(1, 2, 2000)) == typical(np.repeat([0, 1], 1000)) == typical(np.zeros(2000)) == 0


@pytest.mark.parametrize("kept", [0.6, 1])
def test_a_year_with_many_harmonics_is_not_fitted_to_the_swings_of_twenty_months(kept):
    for seed in range(600, 604):
        assert WeightCaster().fit(days(600), errors(kept, 600, seed)).chosen_["periods"]["x"] == []


def test_a_walk_read_at_uneven_times_has_no_slow_cycle():
    for seed in (101, 102):
        generator = np.random.default_rng(seed)
        gaps = generator.exponential(size=1125)
        y = np.cumsum(generator.normal(size=1125) * np.sqrt(gaps))
        model = WeightCaster().fit(pd.DataFrame({"x": np.cumsum(gaps)[:1000]}), y[:1000])
        assert model.chosen_["periods"]["x"] == []


def test_a_true_season_on_a_walk_is_kept_and_does_not_widen_the_band():
    x = days(2200)
    model = WeightCaster().fit(x[:2000], errors(1, 2000) + 25 * np.sin(2 * np.pi * np.arange(2000) / 365.25))
    assert model.chosen_["periods"]["x"] == [pytest.approx(365.2425)]
    assert band_sd(model, x[-1:]) == pytest.approx(np.sqrt(200), rel=0.4)


def test_a_true_step_in_a_walk_is_found_once():
    x = np.arange(1500.0)
    steps = WeightCaster().fit(x[:, None], errors(1, 1500) + 30 * (x > 1200)).steps_
    assert steps.select_dtypes("number").to_numpy() == pytest.approx(np.array([[1200.5, 30]]), abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_true_run_is_set_aside_among_steps_and_swings(seed):
    x = np.arange(1500.0)
    y = errors(0.7, 1987, 101 + seed)[300:1800] + 10 * (x > 1350) - 9 * (x > 600) + 12 * ((x > 900) & (x < 930))
    model = WeightCaster().fit(x[:, None], y)
    assert (len(model.steps_), len(model.set_aside_)) == (2, 29)


def test_passing_swings_around_a_line_are_not_taken_for_lasting_moves():
    x, sd = np.arange(800.0), 1 / np.sqrt(1 - 0.7**2)
    widths = [
        band_sd(WeightCaster().fit(x[:, None], 0.02 * x + errors(0.7, 800, seed)), [[900.0]]) for seed in range(5)
    ]
    assert np.median(widths) == pytest.approx(sd, rel=0.3)
