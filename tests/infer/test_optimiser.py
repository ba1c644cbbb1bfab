import numpy as np
from scipy import optimize

from wc_bayes.infer.optimiser import maximise


def valley(at, _):
    """Minus Rosenbrock's function, with the Gauss-Newton curvature."""
    errors = np.column_stack([10 * (at[:, 1] - at[:, 0] ** 2), 1 - at[:, 0]])
    slopes = np.array([[[-20 * x, 10], [-1, 0]] for x in at[:, 0]])
    return -np.sum(errors**2, axis=1), -2 * np.einsum("sei,se->si", slopes, errors), 2 * slopes.mT @ slopes


def test_every_start_follows_a_curved_valley_to_its_end():
    found = maximise(valley, np.array([[-1.2, 1], [2, -1], [1, 1]]), tolerance=1e-12, most_steps=200)
    np.testing.assert_allclose(found.position, 1, atol=1e-5)


def test_a_limit_gives_scipys_constrained_optimum():
    expected = optimize.minimize(optimize.rosen, [0, 0], bounds=[(-2, 0.5)] * 2, tol=1e-12).x
    found = maximise(valley, np.zeros((1, 2)), tolerance=1e-12, limits=(-2, 0.5), most_steps=200)
    np.testing.assert_allclose(found.position[0], expected, atol=1e-5)
