"""Files written by the first release give what they gave. tests/saved/write_format1.py made those with a .json."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Trace_ELBO
from scipy import stats

from wc_bayes import load
from wc_bayes.analysis import backtest

SAVED = Path(__file__).parents[1] / "saved"
NAMES = sorted(path.stem.removeprefix("format1_") for path in SAVED.glob("format1_*.json"))
MODAL = [name for name in NAMES if name not in ("gru", "own", "three_classes")]
CODE = {"own": {"base_model": (lambda weights, x: weights[0] * x[0] + weights[1], np.array([0.1, 0.0]))}}
DRAWS = 4000

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.errors.DataWarning", "ignore::wc_bayes.errors.FitWarning")


def opened(name):
    expected = json.loads((SAVED / f"format1_{name}.json").read_text())
    X = pd.DataFrame(expected["X"])
    X = X.assign(day=pd.to_datetime(X["day"])) if "day" in X else X
    return load(SAVED / f"format1_{name}.npz", **CODE.get(name, {})), X, expected


def copies(model, folder, **code):
    model.save(folder / "again.npz")
    return [model, load(folder / "again.npz", **code), *([] if code else [pickle.loads(pickle.dumps(model))])]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["modal", "matrix", "network", "classes"])
def test_tables_of_predictions(name, tmp_path):
    expected = pd.read_csv(SAVED / f"format1_{name}.csv", parse_dates=["day"])
    for model in copies(load(SAVED / f"format1_{name}.npz"), tmp_path):
        frame = model.predict_frame(expected).drop(columns="median", errors="ignore")
        pd.testing.assert_frame_equal(frame, expected[frame.columns], rtol=1e-7, check_dtype=False)


@pytest.mark.parametrize("name", NAMES)
def test_predictions_near_and_far(name, tmp_path):
    first, X, expected = opened(name)
    for model in copies(first, tmp_path, **CODE.get(name, {})):
        assert model.get_params() == first.get_params()
        if "probabilities" in expected:
            assert_close(model.predict_proba(X), expected["probabilities"])
            continue
        assert_close(model.predict_covariance(X), expected["covariance"])
        for method in ("svi", "linearised"):
            frame = model.predict_frame(X, method=method)
            assert_close(frame.loc[:, frame.columns.get_level_values(-1) != "median"], expected[f"frame_{method}"])
            assert_close(model.predict_quantiles(X, expected["levels"], method), expected[f"quantiles_{method}"])


@pytest.mark.parametrize("name", MODAL)
def test_modes_and_samples(name):
    model, X, expected = opened(name)
    chosen = json.loads(json.dumps(model.chosen_, default=str))
    flat = pd.json_normalize({key: chosen[key] for key in expected["chosen"]})
    pd.testing.assert_frame_equal(flat, pd.json_normalize(expected["chosen"]), check_like=True)
    np.testing.assert_allclose(model.modes()["period"].dropna(), expected["periods"], rtol=2e-3)
    draws, sd = model.sample(X, DRAWS, random_state=2), np.array(expected["sample_sd"])
    # Five standard errors of a difference of two means. The sd of a mixture with heavy tails is less sure.
    assert (np.abs(draws.mean(axis=0) - expected["sample_mean"]) <= 5 * sd * (2 / DRAWS) ** 0.5 + 0.01).all()
    error = np.sqrt((stats.kurtosis(draws, fisher=False) - 1) / (2 * DRAWS))
    assert (np.abs(draws.std(axis=0) - sd) <= np.maximum(5 * error, 0.2) * sd + 0.05).all()


@pytest.mark.parametrize("name", ["periods", "nuts"])
def test_arviz_and_numpyro(name, x64):
    model = opened(name)[0]
    assert np.isfinite(next(iter(model.to_arviz(40)["log_likelihood"].data_vars.values()))).all()
    program, guide, process = model.to_numpyro()
    assert np.isfinite(jax.jit(lambda key: Trace_ELBO().loss(key, {}, program, guide, process))(jax.random.key(0)))


def test_a_backtest_refits_the_kept_rows_with_the_old_settings():
    found = backtest(opened("quadratic")[0], cuts=[0.75], sides=["upper"])
    assert len(found.rows) == 15 and not found.notes
