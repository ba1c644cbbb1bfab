"""The setting `monotone`."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.isotonic import IsotonicRegression

from wc_bayes import FitWarning, WeightCaster, WeightCasterClassifier, load
from wc_bayes.cli.entry import main
from wc_bayes.model.forecast import Moments
from wc_bayes.model.monotone import Monotone
from wc_bayes.model.rings import Points

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"t": np.sort(RANDOM.uniform(0, 10, 40))})
Y = 5 * np.tanh(X["t"] / 2) + RANDOM.normal(0, 0.1, 40)
GRID = pd.DataFrame({"t": np.linspace(-3, 30, 300)})
RISING = Monotone(np.ones(1, int), np.zeros((1, 2)), np.zeros(1))
STATISTICS = ["mean", "lower", "median", "upper"]


def points(u):
    return Points(np.array(u, float)[:, None], np.zeros((len(u), 0)))


def gaussians(mean, sd):
    def free(rows):
        u = np.tile(rows.u, (64, 1, 1))
        return Moments(mean(u), sd(u) ** 2, 0 * u + 1e-12)

    return free


@pytest.fixture(scope="module")
def model():
    return WeightCaster(monotone="increasing").fit(X, Y)


def test_a_path_becomes_its_isotonic_regression():
    grid = RISING.grid(points(u := np.linspace(-0.5, 1, 7)), 3)
    nodes = grid.points.u[:, 0]
    drawn, variance = np.random.default_rng(1).normal(nodes, 1, (3, len(nodes))), 1 + nodes**2
    free = Moments(0 * variance[None, :, None], variance[None, :, None], np.zeros((1, 1, 1)))
    found = grid.projected(Moments(drawn[..., None], np.zeros((1, 1, 1)), np.ones((1, 1, 1))), free).mean[..., 0]
    expected = [IsotonicRegression().fit(nodes, one, sample_weight=1 / variance).predict(u) for one in drawn]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_what_already_rises_keeps_its_distribution_and_what_would_fall_is_held():
    def sd(u):
        return np.maximum(u - 0.5, 0)

    steep, flat = (RISING.moments(points([0.2, 1.5]), gaussians(lambda u, k=k: k * u, sd)) for k in (10, 0))
    np.testing.assert_allclose(steep.mean.mean(axis=0)[:, 0], [2, 15], atol=1e-9)
    assert steep.mean[:, 1].var() + steep.curve[:, 1].mean() == pytest.approx(1, rel=0.01)
    # That of a normal that is censored at zero, less the share of its sd that the curves keep around them.
    assert flat.mean[:, 1].mean() == pytest.approx(stats.norm.pdf(0) * np.sqrt(1 - 0.25**2), rel=0.01)


def test_means_quantiles_and_paths_keep_to_it(model):
    free = WeightCaster().fit(X, Y).predict_frame(GRID)
    assert free["lower"].diff().min() < -1e-3
    frame, paths = model.predict_frame(GRID), model.sample(GRID, 200, noise=False)
    assert frame[STATISTICS].diff().min().min() > -1e-8 and np.diff(paths).min() >= 0
    assert model.summary().loc["slope[t]", "lower"] >= 0
    inside = GRID["t"].between(1, 9)
    np.testing.assert_allclose(frame["mean"][inside], free["mean"][inside], atol=0.05)


def test_paths_densities_and_the_linearised_gaussian_agree_with_the_quantiles(model):
    rows = pd.DataFrame({"t": [5.0, 12, 20]})
    frame = model.predict_frame(rows)
    drawn = np.quantile(model.sample(rows, 4000), [0.05, 0.5, 0.95], axis=0).T
    assert (np.abs(drawn - frame[STATISTICS[1:]]).max(axis=1) < 0.12 * (frame["upper"] - frame["lower"])).all()
    matched = model.predict_frame(rows, method="linearised")
    np.testing.assert_allclose(matched[["mean", "std"]], frame[["mean", "std"]], rtol=0.02)
    np.testing.assert_allclose(model.predict_covariance(rows)[:, 0, 0], matched["std"] ** 2, rtol=1e-6)
    ahead = model.to_arviz(50, rows).predictions["y"].to_numpy()[0]
    assert np.diff(ahead).min() > -6 * np.sqrt(2) * 0.1


def test_a_row_does_not_depend_on_the_others_and_is_saved(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    alone = load(path).predict_frame(GRID.iloc[[150]])
    pd.testing.assert_frame_equal(alone, model.predict_frame(GRID).iloc[[150]], rtol=1e-7)


def test_each_unit_and_each_named_input_keeps_to_its_own_direction():
    random = np.random.default_rng(2)
    table = pd.DataFrame({"t": np.tile(np.arange(12.0), 6), "load": random.uniform(1, 3, 72)})
    table["pump"] = np.repeat(list("abcdef"), 12)
    y = 10 - np.tanh(table["t"] / 3) * np.repeat(random.uniform(2, 4, 6), 12) + 0.1 * table["load"]
    model = WeightCaster(monotone={"t": "decreasing", "load": "increasing"}).fit(table, y + random.normal(0, 0.1, 72))
    asked = pd.MultiIndex.from_product([["a", "new"], np.linspace(0, 30, 9), np.linspace(0, 6, 5)])
    asked = asked.to_frame(index=False, name=["pump", "t", "load"])
    for values in (model.predict(asked)[None], model.sample(asked, 20, noise=False)):
        values = values.reshape(-1, 2, 9, 5)
        assert np.diff(values, axis=2).max() < 1e-9 and np.diff(values, axis=3).min() > -1e-9


def test_dates_targets_on_different_rows_dask_and_the_command_line(tmp_path, capsys):
    table = pd.DataFrame({"day": pd.Timestamp("2024") + pd.to_timedelta(np.arange(40), "D"), "a": -Y, "b": -2 * Y})
    table.loc[30:, "b"] = np.nan
    frame = dask.dataframe.from_pandas(table, npartitions=2)
    ahead = WeightCaster(monotone="decreasing").fit(frame[["day"]], frame[["a", "b"]]).forecast(60)
    assert ahead[[(name, "upper") for name in "ab"]].diff().max().max() < 1e-8
    table.to_csv(data := tmp_path / "data.csv", index=False)
    fit = ["fit", str(data), "--target", "a", "--input", "day", "--out", str(saved := tmp_path / "model.npz")]
    assert main([*fit, "--set", 'monotone={day="decreasing"}']) == 0
    assert load(saved).forecast(60)["upper"].diff().max() < 1e-8


def test_rows_that_go_the_other_way_are_reported():
    with pytest.warns(FitWarning, match="go against monotone along 't'"):
        WeightCaster(monotone="decreasing").fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotone": "up"}, 'must be "increasing", "decreasing", or a dict'),
        ({"monotone": {"t": 1}}, "or a dict of those"),
        ({"monotone": {"time": "increasing"}}, "'time'"),
        ({"monotone": "increasing", "periods": [3]}, "has no periods or holidays"),
        ({"monotone": "increasing", "metric": "euclidean"}, "radial rings"),
        ({"monotone": "increasing", "recurrence": "matrix"}, 'needs recurrence="modal"'),
    ],
)
def test_what_cannot_be_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(**settings).fit(X, Y)


def test_a_classifier_refuses_it():
    with pytest.raises(ValueError, match="binomial"):
        WeightCasterClassifier(monotone="increasing").fit(X, Y > 3)
