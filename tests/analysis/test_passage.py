import numpy as np
import pytest
from scipy import stats

from wc_bayes.analysis.paths import first_passage


def walks(grid, drift, sd, generator, draws=8000):
    steps = np.diff(grid, prepend=0)
    return np.cumsum(drift * steps + sd * np.sqrt(steps) * generator.standard_normal((draws, 1, len(grid))), axis=-1)


@pytest.mark.parametrize("grid", [np.linspace(0, 60, 31), np.append(0, np.geomspace(0.1, 60, 40))])
def test_a_drifting_walk_arrives_as_the_inverse_gaussian_on_a_coarse_grid(grid):
    generator = np.random.default_rng(0)
    found = first_passage(grid, 4 - walks(grid, 0.5, 1, generator), generator)[:, 0]
    assert stats.kstest(found, stats.invgauss(4 / 0.5 / 16, scale=16).cdf).statistic < 0.025


def test_a_walk_that_drifts_away_arrives_with_the_probability_of_ruin():
    generator, grid = np.random.default_rng(1), np.linspace(0, 100, 101)
    found = first_passage(grid, 2 + walks(grid, 0.25, 1, generator), generator)
    assert np.isfinite(found).mean() == pytest.approx(np.exp(-2 * 0.25 * 2), abs=0.02)


def test_straight_paths_are_interpolated_and_may_start_past_the_limit():
    gap = np.array([3.3, 0.01, -1, 20])[:, None, None] - np.arange(10.0)
    found = first_passage(np.arange(10.0), gap, np.random.default_rng(0))
    np.testing.assert_allclose(found[:, 0], [3.3, 0.01, 0, np.inf], rtol=1e-6)


def test_a_jump_is_not_taken_for_a_rough_path():
    generator, grid = np.random.default_rng(0), np.arange(40.0)
    gap = 0.05 + generator.uniform(1, 9, (500, 1, 1)) * (grid < 20)
    gap[0] -= 1
    assert np.isinf(first_passage(grid, gap, generator)[1:]).all()
