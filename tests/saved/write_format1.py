"""Writes the format 1 files here that have a .json beside them, from simulated data. Run it with commit a4400be."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from wc_bayes import WeightCaster, WeightCasterClassifier

LEVELS = [0.01, 0.25, 0.5, 0.95]
DRAWS = 4000
# Where the test rows lie, in ranges of the training data from their start.
SHARES = np.array([-30, -3, -0.7, -0.05, 0, 0.31, 0.77, 1, 1.02, 1.3, 1.9, 2.6, 6, 40])


def line(weights, x):
    return weights[0] * x[0] + weights[1]


def cases():
    noise = np.random.default_rng(0).normal
    x = np.linspace(0, 10, 60)
    one, far = pd.DataFrame({"x": x}), pd.DataFrame({"x": 10 * SHARES})
    yield "positive", {"positive": True}, one, 8 * np.exp(-0.4 * x + noise(0, 0.1, 60)), far
    yield "quadratic", {"trend": "quadratic"}, one, 0.3 * (x - 4) ** 2 + noise(0, 0.3, 60), far
    yield "logistic", {"trend": "logistic"}, one, 5 / (1 + np.exp(6 - x)) + noise(0, 0.05, 60), far
    yield "growth", {}, one, np.exp(0.4 * x) + noise(0, 0.01, 60), far
    yield "fading", {"anchor": "min", "beta": 0.01}, one, np.sqrt(x + 1) + noise(0, 0.02 + 0.02 * x), far
    shared = noise(0, 0.2, 60)
    targets = pd.DataFrame({"up": 0.5 * x + shared, "wave": np.sin(2 * x) + shared + noise(0, 0.1, 60)})
    yield "targets", {"n_rings": 8}, one, targets, far
    yield "nuts", {"inference": "nuts", "steps": 100, "n_rings": 8}, one, np.log1p(x) + noise(0, 0.1, 60), far

    t = np.arange(140)
    days = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "D")})
    later = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(139 * SHARES), "D")})
    wave = np.sin(2 * np.pi * t / 14) + 0.6 * np.cos(4 * np.pi * t / 14) + 0.4 * np.sin(6 * np.pi * t / 14)
    yield "harmonics", {"n_rings": 8}, days, (1 + t / 200) * wave + t / 50 + noise(0, 0.1, 140), later
    given = {"n_rings": 8, "anchor": pd.Timestamp("2024-02-01"), "periods": {"day": [pd.Timedelta(days=7), 30.0]}}
    yield "periods", given, days, np.sin(2 * np.pi * t / 7) + np.cos(2 * np.pi * t / 30) + noise(0, 0.1, 140), later

    a, b = np.random.default_rng(1).uniform(0, 10, (2, 90))
    several = pd.DataFrame({"a": a, "b": b, "site": np.resize(["north", "south", "west"], 90)})
    sites = np.resize(["north", "unseen", "west"], len(SHARES))
    around = pd.DataFrame({"a": 10 * SHARES, "b": 10 * np.roll(SHARES, 3), "site": sites})
    y = np.sqrt(a + 1) + 0.5 * np.sin(2 * b) + np.resize([0, 1, -0.5], 90) + noise(0, 0.1, 90)
    yield "inputs", {"n_rings": 8}, several, y, around
    y = np.hypot(a - 5, b - 5) ** 1.5 + 0.3 * a + noise(0, 0.2, 90)
    yield "radial", {"anchor": [5, 5], "n_rings": 8}, several, y, around
    gru = {"recurrence": "gru", "base_model": "polynomial", "n_rings": 6, "steps": 300, "extra_dimensions": 0}
    yield "gru", gru, several, pd.DataFrame({"y": y, "z": a - b}), around
    own = {"recurrence": "matrix", "base_model": (line, np.array([0.1, 0.0])), "n_rings": 6, "steps": 300}
    yield "own", own, one, 0.5 * x + noise(0, 0.2, 60), far[2:-2]
    labels = np.array(["low", "middle", "top"])[np.digitize(x + noise(0, 1, 60), [3.5, 7])]
    yield "three_classes", {"n_rings": 8}, one, labels, far


def outputs(model, X):
    if isinstance(model, WeightCasterClassifier):
        return {"probabilities": model.predict_proba(X).tolist()}
    found = {}
    for method in ("svi", "linearised"):
        found[f"frame_{method}"] = model.predict_frame(X, method=method).to_numpy().tolist()
        found[f"quantiles_{method}"] = model.predict_quantiles(X, LEVELS, method).tolist()
    found["covariance"] = model.predict_covariance(X).tolist()
    if model.recurrence == "modal":
        draws = model.sample(X, DRAWS, random_state=1)
        found |= {"sample_mean": draws.mean(axis=0).tolist(), "sample_sd": draws.std(axis=0).tolist()}
        found |= {"chosen": model.chosen_, "periods": model.modes()["period"].dropna().tolist()}
    return found


if __name__ == "__main__":
    for name, settings, X, y, rows in cases():
        model = (WeightCasterClassifier if "classes" in name else WeightCaster)(**settings).fit(X, y)
        path = Path(__file__).with_name(f"format1_{name}.npz")
        model.save(path)
        expected = {"X": rows.to_dict("list"), "levels": LEVELS} | outputs(model, rows)
        path.with_suffix(".json").write_text(json.dumps(expected, default=str) + "\n")
        print(name, model.chosen_, flush=True)
