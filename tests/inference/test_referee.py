"""The quadrature that referees a formula where plain NUTS cannot."""

import numpy as np
import pytest
from scipy import optimize, stats

from inference.referee import grid_draws

X = np.linspace(0, 10, 40)


def test_on_precise_rows_the_quadrature_has_the_intervals_of_least_squares():
    def curve(x, a, b, c):
        return a / (1 + np.e ** (b - c * x))

    y = curve(X, 70, 2.5, 0.7) + np.random.default_rng(0).normal(0, 0.01, len(X))
    best, covariance = optimize.curve_fit(curve, X, y, [70, 2.5, 0.7])
    draws = grid_draws(curve, X, y, best, 3 * best, best)
    scores = (np.quantile(draws, [0.05, 0.5, 0.95], axis=0) - best) / np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(scores.T, np.tile(stats.t.ppf([0.05, 0.5, 0.95], len(X) - 3), (3, 1)), atol=0.06)


def test_the_quadrature_refuses_another_kind_of_curve():
    with pytest.raises(ValueError, match="in proportion to the first"):
        grid_draws(lambda x, a, b, c: a + b * x + c * x**2, X, X, np.ones(3), np.ones(3), np.full(3, 2.0))
