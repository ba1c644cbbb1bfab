"""Networks, other sequence models, radial rings, several outputs and classes."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from inference import extensions
from wc_bayes import FitWarning, WeightCaster, WeightCasterClassifier, load
from wc_bayes.analysis import backtest, reliability, score_rows

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
LIMIT = 4 * extensions.NOISE**2


class Drift:
    def init(self, key, first_state):
        return {"first": first_state, "step": jnp.zeros_like(first_state)}

    def roll_out(self, parameters, n_rings):
        return parameters["first"] + jnp.arange(n_rings)[:, None] / 50 * parameters["step"]


def scaled_line(weights, x):
    return weights["slope"] * x[0] + weights["level"]


def test_the_network_fits_cosine():
    x, y, _, _ = extensions.cosine(0)
    assert np.mean((WeightCaster(recurrence="matrix", base_model="mlp").fit(x, y).predict(x) - y) ** 2) < 0.05


def test_the_gru_fits_cosine_and_has_no_modes(tmp_path):
    x, y, test, _ = extensions.cosine(0)
    model = WeightCaster(recurrence="gru").fit(x, y)
    assert np.mean((model.predict(x) - y) ** 2) < 0.05
    model.save(tmp_path / "m.npz")
    np.testing.assert_array_equal(load(tmp_path / "m.npz").predict(test), model.predict(test))
    with pytest.raises(ValueError, match="linear recurrence"):
        model.modes()
    with pytest.raises(ValueError, match="stepped through at most"):
        model.predict([[1e7]])


def test_the_matrix_modes_give_cosines_period(recipes, cosine):
    modes = WeightCaster.from_recipe(recipes / "paper_cosine.toml").fit(cosine[0][["x"]], cosine[0]["y"]).modes()
    assert modes.iloc[0][["period", "amplitude"]].tolist() == pytest.approx([2 * np.pi / 10, 1], rel=0.02)


def test_own_code_fits_and_loading_asks_for_it(smooth, tmp_path):
    own = {
        "base_model": (scaled_line, {"slope": 0, "level": 0.0}),
        "recurrence": Drift(),
        "metric": lambda x, anchor: np.abs(x - anchor)[:, 0],
    }
    model = WeightCaster(**own, anchor="min", steps=1000).fit(*smooth)
    assert np.mean((model.predict(smooth[0]) - smooth[1]) ** 2) < 0.06
    model.save(path := tmp_path / "m.npz")
    with pytest.raises(ValueError, match=r"load\(path, base_model=.*recurrence=.*metric="):
        load(path)
    np.testing.assert_array_equal(load(path, **own).predict([[12]]), model.predict([[12]]))
    with pytest.raises(ValueError, match="is not the one"):
        load(path, **own | {"metric": lambda x, anchor: np.abs(x - anchor)[:, 0] / 2})


@pytest.mark.parametrize("settings", [{}, {"recurrence": "matrix"}], ids=["modal", "matrix"])
def test_radial_rings_extend_ripples(settings):
    x, y, test, truth = extensions.ripples(0)
    frame = WeightCaster(anchor=[0, 0], **settings).fit(x, y).predict_frame(test)
    assert np.mean((frame["mean"] - truth) ** 2) < LIMIT
    assert 0 < frame["beyond"].min() < frame["beyond"].max() < 0.52


def test_two_outputs_keep_their_own_units():
    x, y, test, truth = extensions.two_outputs(0)
    model = WeightCaster().fit(x, pd.DataFrame(y, columns=["a", "b"]))
    assert (np.mean((model.predict(test) - truth) ** 2, axis=0) < LIMIT * np.array([1, 100**2])).all()
    assert model.predict_quantiles(test, [0.1, 0.5, 0.9]).shape == (len(test), 3, 2)
    np.testing.assert_allclose(model.predict_frame(test)["b", "mean"], model.predict(test)[:, 1])


def test_the_full_covariance_has_correlated_noise(smooth):
    x, y = smooth
    noise = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -16], [-16, 400]], 150)
    model = WeightCaster().fit(x, x + noise)
    covariance = model.predict_covariance([[5.0]])[0]
    np.testing.assert_allclose(covariance, np.cov(noise.T), rtol=0.2)
    np.testing.assert_allclose(np.cov(model.sample([[5.0]], 5000)[:, 0].T), covariance, rtol=0.1)
    polynomial = WeightCaster(recurrence="matrix", base_model="polynomial").fit(x, np.c_[y, 100 * y])
    sd = np.sqrt(np.diag(polynomial.predict_covariance([[5.0]])[0]))
    np.testing.assert_allclose(sd, polynomial.predict([[5.0]], return_std=True)[1][0], rtol=0.05)
    np.testing.assert_allclose(polynomial.predict([[5.0]])[0], [4.9, 490], rtol=0.05)


@pytest.fixture(scope="module")
def stripes():
    x, y, test, truth = extensions.stripes(0)
    names = np.array(["=dark", "light"])
    return WeightCasterClassifier().fit(x, names[y.astype(int)]), test, names[truth.astype(int)]


def test_stripes_are_extended_and_confidence_fades(stripes):
    model, test, truth = stripes
    best = np.mean((extensions.stripe_probability(test) > 0.5) == (truth == "light"))
    assert model.score(test, truth) > best - 0.07
    near, far = (model.predict_proba(test + shift).max(axis=1).mean() for shift in (0, 1000))
    assert far < 0.65 < 0.8 < near


def test_class_scores_match_scikit_learn_and_survive_saving(stripes, tmp_path):
    model, test, truth = stripes
    model.save(tmp_path / "m.npz")
    rows, probabilities = score_rows(load(tmp_path / "m.npz"), test, truth), model.predict_proba(test)
    assert rows["log_loss"].mean() == pytest.approx(metrics.log_loss(truth, probabilities))
    assert rows["brier"].mean() == pytest.approx(metrics.brier_score_loss(truth == "light", probabilities[:, 1]))
    curve = reliability(rows)
    assert np.average(np.abs(curve["stated"] - curve["observed"]), weights=curve["rows"]) < 0.08
    assert backtest(model, cuts=[0.8], sides=["upper"]).summary().loc["all", "accuracy"] > 0.75
    assert model.to_arviz(20).log_likelihood["y"].mean() == pytest.approx(-rows["log_loss"].mean(), abs=0.1)


@pytest.mark.parametrize("settings", [{}, {"recurrence": "matrix", "steps": 1000}], ids=["modal", "matrix"])
def test_three_classes(smooth, settings):
    x = smooth[0]
    labels = np.array([30, 10, 20])[np.digitize(x[:, 0] + np.random.default_rng(0).normal(0, 0.5, 150), [3, 7])]
    model = WeightCasterClassifier(**settings).fit(x, labels)
    assert model.classes_.tolist() == [10, 20, 30] and model.predict([[1], [5], [9]]).tolist() == [30, 10, 20]
    frame = model.predict_frame([[12], [np.nan]])
    assert frame.filter(like="p_").iloc[0].sum() == pytest.approx(1) and frame.iloc[1].isna().all()


class Growth:
    def init(self, key, first_state):
        return {"first": first_state}

    def roll_out(self, parameters, n_rings):
        return parameters["first"] * jnp.exp(jnp.arange(n_rings) / 16)[:, None]


def test_an_own_recurrence_that_runs_away_warns_at_the_fit_and_at_a_far_row(smooth):
    """The weights grow by e^3 over the 48 rings after the data, where a drift would double them."""
    with pytest.warns(FitWarning, match="runs away"):
        model = WeightCaster(recurrence=Growth(), anchor="min", steps=400).fit(smooth[0], np.exp(smooth[0][:, 0] / 3))
    check = model.diagnostics().set_index("check").loc["growth of the roll-out"]
    assert check["value"] == pytest.approx(np.exp(3) * 48 / 95, rel=0.01) and not check["passed"]
    with pytest.warns(FitWarning, match="runs away"):
        model.predict([[30.0]])
