"""The sds at which the rows are summed: their estimates, and how uncertain those are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from wc_bayes import WeightCaster
from wc_bayes.fitting.specifying import specify
from wc_bayes.fitting.steps import prepare
from wc_bayes.infer.modal.noise import fit_profile, profile_factor
from wc_bayes.infer.modal.output import search_output

GENERATOR = np.random.default_rng(0)
DAYS = pd.DataFrame({"day": pd.date_range("2024", periods=500)})
Y = signal.lfilter([1], [1, -0.8], GENERATOR.standard_normal(500)) + GENERATOR.standard_normal(500)


def searched(X, y):
    training = prepare(WeightCaster(), X, y)
    return search_output(training, specify(WeightCaster(), training), 0).fits[0]


def test_autoregressive_terms_that_dwarf_the_noise_find_their_way_back():
    def stationary_sd(terms):
        return np.sqrt(np.sum(terms.scales[:-1] ** 2 / terms.rates[:-1]) / 2)

    terms = (fit := searched(DAYS, Y)).form.autoregressive
    huge = fit.refit(replace(fit.form, autoregressive=replace(terms, scales=terms.scales * 20 / terms.scales.max())))
    assert stationary_sd(huge.refit(local=True).form.autoregressive) == pytest.approx(stationary_sd(terms), rel=0.35)


def test_the_uncertainty_of_a_profile_is_its_scatter_over_samples():
    position, generator = np.linspace(-0.5, 0.5, 200), np.random.default_rng(1)
    samples = np.exp(1.5 * position) * generator.standard_normal((200, 200))
    tilts = [fit_profile(position, errors, np.ones(200)) @ [-1, 0, 0, 0, 1] for errors in samples]
    ends = np.array([-1, 0, 0, 0, 1])
    assert np.linalg.norm(ends @ profile_factor(position, samples[0], np.ones(200))) == pytest.approx(
        np.std(tilts), rel=0.25
    )


def test_fewer_rows_leave_the_profile_more_uncertain():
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
    (week,) = (one for one in searched(pd.DataFrame({"hour": hours}), y).form.cycles if one.clock == "week")
    assert week.harmonics.max() >= 45
