"""The report: one HTML page that needs no other file, and runs no script."""

import os
from collections.abc import Mapping
from dataclasses import fields
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.base import clone

import wc_bayes
from wc_bayes.analysis.backtests import Backtest, rolling_backtest
from wc_bayes.analysis.comparison import comparison_table
from wc_bayes.analysis.scores import DISTANCE_BINS, summarise_scores
from wc_bayes.analysis.summary import facts
from wc_bayes.analysis.verdict import Verdict, distance_in_words, judge
from wc_bayes.analysis.wording import named, time_span
from wc_bayes.analysis.words import in_words
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.report.answer import Question, axis_for
from wc_bayes.report.calibration_plots import plot_comparison, plot_coverage, plot_pit, plot_reliability
from wc_bayes.report.findings import findings
from wc_bayes.report.forecast_plots import GRID_POINTS, plot_forecast, shown
from wc_bayes.report.model_plots import plot_elbo, plot_modes
from wc_bayes.report.parts_plot import plot_parts, seasons
from wc_bayes.report.pieces import PageTable, picture, score_table, table
from wc_bayes.report.style import RED, legend
from wc_bayes.settings import Settings

MOST_MODES = 16
UNITS_SHOWN = 6


def write_report(
    model: Any,
    path: str | os.PathLike[str],
    X: Any = None,
    y: Any = None,
    *,
    level: float = 0.9,
    to: Any = None,
    limit: float | Mapping[str, float] | None = None,
) -> str:
    """Write a page with the forecast and its backtests. Returns the verdict as text, after any answer asked for.

    Args:
        model: A fitted `WeightCaster`, or any `WeightCaster` together with the rows X and y to fit it on.
        to: Where the forecast ends. By default a quarter of the data's range ahead, or far enough to show the crossing.
        limit: Also say when the curve reaches this, as `crossing` does, but in its latest cycle.

    Both run along a date, a duration or a fleet's age, or else the first input of numbers. A `to` that suits the first
    input of numbers or dates is for that one.
    """
    level = checked_level(level)
    if X is not None:
        model = clone(model).fit(X, y)
    fitted = fitted_state(model)
    if fitted.classes:
        raise ValueError("the report judges intervals, and a classifier has none; use backtest and plot_reliability")
    with atomic_write(path) as file:
        axis = axis_for(fitted, None if to is None else lambda axis: axis.encode(to, "to"))
        question = Question.of(axis, to, limit, level)
        asked = to is not None or limit is not None
        test = rolling_backtest(model, question.axis, _sides(question, asked), level)
        outputs = [_output(model, question, test, at) for at in range(len(fitted.output_names))]
        source = (resources.files("wc_bayes.report") / "page.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        page = environment.from_string(source).render(
            title=f"{', '.join(fitted.output_names)}: forecast to {named(question.axis, question.to)}",
            outputs=outputs,
            crossing=limit is not None,
            facts=facts(fitted),
            notes=test.notes,
            sampled=len(fitted.rows) if len(fitted.rows) < fitted.n_rows else 0,
            version=wc_bayes.__version__,
            **_model_sections(model, fitted),
        )
        file.write(page.encode())
    lines = [" ".join([*one["answer"].sentences, one["answer"].caution]).strip() for one in outputs if asked]
    for one in outputs:
        name, verdict = f"{one['name']}: " * (len(outputs) > 1), one["verdict"]
        lines.append(f"{name}{verdict.headline} {' '.join(verdict.sentences)}")
    return "\n".join(lines)


def _sides(question: Question, asked: bool) -> tuple[str, ...]:
    """The end that was asked about. Otherwise both, unless the input is time, which runs one way."""
    if question.to < question.axis.low:
        return ("lower", "upper") if question.passage else ("lower",)
    return ("upper",) if asked or question.is_fleet or question.axis.column.kind != "number" else ("upper", "lower")


def _output(model: Any, question: Question, test: Backtest, at: int) -> dict[str, Any]:
    fitted = question.axis.fitted
    name = fitted.output_names[at]
    verdict = judge(fitted, test, name)
    answer = question.answer(at, verdict)
    forecasts = [picture(f"The forecast of {name}", _plot_answer, model, question, verdict, at, wide=True)]
    for along in sorted(fitted.inputs.names[one] for one in fitted.scaling.varying_columns if one != question.axis.at):
        options = {"input": along, "output": name, "level": test.level, "beyond": 0.25}
        forecasts.append(picture(f"The forecast of {name} along {along}", plot_forecast, model, wide=True, **options))
    cycles = question.axis.continuous and seasons(question.axis, at)
    section = {
        "name": name,
        "verdict": verdict,
        "answer": answer,
        "table": table(answer.table, UNITS_SHOWN),
        "forecasts": forecasts,
        "findings": findings(model, question.axis, name),
        "parts": [
            picture(
                "The trend and the seasons", plot_parts, model, input=question.axis.column.name, output=name, wide=True
            )
        ]
        if cycles
        else [],
        "ends": None,
    }
    return section | (_calibration(test, verdict, name) if verdict.ends else {})


def _plot_answer(model: Any, question: Question, verdict: Verdict, output: int, *, ax: Axes) -> None:
    """Of a long record with a short cycle, only the latest part is legible."""
    axis, to = question.axis, question.to
    first, last = min(axis.low, to), max(axis.high, to)
    lower = [end for end in verdict.ends if (end.name, end.side) == (axis.column.name, "lower")]
    if lower and to > axis.low:
        first = axis.moved(axis.low, -min(lower[0].bands[-1].distance, axis.distance(axis.high, last)))
        first = max(first, 0) if axis.low >= 0 else first
    if axis.continuous and to > axis.high:
        first = max(first, last - max(GRID_POINTS[1] * axis.resolution(output), 2 * (to - axis.high)))
    name = axis.fitted.output_names[output]
    plot_forecast(
        model, input=axis.column.name, output=name, beyond=axis.ranges(first, last), level=question.level, ax=ax
    )
    if question.passage and question.passage.output == output:
        limit, quantiles = question.passage.limit, question.passage.quantiles
        bottom, top = ax.get_ylim()
        if 2 * bottom - top < limit < 2 * top - bottom:
            ax.axhline(limit, color=RED, lw=0.9, ls="--", label="limit")
        if not question.is_fleet and first <= quantiles[0, 1] <= last:
            at = shown(axis, quantiles[0].clip(first, last))
            ax.plot(at, [limit] * 3, "o-", markevery=[1], color=RED, lw=2.5, zorder=5, label="crossing")
        legend(ax)


def _calibration(test: Backtest, verdict: Verdict, name: str) -> dict[str, Any]:
    rows, linearised = (
        scored[scored["output"] == name].drop(columns="output") if "output" in scored else scored
        for scored in (test.rows, test.linearised if len(test.linearised) else test.rows[:0])
    )
    bands = [
        {
            "end": f"{end.side} end of {end.name}",
            "out to": distance_in_words(end, band.distance),
            "intervals held": f"{band.coverage:.0%}",
            "true rate could be": f"{band.at_least:.0%} to {band.at_most:.0%}",
            "checks": round(band.checks),
            "finding": band.finding,
        }
        for end in verdict.ends
        for band in end.bands
    ]
    cuts = [pd.MultiIndex.from_frame(scored[["input", "side", "cut"]]) for scored in (rows, linearised)]
    methods = {"svi": rows[cuts[0].isin(cuts[1])], "linearised": linearised} if len(linearised) else {"svi": rows}
    comparison = comparison_table(methods, test.level, DISTANCE_BINS)
    return {
        "ends": table(pd.DataFrame(bands).iloc[:, int(len(verdict.ends) == 1) :]),
        "coverage": picture("Coverage by distance", plot_coverage, rows),
        "scores": score_table(summarise_scores(rows).drop(columns=["beyond", "coverage_95", "rmse"]).reset_index()),
        "calibration": [picture("The reliability curve", plot_reliability, rows), picture("The PIT", plot_pit, rows)],
        "comparisons": [picture(f"{s} by method", plot_comparison, comparison, s) for s in ("width", "coverage")],
        "comparison": score_table(comparison.xs("all", level="distance").drop(columns="beyond").reset_index()),
    }


def _model_sections(model: Any, fitted: Fitted) -> dict[str, Any]:
    modes = model.modes() if model._settings["recurrence"] in ("modal", "matrix") else None
    has_elbo = len(fitted.posterior.outputs[0].record.losses)
    checks = model.diagnostics()
    return {
        "modes": None if modes is None else _modes_table(fitted, modes),
        "eigenvalues": [] if modes is None else [picture("The eigenvalues", plot_modes, modes)],
        "elbo": [picture("The ELBO", plot_elbo, model)] if has_elbo else [],
        "diagnostics": score_table(checks.drop(columns="problem")),
        "problems": list(dict.fromkeys(filter(None, checks["problem"]))),
        "settings": {
            setting.name: in_words(value) if isinstance(value, str | int | float | list | dict) else "given in code"
            for setting in fields(Settings)
            if (value := model._settings[setting.name]) is not None
            and (setting.name in ("recurrence", "base_model", "random_state") or repr(value) != repr(setting.default))
        },
    }


def _modes_table(fitted: Fitted, modes: pd.DataFrame) -> PageTable:
    modes = modes[
        [name for name in ("output", "input", "kind", "name", "period", "half_life", "amplitude") if name in modes]
    ]
    timed = [column.name for column in fitted.inputs.columns if column.kind in ("date", "duration")]
    timed += ["distance"] * (len(timed) == len(fitted.inputs.numeric) == 1)
    spans = {
        name: [
            time_span(value) if along in timed and np.isfinite(value) else value
            for along, value in zip(modes["input"], modes[name], strict=True)
        ]
        for name in ("period", "half_life")
    }
    return table(modes.assign(**spans).rename(columns={"half_life": "half-life"}), MOST_MODES)
