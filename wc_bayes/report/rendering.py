"""What the plots share, and pictures and tables as the page's template takes them."""

import base64
import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wc_bayes.analysis.wording import in_words

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GREY, RED = "#666666", "#b3261e"
WIDE = (7.5, 3.8)
SQUARE = (4.4, 3.6)
SMALL = (3.1, 2.0)
DOTS_PER_INCH = 130
# The rows of a table that are in view at first. Small plots of units: those in view at first, and the most of all.
UNITS_SHOWN, STEPS_SHOWN = 6, 12
PLOTS_SHOWN, MOST_PLOTS = 12, 48


def axes(ax: Axes | None, size: tuple[float, float] = WIDE) -> Axes:
    """pyplot is imported only to make a figure, so that a caller with its own Axes keeps its backend."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """A user's text as a label: no mathematics between dollar signs, and a leading underscore does not hide it."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def legend(ax: Axes, columns: int | None = None) -> None:
    """Above the plot, where it hides no data. By default it has as many columns as fit."""
    if columns is None:
        labels = ax.get_legend_handles_labels()[1]
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        columns = max(int(inches / (0.5 + 0.062 * max(map(len, labels), default=0))), 1)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )


class Picture(NamedTuple):
    """`narrow` is laid out again for a phone, where the labels of a wide plot would be too small to read."""

    description: str
    png: str
    narrow: str | None = None


class PageTable(NamedTuple):
    """`more` are rows that stay folded away until asked for."""

    header: list[str]
    rows: list[list[str]]
    more: list[list[str]]


def picture(
    description: str,
    plot: Callable[..., Any],
    *arguments: Any,
    wide: bool = False,
    size: tuple[float, float] = SQUARE,
    **options: Any,
) -> Picture:
    figure = Figure(dpi=DOTS_PER_INCH)
    drawn: list[str] = []
    plot(*arguments, ax=figure.subplots(), **options)
    for width, height in ((WIDE[0], 3.2), (3.9, 3.1)) if wide else (size,):
        figure.set_size_inches(width, max(height, 1.8 * len(figure.axes)))
        for ax in figure.axes:
            if wide and ax.get_legend():
                legend(ax)
        # Laying out here, and not again while saving, is quicker. A tall legend squeezes the plot, which changes its
        # ticks, and so needs a second pass.
        for _ in range(1 + wide):
            figure.tight_layout(pad=0.4)
        figure.set_layout_engine(None)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=DOTS_PER_INCH * (1.4 if drawn else 1))
        drawn.append(base64.b64encode(buffer.getvalue()).decode())
    return Picture(description, *drawn)


def table(frame: pd.DataFrame, shown: int | None = None) -> PageTable:
    rows = [list(map(_cell, row)) for row in frame.itertuples(index=False)]
    count = len(rows) if shown is None or len(rows) <= shown + 2 else shown
    return PageTable(list(map(str, frame.columns)), rows[:count], rows[count:])


def score_table(frame: pd.DataFrame) -> PageTable:
    """A table whose columns are the library's own, under titles for a reader."""

    def title(column: str) -> str:
        if column.startswith("coverage_"):
            return f"{column.removeprefix('coverage_')}% held"
        return "CRPS" if column == "crps" else column.replace("_", " ")

    shares = {name: frame[name].map("{:.0%}".format) for name in frame if name.startswith("coverage")}
    return table(frame.assign(**shares).rename(columns=title))


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float) and np.isnan(value):
        return ""
    return f"{value:,}" if isinstance(value, int) else in_words(value)
