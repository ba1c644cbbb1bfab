"""What the model found, claimed only as far as the forms' weights support: the trend, bad readings and steps."""

from typing import Any, NamedTuple

import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.summary import SUPPORTED, quantities_in_words
from wc_bayes.analysis.wording import number, position
from wc_bayes.report.forecast_plots import of_output
from wc_bayes.report.pieces import PageTable, table

# Forms lighter than this are left out of the table.
LEAST_WEIGHT = 0.02
ROWS_SHOWN = 5


class Finding(NamedTuple):
    text: str
    table: PageTable | None = None


def findings(model: Any, axis: Axis, output: str) -> list[Finding]:
    found = [_trend(of_output(axis.fitted, model.forms(), output))] if axis.continuous else []
    aside, steps = (of_output(axis.fitted, rows, output) for rows in (model.set_aside_, model.steps_))
    if len(aside):
        count = "1 row was" if len(aside) == 1 else f"{len(aside):,} rows were"
        text = f"{count} set aside as bad. The intervals are for good readings, but the backtests score every row."
        found.append(Finding(text, table(aside, ROWS_SHOWN)))
    if len(steps):
        own = steps["input"] == axis.column.name
        places = [
            position(axis, axis.encode(at, "at")) if mine else at for at, mine in zip(steps["at"], own, strict=True)
        ]
        shown = pd.DataFrame({"along": steps["input"], "at about": places, "size": steps["size"].map(number)})
        count = "once" if len(steps) == 1 else f"{len(steps)} times"
        found.append(Finding(f"The level stepped {count}. The forecast goes on from the new level.", table(shown)))
    return found


def quantities_table(summary: pd.DataFrame, level: float) -> PageTable:
    shown = quantities_in_words(summary).reset_index()[["quantity", "median", "interval", "meaning"]]
    return table(shown.set_axis(["what", "estimate", f"{100 * level:g}% interval", "meaning"], axis=1), ROWS_SHOWN)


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
