"""Known curves and draws from the model's own prior, where the right answer is known."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from inference.peers import ours
from inference.results import publish
from wc_bayes import WeightCaster
from wc_bayes.analysis.arviz_data import traces
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.fitting.numerics import numerics
from wc_bayes.infer.laplace import find_peak
from wc_bayes.infer.modal import run_engine
from wc_bayes.infer.svi import Run
from wc_bayes.model.link import Link
from wc_bayes.model.modal.design import summarise
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.predictive import Predictive
from wc_bayes.model.rings import Observed

NOISE = 0.05
ROWS = 600
LEVELS = np.array([0.5, 0.8, 0.9])
SIMULATIONS = 400

# Trained on x in [0, 10], and tested on [10, 15].
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda x: 1 + 0.4 * x,
    "saturation": lambda x: 3 * (1 - np.exp(-x / 3)),
    "S-curve": lambda x: 4 / (1 + np.exp(-0.8 * (x - 5))),
    "exponential growth": lambda x: np.exp(0.15 * x),
    "parabola": lambda x: 0.08 * (x - 4) ** 2,
    "season with harmonics": lambda x: 0.2 * x + np.sin(4 * x) + 0.5 * np.cos(8 * x + 1) + 0.3 * np.sin(12 * x),
    "fading oscillation": lambda x: 2 * np.exp(-0.15 * x) * np.cos(3 * x),
    "growing oscillation": lambda x: 0.5 * np.exp(0.1 * x) * np.sin(3 * x),
    "two frequencies": lambda x: np.sin(2.1 * x) + 0.7 * np.sin(5.3 * x + 1),
    "three frequencies": lambda x: np.sin(2.7 * x) + 0.8 * np.cos(7.1 * x) + 0.4 * np.sin(17.3 * x),
    "parabola with a season": lambda x: 0.08 * (x - 4) ** 2 + 0.6 * np.sin(5 * x),
    "logarithm (no such mode)": lambda x: np.log1p(x),
    "cubic (no such mode)": lambda x: 0.02 * (x - 5) ** 3,
}


def curve_scores(curve: Callable[[np.ndarray], np.ndarray], seed: int) -> tuple[float, float]:
    """MSE beyond the data over the noise variance, and the coverage of the 90% interval there."""
    generator = np.random.default_rng(seed)
    x, test = generator.uniform(0, 10, (ROWS, 1)), generator.uniform(10, 15, (ROWS // 2, 1))
    y, truth = (curve(part[:, 0]) + generator.normal(0, NOISE, len(part)) for part in (x, test))
    mean, bounds = ours()(x, y, test, np.array([0.05, 0.95]), seed)
    return np.mean((mean - truth) ** 2) / NOISE**2, np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))


def prior_coverage(simulations: int, *, known_scale: bool) -> np.ndarray:
    """(simulations, levels): the share of rows beyond the data inside each central interval.

    With `known_scale` the engine runs on the simulated values as they are, which tests the inference alone.
    Without, the estimator standardises them and searches for modes, as it would for a user.
    """
    x = np.r_[np.linspace(0, 1, 65), np.linspace(-0.5, -0.05, 10), np.linspace(1.05, 1.5, 10)][:, None]
    fitted = fitted_state(WeightCaster(periods=[], trend="exponential").fit(x[:65], x[:65, 0]))
    curves = traces(fitted, x, simulations, prior=True)[0].at_points
    modes, points, shares = fitted.posterior.parts[0].process.modes, fitted.points(x), []  # type: ignore[union-attr]
    for seed, y in enumerate(fitted.posterior.add_noise(curves, np.random.default_rng(1))):
        tails = np.r_[1 - LEVELS, 1 + LEVELS] / 2
        if known_scale:
            with numerics():
                process = ModalProcess(modes, summarise(modes, Observed(points.take(slice(65)), y[:65], np.ones(65))))
                part = run_engine(find_peak(process, np.zeros(modes.n_dynamics)), Run(seed), "svi")
            moments = part.forecaster.moments(points.take(slice(65, None)), "svi")
            bounds = Predictive(moments, Link(np.zeros(1), np.ones(1))).quantiles(tails)[..., 0]
        else:
            bounds = ours()(x[:65], y[:65, 0], x[65:], tails, seed)[1]
        shares.append(((bounds[:, :3] <= y[65:]) & (y[65:] <= bounds[:, 3:])).mean(axis=0))
    return np.array(shares)


def main() -> None:
    rows = []
    for name, curve in CURVES.items():
        ratio, held = np.array([curve_scores(curve, seed) for seed in range(5)]).T
        rows.append(
            {
                "Curve": name,
                "Median": np.median(ratio),
                "Worst": ratio.max(),
                "90% held": f"{held.mean():.0%}",
            }
        )
    publish("curves", pd.DataFrame(rows))
    rows = []
    for name, known in (("The engine, at the prior's scale", True), ("`WeightCaster().fit`", False)):
        shares = prior_coverage(SIMULATIONS, known_scale=known)
        errors = shares.std(axis=0) / len(shares) ** 0.5
        cells = {
            f"{level:.0%} interval": f"{mean:.1%} ± {error:.1%}"
            for level, mean, error in zip(LEVELS, shares.mean(axis=0), errors, strict=True)
        }
        rows.append({"Fitted by": name, **cells})
    publish("prior", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
