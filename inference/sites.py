"""NUTS on the whole model that `to_numpyro` gives, beside the fit, which estimates some of its sites and holds them."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from scipy import signal

from inference.results import publish
from wc_bayes import WeightCaster
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.process import POSITIVE_SITES

DRAWS = 500
TRENDS: dict[str, dict[str, Any]] = {"The default": {}, "A straight line": {"trend": "linear"}}


def curve() -> tuple[pd.DataFrame, np.ndarray]:
    x = np.linspace(1, 10, 30)
    return pd.DataFrame({"x": x}), 2 * np.sqrt(x) + np.random.default_rng(0).normal(0, 0.1 * np.exp(x / 10))


def fleet() -> tuple[pd.DataFrame, np.ndarray]:
    generator, x = np.random.default_rng(1), np.arange(7.0)
    y = generator.normal(0, 1, (10, 1)) + generator.normal(1, 0.2, (10, 1)) * x + generator.normal(0, 0.15, (10, 7))
    return pd.DataFrame({"x": np.tile(x, 10), "unit": np.repeat(list("abcdefghij"), 7)}), y.ravel()


def daily() -> tuple[pd.DataFrame, np.ndarray]:
    generator, days = np.random.default_rng(2), pd.date_range("2024", periods=130)
    errors = signal.lfilter([0.6], [1, -0.8], generator.standard_normal(130)) + generator.standard_normal(130)
    return pd.DataFrame({"day": days}), 3 * (days.day_of_week > 4) + errors


EXAMPLES: dict[str, Callable[[], tuple[pd.DataFrame, np.ndarray]]] = {
    "A curve": curve,
    "A fleet": fleet,
    "A daily series": daily,
}


class Comparison(NamedTuple):
    """A gap is between the two posterior means, in NUTS's sds, and `curve_sd` is the fit's sd over NUTS's.

    The noise is compared as its logarithm. The curve is the shared one, at the training row where the two differ most.
    """

    noise_gap: float
    largest_gap: float
    curve_gap: float
    curve_sd: float
    divergences: int


def compared(fitted: WeightCaster, draws: int = DRAWS) -> Comparison:
    """For the heaviest form, which is the one that `to_numpyro` gives."""
    _, guide, process = fitted.to_numpyro()
    chains, diverging = run_nuts(process, start := cast(partial, guide).keywords["start"], Run(0, draws))
    drawn = chains.reshape(-1, len(start.centre))
    gaps = np.abs(drawn.mean(axis=0) - start.centre) / drawn.std(axis=0)

    state, regression = fitted_state(fitted), process.whole.regression
    design = regression.form.design(regression.rows.points)

    def at_rows(vector: Any) -> tuple[Any, Any]:
        free = process.unconstrained(vector)
        values = {site: jax.numpy.exp(one) if site in POSITIVE_SITES else one for site, one in free.items()}
        weights, seen = process.given(process.completed(values)).weight_posterior(), design[:, regression.ridge > 0]
        return seen @ weights.mean / process.target_sd, ((seen @ weights.scale_tril / process.target_sd) ** 2).sum(
            axis=1
        )

    mean, sd = _mixed(*jax.jit(lambda each: jax.lax.map(at_rows, each))(drawn))
    part: Any = state.posterior.outputs[0]
    components = part.guide.components
    (given,) = part.process.condition(components.take(components.form == part.guide.weight.argmax()))
    own_mean, own_sd = _mixed(given.mean @ design.T, np.sum(design @ given.covariance * design, axis=-1))
    ratios = own_sd / sd
    worst = ratios[np.abs(np.log(ratios)).argmax()]
    return Comparison(
        float(gaps[1]),
        float(gaps.max()),
        float(np.max(np.abs(own_mean - mean) / sd)),
        float(worst),
        int(diverging.sum()),
    )


def _mixed(means: Any, variances: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.mean(np.array(means), axis=0), np.sqrt(
        np.var(np.array(means), axis=0) + np.mean(np.array(variances), axis=0)
    )


def main() -> None:
    rows = []
    for (trend, settings), (name, make) in itertools.product(TRENDS.items(), EXAMPLES.items()):
        fitted = WeightCaster(**settings).fit(*make())
        with jax.enable_x64(True):
            found, count = compared(fitted), sum(fitted.to_numpyro()[2].sizes.values())
        columns = (
            "Gap in the noise",
            "Largest gap in any site",
            "Largest gap in the curve",
            "The curve's sd over NUTS's",
            "Divergences",
        )
        rows.append({"Data": name, "Trend": trend, "Hyperparameters": count} | dict(zip(columns, found, strict=True)))
    publish(
        "sites",
        pd.DataFrame(rows),
        f"Four chains of {DRAWS} draws each. A gap is between posterior means, in NUTS's sds.",
    )


if __name__ == "__main__":
    main()
