"""A trend that is the user's NumPyro function."""

import pickle

import dask.dataframe
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
import scipy.special

from wc_bayes import FitWarning, WeightCaster, load
from wc_bayes.analysis import backtest
from wc_bayes.cli.entry import main
from wc_bayes.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

X, AHEAD = pd.DataFrame({"t": np.linspace(0, 10, 40)}), pd.DataFrame({"t": [15.0, 20]})
NOISE = np.random.default_rng(0).normal(size=40)


def curve(t, top, rate):
    return top * (1 - np.exp(-rate * t))


def rising(x):
    top, rate = numpyro.sample("top", dist.Normal(0, 1e4)), numpyro.sample("rate", dist.LogNormal(0, 5))
    numpyro.deterministic("half_time", jnp.log(2) / rate)
    return numpyro.deterministic("curve", top * (1 - jnp.exp(-rate * x["t"])))


def line(x):
    return numpyro.sample("start", dist.Normal(0, 100)) + numpyro.sample("slope", dist.Normal(0, 100)) * x["t"]


Y = curve(X["t"], 50, 0.3) + 0.5 * NOISE


@pytest.fixture(scope="module")
def model():
    return WeightCaster(trend=rising).fit(X, Y)


def test_the_right_formula_has_the_values_and_nearly_the_band_of_least_squares(model):
    best, covariance = scipy.optimize.curve_fit(curve, X["t"], Y, [50, 0.3])
    found, sd = model.summary(), np.sqrt(covariance.diagonal())
    own = found.loc[["top", "rate"]]
    assert (np.abs(own["median"] - best) < 0.3 * sd).all()
    np.testing.assert_allclose(own["upper"] - own["lower"], 3.29 * sd, rtol=0.25)
    assert (
        found.loc["half_time", "median"] == pytest.approx(np.log(2) / best[1], rel=0.01) and "curve" not in found.index
    )
    frame = model.predict_frame(AHEAD)
    np.testing.assert_allclose(frame["mean"], curve(AHEAD["t"], *best), atol=0.15)
    assert (frame["std"] < 1.5 * np.hypot(np.std(0.5 * NOISE), sd[0])).all()
    assert model.diagnostics()["passed"].all() and model.forms()["trend"].tolist() == ["formula"]


def test_a_wrong_formula_keeps_its_best_values_and_gets_a_wide_band():
    y, later = np.sqrt(X["t"]) + 0.03 * NOISE, pd.DataFrame({"t": [11, 12, 13.3]})
    wrong = WeightCaster(trend=line).fit(X, y)
    assert wrong.summary().loc["formula_slope", "median"] == pytest.approx(np.polyfit(X["t"], y, 1)[0], rel=0.03)
    lower, upper = wrong.summary().loc["formula_slope", ["lower", "upper"]]
    assert upper - lower == pytest.approx(3.29 * np.sqrt(np.polyfit(X["t"], y, 1, cov=True)[1][0, 0]), rel=0.15)
    band = wrong.predict_frame(later)
    assert np.sqrt(later["t"]).between(band["lower"], band["upper"]).all()


@pytest.mark.filterwarnings("error::wc_bayes.FitWarning")
def test_rows_that_lie_exactly_on_the_formula():
    np.testing.assert_allclose(WeightCaster(trend=line).fit(X, 1 + 2 * X["t"]).predict(AHEAD), [31, 41], rtol=1e-8)


def test_the_prior_group_is_the_users_prior(model):
    data = model.to_arviz(400, AHEAD)
    assert float(np.log(data.prior["rate"]).std()) == pytest.approx(5, rel=0.15)
    assert float(data.prior["top"].std()) == pytest.approx(1e4, rel=0.15)
    assert float(np.abs(data.prior_predictive["y"][..., -1]).max()) > 1e4


def test_an_informative_prior_is_weighed_as_in_the_conjugate_model():
    def known(x):
        return numpyro.sample("height", dist.Normal(1, 0.1)) + 0 * x["t"]

    y = 1.3 + NOISE - NOISE.mean()
    precision = 40 / NOISE.var(ddof=1)
    median, lower, upper, _ = WeightCaster(trend=known).fit(X, y).summary().loc["height"]
    assert median == pytest.approx((100 + 1.3 * precision) / (100 + precision), abs=0.03)
    assert upper - lower == pytest.approx(3.29 / np.sqrt(100 + precision), rel=0.2)


def test_parameters_that_the_data_do_not_fix_are_named():
    def summed(x):
        first, second = (numpyro.sample(name, dist.Normal(0, 10)) for name in ("first", "second"))
        return first + second + numpyro.sample("rise", dist.Normal(0, 10)) * x["t"]

    with pytest.warns(FitWarning, match="do not fix the formula's 'first'.* 'second', so"):
        WeightCaster(trend=summed).fit(X, 3 + X["t"] + 0.1 * NOISE)


def test_on_a_curved_ridge_nuts_takes_over_and_gives_the_exact_intervals():
    def ridged(x):
        top, rate = numpyro.sample("top", dist.Normal(0, 1e3)), numpyro.sample("rate", dist.Normal(0, 1))
        return top * (1 - jnp.exp(-rate * x["t"]))

    y = curve(X["t"], 100, 0.01) + 0.04 * NOISE
    with pytest.warns(FitWarning, match="curved ridge.*went on with NUTS"):
        model = WeightCaster(trend=ridged).fit(X, y)
    checks = model.diagnostics()
    assert checks["passed"].all() and "went on with NUTS" in checks["note"][0]
    # The top and the noise are integrated out in closed form, for each rate on a grid.
    rates = np.linspace(1e-3, 0.03, 5000)
    shapes = curve(X["t"].to_numpy(), 1, rates[:, None])
    sizes, tops = np.sum(shapes**2, axis=1), shapes @ y / np.sum(shapes**2, axis=1)
    density = -np.log(sizes) / 2 - 39 / 2 * np.log(y @ y - sizes * tops**2) - tops**2 / 2e6
    below = np.cumsum(scipy.special.softmax(density))
    expected = tops[np.searchsorted(below, [0.95, 0.5, 0.05])]
    found = model.summary().loc["top", ["lower", "median", "upper"]]
    assert np.abs(found - expected).max() < 0.15 * np.ptp(expected)


def test_a_second_mode_is_reported():
    def squared(x):
        return numpyro.sample("root", dist.Normal(0, 10)) ** 2 * x["t"]

    with pytest.warns(FitWarning, match=r"about as well with root = -?2\b.* as with root = -?2"):
        WeightCaster(trend=squared).fit(X, 4 * X["t"] + 0.01 * NOISE)


def test_bad_readings_error_bars_and_bounds():
    y = Y.mask(X.index == 7, -999)
    found = WeightCaster(trend=rising, bounds=(None, 49)).fit(X, y.clip(upper=49), sigma=np.linspace(1, 1.2, 40))
    assert found.set_aside_.index.tolist() == [7]
    assert found.summary().loc["rate", "median"] == pytest.approx(0.3, rel=0.05)
    assert found.predict_frame(AHEAD)["upper"].tolist() == [49, 49]


def test_dates_are_days_since_the_first_and_seasons_and_units_are_added():
    days = pd.date_range("2024-01-01", periods=56)
    table = pd.DataFrame({"t": np.tile(days, 3), "shop": np.repeat(list("abc"), 56)})
    t, noise = np.tile(np.arange(56), 3), np.random.default_rng(0).normal(0, 0.2, 168)
    y = 20 + 0.5 * t + 4 * (table["t"].dt.day_of_week == 5) + np.repeat([-3, 0, 3], 56) + noise
    shops = WeightCaster(trend=line).fit(table, y)
    assert shops.summary().loc["formula_slope", "median"] == pytest.approx(0.5, abs=0.02)
    ahead = shops.forecast(7)
    truth = 20 + 0.5 * np.tile(np.arange(56, 63), 3) + 4 * (ahead["t"].dt.day_of_week == 5) + np.repeat([-3, 0, 3], 7)
    np.testing.assert_allclose(ahead["mean"], truth, atol=0.6)


def test_many_rows_on_dask():
    t = np.random.default_rng(0).uniform(0, 10, 30_000)
    table = pd.DataFrame({"t": t, "y": curve(t, 50, 0.3) + np.random.default_rng(1).normal(0, 0.5, len(t))})
    frame = dask.dataframe.from_pandas(table, npartitions=3)
    found = WeightCaster(trend=rising).fit(frame[["t"]], frame["y"]).summary().loc[["top", "rate"]]
    best, covariance = scipy.optimize.curve_fit(curve, t, table["y"], [50, 0.3])
    assert (np.abs(found["median"] - best) < 0.5 * np.sqrt(covariance.diagonal())).all()


def test_crossings_backtests_and_the_report(model, tmp_path):
    assert model.crossing(45)["median"].item() == pytest.approx(np.log(10) / 0.3, rel=0.03)
    assert backtest(model).summary().loc["all", "coverage_90"] > 0.7
    write_report(model, tmp_path / "page.html", limit=49)
    assert "half_time" in (tmp_path / "page.html").read_text()


def test_a_saved_model_needs_its_own_formula(model, tmp_path, capsys):
    model.save(path := tmp_path / "model.npz")
    for again in (load(path, trend=rising), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(again.predict_frame(AHEAD), model.predict_frame(AHEAD))
    with pytest.raises(ValueError, match="trend=your_formula"):
        load(path)
    with pytest.raises(ValueError, match="not the one"):
        load(path, trend=line)
    assert main(["predict", str(path), "--to", "12"]) == 1 and "open it in Python" in capsys.readouterr().err
    with pytest.raises(ValueError, match="only in Python"):
        WeightCaster(trend="my_module.rising").fit(X, Y)


def test_a_fit_keeps_the_formula_as_it_was():
    known = {"top": 50.0}

    def captured(x):
        return known["top"] * (1 - jnp.exp(-numpyro.sample("rate", dist.LogNormal(0, 5)) * x["t"]))

    first = WeightCaster(trend=captured).fit(X, Y)
    known["top"] = 100.0
    assert first.predict(AHEAD)[1] == pytest.approx(50, abs=1)
    assert WeightCaster(trend=captured).fit(X, 2 * Y).predict(AHEAD)[1] == pytest.approx(100, abs=2)


def test_the_numpyro_model_has_the_formulas_prior(model, x64):
    program, _, process = model.to_numpyro()
    sites = numpyro.handlers.trace(numpyro.handlers.seed(program, jax.random.key(0))).get_trace(process)
    assert list(sites)[-6:] == [
        "formula",
        "formula_prior",
        "dynamics",
        "ring_weights",
        "linearised_predictive",
        "kl_to_prior",
    ]


def one():
    return numpyro.sample("a", dist.Normal())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x: one() * x["time"], "asks for 'time', and its inputs are 't'"),
        (lambda x: one() * x["t"][:, None], r"one value for each row; for 7 rows it gave the shape \(7, 1\)"),
        (lambda x: {"y": one()}.get("curve"), "it gave None"),
        (lambda x: 2 * x["t"], "has no parameter"),
        (lambda x: np.exp(one() * x["t"]), "failed with TracerArrayConversionError.*jax.numpy"),
        (lambda x: one() * (x["t"] - x["t"].mean()), "must not depend on the other rows"),
        (lambda x: one() + one(), "two sites named 'a'"),
        (lambda x: numpyro.sample("n", dist.Poisson(3.0)) * x["t"], "'n' is discrete"),
        (lambda x: numpyro.sample("y", dist.Normal(one()), obs=1.0), "'y' is observed"),
        (lambda x: one() * jnp.log(x["t"] - 5), "not a finite number at all the rows"),
        (3, "must be one of"),
        (["linear"], "a NumPyro function"),
    ],
)
def test_a_faulty_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(trend=formula).fit(X, Y)


def test_where_it_cannot_work_it_is_refused():
    with pytest.raises(ValueError, match="several targets"):
        WeightCaster(trend=line).fit(X, np.c_[Y, Y])
    with pytest.raises(ValueError, match='needs recurrence="modal"'):
        WeightCaster(trend=line, recurrence="matrix").fit(X, Y)
