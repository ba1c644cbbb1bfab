"""A term's covariance against the process that it names, and its draws against that covariance."""

import numpy as np
import pytest
from scipy import integrate

from wc_bayes.model.panel.process import half_inverses
from wc_bayes.model.panel.rings import DateRings
from wc_bayes.model.panel.terms import SHOCK, SLOPE, STATIONARY, WALK, Loaded, Term

TIMES = np.array([0.3, -0.9, -0.2, 0.0, 0.05, 0.3, -0.55])
AT = Loaded(TIMES, np.linspace(0.5, 2, len(TIMES))[:, None])


@pytest.mark.parametrize(("kind", "rate"), [(STATIONARY, 0), (STATIONARY, 3), (WALK, 0), (SLOPE, 2), (SHOCK, 0)])
def test_draws_have_the_covariance(kind, rate):
    term, count = Term("", "", kind, rate=rate), 40_000
    covariance, draws = term.covariance(AT, AT), term.draw(AT, count, np.random.default_rng(0))
    variance = np.diagonal(covariance)
    np.testing.assert_allclose(term.variance(AT), variance)
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(draws.T @ draws / count - covariance) <= 4 * error).all()


@pytest.mark.parametrize(("first", "second"), [(0.3, 0.8), (-0.5, -0.2), (-0.4, 0.7)])
def test_a_slope_is_the_integral_of_a_stationary_weight(first, second):
    s, t = np.linspace(0, first, 1001), np.linspace(0, second, 1001)
    expected = integrate.trapezoid(integrate.trapezoid(np.exp(-2 * np.abs(s[:, None] - t)), t), s)
    found = Term("", "", SLOPE, rate=2).covariance(*(Loaded(np.array([at]), np.ones((1, 1))) for at in (first, second)))
    assert found.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("term", [Term("", "", rate=40), Term("", "", SHOCK)])
def test_a_wide_ring_has_the_variance_of_the_mean_of_its_dates(term):
    u = np.linspace(-0.5, 0.5, 21)
    rings = DateRings(0, 0.05, u, np.arange(21.0), np.repeat(np.arange(5), [8, 7, 4, 1, 1]))
    each = Loaded(rings.time(u), np.ones((21, 1)))
    expected = np.diagonal(rings.means(rings.means(term.covariance(each, each)).T))
    np.testing.assert_allclose(term.variance(rings.loaded(term)), expected)


@pytest.mark.parametrize("size", [3, 25, 101])
def test_inverting_by_halves(size):
    factors = np.random.default_rng(size).standard_normal((2, size, 2 * size))
    expected = np.linalg.inv(np.linalg.cholesky(factors @ factors.mT))
    np.testing.assert_allclose(half_inverses(factors @ factors.mT), expected, atol=1e-12)
