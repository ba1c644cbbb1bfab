"""Scores of a fitted model on held-out rows: for each row, overall, and by distance beyond the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.fitting.checks import checked_level, checked_levels
from wc_bayes.fitting.fitted import Fitted, HeldOut, fitted_state

COVERAGE_LEVELS = (0.5, 0.8, 0.9, 0.95)
DISTANCE_BINS = 4
_AVERAGED = ("width", "crps", "log_density", "interval_score", "accuracy", "brier", "log_loss")


def score_rows(
    model: Any, X: Any, y: Any, *, level: float = 0.9, method: str = "svi", trials: Any = None
) -> pd.DataFrame:
    """One line for each row and output that has its inputs and that target, under X's index, in the target's units.

    A regression has `y`, `mean`, `lower`, `upper`, `width` and `interval_score` at `level`, `pit`, `crps` and
    `log_density`. A classifier has `y`, `predicted`, `confidence`, `accuracy`, `brier` and `log_loss`. Both
    have `beyond`. `brier` is the squared error summed over the classes, and halved when there are two.

    A binomial model needs the rows' `trials`. y then counts successes, and the table is of their share.
    """
    fitted, level = fitted_state(model, X), checked_level(level)
    if fitted.trials is not None and trials is None:
        raise ValueError("how far a share may stray rests on its number of trials; give trials=, with successes in y")
    return scored(fitted, fitted.held_out(X, y, trials), level, method)


def scored(
    fitted: Fitted, held: HeldOut, level: float, method: str, sigma: np.ndarray | None = None, *, median: bool = False
) -> pd.DataFrame:
    """The same for encoded rows, each of which may have its own error bar; and if asked, with the `median`."""
    x, targets, index = held.x, held.y, held.labels
    fitted = fitted.following(x)
    if fitted.classes:
        return _score_classes(fitted, x, targets[:, 0].astype(int)).set_axis(index)
    levels, read = np.array([1 - level, 1 + level, 1][: 2 + median]) / 2, ~np.isnan(targets)
    names = ["y", "mean", *["lower", "upper", "median"][: len(levels)], "pit", "crps", "log_density"]

    def compute(rows: np.ndarray) -> np.ndarray:
        bars, trials = (None if values is None else values[rows] for values in (sigma, held.trials))
        predictive = fitted.predictive(x[rows], method, bars, trials, read=True)
        # A missing target is scored at a stand-in, and its line is then left out.
        y = fitted.bounds.as_read(np.where(read[rows], targets[rows], fitted.link.centre))
        quantiles = predictive.quantiles(levels).swapaxes(0, 1)
        mean = predictive.summary()[..., 0]
        return np.stack([y, mean, *quantiles, predictive.pit(y), predictive.crps(y), predictive.log_density(y)], -1)

    frames, found = [], fitted.map_rows(x, compute).swapaxes(0, 1)
    for name, values, beyond, own in zip(fitted.output_names, found, fitted.beyond_each(x), read.T, strict=True):
        frame = pd.DataFrame(values, index, names)
        missed = np.maximum(frame["lower"] - frame["y"], frame["y"] - frame["upper"]).clip(lower=0)
        frame["width"] = frame["upper"] - frame["lower"]
        frame["interval_score"] = frame["width"] + 2 / (1 - level) * missed
        frame["beyond"] = beyond
        frames.append((frame.assign(output=name) if fitted.several_targets else frame)[own])
    return pd.concat(frames)


def summarise_scores(
    rows: pd.DataFrame,
    *,
    bins: int | Sequence[float] = DISTANCE_BINS,
    levels: Sequence[float] = COVERAGE_LEVELS,
) -> pd.DataFrame:
    """Mean scores from `score_rows`: for "all" rows, those "inside" the data, and each band of `beyond`.

    Args:
        rows: From `score_rows`, or a backtest's `rows`.
        bins: A number of equal bands, or their edges.
        levels: The central intervals whose coverage is wanted.
    """
    if "output" in rows:
        tables = {
            name: summarise_scores(part.drop(columns="output"), bins=bins, levels=levels)
            for name, part in rows.groupby("output", sort=False)
        }
        return pd.concat(tables, names=["output"])
    values = rows[["beyond", *(name for name in _AVERAGED if name in rows)]].copy()
    if "pit" in rows:
        for at, level in enumerate(checked_levels(levels)):
            values.insert(1 + at, f"coverage_{100 * level:g}", covered(rows, level))
        values["rmse"] = ((rows["y"] - rows["mean"]) ** 2).to_numpy()
    table = pd.DataFrame(
        {"distance": name, "rows": int(keep.sum()), **values[keep].mean()} for name, keep in distance_bands(rows, bins)
    ).set_index("distance")
    return table.assign(rmse=table["rmse"] ** 0.5) if "rmse" in table else table


def distance_bands(rows: pd.DataFrame, bins: int | Sequence[float] = DISTANCE_BINS) -> list[tuple[str, np.ndarray]]:
    """The name of each line of `summarise_scores`, with the mask of its rows."""
    beyond = rows["beyond"].to_numpy()
    farthest = beyond[np.isfinite(beyond)].max(initial=0)
    edges = np.linspace(0, farthest, bins + 1) if isinstance(bins, int) else np.asarray(bins, float)
    groups = [("all", beyond >= 0), ("inside", beyond == 0)]
    groups += [
        (f"{a:.2g} to {b:.2g}", (a < beyond) & (beyond <= b)) for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    return [(name, keep) for name, keep in groups if keep.any()]


def reliability(rows: pd.DataFrame) -> pd.DataFrame:
    """What the model `stated` against what was `observed`.

    For a regression that is the coverage of each central interval. For a classifier it is the accuracy in each
    tenth of the confidence in the likeliest class.
    """
    if "pit" in rows:
        levels = np.arange(1, 20) / 20
        observed = [covered(rows, level).mean() for level in levels]
        return pd.DataFrame({"stated": levels, "observed": observed, "rows": len(rows)})
    groups = rows.groupby(np.minimum(rows["confidence"].to_numpy() * 10, 9).astype(int))
    table = groups.agg(stated=("confidence", "mean"), observed=("accuracy", "mean"), rows=("accuracy", "size"))
    return table.reset_index(drop=True)


def covered(rows: pd.DataFrame, level: float) -> np.ndarray:
    """Which rows lie in the central interval."""
    at_lower, at_upper = ((rows["y"] == rows.get(end)).to_numpy() for end in ("lower", "upper"))
    return is_inside(rows["pit"].to_numpy(), at_lower, at_upper, level)


def is_inside(pit: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray, level: float) -> np.ndarray:
    """A value on a bound lies in the central interval if the interval reaches that bound."""
    tail = (1 - level) / 2
    return np.select([at_lower, at_upper], [2 * pit >= tail, 2 * (1 - pit) >= tail], np.abs(pit - 0.5) <= level / 2)


def _score_classes(fitted: Fitted, x: np.ndarray, codes: np.ndarray) -> pd.DataFrame:
    count = len(fitted.classes)
    if (codes >= count).any():
        raise ValueError("y has a class that did not occur in training, so the model gives it no probability")
    probabilities, labels = fitted.probabilities(x), np.array(fitted.classes, dtype=object)
    likeliest = probabilities.argmax(axis=1)
    return pd.DataFrame(
        {
            "y": labels[codes],
            "predicted": labels[likeliest],
            "confidence": probabilities.max(axis=1),
            "accuracy": (likeliest == codes).astype(float),
            "brier": ((probabilities - np.eye(count)[codes]) ** 2).sum(axis=1) / (2 if count == 2 else 1),
            "log_loss": -np.log(np.maximum(probabilities[np.arange(len(x)), codes], 1e-300)),
            "beyond": fitted.beyond(x),
        }
    )
