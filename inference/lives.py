"""How well `life` gives a population's B10 and median life from a fleet of fifteen simulated units."""

import warnings

import numpy as np
import pandas as pd

from inference.results import publish
from wc_bayes import FitWarning, WeightCaster

UNITS, SEEDS, POPULATION = 15, 20, 20_000
LIMIT, SHARES = 10.0, {"B10": 0.1, "median": 0.5}
HOURS = np.arange(0, 3001.0, 5)
# The units are read this often, until the median one is two thirds through its life.
READ = (HOURS % 50 == 0) & (HOURS <= 650)


def wear(generator: np.random.Generator, count: int, bend: float) -> np.ndarray:
    """(units, hours). Each has its own start and rate, and wanders. `bend` is the wear's quadratic share."""
    start, rate = generator.normal(1, 0.1, (count, 1)), np.exp(generator.normal(0, 0.2, (count, 1)))
    walk = np.cumsum(generator.normal(0, 0.1 * (HOURS[1] / 1000) ** 0.5, (count, len(HOURS))), axis=1)
    return start + 9 * rate * ((1 - bend) * HOURS / 1000 + bend * (HOURS / 1000) ** 2) + walk


def true_ages(bend: float) -> np.ndarray:
    reached = wear(np.random.default_rng(SEEDS), POPULATION, bend) >= LIMIT
    return np.quantile(HOURS[reached.argmax(axis=1)] - HOURS[1] / 2, list(SHARES.values()))


def estimated(seed: int, bend: float) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    y = wear(generator, UNITS, bend)[:, READ].ravel() + generator.normal(0, 0.08, UNITS * READ.sum())
    x = pd.DataFrame({"unit": np.repeat(np.arange(UNITS), READ.sum()), "hours": np.tile(HOURS[READ], UNITS)})
    return WeightCaster(unit="unit", progress=False).fit(x, y).life(LIMIT, list(SHARES.values()))


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rows = []
    for fleet, bend in {"steady wear": 0.0, "wear that speeds up": 0.4}.items():
        tables = pd.concat(estimated(seed, bend) for seed in range(SEEDS))
        for (name, share), truth in zip(SHARES.items(), true_ages(bend), strict=True):
            found = tables.loc[share] / truth
            row = {
                "Fleet": fleet,
                "Life": name,
                "90% held": f"{((found['lower'] <= 1) & (found['upper'] >= 1)).mean():.0%}",
            }
            row["Width"] = f"{(found['upper'] - found['lower']).median():.1%}"
            rows.append(row | {"Error": f"{(found['median'] - 1).abs().median():.1%}"})
    publish("lives", pd.DataFrame(rows), f"{SEEDS} fleets each.")


if __name__ == "__main__":
    main()
