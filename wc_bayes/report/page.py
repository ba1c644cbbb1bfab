"""The report: one HTML page that needs no other file, and runs no script."""

import os
from collections.abc import Mapping
from dataclasses import fields
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from sklearn.base import clone

import wc_bayes
from wc_bayes.analysis.ahead import read_held
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import Backtest, rolling_backtest
from wc_bayes.analysis.comparison import comparison_table
from wc_bayes.analysis.crossings import read_limit
from wc_bayes.analysis.quantities import summary
from wc_bayes.analysis.scores import DISTANCE_BINS, summarise_scores
from wc_bayes.analysis.summary import facts
from wc_bayes.analysis.verdict import Verdict, distance_in_words, judge
from wc_bayes.analysis.wording import in_words, named, time_span, units_named
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state, models_apart
from wc_bayes.report.answer import answer
from wc_bayes.report.answer_plots import plot_answer, plot_own_rows
from wc_bayes.report.calibration_plots import plot_comparison, plot_coverage, plot_pit, plot_reliability
from wc_bayes.report.forecast_plots import plot_along
from wc_bayes.report.model_plots import draw_parts, plot_elbo, plot_modes, seasons
from wc_bayes.report.phrases import Answer, findings, quantities_table
from wc_bayes.report.question import Question, axis_for
from wc_bayes.report.rendering import SMALL, PageTable, picture, score_table, table
from wc_bayes.settings import Settings

MOST_MODES = 16
UNITS_SHOWN, STEPS_SHOWN = 6, 12
# Small plots of units: those in view at first, and the most of all.
PLOTS_SHOWN, MOST_PLOTS = 12, 48


def write_report(
    model: Any,
    path: str | os.PathLike[str],
    X: Any = None,
    y: Any = None,
    *,
    level: float = 0.9,
    to: Any = None,
    limit: float | Mapping[str, float] | None = None,
    steps: int | None = None,
    at: Mapping[Any, Any] | None = None,
    future: Any = None,
    noise: bool = False,
) -> str:
    """Write a page with the forecast and its backtests. Returns the verdict as text, after any answer asked for.

    Args:
        model: A fitted `WeightCaster`, or any `WeightCaster` together with the rows X and y to fit it on.
        to: Where the forecast ends. By default a quarter of the data's range ahead, or far enough to show the crossing.
        limit: Also say when the curve reaches this, as `crossing` does, but in its latest cycle.
        steps, future: In place of `to`: so many rows ahead of each unit's last, or a table of the inputs to come.
        at: Values of other inputs, as in `forecast`. The rest are typical, or as in each unit's last row.
        noise: The limit is one noisy reading, and the answer is where it was taken.

    These run along a date, a duration or a fleet's age, or else the first input of numbers. A `to` that suits the first
    input of numbers or dates is for that one.
    """
    level = checked_level(level)
    if X is not None:
        model = clone(model).fit(X, y)
    fitted = fitted_state(model)
    if fitted.classes:
        raise ValueError("the report judges intervals, and a classifier has none; use backtest and plot_reliability")
    with atomic_write(path) as file:
        axis = axis_for(fitted, None if to is None else lambda axis: axis.encode(to, "to"), read_held(fitted, at))
        questions = _questions(model, axis, to, limit, level, steps, future, noise)
        asked = any(one is not None for one in (to, limit, steps, future)) or bool(at)
        outputs, notes = [], list[str]()
        for own, question in questions:
            test = rolling_backtest(own, question.axis, _sides(question, asked), level)
            names = question.axis.fitted.output_names
            outputs += [_output(own, question, test, one) for one in range(len(names))]
            notes += [f"{names[0]}: " * bool(fitted.apart) + note for note in test.notes]
        source = (resources.files("wc_bayes.report") / "page.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        page = environment.from_string(source).render(
            title=f"{', '.join(fitted.output_names)}: forecast to {named(axis, max(one.to for _, one in questions))}",
            outputs=outputs,
            crossing=limit is not None and not noise,
            plots_shown=PLOTS_SHOWN,
            facts=facts(fitted),
            quantities=quantities_table(summary(axis, level, units=False), level),
            notes=notes,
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


def _questions(
    model: Any, axis: Axis, to: Any, limit: Any, level: float, steps: int | None, future: Any, noise: bool
) -> list[tuple[Any, Question]]:
    """One for the model; or one for each target's, all to the same end, if each has rows of its own."""
    if not (each := models_apart(model)):
        return [(model, Question.of(axis, to, limit, level, steps, future, noise))]
    limited = None if limit is None else read_limit(axis.fitted, limit)[0]
    end = Question.of(axis, to, None, level, steps, future, noise and limit is None).to
    found = []
    for at, own in enumerate(each):
        # A limit sets its own target's end, unless one was given.
        is_open = future is not None or (at == limited and to is None and steps is None)
        asked = None if is_open else axis.decode([end])[0], limit if at == limited else None
        own_axis = Axis(fitted_state(own), axis.at, axis.held)
        found.append((own, Question.of(own_axis, *asked, level, None, future, noise and at == limited)))
    return found


def _sides(question: Question, asked: bool) -> tuple[str, ...]:
    """The end that was asked about. Otherwise both, unless the input is time, which runs one way."""
    if question.to < question.axis.low:
        return ("lower", "upper") if question.passage else ("lower",)
    return ("upper",) if asked or question.is_fleet or question.axis.column.kind != "number" else ("upper", "lower")


def _output(model: Any, question: Question, test: Backtest, at: int) -> dict[str, Any]:
    fitted = question.axis.fitted
    name = fitted.output_names[at]
    verdict = judge(fitted, test, name)
    found = answer(question, at, verdict)
    units, title = _unit_sections(question, verdict, found, at), f"The forecast of {name}"
    plot = (plot_own_rows, question, verdict, at, 0) if question.given else (plot_answer, model, question, verdict, at)
    others = [Axis(fitted, one, question.axis.held) for one in question.others if one in fitted.scaling.varying_columns]
    cycles = question.axis.continuous and seasons(question.axis, at)
    section = {
        "name": name,
        "verdict": verdict,
        "answer": found,
        "table": table(found.table, UNITS_SHOWN if question.is_fleet else STEPS_SHOWN),
        "reached": table(found.reached, UNITS_SHOWN) if found.reached is not None and len(found.reached) else None,
        "forecast": [] if units["panel"] else [picture(title, *plot, wide=True)],
        "effects": [
            picture(f"{title} along {one.column.name}", plot_along, model, one, at, 0.25, test.level, wide=True)
            for one in others
        ],
        "findings": findings(model, question.axis, name),
        "parts": [picture("The trend and the seasons", draw_parts, question.axis, at, drivers=False, wide=True)]
        if cycles
        else [],
        "ends": None,
    }
    return section | units | (_calibration(test, verdict, name) if verdict.ends else {})


def _unit_sections(question: Question, verdict: Verdict, found: Answer, output: int) -> dict[str, Any]:
    """A panel has a small plot for each unit, and another fleet for those that failed in the backtests."""
    fitted = question.axis.fitted
    if fitted.units is None:
        return {"panel": [], "unplotted": 0, "failing": [], "by_unit": None}
    codes = fitted.unit_of(question.rows)
    order = [*found.table.index, *([] if found.reached is None else found.reached.index)]
    failing = [at for at in order if verdict.has_failed(codes[at])]
    is_panel = question.axis.column.kind == "date" or question.given
    wanted = list(dict.fromkeys([*failing, *order])) if is_panel else failing
    plots = [
        picture(units_named(fitted, [codes[at]]), plot_own_rows, question, verdict, output, at, size=SMALL)
        for at in wanted[:MOST_PLOTS]
    ]
    rows = [
        (
            str(fitted.units.labels[code]),
            end.rows,
            f"{np.average([band.coverage for band in end.bands], weights=[band.checks for band in end.bands]):.0%}",
            f"{end.line_ratio:,.2f} times",
            end.finding(end.bands[-1].distance),
        )
        for code, end in sorted(verdict.units.items(), key=lambda pair: (not pair[1].failure, -pair[1].line_ratio))
    ]
    titles = [fitted.units.name, "rows hidden", "intervals held", "error, against its straight line's", "finding"]
    return {
        "panel": plots if is_panel else [],
        "unplotted": len(wanted) - len(plots),
        "failing": [] if is_panel else plots,
        "by_unit": table(pd.DataFrame(rows, columns=titles), UNITS_SHOWN) if rows else None,
    }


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
        "diagnostics": score_table(checks.drop(columns=["problem", *["note"] * (not checks["note"].any())])),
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
