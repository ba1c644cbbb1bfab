"""Successes out of trials, and Poisson counts, against statsmodels' generalised linear models."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from wc_bayes import FitWarning, WeightCaster, load
from wc_bayes.analysis import backtest, score_rows
from wc_bayes.cli.entry import main

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"dose": np.linspace(-5, 5, 25)})
TRIALS = RANDOM.integers(40, 200, 25)
SUCCESSES = RANDOM.binomial(TRIALS, special.expit(X["dose"] - 1))
ASKED = pd.DataFrame({"dose": [-1.0, 1, 3]})


@pytest.fixture(scope="module")
def model():
    return WeightCaster(likelihood="binomial").fit(X, SUCCESSES, trials=TRIALS)


def assert_like(model, oracle, rows):
    expected, frame = oracle.get_prediction(sm.add_constant(rows)), model.predict_frame(rows)
    assert (np.abs(frame["mean"] - expected.predicted_mean) < expected.se_mean).all()
    assert (frame["curve_std"] / expected.se_mean).between(0.85, 1.8).all()


def test_shares_are_those_of_logistic_regression(model):
    oracle = sm.GLM(np.c_[SUCCESSES, TRIALS - SUCCESSES], sm.add_constant(X), sm.families.Binomial()).fit()
    assert_like(model, oracle, ASKED)
    half = model.crossing(0.5).iloc[0]
    assert half["lower"] < -oracle.params.iloc[0] / oracle.params.iloc[1] < half["upper"] < half["lower"] + 0.4


def test_counts_are_those_of_poisson_regression():
    counts = np.random.default_rng(1).poisson(np.exp(2 + 0.4 * X["dose"]))
    oracle = sm.GLM(counts, sm.add_constant(X), sm.families.Poisson()).fit()
    assert_like(WeightCaster(likelihood="poisson", trend="linear").fit(X, counts), oracle, ASKED)


def test_a_new_reading_has_the_median_trials_and_a_scored_one_its_own(model):
    count, curve = int(np.median(TRIALS)), model.sample(ASKED, 20_000, noise=False)
    frame, drawn = model.predict_frame(ASKED), model.sample(ASKED, 20_000)
    np.testing.assert_allclose(drawn * count, np.round(drawn * count), atol=1e-9)
    np.testing.assert_allclose(frame[["lower", "upper"]].T, np.quantile(drawn, [0.05, 0.95], axis=0), atol=1.01 / count)
    np.testing.assert_allclose(frame["std"], drawn.std(axis=0), rtol=0.03)
    successes, trials = np.array([1, 260, 3]), np.array([7, 500, 3])
    rows = score_rows(model, ASKED, successes, trials=trials)
    law = stats.binom(trials, curve)
    np.testing.assert_allclose(rows["log_density"], np.log(law.pmf(successes).mean(axis=0)), atol=0.02)
    np.testing.assert_allclose(rows["pit"], (law.cdf(successes) - law.pmf(successes) / 2).mean(axis=0), atol=0.01)
    np.testing.assert_allclose(rows["y"], successes / trials)


def test_outcomes_of_0_and_1_get_no_steps_or_cycles():
    random = np.random.default_rng(0)
    x = pd.DataFrame({"dose": random.uniform(-5, 5, 200)})
    y = random.random(200) < special.expit(x["dose"])
    found = WeightCaster(likelihood="binomial").fit(x, y, trials=1)
    assert found.steps_.empty and not found.chosen_["periods"]["dose"]
    assert_like(found, sm.GLM(1.0 * y, sm.add_constant(x), sm.families.Binomial()).fit(), ASKED)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
def test_a_step_is_given_as_a_change_of_share():
    x = np.arange(60.0)[:, None]
    y = np.random.default_rng(0).binomial(2000, np.where(x[:, 0] < 30, 0.2, 0.5))
    found = WeightCaster(likelihood="binomial").fit(x, y, trials=2000)
    assert found.steps_["size"].tolist() == [pytest.approx(0.3, abs=0.02)]
    assert found.forms()["form"][0].endswith("for the logit of y")


def test_backtests_arviz_and_files_keep_the_trials(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    pd.testing.assert_frame_equal((again := load(path)).predict_frame(ASKED), model.predict_frame(ASKED))
    assert backtest(again, cuts=[0.75]).summary().loc["all", "coverage_90"] > 0.75
    data = again.to_arviz(50)
    drawn = data.posterior_predictive["y"].to_numpy() * TRIALS
    np.testing.assert_allclose(drawn, np.round(drawn), atol=1e-9)
    plug_in = stats.binom.logpmf(SUCCESSES, TRIALS, model.predict(X)).sum()
    assert plug_in - 8 < float(data.log_likelihood["y"].sum("row").median()) < plug_in + 1


def test_the_command_line_and_dask_give_the_same_model(model, tmp_path):
    table = X.assign(dead=SUCCESSES, treated=TRIALS)
    table.to_csv(data := tmp_path / "data.csv", index=False)
    assert main(["fit", str(data), "--target", "dead", "--trials", "treated", "--out", str(tmp_path / "m.npz")]) == 0
    frame = dask.dataframe.from_pandas(table, npartitions=2)
    on_dask = WeightCaster(likelihood="binomial").fit(frame[["dose"]], frame["dead"], trials=frame["treated"])
    for other in (load(tmp_path / "m.npz"), on_dask):
        np.testing.assert_allclose(other.predict(ASKED), model.predict(ASKED), rtol=1e-4)


def test_more_rows_than_the_sample_holds():
    random = np.random.default_rng(0)
    x, trials = pd.DataFrame({"dose": random.uniform(-5, 5, 30_000)}), random.integers(1, 20, 30_000)
    y = random.binomial(trials, special.expit(x["dose"]))
    oracle = sm.GLM(np.c_[y, trials - y], sm.add_constant(x), sm.families.Binomial()).fit()
    assert_like(WeightCaster(likelihood="binomial", trend="linear").fit(x, y, trials=trials), oracle, ASKED)


def test_counts_that_scatter_too_much_are_reported():
    random = np.random.default_rng(0)
    with pytest.warns(FitWarning, match='times as much as likelihood="poisson" allows.*negative_binomial'):
        WeightCaster(likelihood="poisson").fit(random.random((300, 1)), random.negative_binomial(3, 0.1, 300))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (SUCCESSES, {}, "needs the number of trials"),
        (SUCCESSES, {"trials": 5}, r"from 0 to the number of trials, and row \d+ has \d+ of 5"),
        (SUCCESSES / TRIALS, {"trials": TRIALS}, "multiply a share by its trials"),
        (SUCCESSES, {"trials": TRIALS + 0.5}, "trials must be whole numbers"),
        (SUCCESSES, {"trials": "treated"}, "trials takes the numbers themselves"),
        (SUCCESSES, {"trials": TRIALS[:5]}, "X has 25 rows, but trials has 5"),
        (SUCCESSES, {"trials": TRIALS, "sigma": 1.0}, "cannot go with classes or sigma"),
        (0 * SUCCESSES, {"trials": TRIALS}, "shares of successes that differ"),
        (np.c_[SUCCESSES, SUCCESSES], {"trials": TRIALS}, "is for one target"),
    ],
)
def test_bad_trials_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(likelihood="binomial").fit(X, y, **options)


def test_successes_are_never_taken_for_shares(model):
    with pytest.raises(ValueError, match='trials are for likelihood="binomial"'):
        WeightCaster().fit(X, SUCCESSES, trials=TRIALS)
    with pytest.raises(ValueError, match="give trials="):
        score_rows(model, X, SUCCESSES)
    with pytest.raises(ValueError, match="forecasts shares"):
        model.score(X, SUCCESSES)
    assert model.score(X, SUCCESSES / TRIALS) > 0.98
