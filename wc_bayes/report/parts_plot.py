"""The plot of a model's trend, seasons, holidays and drivers, each apart."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.summary import SPECIAL_DAYS, parts
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.report.forecast_plots import grid, label_axis, output_number, shown
from wc_bayes.report.style import COLOURS, WIDE, axes, plain

# A season is shown for at most this many of its periods, half of them before the end of the data.
PERIODS_SHOWN = 4
CALENDAR_PERIODS = {"yearly": 365.25, "weekly": 7, "daily within the week": 7, "daily": 1}
# So a whole year of them is shown.
CALENDAR_PERIODS[SPECIAL_DAYS] = 366 / PERIODS_SHOWN
PANEL_HEIGHT, DRIVER_POINTS = 1.7, 60


def plot_parts(
    model: Any, *, input: str | None = None, output: str | None = None, beyond: float = 0.25, ax: Axes | None = None
) -> list[Axes]:
    """The trend, and below it each season and the holidays around the end of the data. They add up to the curve.

    Other inputs are held at their median or commonest level. Beside a date or a duration they are drivers, and each
    has a plot of what it adds at other values. Returns the Axes of each part.

    Args:
        input, output: Which to draw, by name. The first by default.
        beyond: How many training ranges the trend goes past the data.
        ax: Its place in the figure is divided among the parts.
    """
    fitted = fitted_state(model)
    if fitted.classes:
        raise ValueError("a classifier's probabilities are not a sum of parts; use plot_forecast")
    which = output_number(fitted, output)
    if fitted.apart:
        fitted, which = fitted.apart[which], 0
    return draw_parts(Axis.named(fitted, input), which, beyond, ax=ax)


def draw_parts(axis: Axis, output: int, beyond: float = 0.25, *, drivers: bool = True, ax: Axes | None) -> list[Axes]:
    fitted, spans = axis.fitted, {"trend": (axis.low, axis.past(0, beyond)[1])}
    for name, period in seasons(axis, output).items():
        half = min(PERIODS_SHOWN / 2 * period, axis.high - axis.low)
        spans[name] = (axis.high - half, axis.high + half)
    curves = []
    for name, span in spans.items():
        values = grid(axis, output, *span)
        curves.append((name, axis, values, parts(fitted, axis.rows(axis.typical(), values))[name][:, output]))
    others = [Axis(fitted, at) for at in fitted.scaling.varying_columns if at != axis.at]
    for other in others if drivers and axis.column.kind != "number" else ():
        row = axis.rows(axis.typical(), np.array([axis.high]))
        values = other.spaced(other.low, other.high, DRIVER_POINTS)
        level = sum(parts(fitted, np.vstack([row, other.rows(row, values)])).values())[:, output]  # type: ignore[index]
        curves.append((f"what {plain(other.column.name)} adds at once", other, values, level[1:] - level[0]))
    if (unit := fitted.unit) is not None:
        whose = fitted.inputs.columns[unit].levels[int(axis.typical()[0, unit])]
        curves[0] = (plain(f"trend, for {fitted.inputs.names[unit]} {whose}"), *curves[0][1:])
    panels = _divided(axes(ax, (WIDE[0], 1 + PANEL_HEIGHT * len(curves))), len(curves))
    for panel, (name, along, values, curve) in zip(panels, curves, strict=True):
        at = shown(along, values)
        if along.logarithmic and at[0] > 0:
            panel.set_xscale("log")
        panel.axvspan(at[0], float(shown(along, [along.high])[0]), color="#eeeeee", zorder=0)
        panel.plot(at, curve, color=COLOURS[0], lw=1.2)
        panel.set_title(name, loc="left", fontsize="medium")
        panel.set_ylabel(plain(fitted.output_names[output]))
        panel.margins(x=0.01)
        label_axis(panel, along)
        if along is axis and panel is not panels[len(spans) - 1]:
            panel.set_xlabel("")
    return panels


def seasons(axis: Axis, output: int) -> dict[str, float]:
    """The period of each part that cycles along this input, by the name that `parts` gives it."""
    values = np.random.default_rng(0).uniform(axis.low, axis.high, 64)
    found = parts(axis.fitted, axis.rows(axis.typical(), values))
    moving = [name for name, part in found.items() if name != "trend" and np.ptp(part[:, output]) > 0]
    moving += [SPECIAL_DAYS] * (SPECIAL_DAYS in found and axis.column.kind == "date")
    return {name: CALENDAR_PERIODS.get(name) or float(name.removeprefix("period ")) for name in moving}


def _divided(ax: Axes, count: int) -> list[Axes]:
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("ax must be a subplot, so that its place can be divided")
    # Every layout engine spaces a figure's own grid, and only some a nested one.
    alone = place.get_geometry()[:2] == (1, 1) and len(ax.figure.axes) == 1
    rows = ax.figure.add_gridspec(count, 1) if alone else place.subgridspec(count, 1)
    ax.set_subplotspec(rows[0])
    return [ax, *(axes(ax.figure.add_subplot(rows[at])) for at in range(1, count))]
