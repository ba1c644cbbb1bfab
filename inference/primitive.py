"""`rings` in a Poisson model: how often its 90% bands hold past the data, under NUTS and under `RingsGuide`."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from scipy import special
from tqdm import tqdm

from inference.results import publish
from wc_bayes import RingsGuide, rings
from wc_bayes.model.compiling import quick_jit

ROWS, AHEAD, SEEDS = 100, 30, 20
WARMUP, DRAWS, STEPS, LEARNING_RATE = 500, 1000, 2000, 0.01
T = np.arange(ROWS + AHEAD, dtype=float)
# The true rate, at times whose training range is 0 to 1. Each seed draws a curve of its own.
SHAPES: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "Steady growth": lambda t, rng: 15 * np.exp(rng.uniform(0.3, 2) * t),
    "Levelling off": lambda t, rng: 80 - 60 * np.exp(-rng.uniform(1.5, 6) * t),
    "An S-curve": lambda t, rng: 5 + 100 * special.expit(rng.uniform(6, 12) * (t - rng.uniform(0.4, 0.9))),
    "A slow wave": lambda t, rng: 50 + 30 * np.sin(rng.uniform(3, 9) * t + rng.uniform(0, 2 * np.pi)),
    "A late peak": lambda t, rng: 5 + 100 * np.exp(-(((t - rng.uniform(0.7, 1.1)) / rng.uniform(0.3, 0.5)) ** 2)),
    "A random walk": lambda t, rng: 40 * np.exp(np.cumsum(rng.normal(0, 0.05, len(t)))),
    "Rare events": lambda t, rng: 0.5 + rng.uniform(1, 3) * (t - rng.uniform(0, 1)) ** 2,
}


def model(t: Any, y: Any = None) -> None:
    level = numpyro.sample("level", dist.Normal(3, 2))
    log_rate = numpyro.deterministic("log_rate", level + rings("drift", t, seen=(0, ROWS - 1)))
    numpyro.sample("y", dist.Poisson(jnp.exp(log_rate)), obs=y)


@quick_jit()
def predicted(samples: dict[str, Any], key: jax.Array) -> dict[str, Any]:
    return Predictive(model, samples)(key, T)


@jax.jit
def by_nuts(y: np.ndarray, key: jax.Array) -> tuple[dict[str, Any], jax.Array]:
    """The draws, and the share of them that diverged. Inside `jit`, all the data sets share one compiled program."""
    mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(key, T[:ROWS], y)
    return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"].mean()


def by_guide(y: np.ndarray, key: jax.Array) -> dict[str, Any]:
    """As `svi.run` and `sample_posterior` would give them, but compiled in less time."""
    guide = RingsGuide(model)
    svi = SVI(model, guide, numpyro.optim.Adam(LEARNING_RATE), Trace_ELBO())

    @quick_jit()
    def drawn(state: Any) -> dict[str, Any]:
        state, _ = jax.lax.scan(lambda state, _: svi.update(state, T[:ROWS], y), state, length=STEPS)
        return guide.sample_posterior(key, svi.get_params(state), sample_shape=(DRAWS,))

    return drawn(svi.init(key, T[:ROWS], y))


def scores(drawn: dict[str, Any], rate: np.ndarray, y: np.ndarray) -> dict[str, float]:
    counts, log_rate = (np.array(drawn[site])[:, ROWS:] for site in ("y", "log_rate"))

    def held(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        return (lower <= truth[ROWS:]) & (truth[ROWS:] <= upper)

    width = np.ptp(np.quantile(log_rate[:, -1], [0.05, 0.95]))
    of_rate = held(log_rate, np.log(rate))
    return {"counts": held(counts, y).mean(), "rate": of_rate.mean(), "end": of_rate[-1], "width": width}


def compared(nuts: dict[str, Any], guide: dict[str, Any]) -> dict[str, float]:
    """Of the log rate, at the training rows and at the last row ahead."""
    exact, own = (np.array(one["log_rate"]) for one in (nuts, guide))
    gaps, ratios = (
        np.abs(own.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0),
        own.std(axis=0) / exact.std(axis=0),
    )
    return {"gap": gaps.max(), "inside": ratios[:ROWS].mean(), "ahead": ratios[-1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=SEEDS, help="data sets of each shape")
    seeds, rows, gaps = parser.parse_args().seeds, [], []
    tasks = [(seed, number, shape) for seed in range(seeds) for number, shape in enumerate(SHAPES)]
    for seed, number, shape in tqdm(tasks, leave=False):
        generator, (fit_key, key) = np.random.default_rng([number, seed]), jax.random.split(jax.random.key(seed))
        y = generator.poisson(rate := SHAPES[shape](T / (ROWS - 1), generator))
        samples, divergent = by_nuts(y[:ROWS], fit_key)
        drawn = {"NUTS": predicted(samples, key), "The guide": predicted(by_guide(y[:ROWS], fit_key), key)}
        rows += [{"shape": shape, "method": method} | scores(one, rate, y) for method, one in drawn.items()]
        gaps.append({"shape": shape, "divergent": float(divergent)} | compared(*drawn.values()))
    _publish_coverage(pd.DataFrame(rows), seeds)
    _publish_gaps(pd.DataFrame(gaps))


def _with_all(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, table.assign(shape="All")])


def _publish_coverage(table: pd.DataFrame, seeds: int) -> None:
    rows = [
        {"True rate": shape, "Method": method}
        | {"New counts held": f"{part['counts'].mean():.0%}", "The rate held": f"{part['rate'].mean():.0%}"}
        | {"The rate held at the end": f"{part['end'].mean():.0%}", "Width at the end": part["width"].median()}
        for (shape, method), part in _with_all(table).groupby(["shape", "method"], sort=False)
    ]
    caption = (
        f"90% bands for the {AHEAD} rows after {ROWS} training rows, over {seeds} data sets of each shape. "
        "The width is the median of that of the log rate's band."
    )
    publish("primitive", pd.DataFrame(rows), caption)


def _publish_gaps(table: pd.DataFrame) -> None:
    rows = [
        {"True rate": shape, "Largest gap in the mean": part["gap"].median(), "At worst": part["gap"].max()}
        | {"Sd over NUTS's, inside": part["inside"].median(), "At the end": part["ahead"].median()}
        | {"NUTS's divergent draws": f"{part['divergent'].mean():.1%}"}
        for shape, part in _with_all(table).groupby("shape", sort=False)
    ]
    caption = (
        f"The log rate under the guide, after {STEPS:,} steps of Adam at {LEARNING_RATE}, beside {DRAWS:,} draws of "
        "NUTS at its default settings. A gap is in NUTS's sds. Gaps and sds are medians over the data sets."
    )
    publish("primitive guide", pd.DataFrame(rows), caption)


if __name__ == "__main__":
    main()
