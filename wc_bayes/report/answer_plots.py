"""The pictures of an answer: the whole forecast, or a small plot for each unit."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.new_rows import NewRows
from wc_bayes.analysis.training_rows import is_sound
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.analysis.wording import labels_named, units_named
from wc_bayes.report.forecast_plots import GRID_POINTS, grid, label_axis, mean_and_band, plot_along, shown
from wc_bayes.report.question import Question
from wc_bayes.report.rendering import COLOURS, GREY, RED, axes, legend, plain

# The past that a unit's plot shows: this many rows, or this many times the forecast's length if that is more. A plot
# of a curve with a cycle goes by that length too.
PAST_ROWS, PAST_LENGTHS = 120, 3
# The room around what matters, as a share of its height. A band that goes farther is cut off.
MARGIN = 0.4


def plot_answer(model: Any, question: Question, verdict: Verdict, output: int, *, ax: Axes) -> None:
    """Of a long series with a short cycle, only the latest part is legible."""
    axis, to = question.axis, question.to
    first, last = min(axis.low, to), max(axis.high, to)
    lower = [end for end in verdict.ends if (end.name, end.side) == (axis.column.name, "lower")]
    if lower and to > axis.low:
        first = axis.moved(axis.low, -min(lower[0].bands[-1].distance, axis.distance(axis.high, last)))
        first = max(first, 0) if axis.low >= 0 else first
    if axis.continuous and to > axis.high:
        step, length = axis.resolution(output), to - axis.high
        wanted = max(2 * GRID_POINTS[0] * step, (1 + PAST_LENGTHS) * length)
        first = max(first, last - max(min(wanted, GRID_POINTS[1] * step), 2 * length))
    passage, fitted, running = question.passage_of(output), axis.fitted, np.empty(0)
    if passage and question.is_fleet and not question.noise:
        left = passage.quantiles[:, 1] - question.edges
        order = np.argsort(left, kind="stable")
        running = fitted.unit_of(question.rows[order[left[order] > 0]])
    featured = dict(zip(("least life left: ", "most: "), running[[0, -1]], strict=True)) if len(running) > 1 else None
    plot_along(model, axis, output, axis.ranges(first, last), question.level, featured=featured, ax=ax)
    values = np.hstack([line.get_ydata() for line in ax.lines if line.get_linestyle() != ":"])
    if len(running) and not question.others:
        # What a fleet's units do past the limit does not matter.
        values = fitted.y[np.isin(fitted.unit_of(fitted.x), running) & is_sound(fitted, output), output]
    _keep_to(ax, values, question, output)
    if passage and not question.is_fleet and first <= passage.quantiles[0, 1] <= last:
        at = shown(axis, passage.quantiles[0].clip(first, last))
        ax.plot(at, [passage.limit] * 3, "o-", markevery=[1], color=RED, lw=2.5, zorder=5, label="crossing")
    legend(ax)


def plot_own_rows(question: Question, verdict: Verdict, output: int, at: int, *, ax: Axes) -> None:
    """The latest readings as they were, and then the forecast, for the question's row `at`."""
    axis, fitted, ax, edge = question.axis, question.axis.fitted, axes(ax), question.edges[at]
    if question.ahead is None:
        ends = sorted([edge, question.to])
        x = axis.rows(question.rows[[at]], np.union1d(grid(axis, output, *ends) if np.ptp(ends) else [], ends))
    else:
        x = question.own(question.ahead, at)
    seen, forecast = (
        question.own(fitted.rows[is_sound(fitted, output)], at),
        mean_and_band(fitted, x, question.level)[:, output],
    )
    _keep_to(ax, _after_readings(ax, axis, output, seen, x, forecast, question.level), question, output)
    if fitted.units is None:
        legend(ax)
        return
    code = int(fitted.unit_of(question.rows[[at]])[0])
    _as_small(ax, axis, units_named(fitted, [code]), f"{verdict.evidence.title} failed" * verdict.has_failed(code))


def plot_new_rows(new: NewRows, output: int, unit: str, failed: bool, *, ax: Axes) -> None:
    """One unit's latest readings, and then its test rows over their forecast. Those outside the band are red."""
    axis, fitted, ax = new.axis, new.axis.fitted, axes(ax)
    rows = new.rows[new.rows["unit"] == unit]
    x, columns = new.x[rows.index], list(fitted.unit_columns)
    seen = fitted.rows[(fitted.x[:, columns] == x[0, columns]).all(axis=1) & is_sound(fitted, output)]
    _after_readings(ax, axis, output, seen, x, rows[["mean", "lower", "upper"]].to_numpy(), new.level, 1)
    for outside, colour, label in ((False, "black", "test rows"), (True, RED, "outside")):
        if len(own := rows[(rows["error"].abs() > 1) == outside]):
            size = 3.5 if len(rows) < 200 else 2
            ax.plot(shown(axis, own["position"]), own["y"], "o", color=colour, ms=size, mew=0, label=label)
    if fitted.units is None:
        legend(ax)
    else:
        _as_small(ax, axis, labels_named(fitted.units, [unit]), "failed" * failed)


def _after_readings(
    ax: Axes,
    axis: Axis,
    output: int,
    seen: np.ndarray,
    x: np.ndarray,
    forecast: np.ndarray,
    level: float,
    lengths: float = PAST_LENGTHS,
) -> np.ndarray:
    """Draws the latest of the rows `seen`, and the mean and the band at the sorted rows x. Returns what matters."""
    fitted, ahead, (mean, lower, upper) = axis.fitted, shown(axis, x[:, axis.at]), forecast.T
    if len(seen := seen[np.argsort(seen[:, axis.at], kind="stable")]):
        edge = seen[-1, axis.at]
        start = min(seen[-PAST_ROWS:][0, axis.at], edge - lengths * (x[-1, axis.at] - edge), x[0, axis.at])
        seen = seen[seen[:, axis.at] >= start]
    y, label = seen[:, len(fitted.inputs.columns) + output], f"{100 * level:g}% interval"
    # Rows at one place, such as replicates, make no line.
    joined = len(x) > 1 and (np.diff(x[:, axis.at]) > 0).all()
    past = ".-" if (np.diff(seen[:, axis.at]) > 0).all() else "."
    ax.plot(shown(axis, seen[:, axis.at]), y, past, color=GREY, lw=0.6, ms=2, label="measured")
    style = "." if not joined else ".-" if len(x) < 30 else "-"
    ax.plot(ahead, mean, style, color=COLOURS[0], lw=1.2, ms=3, label="forecast")
    band = ax.fill_between if joined else ax.vlines
    band(ahead, lower, upper, color=COLOURS[0], alpha=0.25, lw=3 * (not joined), label=label)
    if axis.logarithmic:
        ax.set_xscale("log")
    label_axis(ax, axis)
    ax.set_ylabel(plain(fitted.output_names[output]))
    return np.append(y, mean)


def _as_small(ax: Axes, axis: Axis, unit: str, failure: str) -> None:
    title = plain(unit) + f": {failure}" * bool(failure)
    ax.set_title(title, loc="left", fontsize="medium", color=RED if failure else "black")
    ax.tick_params(labelsize="small")
    if axis.column.kind == "date":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.set_xlabel("")
    elif not axis.logarithmic:
        ax.locator_params(axis="x", nbins=4)


def _keep_to(ax: Axes, values: np.ndarray, question: Question, output: int) -> None:
    """Narrow the view to these values, and draw the limit if it is near them."""
    bottom, top = ax.get_ylim()
    if (passage := question.passage_of(output)) and 2 * bottom - top < passage.limit < 2 * top - bottom:
        ax.axhline(passage.limit, color=RED, lw=0.9, ls="--", label="limit")
        values, (bottom, top) = np.append(values, passage.limit), ax.get_ylim()
    if ax.get_yscale() == "linear" and (room := MARGIN * np.ptp(values)) > 0:
        ax.set_ylim(max(bottom, values.min() - room), min(top, values.max() + room))
