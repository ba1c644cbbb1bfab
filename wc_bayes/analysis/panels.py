"""A panel in words: what its series share, and which of them to look at."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.wording import in_words, units_named
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.panel.panel import Panel
from wc_bayes.model.panel.sharing import shares
from wc_bayes.model.rings import EDGE

# A series has ended if it lacks so many of the last dates, and that is this many times its longest gap before.
ENDED_DATES, LONGER = 3, 2
# A step is recent in this share of the range. A series is noisy at this many times the usual noise for its size.
RECENT, NOISY = 0.1, 3.0
# A series goes its own way if its multiple is under this share of the usual one, where the series share this much.
APART, MOSTLY = 0.2, 0.5
SHARE_DRAWS = 200


class Note(NamedTuple):
    """Something about the series with these `codes`: `what` they do, and what `follows` for the fit, if anything."""

    name: str
    codes: np.ndarray
    what: str
    follows: str = ""


def panel_of(fitted: Fitted, output: int = 0) -> Panel | None:
    return fitted.posterior.outputs[output].panel


def warnings_of(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """For what the fit has left out or taken for zero: a short name, and a sentence."""
    for output, name in enumerate(fitted.output_names):
        if (panel := panel_of(fitted, output) if output < len(fitted.posterior.outputs) else None) is None:
            continue
        own, whose = fitted.apart[output] if fitted.apart else fitted, f"{name}: " * fitted.several_targets
        for note in (one for one in _notes(panel) if one.follows):
            yield whose + note.name, f"{whose}{units_named(fitted, note.codes)} {note.what}; {note.follows}"
        if panel.unfinished:
            at = own.scaling.varying[panel.rings.input]
            last = own.inputs.columns[own.inputs.numeric[at]].decode(own.scaling.high[[at]])
            yield (
                f"{whose}unfinished",
                f"{whose}the last period, {in_words(pd.Series(last)[0])}, looks unfinished, as nearly every series "
                "falls far short in it, so its rows were set aside; if the fall is real, fit again once another period "
                "is in",
            )


def ended_series(fitted: Fitted) -> np.ndarray:
    """The codes of a panel's series that had no rows in the latest periods."""
    notes = () if (panel := panel_of(fitted)) is None else _notes(panel)
    return next((one.codes for one in notes if one.name == "ended"), np.zeros(0, int))


def to_look_at(fitted: Fitted, output: int = 0) -> list[str]:
    """A phrase for each way in which some series stand out."""
    panel = panel_of(fitted, output)
    notes = [] if panel is None else [one for one in _notes(panel) if one.name != "launched"]
    return [f"{units_named(fitted, one.codes)} {one.what}" for one in notes]


def sharing_in_words(fitted: Fitted, output: int = 0) -> str:
    """Such as "trend 80%; yearly season 35%, and 60% more within each item"."""
    if (panel := panel_of(fitted, output)) is None:
        return ""
    found, names = [], grouping_names(fitted, panel)
    for part, draws in shares(panel, fitted.scaling.axis_names, SHARE_DRAWS, np.random.default_rng(0)).items():
        common, *within = np.median(draws, axis=0)
        more = [
            f", and {share:.0%} more within each {name}"
            for name, share in zip(names, within, strict=True)
            if share >= 0.1
        ]
        found.append(f"{part} {common:.0%}{''.join(more)}")
    return "; ".join(found)


def grouping_names(fitted: Fitted, panel: Panel) -> list[str]:
    return [fitted.inputs.names[(fitted.scaling.groups or ())[one.column]] for one in panel.groupings]


def _notes(panel: Panel) -> Iterator[Note]:
    series, (first, last) = panel.series, panel.closures.active[:-1].T
    seen, never = series.precision[:-1] > 0, first > last
    live, latest = seen.any(axis=1), seen.shape[1] - panel.unfinished - 1
    # The rings since each series was last seen, and the most between two in which it was.
    before = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), -1), axis=1)
    gaps = np.max(np.where(seen[:, 1:] & (before[:, :-1] >= 0), np.diff(before, axis=1), 0), axis=1)
    missing = latest - before[:, -1]
    stopped = np.isfinite(last) & ~never
    ended = live & ~stopped & (missing >= ENDED_DATES) & (missing > LONGER * gaps)
    steps = np.where(np.isfinite(series.steps[:-1]), series.steps[:-1], -np.inf).max(axis=1)
    links = panel.links.warp(np.arange(panel.count))
    level, noise = np.abs(links.restore(np.zeros(1)) - panel.zero) + 1e-300, series.scales[:-1, panel.shocks]
    noise = np.log(noise * links.slope(links.restore(np.zeros(1))) + 1e-300)
    # Small amounts are noisier in proportion, and some panels have one noise for all. Neither is worth a look.
    excess = np.min(
        [one - np.median(one[live]) for one in (noise, noise - np.log(level) * panel.population.positive)], axis=0
    )
    sharing = np.sum((panel.shared.scales * series.multiple[-1]) ** 2) > MOSTLY * np.sum(series.scales[-1] ** 2) / (
        1 - MOSTLY
    )
    apart = live & sharing & (series.multiple[:-1] < APART * series.multiple[-1])
    found = [
        (
            "launched",
            np.isfinite(first) & ~never,
            "began with a run of zeros",
            "those rows were left out, as from before a launch",
        ),
        ("stopped", stopped, "ended in a run of zeros", "that is taken for a stop, and the forecast is zero"),
        ("always zero", never, "never rose above zero", "the forecast is zero"),
        (
            "ended",
            ended,
            "had no rows in the latest periods",
            "such a series is still forecast, as moving with the others, so leave its rows out if it was discontinued",
        ),
        ("stepped", steps > EDGE - RECENT, "stepped to a new level lately", ""),
        ("noisy", live & (excess > np.log(NOISY)), "scattered far more than the others", ""),
        ("apart", apart, "did not move with the others", ""),
    ]
    return (Note(name, np.flatnonzero(marked), *words) for name, marked, *words in found if marked.any())
