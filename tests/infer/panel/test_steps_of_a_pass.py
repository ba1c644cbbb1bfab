"""Each step of a pass over a panel's series, against dense algebra or SciPy."""

import numpy as np
import pytest
from scipy import linalg, stats

from wc_bayes.infer.panel import by_series, groups
from wc_bayes.infer.panel.batches import Batch, Common, solve_batch, sum_batch
from wc_bayes.infer.panel.changes import best_changes
from wc_bayes.infer.panel.readings import truncated_moments
from wc_bayes.model.modal.priors import COEFFICIENT_SD, Normal

COUNT, RINGS = 3, 30
T = np.arange(RINGS)
KERNELS = np.array([np.ones((RINGS, RINGS)), np.minimum.outer(T, T) / RINGS, np.eye(RINGS)])
COMMON = Common(KERNELS, 2, np.array([3, 3]), None, None, None)


@pytest.fixture
def batch():
    """The second series has a step, and each lacks some rings."""
    generator = np.random.default_rng(0)
    scales, seen = generator.uniform(0.3, 1, (COUNT, 4)), generator.random((COUNT, RINGS)) < 0.8
    return Batch(
        scales=scales,
        multiple=generator.uniform(0.5, 2, COUNT),
        gain=generator.uniform(0.5, 2, COUNT),
        values=generator.standard_normal((COUNT, RINGS)) * seen,
        precision=seen / scales[:, [2]] ** 2,
        noise=seen * scales[:, [2]] ** 2,
        columns=generator.standard_normal((COUNT, RINGS, 2)) * seen[..., None],
        steps=np.array([[RINGS], [12], [RINGS]]),
        group_weights=np.zeros((COUNT, 0)),
        rivals=np.zeros((COUNT, RINGS, 0)),
    )


def joint(batch, scales):
    """The values of all the series, their covariance given what they share, and its columns."""
    seen, covariances, columns = batch.precision > 0, [], []
    for own, drivers, step, multiple, gain in zip(scales, batch.columns, batch.steps, batch.multiple, batch.gain):  # noqa: B905
        after = COEFFICIENT_SD * (step <= T)
        covariances.append(np.tensordot(own**2, [*KERNELS, drivers @ drivers.T], 1) + np.outer(after, after))
        columns.append(np.c_[multiple * np.eye(RINGS), gain * drivers])
    kept = seen.ravel()
    return batch.values[seen], linalg.block_diag(*covariances)[np.ix_(kept, kept)], np.vstack(columns)[kept]


def test_what_the_series_say_of_the_shared_curve(batch):
    (values, covariance, columns), found = joint(batch, batch.scales), sum_batch(COMMON, batch)
    np.testing.assert_allclose(found.precision, columns.T @ np.linalg.solve(covariance, columns), atol=1e-9)
    np.testing.assert_allclose(found.pull, columns.T @ np.linalg.solve(covariance, values), atol=1e-9)


def test_the_gradient_is_that_of_the_whole_panels_likelihood(batch):
    prior, summed = linalg.block_diag(0.9 ** np.abs(T[:, None] - T), np.eye(2)), sum_batch(COMMON, batch)
    posterior = np.linalg.inv(np.linalg.inv(prior) + summed.precision)
    found = solve_batch(COMMON._replace(mean=posterior @ summed.pull, root=np.linalg.cholesky(posterior)), batch)

    def log_likelihood(change):
        values, covariance, columns = joint(batch, batch.scales * np.exp(change))
        return stats.multivariate_normal(cov=covariance + columns @ prior @ columns.T).logpdf(values)

    steps = 1e-5 * np.eye(batch.scales.size).reshape(-1, *batch.scales.shape)
    expected = [(log_likelihood(step) - log_likelihood(-step)) / 2e-5 for step in steps]
    np.testing.assert_allclose((found.explained - found.freedom).ravel(), expected, atol=1e-5)


def test_a_ring_is_left_out_exactly(batch):
    (values, covariance, _), found = joint(batch, batch.scales), solve_batch(COMMON, batch)
    expected = values[0] - covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], values[1:])
    ring = np.flatnonzero(batch.precision[0])[0]
    assert found.pulls[0, ring] / found.diagonal[0, ring] == pytest.approx(expected)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, -1), (0.2, 0.9), (-3, 0.5), (7, np.inf), (-9, -8.5)])
def test_moments_between_two_ends(low, high):
    found = truncated_moments(np.array([low]), np.array([high]))
    np.testing.assert_allclose(np.ravel(found), stats.truncnorm(low, high).stats(), rtol=1e-6)


def test_crossed_groups_are_those_of_the_mixed_model_equations(monkeypatch):
    monkeypatch.setattr(groups, "STEPS", 0)
    monkeypatch.setattr(groups, "ROUNDS", 200)
    generator, sds = np.random.default_rng(0), np.array([0.7, 2])
    members, y = [generator.integers(0, count, 40) for count in (4, 6)], generator.normal(3, 2, 40)
    first = [groups.Effects.none(member, np.log([sd]), 1) for member, sd in zip(members, sds, strict=True)]
    found, common = groups.backfitted(first, np.ones((40, 1, 1)), y[:, None], np.zeros(1, int), Normal(0, 1))
    design = np.c_[np.ones(40), np.eye(4)[members[0]], np.eye(6)[members[1]]]
    expected = np.linalg.solve(design.T @ design + np.diag(np.repeat([0, *sds**-2], [1, 4, 6])), design.T @ y)
    np.testing.assert_allclose(np.r_[common, found[0].means[:, 0], found[1].means[:, 0]], expected, atol=1e-3)


def test_the_correlation_within_groups_is_recovered():
    generator, (store, item) = np.random.default_rng(0), np.divmod(np.arange(200), 10)
    walk = np.minimum.outer(t := np.arange(1, 61), t) / 10

    def errors(member, share):
        shocks = np.sqrt(share) * generator.standard_normal((20, 60))[member]
        return shocks + np.sqrt(1 - share) * generator.standard_normal((200, 60))

    values, inverse = (
        errors(store, 0.5) @ np.linalg.cholesky(walk).T + errors(item, 0.6),
        np.linalg.inv(walk + np.eye(60)),
    )
    found = groups.correlations([store, item], values @ inverse, np.array([walk, np.eye(60)]), inverse)
    np.testing.assert_allclose(found, [[0.5, 0], [0, 0.6]], atol=0.15)


def test_quantiles_by_series():
    generator = np.random.default_rng(0)
    codes, values = generator.choice([0, 1, 3], 50), generator.standard_normal(50)
    expected = [np.quantile(values[codes == at], [0, 0.3, 1], method="nearest") for at in (0, 1, 3)]
    np.testing.assert_array_equal(by_series.quantiles(codes, values, 4, [0, 0.3, 1]).T, np.insert(expected, 2, 0, 0))


@pytest.mark.parametrize(("start", "stop"), [(11, 14), (27, 30), (0, 3)])
def test_a_run_gains_what_generalised_least_squares_says(start, stop):
    inverse, box = np.linalg.inv(0.3 * KERNELS[1] + np.eye(RINGS) + 25), 1.0 * ((start <= T) & (stop > T))
    pulls = inverse @ (np.random.default_rng(0).standard_normal(RINGS) + 12 * box)
    found = best_changes(inverse[None], pulls[None], np.ones((1, RINGS), bool))
    assert found.run.tolist() == [[start, stop]]
    assert found.run_gain.item() == pytest.approx((box @ pulls) ** 2 / (box @ inverse @ box) / 2)
    after = 1.0 * (found.step <= T)
    assert found.step_gain.item() == pytest.approx((after @ pulls) ** 2 / (after @ inverse @ after) / 2)
