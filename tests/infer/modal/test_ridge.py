"""The change of variables that straightens a formula's ridge."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from wc_bayes.fitting.numerics import numerics
from wc_bayes.infer.modal.least_squares import Precisions, Problem, descend
from wc_bayes.infer.modal.ridge import straightening
from wc_bayes.model.formula import Formula
from wc_bayes.model.modal.priors import KNOWN_SCALE_ROWS

# Far from zero and over a short range, so that the size and the rate trade off along a very thin, exponential ridge.
T, NOISE = np.linspace(100, 100.1, 200), 0.002


def growth(x):
    return numpyro.sample("size", dist.Normal(0, 100)) * jnp.exp(numpyro.sample("rate", dist.Normal(0, 1)) * x["t"])


@pytest.fixture(scope="module")
def ridge():
    y = 2 * np.exp(0.01 * T) + np.random.default_rng(0).normal(0, NOISE, len(T))
    with numerics():
        formula, prior_sd = Formula(growth, ("t",), T[:4, None]), np.array([100.0, 1])
        in_sds, known = partial(np.multiply, 1 / NOISE), KNOWN_SCALE_ROWS
        problem = Problem(
            formula, T[:, None], "identity", in_sds, y / NOISE, known, known, prior_sd, Precisions.of(formula)
        )
        best = descend(problem, np.array([[2, 0.01]]))
        return problem, best, straightening(problem, best)


def test_the_straightened_axis_keeps_to_the_profile_of_least_squares(ridge):
    problem, best, found = ridge
    along = np.outer(np.linspace(-2.5, 2.5, 11), found.axis)

    def sizes_off(straightened):
        """From the best size for each rate, in that size's standard errors."""
        size, rate = (best.parameters + straightened.bent(along) @ best.factor().T).T
        shapes = np.exp(rate[:, None] * T)
        norms = np.linalg.norm(shapes, axis=1)
        return np.abs(size / NOISE - shapes @ problem.target / norms**2) * norms

    assert sizes_off(found).max() < 1
    assert sizes_off(found._replace(path=0 * found.path)).max() > 100


def test_it_keeps_volumes(ridge):
    with numerics():
        points = np.random.default_rng(0).normal(0, 3, (20, 2))
        np.testing.assert_allclose(np.linalg.det(jax.vmap(jax.jacfwd(ridge[2].bent))(points)), 1, rtol=1e-5)
