"""How well simulated fleets give a population's B10 and median life, a new unit's wear, and each unit's own life."""

import warnings

import numpy as np
import pandas as pd

from inference.results import publish
from wc_bayes import DataWarning, FitWarning, WeightCaster

UNITS, SEEDS, POPULATION = 15, 150, 20_000
LIMIT, SHARES = 10.0, {"B10": 0.1, "median": 0.5}
HOURS = np.arange(0, 3001.0, 5)
# The units are read this often, until the median one is two thirds through its life.
READ = (HOURS % 50 == 0) & (HOURS <= 650)
FLEETS = {
    "steady wear, normal rates": (0.0, False),
    "steady wear, log-normal rates": (0.0, True),
    "wear that speeds up, log-normal rates": (0.4, True),
}


def wear(generator: np.random.Generator, count: int, bend: float, skewed: bool = True) -> np.ndarray:
    """(units, hours). Each has its own start and rate, and wanders. `bend` is the wear's quadratic share."""
    start, rate = generator.normal(1, 0.1, (count, 1)), generator.normal(0, 0.2, (count, 1))
    rate = np.exp(rate) if skewed else 1 + rate
    walk = np.cumsum(generator.normal(0, 0.1 * (HOURS[1] / 1000) ** 0.5, (count, len(HOURS))), axis=1)
    return start + 9 * rate * ((1 - bend) * HOURS / 1000 + bend * (HOURS / 1000) ** 2) + walk


def true_ages(bend: float, skewed: bool) -> np.ndarray:
    reached = wear(np.random.default_rng(SEEDS), POPULATION, bend, skewed) >= LIMIT
    return np.quantile(HOURS[reached.argmax(axis=1)] - HOURS[1] / 2, list(SHARES.values()))


def fitted(seed: int, count: int, bend: float, skewed: bool = True) -> WeightCaster:
    generator = np.random.default_rng(seed)
    y = wear(generator, count, bend, skewed)[:, READ].ravel() + generator.normal(0, 0.08, count * READ.sum())
    x = pd.DataFrame({"unit": np.repeat(np.arange(count), READ.sum()), "hours": np.tile(HOURS[READ], count)})
    return WeightCaster(unit="unit", progress=False).fit(x, y)


def held_for_new_units(seed: int) -> float:
    """The share of the population that the interval from four units holds, at the last inspection."""
    found = fitted(seed, 4, 0.0).predict_frame(pd.DataFrame({"unit": [-1], "hours": HOURS[READ][-1]})).iloc[0]
    generator = np.random.default_rng(1000 + seed)
    readings = wear(generator, 1000, 0.0)[:, READ][:, -1] + generator.normal(0, 0.08, 1000)
    return float(np.mean((found["lower"] <= readings) & (readings <= found["upper"])))


def held_for_pumps(seed: int) -> float:
    """The share of forty simulated pumps whose life lies in its interval."""
    generator, hours = np.random.default_rng(seed), np.arange(8000)
    worn = generator.lognormal(0, 0.2, (40, 1)) * (hours / 2500 + (hours / 3000) ** 2)
    worn += np.cumsum(generator.normal(0, 0.0005, worn.shape), axis=1)
    life = (worn >= 2).argmax(axis=1)
    pump, hour = np.nonzero((hours % 100 == 0) & (hours <= (life * generator.uniform(0.3, 0.95, 40))[:, None]))
    y = (worn[pump, hour] + generator.normal(0, 0.02, len(hour))).round(3)
    found = WeightCaster(unit="pump", progress=False).fit(pd.DataFrame({"pump": pump, "hours": hour}), y).crossing(2)
    return float(pd.Series(life).between(*found.sort_index()[["lower", "upper"]].to_numpy().T).mean())


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    warnings.simplefilter("ignore", DataWarning)
    studies = {
        "A new unit's reading, from four units": (held_for_new_units, 60),
        "Each pump's life, in a simulated fleet of forty": (held_for_pumps, 10),
    }
    held = [(name, count, f"{np.mean(list(map(study, range(count)))):.0%}") for name, (study, count) in studies.items()]
    publish("small fleets", pd.DataFrame(held, columns=["Interval", "Fleets", "90% held"]))
    rows = []
    for fleet, (bend, skewed) in FLEETS.items():
        tables = pd.concat(
            fitted(seed, UNITS, bend, skewed).life(LIMIT, list(SHARES.values())) for seed in range(SEEDS)
        )
        for (name, share), truth in zip(SHARES.items(), true_ages(bend, skewed), strict=True):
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
