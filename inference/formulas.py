"""What `summary` says of simulated lines, and how a user's own formula fares: right, wrong, and on NIST's curves."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import scipy.optimize
from joblib import Parallel, delayed

from inference import tasks
from inference.cases import fixed_cases, judge
from inference.results import publish
from inference.simulated import CASES
from wc_bayes import FitWarning, WeightCaster

LINES, SEEDS = 100, 10
# NIST's Statistical Reference Datasets for nonlinear regression: each formula, and the second of its starting values.
NIST: dict[str, tuple[Callable[..., Any], list[float]]] = {
    "Misra1a": (lambda x, a, b: a * (1 - jnp.exp(-b * x)), [250, 5e-4]),
    "Chwirut1": (lambda x, a, b, c: jnp.exp(-a * x) / (b + c * x), [0.15, 0.008, 0.01]),
    "Chwirut2": (lambda x, a, b, c: jnp.exp(-a * x) / (b + c * x), [0.15, 0.008, 0.01]),
    "Lanczos3": (
        lambda x, a, b, c, d, e, f: a * jnp.exp(-b * x) + c * jnp.exp(-d * x) + e * jnp.exp(-f * x),
        [0.5, 0.7, 3.6, 4.2, 4, 6.3],
    ),
    "Kirby2": (
        lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
        [1.5, -0.15, 0.0025, -0.0015, 2e-5],
    ),
    "Hahn1": (
        lambda x, a, b, c, d, e, f, g: (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3),
        [1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7],
    ),
    "MGH17": (lambda x, a, b, c, d, e: a + b * jnp.exp(-d * x) + c * jnp.exp(-e * x), [0.5, 1.5, -1, 0.01, 0.02]),
    "Roszman1": (lambda x, a, b, c, d: a - b * x - jnp.arctan(c / (x - d)) / jnp.pi, [0.2, -5e-6, 1200, -150]),
    "ENSO": (
        lambda x, a, b, c, p, d, e, q, f, g: a + _wave(x, 12, b, c) + _wave(x, p, d, e) + _wave(x, q, f, g),
        [10, 3, 0.5, 44, -1.5, 0.5, 26, -0.1, 1.5],
    ),
    "MGH09": (lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d), [0.25, 0.39, 0.415, 0.39]),
    "Thurber": (
        lambda x, a, b, c, d, e, f, g: (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3),
        [1300, 1500, 500, 75, 1, 0.4, 0.05],
    ),
    "Rat42": (lambda x, a, b, c: a / (1 + jnp.exp(b - c * x)), [75, 2.5, 0.07]),
    "MGH10": (lambda x, a, b, c: a * jnp.exp(b / (x + c)), [0.02, 4000, 250]),
    "Eckerle4": (lambda x, a, b, c: a / b * jnp.exp(-(((x - c) / b) ** 2) / 2), [1.5, 5, 450]),
    "Rat43": (lambda x, a, b, c, d: a / (1 + jnp.exp(b - c * x)) ** (1 / d), [700, 5, 0.75, 1.3]),
    "Bennett5": (lambda x, a, b, c: a * (b + x) ** (-1 / c), [-1500, 45, 0.85]),
}
# A vague prior is normal around the starting value, with an sd of this many times its size.
VAGUE = 3.0
# Words of each warning, and what it is of.
SAID = {
    "about as well": "a second mode",
    "do not fix": "a loose parameter",
    "curved ridge": "a curved ridge",
    "Pareto": "Pareto k",
    "abruptly": "the knots",
    "steps": "the ELBO",
}


def _wave(x: Any, period: Any, cosine: Any, sine: Any) -> Any:
    return cosine * jnp.cos(2 * jnp.pi * x / period) + sine * jnp.sin(2 * jnp.pi * x / period)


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


def nist(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    (curve, start), x, y = NIST[name], rows["x"].to_numpy(), rows["y"].to_numpy()
    names = [f"b{at + 1}" for at in range(len(start))]

    def formula(inputs: Any) -> Any:
        priors = (dist.Normal(value, VAGUE * abs(value)) for value in start)
        return curve(inputs["x"], *map(numpyro.sample, names, priors))

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = WeightCaster(trend=formula).fit(rows[["x"]], y).summary().loc[names]
    with jax.enable_x64(True):
        best, covariance = scipy.optimize.curve_fit(
            curve, x, y, start, x_scale=np.abs(start), method="trf", max_nfev=5000
        )
    missed = found.index[(best < found["lower"]) | (best > found["upper"])]
    said = [
        words
        for key, words in SAID.items()
        if any(key in str(one.message) for one in caught or () if one.category is FitWarning)
    ]
    return {
        "Curve": name,
        "Held": f"{len(names) - len(missed)} of {len(names)}",
        "Missed": ", ".join(missed),
        "Width over that of least squares": np.median(
            (found["upper"] - found["lower"]) / (3.29 * np.sqrt(covariance.diagonal()))
        ),
        "Warned of": ", ".join(said),
    }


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
    if (path := tasks.DATA / "curves.csv").exists():
        curves = pd.read_csv(path).groupby("name")
        publish("nist", pd.DataFrame(each(delayed(nist)(name, curves.get_group(name)) for name in NIST)))


if __name__ == "__main__":
    main()
