"""The modal recurrence against a stepped state-space model, a dense Gaussian, and its own explicit form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import Trace_ELBO
from numpyro.infer.util import log_density
from scipy import linalg, stats

from wc_bayes.infer.cycles import Cycle
from wc_bayes.infer.guides import Gaussian, ring_guide
from wc_bayes.infer.search import Brief, plain_modes, with_cycles
from wc_bayes.model.forecast import Guide
from wc_bayes.model.modal.design import design, noise_position, summarise
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.modes import N_STATES, prior_factor
from wc_bayes.model.modal.priors import Priors
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.program import ring_model
from wc_bayes.model.rings import Observed, Points


def points(u):
    return Points(np.asarray(u, float)[:, None], np.empty((len(u), 0)))


def make_process(cycles=(), seed=0, anchor=0.0):
    generator = np.random.default_rng(seed)
    u = np.r_[-0.5, generator.uniform(-0.5, 0.5, 38), 0.5]
    rows = Observed(points(u), np.sin(20 * u[:, None]) + generator.normal(0, 0.3, (40, 1)), np.ones(40))
    modes = with_cycles(plain_modes(rows, Brief(np.array([anchor]), 0, n_rings=8)), list(cycles))
    standard = 0.6 * generator.standard_normal(modes.n_dynamics)
    return ModalProcess(modes, summarise(modes, rows)), rows, standard


def stepped_covariance(dynamics, n_steps, width):
    """Step z = (level, real mode's slope, reverting slope) from the anchor, by Van Loan's discretisation."""
    rate, growth = dynamics.reversion, dynamics.growth[0]
    drift = np.array([[0, 1, 1], [0, growth, 0], [0, 0, -rate]])
    diffusion = np.diag([dynamics.level_sd[0] ** 2, 0, 2 * rate * dynamics.slope_sd[0] ** 2])
    joint = linalg.expm(width * np.block([[-drift, diffusion], [np.zeros((3, 3)), drift.T]]))
    phi = joint[3:, 3:].T
    states = [np.diag([0, 5.0**2, dynamics.slope_sd[0] ** 2])]
    for _ in range(n_steps):
        states.append(phi @ states[-1] @ phi.T + phi @ joint[:3, 3:])
    steps = range(n_steps + 1)
    return np.array(
        [[(np.linalg.matrix_power(phi, abs(t - s)) @ states[min(s, t)])[0, 0] for s in steps] for t in steps]
    )


@pytest.mark.parametrize("seed", range(3))
def test_closed_form_equals_the_stepped_recurrence(seed):
    process, _, standard = make_process(seed=seed, anchor=-0.5)
    dynamics = process.modes.dynamics(standard)
    levels = prior_factor(process.modes, dynamics)[1 + N_STATES :]
    gained = levels - levels[0]
    np.testing.assert_allclose(gained @ gained.T, stepped_covariance(dynamics, 8, 1 / 8), rtol=1e-6, atol=1e-9)


def test_the_roll_out_continues_the_same_recurrence():
    process, _, standard = make_process(anchor=-0.5)
    standard[5] = -0.4
    process = replace(process, modes=process.modes._replace(priors=Priors(fade_horizon=9.0)))
    # With no data, the forecast is the prior, whose variance the stepped recurrence gives.
    empty = replace(process, statistics=type(process.statistics)(*(0 * part for part in process.statistics)))
    forecaster = ModalForecaster(empty, Guide(standard, np.eye(8), standard[None]))
    curve = forecaster.moments(points(np.arange(25) / 8 - 0.5), "svi").curve[0, :, 0]
    expected = np.diag(stepped_covariance(process.modes.dynamics(standard), 24, 1 / 8))
    np.testing.assert_allclose(curve - curve[0], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("cycles", [(), [Cycle(0, 3.2, {1: 1.0, 2: 0.3})]])
def test_the_smoother_equals_a_dense_gaussian(cycles):
    process, rows, standard = make_process(cycles)
    standard[1] = 0
    dynamics, x, y = process.modes.dynamics(standard), design(process.modes, rows.points), rows.y[:, 0]
    factor = prior_factor(process.modes, dynamics)
    prior = factor @ factor.T
    dense = x @ prior @ x.T + np.diag(process.noise_variance(dynamics, noise_position(process.modes, rows.points.u)))
    gain = prior @ x.T @ np.linalg.inv(dense)
    mean, root, evidence = process.smooth(standard)
    assert evidence == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(y))
    np.testing.assert_allclose(mean, gain @ y, atol=1e-8)
    np.testing.assert_allclose(root @ root.T, prior - gain @ x @ prior, atol=1e-8)


@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_integrating_the_weights_out_equals_the_explicit_model(x64, beta):
    process, _, standard = make_process([Cycle(0, 3.2, {1: 1.0})])
    process, start = replace(process, beta=beta), Gaussian(standard, 0.3 * np.eye(len(standard)))

    @jax.jit
    def both(key):
        guide = handlers.seed(ring_guide, key)
        trace = handlers.trace(guide).get_trace(process, start=start)
        values = {name: trace[name]["value"] for name in ("dynamics", "ring_weights")}
        weights = trace["ring_weights"]["fn"].log_prob(values["ring_weights"])
        explicit = log_density(ring_model, (process,), {}, values)[0] - weights
        return explicit, log_density(ring_model, (process,), {"collapsed": True}, values)[0]

    for seed in range(3):
        explicit, collapsed = both(jax.random.key(seed))
        assert float(explicit) == pytest.approx(float(collapsed), abs=1e-3)


def test_the_public_model_has_the_promised_sites(x64, either_model):
    model, guide, process = either_model.to_numpyro()
    sites = []

    @jax.jit
    def loss(key):
        sites.extend(handlers.trace(handlers.seed(model, key)).get_trace(process))
        return Trace_ELBO().loss(key, {}, model, guide, process)

    assert jnp.isfinite(loss(jax.random.key(0)))
    assert sites == ["dynamics", "ring_weights", "linearised_predictive", "kl_to_prior"]


def test_single_precision_is_refused(smooth_model):
    model, _, process = smooth_model.to_numpyro()
    with pytest.raises(ValueError, match="enable_x64"):
        handlers.seed(model, 0)(process)


def test_paths_have_the_moments_of_the_forecast():
    process, _, standard = make_process([Cycle(0, 3.2, {1: 1.0})])
    forecaster = ModalForecaster(process, Guide(standard, np.eye(len(standard)), standard[None]))
    at, draws = points([2.0, -1.5, 0.1, 0.7, 0.9, -0.6, 0.7]), 20_000
    mean, curve, _ = forecaster.moments(at, "svi")
    paths = forecaster.paths(at, draws, np.random.default_rng(0)).mean
    assert np.abs((paths.mean(axis=0) - mean[0]) / np.sqrt(curve[0] / draws)).max() < 4
    np.testing.assert_allclose(paths.var(axis=0), curve[0], rtol=4 * (2 / draws) ** 0.5)
    np.testing.assert_allclose(paths[:, 3], paths[:, 6])


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(cut=st.integers(0, 40), seed=st.integers(0, 100))
def test_statistics_add_up_in_any_order(cut, seed):
    process, rows, _ = make_process([Cycle(0, 3.2, {1: 1.0})])
    chunks = np.split(np.random.default_rng(seed).permutation(40), [cut])
    first, second = (
        summarise(process.modes, Observed(rows.points.take(at), rows.y[at], rows.weight[at])) for at in chunks
    )
    for merged, whole in zip(first.merge(second), process.statistics, strict=True):
        np.testing.assert_allclose(merged, whole, atol=1e-12)
