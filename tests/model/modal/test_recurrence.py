"""The modal recurrence against stepped state-space models and statsmodels."""

import numpy as np
import pytest
from scipy import linalg

from wc_bayes.model.modal import curve
from wc_bayes.model.modal.autoregressive import Autoregressive
from wc_bayes.model.modal.bases import Value, Waves
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.trends.bathtub import RUN_IN
from wc_bayes.model.modal.rings import N_EDGES, Rings

RATE_OF_REVERSION = 3.0


def stepped_covariance(times, level_sd, slope_sd, growth=0.0, trend_sd=0.0):
    """Step z = (level, real mode's slope, reverting slope) from the first time, by Van Loan's discretisation."""
    drift = np.array([[0, 1, 1], [0, growth, 0], [0, 0, -RATE_OF_REVERSION]])
    diffusion = np.diag([level_sd**2, 0, 2 * RATE_OF_REVERSION * slope_sd**2])
    states = [np.diag([0, trend_sd**2, slope_sd**2])]
    for width in np.diff(times):
        joint = linalg.expm(width * np.block([[-drift, diffusion], [np.zeros((3, 3)), drift.T]]))
        phi = joint[3:, 3:].T
        states.append(phi @ states[-1] @ phi.T + phi @ joint[:3, 3:])
    order = range(len(times))
    return np.array(
        [[(linalg.expm(abs(times[t] - times[s]) * drift) @ states[min(s, t)])[0, 0] for s in order] for t in order]
    )


def test_the_kernels_equal_the_stepped_recurrence():
    borders = np.array([-0.5, -0.3, 0.05, 0.2, 0.45, 0.5])
    walk, slope = (one[N_EDGES:, N_EDGES:] for one in Rings(0, borders).kernels(-0.5, np.zeros(5), RATE_OF_REVERSION))
    np.testing.assert_allclose(0.7**2 * walk + 1.3**2 * slope, stepped_covariance(borders, 0.7, 1.3), atol=1e-12)


def test_the_roll_out_continues_the_same_recurrence(make):
    example = make()
    prior, (trend,) = example.prior(), example.form.trends
    times, own = np.r_[trend.rings.borders, 0.7, 1.5, 2.5], example.form.values_of(trend, np.exp(example.values))
    weights = np.random.default_rng(0).multivariate_normal(prior.mean[0], prior.covariance[0], 40_000)
    rows = curve.Rows(prior, example.points(times))
    paths = curve.paths(prior, np.zeros(40_000, int), weights, rows, np.random.default_rng(1))
    slope_sd = prior.covariance[0].diagonal()[example.form.weights_of(trend)][0] ** 0.5
    expected = stepped_covariance(times, own["walk"], own["damped_slope"], -own["rate"], slope_sd)
    np.testing.assert_allclose(np.cov((paths - paths[:, :1]).T), expected, rtol=0.04, atol=0.01)


def test_a_bathtub_is_three_modes_of_one_linear_recurrence(make):
    example = make(trend="bathtub")
    prior, (trend,) = example.prior(), example.form.trends
    weights = example.regression.trend_factor(example.trend, example.named)[:, :2] @ [0.7, -1.2]
    times, own = np.r_[trend.rings.borders, 0.7, 1.5], example.form.values_of(trend, example.values)
    (found,) = curve.paths(prior, np.zeros(1, int), weights[None], curve.Rows(prior, example.points(times)), None)
    growth, trough = np.exp(own["rate"]), own["trough"]
    # The level, and the growing, steady and fading slopes. The first and last are equal at the trough.
    drift = np.array([[0, 1, 1, 1], [0, growth, 0, 0], [0, 0, 0, 0], [0, 0, 0, -RUN_IN]])
    growing, steady = weights[example.form.weights_of(trend)][:2]
    at_trough = growing * np.exp(growth * (trough + 0.5))
    stepped = np.array([(linalg.expm((at - trough) * drift) @ [0, at_trough, steady, at_trough])[0] for at in times])
    np.testing.assert_allclose(found - found[0], stepped - stepped[0], atol=1e-9)


def test_a_sum_of_parts_equals_the_unobserved_components_of_statsmodels(make):
    """A random walk on the local trend, an autoregressive term, a weekly season and a regression, with ten days
    forecast."""
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    u, ones = np.arange(51) / 40 - 0.5, np.ones(41)
    terms = Autoregressive(0, 1 / 40, np.arange(41.0), ones, np.array([0.3]), np.array([1.2]), np.ones(2), 0 * ones)
    season, slope = Effect((Waves(0, "week", 2, 0.0),), "", "effect", ""), Effect((Value(1, 0, 1),), "", "effect", "")
    example = make(terms, season, slope, trend="level", borders=u[:41], u=u[:41])
    (trend,), form = example.form.trends, example.form
    example.values[form.places_of(trend)["damped_slope"]] = -15.5
    walk, season_sd, slope_sd = (
        np.exp(example.values[form.places_of(part)[name]])
        for part, name in ((trend, "walk"), (season, "sd"), (slope, "sd"))
    )
    noise, later = np.exp(2 * example.values[0]), example.points(u[41:], np.linspace(-0.4, 0.4, 10))

    oracle = structural.UnobservedComponents(
        np.r_[example.rows.y[:, 0], np.full(10, np.nan)],
        "local level",
        freq_seasonal=[{"period": 7, "harmonics": 2}],
        stochastic_freq_seasonal=[False],
        autoregressive=1,
        exog=np.r_[example.rows.points.u[:, 1], later.u[:, 1]],
        mle_regression=False,
    )
    usual = noise * 1.2**2 / 0.6
    oracle.ssm.initialize_known(np.zeros(7), np.diag([9, *[season_sd**2 / 2] * 4, usual, slope_sd**2]))
    oracle.initialize_default = lambda *_: None
    expected = oracle.filter([noise, walk**2 / 40, usual * (1 - np.exp(-0.6)), np.exp(-0.3)]).filter_results
    square = (np.sum(expected.forecasts_error[0, :41] ** 2 / expected.forecasts_error_cov[0, 0, :41]) + 1) / 41

    found = example.forecaster().components(later)
    np.testing.assert_allclose(found.mean.ravel(), expected.forecasts[0, 41:], atol=1e-6)
    np.testing.assert_allclose(
        (found.curve + found.noise).ravel(), square * expected.forecasts_error_cov[0, 0, 41:], rtol=1e-6
    )
