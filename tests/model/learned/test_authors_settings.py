"""`sd_transform` and `matrix_init`, from the start of a fit to a saved model."""

import json

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, load
from wc_bayes.cli import main
from wc_bayes.settings import Settings, check_settings

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
RINGS = 8
SMALL = {"recurrence": "matrix", "anchor": "min", "n_rings": RINGS, "extra_dimensions": 0}
AUTHORS = SMALL | {"sd_transform": "abs", "matrix_init": "identity"}
POINTS = np.array([[-1.2], [0.3], [1.5], [2.4], [4.0]])


@pytest.fixture(scope="module")
def table(smooth):
    """Standardised, so that the weights are in the data's own units."""
    x, y = ((values - values.mean()) / values.std() for values in smooth)
    return pd.DataFrame({"x": x[:, 0], "y": y})


@pytest.fixture(scope="module")
def model(table):
    return fit(table, **AUTHORS)


def fit(table, **settings):
    return WeightCaster(**settings).fit(table[["x"]], table["y"])


def forecast(model):
    return model.predict_frame(pd.DataFrame(POINTS, columns=["x"]))[["mean", "curve_std"]].to_numpy()


def start(model):
    """The starting change to phi, and the first state."""
    values = model._fitted.posterior.outputs[0].process.start
    return values[:16].reshape(4, 4), values[16:]


def test_the_identity_starts_with_no_change_and_a_tiny_state_that_the_seed_draws(table, model):
    (change, first), (_, other) = start(model), start(fit(table, **AUTHORS, steps=600, random_state=1))
    assert not change.any() and 1e-5 < np.abs(first).max() < 5e-4 and (first != other).all()


def test_a_random_start_has_the_same_sds_under_either_transform(table):
    softplus, absolute = (start(fit(table, **SMALL, sd_transform=name, steps=10)) for name in ("softplus", "abs"))
    np.testing.assert_array_equal(absolute[0], softplus[0])
    np.testing.assert_allclose(absolute[1][2:], np.log1p(np.exp(softplus[1][2:])))


def test_the_identity_defaults_to_the_authors_rate_and_twice_their_steps(table, model):
    np.testing.assert_array_equal(forecast(fit(table, **AUTHORS, steps=20_000, learning_rate=1e-4)), forecast(model))


def test_predictions_are_powers_of_phi_with_the_sds_as_they_come(table, model):
    dynamics, x = model._fitted.posterior.outputs[0].guide.centre, POINTS[:, 0]
    phi, rings = np.eye(4) + dynamics[:16].reshape(4, 4), (x - table["x"].min()) // (np.ptp(table["x"]) / RINGS)
    states = np.array([np.linalg.matrix_power(phi, int(ring)) @ dynamics[16:] for ring in rings])
    slope, intercept, slope_sd, intercept_sd = states.T
    assert (states[:, 2:] < 0).any()
    expected = np.column_stack([slope * x + intercept, np.hypot(slope_sd * x, intercept_sd)])
    np.testing.assert_allclose(forecast(model), expected, rtol=1e-6)


def test_a_saved_model_keeps_both_settings(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(forecast(loaded), forecast(model))


def test_a_file_without_their_keys_has_a_softplus_and_a_random_start(table, tmp_path):
    def without(keys):
        return {key: value for key, value in keys.items() if key not in new}

    new, path = {"softplus", "from_identity", "sd_transform", "matrix_init"}, tmp_path / "model.npz"
    (model := fit(table, **SMALL, loss="paper", steps=10)).save(path)
    with np.load(path) as file:
        arrays = dict(file)
    text = arrays.pop("wc_bayes").tobytes().decode()
    assert all(f'"{key}"' in text for key in new)
    older = json.dumps(json.loads(text, object_hook=without))
    np.savez(path, **arrays, wc_bayes=np.frombuffer(older.encode(), np.uint8))
    np.testing.assert_array_equal(forecast(load(path)), forecast(model))


def test_a_recipe_and_the_command_line_give_the_same_fit(table, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    lines = [f"{name} = {value!r}" for name, value in AUTHORS.items() if name != "sd_transform"]
    (tmp_path / "recipe.toml").write_text("\n".join(lines))
    command = "fit data.csv --target y --recipe recipe.toml --set sd-transform=abs --out model.npz"
    assert main(command.split()) == 0
    np.testing.assert_allclose(forecast(load("model.npz")), forecast(model), rtol=1e-4)


def test_dask_gives_the_same_fit_and_refuses_the_recipe_for_its_batches(table, model, recipes):
    frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3)
    np.testing.assert_allclose(forecast(fit(frame, **AUTHORS)), forecast(model), rtol=1e-4)
    with pytest.raises(ValueError, match="cannot take a Dask DataFrame; .* without batch_size"):
        WeightCaster.from_recipe(recipes / "paper_air_quality.toml").fit(frame[["x"]], frame["y"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sd_transform": "abs"}, 'sd_transform has no effect on recurrence="modal"'),
        ({"matrix_init": "identity"}, 'use "matrix" with it'),
        ({"recurrence": "gru", "matrix_init": "identity"}, "has no phi"),
        ({"recurrence": "matrix", "sd_transform": "abs", "stochastic": False}, "has no sigma_t"),
        ({"recurrence": "matrix", "matrix_init": "identity", "loss": "elbo"}, "no use for matrix_init"),
        ({"recurrence": "matrix", "sd_transform": "exp"}, "must be one of"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        check_settings(Settings(**settings))
