import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from wc_bayes.model.rings import even_steps, interpolation, ring_index
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.scaling import choose_scaling
from wc_bayes.tables.sources import source_of

X = np.random.default_rng(0).normal(size=(50, 3)) @ [[1, 2, 0], [0, 1, 0], [0, 3, 50]]


def scaling(anchor, metric):
    return choose_scaling(survey_rows(source_of(X, X[:, 0], classes=False), classes=False), anchor, metric, modal=False)


@pytest.mark.parametrize(
    ("metric", "theirs"),
    [("euclidean", {}), ("manhattan", {"metric": "cityblock"}), ("chebyshev", {"metric": "chebyshev"})]
    + [("mahalanobis", {"metric": "mahalanobis", "VI": np.linalg.inv(np.cov(X.T, ddof=0))})]
    + [(lambda x, anchor: ((x - anchor) ** 2).sum(axis=1), {"metric": "sqeuclidean"})],
)
@pytest.mark.parametrize(
    ("anchor", "point"),
    [("mean", X.mean(axis=0)), ("min", X.min(axis=0)), ("max", X.max(axis=0)), ([1, 2, 3], [1, 2, 3])],
)
def test_distances_match_scipy(metric, theirs, anchor, point):
    np.testing.assert_allclose(scaling(anchor, metric).distance(X), cdist(X, [point], **theirs)[:, 0])


def test_bad_anchors_and_metrics_are_refused():
    for anchor in ("middle", [1, 2], [1, 2, np.nan]):
        with pytest.raises(ValueError, match="anchor must be"):
            scaling(anchor, None)
    with pytest.raises(ValueError, match="one finite distance"):
        scaling("mean", lambda x, anchor: x - anchor)


def test_rings_have_equal_width_and_the_farthest_row_closes_the_last():
    assert ring_index(np.array([-0.5, -0.26, -0.24, 0.5, 0.51, 1.5]), 4).tolist() == [0, 0, 1, 3, 4, 8]


def test_even_spacing_allows_months_and_gaps():
    months = pd.date_range("2000-01-01", periods=101, freq="MS").to_julian_date().to_numpy()
    assert even_steps(np.delete((months - months[0]) / np.ptp(months), [7, 8, 50])) == 100
    assert even_steps(np.random.default_rng(0).random(100)) is None


def test_interpolation_is_exact_for_a_cubic():
    position = np.linspace(0, 7, 50)
    nodes = np.array([0, 2, 3.5, 4.5, 5.5, 6, 6.5, 7])
    nearest, weights = interpolation(position, nodes)
    np.testing.assert_allclose((weights * (nodes[nearest] - 2) ** 3).sum(axis=1), (position - 2) ** 3, atol=1e-12)
