"""The mean and the sd describe the distribution that the quantiles and the paths do, and no rare draw carries them."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster
from wc_bayes.model.forecast import Moments
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.winsorising import FAR_LIMIT, LIMIT, Winsoriser, centre_and_distance

FAR = [[24.0]]


def short_line(seed):
    x = np.linspace(2, 12, 22)
    return x[:, None], 3 + 0.8 * x + np.random.default_rng(seed).normal(0, 0.5, 22)


@pytest.mark.parametrize("data", range(2))
def test_the_mean_and_the_sd_are_steady_from_seed_to_seed(data):
    fits = [WeightCaster(random_state=seed).fit(*short_line(data)) for seed in range(5)]
    means, sds = np.array([model.predict(FAR, return_std=True) for model in fits])[..., 0].T
    assert np.ptp(means) < sds.min() / 2 and sds.max() < 1.5 * sds.min()
    median, (x, y) = fits[0].predict_quantiles(FAR, [0.5]).item(), short_line(data)
    assert means == pytest.approx(median, abs=sds.min() / 2) and median == pytest.approx(3 + 0.8 * 24, abs=2.5)
    # Rows that bend by chance rightly move the mean from the least-squares line, whose error is 0.6, to the parabola.
    low, high = sorted(np.polyval(np.polyfit(x[:, 0], y, degree), 24) for degree in (1, 2))
    assert (low - 0.6 < means).all() and (means < max(low + 0.6, (low + high) / 2)).all()


def test_the_moments_are_those_of_the_paths_and_not_the_median():
    x = np.arange(1.0, 21)
    y = np.exp(0.15 * x + np.random.default_rng(0).normal(0, 0.4, 20))
    model = WeightCaster().fit(x[:, None], y)
    frame, paths = model.predict_frame([[28.0]]).iloc[0], model.sample([[28.0]], 20_000)
    assert [paths.mean(), np.median(paths)] == pytest.approx([frame["mean"], frame["median"]], rel=0.03)
    assert paths.std() == pytest.approx(frame["std"], rel=0.1) and frame["mean"] > 1.03 * frame["median"]


def test_far_along_a_skewed_input_nothing_explodes():
    generator = np.random.default_rng(4)
    x = pd.DataFrame({"size": generator.lognormal(1, 1.2, 600), "age": generator.uniform(20, 60, 600)})
    y, seen = 0.3 * x["size"] * generator.lognormal(0, 0.7, 600), x["size"] < 5
    frame = WeightCaster().fit(x[seen], y[seen]).predict_frame(x[~seen])
    assert frame[["mean", "upper"]].to_numpy().max() < 30 * y.max()


def test_a_wild_draw_is_pulled_in_past_the_data_only():
    mean = np.tile(np.r_[np.linspace(-1, 1, 63), 1e9][:, None, None], (1, 2, 1))
    free = Moments(mean, 0 * mean, 0 * mean + 1, Warp())
    found = Winsoriser.of(free, np.array([0.0, 1.0]), (LIMIT, LIMIT)).applied(free).mean[..., 0]
    np.testing.assert_array_equal(found[:, 0], mean[:, 0, 0])
    assert 3 < found[-1, 1] < 10 and np.abs(found[:-1, 1] - found[:-1, 0]).max() < 0.01


def test_the_limit_is_shorter_where_the_draws_are_far_apart():
    mean = np.r_[np.linspace(-1, 1, 63), 1e9][:, None, None] * np.array([[0.1], [100.0]])
    free = Moments(mean, 0 * mean, 0 * mean + 1e-4)
    distance = centre_and_distance(free, np.full(64, 1 / 64))[1]
    farthest = Winsoriser.of(free, np.ones(2), (LIMIT, FAR_LIMIT)).applied(free).mean[-1] / distance
    assert farthest.ravel() == pytest.approx([LIMIT, FAR_LIMIT], rel=0.03)
