import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from inference.checks import SPOILS, is_caught, spoiled
from wc_bayes import DivergenceError, FitWarning, WeightCaster, load_air_quality
from wc_bayes.files.examples import split_air_quality
from wc_bayes.infer import diagnostics
from wc_bayes.infer.diagnostics import check_chains, check_convergence, check_guide, pareto_k, pareto_limit
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.modal import average, importance
from wc_bayes.infer.svi import Run, Schedule, run_svi
from wc_bayes.model.modal.process import ModalProcess

BEYOND = np.array([[11.0], [13.0], [15.0]])


def width(model):
    return np.ptp(model.predict_quantiles(BEYOND, [0.05, 0.95]), axis=1)


def test_svi_is_within_a_quarter_of_nuts(smooth_model, nuts_model):
    np.testing.assert_allclose(width(smooth_model), width(nuts_model), rtol=0.25)
    checks = nuts_model.diagnostics()
    assert checks["check"].tolist() == ["R-hat", "effective sample size", "divergences"] and checks["passed"].all()


def test_the_guide_begun_at_the_prior_reaches_the_posterior_that_nuts_finds(nuts_model, x64):
    part = nuts_model._fitted.posterior.outputs[0]
    process, places = ModalProcess.for_fitting(part.process, 0).padded()
    size, (mean, prior_sd) = sum(process.sizes.values()), part.process.prior_of(0)
    prior = Gaussian(np.zeros(size), np.eye(size))
    prior.centre[places], prior.factor[places, places] = mean, prior_sd
    guide = prior.moved(**run_svi(process, prior, Schedule(2000, 0.03), Run(0), collapsed=True)[0])
    centre, sd = part.guide.centre[0, : len(places)], np.linalg.norm(part.guide.factor[0], axis=1)[: len(places)]
    # The prior itself misses both of the tolerances below by more than three times.
    assert np.abs((centre - mean) / sd).max() > 3 * 0.4 and (prior_sd / sd - 1).max() > 3 * 0.3
    assert np.abs((guide.centre[places] - centre) / sd).max() < 0.4
    np.testing.assert_allclose(np.linalg.norm(guide.factor, axis=1)[places], sd, rtol=0.3)


def test_svi_ends_nearer_to_nuts_than_laplace_where_the_posterior_is_skewed(monkeypatch):
    """From six rows, the log of a rate that may be zero has a long lower tail."""

    def rate(x):
        return numpyro.sample("rate", dist.Exponential(1.0)) * x["x"]

    x, y, starts = np.arange(1.0, 7)[:, None], np.array([0.4, -0.3, 0.2, -0.4, 0.3, 0.0]), []
    monkeypatch.setattr(average, "run_svi", lambda *given, **more: starts.append(given[1]) or run_svi(*given, **more))
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        svi, nuts = (
            WeightCaster(trend=rate, inference=one).fit(x, y)._fitted.posterior.outputs[0] for one in ("svi", "nuts")
        )
    at = svi.process.forms[0].places_of(svi.process.forms[0].formula)["parameter 0"]
    start = starts[0].centre[ModalProcess.for_fitting(svi.process, 0).padded()[1]]
    begun, ended = (abs(centre[at] - nuts.guide.centre[0, at]) for centre in (start, svi.guide.centre[0]))
    assert begun > 0.3 and ended < begun / 2


def test_a_guide_that_ends_short_fails_though_its_loss_is_flat(smooth, monkeypatch):
    def astray(*given, **more):
        parameters, losses = run_svi(*given, **more)
        return parameters | {"shift": parameters["shift"] + 9.0 * (np.arange(len(parameters["shift"])) == 0)}, losses

    monkeypatch.setattr(average, "run_svi", astray)
    with pytest.warns(FitWarning, match="nats short of the posterior"):
        checks = WeightCaster(trend="linear").fit(*smooth).diagnostics().set_index("check")
    assert checks["passed"]["ELBO gain at the end"] and checks["value"]["ELBO short of the evidence"] > 20


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
def test_spoiled_guides_are_caught():
    caught = [is_caught(spoiled(SPOILS[name], seed)) for name in list(SPOILS)[1:] for seed in range(5)]
    assert len(caught) == 20 and sum(caught) >= 18


def test_a_narrow_guide_is_refitted_and_the_check_says_so():
    narrow, sound = (spoiled(SPOILS[name], 0) for name in ("A third as wide", "As fitted"))
    checks = narrow.diagnostics().set_index("check")
    first, final = checks.loc["Pareto k before any refit"], checks.loc["Pareto k"]
    assert first["value"] > first["limit"] and "refitted" in first["note"] and final["value"] <= final["limit"]
    as_fitted = sound.diagnostics().set_index("check")
    assert as_fitted["passed"].all() and as_fitted.loc["Pareto k before any refit", "value"] < first["value"]
    np.testing.assert_allclose(width(narrow), width(sound), rtol=0.25)


def test_a_guide_that_no_refit_mends_is_warned_of(smooth, monkeypatch):
    for module in (diagnostics, importance):
        monkeypatch.setattr(module, "pareto_k", lambda _: 0.9)
    with pytest.warns(FitWarning, match="Pareto k is 0.90, after refits"):
        WeightCaster().fit(*smooth)


def test_the_pareto_limit_is_lower_for_few_draws():
    assert [pareto_limit(count) for count in (100, 1000, 10_000)] == pytest.approx([0.5, 2 / 3, 0.7])


def test_a_later_fit_of_another_size_is_not_traced_or_compiled(smooth, smooth_model, monkeypatch):
    traced, original = [], ModalProcess.given
    monkeypatch.setattr(ModalProcess, "given", lambda *given: traced.append(1) or original(*given))
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        WeightCaster().fit(smooth[0][:111], smooth[1][:111]).predict(BEYOND, return_std=True)
        assert not traced and not compiled
        WeightCaster(beta=0.0123).fit(*smooth)
        assert traced and compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_fits_leave_no_arrays_behind(smooth, smooth_model):
    before = len(jax.live_arrays())
    for _ in range(3):
        WeightCaster().fit(*smooth)
    assert len(jax.live_arrays()) <= before


@pytest.mark.parametrize("tail", [0.2, 0.9])
def test_pareto_k_matches_arviz(tail):
    import arviz

    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1.x has no psislw")
    log_weights = tail * np.random.default_rng(0).exponential(size=2000)
    assert pareto_k(log_weights) == pytest.approx(float(arviz.psislw(log_weights.copy())[1]), abs=1e-6)


def test_bad_guides_and_chains_fail_their_checks():
    generator = np.random.default_rng(0)
    heavy, even = 2 * generator.exponential(size=250), generator.normal(0, 0.3, 250)
    assert "nuts" in check_guide(even, heavy)[1].problem and not check_guide(heavy, even)[1].problem
    apart = generator.normal(size=(4, 200, 2)) + 3 * np.arange(4)[:, None, None]
    assert all(check.problem for check in check_chains(apart, np.ones((4, 200), bool)))


def test_a_noisy_loss_is_said_to_be_improving_only_if_it_falls():
    noise = np.random.default_rng(0).normal(0, 4, (2000, 24))
    flat, falling = (
        np.mean([bool(check_convergence(one - slope * np.arange(24), 1.0).problem) for one in noise])
        for slope in (0, 4)
    )
    assert flat < 0.005 and falling > 0.99


@pytest.mark.parametrize("loss", ["elbo", "paper"])
def test_a_fit_that_stops_early_warns(smooth, loss):
    with pytest.warns(FitWarning, match="still improving"):
        model = WeightCaster(recurrence="matrix", loss=loss, steps=480, learning_rate=0.001).fit(*smooth)
    assert not model.diagnostics()["passed"].all()


@pytest.mark.parametrize("recurrence", ["modal", "matrix"])
def test_a_diverging_fit_says_what_to_change(smooth, recurrence):
    with pytest.raises(DivergenceError, match="lower learning_rate"):
        WeightCaster(recurrence=recurrence, learning_rate=1e4).fit(*smooth)


@pytest.mark.parametrize("loss", ["elbo", "paper"])
def test_starting_values_are_never_returned(smooth, loss):
    with pytest.raises(ValueError, match="never left its starting values"):
        WeightCaster(recurrence="matrix", loss=loss, learning_rate=1e-12).fit(*smooth)


def median_errors(recipe, train, test):
    models = (WeightCaster.from_recipe(recipe, random_state=seed).fit(train[["x"]], train["y"]) for seed in range(3))
    return np.median([[np.mean((m.predict(part) - part["y"]) ** 2) for part in (train, test)] for m in models], axis=0)


def test_the_papers_cosine(recipes, cosine):
    assert (median_errors(recipes / "paper_cosine.toml", *cosine) <= [0.0019, 0.01]).all()


def test_the_papers_air_quality(recipes, air_quality_folder):
    split = split_air_quality(load_air_quality(air_quality_folder / "AirQualityUCI.csv"))
    assert (median_errors(recipes / "paper_air_quality.toml", *split) <= [0.3484, 0.16]).all()


def test_algorithm_one_has_only_noise_for_a_band(smooth):
    frame = WeightCaster(recurrence="matrix", stochastic=False, noise=0.25).fit(*smooth).predict_frame(smooth[0])
    assert np.mean((frame["mean"] - smooth[1]) ** 2) < 0.06
    np.testing.assert_allclose(frame[["curve_std", "std"]], [[0, 0.25]] * 150)


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_a_short_fit_is_not_taken_for_divergence(smooth, seed):
    model = WeightCaster(recurrence="matrix", steps=10, random_state=seed).fit(*smooth)
    assert np.mean((model.predict(smooth[0]) - smooth[1]) ** 2) < 0.08


def test_nuts_is_refused_for_a_matrix_on_rows(smooth):
    with pytest.raises(ValueError, match="needs a small matrix on ring sums"):
        WeightCaster(recurrence="matrix", base_model="mlp", inference="nuts").fit(*smooth)


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
def test_the_matrix_fits_an_input_with_two_values():
    x = np.resize([0.0, 1, 1], 60)
    model = WeightCaster(recurrence="matrix").fit(x[:, None], 3 * x + np.random.default_rng(0).normal(0, 0.1, 60))
    np.testing.assert_allclose(model.predict([[0], [1]]), [0, 3], atol=0.1)
