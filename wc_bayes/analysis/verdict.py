"""A backtest's verdict, in words for someone outside the field."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wc_bayes.analysis.backtests import Backtest
from wc_bayes.analysis.scores import covered
from wc_bayes.analysis.summary import in_words

# Fewer distinct held-out rows, or fewer cuts, support no verdict.
LEAST_ROWS = 20
LEAST_CUTS = 2
# Coverage this far under its level is a shortfall that matters.
SHORTFALL = 0.1
# An end has failed outright if this share of its rows lay outside even the 99.9% interval.
GROSS_LEVEL, GROSS_SHARE = 0.999, 0.08
# The intervals have held only if the data rule out a coverage this far under their level.
DOUBT = 0.25
# The normal score of a 90% range.
SCORE = 1.645

HEADLINES = {
    "held": "The intervals held in the backtests.",
    "failed": "The model failed in the backtests.",
    "unclear": "The backtests do not settle whether the intervals hold.",
    "too little data": "There is too little data to judge.",
}


class Verdict(NamedTuple):
    """`status` is a key of HEADLINES. `ends` has a line for each end of each input."""

    status: str
    headline: str
    sentences: list[str]
    ends: pd.DataFrame


def judge(rows: pd.DataFrame, test: Backtest, units: dict[str, str]) -> Verdict:
    """The verdict on one output's `rows` of a backtest. `units` names the unit of each input that has one."""
    percent = f"{100 * test.level:g}%"
    if rows.empty or rows.index.nunique() < LEAST_ROWS or rows.groupby(["input", "side", "cut"]).ngroups < LEAST_CUTS:
        text = (
            f"Only {rows.index.nunique()} rows could be held out, and a verdict needs at least {LEAST_ROWS}, from "
            f"{LEAST_CUTS} or more cuts. Nothing here vouches for any forecast beyond the data."
        )
        return Verdict("too little data", HEADLINES["too little data"], [text], pd.DataFrame())
    ends = pd.DataFrame(
        {"input": name, "side": side, **_tally(part, test.level)}
        for (name, side), part in rows.groupby(["input", "side"], sort=False)
    )
    short = ends["coverage"] < test.level - SHORTFALL
    ends["failed"] = (short & (ends["at_most"] < test.level)) | (ends["gross"] > GROSS_SHARE)
    overall = _tally(rows, test.level)
    skipped = sum("skipped" in note for note in test.notes)
    held = not short.any() and overall["at_least"] > test.level - DOUBT
    status = "failed" if ends["failed"].any() else "held" if held else "unclear"
    sentences = [
        f"We hid the outer rows, fitted the model again without them, and predicted them, {overall['cuts']} times"
        f"{f' ({skipped} more could not be run)' if skipped else ''}. "
        f"The {percent} intervals held {overall['coverage']:.0%} of the time. Neighbouring rows tend to miss together, "
        f"so the {rows.index.nunique():,} hidden rows count as about {overall['independent']:,.0f} independent checks, "
        f"and the true rate could be from {overall['at_least']:.0%} to {overall['at_most']:.0%}."
    ]
    for end in ends[short | ends["failed"]].itertuples():
        outcome = "The model failed" if end.failed else "The intervals fell short, perhaps by chance,"
        sentences.append(
            f"{outcome} at the {end.side} end of {end.input}: there they held {end.coverage:.0%} of the time."
            + (" Do not rely on forecasts past that end." if end.failed else "")
        )
    sentences += [_against_line(overall["line_ratio"]), _reach(ends, units)]
    return Verdict(status, HEADLINES[status], sentences, ends)


def independent_rows(pit: np.ndarray) -> float:
    """How many independent rows these are worth, when they are in order of distance.

    The correlations of the normal scores are taken around zero, so that an error shared by all rows counts.
    """
    scores = special.ndtri(np.clip(pit, 1e-4, 1 - 1e-4))
    products = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * len(scores))) ** 2)[: len(scores)]
    correlations = products[1:] / max(products[0], 1e-12)
    positive = np.cumprod(correlations > 0).astype(bool)
    return float(max(len(scores) / (1 + 2 * correlations[positive].sum()), 1))


def _tally(rows: pd.DataFrame, level: float) -> dict[str, float]:
    """Each cut counts equally, as the many rows of a deep cut share one fit's luck."""
    cuts = [part for _, part in rows.groupby(["input", "side", "cut"])]
    coverage = float(np.mean([covered(part, level).mean() for part in cuts]))
    # The harmonic mean suits an average of the cuts, and cuts at one end share rows.
    count = len(cuts) ** 2 / sum(1 / independent_rows(part["pit"].to_numpy()) for part in cuts)
    count = max(count * rows.index.nunique() / len(rows), 1.0)
    # Wilson's interval.
    centre = (count * coverage + SCORE**2 / 2) / (count + SCORE**2)
    half = SCORE * np.sqrt(count * coverage * (1 - coverage) + SCORE**2 / 4) / (count + SCORE**2)
    # Two forecasts that are both right to within rounding are as good as each other.
    rounding = 1e-11 * rows["y"].abs().max() + 1e-100
    ratios = [(part["crps"].mean() + rounding) / (part["line_crps"].mean() + rounding) for part in cuts]
    return {
        "cuts": len(cuts),
        "coverage": coverage,
        "at_least": max(centre - half, 0),
        "at_most": min(centre + half, 1),
        "independent": count,
        "gross": float(np.mean([1 - covered(part, GROSS_LEVEL).mean() for part in cuts])),
        "line_ratio": float(np.exp(np.mean(np.log(ratios)))),
        "distance": rows["distance"].max(),
    }


def _against_line(ratio: float) -> str:
    if 0.9 < ratio < 1.1:
        return "Its forecasts were about as good as a straight line's."
    if ratio < 1:
        share = f"{ratio:.0%}" if ratio >= 0.01 else "under 1%"
        return f"It beat a straight line: its errors were {share} of the line's."
    return f"A straight line did better: the model's errors were {ratio:,.1f} times the line's."


def _reach(ends: pd.DataFrame, units: dict[str, str]) -> str:
    reached = [
        f"{in_words(float(end.distance))}{units.get(end.input, '')} {'above' if end.side == 'upper' else 'below'} "
        f"the fitted range of {end.input}"
        for end in ends.itertuples()
    ]
    listed = (
        f"The checks reached {', and '.join(reached)}."
        if len(reached) <= 4
        else "The table shows how far they reached."
    )
    return f"{listed} They say nothing about forecasts farther out, or about a change that left no trace in the data."
