import numpy as np
import pytest

from wc_bayes import WeightCaster, load
from wc_bayes.analysis import score_rows

X = np.linspace(-5, 5, 80)[:, None]
FAR = np.linspace(-25, 25, 41)[:, None]
NOISE = np.random.default_rng(0).standard_normal(80)


def test_a_percentage_stays_inside_its_range(tmp_path):
    y = np.minimum(80 + 4 * X[:, 0] + 3 * NOISE, 100)
    (tmp_path / "recipe.toml").write_text("bounds = [0, 100]")
    WeightCaster.from_recipe(tmp_path / "recipe.toml").fit(X, y).save(tmp_path / "m.npz")
    model = load(tmp_path / "m.npz")
    for values in (
        model.sample(FAR, 200),
        model.predict(FAR),
        *(model.predict_quantiles(FAR, [0.001, 0.999], m) for m in ("svi", "linearised")),
    ):
        assert 0 <= values.min() < values.max() <= 100
    np.testing.assert_allclose(model.sample(FAR, 4000).mean(axis=0), model.predict(FAR), atol=1.5)
    assert np.isfinite(score_rows(model, X, y)[["log_density", "crps"]]).all().all()


@pytest.mark.parametrize("bounds", [(100, 0), (0,), 5, ("a", "b"), (np.nan, 1), "01"])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match=r"bounds must be \(low, high\)"):
        WeightCaster(bounds=bounds).fit(X, NOISE)


def test_rows_outside_the_bounds_are_refused():
    with pytest.raises(ValueError, match="goes up to 5"):
        WeightCaster(bounds=(None, 4)).fit(X, X[:, 0])


def test_a_plainly_non_negative_target_stays_so_unless_it_falls_steadily():
    assert WeightCaster().fit(X, np.abs(NOISE)).sample(FAR, 500).min() == 0
    assert WeightCaster(bounds=(-np.inf, None)).fit(X, np.abs(NOISE)).sample(FAR, 500).min() < 0
    falling = 6 - X[:, 0] + 0.05 * NOISE
    assert WeightCaster().fit(X, falling).predict([[8.0]])[0] == pytest.approx(-2, abs=0.3)
    assert WeightCaster(positive=True).fit(X, falling).predict_quantiles([[8.0]], [0.05])[0, 0] == 0


def test_positive_does_not_bend_a_forecast_well_above_zero():
    y = 50 + 2 * X[:, 0] + NOISE
    plain, positive = (WeightCaster(positive=flag).fit(X, y).predict_frame([[8.0]]) for flag in (False, True))
    np.testing.assert_allclose(positive, plain)
