"""The modal recurrence against a stepped state-space model, dense Gaussians, and its own explicit form."""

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
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import MIDPOINT, NOISE, PASSING, RATE, WALK, n_dynamics, of_chain, wander
from wc_bayes.model.modal.layout import N_STATES, Cycle, Layout
from wc_bayes.model.modal.trends import RUN_IN, TRENDS, stacked
from wc_bayes.model.modal.units import Spread, unit_factor, unit_wander

from wc_bayes.infer.guides import Gaussian, ring_guide
from wc_bayes.infer.modal.climb import climb
from wc_bayes.model.link import Warp
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.priors import UNSEEN
from wc_bayes.model.modal.sums import Lens
from wc_bayes.model.program import ring_model
from wc_bayes.model.rings import Observed, Points, add_fields

CYCLE = Cycle(0, 3.2, np.array([1, 2, 3]), 2, 4, np.array([0.8, 0.6]), np.array([[1, 0.3], [0.2, 0], [0, 0]]), 0.4, 1.5)
BORDERS = np.array([-0.5, -0.3, -0.1, 0.05, 0.2, 0.3, 0.4, 0.45, 0.5])
RATE_OF_REVERSION, N_UNITS = 3.0, 4


def points(u, unit=None):
    return Points(np.asarray(u, float)[:, None], np.empty((len(u), 0)), None, unit)


def make(trend="fading", cycles=(), *, fleet=False, profile=0.0, power=1.0, seed=0):
    """One form on 40 rows, the rows, and some standardised dynamics."""
    generator = np.random.default_rng(seed)
    u = np.r_[-0.5, generator.uniform(-0.5, 0.5, 38), 0.5]
    y = np.sin(20 * u[:, None]) + generator.normal(0, 0.3, (40, 1))
    rows = Observed(points(u, np.arange(40) % N_UNITS if fleet else None), y, np.ones(40))
    layout = Layout((BORDERS,), np.array([-0.5]), np.zeros(1), np.zeros(0, bool), np.array([1.0, 0]), np.zeros((1, 2)))
    lens = Lens(layout._replace(cycles=cycles), Warp(), profile * np.linspace(-1, 1, 5), np.zeros(5), N_UNITS * fleet)
    spread = Spread(2.0, 1.5, 0.7, 0.8, 1.2, -0.4, np.sin(3 * BORDERS)) if fleet else None
    frame, size = Frame(lens, lens.summarise(lens.see(rows)), RATE_OF_REVERSION, spread), n_dynamics(lens.layout)
    mean, sd = (
        np.r_[np.full(size, -0.5), [5] * 3, [0] * (len(UNSEEN) - 3)][None],
        np.r_[[1.0] * size, [0] * len(UNSEEN)][None],
    )
    return (
        Ensemble((frame,), np.zeros(1, int), (trend,), np.zeros(1), mean, sd, power, np.zeros(len(UNSEEN))),
        rows,
        0.6 * generator.standard_normal(size),
    )


def forecaster(ensemble, standard):
    components = np.pad(standard, (0, N_UNSEEN))[None]
    return ModalForecaster(
        ensemble, Mixture(np.ones(1), standard[None], np.eye(len(standard))[None], components, np.zeros(1, int))
    )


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


def dense_covariance(ensemble, rows, standard):
    """Of the rows, over the squared scale; with the design matrix and the weights' prior."""
    frame, dynamics = ensemble.frames[0], standard - 0.5
    prior = frame.prior_covariance(dynamics, frame.trend_factor(stacked(ensemble.trends), dynamics[None])[0])
    x, noise = frame.layout.design(rows.points), np.exp(2 * dynamics[NOISE])
    return (
        x @ prior @ x.T + np.diag(noise / frame.lens.see(rows).precision) + noise * among_units(frame, rows.points),
        x,
        prior,
    )


def among_units(frame, at):
    if frame.spread is None:
        return np.zeros((len(at.u), len(at.u)))
    levels = unit_factor(frame.spread, BORDERS, unit_wander(frame.lens, RATE_OF_REVERSION))[N_STATES:]
    own = frame.layout.design(at)[:, frame.layout.levels(0)] @ levels
    return own @ own.T * (at.unit[:, None] == at.unit)


def test_the_kernels_equal_the_stepped_recurrence():
    walk, passing = (block[N_STATES:, N_STATES:] for block in wander(BORDERS, -0.5, np.zeros(5), RATE_OF_REVERSION))
    np.testing.assert_allclose(0.7**2 * walk + 1.3**2 * passing, stepped_covariance(BORDERS, 0.7, 1.3), atol=1e-12)


def test_the_roll_out_continues_the_same_recurrence():
    ensemble, _, standard = make()
    (prior,) = ensemble.condition(np.zeros(1, int), np.pad(standard, (0, N_UNSEEN))[None], prior=True)
    times, (level_sd, slope_sd, rate) = (
        np.r_[BORDERS, 0.7, 1.5, 2.5],
        np.exp(standard[of_chain(0, np.array([WALK, PASSING, RATE]))] - 0.5),
    )
    paths = curve.paths(
        prior,
        np.zeros(40_000, int),
        np.random.default_rng(0).multivariate_normal(prior.mean[0], prior.covariance[0], 40_000),
        points(times),
        np.random.default_rng(1),
    )
    expected = stepped_covariance(times, level_sd, slope_sd, -rate, prior.covariance[0, 1, 1] ** 0.5)
    np.testing.assert_allclose(np.cov((paths - paths[:, :1]).T), expected, rtol=0.04, atol=0.01)


def test_a_bathtub_is_three_modes_of_one_linear_recurrence():
    ensemble, _, standard = make("bathtub")
    (prior,) = ensemble.condition(np.zeros(1, int), np.pad(standard, (0, N_UNSEEN))[None], prior=True)
    factor = ensemble.frames[0].trend_factor(stacked(ensemble.trends), standard[None] - 0.5)[0]
    weights, times = factor @ [0.7, -1.2], np.r_[BORDERS, 0.7, 1.5]
    (found,) = curve.paths(prior, np.zeros(1, int), weights[None], points(times), None)
    growth, trough = np.exp(standard[of_chain(0, RATE)] - 0.5), standard[MIDPOINT] - 0.5
    # The level, and the growing, steady and fading slopes. The first and last are equal at the trough.
    drift = np.array([[0, 1, 1, 1], [0, growth, 0, 0], [0, 0, 0, 0], [0, 0, 0, -RUN_IN]])
    growing, steady = weights[1:3]
    at_trough = growing * np.exp(growth * (trough + 0.5))
    stepped = np.array([(linalg.expm((at - trough) * drift) @ [0, at_trough, steady, at_trough])[0] for at in times])
    np.testing.assert_allclose(found - found[0], stepped - stepped[0], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"trend": name} for name in TRENDS] + [{"cycles": (CYCLE,), "profile": 0.5}, {"fleet": True, "profile": 0.5}],
)
def test_the_evidence_and_the_smoother_equal_a_dense_calculation(options):
    ensemble, rows, standard = make(**options)
    (dense, x, prior), y = dense_covariance(ensemble, rows, standard), rows.y[:, 0]
    assert ensemble.process(0).log_predictive(standard, None) == pytest.approx(
        stats.multivariate_t(shape=dense, df=1).logpdf(y)
    )
    mean, covariance, scale = ensemble.frames[0].smooth(stacked(ensemble.trends), standard[None] - 0.5)
    gain = prior @ x.T @ np.linalg.inv(dense)
    np.testing.assert_allclose(mean[0], gain @ y, atol=1e-7)
    np.testing.assert_allclose(covariance[0], prior - gain @ x @ prior, atol=1e-7)
    assert scale[0] ** 2 == pytest.approx((y @ np.linalg.solve(dense, y) + 1) / 40)


def test_a_units_curve_equals_a_dense_calculation():
    ensemble, rows, standard = make(fleet=True)
    frame, new = ensemble.frames[0], points([0.1, 0.42, -0.2], np.array([0, 3, N_UNITS]))
    (dense, x, prior), y, z = dense_covariance(ensemble, rows, standard), rows.y[:, 0], frame.layout.design(new)
    both = points(np.r_[new.u[:, 0], rows.points.u[:, 0]], np.r_[new.unit, rows.points.unit])
    joint = z @ prior @ np.vstack([z, x]).T + np.exp(2 * standard[NOISE] - 1) * among_units(frame, both)[:3]
    gain, square = joint[:, 3:] @ np.linalg.inv(dense), (y @ np.linalg.solve(dense, y) + 1) / 40
    found = forecaster(ensemble, standard).components(new)
    np.testing.assert_allclose(found.mean[0, :, 0], gain @ y, atol=1e-7)
    np.testing.assert_allclose(found.curve[0, :, 0], square * np.diag(joint[:, :3] - gain @ joint[:, 3:].T), rtol=1e-6)


@pytest.mark.parametrize("trend", ["growing", "logistic", "bathtub"])
def test_the_climb_ends_where_the_numpyro_model_is_level(x64, trend):
    ensemble, _, standard = make(trend, (CYCLE,), power=0.6)
    ((_, stack),) = ensemble.by_frame(np.zeros(1, int))
    peak, (process, places) = climb(stack, standard[None]), ensemble.process(0).padded()
    potential = jax.jit(
        jax.value_and_grad(
            lambda z: log_density(
                ring_model,
                (process,),
                {"collapsed": True},
                {"dynamics": jnp.zeros(len(process.mean)).at[places].set(z)},
            )[0]
        )
    )
    value, gradient = potential(jnp.array(peak.centre[0]))
    assert np.linalg.norm(np.array(gradient) @ peak.factor[0]) < 0.4 < np.linalg.norm(potential(jnp.array(standard))[1])
    unpadded = stack.log_predictive(peak.centre, None)[0] - peak.centre[0] @ peak.centre[0] / 2
    assert float(value) == pytest.approx(unpadded - len(process.mean) * np.log(2 * np.pi) / 2)


def test_integrating_the_weights_out_equals_the_explicit_model(x64):
    ensemble, _, standard = make(cycles=(CYCLE,), power=0.6)
    process, start = replace(ensemble, beta=0.3).process(0), Gaussian(standard, 0.3 * np.eye(len(standard)))

    @jax.jit
    def both(key):
        trace = handlers.trace(handlers.seed(ring_guide, key)).get_trace(process, start=start)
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


@pytest.mark.parametrize("options", [{"cycles": (CYCLE,)}, {"fleet": True, "profile": 0.5}])
def test_paths_have_the_moments_of_the_forecast(options):
    ensemble, _, standard = make(**options)
    one, draws = forecaster(ensemble, standard), 20_000
    at = points([2.0, -1.5, 0.1, 0.7, 0.9, -0.6, 0.7], np.array([0, 1, 2, 3, 4, 0, 3]))
    (mean, variance), paths = one.components(at)[:2], one.paths(at, draws, np.random.default_rng(0)).mean
    assert np.abs((paths.mean(axis=0) - mean[0]) / np.sqrt(variance[0] / draws)).max() < 4
    np.testing.assert_allclose(paths.var(axis=0), variance[0], rtol=4 * (2 / draws) ** 0.5)
    np.testing.assert_allclose(paths[:, 3], paths[:, 6])


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(cut=st.integers(0, 40), seed=st.integers(0, 100))
def test_sums_add_up_in_any_order(cut, seed):
    ensemble, rows, _ = make(cycles=(CYCLE,), fleet=True, profile=0.5)
    lens = ensemble.frames[0].lens
    chunks = np.split(np.random.default_rng(seed).permutation(40), [cut])
    merged = add_fields(*(lens.summarise(lens.see(rows.take(at))) for at in chunks))
    for found, whole in zip(merged, ensemble.frames[0].sums, strict=True):
        np.testing.assert_allclose(found, whole, atol=1e-11)
