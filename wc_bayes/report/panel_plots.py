"""The parts of a panel: what its series share, and each of some series beside that."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.panels import panel_of
from wc_bayes.analysis.summary import parts
from wc_bayes.report.forecast_plots import shown
from wc_bayes.report.rendering import COLOURS, GREY, plain

# The series that are drawn, and the share of their values that the view must hold.
MOST_SERIES, IN_VIEW = 30, 0.98


def driver_range(axis: Axis, driver: Axis) -> tuple[float, float]:
    """Its least and greatest value, or those percentages of a series' usual value if it is taken relative to that."""
    if (usual := axis.usual_values.get(driver.at)) is None:
        return driver.low, driver.high
    ratios = 100 * axis.fitted.x[:, driver.at] / usual[axis.fitted.unit_of(axis.fitted.x)]
    return float(ratios.min()), float(ratios.max())


def draw_series(ax: Axes, name: str, axis: Axis, along: Axis, values: np.ndarray, output: int) -> None:
    """The part with this `name`, or else what the driver `along` adds at the end of the data, at these values.

    Amounts are drawn as percentages of each series' level, so that large and small ones can be compared.
    """
    fitted, units, panel = axis.fitted, axis.fitted.units, panel_of(axis.fitted, output)
    assert units is not None and panel is not None
    live = np.flatnonzero(panel.series.precision[:-1].any(axis=1) & np.isposinf(panel.closures.active[:-1, 1]))
    codes = live[:: max(-(-len(live) // MOST_SERIES), 1)]
    rows = np.vstack([axis.of_new_unit(axis.typical()), axis.at_usual_values(units.rows(axis.typical(), codes))])
    rows[:, axis.at] = axis.high
    x = along.rows(rows, values)
    if along.at in axis.usual_values:
        x[:, along.at] *= np.repeat(axis.usual_values[along.at][np.append(-1, codes)], len(values)) / 100
    found = {part: one[:, output].reshape(len(rows), -1) for part, one in parts(fitted, x).items()}
    level, of_trend = parts(fitted, rows)["trend"][:, output, None], name == "trend" and along is axis
    if along is not axis or (of_trend and not panel.population.positive):
        curves = found["trend"] - level
    else:
        curves, level = found[name], level if of_trend else found["trend"]
    if panel.population.positive:
        curves = 100 * curves / np.where(level > 0, level, np.nan)
    if along is axis:
        began = panel.rings.times[np.argmax(panel.series.precision[codes] > 0, axis=1)] - 1e-9
        curves[1:][(values - axis.high) / (axis.high - axis.low) < began[:, None]] = np.nan
    at = shown(along, values)
    label = "each series" if len(codes) == len(live) else f"{len(codes)} of the {len(live):,} series"
    lines = [np.column_stack([at, curve]) for curve in curves[1:]]
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.5, label=label))
    ax.plot(at, curves[0], color=COLOURS[0], lw=1.6, label="shared")
    if np.isfinite(curves).any():
        low, high = np.nanquantile(curves, [1 - IN_VIEW, IN_VIEW])
        low, high = np.nanmin(np.append(curves[0], low)), np.nanmax(np.append(curves[0], high))
        ax.set_ylim(low - 0.1 * (high - low) - 1e-9, high + 0.1 * (high - low) + 1e-9)
    if panel.population.positive:
        ax.set_ylabel("% of the latest" if of_trend else "% of the trend")
    else:
        ax.set_ylabel(plain(fitted.output_names[output]) + ", less the latest" * of_trend)
