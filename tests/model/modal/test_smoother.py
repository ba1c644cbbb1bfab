"""The smoother of the autoregressive terms, against a dense Gaussian."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from wc_bayes.model.modal.smoother import STRETCH, Autoregression, Smoother


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(count=st.integers(2, 3 * STRETCH + 1), terms=st.integers(1, 4), seed=st.integers(0, 100))
def test_the_smoother_is_the_dense_conditional(count, terms, seed):
    generator, rates = np.random.default_rng(seed), np.array([0.5, 0, 0.1, 0.02])[:terms]
    times, sds = np.cumsum(generator.integers(1, 4, count)), generator.lognormal(-1, 1, terms)
    precision = generator.random(count) * (generator.random(count) > 0.2)
    sums = precision[:, None] * generator.standard_normal((count, 3))
    apart, walked = np.abs(times[:, None] - times), np.minimum(times[:, None], times) - times[0] + 1
    kernels = [
        sd**2 * (np.exp(-rate * apart) / (2 * rate) if rate else walked) for rate, sd in zip(rates, sds, strict=True)
    ]
    added, prior = np.tile(np.eye(count), terms), block_diag(*kernels)
    covariance = np.linalg.inv(np.linalg.inv(prior) + added.T * precision @ added)
    means = (covariance @ added.T @ sums).reshape(terms, count, -1).swapaxes(0, 1)

    smoother = Smoother(Autoregression.between(times, rates, sds), precision)
    for found, expected in (
        (smoother.means_at(count // 2, sums), means[count // 2]),
        (smoother.fitted(sums), means.sum(axis=1)),
        (smoother.explained(sums), sums.T @ means.sum(axis=1)),
        (smoother.covariances, np.einsum("itjt->tij", covariance.reshape(terms, count, terms, count))),
        (smoother.log_determinant, np.linalg.slogdet(np.eye(count) + sum(kernels) * precision)[1]),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
