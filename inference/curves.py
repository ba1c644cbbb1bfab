"""Simulated curves whose right answer is known, and the three examples."""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd

from inference.peers import ours
from inference.results import publish
from wc_bayes import WeightCaster, load_air_quality, load_co2, make_cosine
from wc_bayes.files.examples import split_air_quality

NOISE = 0.05
ROWS = 600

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
    "logarithm": lambda x: np.log1p(x),
    "cubic": lambda x: 0.02 * (x - 5) ** 3,
}


def curve_scores(curve: Callable[[np.ndarray], np.ndarray], seed: int) -> tuple[float, float]:
    """MSE beyond the data over the noise variance, and the coverage of the 90% interval there."""
    generator = np.random.default_rng(seed)
    x, test = generator.uniform(0, 10, (ROWS, 1)), generator.uniform(10, 15, (ROWS // 2, 1))
    y, truth = (curve(part[:, 0]) + generator.normal(0, NOISE, len(part)) for part in (x, test))
    mean, bounds = ours()(x, y, test, np.array([0.05, 0.95]), seed)
    return np.mean((mean - truth) ** 2) / NOISE**2, np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))


def example_scores(air_quality: str | None) -> pd.DataFrame:
    co2 = load_co2().set_axis(["x", "y"], axis=1)
    splits = {
        "Cosine": make_cosine(),
        "AirQuality": split_air_quality(load_air_quality(air_quality)),
        "CO2 from 1992 on, in ppm": (co2[co2["x"] < "1992"], co2[co2["x"] >= "1992"]),
    }
    rows = []
    for name, (train, test) in splits.items():
        frame = WeightCaster().fit(train[["x"]], train["y"]).predict_frame(test)
        error, held = (
            np.mean((frame["mean"] - test["y"]) ** 2),
            test["y"].between(frame["lower"], frame["upper"]).mean(),
        )
        rows.append({"Data": name, "MSE": error, "RMSE": error**0.5, "90% held": f"{held:.0%}"})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("air_quality", nargs="?", help="AirQualityUCI.csv; downloaded if not given")
    publish("examples", example_scores(parser.parse_args().air_quality))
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
    publish("known", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
