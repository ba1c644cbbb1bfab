"""Forecasts, crossings, cautions and what the model found, in words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.summary import SUPPORTED, quantities_in_words
from wc_bayes.analysis.training_rows import fixed_in_units
from wc_bayes.analysis.verdict import FAILED, FEW, HELD, SHORT, UNCHECKED, Verdict
from wc_bayes.analysis.wording import counted_in, exactly, named, number, position, span
from wc_bayes.report.forecast_plots import mean_and_band, of_output
from wc_bayes.report.question import Question
from wc_bayes.report.rendering import STEPS_SHOWN, PageTable, table

SIDES = {1: "above", -1: "below"}
INSIDE = "within the data"
CAUTIONS = {
    HELD: "which the {title} cover",
    FEW: "where the {title} are too few to vouch for it",
    SHORT: "where the {title} fell short, perhaps by chance",
    FAILED: "and the {title} failed within that distance, so do not rely on it",
    UNCHECKED: "farther than any {one} could check",
}
# Forms lighter than this are left out of the table.
LEAST_WEIGHT = 0.02
ROWS_SHOWN = 5


class Answer(NamedTuple):
    """`caution` says how the answer stands to the backtests, and `covered` is whether they vouch for it.

    A fleet's units that have `reached` the limit are listed apart. Its tables' index is the position among the units.
    """

    sentences: list[str]
    caution: str
    covered: bool
    table: pd.DataFrame
    reached: pd.DataFrame | None = None


def interval_title(question: Question) -> str:
    return f"{100 * question.level:g}% interval"


def forecasts(question: Question, x: np.ndarray, output: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The forecast and its interval in words, and the forecast as a number."""
    values = mean_and_band(question.axis.fitted, x, question.level)[:, output]
    return in_digits(values, ["forecast", interval_title(question)]), values[:, 0]


def in_digits(values: np.ndarray, titles: list[str]) -> pd.DataFrame:
    """Rows of an estimate and the two ends of its interval, as two columns of text. Whole ends stay whole."""
    # The interval of a count or a share may be one value, which its mean then lies beside.
    widths = np.where(values[:, 2] > values[:, 1], values[:, 2] - values[:, 1], 5 * np.abs(values[:, 0] - values[:, 1]))
    # The rows share their digits, unless a width is of another order.
    digits = np.maximum(np.maximum(widths.min() / 5, widths / 500), 1e-9 * np.abs(values[:, 0]))
    of_ends = np.maximum(digits, 1) if (values[:, 1:] % 1 == 0).all() else digits
    rows = [
        (number(middle, within), f"{number(lower, coarse)} to {number(upper, coarse)}")
        for (middle, lower, upper), within, coarse in zip(values, digits, of_ends, strict=True)
    ]
    return pd.DataFrame(rows, columns=titles)


def when(axis: Axis, quantiles: np.ndarray) -> tuple[str, str, float]:
    """The median and the interval in words, and how finely they are given."""
    lower, median, upper = quantiles
    within = np.inf if np.isinf(median) else min(median - lower, upper - median) / 5
    within = within or (axis.high - axis.low) / 1000
    if axis.column.kind == "date" and not (axis.column.local(axis.seen) % 1).any():
        within = max(within, 1)
    first, middle, last = (position(axis, v, within) if np.isfinite(v) else "" for v in quantiles)
    return middle, f"{first} to {last}" if last else f"{first} or later" if first else "", within


def about(question: Question, quantiles: np.ndarray) -> str:
    """Such as "at about 4280 hours (90% interval: 4100 to 4500)"."""
    axis, (_, interval, within) = question.axis, when(question.axis, quantiles)
    lead = "around" if axis.column.kind == "date" else "at about"
    return f"{lead} {named(axis, quantiles[1], within)} ({interval_title(question)}: {interval})"


def input_values(question: Question, x: np.ndarray, places: list[int], *, exact: bool = False) -> pd.DataFrame:
    """Some inputs of encoded rows, in words. A number that the user chose keeps its digits."""
    fitted, found = question.axis.fitted, {}
    for at in places:
        axis = Axis(fitted, at)
        if axis.column.levels:
            found[axis.column.name] = [str(axis.column.levels[int(code)]) for code in x[:, at]]
        elif axis.column.kind == "number" and (exact or question.given or at in question.axis.held):
            found[axis.column.name] = [exactly(value) for value in x[:, at]]
        else:
            found[axis.column.name] = [position(axis, value) for value in x[:, at]]
    return pd.DataFrame(found, range(len(x)))


def values_used(question: Question) -> list[str]:
    """What the other inputs were taken to be."""
    held = [at for at in question.others if at in question.axis.held]
    chosen, rest = (
        input_values(question, question.rows[:1], places).iloc[0]
        for places in (held, [at for at in question.others if at not in held])
    )

    def listed(values: pd.Series) -> str:
        return ", ".join(f"{name} = {value}" for name, value in values.items())

    if question.is_fleet:
        fitted = question.axis.fitted
        rest = rest.drop([fitted.inputs.names[at] for at in fixed_in_units(fitted)], errors="ignore")
    sentences, names = [f"This is for {listed(chosen)}."] * len(held[:1]), ", ".join(rest.index)
    if len(rest) and question.given:
        sentences.append(f"It uses the future values of {names} that were given.")
    elif len(rest) and question.is_fleet:
        sentences.append(f"No value was chosen for {names}, so each unit keeps that of its last row, as in the table.")
    elif len(rest):
        sentences.append(
            f"No value was chosen for {names}, so this is for {listed(rest)}, which is typical of the data."
        )
    if len(rest) and not question.given and question.axis.column.kind == "date":
        sentences[-1] += " The intervals allow for no change in that."
    return sentences


def finding(question: Question, verdict: Verdict, at: int, value: float) -> str:
    """What the backtests say of a forecast at this value, for the question's row `at`."""
    axis, edge = question.axis, question.edges[at]
    code = int(axis.fitted.unit_of(question.rows[[at]])[0]) if question.is_fleet else None
    found = INSIDE if axis.low <= value <= edge else verdict.finding(axis, np.clip(value, axis.low, edge), value, code)
    return UNCHECKED if question.strays and found != FAILED else found


def caution(question: Question, verdict: Verdict, what: str, at: int, value: float) -> tuple[str, bool]:
    axis = question.axis
    if np.isinf(value):
        return "", False
    if (found := finding(question, verdict, at, value)) == INSIDE:
        return f"{what} lies within the data.", True
    if question.strays and found != FAILED:
        return f"{what} also takes {' and '.join(question.strays)} outside the data, which that does not cover.", False
    distance = span(axis, axis.distance(np.clip(value, axis.low, question.edges[at]), value))
    data = "the unit's last row" if question.is_fleet else "the data"
    if axis.column.kind == "number" and not counted_in(axis):
        end = "lowest" if value < axis.low else "last" if question.is_fleet else "highest"
        data = f"the unit's {end} {axis.column.name}" if question.is_fleet else f"the {end} {axis.column.name} seen"
    return f"{what} lies {distance} past {data}, {CAUTIONS[found].format(**verdict.evidence._asdict())}.", found == HELD


class Finding(NamedTuple):
    text: str
    table: PageTable | None = None


def findings(model: Any, axis: Axis, output: str) -> list[Finding]:
    found = [_trend(of_output(axis.fitted, model.forms(), output))] if axis.continuous else []
    aside, steps = (of_output(axis.fitted, rows, output) for rows in (model.set_aside_, model.steps_))
    if len(aside):
        count = "1 row was" if len(aside) == 1 else f"{len(aside):,} rows were"
        text = f"{count} set aside as bad. The intervals are for good readings, but every row counts in judging them."
        found.append(Finding(text, table(aside, ROWS_SHOWN)))
    if len(steps):
        own = steps["input"] == axis.column.name
        places = [
            position(axis, axis.encode(at, "at")) if mine else at for at, mine in zip(steps["at"], own, strict=True)
        ]
        shown = pd.DataFrame({"along": steps["input"], "at about": places, "size": steps["size"].map(number)})
        if "unit" in steps:
            shown.insert(
                0,
                "series" if axis.fitted.scaling.groups else "unit",
                steps["unit"].map(lambda unit: "all" if pd.isna(unit) else str(unit)),
            )
        count = "once" if len(steps) == 1 else f"{len(steps)} times"
        found.append(Finding(f"The level stepped {count}. The forecast goes on from the new level.", table(shown)))
    return found


def quantities_table(summary: pd.DataFrame, level: float) -> PageTable:
    """What a treatment does to the rate is in view, and a panel's many shares are folded away."""
    labels = summary.index.astype(str)
    later = labels.str.startswith("shared") * 2 + labels.str.startswith("level_effect")
    summary, count = (
        summary.iloc[np.argsort(later, kind="stable")],
        int(np.clip(np.sum(later == 0), ROWS_SHOWN, STEPS_SHOWN)),
    )
    shown = quantities_in_words(summary).reset_index()[["quantity", "median", "interval", "meaning"]]
    return table(shown.set_axis(["what", "estimate", f"{100 * level:g}% interval", "meaning"], axis=1), count)


def _trend(forms: pd.DataFrame) -> Finding:
    heaviest = forms.iloc[0]
    if heaviest["trend"] == "formula":
        text = "The trend is your formula, and the forecast allows for as much as it was seen to miss."
    elif heaviest["weight"] >= SUPPORTED:
        text = f"Of the shapes that were tried for the trend, the data clearly favour {heaviest['form']}."
    else:
        text = "The data do not settle the shape of the trend, so the forecast is an average over several."
    kept = forms[forms["weight"] >= min(LEAST_WEIGHT, heaviest["weight"])]
    shown = pd.DataFrame({"shape": kept["form"], "weight": kept["weight"].map("{:.0%}".format)})
    return Finding(text, table(shown, ROWS_SHOWN) if len(kept) > 1 else None)
