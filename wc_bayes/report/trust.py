"""The parts of the page that say how far the intervals held: in the backtests, or on test rows."""

from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.chance import Chance
from wc_bayes.analysis.comparison import comparison_table
from wc_bayes.analysis.new_rows import NewRows
from wc_bayes.analysis.new_rows_verdict import Findings, Judged, range_in_words
from wc_bayes.analysis.scores import DISTANCE_BINS, summarise_scores
from wc_bayes.analysis.verdict import FAILED, SHORT, Verdict, distance_in_words
from wc_bayes.analysis.wording import labels_named, number, position, span
from wc_bayes.report.answer_plots import plot_new_rows
from wc_bayes.report.calibration_plots import plot_comparison, plot_coverage, plot_pit, plot_reliability
from wc_bayes.report.rendering import MOST_PLOTS, SMALL, UNITS_SHOWN, PageTable, picture, score_table, table
from wc_bayes.tables.units import Units

MOST_BREAKS = 200


def backtest_sections(test: Backtest, verdict: Verdict, units: Units | None, name: str) -> dict[str, Any]:
    if not verdict.ends:
        return {}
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
    return _calibration(Chance(rows), methods, test.level) | {
        "ends": table(pd.DataFrame(bands).iloc[:, int(len(verdict.ends) == 1) :]),
        "by_unit": _backtests_by_unit(verdict, units) if units and verdict.units else None,
    }


def new_row_sections(new: NewRows, findings: Findings, output: int) -> dict[str, Any]:
    axis, units = new.axis, new.axis.fitted.units
    places = {"inside": f"within the {axis.column.name} seen", "upper": "up to {} past", "lower": "up to {} before"}
    bands = {
        places[side] if side == "inside" else places[side].format(span(axis, far)): one
        for (side, far), one in findings.bands.items()
    }
    found = _calibration(new.chance, {"svi": new.rows, "linearised": new.linearised}, new.level) | {
        "ends": _judged_table("distance from the data", bands),
        "breaks": _breaks_table(new, findings.breaks) if len(findings.breaks) else None,
    }
    if units is None:
        return found | {"tested": [picture("The test rows", plot_new_rows, new, output, "", False, wide=True)]}
    plots = [
        picture(labels_named(units, [label]), plot_new_rows, new, output, label, one.finding == FAILED, size=SMALL)
        for label, one in list(findings.units.items())[:MOST_PLOTS]
    ]
    return found | {"tested_units": plots, "by_unit": _judged_table(units.name, findings.units, UNITS_SHOWN)}


def _calibration(chance: Chance, methods: dict[str, pd.DataFrame], level: float) -> dict[str, Any]:
    rows, comparison = chance.rows, comparison_table(methods, level, DISTANCE_BINS)
    return {
        "coverage": picture("Coverage by distance", plot_coverage, rows, chance=chance),
        "scores": score_table(summarise_scores(rows).drop(columns=["beyond", "coverage_95", "rmse"]).reset_index()),
        "calibration": [
            picture("The reliability curve", plot_reliability, rows, chance=chance),
            picture("The PIT", plot_pit, rows, chance=chance),
        ],
        "comparisons": [picture(f"{s} by method", plot_comparison, comparison, s) for s in ("width", "coverage")],
        "comparison": score_table(comparison.xs("all", level="distance").drop(columns="beyond").reset_index()),
    }


def _backtests_by_unit(verdict: Verdict, units: Units) -> PageTable:
    rows = [
        (
            str(units.labels[code]),
            end.rows,
            f"{end.coverage:.0%}",
            f"{end.line_ratio:,.2f} times",
            verdict.of_unit(code),
        )
        for code, end in sorted(
            verdict.units.items(),
            key=lambda pair: (not pair[1].failure, verdict.of_unit(pair[0]) != SHORT, -pair[1].line_ratio),
        )
    ]
    titles = [units.name, "rows hidden", "intervals held", "error, against its straight line's", "finding"]
    return table(pd.DataFrame(rows, columns=titles), UNITS_SHOWN)


def _judged_table(title: str, judged: dict[str, Judged], shown: int | None = None) -> PageTable:
    rows = [(name, one.rows, f"{one.coverage:.0%}", range_in_words(one), one.finding) for name, one in judged.items()]
    return table(pd.DataFrame(rows, columns=[title, "rows", "intervals held", "chance gives", "finding"]), shown)


def _breaks_table(new: NewRows, breaks: pd.DataFrame) -> PageTable:
    axis, units, rows = new.axis, new.axis.fitted.units, []
    for one in breaks[:MOST_BREAKS].to_dict("records"):
        y, lower, upper = new.rows.loc[one["worst"], ["y", "lower", "upper"]]
        within = min(upper - lower or np.inf, 5 * max(lower - y, y - upper)) / 5
        within = max(within, 1) if y % 1 == lower % 1 == upper % 1 == 0 else within
        ends = dict.fromkeys(position(axis, one[end]) for end in ("first", "last"))
        interval = f"{number(lower, within)} to {number(upper, within)}"
        rows.append((one["unit"], " to ".join(ends), one["rows"], one["side"], number(y, within), interval))
    titles = [units.name if units else "", axis.column.name, "rows", "side", "worst reading", "its interval"]
    return table(pd.DataFrame(rows, columns=titles).iloc[:, int(units is None) :], UNITS_SHOWN)
