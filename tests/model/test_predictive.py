import numpy as np
import pytest
import scoringrules
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from wc_bayes.model.forecast import Moments
from wc_bayes.model.link import Link
from wc_bayes.model.predictive import Predictive, averaged_probabilities

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
PLAIN = Link(np.array([3.0]), np.array([2.0]))
POSITIVE = Link(np.array([-1.0]), np.array([2.0]), np.array([1.0]))


def mixture(seed, link=PLAIN, components=8):
    generator, shape = np.random.default_rng(seed), (components, 5, 1)
    return Predictive(Moments(generator.normal(size=shape), *generator.lognormal(-1, 1, (2, *shape))), link)


@seeded
@given(seed=st.integers(0, 1000), level=st.floats(1e-6, 1 - 1e-6), components=st.sampled_from([1, 2, 32]))
def test_quantiles_invert_the_cdf(seed, level, components):
    predictive = mixture(seed, components=components)
    np.testing.assert_allclose(predictive.cdf(predictive.quantiles(np.array([level]))[:, 0]), level, rtol=1e-7)


@seeded
@given(seed=st.integers(0, 1000))
def test_scores_match_scoringrules(seed):
    predictive, y = mixture(seed), np.array([-9.0, 1, 3, 6, 30])
    mean, curve, noise = (part[..., 0].T for part in predictive.moments)
    arguments = (y, 3 + 2 * mean, 2 * np.sqrt(curve + noise))
    np.testing.assert_allclose(predictive.crps(y[:, None])[:, 0], scoringrules.crps_mixnorm(*arguments), rtol=1e-4)
    np.testing.assert_allclose(predictive.log_density(y[:, None])[:, 0], -scoringrules.logs_mixnorm(*arguments))


@pytest.mark.parametrize("link", [PLAIN, POSITIVE])
def test_moments_and_crps_match_draws(link):
    predictive, generator = mixture(0, link), np.random.default_rng(1)
    mean, curve, noise = predictive.moments
    draws = link.restore(mean + np.sqrt(curve + noise) * generator.standard_normal((20_000, *mean.shape)))
    draws, summary, y = draws.reshape(-1, 5), predictive.summary()[:, 0], np.array([0.0, 0.1, 1, 2, 5])
    np.testing.assert_allclose(summary[:, 0], draws.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(summary[:, 1:].sum(axis=1), draws.var(axis=0), rtol=0.04)
    crps = np.abs(draws - y).mean(axis=0) - np.abs(draws - generator.permutation(draws)).mean(axis=0) / 2
    np.testing.assert_allclose(predictive.crps(y[:, None])[:, 0], crps, rtol=0.03)


def test_a_positive_density_and_its_mass_at_zero_add_up_to_one():
    predictive = mixture(0, POSITIVE)
    density = integrate.quad_vec(lambda y: np.exp(predictive.log_density(np.full((5, 1), y))), 0, 60)[0]
    np.testing.assert_allclose(density + np.exp(predictive.log_density(np.zeros((5, 1)))), 1, rtol=1e-6)


@seeded
@given(y=st.floats(0, 1e9))
def test_the_positive_link_round_trips(y):
    assert POSITIVE.restore(POSITIVE.standardise(np.array([y])))[0] == pytest.approx(y, abs=1e-12)


def test_class_probabilities_are_averaged_over_the_logit():
    logits = Moments(np.full((32, 1, 1), 2.0), np.full((32, 1, 1), 9.0), np.zeros(1))
    expected = stats.norm(2, 3).expect(special.expit)
    np.testing.assert_allclose(averaged_probabilities(logits), [[1 - expected, expected]], atol=2e-3)
