import datetime
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import handlers
from scipy import linalg

from wc_bayes import rings
from wc_bayes.fitting.placing import placed
from wc_bayes.model.modal.ring_basis import ring_basis
from wc_bayes.model.rings import interpolation

RINGS = 8
OUTSIDE = len(ring_basis(RINGS).outside.slope_variance)
NORMALS = {"innovations": RINGS, "edge_slopes": 2, "innovations_below": OUTSIDE, "innovations_above": OUTSIDE}
SCALES = {"walk": 0.3, "damped_slope": 1.2, "bend": 0.25, "volatility_change": 1.0}


@pytest.fixture(autouse=True, scope="module")
def quick_compiling():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def traced(x, seen=(0, 1), scale=1.0, **sites):
    """The curve and the trace, with every site given: by default the same arbitrary values."""
    drawn = {name: np.random.default_rng(size).standard_normal(size) for name, size in (NORMALS | {"trend": 2}).items()}
    values = {f"f/{name}": value for name, value in (drawn | SCALES | sites).items()}
    with handlers.trace() as trace, handlers.substitute(data=values):
        return rings("f", x, seen, scale, RINGS), trace


def state_space_covariance(x, walk, slope, rate=4.0):
    """Of a level that starts at zero at the least x, by stepping (level, slope) exactly with Van Loan's method."""
    drift, diffusion = np.array([[0, 1], [0, -rate]]), np.diag([walk**2, 2 * rate * slope**2])
    loadings = [np.outer([0, slope], np.eye(2 * len(x))[0])]
    for at, step in enumerate(np.diff(x), 1):
        block = linalg.expm(step * np.block([[-drift, diffusion], [np.zeros((2, 2)), drift.T]]))
        loadings.append(block[2:, 2:].T @ loadings[-1])
        loadings[-1][:, 2 * at : 2 * at + 2] = np.linalg.cholesky(block[2:, 2:].T @ block[:2, 2:])
    levels = np.array(loadings)[:, 0]
    return levels @ levels.T


def covariance(x, volatility=1.0):
    """Given the scales, and with the parabola at its prior mean, the curve is linear in the standard normals."""

    def curve(normals):
        sites = dict(zip(NORMALS, jnp.split(normals, np.cumsum(list(NORMALS.values()))[:-1]), strict=True))
        mean = traced(x, **sites)[1]["f/trend"]["fn"].mean
        return traced(x, **sites, trend=mean, volatility_change=volatility)[0]

    loadings = np.array(jax.jit(jax.vmap(curve))(np.eye(sum(NORMALS.values()))))
    return loadings.T @ loadings


def test_the_covariance_at_the_borders_is_that_of_the_state_space_model(x64):
    past = ring_basis(RINGS).outside.borders[1:12]
    x = np.concatenate([-past[::-1], np.linspace(0, 1, RINGS + 1), 1 + past])
    less_mean = np.eye(len(x)) - ((x >= 0) & (x <= 1)) / (RINGS + 1)
    expected = less_mean @ state_space_covariance(x, SCALES["walk"], SCALES["damped_slope"]) @ less_mean.T
    np.testing.assert_allclose(covariance(x), expected, atol=1e-9)


def test_far_out_the_variance_grows_as_a_random_walks_does():
    span = np.array([20, 300, 1e6, 1e20])
    # A damped slope of sd s and rate r adds up as a walk of the variance 2 s^2 / r.
    expected = 2**2 * (SCALES["walk"] ** 2 + 2 * SCALES["damped_slope"] ** 2 / 4) * span
    np.testing.assert_allclose(np.diagonal(covariance(1 + span, 2.0)) ** 0.5, expected**0.5, rtol=0.04)


def test_the_parabola_turns_straight_after_its_bend():
    x = np.array([0, 0.5, 1, -2, -0.1, 0.3, 1.2, 3])
    curve, trace = traced(x, scale=10, trend=np.array([0.5, -1]), **{name: np.zeros(n) for name, n in NORMALS.items()})
    parabola, reached = np.polynomial.Polynomial.fit(x[:3], curve[:3], 2), x.clip(-0.25, 1.25)
    np.testing.assert_allclose(curve, parabola(reached) + parabola.deriv()(reached) * (x - reached), atol=1e-4)
    at_borders = parabola(np.linspace(0, 1, RINGS + 1))
    np.testing.assert_allclose([at_borders.mean(), at_borders.var()], [0, 1.25], atol=1e-5)
    assert np.exp(trace["f/walk"]["fn"].loc) == pytest.approx(10 * np.exp(-2.3), rel=1e-5)


def test_between_borders_it_interpolates_as_the_default_does_and_the_ring_weights_follow():
    borders = np.linspace(0, 40, RINGS + 1)
    x = np.concatenate([borders, borders[1:] - 2.5, [0.3, 17, 39.9]])
    curve, trace = traced(x, seen=(0, 40))
    curve, (nearest, weights) = np.array(curve), interpolation(x, borders)
    np.testing.assert_allclose(curve, np.sum(curve[nearest] * weights, axis=1), atol=1e-5)
    expected = np.column_stack([curve[RINGS + 1 : -3], np.diff(curve[: RINGS + 1]) / 5])
    np.testing.assert_allclose(trace["f/ring_weights"]["value"], expected, atol=1e-5)


def test_a_row_does_not_depend_on_the_others_or_on_tracing():
    x = np.array([0, 0.5, 1, -2, -0.1, 0.3, 1.2, 3])
    whole = np.array(traced(x)[0])
    np.testing.assert_allclose(traced(0.3)[0], whole[5], atol=1e-5)
    found = jax.jit(lambda x, seen, scale: traced(x, seen, scale)[0])(x[::-1].reshape(2, 4) * 5 + 2, (2.0, 7.0), 1.0)
    np.testing.assert_allclose(found, whole[::-1].reshape(2, 4), atol=1e-4)


STEPS, SECONDS, DAYS = np.array([3, -10, 100, 130]), 1_700_000_000, pd.date_range("2024-01-01", periods=101)


@pytest.mark.parametrize(
    ("x", "seen"),
    [
        (STEPS.tolist(), [0, 100]),
        (pd.Series(STEPS, dtype="Int64"), np.array([0, 100])),
        (STEPS.astype(object), (0.0, 100.0)),
        (STEPS + float(SECONDS), (SECONDS, SECONDS + 100)),
        (STEPS + SECONDS * 10**9, (SECONDS * 10**9, SECONDS * 10**9 + 100)),
        ((STEPS + 20).astype(np.uint8), (20, 120)),
        (DAYS[0] + pd.to_timedelta(STEPS, "D"), ("2024-01-01", DAYS[-1])),
        (np.datetime64("2024-01-01") + STEPS, (DAYS[0], datetime.date(2024, 4, 10))),
        ([datetime.date(2024, 1, 1) + datetime.timedelta(int(step)) for step in STEPS], DAYS[[0, -1]]),
        (
            pd.Series(pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(STEPS, "D")).dt.tz_convert("Asia/Tokyo"),
            DAYS[[0, -1]].tz_localize("UTC"),
        ),
        (pd.to_timedelta(STEPS, "D"), ("0 days", datetime.timedelta(100))),
    ],
)
def test_every_kind_of_x_has_the_same_place(x, seen):
    u, width = placed(x, seen, 32)
    np.testing.assert_allclose([*u, width], [*(STEPS / 100 - 0.5), 100], atol=1e-12)


def test_traced_unix_seconds_are_exact_as_integers_and_refused_as_single_floats():
    place = jax.jit(lambda x, low, high: placed(x, (low, high), 32).u, static_argnums=(1, 2))
    np.testing.assert_allclose(place(STEPS + SECONDS, SECONDS, SECONDS + 100), STEPS / 100 - 0.5, atol=1e-6)
    with pytest.raises(ValueError, match="float32.*subtract"):
        place(STEPS + float(SECONDS), SECONDS, SECONDS + 100)
    with pytest.raises(ValueError, match="int32.*subtract"):
        place(STEPS + SECONDS * 1000, SECONDS * 1000, SECONDS * 1000 + 100)
    assert np.isnan(jax.jit(lambda x: placed(x, (x[1], x[2]), 32).u)(STEPS * 10 + float(SECONDS))).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"name": [1.0]}, "a name for its sites"),
        ({"x": ["a"]}, "numbers, dates or durations"),
        ({"x": [0.5, np.nan]}, r"x\[1\] is missing"),
        ({"x": [0.5, None]}, r"x\[1\] is missing"),
        ({"x": [np.inf]}, "lies more than"),
        ({"x": DAYS}, "a pair of dates"),
        ({"x": DAYS.tz_localize("UTC"), "seen": DAYS[[0, -1]]}, "time zone"),
        ({"seen": DAYS[[0, -1]]}, "a pair of numbers"),
        ({"seen": 5}, "must be a pair"),
        ({"seen": np.arange(5)}, "must be a pair"),
        ({"seen": np.eye(2)}, "one input"),
        ({"seen": (1, 1)}, "lower to a higher"),
        ({"seen": (0, np.nan)}, "lower to a higher"),
        ({"scale": 0}, "one positive number"),
        ({"scale": [1, 2]}, "one positive number"),
        ({"n_rings": 1}, "from 2 to"),
        ({"n_rings": 8.5}, "whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        rings(**{"name": "f", "x": [0.5], "seen": (0, 1)} | arguments)


def test_a_plate_is_refused():
    with pytest.raises(ValueError, match="inside the plate 'rows'"), numpyro.plate("rows", 3):
        traced(np.zeros(3))


def test_importing_the_package_does_not_import_jax():
    code = "import sys, wc_bayes; assert 'rings' in dir(wc_bayes) and 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
