"""The calibration report: one HTML page that needs no other file, and runs no script."""

import base64
import io
import os
from collections.abc import Callable
from dataclasses import fields
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.base import clone

import wc_bayes
from wc_bayes.analysis.backtests import Backtest, backtest
from wc_bayes.analysis.comparison import comparison_table
from wc_bayes.analysis.scores import DISTANCE_BINS, summarise_scores
from wc_bayes.analysis.summary import facts, in_words
from wc_bayes.analysis.verdict import Verdict, judge
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.report.calibration_plots import plot_comparison, plot_coverage, plot_pit, plot_reliability
from wc_bayes.report.model_plots import plot_eigenvalues, plot_elbo, plot_forecast
from wc_bayes.report.style import SQUARE, WIDE
from wc_bayes.settings import Settings

DOTS_PER_INCH = 150
MOST_MODES = 16


class Picture(NamedTuple):
    """`narrow` is drawn again for a phone, where the labels of a wide plot would be too small to read."""

    description: str
    png: str
    narrow: str | None = None


def write_report(model: Any, path: str | os.PathLike[str], X: Any = None, y: Any = None, *, level: float = 0.9) -> str:
    """Backtest a model, write the page, and return its verdict as text.

    Args:
        model: A fitted `WeightCaster`, or any `WeightCaster` together with the rows X and y to fit it on.
    """
    if X is not None:
        model = clone(model).fit(X, y)
    fitted = fitted_state(model)
    if fitted.classes:
        raise ValueError("the report judges intervals, and a classifier has none; use backtest and plot_reliability")
    with atomic_write(path) as file:
        test = backtest(model, level=level)
        outputs = [_output(model, fitted, test, name) for name in fitted.output_names]
        source = (resources.files("wc_bayes.report") / "page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
            source
        )
        page = template.render(
            outputs=outputs,
            facts=facts(fitted),
            notes=test.notes,
            sampled=len(fitted.rows) if len(fitted.rows) < fitted.n_rows else 0,
            version=wc_bayes.__version__,
            **_model_sections(model, fitted),
        )
        file.write(page.encode())
    verdicts = [(f"{output['name']}: " * (len(outputs) > 1), output["verdict"]) for output in outputs]
    return "\n".join(f"{name}{verdict.headline} {' '.join(verdict.sentences)}" for name, verdict in verdicts)


def _output(model: Any, fitted: Fitted, test: Backtest, name: str) -> dict[str, Any]:
    rows, linearised = (
        table[table["output"] == name].drop(columns="output") if "output" in table else table
        for table in (test.rows, test.linearised)
    )
    units = {column.name: " days" for column in fitted.inputs.columns if column.kind in ("date", "duration")}
    verdict = judge(rows, test, units)
    forecasts = []
    for at in fitted.scaling.varying_columns:
        along = fitted.inputs.names[at]
        options = {"input": along, "output": name, "level": test.level, "beyond": _reach(fitted, verdict, at)}
        forecasts.append(_picture(f"The forecast of {name} along {along}", plot_forecast, model, wide=True, **options))
    section = {"name": name, "verdict": verdict, "forecasts": forecasts, "ends": None}
    if verdict.ends.empty:
        return section
    ends, scores = verdict.ends, summarise_scores(rows)
    comparison = comparison_table({"svi": rows, "linearised": linearised}, test.level, DISTANCE_BINS)
    shown_ends = {
        "end": ends["side"] + " end of " + ends["input"],
        "intervals held": ends["coverage"].map("{:.0%}".format),
        "could be": [f"{end.at_least:.0%} to {end.at_most:.0%}" for end in ends.itertuples()],
        "error against a line": ends["line_ratio"].map("{:.2f} times".format),
        "checked as far as": [in_words(float(end.distance)) + units.get(end.input, "") for end in ends.itertuples()],
    }
    return section | {
        "ends": _table(pd.DataFrame(shown_ends)),
        "coverage": _picture("Coverage by distance", plot_coverage, rows),
        "scores": _table(scores.drop(columns=["beyond", "coverage_95", "rmse"]).reset_index()),
        "calibration": [
            _picture("The reliability curve", plot_reliability, rows),
            _picture("The PIT", plot_pit, rows),
        ],
        "comparisons": [_picture(f"{s} by method", plot_comparison, comparison, s) for s in ("width", "coverage")],
        "comparison": _table(comparison.xs("all", level="distance").drop(columns="beyond").reset_index()),
    }


def _reach(fitted: Fitted, verdict: Verdict, at: int) -> tuple[float, float]:
    """As far past each end as the backtests reached, in training ranges; a little way where there were none."""
    span = (fitted.scaling.high - fitted.scaling.low)[fitted.inputs.numeric.index(at)]
    reached = {(end.input, end.side): end.distance / span for end in verdict.ends.itertuples()}
    lower, upper = (reached.get((fitted.inputs.names[at], side), 0.1) for side in ("lower", "upper"))
    return lower, upper


def _model_sections(model: Any, fitted: Fitted) -> dict[str, Any]:
    pictures, modes = [], None
    if model._settings["recurrence"] in ("modal", "matrix"):
        table = model.modes().head(MOST_MODES)
        names = ["output", "input", "kind", "period", "growth", "half_life", "amplitude", "bounded"]
        modes = _table(table[[name for name in names if name in table]])
        pictures.append(_picture("The eigenvalues", plot_eigenvalues, model))
    has_elbo = len(fitted.posterior.parts[0].record.losses)
    checks = model.diagnostics()
    return {
        "modes": modes,
        "eigenvalues": pictures,
        "elbo": [_picture("The ELBO", plot_elbo, model)] if has_elbo else [],
        "diagnostics": _table(checks.drop(columns="problem")),
        "problems": list(dict.fromkeys(filter(None, checks["problem"]))),
        "settings": {
            setting.name: in_words(value) if isinstance(value, str | int | float | list | dict) else "given in code"
            for setting in fields(Settings)
            if (value := model._settings[setting.name]) is not None
            and (setting.name in ("recurrence", "base_model", "random_state") or repr(value) != repr(setting.default))
        },
    }


def _picture(
    description: str, plot: Callable[..., Any], *arguments: Any, wide: bool = False, **options: Any
) -> Picture:
    drawn = []
    for size in (WIDE, SQUARE) if wide else (SQUARE,):
        figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
        plot(*arguments, ax=figure.subplots(), **options)
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
        drawn.append(base64.b64encode(buffer.getvalue()).decode())
    return Picture(description, *drawn)


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    def cell(column: str, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.0%}" if column.startswith("coverage") else in_words(value)
        return f"{value:,}" if isinstance(value, int) else str(value)

    def title(column: str) -> str:
        if column.startswith("coverage_"):
            return f"{column.removeprefix('coverage_')}% held"
        return "CRPS" if column == "crps" else column.replace("_", " ")

    rows = [list(map(cell, frame.columns, row)) for row in frame.itertuples(index=False)]
    return {"header": list(map(title, frame.columns)), "rows": rows}
