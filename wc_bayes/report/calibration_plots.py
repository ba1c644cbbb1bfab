"""Plots of scores. `rows` come from `score_rows`, or are a backtest's `rows`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from wc_bayes.analysis.scores import reliability, summarise_scores
from wc_bayes.report.rendering import COLOURS, GREY, SQUARE, axes, legend, plain

DISTANCE_LABEL = "distance beyond the data (training ranges)"


def plot_coverage(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """How often the 50%, 80% and 90% intervals held, by distance. Dotted lines mark what they promise."""
    ax, levels = axes(ax, SQUARE), (0.5, 0.8, 0.9)
    table = summarise_scores(_intervals(rows).drop(columns="output", errors="ignore"), levels=levels).drop("all")
    for level, colour in zip(levels[::-1], COLOURS, strict=False):
        ax.plot(
            table["beyond"],
            table[f"coverage_{100 * level:g}"],
            "o-",
            color=colour,
            label=f"{level:.0%}",
        )
        ax.axhline(level, color=colour, ls=":", lw=1)
    ax.set(xlabel=DISTANCE_LABEL, ylabel="rows inside the interval", ylim=(-0.03, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend(ax)
    return ax


def plot_reliability(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Stated against observed coverage, or a classifier's confidence against its accuracy."""
    ax, table = axes(ax, SQUARE), reliability(rows)
    ax.plot([0, 1], [0, 1], color=GREY, ls=":", label="calibrated")
    ax.plot(table["stated"], table["observed"], "o-", ms=4, color=COLOURS[0], label="model")
    words = ("interval level", "rows inside") if "pit" in rows else ("confidence", "accuracy")
    ax.set(xlabel=words[0], ylabel=words[1])
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend(ax)
    return ax


def plot_pit(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Where the rows fell in their predictive distributions. A U means too narrow, and a slope means biased."""
    ax = axes(ax, SQUARE)
    ax.hist(
        _intervals(rows)["pit"],
        np.linspace(0, 1, 11).tolist(),
        density=True,
        color=COLOURS[0],
        ec="white",
        label="model",
    )
    ax.axhline(1, color=GREY, ls=":", label="calibrated")
    ax.set(xlabel="share of the forecast below the true value (PIT)", ylabel="density")
    legend(ax)
    return ax


def plot_comparison(table: pd.DataFrame, score: str = "width", *, ax: Axes | None = None) -> Axes:
    """One column of `compare_methods`, by distance: "width", "coverage", "crps" or "log_density"."""
    if score not in table:
        raise ValueError(f"score must be one of {', '.join(table.columns[2:])}, not {score!r}")
    ax, bands = axes(ax, SQUARE), table.drop("all", level="distance").reset_index()
    for order, (names, part) in enumerate(bands.groupby([n for n in ("method", "output") if n in bands], sort=False)):
        style = ("o-", "s--", "^:")[order % 3]
        ax.plot(
            part["beyond"],
            part[score],
            style,
            color=COLOURS[order % len(COLOURS)],
            label=plain(", ".join(names)),
        )
    ax.set(
        xlabel=DISTANCE_LABEL,
        ylabel={"width": "interval width", "crps": "CRPS"}.get(score, score.replace("_", " ")),
    )
    if score == "coverage":
        ax.set_ylim(-0.03, 1.03)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    elif score != "log_density":
        ax.set_ylim(0, 1.1 * bands[score].max() or 1)
    legend(ax)
    return ax


def _intervals(rows: pd.DataFrame) -> pd.DataFrame:
    if "pit" not in rows:
        raise ValueError("this plot needs a regression's scores; a classifier has plot_reliability")
    return rows
