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
from wc_bayes.analysis.ahead import read_held, without_last
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import rolling_backtest
from wc_bayes.analysis.crossings import read_limit
from wc_bayes.analysis.new_rows import Given, new_rows, read_test
from wc_bayes.analysis.new_rows_verdict import judge_new_rows
from wc_bayes.analysis.quantities import summary
from wc_bayes.analysis.summary import facts
from wc_bayes.analysis.verdict import TEST_ROWS, Verdict, judge
from wc_bayes.analysis.wording import in_words, named, time_span, units_named
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state, models_apart
from wc_bayes.report.answer import answer
from wc_bayes.report.answer_plots import plot_answer, plot_own_rows
from wc_bayes.report.forecast_plots import plot_along
from wc_bayes.report.model_plots import draw_parts, plot_elbo, plot_modes, seasons
from wc_bayes.report.phrases import Answer, findings, quantities_table
from wc_bayes.report.question import Question, axis_for
from wc_bayes.report.rendering import (
    MOST_PLOTS,
    PLOTS_SHOWN,
    SMALL,
    STEPS_SHOWN,
    UNITS_SHOWN,
    PageTable,
    picture,
    score_table,
    table,
)
from wc_bayes.report.sums import failures_to_come, tested_totals, totals
from wc_bayes.report.trust import backtest_sections, new_row_sections
from wc_bayes.settings import Settings

MOST_MODES = 16
# The parts of an output's section that it may go without.
OPTIONAL = ("answer", "sums", "failing", "ends", "by_unit", "breaks", "tested", "tested_units", "tested_sums", "notes")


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
    against: Any = None,
    within: Any = None,
    test: tuple[Any, ...] | None = None,
) -> str:
    """Write a page with the forecast and its backtests. Returns the verdict as text, after any answer asked for.

    Args:
        model: A fitted `WeightCaster`, or any `WeightCaster` together with the rows X and y to fit it on.
        to: Where the forecast ends. By default a quarter of the data's range ahead, or far enough to show the crossing.
        limit: Also say when the curve reaches this, as `crossing` does, but in its latest cycle.
        steps, future: In place of `to`: so many rows ahead of each unit's last, or a table of the inputs to come.
        at: Values of other inputs, as in `forecast`. The rest are typical, or as in each unit's last row.
        noise: The limit is one noisy reading, and the answer is where it was taken.
        against: Other values of some inputs, as `{"price": 5}`, or a whole baseline for the rows of `future`. The
            totals ahead are compared with those.
        within: The spans for which a fleet's failures are counted, as in `failures`. By default, some round ones.
        test: (X, y), rows that the fit has not seen. They are scored in place of the backtests. A binomial model needs
            (X, successes, trials), and one that was fitted with error bars takes (X, y, sigma).

    These run along a date, a duration or a fleet's age, or else the first input of numbers. A `to` that suits the first
    input of numbers or dates is for that one.
    """
    level = checked_level(level)
    if X is not None:
        model = clone(model).fit(X, y)
    if test is not None and not (isinstance(test, tuple | list) and len(test) in (2, 3)):
        raise ValueError("test takes the new rows and their readings as a pair, test=(X, y)")
    if within is not None and (limit is None or noise):
        raise ValueError("within counts the units that reach a limit, so it needs a limit, and no noise")
    fitted = fitted_state(model, None if test is None else test[0])
    at, against = without_last(fitted, at)[0], None if isinstance(against, Mapping) and not against else against
    if fitted.classes:
        raise ValueError("the report judges intervals, and a classifier has none; use backtest and plot_reliability")
    with atomic_write(path) as file:
        axis = axis_for(fitted, None if to is None else lambda axis: axis.encode(to, "to"), read_held(fitted, at))
        questions = _questions(model, axis, to, limit, level, steps, future, noise)
        asked = any(one is not None for one in (to, limit, steps, future, against)) or bool(at)
        given, outputs = None if test is None else read_test(axis, test), list[dict[str, Any]]()
        for own, question in questions:
            each = _backtested(own, question, asked) if given is None else _tested(question, given, len(outputs))
            for output, trust in enumerate(each):
                outputs.append(dict.fromkeys(OPTIONAL) | trust | _found(own, question, output))
                if asked or given is None:
                    outputs[-1] |= _answer_sections(own, question, trust["verdict"], output, against, within)
        notes = dict.fromkeys(
            f"{one['name']}: " * bool(fitted.apart) + note for one in outputs for note in one["notes"] or ()
        )
        end = named(axis, max(question.to for _, question in questions))
        subject = f"forecast to {end}" if asked or given is None else "the test rows"
        source = (resources.files("wc_bayes.report") / "page.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        page = environment.from_string(source).render(
            title=f"{', '.join(fitted.output_names)}: {subject}",
            has_test=given is not None,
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
    lines = [" ".join(filter(None, [*one["lead"], one["answer"].caution])) for one in outputs if asked]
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


def _backtested(model: Any, question: Question, asked: bool) -> list[dict[str, Any]]:
    """For each output: the verdict, and what shows it."""
    fitted, found = question.axis.fitted, []
    test = rolling_backtest(model, question.axis, _sides(question, asked), question.level)
    for name in fitted.output_names:
        verdict = judge(fitted, test, name)
        found.append({"verdict": verdict, "notes": test.notes} | backtest_sections(test, verdict, fitted.units, name))
    return found


def _tested(question: Question, given: Given, first_column: int) -> list[dict[str, Any]]:
    """The same from the test rows, among whose readings this model's begin at `first_column`."""
    found = list[dict[str, Any]]()
    for output, name in enumerate(question.axis.fitted.output_names):
        if (new := new_rows(question.axis, given, first_column + output, output, question.level)) is None:
            text = f"No test row has a reading of {name}."
            found.append({"verdict": Verdict("too little data", text, [], [], evidence=TEST_ROWS)})
            continue
        judged = judge_new_rows(new, name)
        sums = tested_totals(new, output)
        verdict = judged.verdict._replace(sentences=[*sums.sentences, *judged.verdict.sentences])
        found.append({"verdict": verdict, "tested_sums": [sums]} | new_row_sections(new, judged, output))
    return found


def _answer_sections(
    model: Any, question: Question, verdict: Verdict, at: int, against: Any, within: Any
) -> dict[str, Any]:
    found, title = answer(question, at, verdict), f"The forecast of {question.axis.fitted.output_names[at]}"
    sums = [one for one in (totals(question, at, against), failures_to_come(question, at, verdict, within)) if one]
    # Without a limit, a total is what was asked for.
    added = [sentence for one in sums for sentence in one.sentences]
    first = added * (question.passage is None)
    stale = ["This is the fitted model's own forecast: the test rows have not updated it."] * (
        verdict.evidence is TEST_ROWS
    )
    units = _unit_plots(question, verdict, found, at)
    plot = (plot_own_rows, question, verdict, at, 0) if question.given else (plot_answer, model, question, verdict, at)
    return units | {
        "answer": found,
        "lead": [*first, *found.sentences, *(sentence for sentence in added if sentence not in first), *stale],
        "sums": sums,
        "table": table(found.table, UNITS_SHOWN if question.is_fleet else STEPS_SHOWN),
        "reached": table(found.reached, UNITS_SHOWN) if found.reached is not None and len(found.reached) else None,
        "forecast": [] if units["panel"] else [picture(title, *plot, wide=True)],
    }


def _found(model: Any, question: Question, at: int) -> dict[str, Any]:
    """What the model found for one output."""
    axis, fitted = question.axis, question.axis.fitted
    name, cycles = fitted.output_names[at], axis.continuous and seasons(axis, at)
    others = [Axis(fitted, one, axis.held) for one in question.others if one in fitted.scaling.varying_columns]
    return {
        "name": name,
        "effects": [
            picture(
                f"The forecast of {name} along {one.column.name}",
                plot_along,
                model,
                one,
                at,
                0.25,
                question.level,
                wide=True,
            )
            for one in others
        ],
        "findings": findings(model, axis, name),
        "parts": [picture("The trend and the seasons", draw_parts, axis, at, drivers=False, wide=True)]
        if cycles
        else [],
    }


def _unit_plots(question: Question, verdict: Verdict, found: Answer, output: int) -> dict[str, Any]:
    """A panel has a small plot for each unit, and another fleet for those that failed in the backtests."""
    fitted = question.axis.fitted
    if fitted.units is None:
        return {"panel": []}
    codes = fitted.unit_of(question.rows)
    order = [*found.table.index, *([] if found.reached is None else found.reached.index)]
    failing = [at for at in order if verdict.has_failed(codes[at])]
    is_panel = question.axis.column.kind == "date" or question.given
    wanted = list(dict.fromkeys([*failing, *order])) if is_panel else failing
    plots = [
        picture(units_named(fitted, [codes[at]]), plot_own_rows, question, verdict, output, at, size=SMALL)
        for at in wanted[:MOST_PLOTS]
    ]
    return {"panel": plots * is_panel, "unplotted": len(wanted) - len(plots), "failing": plots * (not is_panel)}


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
