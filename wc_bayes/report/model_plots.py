"""Plots of a fitted model's insides: its parts, its ring weights, its eigenvalues and its loss."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.ring_weights import WEIGHTS, weights_along
from wc_bayes.analysis.summary import SPECIAL_DAYS, parts
from wc_bayes.analysis.tracing import ring_count, traces, weight_names
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.model.rings import EDGE
from wc_bayes.names import match_name
from wc_bayes.report.forecast_plots import grid, label_axis, output_number, shown
from wc_bayes.report.panel_plots import draw_series, driver_range
from wc_bayes.report.rendering import COLOURS, GREY, SQUARE, WIDE, axes, legend, plain

# A season is shown for at most this many of its periods, half of them before the end of the data.
PERIODS_SHOWN = 4
CALENDAR_PERIODS = {"yearly": 365.25, "weekly": 7, "daily within the week": 7, "daily": 1}
# So a whole year of them is shown.
CALENDAR_PERIODS[SPECIAL_DAYS] = 366 / PERIODS_SHOWN
PANEL_HEIGHT, DRIVER_POINTS = 1.7, 60
MOST_LINES = 6


def plot_parts(
    model: Any, *, input: str | None = None, output: str | None = None, beyond: float = 0.25, ax: Axes | None = None
) -> list[Axes]:
    """The trend, and below it each season and the holidays around the end of the data. They add up to the curve.

    Other inputs are held at their median or commonest level. Beside a date or a duration they are drivers, and each
    has a plot of what it adds at other values. A panel has the shared parts, with those of its series beside them.
    Returns the Axes of each part.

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
    if fitted.scaling.groups and Axis.named(fitted, input).at != fitted.inputs.lead:
        raise ValueError(
            "a panel's parts are along its dates, and each other input has a plot there; leave input unset"
        )
    return draw_parts(Axis.named(fitted, input), which, beyond, ax=ax)


def draw_parts(axis: Axis, output: int, beyond: float = 0.25, *, drivers: bool = True, ax: Axes | None) -> list[Axes]:
    fitted, spans = axis.fitted, {"trend": (axis.low, axis.past(0, beyond)[1])}
    for name, period in seasons(axis, output).items():
        half = min(PERIODS_SHOWN / 2 * period, axis.high - axis.low)
        spans[name] = (axis.high - half, axis.high + half)
    curves = [(name, axis, grid(axis, output, *span)) for name, span in spans.items()]
    others = [Axis(fitted, at) for at in fitted.scaling.varying_columns if at != axis.at]
    for other in others if drivers and axis.column.kind != "number" else ():
        values = other.spaced(*driver_range(axis, other), DRIVER_POINTS)
        curves.append((f"what {plain(other.column.name)} adds at once", other, values))
    of_panel = bool(fitted.scaling.groups)
    panels = _divided(axes(ax, (WIDE[0], 1 + PANEL_HEIGHT * len(curves))), len(curves))
    for panel, (name, along, values) in zip(panels, curves, strict=True):
        at = shown(along, values)
        if along.logarithmic and at[0] > 0:
            panel.set_xscale("log")
        panel.axvspan(
            at[0], float(shown(along, [along.high])[0] if along is axis else at[-1]), color="#eeeeee", zorder=0
        )
        if of_panel:
            draw_series(panel, name, axis, along, values, output)
        else:
            panel.plot(at, _part(name, axis, along, values)[:, output], color=COLOURS[0], lw=1.2)
            panel.set_ylabel(plain(fitted.output_names[output]))
        if (units := fitted.units) and panel is panels[0] and not of_panel:
            name = plain(f"trend, for {units.name} {units.labels[units.codes(axis.typical())[0]]}")
        panel.set_title(name, loc="right" if of_panel else "left", fontsize="medium")
        panel.margins(x=0.01)
        label_axis(panel, along, ", as % of the series' usual" * (along.at in axis.usual_values))
        if along.at in axis.usual_values:
            panel.set_xscale("linear")
        if along is axis and panel is not panels[len(spans) - 1]:
            panel.set_xlabel("")
    if of_panel:
        legend(panels[0], 2)
    return panels


def _part(name: str, axis: Axis, along: Axis, values: np.ndarray) -> np.ndarray:
    """At these values along the axis; or else what the driver `along` adds at them, at the end of the data."""
    if along is axis:
        return parts(axis.fitted, axis.rows(axis.typical(), values))[name]
    row = axis.rows(axis.typical(), np.array([axis.high]))
    level = np.sum(list(parts(axis.fitted, np.vstack([row, along.rows(row, values)])).values()), axis=0)
    return level[1:] - level[0]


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


def plot_ring_weights(model: Any, to: Any = None, *, output: str | None = None, ax: Axes | None = None) -> list[Axes]:
    """mu_t with a band of sigma_t in the user's units, as they roll outward. Returns the level's Axes and the slope's.

    Args:
        to: Where the rings end, as for `WeightCaster.ring_weights`. By default, half a training range above the data.
        output: Which to draw, by name. The first by default.
        ax: Its place in the figure is divided between the two weights.
    """
    fitted = fitted_state(model)
    axis, which = Axis.named(fitted, None), output_number(fitted, output)
    if fitted.apart:
        axis, which = Axis(fitted.apart[which], axis.at), 0
    found = weights_along(axis, axis.past(0, 0.5)[1] if to is None else axis.encode(to, "to"))
    borders, target = shown(axis, found.borders), plain(axis.fitted.output_names[which])
    per = f"unit of {plain(axis.column.name)}" if axis.column.kind == "number" else "day"
    panels = _divided(axes(ax, (WIDE[0], 1.4 + PANEL_HEIGHT * len(WEIGHTS))), len(WEIGHTS))
    for at, (panel, label) in enumerate(zip(panels, (target, f"{target}\nper {per}"), strict=True)):
        mu, sigma = (np.repeat(part[:, at, which], 2) for part in (found.mu, found.sigma))
        ends = np.repeat(borders, 2)[1:-1]
        if axis.logarithmic and borders[0] > 0:
            panel.set_xscale("log")
        panel.axvspan(*shown(axis, [axis.low, axis.high]), color="#eeeeee", zorder=0, label="training range")
        panel.plot(ends, mu, color=COLOURS[0], lw=1.2, label=r"$\mu_t$")
        panel.fill_between(ends, mu - sigma, mu + sigma, color=COLOURS[0], alpha=0.2, lw=0, label=r"$\pm\sigma_t$")
        panel.set_title(WEIGHTS[at], loc="right", fontsize="medium")
        panel.set_ylabel(label)
        panel.margins(x=0.01)
        label_axis(panel, axis)
    panels[0].set_xlabel("")
    legend(panels[0], 3)
    return panels


def plot_weights(model: Any, weights: list[str] | None = None, *, beyond: float = 0.5, ax: Axes | None = None) -> Axes:
    """mu_t with a band of sigma_t, over the rings and `beyond` ranges past them. By default, the first six weights."""
    fitted, ax = fitted_state(model), axes(ax)
    found = traces(fitted, fitted.x[:0], 200, past=beyond)
    names, count = weight_names(fitted, found), ring_count(fitted)
    values, rings = (
        np.concatenate([trace.ring_weights for trace in found], axis=-1),
        (found[0].u + EDGE) * count,
    )
    ax.axvspan(0, count, color="#eeeeee", zorder=0, label="training rings")
    for order, name in enumerate(weights or names[:MOST_LINES]):
        draws, colour = (
            values[..., names.index(match_name(name, names, what="weight"))],
            COLOURS[order % len(COLOURS)],
        )
        mu, sigma = draws.mean(axis=0), draws.std(axis=0)
        ax.plot(rings, mu, color=colour, lw=1.2, label=plain(name))
        ax.fill_between(rings, mu - sigma, mu + sigma, color=colour, alpha=0.2, lw=0)
    ax.set(xlabel="ring", ylabel=r"$\mu_t \pm \sigma_t$ (standardised)")
    legend(ax, 4)
    return ax


def plot_eigenvalues(model: Any, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of phi. Those outside the unit circle grow from ring to ring."""
    return plot_modes(model.modes(), ax=ax)


def plot_modes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The same, from a table of modes."""
    ax = axes(ax, SQUARE)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 721))
    for order, (kind, part) in enumerate(table.groupby("kind", sort=False)):
        values = np.concatenate([part["eigenvalue"], np.conj(part["eigenvalue"])])
        style: dict[str, Any] = {
            "marker": "osD^vP"[order % 6],
            "facecolor": "none",
            "edgecolor": COLOURS[order % len(COLOURS)],
        }
        ax.scatter(values.real, values.imag, 45, label=kind, zorder=3, **style)
    # Eigenvalues near 1 would be one dot beside the whole circle.
    reach = 1.3 * max(np.abs(table["eigenvalue"] - 1).max(), 0.01)
    limits = {"xlim": (1 - reach, 1 + reach), "ylim": (-reach, reach)} if reach < 0.8 else {}
    ax.plot(circle.real, circle.imag, color=GREY, lw=0.8, label="unit circle")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal", **limits)
    legend(ax)
    return ax


def plot_elbo(model: Any, *, ax: Axes | None = None) -> Axes:
    """SVI's objective at each step, as its distance from where it ended."""
    fitted, ax = fitted_state(model), axes(ax, SQUARE)
    for order, part in enumerate(fitted.posterior.outputs):
        losses = part.record.losses
        if not len(losses):
            raise ValueError('a model fitted with inference="nuts" has no ELBO; see diagnostics()')
        ax.plot(np.median(losses[-len(losses) // 10 :]) - losses, color=COLOURS[order % len(COLOURS)], lw=0.6)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="step", ylabel="ELBO less its final value")
    return ax
