import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO
from scipy import special

from wc_bayes import RingsGuide, rings
from wc_bayes.infer.transport import Curve, Layout, Transport
from wc_bayes.model.modal.primitive import trend_sd
from wc_bayes.model.modal.priors import PRELIMINARY_PRIORS
from wc_bayes.model.modal.ring_basis import ring_basis

RINGS, NOISE, LEVEL_SD = 8, 0.05, 100.0
BORDERS = np.linspace(0, 1, RINGS + 1)
# Rows on the borders, unevenly, and with a gap.
AT = np.repeat([0, 1, 2, 3, 6, 7, 8], [6, 1, 2, 1, 4, 1, 3])
Y = 50 + np.sin(7 * BORDERS[AT]) + np.random.default_rng(0).normal(0, NOISE, len(AT))


@pytest.fixture(autouse=True, scope="module")
def quick_compiling():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def model(x, y=None):
    with handlers.scope(prefix="outer"):
        curve = numpyro.sample("shift", dist.Normal(0, LEVEL_SD)) + rings("f", x, (0, 1), n_rings=RINGS)
    numpyro.sample("y", dist.Normal(numpyro.deterministic("curve", curve), NOISE), obs=y)


def given(walk, slope):
    """For each pair of scales, by dense algebra: the log evidence, and the curve's mean and covariance at borders."""
    basis = ring_basis(RINGS)
    centred = basis.inside.levels - basis.inside.levels.mean(axis=0)
    variance = walk[:, None, None] ** 2 + slope[:, None, None] ** 2 * basis.inside.slope_variance
    prior = LEVEL_SD**2 + basis.shapes * trend_sd(basis) ** 2 @ basis.shapes.T + centred * variance @ centred.T
    rows = prior[:, AT[:, None], AT] + NOISE**2 * np.eye(len(AT))
    gain = np.linalg.solve(rows, prior[:, AT]).mT
    log_density = -(np.linalg.solve(rows, Y) @ Y + np.linalg.slogdet(2 * np.pi * rows)[1]) / 2
    return log_density, gain @ Y, prior - gain @ prior[:, AT]


def log_evidence():
    """By quadrature over the two scales."""
    a, b = (one.ravel() for one in np.meshgrid(*[np.linspace(-5, 5, 41)] * 2))
    walk, slope = PRELIMINARY_PRIORS["walk"], PRELIMINARY_PRIORS["damped_slope"]
    logs = given(np.exp(walk.mean + a * walk.sd), np.exp(slope.mean + b * slope.sd))[0]
    return special.logsumexp(logs - (a**2 + b**2) / 2) + np.log(0.25**2 / (2 * np.pi))


def test_the_guide_matches_quadrature_and_draws_the_future_from_the_prior():
    guide, key = RingsGuide(model), jax.random.key(0)
    svi = SVI(model, guide, numpyro.optim.Adam(0.003), Trace_ELBO())

    @jax.jit
    def run(state, x, y):
        """The rows were NumPy's at the start, and are traced here."""
        state, losses = jax.lax.scan(lambda state, _: svi.update(state, x, y), state, length=1500)
        params = svi.get_params(state)
        predictive = Predictive(model, guide=guide, params=params, num_samples=2000, return_sites=sites)
        return params, losses, predictive(key, np.append(BORDERS, 1.3))

    sites = ["curve", "outer/f/innovations_above", "outer/f/walk", "outer/f/damped_slope"]
    params, losses, drawn = jax.device_get(run(svi.init(key, BORDERS[AT], Y), BORDERS[AT], Y))
    # The ELBO's shortfall is the KL divergence from the guide to the posterior.
    assert 0 < log_evidence() + losses[-1000:].mean() < 0.5
    # Under Gaussian noise, the guide approximates only the scales. Given those, it should be exact.
    _, means, covariances = given(*(drawn[site].astype(float) for site in ("outer/f/walk", "outer/f/damped_slope")))
    mean, covariance = means.mean(axis=0), covariances.mean(axis=0) + np.cov(means.T)
    sd = np.sqrt(np.diagonal(covariance))
    np.testing.assert_array_less(np.abs(drawn["curve"].mean(axis=0)[:-1] - mean), 0.1 * sd)
    np.testing.assert_allclose(drawn["curve"].std(axis=0)[:-1], sd, rtol=0.1)
    assert drawn["curve"][:, -1].std() > 10 * sd[-1]
    assert drawn["outer/f/innovations_above"].std() == pytest.approx(1, abs=0.02)
    assert len(params["auto_shift"]) == 2 + RINGS + 2 + 1

    mu, sigma = guide.ring_weights(params)["outer/f"]
    slopes = np.diff(np.eye(RINGS + 1), axis=0) * RINGS
    np.testing.assert_allclose(sigma[:, 1], np.sqrt(np.diagonal(slopes @ covariance @ slopes.T)), rtol=0.1)
    np.testing.assert_array_less(np.abs(mu[:, 1] - slopes @ mean), 0.1 * sigma[:, 1])


def test_the_transport_of_two_curves_gives_the_conditional_gaussian_and_its_derivative(x64):
    generator, basis = np.random.default_rng(0), ring_basis(2).inside
    layout = Layout(np.arange(4), np.arange(4, 8), np.array([8]), (Curve(basis, 0, 1), Curve(basis, 2, 3)))
    mode, root, regression = (generator.standard_normal(shape) for shape in (9, (4, 4), (1, 4)))
    transport, scales = Transport(mode, 5 * root, regression, np.array([[0.5]])), generator.standard_normal(4)

    def moved(scales):
        return transport(layout, scales, np.eye(6, 5, -1))

    both = jax.jit(lambda scales, direction: jax.jvp(moved, (scales,), (direction,)))
    (values, log_determinant), (tangent, _) = jax.device_get(both(scales, np.ones(4)))

    def dense(scales):
        """At the mode's scales, the innovations and the other value have this precision."""
        variance = [
            np.exp(2 * one[[0, 2], None]) + np.exp(2 * one[[1, 3], None]) * basis.slope_variance
            for one in (scales, mode)
        ]
        other, ratio = np.append(-regression, 1) / 0.5, np.append(np.sqrt(variance[0] / variance[1]), 1)
        prior, rest = np.diag([1, 1, 1, 1, 0]), np.pad(25 * root.T @ root, (0, 1)) + np.outer(other, other)
        covariance = np.linalg.inv(prior + rest * ratio * ratio[:, None])
        return covariance @ (ratio * ((prior + rest) @ mode[4:])), covariance

    mean, covariance = dense(scales)
    factor = values[1:, 4:] - values[0, 4:]
    np.testing.assert_allclose(values[0], [*scales, *mean], atol=1e-9)
    np.testing.assert_allclose(factor.T @ factor, covariance, atol=1e-9)
    assert 2 * log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(tangent[0, 4:], (dense(scales + 1e-5)[0] - dense(scales - 1e-5)[0]) / 2e-5, atol=1e-6)


def test_a_model_without_rings_and_a_traced_first_call_are_refused():
    def plain():
        numpyro.sample("a", dist.Normal(jnp.zeros(()), 1))

    with pytest.raises(ValueError, match="a model that calls rings"):
        handlers.seed(RingsGuide(plain), 0)()
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(handlers.seed(RingsGuide(model), 0))(BORDERS[AT], Y)
