"""A part that offers itself reaches the fit, the program and the saved file, with no other code that knows of it."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, load
from wc_bayes.model.modal.parts.slope import Slope

X = pd.DataFrame({"x": np.linspace(0, 10, 90), "site": [*"abc"] * 30, "kind": np.repeat([*"pq"] * 15, 3)})
LATER, NOISE = X[-6:].assign(x=13.0), np.random.default_rng(0).normal(0, 0.2, 90)


def truth(x):
    return x["x"] * np.where(x["kind"] == "p", 1, -0.6)


def test_each_level_of_a_category_gets_its_own_slope(tmp_path):
    model = WeightCaster(unit="site").fit(X, truth(X) + NOISE)
    np.testing.assert_allclose(model.predict(LATER), truth(LATER), atol=0.5)
    assert "each group's slope in x: sd" in model.to_numpyro()[2].coords["term"]
    model.save(tmp_path / "m.npz")
    pd.testing.assert_frame_equal(load(tmp_path / "m.npz").predict_frame(LATER), model.predict_frame(LATER))


def test_a_part_that_shrinks_away_is_dropped():
    model = WeightCaster(unit="site").fit(X, X["x"] + (X["kind"] == "p") + NOISE)
    assert not any("group's slope" in term for term in model.to_numpyro()[2].coords["term"])


@pytest.mark.parametrize("scope", ["all", "unit"])
def test_the_same_part_serves_in_the_other_scopes(scope, monkeypatch, tmp_path):
    """A second input's slope differs by the unit, or is the same for all."""
    x = X[["x", "site"]].assign(load=np.random.default_rng(1).uniform(-1, 1, 90))
    y = 3 * x["x"] * x["site"].map({"a": 1, "b": 2, "c": 3}) + x["load"] * x["site"].map(
        {"a": 2, "b": -2 if scope == "unit" else 2, "c": 2}
    )
    monkeypatch.setattr(Slope, "offered", classmethod(lambda cls, *_: [(cls(1), scope)]))
    WeightCaster(unit="site", trend="linear").fit(x, y + NOISE).save(tmp_path / "m.npz")
    model = load(tmp_path / "m.npz")
    np.testing.assert_allclose(model.predict(x), y, atol=0.4)
    assert ("each unit's slope in load: sd" in model.to_numpyro()[2].coords["unit_term"]) == (scope == "unit")


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_a_units_part_that_comes_late_does_not_leave_the_noise_to_the_random_walks(seed, monkeypatch):
    generator, x = np.random.default_rng(seed), np.tile(np.arange(10.0), 8)
    y = 10 + x + np.repeat(generator.normal(0, 0.1, 8), 10) * (x - 4.5) ** 2 + generator.normal(0, 0.1, 80)
    monkeypatch.setattr(Slope, "offered", classmethod(lambda cls, *_: [(cls(0), "unit")]))
    monkeypatch.setattr(Slope, "columns", lambda _, points: 10 * points.u**2)
    model = WeightCaster(unit="unit").fit(pd.DataFrame({"x": x, "unit": np.arange(80) // 10}), y)
    assert model.summary().loc["noise", "median"] == pytest.approx(0.1, rel=0.35)


@pytest.mark.parametrize(
    ("priors", "message"), [({}, "a prior for each of its kernels"), ({"sd": "absent"}, "FIXED_PRIORS")]
)
def test_a_part_without_its_prior_is_refused(priors, message, monkeypatch):
    monkeypatch.setattr(Slope, "priors", priors)
    with pytest.raises(ValueError, match=f"Slope.*{message}"):
        WeightCaster(unit="site").fit(X, truth(X) + NOISE)
