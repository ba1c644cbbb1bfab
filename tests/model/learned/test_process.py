"""The paper's method against its formulas, written out by hand."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.optim import Adam

from wc_bayes import DivergenceError, FitWarning, WeightCaster
from wc_bayes.model.factors import linearised_covariance
from wc_bayes.model.learned.base_models import Network, Polynomial
from wc_bayes.model.learned.forecast import LearnedForecaster
from wc_bayes.model.learned.ring_data import RingRows
from wc_bayes.model.learned.sequences import Matrix, jump
from wc_bayes.model.rings import Observed, Points

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
RINGS, BETA, NOISE = 60, 0.05, 0.1


@pytest.fixture(scope="module")
def paper_model(smooth):
    return WeightCaster(recurrence="matrix", loss="paper").fit(*smooth)


def paper_loss(x, y, first, phi, to_sd=lambda state: np.log1p(np.exp(state))):
    """Equation 6, ring by ring, on standardised data whose anchor is their mean."""
    ring = np.minimum(np.abs(x) // (np.abs(x).max() / RINGS), RINGS - 1)
    total, state = 0.0, first
    for t in range(RINGS):
        if (inside := ring == t).any():
            (slope, intercept), sigma = state[:2], to_sd(state[2:4])
            mean = slope * x[inside] + intercept
            variance = sigma[0] ** 2 * x[inside] ** 2 + sigma[1] ** 2 + NOISE**2
            kl = (variance + mean**2 - 1 - np.log(variance)) / 2
            total += np.mean((mean - y[inside]) ** 2 + BETA * kl)
        state = phi @ state
    return total


@pytest.mark.parametrize("batch_size", [None, 500], ids=["sums", "rows"])
def test_the_svi_loss_is_the_papers_loss(x64, smooth, batch_size):
    x, y = ((values - values.mean()) / values.std() for values in smooth)
    settings = {"n_rings": RINGS, "beta": BETA, "noise": NOISE, "batch_size": batch_size, "steps": 10}
    model, guide, process = WeightCaster(recurrence="matrix", **settings).fit(x, y).to_numpyro()
    assert (process.rings.count == 0).any()
    svi = SVI(model, guide, Adam(0.0), Trace_ELBO())
    loss = jax.jit(lambda start: svi.evaluate(svi.init(jax.random.key(0), p := replace(process, start=start)), p))
    for seed in range(3):
        dynamics = np.random.default_rng(seed).normal(0, 0.4, len(process.start))
        parameters = process.architecture.parameters(dynamics)
        phi = np.eye(len(parameters["first"])) + parameters["change"] / RINGS
        assert loss(dynamics) == pytest.approx(paper_loss(x[:, 0], y, parameters["first"], phi), rel=1e-6)


def test_the_loss_from_the_identity_takes_the_sds_as_they_come(x64, smooth):
    x, y = ((values - values.mean()) / values.std() for values in smooth)
    settings = {"n_rings": RINGS, "beta": BETA, "noise": NOISE, "batch_size": 500, "steps": 10, "extra_dimensions": 0}
    fitted = WeightCaster(recurrence="matrix", sd_transform="abs", matrix_init="identity", **settings).fit(x, y)
    model, guide, process = fitted.to_numpyro()
    change, first = np.random.default_rng(0).normal(0, 0.01, (4, 4)), np.array([0.5, 0.1, -0.3, 0.2])
    process = replace(process, start=np.r_[change.ravel(), first])
    svi = SVI(model, guide, Adam(0.0), Trace_ELBO())
    loss = jax.jit(lambda: svi.evaluate(svi.init(jax.random.key(0), process), process))()
    assert loss == pytest.approx(paper_loss(x[:, 0], y, first, np.eye(4) + change, lambda state: state), rel=1e-6)


def test_the_matrix_rolls_out_by_its_powers(x64):
    sequence = Matrix(2, 3, 10)
    parameters = jax.tree.map(np.array, sequence.init(jax.random.key(0), jnp.ones(2)))
    expected = np.array([np.linalg.matrix_power(sequence.phi(parameters), t) @ parameters["first"] for t in range(37)])
    np.testing.assert_allclose(sequence.roll_out(parameters, 37), expected[:, :2])
    jumped = jump(sequence.phi(parameters), parameters["first"], np.array([36.0, 0, 5]))
    np.testing.assert_allclose(jumped, expected[[36, 0, 5]])


def test_svi_and_linearised_agree_for_the_papers_line(paper_model):
    x, levels = np.linspace(-5, 15, 30)[:, None], [0.05, 0.25, 0.5, 0.75, 0.95]
    svi, linearised = (paper_model.predict_quantiles(x, levels, method) for method in ("svi", "linearised"))
    sd = np.sqrt(paper_model.predict_covariance(x)[:, 0, 0])
    np.testing.assert_allclose(paper_model.predict(x, return_std=True), [linearised[:, 2], sd])
    assert np.abs((svi - linearised) / sd[:, None]).max() < 0.15


def test_the_networks_linearised_covariance_nears_monte_carlo_as_sigma_shrinks(x64):
    network, x, generator = Network(1, 2, 4), jnp.array([0.7]), np.random.default_rng(0)
    mu, shape = generator.normal(size=network.n_weights), generator.uniform(0.5, 1.5, network.n_weights)
    normal, errors = generator.standard_normal((200_000, network.n_weights)), []
    for sigma in (shape, 0.3 * shape, 0.01 * shape):
        drawn = np.cov(jax.vmap(network.apply, (0, None))(mu + sigma * normal, x).T)
        linear = linearised_covariance(jax.jacrev(network.apply)(mu, x), sigma, 0.0)
        errors.append(np.linalg.norm(linear - drawn) / np.linalg.norm(drawn))
    assert errors[0] > errors[1] > errors[2]
    assert errors[0] > 0.1 and errors[2] < 0.01


def test_subsampling_is_unbiased_and_stays_in_its_ring(x64):
    u = np.r_[np.full(50, -0.4), np.full(2, 0.4)]
    y = np.r_[np.linspace(0, 1, 50), 3, 5][:, None]
    rows = jax.tree.map(jnp.array, RingRows.of(Observed(Points(u[:, None], u[:, None]), y, np.ones(52)), 3, 4))
    term = jax.vmap(lambda key: handlers.seed(rows.fit_term, key)(Polynomial(1, 1, 1, 1), jnp.zeros((3, 2))))
    losses = np.array(term(jax.random.split(jax.random.key(0), 2000)))
    assert losses[:, 0].std() > 0.05 and losses[:, 0].mean() == pytest.approx(np.mean(y[:50] ** 2), abs=0.015)
    assert (losses[:, 1:] == [0, 17]).all()


def test_a_polynomial_has_every_product_and_the_offsets():
    terms = Polynomial(2, 3, 1, 2).expand(np.array([2.0, 3.0, 7.0]))
    assert terms.tolist() == [2, 3, 4, 6, 9, 7, 1]


def test_an_overflowing_roll_out_says_what_to_change(paper_model):
    part = paper_model._fitted.posterior.outputs[0]
    growing = part.guide._replace(centre=np.abs(part.guide.centre) + 1)
    with pytest.raises(DivergenceError, match="overflows by ring .* predict nearer"):
        LearnedForecaster(part.process, growing).moments(Points(np.array([[1e4]]), np.ones((1, 1))), "svi")


@pytest.mark.parametrize("method", ["svi", "linearised"])
def test_a_roll_out_that_runs_away_warns_where_it_does(paper_model, method):
    """Every state grows by e over the training rings, which is e^6 / 7 times a drift's growth at seven times as far."""
    part = paper_model._fitted.posterior.outputs[0]
    growing = part.guide._replace(centre=np.r_[np.eye(8).ravel(), np.ones(8)])
    forecaster = LearnedForecaster(part.process, growing)
    assert forecaster.growth(np.array([1400.0])) == pytest.approx(np.exp(6) / 7, rel=0.05)
    with warnings.catch_warnings(action="error"):
        forecaster.moments(Points(np.array([[1.0]]), np.ones((1, 1))), method)
    with pytest.warns(FitWarning, match='runs away .* loss="elbo"'):
        forecaster.moments(Points(np.array([[6.5]]), np.ones((1, 1))), method)


def test_loo_is_said_not_to_apply(paper_model):
    pytest.importorskip("arviz")
    with pytest.warns(FitWarning, match="LOO and compare do not apply"):
        data = paper_model.to_arviz(10)
    assert data.log_likelihood["y"].shape == (1, 10, 150) and "do not apply" in data.log_likelihood.attrs["warning"]
    assert data.constant_data["dynamics"].dims == ("parameter",)
