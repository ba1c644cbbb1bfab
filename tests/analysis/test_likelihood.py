"""ArviZ's leave-one-out cross-validation against closed forms and against refitting."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

from inference.checks import EXAMPLES, loo, record
from wc_bayes import WeightCaster
from wc_bayes.analysis import score_rows
from wc_bayes.model.modal.left_out import stand_in

arviz = pytest.importorskip("arviz")


def left_out(model, draws=300):
    """Each row's log density given the others, by plain importance sampling."""
    return np.log(draws) - special.logsumexp(-model.to_arviz(draws).log_likelihood["y"].values[0], axis=0)


@pytest.mark.parametrize("name", EXAMPLES)
def test_loo_is_near_the_exact_value(name):
    example = EXAMPLES[name](np.random.default_rng(11))
    found = loo(example)
    assert abs(found["elpd"] - example.exact.sum()) < 1.5 * found["se"]
    assert found["high"] < 0.1 and 0.8 < found["inside"] < 0.96


@pytest.mark.parametrize("name", ["A line", "A fleet of random walks", "A daily record with errors that persist"])
def test_single_rows_have_the_density_that_a_refit_gives_them(name):
    x, y, *_ = EXAMPLES[name](np.random.default_rng(12))
    found, rows = left_out(WeightCaster().fit(x, y)), np.linspace(3, len(y) - 4, 6).astype(int)
    model = WeightCaster().fit(x.drop(rows), np.delete(y, rows))
    refitted = score_rows(model, x.loc[rows], y[rows])["log_density"]
    assert np.abs(found[rows] - refitted).mean() < 0.25


def test_the_stand_in_for_a_censored_reading_gives_the_exact_moments():
    grid = np.linspace(-12, 12, 20_001)
    for limit, side, noise in [(0.5, -1, 0.3), (-1.0, -1, 1.0), (1.0, 1, 0.2)]:
        weights = stats.norm.pdf(grid, 0.2, 1.3) * special.ndtr(side * (grid - limit) / np.sqrt(noise))
        mean = np.average(grid, weights=weights)
        variance = np.average((grid - mean) ** 2, weights=weights)
        value, weight = stand_in(mean, variance, noise, limit, side)
        precision = 1 / 1.3**2 + weight / noise
        found = (0.2 / 1.3**2 + weight * value / noise) / precision, 1 / precision
        assert found == pytest.approx((mean, variance), abs=1e-3)


def test_a_censored_record_is_no_better_than_its_law():
    x, y, *_ = record(np.random.default_rng(13))
    limit, errors = np.quantile(y, 0.2), y - 50 - 4 * (np.arange(400) % 7 > 4)
    law = stats.norm((y - errors)[1:-1] + 0.8 * (errors[2:] + errors[:-2]) / 1.64, 1.64**-0.5)
    exact = np.where(y[1:-1] > limit, law.logpdf(y[1:-1]), law.logcdf(limit)).sum()
    found = left_out(WeightCaster(censored=(limit, None)).fit(x, np.maximum(y, limit)))[1:-1].sum()
    # The law also knows what the censored neighbours were.
    assert exact - 35 < found < exact + 5


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_bad_reading_costs_a_few_nats_and_spares_its_neighbours():
    x, y, exact, *_ = record(np.random.default_rng(14))
    y[200] += 300
    found = left_out(WeightCaster().fit(x, y))
    assert -20 < found[200] < -8 and np.abs(found - exact)[[198, 199, 201, 202]].max() < 1.5


def test_hours_that_are_always_closed_are_certain_and_do_not_break_loo():
    hours = pd.date_range("2024-01-01", periods=24 * 21, freq="h")
    is_open = (hours.hour >= 8) & (hours.hour < 18)
    y = is_open * np.random.default_rng(0).normal(50, 5, len(hours))
    found = arviz.loo(WeightCaster().fit(pd.DataFrame({"hour": hours}), y).to_arviz(200), pointwise=True)
    each = np.asarray(found.loo_i if hasattr(found, "loo_i") else found.elpd_i)
    assert np.abs(each[~is_open]).max() < 1e-4 and np.asarray(found.pareto_k)[~is_open].max() < 0.5
    assert each[is_open].mean() == pytest.approx(stats.norm.logpdf(y[is_open], 50, 5).mean(), abs=0.1)


def test_a_panels_units_are_judged_with_their_own_noise():
    generator, sds = np.random.default_rng(0), np.repeat([0.1, 1, 10], 60)
    x = pd.DataFrame(
        {"month": np.tile(pd.date_range("2015", periods=60, freq="MS"), 3), "unit": np.repeat([*"abc"], 60)}
    )
    law = stats.norm(np.repeat([100, 200, 300], 60), sds)
    model = WeightCaster().fit(x, y := law.rvs(random_state=generator))
    assert model._fitted.posterior.outputs[0].panel
    assert np.abs((left_out(model) - law.logpdf(y)).reshape(3, 60).mean(axis=1)).max() < 0.15


def test_draws_of_a_clock_all_fit_the_rows():
    x = pd.DataFrame({"hours": np.tile(np.linspace(0, 1000, 12), 4), "temp": np.repeat([40.0, 60, 80, 100], 12)})
    law = stats.norm(100 * np.exp(-x["hours"] / 3000 * 2 ** ((x["temp"] - 60) / 20)), 1.0)
    model = WeightCaster().fit(x, y := law.rvs(random_state=0))
    assert "at a rate set by" in model.forms()["form"].iloc[0]
    assert left_out(model).sum() == pytest.approx(law.logpdf(y).sum(), abs=12)


def test_rows_that_share_a_wide_ring_are_left_out_of_that_ring():
    errors = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=30_000))
    model = WeightCaster().fit(pd.DataFrame({"hour": pd.date_range("2020", periods=30_000, freq="h")}), 50 + errors)
    # Between what a row's two neighbours would tell of it, and what is known without them.
    assert -stats.norm(0, 0.36**-0.5).entropy() < left_out(model, 50).mean() < -stats.norm(0, 1.64**-0.5).entropy()


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_missing_target_adds_nothing_and_the_others_are_as_they_are_alone():
    x, noise = np.linspace(0, 10, 80)[:, None], np.random.default_rng(0).normal(0, 0.3, (80, 2))
    y = np.where([True, False] | (x < 6), x * [1, -2] + noise, np.nan)
    model = WeightCaster().fit(x, y)
    found, read = left_out(model), x[:, 0] < 6
    alone = left_out(WeightCaster().fit(x, y[:, 0])).sum() + left_out(WeightCaster().fit(x[read], y[read, 1])).sum()
    assert np.abs(found[~read, 1]).max() < 1e-6 and found.sum() == pytest.approx(alone, abs=3)
    drawn = model.to_arviz(500, [[12.0]]).predictions["y"].values[0, :, 0]
    np.testing.assert_allclose(np.median(drawn, axis=0), [12, -24], rtol=0.05)
