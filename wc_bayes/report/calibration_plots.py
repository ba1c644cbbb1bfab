"""Plots of scores. `rows` come from `score_rows`, or are a backtest's `rows`.

Each shows the range that chance alone would give, nine times in ten, if the intervals were right. That allows for
errors that go together: as the rows themselves show them, unless the page has a `chance` from the model's own draws.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from wc_bayes.analysis.chance import Chance, binomial_range
from wc_bayes.analysis.scores import distance_bands, reliability, summarise_scores
from wc_bayes.report.rendering import COLOURS, GREY, SQUARE, axes, legend, plain

DISTANCE_LABEL = "distance beyond the data (training ranges)"
BY_CHANCE = "range by chance"


def plot_coverage(rows: pd.DataFrame, *, ax: Axes | None = None, chance: Chance | None = None) -> Axes:
    """How often the 50%, 80% and 90% intervals held, by distance. Dotted lines mark what they promise.

    The pale bar behind each point is the range that chance alone would give it.
    """
    ax, levels, chance = axes(ax, SQUARE), np.array([0.9, 0.8, 0.5]), chance or Chance(rows)
    table = summarise_scores(_intervals(rows).drop(columns="output", errors="ignore"), levels=list(levels))[1:]
    ranges = np.array([chance.coverage(levels, keep) for _, keep in distance_bands(rows)[1:]])
    # The three levels stand side by side, so that their bars do not hide each other.
    step = 0.03 * (table["beyond"].max() or 1)
    for at, (level, colour) in enumerate(zip(levels, COLOURS, strict=False)):
        places = table["beyond"] + step * (at - 1)
        ax.plot(places, table[f"coverage_{100 * level:g}"], "o-", ms=5, color=colour, label=f"{level:.0%}")
        ax.vlines(places, *ranges[:, at].T, color=colour, alpha=0.25, lw=6)
        ax.axhline(level, color=colour, ls=":", lw=1)
    ax.vlines([], [], [], color=GREY, alpha=0.25, lw=6, label=BY_CHANCE)
    ax.set(xlabel=DISTANCE_LABEL, ylabel="rows inside the interval", ylim=(-0.03, 1.03))
    if not table["beyond"].max():
        ax.set(xlim=(-0.5, 0.5), xticks=[0])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend(ax, 4)
    return ax


def plot_reliability(rows: pd.DataFrame, *, ax: Axes | None = None, chance: Chance | None = None) -> Axes:
    """Stated against observed coverage, or a classifier's confidence against its accuracy."""
    ax, table = axes(ax, SQUARE), reliability(rows)
    stated = table["stated"].to_numpy()
    ranges = (
        (chance or Chance(rows)).coverage(stated) if "pit" in rows else binomial_range(stated, table["rows"].to_numpy())
    )
    ax.plot([0, 1], [0, 1], color=GREY, ls=":", label="calibrated")
    ax.plot(stated, table["observed"], "o-", ms=4, color=COLOURS[0], label="model")
    ax.fill_between(stated, *ranges.T, color=GREY, alpha=0.2, lw=0, label=BY_CHANCE)
    words = ("interval level", "rows inside") if "pit" in rows else ("confidence", "accuracy")
    ax.set(xlabel=words[0], ylabel=words[1])
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend(ax, 3)
    return ax


def plot_pit(rows: pd.DataFrame, *, ax: Axes | None = None, chance: Chance | None = None) -> Axes:
    """Where the rows fell in their predictive distributions. A U means too narrow, and a slope means biased."""
    ax, edges = axes(ax, SQUARE), np.linspace(0, 1, 11)
    ax.hist(_intervals(rows)["pit"], edges.tolist(), density=True, color=COLOURS[0], ec="white", label="model")
    ax.axhline(1, color=GREY, ls=":", label="calibrated")
    ranges = (chance or Chance(rows)).histogram(edges) / np.diff(edges)[:, None]
    ranges = np.vstack([ranges, ranges[-1]])
    ax.fill_between(
        edges, ranges[:, 0], ranges[:, 1], step="post", color=GREY, alpha=0.25, lw=0, zorder=2, label=BY_CHANCE
    )
    ax.set(xlabel="share of the forecast below the true value (PIT)", ylabel="density")
    legend(ax, 3)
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
