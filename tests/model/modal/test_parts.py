"""The contract that every part keeps. `example` runs over all the parts and trends."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from wc_bayes.infer.modal.mode import derivatives
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Drift
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.per_group import PerGroup
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.rings import Points, add_fields
from wc_bayes.schema import Place
from wc_bayes.storage.modal import PART

# Inside the data, and past both ends. A driver is past both of its own too.
U, DRIVER = np.array([0.125, 0.421875, -0.25, 0.75, 1.5, 2.5, -0.875]), np.array([0, 0.25, 0.9, -0.5, -1.2, 0.5, 0])


def joined(first, second):
    return Points(
        *(None if one is None else np.concatenate([one, other]) for one, other in zip(first, second, strict=True))
    )


def local_covariance(example, at):
    """Over the noise's variance, written down from the local block's definition."""
    form, found = example.form, np.zeros((len(at.u), len(at.u)))
    if units := form.per_unit:
        scales = iter(units.scales)
        for part in units.parts:
            kernels, own = part.kernels(form.noise.innovation_profile), part.columns(at)
            found += (
                own
                @ sum(next(scales) ** 2 * kernels[name] for name in part.priors)
                @ own.T
                * (at.unit[:, None] == at.unit)
            )
    if terms := form.autoregressive:
        time = (at.u[:, 0] + 0.5) / terms.step
        apart = np.abs(time[:, None] - time)
        walked = (np.abs(time[:, None]) + np.abs(time) - np.abs(time[:, None] - time)) / 2
        for rate, size in zip(terms.rates, terms.scales, strict=True):
            found += size**2 * (np.exp(-rate * apart) / (2 * rate) if rate else 1 + walked)
    return found


def dense(example, at):
    """The covariance of the curve at rows inside the data, over the squared scale."""
    prior = example.regression.prior_covariance(example.trend, example.named)
    design = example.form.design(at)
    return design @ prior @ design.T + np.exp(2 * example.values[NOISE]) * local_covariance(example, at)


def with_noise(example):
    noise = np.exp(2 * example.values[NOISE]) / example.form.weigh(example.rows).precision
    return dense(example, example.rows.points) + np.diag(noise)


def test_every_kind_of_part_is_among_the_examples(make, parts):
    """But for the two that are not linear, whose oracles are least squares, in test_formula and test_surfaces."""
    shown = {type(part) for part in (*make(*parts).form.parts, *parts["units"].parts)} - {PerGroup}
    assert shown | {FormulaTrend, Pace} == {record.cls for record in PART.records.values()}


def test_the_evidence_is_the_dense_density(example):
    expected = stats.multivariate_t(shape=with_noise(example), df=1).logpdf(example.rows.y[:, 0])
    marginal = example.regression.marginal
    assert marginal.log_evidence(example.named, *marginal.terms(example.trend, example.named)) == pytest.approx(
        expected
    )


def test_the_curve_is_the_dense_conditional(example):
    new, y = example.points(U[:3], DRIVER[:3].clip(-0.5, 0.5), [0, 3, 4]), example.rows.y[:, 0]
    joint, inverse = dense(example, joined(new, example.rows.points))[:3], np.linalg.inv(with_noise(example))
    gain, square, found = joint[:, 3:] @ inverse, (y @ inverse @ y + 1) / len(y), example.forecaster().components(new)
    np.testing.assert_allclose(found.mean[0, :, 0], gain @ y, atol=1e-7)
    np.testing.assert_allclose(found.curve[0, :, 0], square * np.diag(joint[:, :3] - gain @ joint[:, 3:].T), rtol=1e-6)


def test_paths_have_the_moments_of_the_forecast(example):
    forecaster, draws = example.forecaster(), 20_000
    at = example.points(np.append(U, U[3]), np.append(DRIVER, DRIVER[3]), [0, 1, 2, 3, 4, 0, 3, 3])
    at.features[-1] = at.features[3]
    (mean, variance), paths = forecaster.components(at)[:2], forecaster.paths(at, draws, np.random.default_rng(0)).mean
    assert np.abs((paths.mean(axis=0) - mean[0]) / np.sqrt(variance[0] / draws)).max() < 4
    np.testing.assert_allclose(paths.var(axis=0), variance[0], rtol=4 * (2 / draws) ** 0.5)
    np.testing.assert_allclose(paths[:, 3], paths[:, -1], atol=1e-9)


def extended_covariance(example, part, at, sizes=None):
    """Of what the part adds to the rows, were its own rings to go on as far as they lie."""
    sizes = sizes or {name: np.exp(2 * value) for name, value in example.form.values_of(part, example.values).items()}
    if isinstance(part, PerGroup):
        alike = at.features @ at.features.T
        return alike * extended_covariance(example, part.part, at, sizes)
    if isinstance(part, LocalTrend | Driver):
        wider = replace(part, rings=Rings(part.rings.input, np.union1d(part.rings.borders, at.u[:, part.rings.input])))
    elif isinstance(part, Drift):
        wider = replace(part, borders=np.union1d(part.borders, at.u[:, 0]))
    elif isinstance(part, Cycle):
        u, angles = at.u[:, 0], part.phase(at)[:, None] - part.phase(at)
        walk = (np.abs(u)[:, None] + np.abs(u) - np.abs(u[:, None] - u)) / 2
        shapes = sum(
            sizes[name] * part.harmonics**power / np.sum(part.harmonics**power)
            for name, power in (("smooth", -4.0), ("sharp", -1.0))
        )
        drift = np.pad(sizes.get("drift", 0) * part.spectrum**2, (0, len(shapes) - part.n_drifting))
        return sum(
            (own + more * walk) * np.cos(order * angles)
            for order, own, more in zip(part.harmonics, shapes, drift, strict=True)
        )
    else:
        wider = part
    design = wider.columns(at)
    found = design @ sum(sizes.get(name, 1) * block for name, block in wider.kernels(np.zeros(5)).items()) @ design.T
    if isinstance(part, LocalTrend):
        trend, prior = TRENDS[part.trend], example.prior()
        shapes = np.array(
            [np.ravel(one) for one in trend.shapes(at.u[:, 0] - part.anchor, prior.state_of(part))]
        ).reshape(-1, len(at.u))
        found += shapes.T * prior.covariance[0].diagonal()[example.form.weights_of(part)][: len(shapes)] @ shapes
    return found


def test_the_transitions_and_innovations_continue_the_covariance(example, make):
    """On the borders, so that nothing is interpolated. Only differences count, since a trend's mean is taken off."""
    # A cycle's growth and errors are linearised past the data, and a fleet's shape is not a recurrence.
    form = example.form
    cycles = (replace(one, growth=0.0, waveform=0 * one.waveform) for one in form.cycles)
    others = filter(None, (form.steps, form.offsets, form.autoregressive, *form.drivers, *form.effects))
    example = make(*cycles, *others, trend=form.trend)
    at, prior = example.points([-0.5, 0.5, 0.75, 1.5, 2.5], [0, 0.25, 0.9, -1.2, 0.5]), example.prior()
    expected = sum(extended_covariance(example, part, at) for part in example.form.parts if part.size)
    generator, draws, differences = np.random.default_rng(0), 40_000, np.eye(len(at.u))[1:] - np.eye(len(at.u))[0]
    weights = generator.multivariate_normal(prior.mean[0], prior.covariance[0], draws, method="eigh")
    if example.form.autoregressive:
        expected += np.exp(2 * example.values[NOISE]) * local_covariance(example, at)
    paths = curve.paths(prior, np.zeros(draws, int), weights, curve.Rows(prior, at), generator) @ differences.T
    expected = differences @ expected @ differences.T
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(
        np.cov(paths.T) / sd / sd[:, None], expected / sd / sd[:, None], atol=5 * (2 / draws) ** 0.5
    )


def test_a_new_unit_has_the_covariance_of_its_parts_past_the_data(make, parts):
    example, draws = make(units := parts["each unit's drift and season"]), 40_000
    at, prior = example.points([-0.5, 0.5, 0.75, 1.5, 0.75], 0.3, [4, 4, 4, 4, 5]), example.prior()
    each = (
        extended_covariance(example, part, at, {"sd": sd**2})
        for part, sd in zip(units.parts, units.scales, strict=True)
    )
    expected = np.exp(2 * example.values[NOISE]) * sum(each) * (at.unit[:, None] == at.unit)
    weights, generator = np.zeros((draws, example.form.n_weights)), np.random.default_rng(0)
    paths = prior.local.at(at).paths(prior, np.zeros(draws, int), weights, generator)
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(
        np.cov(paths.T) / sd / sd[:, None], expected / sd / sd[:, None], atol=5 * (2 / draws) ** 0.5
    )


def test_the_optimisers_gradient_is_that_of_the_dense_density(example):
    local, size = example.form.local, len(example.values)

    def density(values):
        form = example.regression.form.with_local_scales(np.exp(values[size:]))
        ensemble = replace(example.ensemble, regressions=(replace(example.regression, form=form),))
        covariance = with_noise(example._replace(ensemble=ensemble, values=values[:size]))
        return stats.multivariate_t(shape=covariance, df=1).logpdf(example.rows.y[:, 0])

    values = np.append(example.values, np.log(local.scales) if local else [])
    expected = [(density(values + step) - density(values - step)) / 2e-4 for step in 1e-4 * np.eye(len(values))]
    found = derivatives(
        example.regression.marginal, example.trend, example.values[None], example.regression if local else None
    )
    np.testing.assert_allclose(found.gradient[0, :size], expected[:size], atol=1e-4)
    # The directions that the rows hardly determine are left out of a local block's traces.
    np.testing.assert_allclose(found.gradient[0, size:], expected[size:], atol=1e-2)


@settings(max_examples=5, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(cut=st.integers(0, 40), seed=st.integers(0, 100))
def test_statistics_add_up_in_any_order(example, cut, seed):
    form, chunks = example.regression.form, np.split(np.random.default_rng(seed).permutation(40), [cut])
    merged = add_fields(*(form.summarise(form.weigh(example.rows.take(rows))) for rows in chunks))
    for found, whole in zip(merged, example.regression.statistics, strict=True):
        np.testing.assert_allclose(found, whole, atol=1e-10)


def test_a_saved_part_comes_back(example):
    at, lengths = example.rows.points, {"inputs": 2, "features": 2}
    units = example.form.per_unit
    for part in (getattr(one, "part", one) for one in (*example.form.parts, *(units.parts if units else ()))):
        stored = PART.write(part, place := Place({}, {}))
        again = PART.read(stored, Place(place.arrays, {}, lengths=dict(lengths)))
        assert again.priors == part.priors and np.array_equal(again.columns(at), part.columns(at))
