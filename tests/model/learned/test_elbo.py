"""The ELBO's model against dense Gaussians, written out row by row."""

import itertools
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

from wc_bayes import WeightCaster
from wc_bayes.model.learned import elbo
from wc_bayes.model.learned.ring_data import RingRows
from wc_bayes.model.learned.spectrum import matrix_spectrum
from wc_bayes.model.learned.stable import StableMatrix


@pytest.fixture(scope="module")
def process(matrix_model):
    return matrix_model.to_numpyro()[2].elbo


def regression(process, dynamics, training_x, x):
    """Each row as a linear function of the first state, and its noise's sd."""
    phi, count = process.matrix.phi(dynamics[2:]), process.architecture.n_rings
    position = (x - (training_x.min() + training_x.max()) / 2) / (np.ptp(training_x) / 2)
    ring = np.clip(np.floor(position * count), -count, count - 1).astype(int)
    above = np.array(list(itertools.accumulate([np.eye(6), *[phi] * count], np.matmul)))[np.abs(ring)]
    powers = np.where(ring[:, None, None] >= 0, above, above.mT)
    design = ((x - training_x.mean()) / training_x.std())[:, None] * powers[:, 0] + powers[:, 1]
    log_sd = elbo.NOISE_SPREAD * dynamics[0] + elbo.NOISE_SLOPE * dynamics[1] * (ring + 0.5) / count
    return design, np.hypot(elbo.NOISE * np.exp(log_sd), elbo.LEAST_NOISE)


def standardised(smooth):
    return smooth[0][:, 0], (smooth[1] - smooth[1].mean()) / smooth[1].std()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1), st.floats(0.1, 2.5), st.integers(0, 6), st.integers(1, 1000))
def test_phi_lengthens_no_vector(seed, spread, extra, n_rings):
    matrix = StableMatrix(2, extra, n_rings)
    phi = matrix.phi(np.random.default_rng(seed).normal(0, spread, matrix.n_rates))
    assert np.linalg.norm(phi, 2) <= 1 + 1e-9


@pytest.mark.parametrize("states", [[1, 2], [1, 3, 4]])
def test_a_planted_cycle_has_its_frequency(states):
    matrix = StableMatrix(2, 4, 16)
    phi = matrix.phi(matrix.with_cycle(np.zeros(matrix.n_rates), states, 9.0))
    assert 16 * np.angle(np.linalg.eigvals(phi)).max() == pytest.approx(9)


def test_the_likelihood_and_the_evidence_are_those_of_the_rows(x64, process, smooth):
    (x, y), generator = standardised(smooth), np.random.default_rng(0)
    log_predictive = jax.jit(process.log_predictive)
    for _ in range(3):
        dynamics, first = generator.normal(size=process.n_dynamics), generator.normal(size=6)
        design, sd = regression(process, dynamics, x, x)
        evidence = stats.multivariate_normal(cov=design @ design.T + np.diag(sd**2)).logpdf(y)
        assert log_predictive(dynamics, None) == pytest.approx(evidence)
        assert log_predictive(dynamics, first) == pytest.approx(stats.norm(design @ first, sd).logpdf(y).sum())


def test_rows_give_the_likelihood_that_sums_give(x64, process, matrix_model, smooth):
    (x, y), fitted = standardised(smooth), matrix_model._fitted
    rows = process.sides.unfolded(elbo.Observed(fitted.points(smooth[0]), y[:, None], np.ones(150)))
    on_rows = replace(process, rings=RingRows.of(rows, len(process.sides.training), 150), integrated=False)
    dynamics = np.random.default_rng(1).normal(size=on_rows.n_dynamics)
    design, sd = regression(process, dynamics, x, x)
    found = jax.jit(handlers.seed(on_rows.log_predictive, 0))(dynamics, None)
    assert found == pytest.approx(stats.norm(design @ dynamics[-6:], sd).logpdf(y).sum())


def test_the_loss_is_the_elbo(x64, matrix_model, smooth):
    """The first state's guide is exact, so it drops out of each draw's loss, and out of the fit's."""
    (model, guide, fitted), (x, y) = matrix_model.to_numpyro(), standardised(smooth)
    posterior = stats.multivariate_normal(fitted.start, fitted.belief.factor @ fitted.belief.factor.T)

    def term(dynamics):
        design, sd = regression(fitted.elbo, dynamics, x, x)
        evidence = stats.multivariate_normal(cov=design @ design.T + np.diag(sd**2)).logpdf(y)
        return evidence + stats.norm.logpdf(dynamics).sum() - posterior.logpdf(dynamics)

    @jax.jit
    def one_draw(process):
        log_guide, trace = log_density(handlers.seed(guide, 0), (process,), {}, {})
        drawn = {name: trace[name]["value"] for name in ("dynamics", "ring_weights")}
        return drawn["dynamics"], log_density(model, (process,), {}, drawn)[0] - log_guide

    dynamics, found = one_draw(fitted)
    assert found == pytest.approx(term(np.array(dynamics)))
    terms = [term(dynamics) for dynamics in posterior.rvs(50, random_state=0)]
    losses = matrix_model._fitted.posterior.outputs[0].record.losses
    assert -np.median(losses[-50:]) == pytest.approx(np.median(terms), abs=stats.iqr(terms))


def test_loo_matches_the_closed_form(process, matrix_model, smooth):
    """Given the dynamics the rows are jointly Gaussian, so each has an exact density given the others."""
    (x, y), densities = standardised(smooth), []
    for dynamics in matrix_model._fitted.posterior.outputs[0].guide.components:
        design, sd = regression(process, dynamics, x, x)
        precision = np.linalg.inv(design @ design.T + np.diag(sd**2))
        densities.append(stats.norm(0, np.diag(precision) ** -0.5).logpdf(precision @ y / np.diag(precision)))
    expected = np.sum(np.log(len(densities) / smooth[1].std()) - special.logsumexp(-np.array(densities), axis=0))
    with warnings.catch_warnings(action="ignore"):
        loo = pytest.importorskip("arviz").loo(matrix_model.to_arviz(1000))
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(expected, abs=1)


def test_each_component_is_the_exact_regression(process, matrix_model, smooth):
    (x, y), fitted, asked = standardised(smooth), matrix_model._fitted, np.array([0.5, 4.0, 9.5])
    found = fitted.posterior.moments(fitted.points(asked[:, None]))
    for at, dynamics in enumerate(fitted.posterior.outputs[0].guide.components[:3]):
        (design, sd), (new, new_sd) = regression(process, dynamics, x, x), regression(process, dynamics, x, asked)
        gain = new @ design.T @ np.linalg.inv(design @ design.T + np.diag(sd**2))
        expected = [gain @ y, np.diag(new @ new.T - gain @ design @ new.T), new_sd**2]
        np.testing.assert_allclose([part[at, :, 0] for part in found[:3]], expected, rtol=1e-5)


def test_sigma_grows_past_both_ends_and_never_closes(matrix_model):
    distance = np.array([0, 1, 3, 10, 30, 1e3, 1e9])
    for x in (10 + distance, -distance):
        frame = matrix_model.predict_frame(x[:, None])
        sd = frame["curve_std"]
        assert sd.is_monotonic_increasing and sd.iloc[3] > 10 * sd.iloc[0]
        assert (frame["mean"].abs() < 10 + distance).all()


def test_paths_are_joint_and_have_the_predictives_spread(matrix_model):
    x = np.array([[-5.0], [5], [15], [15.2], [40]])
    paths, frame = matrix_model.sample(x, 4000, noise=False), matrix_model.predict_frame(x)
    np.testing.assert_allclose(paths.std(axis=0), frame["curve_std"], rtol=0.06)
    assert (np.abs(paths.mean(axis=0) - frame["mean"]) < 0.06 * frame["curve_std"]).all()
    assert np.corrcoef(paths.T)[2, 3] > 0.99
    np.testing.assert_allclose(matrix_model.sample(x[2:3], 4000, noise=False)[:, 0], paths[:, 2])


def test_the_linearised_variance_is_first_order_in_the_dynamics(process, matrix_model, smooth):
    (x, y), guide, asked = standardised(smooth), matrix_model._fitted.posterior.outputs[0].guide, np.array([9.5])

    def curve(dynamics):
        (design, sd), new = regression(process, dynamics, x, x), regression(process, dynamics, x, asked)[0][0]
        covariance = np.linalg.inv(design.T / sd**2 @ design + np.eye(6))
        return np.array([new @ covariance @ design.T @ (y / sd**2), new @ covariance @ new])

    slopes = np.array([curve(guide.centre + 1e-5 * step)[0] - curve(guide.centre)[0] for step in guide.factor.T]) / 1e-5
    found = matrix_model.predict_frame(asked[:, None], method="linearised")["curve_std"].item() / smooth[1].std()
    assert found**2 == pytest.approx(slopes @ slopes + curve(guide.centre)[1], rel=1e-3)


def test_modes_are_paired_across_draws_whatever_their_order():
    generator, draws = np.random.default_rng(0), []
    for turn in (turns := np.linspace(0.28, 0.32, 21)):
        block = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 0.9]])
        order = generator.permutation(3)
        draws.append((block[order][:, order], np.array([2.0, 0, 1])[order]))
    cycle, fading = matrix_spectrum(*map(np.array, zip(*draws, strict=True)), 3, 10)
    np.testing.assert_allclose(cycle.rate, 10j * turns, atol=1e-12)
    np.testing.assert_allclose([fading.rate, fading.amplitude], np.outer([10 * np.log(0.9), 1], np.ones(21)))


def test_a_lopsided_cycle_is_carried_both_ways_and_its_period_has_an_interval():
    generator, beyond = np.random.default_rng(0), np.array([-2, -1, 11, 12.0])
    x = generator.uniform(0, 10, 400)
    model = WeightCaster(recurrence="matrix").fit(x[:, None], np.sin(2 * x + 1) + x / 4 + generator.normal(0, 0.1, 400))
    np.testing.assert_allclose(model.predict(beyond[:, None]), np.sin(2 * beyond + 1) + beyond / 4, atol=0.15)
    cycle = model.modes().query("kind == 'cycle'").nlargest(1, "amplitude").iloc[0]
    assert 0.95 * np.pi < cycle["period_lower"] < np.pi < cycle["period_upper"] < 1.05 * np.pi
