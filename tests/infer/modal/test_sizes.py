"""The sizes that the sums hold: their best values, and the doubt about them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from wc_bayes import WeightCaster
from wc_bayes.fitting.specifying import specify
from wc_bayes.fitting.steps import prepare
from wc_bayes.infer.modal.noise import fit_profile, profile_covariance
from wc_bayes.infer.modal.output import search_output
from wc_bayes.infer.modal.search.swing_sizes import SwingPosterior
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.swings import Swings

GENERATOR = np.random.default_rng(0)
DAYS = pd.DataFrame({"day": pd.date_range("2024", periods=500)})
Y = signal.lfilter([1], [1, -0.8], GENERATOR.standard_normal(500)) + GENERATOR.standard_normal(500)


def searched(X, y):
    training = prepare(WeightCaster(), X, y)
    return search_output(training, specify(WeightCaster(), training), 0).pilots[0]


@pytest.fixture(scope="module")
def pilot():
    return searched(DAYS, Y)


def test_the_swings_gradient_is_that_of_their_height(pilot):
    posterior = SwingPosterior(pilot, pilot.form)
    here = posterior.at(posterior.start.sizes + 0.7)
    moved = [posterior.at(sizes) for sizes in here.sizes + 1e-6 * np.eye(len(here.sizes))]
    np.testing.assert_allclose([(one.height - here.height) / 1e-6 for one in moved], here.gradient, atol=1e-3)
    np.testing.assert_allclose([(one.noise - here.noise) / 1e-6 for one in moved], here.noise_slopes, atol=1e-5)


def test_swings_that_dwarf_the_noise_find_their_way_back(pilot):
    swings = pilot.form.first(Swings)
    huge = replace(swings, sizes=swings.sizes * 20 / swings.sizes.max())
    posterior = SwingPosterior(pilot, pilot.form.swapping(swings, huge))
    assert posterior.having(posterior.best()).fading_sd == pytest.approx(swings.fading_sd, rel=0.35)


def test_the_doubt_about_a_profile_is_its_scatter_over_samples():
    position, generator = np.linspace(-0.5, 0.5, 200), np.random.default_rng(1)
    samples = np.exp(1.5 * position) * generator.standard_normal((200, 200))
    tilts = [fit_profile(position, errors, np.ones(200)) @ [-1, 0, 0, 0, 1] for errors in samples]
    ends = np.array([-1, 0, 0, 0, 1])
    assert np.sqrt(ends @ profile_covariance(position, samples[0], np.ones(200)) @ ends) == pytest.approx(
        np.std(tilts), rel=0.25
    )


def test_the_sizes_are_among_the_sites_and_fewer_rows_leave_more_doubt():
    x, noise = np.linspace(0, 1, 800), np.random.default_rng(2).standard_normal(800)
    spreads = []
    for every in (1, 16):
        model = WeightCaster().fit(x[::every, None], (20 * x + np.exp(x) * noise)[::every])
        spreads.append(float(model.to_arviz(300).posterior["dynamics"].sel(parameter="noise_slope").std()))
    # Least squares on the log sizes would have the sd sqrt(6 / rows), and the robust fit has 11/8 of that variance.
    assert spreads == pytest.approx([(8.25 / 800) ** 0.5, (8.25 / 50) ** 0.5], rel=0.3)


def test_a_sharp_week_is_found_beside_the_drifts_that_imitate_it():
    hours, generator = pd.date_range("2024-01-01", periods=1008, freq="h"), np.random.default_rng(3)
    closing = np.array([18, 16, 20, 17, 14, 12, 9])[hours.day_of_week]
    y = 10.0 * ((hours.hour >= 7) & (hours.hour < closing)) + signal.lfilter(
        [0.2], [1, -0.95], generator.standard_normal(1008)
    )
    (week,) = (one for one in searched(pd.DataFrame({"hour": hours}), y).form.all(Cycle) if one.clock == "week")
    assert week.harmonics.max() >= 45
