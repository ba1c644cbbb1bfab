"""A fleet whose weights are centred, with a timing and a treatment, against dense calculations."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from wc_bayes.infer.modal.mode import derivatives
from wc_bayes.model.modal.curve import copies_of
from wc_bayes.model.modal.ensemble import Draws, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.growth import Growth
from wc_bayes.model.modal.parts.by_covariate import ByCovariate
from wc_bayes.model.modal.parts.unit_lines import MULTIPLE, PACE, RATE, START, UnitLines
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.timing import Shift, Timing

OWN = np.array([[0.05, -0.2], [-0.03, 0.1], [0.0, 0.15], [0.02, -0.1]])


@pytest.fixture(scope="module")
def fleet(make, parts):
    treated = parts["treatments"].covariates
    timing = Timing(-0.5, OWN, (Shift(treated, np.array([[0.02, 0.1], [0, -0.05]])),))
    rings = Rings(0, np.linspace(-0.6, 0.9, 9), timing=timing)
    lines = UnitLines(rings, np.sin(2 * rings.borders), estimates=OWN)
    units = replace(parts["units"], parts=(lines, parts["units"].parts[1]), centred=(RATE, MULTIPLE))
    units = replace(units, scales=np.array([2.0, 1.5, 0.7, 0.1, 0.3, 0.8, 1.2]))
    example = make(ByCovariate(lines, ("rate", "multiple", "start", "pace"), treated), units)
    form = replace(example.regression.form, trends=(replace(example.form.trends[0], rings=rings),))
    return with_form(example, form)


def with_form(example, form):
    regression = Regression(form, form.summarise(form.weigh(example.rows)))
    return example._replace(ensemble=replace(example.ensemble, regressions=(regression,)))


def covariance(example, first, second):
    """Over the squared scale. A centred weight has the variance of a sample less its mean."""
    form, units = example.form, example.form.per_unit
    found = (
        form.design(first) @ example.regression.prior_covariance(example.trend, example.named) @ form.design(second).T
    )
    same, kernels = first.unit[:, None] == second.unit, units.kernels(form.noise.innovation_profile)
    for at, (scale, kernel) in enumerate(zip(units.scales, kernels, strict=True)):
        own = units.touched(first)[1] @ kernel @ units.touched(second)[1].T
        found += np.exp(2 * example.values[NOISE]) * scale**2 * own * (same - (at in units.centred) / units.count)
    return found


def of_rows(example):
    rows = example.form.weigh(example.rows)
    noise = np.diag(np.exp(2 * example.values[NOISE]) / rows.precision)
    return rows.y, covariance(example, rows.points, rows.points) + noise


def density(example):
    y, shape = of_rows(example)
    return stats.multivariate_t(shape=shape, df=1).logpdf(y)


def forecaster(example, normals):
    """With a component for each row of the normals for a new unit."""
    values = np.hstack([np.tile(example.values, (len(normals), 1)), normals])
    draws = Draws(np.zeros(len(values), int), values, np.tile(example.normals, (len(values), 1)))
    return ModalForecaster(example.ensemble, Mixture(np.ones(1), values[:1], np.eye(values.shape[1])[None], draws))


def test_the_evidence_is_the_dense_density(fleet):
    marginal = fleet.regression.marginal
    assert marginal.log_evidence(fleet.named, *marginal.terms(fleet.trend, fleet.named)) == pytest.approx(
        density(fleet)
    )


def test_the_gradient_in_the_units_scales_is_that_of_the_dense_density(fleet):
    def moved(step):
        form = fleet.regression.form
        return density(with_form(fleet, form.with_local_scales(form.per_unit.scales * np.exp(step))))

    expected = [(moved(step) - moved(-step)) / 2e-4 for step in 1e-4 * np.eye(7)]
    found = derivatives(fleet.regression.marginal, fleet.trend, fleet.values[None], fleet.regression)
    np.testing.assert_allclose(found.gradient[0, len(fleet.values) :], expected, atol=1e-2)


def test_jax_integrates_the_units_out_as_numpy_does(fleet, x64):
    units, noise = fleet.form.per_unit, fleet.form.noise
    found = units.integrated(fleet.regression.statistics, jnp.array(units.scales), noise, jnp.array(noise.profile))
    for own, expected in zip(found[:5], fleet.regression.shared_statistics, strict=False):
        np.testing.assert_allclose(own, expected, atol=1e-7)


def test_the_timings_columns_are_the_derivatives_of_a_units_curve(fleet):
    borders = np.linspace(-0.6, 0.9, 301)
    lines = replace(fleet.form.lines, rings=fleet.form.lines.rings._replace(borders=borders), shape=np.sin(2 * borders))
    at = fleet.points([-0.4, 0.0, 0.2, 0.45], unit=[0, 1, 2, 3])
    start, pace = lines.rings.timing.estimates(at).T

    def curve(start, pace):
        time = -0.5 + start + np.exp(pace) * (at.u[:, 0] + 0.5)
        return OWN[:, 0] * time + (1 + OWN[:, 1]) * np.sin(2 * time)

    expected = [(curve(start + a, pace + b) - curve(start, pace)) / 1e-7 for a, b in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(lines.columns(at)[:, [START, PACE]].T, expected, atol=1e-3)


def test_a_known_units_mean_is_the_dense_conditional(fleet):
    at, (y, shape) = fleet.points([0.125, 0.421875, -0.25], unit=[0, 3, 2]), of_rows(fleet)
    expected = fleet.form.baseline(at) + covariance(fleet, at, fleet.rows.points) @ np.linalg.solve(shape, y)
    np.testing.assert_allclose(forecaster(fleet, np.zeros((1, 4))).components(at).mean[0, :, 0], expected, atol=1e-7)


def test_paths_have_the_moments_of_the_forecast_for_known_and_new_units(fleet):
    normals = stats.norm.ppf(stats.qmc.Sobol(4, rng=0).random(256))
    at, model = fleet.points([0.1, 0.7, 1.5, 2.5] * 2, unit=[0, 1, 2, 3, 4, 5, 6, 7]), forecaster(fleet, normals)
    (mean, variance), paths = model.components(at)[:2], model.paths(at, 25_600, np.random.default_rng(0)).mean
    sd = np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
    assert np.abs((paths.mean(axis=0) - mean.mean(axis=0)) / sd).max() < 0.03
    np.testing.assert_allclose(paths.std(axis=0), sd, rtol=0.03)


def test_alike_new_units_are_drawn_as_any_others_are(fleet):
    model, u = forecaster(fleet, np.zeros((1, 4))), [0.1, 1.5] * 3
    alike, apart = (fleet.points(u, unit=codes) for codes in ([4, 4, 5, 5, 6, 6], [4, 4, 5, 5, 6, 0]))
    assert (copies_of(model.form, alike), copies_of(model.form, apart)) == (3, 1)
    first, second = (
        np.cov(model.paths(at, 40_000, np.random.default_rng(0)).mean[:, :5, 0].T) for at in (alike, apart)
    )
    sd = np.sqrt(second.diagonal())
    np.testing.assert_allclose(first / sd / sd[:, None], second / sd / sd[:, None], atol=0.04)


def test_a_units_volatility_multiplies_the_sd_of_the_innovations_to_come(fleet):
    at, factors = fleet.points([2.5] * 5, unit=[0, 1, 2, 3, 4]), np.array([0.0, 0.5, 1.0, 2.0])
    calm, plain, scaled = (
        forecaster(with_form(fleet, replace(fleet.regression.form, volatility=one)), np.zeros((1, 4)))
        for one in (0 * factors, None, factors)
    )
    least, usual, found = (one.components(at).curve[0, :, 0] for one in (calm, plain, scaled))
    assert (usual[:4] > 1.05 * least[:4]).all() and usual[4] == least[4]
    np.testing.assert_allclose(found, least + np.append(factors, 1) ** 2 * (usual - least))
    paths = scaled.paths(at, 25_600, np.random.default_rng(0)).mean[:, :4, 0]
    np.testing.assert_allclose(paths.std(axis=0), found[:4] ** 0.5, rtol=0.03)


def test_volatility_follows_growth_unless_that_has_both_signs(parts):
    lines, estimates = parts["units"].parts[0], np.array([[0, -1.0], [0, 0], [0, 1]])
    alike, mixed = (Growth.of(lines, np.array([[1, 0, sd]])).volatility(estimates) for sd in (0.01, 3))
    np.testing.assert_allclose(alike**2, np.array([0.09, 1.09, 4.09]) * 3 / 5.27, rtol=1e-5)
    np.testing.assert_allclose(mixed, 1)


def test_a_new_units_growth_is_log_normal(parts):
    lines, sds = parts["units"].parts[0], np.array([[1, 0.4, 0.15]])
    weights = sds * np.random.default_rng(0).standard_normal((100_000, 1, 3))
    growth = Growth.of(lines, sds)
    found = 1 + weights[..., 1:] @ growth.shares + growth.skew(weights, np.zeros((1, 3)))
    log_sd = np.sqrt(np.log1p(np.hypot(0.4 / np.ptp(lines.shape), 0.15) ** 2))
    expected = stats.lognorm(log_sd, scale=np.exp(-(log_sd**2) / 2))
    np.testing.assert_allclose(np.quantile(found, [0.01, 0.5, 0.99]), expected.ppf([0.01, 0.5, 0.99]), rtol=0.01)
    assert growth.excess_kurtosis.item() == pytest.approx(expected.stats("k"), rel=0.02)


def test_a_multiple_goes_on_past_rings_that_are_wider_than_the_data(fleet):
    lines = UnitLines(Rings(0, np.array([-0.5, 1.5, 3.5])), np.array([0.0, 2, 4]))
    state = {"shared_levels": np.zeros((1, 3)), "shared_change": np.zeros((1, 1))}
    (found,) = lines.transitions(state, fleet.points([4.0]))
    assert found.coefficients.item() == pytest.approx(0.5)
