"""The methods that we are compared with. Each returns a mean and quantiles for the test rows."""

import contextlib
import io
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel
from sklearn.neural_network import MLPRegressor

from wc_bayes import FitWarning, WeightCaster
from wc_bayes.analysis.backtests import straight_line

Forecast = tuple[np.ndarray, np.ndarray]
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int], Forecast]

GP_ROWS = 1000


def ours(**settings: Any) -> Method:
    def method(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            model = WeightCaster(**settings, random_state=seed).fit(x, y)
        return model.predict(test), model.predict_quantiles(test, levels)

    return method


def standardised(method: Method) -> Method:
    def wrapped(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
        centre, spread = x.mean(axis=0), x.std(axis=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = method((x - centre) / spread, (y - y.mean()) / y.std(), (test - centre) / spread, levels, seed)
        return y.mean() + y.std() * found[0], y.mean() + y.std() * found[1]

    return wrapped


def line(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
    centre, scale, freedom = straight_line(x, y, test)
    return centre, centre[:, None] + scale[:, None] * stats.t.ppf(levels, freedom)


@standardised
def gaussian_process(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
    rows = np.random.default_rng(seed).permutation(len(x))[:GP_ROWS]
    kernel = RBF() + DotProduct() + WhiteKernel()
    mean, sd = GaussianProcessRegressor(kernel, random_state=seed).fit(x[rows], y[rows]).predict(test, return_std=True)
    return mean, mean[:, None] + sd[:, None] * stats.norm.ppf(levels)


@standardised
def mlp(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
    options = {
        "activation": "tanh",
        "learning_rate_init": 3e-3,
        "max_iter": 1000,
        "n_iter_no_change": 50,
        "tol": 1e-5,
    }
    network = MLPRegressor(hidden_layer_sizes=(64, 64, 64), random_state=seed, **options).fit(x, y)
    mean = network.predict(test)
    return mean, mean[:, None] + np.std(y - network.predict(x)) * stats.norm.ppf(levels)


@standardised
def engression(x: np.ndarray, y: np.ndarray, test: np.ndarray, levels: np.ndarray, seed: int) -> Forecast:
    import torch
    from engression import engression as train

    torch.manual_seed(seed)
    inputs, targets, rows = (torch.tensor(values, dtype=torch.float32) for values in (x, y[:, None], test))
    with contextlib.redirect_stdout(io.StringIO()):
        draws = train(inputs, targets, lr=0.01, num_epochs=500, verbose=False).sample(rows, sample_size=400)
    draws = draws.detach().numpy()[:, 0].astype(float)
    return draws.mean(axis=1), np.quantile(draws, levels, axis=1).T


def available_peers() -> dict[str, Method]:
    peers: dict[str, Method] = {"GP": gaussian_process, "MLP": mlp}
    if find_spec("engression") is None:
        print('Engression is left out; `pip install ".[engression]"` adds it.')
        return peers
    return peers | {"Engression": engression}
