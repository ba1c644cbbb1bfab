"""A panel's forecasts, which take one series at a time, against one dense Gaussian over all of its series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster
from wc_bayes.model.panel import errors
from wc_bayes.model.panel.given import GivenForm, Wanted
from wc_bayes.model.panel.terms import SHOCK, Loaded

COUNT, SEEN, AHEAD = 4, 30, 3


@pytest.fixture(scope="module")
def parts():
    """The last series starts late, and the second has a gap."""
    generator, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(COUNT * (SEEN + AHEAD)), SEEN + AHEAD)
    table = pd.DataFrame({"month": pd.date_range("2020", periods=SEEN + AHEAD, freq="MS")[t], "shop": unit})
    table["price"] = generator.normal(0, 1, len(t))
    y = generator.normal(0, 1, SEEN + AHEAD).cumsum()[t] - 2 * table["price"] + generator.normal(0, 0.7, len(t))
    seen = (t < SEEN) & ((unit != 3) | (t > 9)) & ((unit != 1) | (t % 11 != 5))
    fitted = WeightCaster(unit="shop").fit(table[seen], (y * (1 + unit))[seen])._fitted
    forecaster = fitted.posterior.outputs[0].forecaster
    return forecaster.given, fitted.points(fitted.encode(table[t >= SEEN])[0])


def dense(given, points):
    """The rows' means and covariance if the form's weights are zero, and what those weights add to the means."""
    panel, rings = given.panel, given.panel.rings
    series, ring = np.nonzero(panel.series.precision)
    whose = np.append(series, points.unit)
    drivers = panel.drivers.columns(given.drivers, points, points.unit, panel.drivers.usual[points.unit])
    drivers, same = np.vstack([panel.series.columns[series, ring], drivers]), whose[:, None] == whose
    multiple, gain, total = panel.series.multiple[whose], panel.series.gain[whose], 0
    for at, term in enumerate(panel.terms):
        if term.is_driver:
            kernel, factor = drivers[:, given.of_weight == at] @ drivers[:, given.of_weight == at].T, gain
        else:
            both = Loaded(*map(np.concatenate, zip(rings.loaded(term).take(ring), rings.at(term, points), strict=True)))
            kernel, factor = term.covariance(both, both), multiple
        own = panel.series.scales[whose, at] * (term.kind != SHOCK)
        if term.kind == SHOCK:
            factor = factor * np.append(panel.shared.shocks[ring], np.ones(len(points.u)))
        shared = factor * panel.shared.scales[at] * ~panel.shared.in_form[at]
        total += kernel * (same * np.outer(own, own) + np.outer(shared, shared))
    count, design = len(series), np.vstack([given.form.design(rings.dates(2))[ring], given.form.design(points)])
    noisy = total[:count, :count] + np.diag(1 / panel.series.precision[series, ring])
    weights, design = np.linalg.solve(noisy, total[:count, count:]).T, multiple[:, None] * design
    covariance = total[count:, count:] - weights @ total[:count, count:]
    observed = design[:count].T @ np.linalg.solve(noisy, np.c_[design[:count], panel.series.values[series, ring]])
    return weights @ panel.series.values[series, ring], covariance, weights @ design[:count], observed


def whole(given):
    return Wanted(np.ones(len(given.panel.terms), bool))


def test_moments(parts):
    given, points = parts
    (mean, covariance, gain, _), found = dense(given, points), given.added(points, whole(given))
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.gain, gain, atol=1e-4)
    np.testing.assert_allclose(found.variance, np.diagonal(covariance), rtol=1e-4)


def test_the_form_is_told_all_that_the_series_say_of_it(parts):
    design, values = parts[0].form_observations()
    np.testing.assert_allclose(design.T @ np.c_[design, values], dense(*parts)[3], atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("most_dense", [1000, -1000])
def test_joint_draws(parts, most_dense, monkeypatch):
    monkeypatch.setattr(errors, "MOST_DENSE", most_dense)
    (given, points), count = parts, 20_000
    covariance = dense(given, points)[1]
    draws = errors.curve_errors(given, points, whole(given), count, np.random.default_rng(0))[1]
    error = np.sqrt((np.outer(*[np.diagonal(covariance)] * 2) + covariance**2) / count)
    assert (np.abs(draws.T @ draws / count - covariance) < 4 * error).all()


def test_the_oracle_sees_what_the_series_share(parts):
    given, points = parts
    apart = GivenForm(
        replace(given.panel, shared=given.panel.shared._replace(scales=0 * given.panel.shared.scales)), given.form
    )
    assert dense(apart, points)[1][0, AHEAD] == 0
    covariance = dense(given, points)[1]
    assert covariance[0, AHEAD] > 0.5 * np.sqrt(covariance[0, 0] * covariance[AHEAD, AHEAD])
