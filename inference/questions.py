"""How often the 90% intervals of totals, contrasts and counts of failures hold, on simulated data."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy import signal

from inference import lives, simulated_panels
from inference.results import publish
from wc_bayes import DataWarning, FitWarning, WeightCaster

SEEDS = 100
STORES, ITEMS, MONTH = 4, 3, pd.Period("2024-07", "M")


def swings(random: Generator, count: int, length: int, kept: float, sd: float) -> np.ndarray:
    """(count, length) of first-order autoregressions that have settled at this sd."""
    shocks = random.normal(0, sd * np.sqrt(1 - kept**2), (count, length + 200))
    return signal.lfilter([1], [1, -kept], shocks)[:, 200:]


def shops(random: Generator, kept: float, sd: float) -> pd.DataFrame:
    """Half a year of daily sales and then one month more. All the series swing together, and so do a store's.

    Each item has its own elasticity, and `cheaper` is what a price a tenth lower would add to the true curve.
    """
    days = pd.date_range(end=MONTH.end_time.floor("D"), periods=213)
    store, item, t = np.indices((STORES, ITEMS, len(days))).reshape(3, -1)
    ratio = random.lognormal(0, 0.08, (STORES, ITEMS, len(days) // 7 + 1))[store, item, t // 7]
    elasticity = random.uniform(0.5, 2, ITEMS)[item]
    moves = swings(random, 1, len(days), kept, sd)[0, t] + swings(random, STORES, len(days), kept, sd)[store, t]
    size = random.normal(0, 0.4, STORES)[store] + random.normal(5, 0.6, ITEMS)[item]
    truth = np.exp(size + moves) * simulated_panels.WEEK[days.day_of_week[t]] * ratio**-elasticity
    table = pd.DataFrame({"day": days[t], "store": store, "item": item, "price": (3.0 + item) * ratio})
    sold = truth * random.lognormal(0, 0.08, len(t))
    return table.assign(region=store // 2, sold=sold, cheaper=truth * (0.9**-elasticity - 1))


def held(found: pd.DataFrame, truth: pd.Series | np.ndarray) -> float:
    return float(np.mean((found["lower"].to_numpy() <= np.asarray(truth)) & (np.asarray(truth) <= found["upper"])))


def of_shops(kept: float, sd: float, random: Generator) -> dict[str, float]:
    table = shops(random, kept, sd)
    past, coming = (table[(table["day"] >= MONTH.start_time) == later] for later in (False, True))
    model = WeightCaster(unit=["store", "item"], progress=False)
    model.fit(past[["day", "store", "item", "price"]], past["sold"])
    cheaper, sums = coming.assign(price=0.9 * coming["price"]), coming.groupby("region")[["sold", "cheaper"]].sum()
    return {
        "A month's total, by region": held(model.total(coming, "region", "M"), sums["sold"]),
        "A price a tenth lower, for each row": held(model.contrast(cheaper, coming), coming["cheaper"]),
        "The same, added up by region": held(model.total(cheaper, "region", baseline=coming), sums["cheaper"]),
    }


def of_items(random: Generator) -> dict[str, float]:
    table = simulated_panels.items(False, random)
    past, coming = (table[table["train"] == train] for train in (1, 0))
    model = WeightCaster(progress=False).fit(past[["date", "unit", "item", "price", "offer"]], past["y"])
    offered, plain = coming.assign(offer="poster"), coming.assign(offer="none")
    lift = coming["truth"] * np.where(coming["offer"] == "none", np.expm1(0.3), -np.expm1(-0.3))
    return {
        "A month's total, by item": held(model.total(coming, "item", "M"), coming.groupby(["item", "date"])["y"].sum()),
        "A promotion, for each row": held(model.contrast(offered, plain), lift),
    }


def of_plant(random: Generator) -> dict[str, float]:
    days = pd.date_range(end=MONTH.end_time.floor("D"), periods=400)
    table = pd.DataFrame({"day": days, "air": 12 + swings(random, 1, len(days), 0.7, 5)[0]})
    slope, later = random.uniform(0.5, 2), days >= MONTH.start_time
    load = 100 - slope * table["air"] - 20 * (days.day_of_week > 4) + swings(random, 1, len(days), 0.8, 3)[0]
    load += random.normal(0, 2, len(days))
    model, coming = WeightCaster(progress=False).fit(table[~later], load[~later]), table[later]
    return {
        "A month's total": held(model.total(coming, every="M"), np.array([load[later].sum()])),
        "Three degrees colder, for each row": held(
            model.contrast(coming.assign(air=coming["air"] - 3), coming), np.full(later.sum(), 3 * slope)
        ),
    }


def of_fleet(bend: float, staggered: bool, random: Generator) -> dict[str, float]:
    """Forty units, which are all read until one age, or are `staggered` through their lives."""
    worn, within = lives.wear(random, 40, bend), np.array([200, 400, 600])
    life = np.where((worn >= lives.LIMIT).any(axis=1), lives.HOURS[(worn >= lives.LIMIT).argmax(axis=1)], np.inf)
    last = np.minimum(random.uniform(200, 1100, 40) if staggered else 650, life - 1) // 50 * 50
    unit, at = np.nonzero((lives.HOURS % 50 == 0) & (last[:, None] >= lives.HOURS))
    x = pd.DataFrame({"unit": unit, "hours": lives.HOURS[at]})
    model = WeightCaster(unit="unit", progress=False).fit(x, worn[unit, at] + random.normal(0, 0.08, len(x)))
    found = model.failures(lives.LIMIT, within)
    return {
        f"Failures within {span} hours": held(found.loc[[span]], np.array([np.sum(life - last <= span)]))
        for span in within
    }


STUDIES: dict[str, Callable[[Generator], dict[str, float]]] = {
    "Daily sales that swing for weeks": partial(of_shops, 0.9, 0.05),
    "Daily sales with common shocks only": partial(of_shops, 0.0, 0.05),
    "Monthly sales with independent noise": of_items,
    "One plant's daily load": of_plant,
    "Units on test, with steady wear": partial(of_fleet, 0.0, False),
    "Units in service, with wear that speeds up": partial(of_fleet, 0.4, True),
}


def run(name: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", FitWarning)
    warnings.simplefilter("ignore", DataWarning)
    return STUDIES[name](np.random.default_rng(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parallel, rows = Parallel(parser.parse_args().jobs), []
    for name in STUDIES:
        shares = pd.DataFrame(parallel(delayed(run)(name, seed) for seed in range(SEEDS))).mean()
        rows += [(name, question, f"{share:.0%}") for question, share in shares.items()]
    publish("questions", pd.DataFrame(rows, columns=["Data", "Question", "90% held"]), f"{SEEDS} data sets each.")


if __name__ == "__main__":
    main()
