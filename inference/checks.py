"""Whether the diagnostics tell the truth: ArviZ's LOO against oracles, and the checks on spoiled guides."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from inference.results import publish
from wc_bayes import DataWarning, FitWarning, WeightCaster
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.modal import average
from wc_bayes.infer.modal.importance import importance_sample

SEEDS = 5


class Example(NamedTuple):
    """`exact` is each row's log density given all the others, under the law that made them."""

    x: pd.DataFrame
    y: np.ndarray
    exact: np.ndarray
    settings: dict[str, Any] = {}
    fit: dict[str, Any] = {}


def given_the_others(errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each Gaussian error's log density given the rest."""
    precision = np.linalg.inv(covariance)
    own = np.diagonal(precision)
    return stats.norm.logpdf(precision @ errors / own, 0, own**-0.5)


def line(generator: np.random.Generator) -> Example:
    """The oracle is the textbook's: Student's t around the least-squares line of the other rows."""
    x = np.linspace(0, 10, 60)
    y, design = 2 + 0.5 * x + generator.normal(0, 0.4, 60), np.vander(x, 2)
    hat = design @ np.linalg.pinv(design)
    errors, kept = y - hat @ y, 1 - np.diagonal(hat)
    variance = (errors @ errors - errors**2 / kept) / 57
    return Example(pd.DataFrame({"x": x}), y, stats.t.logpdf(errors / kept, 57, 0, np.sqrt(variance / kept)))


def walks(generator: np.random.Generator) -> Example:
    time = np.arange(20.0)
    covariance = 1 + np.minimum.outer(time, time) + 0.01 * np.eye(20)
    errors = generator.multivariate_normal(np.zeros(20), covariance, 10, method="cholesky")
    x = pd.DataFrame({"time": np.tile(time, 10), "unit": np.repeat(list("abcdefghij"), 20)})
    exact = np.concatenate([given_the_others(own, covariance) for own in errors])
    return Example(x, (50 + errors + 0.5 * time).ravel(), exact)


def record(generator: np.random.Generator) -> Example:
    day = np.arange(400)
    covariance = 0.8 ** np.abs(day[:, None] - day) / 0.36
    errors = generator.multivariate_normal(np.zeros(400), covariance, method="cholesky")
    return Example(_days(400), 50 + 4 * (day % 7 > 4) + errors, given_the_others(errors, covariance))


def counts(generator: np.random.Generator) -> Example:
    rate = np.linspace(0.5, 2, 200)
    y = generator.poisson(rate)
    return Example(_days(200), y, stats.poisson.logpmf(y, rate))


def censored(generator: np.random.Generator) -> Example:
    x = np.linspace(0, 10, 120)
    law = stats.norm(8 - 0.8 * x, 0.7)
    y = np.maximum(law.rvs(random_state=generator), 2)
    return Example(pd.DataFrame({"x": x}), y, np.where(y > 2, law.logpdf(y), law.logcdf(2)), {"censored": (2, None)})


def heavy_tails(generator: np.random.Generator) -> Example:
    x = np.linspace(0, 10, 300)
    law = stats.t(2.5, x, 0.5)
    return Example(pd.DataFrame({"x": x}), y := law.rvs(random_state=generator), law.logpdf(y))


def growth(generator: np.random.Generator) -> Example:
    x = np.linspace(0, 10, 100)
    law = stats.lognorm(0.2, scale=np.exp(0.5 * x))
    return Example(pd.DataFrame({"x": x}), y := law.rvs(random_state=generator), law.logpdf(y))


def error_bars(generator: np.random.Generator) -> Example:
    x, sigma = np.linspace(0, 10, 100), generator.lognormal(-1, 1, 100)
    law = stats.norm(20 + x, sigma)
    y = law.rvs(random_state=generator)
    return Example(pd.DataFrame({"x": x}), y, law.logpdf(y), fit={"sigma": sigma})


EXAMPLES: dict[str, Callable[[np.random.Generator], Example]] = {
    "A line": line,
    "A fleet of random walks": walks,
    "A daily record with errors that persist": record,
    "Small counts": counts,
    "A line with a quarter of its rows censored": censored,
    "Heavy tails": heavy_tails,
    "Growth with errors in proportion": growth,
    "Unequal error bars": error_bars,
}
# What is done to a guide's centre and factor, given a direction in its own sds.
SPOILS: dict[str, Callable[[Gaussian, np.ndarray], Gaussian]] = {
    "As fitted": lambda guide, _: guide,
    "Moved by 4 sds": lambda guide, way: Gaussian(guide.centre + 4 * guide.factor @ way, guide.factor),
    "Moved by 8 sds": lambda guide, way: Gaussian(guide.centre + 8 * guide.factor @ way, guide.factor),
    "A third as wide": lambda guide, _: Gaussian(guide.centre, guide.factor / 3),
    "Five times as wide": lambda guide, _: Gaussian(guide.centre, 5 * guide.factor),
}


def loo(example: Example) -> dict[str, float]:
    """ArviZ's estimate and its standard error, and the shares of rows with a high k and with a middling LOO-PIT."""
    import arviz

    data = WeightCaster(**example.settings).fit(example.x, example.y, **example.fit).to_arviz()
    found, old = arviz.loo(data, pointwise=True), arviz.__version__.startswith("0.")
    named: dict[str, Any] = {"y" if old else "var_names": "y"}
    pit = np.asarray(arviz.loo_pit(data, **named) if old else arviz.loo_pit(data, **named)["y"])
    return {
        "elpd": float(found.elpd_loo if old else found.elpd),
        "se": float(found.se),
        "high": float(np.mean(found.pareto_k > 0.7)),
        "inside": float(np.mean(np.abs(pit - 0.5) <= 0.45)),
    }


def spoiled(spoil: Callable[[Gaussian, np.ndarray], Gaussian], seed: int) -> WeightCaster:
    """A fit to a noisy curve, whose guides are spoiled between SVI and the checks."""
    generator, x = np.random.default_rng(seed), np.linspace(0, 10, 80)
    y = 2 * np.sqrt(x + 1) + generator.normal(0, 0.2, 80)

    def sample(ensemble: Any, guides: list[Gaussian], *others: Any) -> Any:
        way = stats.uniform_direction(2).rvs(random_state=generator)
        return importance_sample(
            ensemble, [spoil(guide, np.pad(way, (0, len(guide.centre) - 2))) for guide in guides], *others
        )

    with mock.patch.object(average, "importance_sample", sample):
        return WeightCaster().fit(x[:, None], y)


def is_caught(model: WeightCaster) -> bool:
    checks = model.diagnostics()
    return bool((checks["value"] > checks["limit"]).any())


def _days(count: int) -> pd.DataFrame:
    return pd.DataFrame({"day": pd.date_range("2023-01-02", periods=count)})


def main() -> None:
    for category in (FitWarning, DataWarning):
        warnings.simplefilter("ignore", category)
    rows = []
    for name, make in EXAMPLES.items():
        examples = [make(np.random.default_rng(seed)) for seed in range(SEEDS)]
        found, exact = pd.DataFrame(map(loo, examples)), np.array([one.exact.sum() for one in examples])
        rows.append(
            {"Data": name, "az.loo": found["elpd"].mean(), "Exact": exact.mean()}
            | {"Largest gap, in SEs": round((np.abs(found["elpd"] - exact) / found["se"]).max(), 1)}
            | {"Rows with k over 0.7": f"{found['high'].mean():.1%}"}
            | {"LOO-PIT in 5 to 95%": f"{found['inside'].mean():.0%}"}
        )
    publish("loo", pd.DataFrame(rows), f"Means and extremes over {SEEDS} data sets each.")

    lines, ends = [], {}
    for name, spoil in SPOILS.items():
        models = [spoiled(spoil, seed) for seed in range(SEEDS)]
        ends[name] = np.array([model.predict_quantiles([[15.0]], [0.05, 0.95])[0] for model in models])
        moved = np.abs(ends[name] - ends["As fitted"]).max(axis=1) / np.ptp(ends["As fitted"], axis=1)
        warned = sum(not model.diagnostics()["passed"].all() for model in models)
        lines.append((name, sum(map(is_caught, models)), warned, f"{np.median(moved):.0%}"))
    columns = ["Guide", "Over a limit", "Warned of", "The band's end moved by"]
    publish("spoiled guides", pd.DataFrame(lines, columns=columns), f"Of {SEEDS} fits each.")


if __name__ == "__main__":
    main()
