"""A draw of the sizes that the sums hold forecasts as a form with those sizes does."""

from dataclasses import replace

import numpy as np
import pytest

from wc_bayes.model.modal.algebra import steady_factor
from wc_bayes.model.modal.parts.swings import Swings
from wc_bayes.model.modal.parts.units import LEVELS, Units


def doubting(example, shares):
    """With one more dynamic, drawn at 1, which adds these shares. Also the factors that this makes."""
    regression, ensemble, size = example.regression, example.ensemble, len(example.standard)
    regression = replace(regression, form=replace(regression.form, doubt=shares[:, None]))
    mean, sd = np.insert(ensemble.mean, size, 0, axis=1), np.insert(ensemble.sd, size, 1, axis=1)
    ensemble = replace(ensemble, regressions=(regression,), mean=mean, sd=sd)
    return example._replace(ensemble=ensemble, standard=np.append(example.standard, 1)), abs(1 + shares) / np.hypot(
        1, shares
    )


def test_the_noise_is_resized_at_its_knots(make):
    plain = make()
    example, factors = doubting(plain, np.array([0.3, 0.1, 0, -0.1, -0.4]))
    before, after = (one.forecaster().components(plain.points(np.linspace(-0.5, 0.5, 5))) for one in (plain, example))
    np.testing.assert_allclose(after.noise[0, :, 0], before.noise[0, :, 0] * factors**2)
    np.testing.assert_allclose(after.mean, before.mean)


def test_each_swing_to_come_is_resized(make):
    plain = make("swings")
    example, factors = doubting(plain, np.r_[np.zeros(5), 0.5, -0.3, -2.5])
    before, after = (one.forecaster().components(plain.points([0.5 + 10 / 64])) for one in (plain, example))
    swings = plain.form.first(Swings)
    gathered = np.array([-np.expm1(-20 * rate) / (2 * rate) if rate else 10 for rate in swings.rates])
    added = before.noise.item() * np.sum((factors[5:] ** 2 - 1) * swings.sizes**2 * gathered)
    assert after.curve.item() == pytest.approx(before.curve.item() + added)


def test_a_new_unit_is_resized_in_each_way_that_units_differ_and_an_old_one_is_not(make):
    plain, draws = make("units"), 20_000
    example, factors = doubting(plain, np.r_[np.zeros(5), 0.5, -0.6, 1.5, -0.3, -0.3])
    units, at = plain.form.first(Units), plain.points([0.3, 0.3, 1.2, 1.2], unit=[0, 4, 0, 4])
    resized = units.spread._make([*units.spread.sds * factors[5:], *units.spread[5:]])
    old, new = (np.sum(one.factor(plain.form.noise)[LEVELS][5] ** 2) for one in (units, replace(units, spread=resized)))
    before, after = (one.forecaster().components(at) for one in (plain, example))
    np.testing.assert_allclose(
        (after.curve - before.curve)[0, :2, 0], [0, before.noise[0, 1, 0] * (new - old)], atol=1e-9
    )
    paths = example.forecaster().paths(at, draws, np.random.default_rng(0)).mean
    np.testing.assert_allclose(paths.var(axis=0), after.curve[0], rtol=4 * (2 / draws) ** 0.5)


def test_the_factors_keep_the_mean_square(make):
    form = doubting(make(), np.array([0.1, 0.3, 0.6, 1, 2]))[0].form
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    factors = form.resized(np.tile(nodes[:, None], len(form.priors)))[0]
    np.testing.assert_allclose(np.average(factors**2, axis=0, weights=weights), 1)


def test_rounding_does_not_change_the_draw_of_a_clocks_rates():
    generator = np.random.default_rng(0)
    root = generator.standard_normal((5, 5)) * np.geomspace(1e-3, 10, 5)[:, None]
    covariances = root @ root.T * (1 + 1e-15 * generator.standard_normal((20, 5, 1)) * np.eye(5))
    factors = steady_factor(covariances)
    np.testing.assert_allclose(factors @ factors.mT, covariances, rtol=1e-9)
    np.testing.assert_allclose(factors, factors[[0] * 20], rtol=1e-9)
