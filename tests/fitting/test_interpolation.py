import numpy as np
import pytest

from wc_bayes import WeightCaster
from wc_bayes.fitting.fitted import INTERPOLATED_ROWS
from wc_bayes.fitting.interpolation import interpolated

X = np.sort(np.random.default_rng(0).uniform(0, 10, 200_000))


@pytest.mark.parametrize(
    ("function", "wave", "share"),
    [
        (np.sqrt, np.inf, 0.02),
        (lambda x: np.abs(x - 3) + (x > 7), np.inf, 0.02),
        (lambda x: np.sin(5000 * x), 1e-3, 1.1),
    ],
    ids=["smooth", "a kink and a jump", "too fast"],
)
def test_it_gives_the_exact_values_for_less_work(function, wave, share):
    asked = []

    def compute(rows):
        asked.append(len(rows))
        return function(X[rows, None]) + np.array([5, 5.5])

    found = interpolated(X, compute, lambda rows: np.full((len(rows), 1), 0.1), wave)
    np.testing.assert_allclose(found, function(X[:, None]) + np.array([5, 5.5]), atol=1e-6)
    assert sum(asked) < share * len(X)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_nothing_jumps_where_interpolation_begins(seed):
    """Whatever the target's offset and units, with a step to pass over."""
    generator, x = np.random.default_rng(seed), np.arange(100.0)
    sd, offset = 10 ** generator.uniform(-6, 6), (-1) ** seed * 10 ** generator.uniform(7, 10)
    y = sd * (offset + 40 * (x > generator.uniform(30, 70)) + generator.standard_normal(100))
    model, asked = WeightCaster().fit(x[:, None], y), np.linspace(0, 150, INTERPOLATED_ROWS)[:, None]
    for predict in (model.predict, lambda rows: model.predict_quantiles(rows, [0.5])):
        np.testing.assert_allclose(predict(asked)[::7], predict(asked[::7]), rtol=0, atol=1e-3 * sd)


def test_very_many_rows_are_predicted_as_a_few_are(smooth_model):
    x = np.random.default_rng(0).uniform(-5, 20, (60_000, 1))
    x[7] = np.nan
    np.testing.assert_allclose(
        smooth_model.predict_frame(x)[:300], smooth_model.predict_frame(x[:300]), rtol=1e-6, atol=1e-7
    )
