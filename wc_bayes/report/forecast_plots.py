"""Plots of a fitted model along one input: its forecast, and the parts that add up to it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from wc_bayes.analysis.axis import LOG_SPAN, Axis
from wc_bayes.analysis.training_rows import is_sound
from wc_bayes.analysis.wording import time_unit
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state, models_apart
from wc_bayes.names import match_name
from wc_bayes.report.rendering import COLOURS, GREY, RED, axes, legend, plain
from wc_bayes.tables.units import Units

# Points along a curve: the fewest, and the most that cycles or a calendar may ask for.
GRID_POINTS = (300, 3000)
# A fleet this small has a colour for each unit. A larger one has a thin line for each of at most so many units.
COLOURED_UNITS, MOST_UNITS = len(COLOURS), 500
UNIT_POINTS = 24


def plot_forecast(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    input: str | None = None,
    output: str | None = None,
    beyond: float | tuple[float, float] | None = None,
    level: float = 0.9,
    method: str = "svi",
    ax: Axes | None = None,
) -> Axes:
    """The fit and the forecast along one input, with the training range shaded and any bad rows and steps marked.

    Other inputs are held at their median or commonest level, and the dots are moved to match. A fleet has a curve
    for each unit; with over six, only the lowest, the middle and the highest have a band.

    Args:
        X, y: Held-out rows to draw as well.
        input, output: Which to draw, by name. By default a date, a duration, a fleet's age or else the first input,
            and the first output.
        beyond: How many training ranges to go past the data, or (below, above). By default as far as X, or 0.5.
            On a logarithmic axis, these are ranges of the logarithm.
    """
    fitted, level = fitted_state(model), checked_level(level)
    which, held_out = output_number(fitted, output), None if X is None else fitted.held_out(X, y)[:2]
    if fitted.apart:
        held_out = held_out and (held_out[0], held_out[1][:, [which]])
        model, fitted, which = models_apart(model)[which], fitted.apart[which], 0
    axis = Axis.named(fitted, input)
    if beyond is None and held_out is not None:
        values = held_out[0][:, axis.at]
        values = values[values > 0] if axis.logarithmic else values
        beyond = axis.ranges(values.min(initial=axis.low), values.max(initial=axis.high))
    return plot_along(model, axis, which, beyond, level, method, held_out, ax=ax)


def plot_along(
    model: Any,
    axis: Axis,
    which: int,
    beyond: float | tuple[float, float] | None,
    level: float,
    method: str = "svi",
    held_out: tuple[np.ndarray, np.ndarray] | None = None,
    *,
    featured: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`plot_forecast` for the output `which`, along an axis that may hold the other inputs at chosen values.

    `featured` has the codes of the units of a large fleet that get a band, under what the legend calls them.
    """
    fitted, unit, ax = axis.fitted, axis.fitted.units, axes(ax)
    first, last = axis.past(*np.broadcast_to((0.5 * (unit is None), 0.5) if beyond is None else beyond, 2))
    canvas = _Canvas(ax, axis, which, first, last, level, method)
    if fitted.classes:
        canvas.classes()
    else:
        if unit is None:
            canvas.curve(axis.typical(), first, COLOURS[0], "mean", f"{100 * level:g}% interval")
            canvas.dots(canvas.x, canvas.y, GREY, "training rows")
        else:
            canvas.fleet(unit, featured)
        if held_out:
            canvas.dots(*held_out, COLOURS[1] if unit is None else "black", "held-out rows")
        canvas.scale_y()
        canvas.marks(model)
    others = len(fitted.inputs.columns) - len(fitted.scaling.label_columns) > 1
    label_axis(ax, axis, " (other inputs held fixed)" * others)
    legend(ax)
    return ax


def mean_and_band(fitted: Fitted, x: np.ndarray, level: float, method: str = "svi") -> np.ndarray:
    """(rows, outputs, 3): the mean, and the two ends of the interval."""
    fitted = fitted.following(x)

    def compute(rows: np.ndarray) -> np.ndarray:
        predictive = fitted.predictive(x[rows], method)
        ends = predictive.quantiles(np.array([1 - level, 1 + level]) / 2)
        return np.concatenate([predictive.summary()[..., :1], ends.mT], axis=-1)

    return fitted.map_rows(x, compute)


def shown(axis: Axis, values: Any) -> Any:
    """Encoded values as they are drawn: dates on their own clock, and durations in a unit that suits them."""
    values = np.asarray(values, float)
    if axis.column.kind == "date":
        return axis.column.local(values) + dates.date2num(np.datetime64("1970-01-01"))
    return values / time_unit(axis.high - axis.low)[1] if axis.column.kind == "duration" else values


def label_axis(ax: Axes, axis: Axis, note: str = "") -> None:
    if axis.column.kind == "date":
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    unit = f" ({time_unit(axis.high - axis.low)[0]})" if axis.column.kind == "duration" else ""
    ax.set_xlabel(plain(axis.column.name) + unit + note)


def grid(axis: Axis, output: int, first: float, last: float) -> np.ndarray:
    """A season is drawn at the data's own steps, or some of them. So is any dated series that has few enough."""
    own = axis.steps(first, last, GRID_POINTS[1])
    if own is not None and 3 < len(own) <= 2 * GRID_POINTS[1]:
        return own
    step = np.inf if axis.fitted.classes else axis.resolution(output)
    return np.unique(
        axis.snapped(axis.spaced(first, last, int(np.clip(2 * (last - first) / step or 600, *GRID_POINTS))))
    )


def output_number(fitted: Fitted, name: str | None) -> int:
    return fitted.output_names.index(match_name(name, fitted.output_names, what="output")) if name else 0


def of_output(fitted: Fitted, table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The part of one of the model's tables that is about this output."""
    return table[table["output"] == name].drop(columns="output") if fitted.several_targets else table


def mark_set_aside(ax: Axes, at: np.ndarray, values: np.ndarray) -> None:
    """One that would flatten the rest of the plot is drawn at its edge."""
    bottom, top = ax.get_ylim()
    near = (2 * bottom - top < values) & (values < 2 * top - bottom)
    ax.plot(at, np.where(near, values, values.clip(bottom, top)), "x", color=RED, ms=6, zorder=4, label="set aside")


class _Canvas:
    """One output along one axis, from `first` to `last`. `x` and `y` are the rows that were not set aside."""

    def __init__(self, ax: Axes, axis: Axis, output: int, first: float, last: float, level: float, method: str) -> None:
        self.ax, self.axis, self.fitted, self.output = ax, axis, axis.fitted, output
        self.first, self.last, self.level, self.method = first, last, level, method
        self.grid, sound = grid(axis, output, first, last), is_sound(self.fitted, output)
        self.x, self.y = self.fitted.x[sound], self.fitted.y[sound]
        if axis.logarithmic:
            ax.set_xscale("log")
        ax.margins(x=0.01)
        shaded = shown(axis, np.clip([axis.low, axis.high], first, last))
        ax.axvspan(*shaded, color="#eeeeee", zorder=0, label="training range")

    def classes(self) -> None:
        shares = self.fitted.probabilities(self.axis.rows(self.axis.typical(), self.grid))
        for code, (label, share) in enumerate(zip(self.fitted.classes, shares.T, strict=True)):
            self.ax.plot(shown(self.axis, self.grid), share, color=COLOURS[code % len(COLOURS)], label=plain(label))
        self.ax.set(ylabel="probability", ylim=(-0.02, 1.02))

    def curve(self, row: np.ndarray, first: float, colour: str, label: str, band: str | None = None) -> None:
        values = self.grid[self.grid >= first - 1e-9 * (self.last - self.first)]
        x, at = self.axis.rows(row, values), shown(self.axis, values)
        mean, lower, upper = mean_and_band(self.fitted, x, self.level, self.method)[:, self.output].T
        self.ax.fill_between(at, lower, upper, color=colour, alpha=0.25, linewidth=0, label=band, zorder=2)
        self.ax.plot(at, mean, color=colour, lw=1.2, zorder=3, label=label)

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, label: str | None) -> None:
        at, values = self._placed(x, y)
        size, alpha = (4, 0.8) if len(at) < 300 else (2.2, 0.5) if len(at) < 3000 else (1.8, 0.2)
        style: dict[str, Any] = {"ms": size, "mew": 0, "alpha": alpha, "rasterized": True, "zorder": 2.5}
        self.ax.plot(at, values, "o", color=colour, label=label, **style)

    def fleet(self, units: Units, featured: Mapping[str, float] | None) -> None:
        fitted, owners = self.fitted, units.codes(self.fitted.x)
        codes = np.unique(owners[self._is_held()])
        colours: Sequence[str] = COLOURS
        roles = [f"{units.name} " * (len(units.columns) == 1)] * len(codes)
        if len(codes) > COLOURED_UNITS:
            ends = self._means(self.axis.rows(self._of_units(units, codes), self.grid[-1:]))
            ranked = codes[np.argsort(ends)]
            self._threads(units, ranked[np.unique(np.linspace(0, len(codes) - 1, MOST_UNITS).round().astype(int))])
            featured = featured or {"highest: ": ranked[-1], "middle: ": ranked[len(codes) // 2], "lowest: ": ranked[0]}
            codes, colours, roles = np.array(list(featured.values())), COLOURS[1:], list(featured)
        for code, colour, role in zip(codes, colours, roles, strict=False):
            own = owners == code
            first = min(fitted.x[own, self.axis.at].min(), self.first if self.first < self.axis.low else np.inf)
            name = plain(f"{role}{units.labels[int(code)]}")
            self.curve(self._of_units(units, np.array([code])), first, colour, name)
            own = units.codes(self.x) == code
            self.dots(self.x[own], self.y[own], colour, None)

    def scale_y(self) -> None:
        """A law over decades of both the input and the target is drawn on two logarithmic axes."""
        y = self.fitted.y[:, self.output]
        if self.axis.logarithmic and 0 < LOG_SPAN * y.min() <= y.max():
            self.ax.set_yscale("log")
            self.ax.set_ylim(bottom=max(self.ax.get_ylim()[0], y.min() ** 2 / y.max()))
        self.ax.set_ylabel(plain(self.fitted.output_names[self.output]))

    def marks(self, model: Any) -> None:
        fitted, name = self.fitted, self.fitted.output_names[self.output]
        aside, steps = (of_output(fitted, table, name) for table in (model.set_aside_, model.steps_))
        if len(aside):
            count = len(fitted.inputs.columns)
            placed = self._placed(fitted.inputs.encode(aside), fitted.targets.encode(aside.iloc[:, count:]))
            mark_set_aside(self.ax, *placed)
        steps = steps[steps["input"] == self.axis.column.name]
        at, own = self.axis.column.encode(steps["at"].infer_objects()), steps.reindex(columns=["unit"])["unit"]
        within, shared = (self.first <= at) & (at <= self.last), own.isna().to_numpy()
        for order, value in enumerate(shown(self.axis, at[within & shared])):
            self.ax.axvline(value, color=RED, ls=":", lw=1.2, label=None if order else "step")
        if fitted.units is not None and not shared.all():
            self._units_steps(fitted.units, own[within & ~shared], at[within & ~shared])

    def _units_steps(self, units: Units, labels: pd.Series, places: np.ndarray) -> None:
        """A step of one unit is marked on that unit's first row after it, if the unit is drawn."""
        x, owners, codes = self.fitted.x, units.codes(self.fitted.x), {one: at for at, one in enumerate(units.labels)}
        along, drawn = x[:, self.axis.at], self._is_held()
        later = (
            np.flatnonzero(drawn & (owners == codes[one]) & (along > at))
            for one, at in zip(labels, places, strict=True)
        )
        if rows := [own[along[own].argmin()] for own in later if len(own)]:
            style: dict[str, Any] = {"color": RED, "mfc": "none", "ms": 9, "zorder": 4}
            self.ax.plot(*self._placed(x[rows], self.fitted.y[rows]), "s", label="after a unit's own step", **style)

    def _is_held(self) -> np.ndarray:
        """Marks the training rows that have any labels which the axis holds."""
        held = [at for at in self.fitted.scaling.label_columns if at in self.axis.held]
        return (self.fitted.x[:, held] == [self.axis.held[at] for at in held]).all(axis=1)

    def _threads(self, units: Units, codes: np.ndarray) -> None:
        """Each unit's rows in grey, and its forecast from the last of them."""
        axis, order = self.axis, np.argsort(self.x[:, self.axis.at], kind="stable")
        order = order[(self.first <= self.x[order, axis.at]) & (self.x[order, axis.at] <= self.last)]
        x, points = self.x[order], np.column_stack(self._placed(self.x[order], self.y[order]))
        owned = list(codes[:, None] == units.codes(x))
        values = np.array(
            [axis.spaced(x[own, axis.at].max(initial=self.first), self.last, UNIT_POINTS) for own in owned]
        )
        values = axis.snapped(values)
        rows = np.repeat(self._of_units(units, codes), UNIT_POINTS, axis=0)
        rows[:, axis.at] = values.ravel()
        ahead = np.stack([shown(axis, values), self._means(rows).reshape(values.shape)], axis=-1)
        style: dict[str, Any] = {"linewidths": 0.6, "alpha": float(np.clip(4 / len(codes) ** 0.5, 0.15, 0.7))}
        self.ax.add_collection(LineCollection([points[own] for own in owned], colors=GREY, label="measured", **style))
        self.ax.add_collection(LineCollection(list(ahead), colors=COLOURS[0], label="forecast", **style))

    def _placed(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows in view, less the effect of the inputs that are held fixed."""
        slack, unit = 1e-9 * (self.last - self.first), self.fitted.scaling.label_columns
        in_view = (self.first - slack <= x[:, self.axis.at]) & (x[:, self.axis.at] <= self.last + slack)
        x, values, free = x[in_view], y[in_view, self.output], [self.axis.at, *unit]
        if x.shape[1] > len(free) and len(x):
            fixed = np.where(np.isin(np.arange(x.shape[1]), free), x, self.axis.typical())
            values = values - self._means(x) + self._means(self.axis.at_usual_values(fixed))
        return shown(self.axis, x[:, self.axis.at]), values

    def _of_units(self, units: Units, codes: np.ndarray) -> np.ndarray:
        return self.axis.at_usual_values(units.rows(self.axis.typical(), codes))

    def _means(self, x: np.ndarray) -> np.ndarray:
        return self.fitted.map_rows(x, lambda rows: self.fitted.predictive(x[rows]).summary()[:, self.output, 0])
