"""What the plots share."""

import re

from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GREY, RED = "#666666", "#b3261e"
WIDE = (7.5, 3.8)
SQUARE = (4.4, 3.6)
SMALL = (3.1, 2.0)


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
