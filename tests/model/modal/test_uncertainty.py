"""A draw of the sds at which the rows were summed forecasts as a form with those sds does."""

from dataclasses import replace

import numpy as np
import pytest

from wc_bayes.model.modal.parts.pace import Pace


def uncertain(example, shares, normal=1.0):
    """With one more normal, which adds these shares. Also the factors that this makes when it is 1."""
    regression = replace(example.regression, form=replace(example.regression.form, uncertainty=shares[:, None]))
    ensemble, normals = replace(example.ensemble, regressions=(regression,)), np.append(example.normals, normal)
    return example._replace(ensemble=ensemble, normals=normals), abs(1 + shares) / np.hypot(1, shares)


def test_the_noise_is_resized_at_its_knots(make):
    plain = make()
    example, factors = uncertain(plain, np.array([0.3, 0.1, 0, -0.1, -0.4]))
    before, after = (one.forecaster().components(plain.points(np.linspace(-0.5, 0.5, 5))) for one in (plain, example))
    np.testing.assert_allclose(after.noise[0, :, 0], before.noise[0, :, 0] * factors**2)
    np.testing.assert_allclose(after.mean, before.mean)


def test_each_autoregressive_term_to_come_is_resized(make):
    plain = make("autoregressive")
    example, factors = uncertain(plain, np.r_[np.zeros(5), 0.5, -0.3, -2.5])
    before, after = (one.forecaster().components(plain.points([0.5 + 10 / 64])) for one in (plain, example))
    terms = plain.form.autoregressive
    gathered = np.array([-np.expm1(-20 * rate) / (2 * rate) if rate else 10 for rate in terms.rates])
    added = before.noise.item() * np.sum((factors[5:] ** 2 - 1) * terms.scales**2 * gathered)
    assert after.curve.item() == pytest.approx(before.curve.item() + added)


def test_a_new_unit_is_resized_in_each_way_that_units_differ_and_an_old_one_is_not(make):
    plain, draws = make("units"), 20_000
    example, factors = uncertain(plain, np.r_[np.zeros(5), 0.5, -0.6, 1.5, -0.3, 0.4])
    units, at = plain.form.per_unit, plain.points([0.3, 0.3, 1.2, 1.2], unit=[0, 4, 0, 4])
    columns = units.touched(at)[1][1]
    variances = columns @ units.kernels(plain.form.noise.innovation_profile) @ columns * units.scales**2
    old, new = variances.sum(), variances @ factors[5:] ** 2
    before, after = (one.forecaster().components(at) for one in (plain, example))
    np.testing.assert_allclose(
        (after.curve - before.curve)[0, :2, 0], [0, before.noise[0, 1, 0] * (new - old)], atol=1e-9
    )
    paths = example.forecaster().paths(at, draws, np.random.default_rng(0)).mean
    np.testing.assert_allclose(paths.var(axis=0), after.curve[0], rtol=4 * (2 / draws) ** 0.5)


def test_the_factors_keep_the_mean_square(make):
    plain, (nodes, weights) = make(), np.polynomial.hermite_e.hermegauss(5)
    at = plain.points(np.linspace(-0.5, 0.5, 5))
    examples = (uncertain(plain, np.array([0.1, 0.3, 0.6, 1, 2]), node)[0] for node in nodes)
    noise = [example.forecaster().components(at).noise for example in examples]
    np.testing.assert_allclose(np.average(noise, axis=0, weights=weights), plain.forecaster().components(at).noise)


def test_rounding_does_not_change_the_draw_of_a_clocks_rates():
    generator = np.random.default_rng(0)
    root = generator.standard_normal((5, 5)) * np.geomspace(1e-3, 10, 5)[:, None]
    covariances = root @ root.T * (1 + 1e-15 * generator.standard_normal((20, 5, 1)) * np.eye(5))
    drawn = (Pace(None, None, None, None).drawn(0, covariances, np.tile(normal, (20, 1))) for normal in np.eye(5))
    factors = np.stack(list(drawn), axis=-1)
    np.testing.assert_allclose(factors @ factors.mT, covariances, rtol=1e-9)
    np.testing.assert_allclose(factors, factors[[0] * 20], rtol=1e-9)
