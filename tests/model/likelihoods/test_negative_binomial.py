"""The negative binomial, and the quadrature that every likelihood without a closed form goes through."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from wc_bayes import WeightCaster, WeightCasterClassifier, load
from wc_bayes.cli import main
from wc_bayes.model.likelihoods.base import tilted

X, LATER = pd.DataFrame({"x": np.linspace(0, 10, 300)}), pd.DataFrame({"x": [5.0, 10, 11]})


def law(x, dispersion=0.3):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(0.3 * np.asarray(x) - 0.5)))


Y = law(X["x"]).rvs(random_state=0)


@pytest.fixture(scope="module")
def model():
    return WeightCaster(likelihood="negative_binomial", trend="linear").fit(X, Y)


@pytest.mark.parametrize(("count", "mean", "variance"), [(0, 0.5, 1.0), (3, 0.0, 0.01), (400, 1.0, 4.0)])
def test_the_quadrature_is_the_integral(count, mean, variance):
    def log_integral(centre):
        def density(t):
            return stats.poisson.pmf(count, np.exp(t)) * stats.norm.pdf(t, centre, variance**0.5)

        return np.log(integrate.quad(density, -10, 10, points=[centre, np.log(count + 0.5)], epsabs=0)[0])

    found = tilted(lambda t: stats.poisson.logpmf(count, np.exp(t)), np.array([mean]), np.array([variance]))
    below, here, above = (log_integral(mean + step) for step in (-0.01, 0, 0.01))
    expected = here, (above - below) / 0.02, (2 * here - above - below) / 1e-4
    np.testing.assert_allclose(np.ravel(found), expected, rtol=5e-3)


def test_a_line_is_that_of_maximum_likelihood(model):
    def cost(values):
        mean, dispersion = np.exp(values[0] + values[1] * X["x"]), np.exp(values[2])
        return -stats.nbinom.logpmf(Y, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    best, frame = optimize.minimize(cost, np.zeros(3)).x, model.predict_frame(LATER)
    mean = np.exp(best[0] + best[1] * LATER["x"])
    np.testing.assert_allclose(frame["mean"], mean, rtol=0.1)
    np.testing.assert_allclose(frame["noise_std"], np.sqrt(mean + np.exp(best[2]) * mean**2), rtol=0.15)


def test_quantiles_paths_and_moments_are_of_one_distribution_of_counts(model):
    paths, frame = model.sample(LATER, 20_000), model.predict_frame(LATER)
    assert (paths == np.round(paths)).all() and paths.min() == 0
    np.testing.assert_allclose([paths.mean(axis=0), paths.std(axis=0)], frame[["mean", "std"]].T, rtol=0.04)
    expected = np.quantile(paths, [0.05, 0.5, 0.95], axis=0).T
    np.testing.assert_allclose(model.predict_quantiles(LATER, [0.05, 0.5, 0.95]), expected, atol=1)


def test_the_log_likelihood_is_near_that_of_the_law(model):
    data = model.to_arviz(100)
    found = np.log(np.exp(data.log_likelihood["y"]).mean(("chain", "draw"))).sum()
    assert float(found) == pytest.approx(law(X["x"]).logpmf(Y).sum(), abs=5)
    assert (data.posterior_predictive["y"] % 1 == 0).all()


def test_the_summary_has_the_noise_of_a_count(model):
    assert model.summary().loc["noise", "median"] == pytest.approx(law(10).std(), rel=0.2)


def test_the_default_forms_hold_past_the_data():
    x = np.linspace(10, 13, 30)
    low, high = (
        WeightCaster(likelihood="negative_binomial").fit(X, Y).predict_quantiles(pd.DataFrame({"x": x}), [0.05, 0.95]).T
    )
    assert 0.85 < np.mean(law(x).cdf(high) - law(x).cdf(low - 1)) < 0.98


@pytest.mark.parametrize("kind", ["days", "units"])
def test_a_daily_series_and_a_fleet(kind):
    generator, days = np.random.default_rng(1), pd.date_range("2024", periods=214)
    x = (
        pd.DataFrame({"day": days})
        if kind == "days"
        else pd.DataFrame({"age": np.arange(214) // 6, "unit": [*"abcdef"] * 35 + [*"abcd"]})
    )
    mean = np.where(days.day_of_week > 4, 20.0, 4) if kind == "days" else np.resize([3.0, 6, 12, 24, 9, 5], 214)
    y = generator.negative_binomial(10, 10 / (10 + mean))
    found = WeightCaster(likelihood="negative_binomial").fit(x[:200], y[:200]).predict(x[200:])
    np.testing.assert_allclose(found, mean[200:], rtol=0.35)


def test_from_a_file_and_the_command_line(model, tmp_path):
    X.assign(y=Y).to_csv(table := tmp_path / "counts.csv", index=False)
    settings = ["--set", "likelihood=negative_binomial", "--set", "trend=linear"]
    main(["fit", str(table), "--target", "y", "--input", "x", *settings, "--out", str(tmp_path / "m.npz")])
    pd.testing.assert_frame_equal(load(tmp_path / "m.npz").predict_frame(LATER), model.predict_frame(LATER), rtol=1e-4)


def test_more_rows_than_the_sample_from_dask():
    dask = pytest.importorskip("dask.dataframe")
    x = np.random.default_rng(2).uniform(0, 10, 30_000)
    table = dask.from_pandas(pd.DataFrame({"x": x, "y": law(x).rvs(random_state=3)}), 3)
    frame = (
        WeightCaster(likelihood="negative_binomial", trend="linear")
        .fit(table[["x"]], table["y"])
        .predict_frame(LATER[:2])
    )
    np.testing.assert_allclose(frame[["mean", "noise_std"]].T, [law([5, 10]).mean(), law([5, 10]).std()], rtol=0.05)


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({}, Y + 0.5, "needs counts, which are whole numbers from 0 up, and one reading is .*5"),
        ({}, Y - 1, "one reading is -1"),
        ({}, 0 * Y + 2, "needs counts that differ"),
        ({}, np.c_[Y, Y], "is for one target"),
        ({"bounds": (0, 99)}, Y, "cannot go with bounds"),
        ({"recurrence": "matrix"}, Y, 'needs recurrence="modal"'),
        ({"likelihood": "poison"}, Y, "must be one of 'normal', 'binomial', 'negative_binomial', 'poisson'"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(settings, y, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(**{"likelihood": "negative_binomial"} | settings).fit(X, y)


def test_classes_and_error_bars_are_refused():
    with pytest.raises(ValueError, match="cannot go with classes or sigma"):
        WeightCasterClassifier(likelihood="negative_binomial").fit(X, Y > 3)
    with pytest.raises(ValueError, match="cannot go with classes or sigma"):
        WeightCaster(likelihood="negative_binomial").fit(X, Y, sigma=1 + X["x"])
