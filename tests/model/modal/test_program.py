"""The NumPyro model: its densities against dense ones, its sites, and NUTS on it against the fit."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Trace_ELBO
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

from inference import sites
from wc_bayes import WeightCaster, load
from wc_bayes.infer import nuts
from wc_bayes.infer.guides import Gaussian, ring_guide
from wc_bayes.infer.modal.importance import log_joint
from wc_bayes.infer.modal.mode import find_modes
from wc_bayes.model.modal.noise import PROFILE_BASIS
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.program import ring_model

FACTORS = ["linearised_predictive", "kl_to_prior"]
LOCAL_SITES = {"A curve": [], "A fleet": ["unit_scale"], "A daily series": ["autoregressive_scale"]}


def values_of(trace):
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample" and name not in FACTORS}


def fit_term(model, process, values, **options):
    trace = handlers.trace(handlers.condition(model, values)).get_trace(process, **options)
    return trace["linearised_predictive"]["fn"].log_factor


@pytest.fixture(scope="module", params=list(sites.EXAMPLES))
def fitted(request):
    return request.param, WeightCaster(trend="linear").fit(*sites.EXAMPLES[request.param]())


@pytest.mark.parametrize("local", ["units", "autoregressive"])
def test_conditioning_on_every_site_gives_the_dense_density(x64, make, local):
    """At a profile and at local scales that are far from those at which the rows were summed."""
    example, generator = make("cycle", local, profile=0.5), np.random.default_rng(0)
    process, form, rows = example.whole(), example.regression.form, example.rows
    free = process.unconstrained(generator.normal(0, 0.4, sum(process.sizes.values())))
    values = {
        site: np.array(one if site in ("noise_profile", "trend_parameter") else np.exp(one))
        for site, one in free.items()
    }
    found = jax.jit(lambda given: fit_term(ring_model, process, given, collapsed=True))(values)

    change = values["noise_profile"] @ PROFILE_BASIS[1:] - form.noise.profile
    change -= np.interp(rows.points.u[:, 0], np.linspace(-0.5, 0.5, 5), change).mean()
    at_rows = np.interp(rows.points.u[:, 0], np.linspace(-0.5, 0.5, 5), change)
    logs = np.log(np.r_[values["noise"], values["scale"], values["trend_scale"]] / values["overall_scale"])
    named = example.regression.marginal.unpack(np.append(logs, values["trend_parameter"]))
    shared = (
        form.design(rows.points)
        @ example.regression.prior_covariance(example.trend, named)
        @ form.design(rows.points).T
    )
    total = values["overall_scale"] ** 2 * shared + np.diag(
        (values["noise"] * np.exp(at_rows)) ** 2 / form.weigh(rows).precision
    )
    if units := form.per_unit:
        unit, columns = units.touched(rows.points)
        own = np.tensordot(values["unit_scale"] ** 2, units.kernels(np.zeros(5)), 1)
        total += columns @ own @ columns.T * (unit[:, None] == unit)
    else:
        terms = replace(form.autoregressive, scales=values["autoregressive_scale"], volatility=np.exp(at_rows))
        for kept, variance in zip(*(one.T for one in terms.steps()), strict=True):
            factor = np.linalg.solve(np.eye(len(kept)) - np.diag(kept[1:], -1), np.diag(np.sqrt(variance)))
            total += factor @ factor.T
    assert float(found) == pytest.approx(stats.multivariate_normal(cov=total).logpdf(rows.y[:, 0]), abs=1e-5)


def test_integrating_the_weights_out_equals_the_explicit_model(x64, make):
    process = make("cycle", "autoregressive", power=0.6).whole(beta=0.3)
    start = Gaussian(np.zeros(size := sum(process.sizes.values())), 0.3 * np.eye(size))

    @jax.jit
    def both(key):
        trace = handlers.trace(handlers.seed(ring_guide, key)).get_trace(process, start=start)
        weights = trace["ring_weights"]["fn"].log_prob(trace["ring_weights"]["value"])
        explicit = log_density(ring_model, (process,), {}, values_of(trace))[0] - weights
        return explicit, log_density(ring_model, (process,), {"collapsed": True}, values_of(trace))[0]

    for seed in range(3):
        explicit, collapsed = both(jax.random.key(seed))
        assert float(explicit) == pytest.approx(float(collapsed), abs=1e-3)


@pytest.mark.parametrize("trend", ["growing", "logistic", "bathtub"])
def test_the_optimiser_ends_where_the_model_that_the_fit_runs_is_level(x64, make, trend):
    example = make("cycle", trend=trend, power=0.6)
    mode = find_modes(example.regression.marginal, example.trend, example.ensemble.prior, example.values[None], 0.6)
    process, places = ModalProcess.for_fitting(example.ensemble, 0).padded()
    padded = np.zeros((2, size := sum(process.sizes.values())))
    padded[:, places] = mode.centre[0], example.values
    (value, gradient), (_, at_start) = (potential(one, process) for one in padded)
    assert np.linalg.norm(gradient[places] @ mode.factor[0]) < 0.4 < np.linalg.norm(at_start)
    assert -float(value) == pytest.approx(log_joint(example.ensemble, 0, mode.centre)[0] - size * np.log(2 * np.pi) / 2)


@jax.jit
@jax.value_and_grad
def potential(vector, process):
    return potential_energy(ring_model, (process,), {"collapsed": True}, process.unconstrained(vector))


def test_every_site_is_named_and_the_likelihood_informs_each_entry(x64, fitted):
    (model, guide, process), order = fitted[1].to_numpyro(), []

    @jax.jit
    def slopes():
        values = values_of(handlers.trace(handlers.seed(guide, 0)).get_trace(process))
        order.extend(handlers.trace(handlers.condition(model, values)).get_trace(process))
        return jax.grad(lambda given: fit_term(model, process, given))({site: values[site] for site in sampled})

    sampled = [
        "overall_scale",
        "noise",
        "noise_profile",
        "scale",
        "trend_scale",
        *LOCAL_SITES[fitted[0]],
        "ring_weights",
    ]
    found = slopes()
    assert [site for site in order if site not in process.coords] == [*sampled[:-1], "dynamics", sampled[-1], *FACTORS]
    assert all(np.isfinite(slope).all() and (slope != 0).all() for slope in found.values())
    assert all(found[site].shape == (len(process.coords[axis]),) for site, (axis,) in process.dims.items())


def check_against_nuts(model, monkeypatch):
    monkeypatch.setattr(nuts, "CHAINS", 1)
    found = sites.compared(model, draws=200)
    assert found.noise_gap < 1 and found.curve_gap < 0.25 and 0.8 < found.curve_sd < 1.25


def test_nuts_on_the_whole_model_agrees_with_the_fit(x64, fitted, monkeypatch, request):
    if fitted[0] == "A curve":
        reason = "a straight trend misses this curve, which NUTS puts in the noise's profile and the fit does not"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    check_against_nuts(fitted[1], monkeypatch)


def test_nuts_agrees_with_the_default_fit_of_a_curve(x64, monkeypatch):
    check_against_nuts(WeightCaster().fit(*sites.curve()), monkeypatch)


def test_a_saved_model_has_the_same_sites(x64, fitted, tmp_path):
    fitted[1].save(tmp_path / "m.npz")
    before, after = fitted[1].to_numpyro(), load(tmp_path / "m.npz").to_numpyro()
    assert before[2].coords == after[2].coords
    np.testing.assert_allclose(before[1].keywords["start"].centre, after[1].keywords["start"].centre)


def test_every_recurrence_has_the_promised_sites(x64, either_model):
    model, guide, process = either_model.to_numpyro()
    order = []

    @jax.jit
    def loss(key):
        order.extend(handlers.trace(handlers.seed(model, key)).get_trace(process))
        return Trace_ELBO().loss(key, {}, model, guide, process)

    assert jnp.isfinite(loss(jax.random.key(0)))
    assert order[-4:] == ["dynamics", "ring_weights", *FACTORS]


def test_single_precision_is_refused(smooth_model):
    model, _, process = smooth_model.to_numpyro()
    with pytest.raises(ValueError, match="enable_x64"):
        handlers.seed(model, 0)(process)
