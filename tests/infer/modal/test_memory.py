import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from wc_bayes.infer.modal.memory import Memory


def arma(kept, undone, count, seed=0):
    return signal.lfilter([1, -undone], [1, -kept], np.random.default_rng(seed).normal(size=count))


@pytest.mark.parametrize(("kept", "undone"), [(0.7, 0), (0.9, 0.5), (1, 0), (1, 0.6)])
def test_the_memory_of_simulated_errors_is_found(kept, undone):
    found = Memory.of(arma(kept, undone, 5000))
    assert (found.kept, found.undone) == pytest.approx((kept, undone), abs=0.06)


def test_white_and_alternating_errors_gain_next_to_nothing():
    assert max(Memory.of(arma(kept, 0, 500, seed)).nats for kept in (0, -0.6) for seed in range(10)) < np.log(500)


@pytest.mark.parametrize(("kept", "undone"), [(0, 0), (0.7, 0), (0.9, 0.5)])
def test_the_span_is_the_sum_of_the_autocorrelations(kept, undone):
    impulse = signal.lfilter([1, -undone], [1, -kept], np.eye(1, 1000)[0])
    assert Memory(kept, undone, 0).span == pytest.approx(impulse.sum() ** 2 / (impulse @ impulse))


@given(st.one_of(st.floats(0.1, 0.99), st.just(1.0)), st.floats(0.05, 1), st.integers(0, 100))
def test_whitening_uneven_rows_gives_the_dense_gaussian_density(kept, white, seed):
    generator, undone = np.random.default_rng(seed), kept * white
    u, values = np.sort(generator.uniform(size=12)), generator.normal(size=12)
    # In mean gaps since the swing began, one gap before the first row.
    time = 1 + (u - u[0]) / np.diff(u).mean()
    shared = np.minimum.outer(time, time)
    swing = shared if kept == 1 else kept ** np.abs(time[:, None] - time) * (1 - kept ** (2 * shared)) / (1 - kept**2)
    covariance = (1 + undone**2 - white * (1 + kept**2)) * swing + white * np.eye(12)
    innovations, variances = Memory(kept, undone, 0).whiten(values[:, None], u)
    found = stats.norm.logpdf(innovations[:, 0], scale=np.sqrt(variances)).sum()
    assert found == pytest.approx(stats.multivariate_normal.logpdf(values, cov=covariance))
