"""`method="linearised"` in `sample` and `crossing`."""

import numpy as np
import pytest
from scipy import stats

X = np.array([[5.0], [12.0], [20.0], [20.5]])


def test_paths_have_the_linearised_gaussian_at_each_row(either_model):
    frame = either_model.predict_frame(X, method="linearised")
    for noise, sd in ((True, frame["std"]), (False, frame["curve_std"])):
        scores = (either_model.sample(X, 4000, noise=noise, method="linearised") - frame["mean"].values) / sd.values
        assert (stats.kstest(scores, "norm").statistic < 0.03).all()
    # Neighbours go together.
    assert np.corrcoef(scores.T)[2, 3] > 0.95


def test_a_panels_rows_keep_the_shock_that_they_share(sales, sales_model):
    paths = sales_model.sample(sales[1][sales[1]["day"] == "2024-05-01"], 4000, method="linearised")
    assert np.corrcoef(paths.T)[np.triu_indices(4, 1)].mean() == pytest.approx(9 / 13, abs=0.08)


def test_a_crossing_is_the_first_passage_of_those_paths_on_a_fine_grid(smooth_model):
    grid = np.linspace(9, 15, 601)
    reached = smooth_model.sample(grid[:, None], 4000, noise=False, random_state=1, method="linearised") >= 7
    passage = np.where(reached.any(axis=1), grid[reached.argmax(axis=1)], np.inf)
    expected = np.quantile(passage, [0.1, 0.5, 0.9], method="inverted_cdf")
    found = smooth_model.crossing(7, level=0.8, method="linearised").iloc[0]
    np.testing.assert_allclose(found[["lower", "median", "upper"]], expected, atol=0.06 * np.ptp(expected))
    assert not found.equals(smooth_model.crossing(7, level=0.8).iloc[0])


def test_another_method_is_refused(smooth_model):
    for ask in (lambda: smooth_model.sample(X, method="nuts"), lambda: smooth_model.crossing(7, method="nuts")):
        with pytest.raises(ValueError, match='"svi" or "linearised", not .nuts'):
            ask()
