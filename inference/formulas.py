"""What `summary` says of simulated lines, and how a user's own formula fares, right and wrong."""

import argparse
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from joblib import Parallel, delayed

from inference.cases import fixed_cases, judge
from inference.results import publish
from inference.simulated import CASES
from wc_bayes import WeightCaster

LINES, SEEDS = 100, 10


def arrhenius(x: Any) -> Any:
    rate, energy = numpyro.sample("rate", dist.LogNormal(-5, 2)), numpyro.sample("energy", dist.Normal(8000, 4000))
    return 100 * jnp.exp(-rate * jnp.exp(energy * (1 / 298.15 - 1 / (x["celsius"] + 273.15))) * x["months"])


def straight(x: Any) -> Any:
    return numpyro.sample("start", dist.Normal(0, 10)) + numpyro.sample("rise", dist.Normal(0, 10)) * x["x"]


def line(seed: int) -> pd.DataFrame:
    """Two inputs of any size, each of which moves y by 3 to 30 sds of the noise."""
    random = np.random.default_rng(seed)
    rows, spans, noise = random.integers(40, 200), 10 ** random.uniform(-1, 3, 2), 10 ** random.uniform(-2, 2)
    x = pd.DataFrame(spans * (random.random((rows, 2)) + random.uniform(-1, 1, 2)), columns=["a", "b"])
    slopes = random.choice([-1, 1], 2) * 3 * 10 ** random.random(2) * noise / spans
    y = x.to_numpy() @ slopes + noise * (random.uniform(-50, 100) + random.standard_normal(rows))
    with warnings.catch_warnings(action="ignore"):
        found = WeightCaster().fit(x, y).summary().loc[["noise", "slope[a]", "slope[b]"]]
    truth = np.append(noise, slopes)
    held = (found["lower"] <= truth) & (truth <= found["upper"])
    return pd.DataFrame({"held": held, "error": np.abs(found["median"] / truth - 1)})


def changing_noise(seed: int) -> tuple[bool, float]:
    """Whether `noise` holds its value at the upper edge, where it is up to three times larger or smaller than at the
    lower; and the median's error."""
    random = np.random.default_rng(seed)
    x, change = random.random(random.integers(40, 200)), random.uniform(-1, 1) * np.log(3)
    y = 20 * x + np.exp(change * (x - x.max())) * random.standard_normal(len(x))
    with warnings.catch_warnings(action="ignore"):
        found = WeightCaster().fit(x[:, None], y).summary().loc["noise"]
    return found["lower"] <= 1 <= found["upper"], abs(found["median"] - 1)


def root(seed: int) -> float:
    """The share of a third of a range past the data that the band of a straight line holds, for a square root."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame({"x": np.linspace(0, 40 / 3, 120)})
    y, seen = np.sqrt(x["x"]) + random.normal(0, 0.05, len(x)), x["x"] <= 10
    with warnings.catch_warnings(action="ignore"):
        band = WeightCaster(trend=straight).fit(x[seen], y[seen]).predict_frame(x[~seen])
    return float(y[~seen].between(band["lower"], band["upper"]).mean())


def shelf_life(seed: int) -> bool:
    """Whether the default's interval holds the time at which the truth falls by 5 at 25 degrees."""
    table = CASES["ageing"].make(np.random.default_rng(seed))
    seen, later = table[table["train"] == 1], table[table["celsius"] == 25].sort_values("months")
    limit = max(95, later["truth"].min())
    with warnings.catch_warnings(action="ignore"):
        model = WeightCaster().fit(seen[["months", "celsius"]], seen["y"])
        lower, _, upper = model.crossing(limit, pd.DataFrame({"celsius": [25]}), along="months").iloc[0, :3]
    return bool(lower <= np.interp(-limit, -later["truth"], later["months"]) <= upper)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    each = Parallel(parser.parse_args().jobs)
    lines = pd.concat(each(map(delayed(line), range(LINES)))).groupby("quantity")
    rows = [
        [
            f"`{name}` on {LINES} lines with two inputs",
            f"holds {own['held'].mean():.0%}; off by {own['error'].median():.0%}",
        ]
        for name, own in lines
    ]
    holds, errors = zip(*each(map(delayed(changing_noise), range(LINES))), strict=True)
    words = f"holds {np.mean(holds):.0%}; off by {np.median(errors):.0%}"
    rows.append([f"`noise` on {LINES} lines along which it changes up to threefold", words])
    held = sum(each(map(delayed(shelf_life), range(SEEDS))))
    rows.append(["The default's shelf life at 25 degrees, from ovens", f"holds on {held} of {SEEDS} seeds"])
    for case in (case for name, case in fixed_cases() if name.startswith("accelerated_ageing")):
        ratio, share = judge(case.make(np.random.default_rng()), {"trend": arrhenius})
        rows.append(["`accelerated_ageing` with the right formula", f"ratio {ratio:.2f}; holds {share:.0%}"])
    share = np.mean(each(map(delayed(root), range(SEEDS))))
    rows.append(["A straight line as the formula for a square root, to a third of the range", f"holds {share:.0%}"])
    publish("formulas", pd.DataFrame(rows, columns=["What", "90% interval, and the median's typical error"]))


if __name__ == "__main__":
    main()
