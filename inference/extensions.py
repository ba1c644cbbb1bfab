"""Other base models and recurrences, radial rings, several outputs and classes, each beside the default."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from inference.results import publish
from wc_bayes import FitWarning, WeightCaster, WeightCasterClassifier, make_cosine
from wc_bayes.analysis import score_rows

NOISE = 0.05
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def cosine(seed: int) -> Split:
    train, test = make_cosine(random_state=seed)
    return train[["x"]].to_numpy(), train["y"].to_numpy(), test[["x"]].to_numpy(), test["y"].to_numpy()


def ripples(seed: int) -> Split:
    """cos(6 |x|) plus a tilt, trained within radius 2 and tested out to 3."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(-3, 3, (5000, 2))
    radius = np.linalg.norm(x, axis=1)
    y = np.cos(6 * radius) + x @ [0.3, -0.2] + generator.normal(0, NOISE, len(x))
    train, test = radius < 2, (radius >= 2) & (radius < 3)
    return x[train], y[train], x[test], y[test]


def two_outputs(seed: int) -> Split:
    """The second output, and its noise, are a hundred times the first."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 15, (900, 1))
    y = (np.hstack([np.sin(2.5 * x), np.cos(4 * x + 1)]) + generator.normal(0, NOISE, (900, 2))) * [1, 100]
    train = x[:, 0] < 10
    return x[train], y[train], x[~train], y[~train]


def stripe_probability(x: np.ndarray) -> np.ndarray:
    return special.expit(4 * np.sin(3 * x[:, 0]))


def stripes(seed: int) -> Split:
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 15, (1500, 1))
    y, train = generator.random(len(x)) < stripe_probability(x), x[:, 0] < 10
    return x[train], y[train], x[~train], y[~train]


def bent_line(weights: Any, x: Any) -> Any:
    return weights[0] + weights[1] * jnp.tanh(weights[2] * x[0])


MATRIX: dict[str, Any] = {"recurrence": "matrix"}
REGRESSIONS: list[tuple[str, Any, str, dict[str, Any]]] = [
    ("Cosine", cosine, "default", {}),
    ("Cosine", cosine, "matrix, line", MATRIX),
    ("Cosine", cosine, "matrix, polynomial", MATRIX | {"base_model": "polynomial"}),
    ("Cosine", cosine, "matrix, network", MATRIX | {"base_model": "mlp"}),
    (
        "Cosine",
        cosine,
        "matrix, own function",
        MATRIX | {"base_model": (bent_line, np.array([0.0, 0.5, 0.5]))},
    ),
    ("Cosine", cosine, "GRU, line", {"recurrence": "gru"}),
    ("Ripples", ripples, "default", {}),
    ("Ripples", ripples, "modal, radial", {"anchor": [0, 0]}),
    ("Ripples", ripples, "matrix, radial", MATRIX | {"anchor": [0, 0]}),
    ("Two outputs", two_outputs, "default", {}),
    ("Two outputs", two_outputs, "matrix, line", MATRIX),
]


def regression_scores(split: Split, settings: dict[str, Any], seed: int) -> list[float]:
    """Errors are in the units of the first output."""
    x, y, test, truth = split
    model, unit = (
        WeightCaster(**settings, random_state=seed).fit(x, y),
        np.array([1, 100]) if y.ndim > 1 else 1,
    )
    errors = [np.mean(((model.predict(a) - b) / unit) ** 2) for a, b in ((x, y), (test, truth))]
    rows = score_rows(model, test, truth)
    return [*errors, rows["y"].between(rows["lower"], rows["upper"]).mean()]


def class_scores(settings: dict[str, Any], seed: int) -> list[float]:
    x, y, test, truth = stripes(seed)
    rows = score_rows(WeightCasterClassifier(**settings, random_state=seed).fit(x, y), test, truth)
    return [
        np.mean((stripe_probability(test) > 0.5) == truth),
        *rows[["accuracy", "brier", "log_loss"]].mean(),
    ]


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rows = []
    for data, make, name, settings in REGRESSIONS:
        inside, beyond, held = np.median([regression_scores(make(seed), settings, seed) for seed in range(3)], axis=0)
        rows.append(
            {
                "Data": data,
                "Model": name,
                "MSE inside": inside,
                "MSE beyond": beyond,
                "90% held": f"{held:.0%}",
            }
        )
    publish("extensions", pd.DataFrame(rows))
    rows = []
    for name, settings in (("default", {}), ("matrix, line", MATRIX)):
        scores = np.median([class_scores(settings, seed) for seed in range(3)], axis=0)
        rows.append(
            {
                "Model": name,
                **dict(zip(("Best possible", "Accuracy", "Brier", "Log loss"), scores, strict=True)),
            }
        )
    publish("classes", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
