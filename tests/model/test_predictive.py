import numpy as np
import pytest
import scoringrules
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from wc_bayes.model.forecast import Moments, NoiseShape
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.predictive import Predictive, averaged_probabilities

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
PLAIN = Link(np.array([3.0]), np.array([2.0]))
POSITIVE = Link(np.array([-1.0]), np.array([2.0]), np.array([1.0]))
WARPED = Link(np.array([3.0]), np.array([2.0]))
SKEWED = NoiseShape(np.array([0.8, 0.2]), np.array([-0.3, 1.2]), np.array([0.5, 2.2**0.5]))


def mixture(seed, link=PLAIN, components=8):
    generator, shape = np.random.default_rng(seed), (components, 5, 1)
    moments = Moments(generator.normal(size=shape), *generator.lognormal(-1, 1, (2, *shape)))
    if link is not WARPED:
        return Predictive(moments, link, 0 if link is POSITIVE else -np.inf)
    warp = Warp(0.1, 0.6, np.arange(components)[:, None, None] % 2 == 0, -1.5, 0.8)
    return Predictive(moments._replace(warp=warp, shape=SKEWED), link, 0, 8)


@seeded
@given(seed=st.integers(0, 1000), level=st.floats(1e-6, 1 - 1e-6), components=st.sampled_from([1, 2, 32]))
def test_quantiles_invert_the_cdf(seed, level, components):
    predictive = mixture(seed, components=components)
    np.testing.assert_allclose(predictive.cdf(predictive.quantiles(np.array([level]))[:, 0]), level, rtol=1e-7)


@seeded
@given(seed=st.integers(0, 1000), level=st.floats(1e-4, 1 - 1e-4))
def test_quantiles_invert_a_warped_and_skewed_cdf(seed, level):
    predictive = mixture(seed, WARPED)._replace(low=-np.inf, high=np.inf)
    np.testing.assert_allclose(predictive.cdf(predictive.quantiles(np.array([level]))[:, 0]), level, rtol=1e-7)


@seeded
@given(seed=st.integers(0, 1000))
def test_scores_match_scoringrules(seed):
    predictive, y = mixture(seed), np.array([-9.0, 1, 3, 6, 30])
    mean, curve, noise = (part[..., 0].T for part in predictive.moments[:3])
    arguments = (y, 3 + 2 * mean, 2 * np.sqrt(curve + noise))
    np.testing.assert_allclose(predictive.crps(y[:, None])[:, 0], scoringrules.crps_mixnorm(*arguments), rtol=1e-4)
    np.testing.assert_allclose(predictive.log_density(y[:, None])[:, 0], -scoringrules.logs_mixnorm(*arguments))


@pytest.mark.parametrize("link", [PLAIN, POSITIVE, WARPED])
def test_moments_and_crps_match_draws(link):
    predictive, generator = mixture(0, link), np.random.default_rng(1)
    mean, curve, noise, _, (share, shift, size) = predictive.moments
    kind = generator.choice(len(share), (20_000, *mean.shape), p=share)
    errors = np.sqrt(curve + noise * size[kind] ** 2) * generator.standard_normal(kind.shape)
    draws = predictive.restore(mean + np.sqrt(noise) * shift[kind] + errors)
    draws, summary, y = draws.reshape(-1, 5), predictive.summary()[:, 0], np.array([0.0, 0.1, 1, 2, 5])
    np.testing.assert_allclose(summary[:, 0], draws.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(summary[:, 1:].sum(axis=1), draws.var(axis=0), rtol=0.04)
    crps = np.abs(draws - y).mean(axis=0) - np.abs(draws - generator.permutation(draws)).mean(axis=0) / 2
    np.testing.assert_allclose(predictive.crps(y[:, None])[:, 0], crps, rtol=0.03)


@pytest.mark.parametrize(("link", "top"), [(POSITIVE, 60), (WARPED, 8)])
def test_the_density_and_the_masses_at_the_bounds_add_up_to_one(link, top):
    def density(y):
        return np.exp(mixture(0, link).log_density(np.full((5, 1), float(y))))

    np.testing.assert_allclose(integrate.quad_vec(density, 0, top)[0] + density(0) + density(top), 1, rtol=1e-6)


@seeded
@given(y=st.floats(0, 1e9))
def test_the_positive_link_round_trips(y):
    assert POSITIVE.restore(POSITIVE.standardise(np.array([y])))[0] == pytest.approx(y, abs=1e-12)


def test_class_probabilities_are_averaged_over_the_logit():
    logits = Moments(np.full((32, 1, 1), 2.0), np.full((32, 1, 1), 9.0), np.zeros(1))
    expected = stats.norm(2, 3).expect(special.expit)
    np.testing.assert_allclose(averaged_probabilities(logits), [[1 - expected, expected]], atol=2e-3)


def test_a_quantile_is_found_past_a_logarithm_that_has_reached_zero():
    """Most components are a spike at zero, where the search starts. The rest lie far below it."""
    logged = np.arange(10)[:, None, None] < 6
    mean, variance = np.where(logged, np.log(2.0**-52), -20.0), np.where(logged, 1e-4, 1)
    moments = Moments(mean, variance, 0 * mean, Warp(logged=logged, zero=-1.0))
    found = Predictive(moments, Link(np.zeros(1), np.ones(1))).quantiles(np.array([0.1]))
    assert found.item() == pytest.approx(stats.norm.ppf(0.25, -20))
