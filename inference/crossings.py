"""How well `crossing` foretells when each unit of a fleet reaches its limit: simulated wear, and Virkler's cracks."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from inference.results import publish
from inference.tasks import DATA
from wc_bayes import FitWarning, WeightCaster

UNITS, SEEDS = 60, 5
WEAR_LIMIT, CRACK_LIMIT, CRACK_CUT = 10.0, 25.0, 100


def simulated(seed: int, bend: float) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of units seen for two thirds of their lives, and those lives.

    A unit has its own start and rate, and wanders a little. `bend` is the share of its wear that is quadratic.
    """
    generator, hours = np.random.default_rng(seed), np.arange(3001.0)
    start, rate = generator.normal(1, 0.1, (UNITS, 1)), np.exp(generator.normal(0, 0.2, (UNITS, 1)))
    wear = start + 9 * rate * ((1 - bend) * hours / 1000 + bend * (hours / 1000) ** 2)
    wear += np.cumsum(generator.normal(0, 0.1 / 1000**0.5, wear.shape), axis=1)
    lives = pd.Series(hours[(wear >= WEAR_LIMIT).argmax(axis=1)], [f"u{at}" for at in range(UNITS)])
    unit, at = np.nonzero((hours % 40 == 0) & (hours <= 2 / 3 * lives.to_numpy()[:, None]))
    y = wear[unit, at] + generator.normal(0, 0.08, len(at))
    return pd.DataFrame({"unit": lives.index[unit], "x": hours[at], "y": y}), lives


def three_stages(seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """A lone unit that runs in, wears steadily and wears out, seen for five sixths of its life."""
    generator, share = np.random.default_rng(seed), np.linspace(0, 1, 61)
    run_in, fading, wear_out, growth = generator.uniform([0, 5, 1, 3], [1, 25, 4, 8])
    wear = share - run_in * np.expm1(-fading * share) + wear_out * np.exp(growth * (share - 1))
    y = WEAR_LIMIT * wear[:51] / wear[-1] + generator.normal(0, 0.08, 51)
    return pd.DataFrame({"x": 1000 * share[:51], "y": y}), pd.Series([1000.0])


def virkler() -> Iterator[tuple[pd.DataFrame, pd.Series]]:
    """Each third of the specimens in turn is cut short. One that was not seen to reach the limit is not scored."""
    table = pd.read_csv(DATA / "fleets.csv", dtype={"unit": str}).query("name == 'virkler'")
    table = table.assign(unit="u" + table["unit"])
    lives = pd.Series(
        {
            unit: float(PchipInterpolator(rows["y"], rows["x"])(CRACK_LIMIT))
            for unit, rows in table.groupby("unit", sort=False)
            if rows["y"].max() >= CRACK_LIMIT
        }
    )
    for third in range(3):
        young = table["unit"].unique()[third::3]
        yield table[(table["x"] <= CRACK_CUT) | ~table["unit"].isin(young)], lives[lives.index.isin(young)]


def scored(fleets: list[tuple[pd.DataFrame, pd.Series]], limit: float, inputs: list[str]) -> dict[str, object]:
    tables = []
    for rows, lives in fleets:
        model = WeightCaster(progress=False).fit(rows[inputs], rows["y"])
        units = pd.DataFrame({"unit": lives.index}) if "unit" in inputs else None
        tables.append(model.crossing(limit, units).assign(life=lives.to_numpy()))
    found = pd.concat(tables)
    return {
        "Units": len(found),
        "90% held": f"{found['life'].between(found['lower'], found['upper']).mean():.0%}",
        "Width": f"{((found['upper'] - found['lower']) / found['median']).median():.1%}",
        "Error": f"{(found['median'] / found['life'] - 1).abs().median():.1%}",
    }


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rows = [
        {"Fleet": name} | scored([simulated(seed, bend) for seed in range(SEEDS)], WEAR_LIMIT, ["x", "unit"])
        for name, bend in {"simulated, steady wear": 0.0, "simulated, wear that speeds up": 0.4}.items()
    ]
    lone = scored([three_stages(seed) for seed in range(UNITS)], WEAR_LIMIT, ["x"])
    rows.append({"Fleet": "simulated, lone units that wear in three stages"} | lone)
    if (DATA / "fleets.csv").exists():
        rows.append({"Fleet": "Virkler's cracks"} | scored(list(virkler()), CRACK_LIMIT, ["x", "unit"]))
    else:
        print(f"Virkler's cracks are left out, as there is no {DATA / 'fleets.csv'}")
    publish("crossings", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
