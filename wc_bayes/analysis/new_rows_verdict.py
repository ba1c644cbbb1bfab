"""The verdict on test rows: whether the intervals held, and which units and dates broke the band.

One forecast's errors go together, so even right intervals now and then miss most of its rows. A set of rows has failed
only if its worst ones, or a stretch of them, lie farther out than in nearly all of the model's own draws of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis import wording
from wc_bayes.analysis.chance import TAILS
from wc_bayes.analysis.new_rows import NewRows
from wc_bayes.analysis.verdict import (
    FAILED,
    FEW,
    HELD,
    LEAST_ROWS,
    SHORT,
    TEST_ROWS,
    Band,
    End,
    Verdict,
    falls_short,
    out_to,
)

# Right intervals fail this seldom, in all the bands of distance together; and so too in all the units together.
FALSE_ALARMS = 0.01
# A set of rows is judged by the nearest of its worst ones: this share of them, but at least so many. So a bad reading
# or two fail nothing.
WORST_SHARE, WORST_ROWS = 0.05, 3
# A unit's errors are taken relative to this quantile of the sizes of all the units'. Small counts often equal their
# median, so that is expected to be at least so large; and a statistic's logarithm is taken to vary by at least so much.
USUAL, LEAST_USUAL, LEAST_SPREAD = 0.75, 0.25, 0.1
# The bands of distance halve so many times.
HALVINGS = 3
# Stretches that are named in a sentence.
NAMED = 4


class Judged(NamedTuple):
    """Some rows: how many, the share that lay inside their intervals, and the range that chance would give that."""

    rows: int
    coverage: float
    chance: np.ndarray
    finding: str


class Findings(NamedTuple):
    """`bands` are under their side and how far they reach, and `units` under their labels, the worst first.

    `breaks` has each stretch of a unit's rows that lay outside on one side, the worst first.
    """

    verdict: Verdict
    bands: dict[tuple[str, float], Judged]
    units: dict[str, Judged]
    breaks: pd.DataFrame


def judge_new_rows(new: NewRows, output: str) -> Findings:
    rows, axis = new.chance.rows, new.axis
    by_band = _bands(rows["distance"].to_numpy())
    whole, *each = _judged(new, [np.arange(len(rows)), *by_band.values()])
    bands = dict(zip(by_band, each, strict=True))
    by_unit = rows.groupby("unit").indices if axis.fitted.units else {}
    pairs = zip(map(str, by_unit), _judged(new, list(by_unit.values()), relative=True), strict=True)
    units = dict(sorted(pairs, key=lambda pair: (pair[1].finding != FAILED, pair[1].coverage)))
    failing = [label for label, one in units.items() if one.finding == FAILED]
    breaks = _breaks(new.rows)
    breaks = breaks.iloc[np.argsort(~breaks["unit"].isin(failing).to_numpy(), kind="stable")]
    # Where only a few units failed, the others are judged by their own rows.
    if apart := 0 < len(failing) < len(units) / 2:
        others = ~rows["unit"].isin(failing).to_numpy()
        by_band = {key: own for key, places in by_band.items() if len(own := places[others[places]])}
        rest, *each = _judged(new, [np.flatnonzero(others), *by_band.values()])
        bands = dict(zip(by_band, each, strict=True))
    failed = bool(failing) or FAILED in {one.finding for one in (whole, *bands.values())}
    status, headline = _headline(new, output, whole, failed, failing, breaks)
    sentences = [
        f"If the intervals are right, chance alone would put {range_in_words(whole)} of these rows inside them, "
        "since neighbouring rows miss together.",
        *_unit_sentences(units, failing),
        *(
            [f"Of the other units' rows, {rest.coverage:.0%} lay inside; chance gives {range_in_words(rest)}."]
            if apart
            else []
        ),
        *_break_sentences(new, breaks),
    ]
    if len(rows) < len(new.rows):
        sentences.append(f"Those shares are from a random sample of {len(rows):,} of the {len(new.rows):,} rows.")
    ends = [_end(new, side, bands) for side in ("upper", "lower") if any(side == key[0] for key in bands)]
    known = {str(label): code for code, label in enumerate(axis.fitted.units.labels)} if axis.fitted.units else {}
    if fresh := [label for label in units if label not in known]:
        sentences.append(f"The model had not seen {_named(new, fresh)}, and forecast such a unit from the others.")
    far = rows.groupby("unit")["distance"].max()
    of_units = {
        known[label]: _end(new, "upper", {("upper", far[label]): one}) for label, one in units.items() if label in known
    }
    return Findings(
        Verdict(status, headline, sentences, ends, of_units, apart, TEST_ROWS, new.level), bands, units, breaks
    )


def range_in_words(judged: Judged) -> str:
    low, high = (f"{share:.0%}" for share in judged.chance)
    return low if low == high else f"{low} to {high}"


def _stretch(new: NewRows, first: float, last: float) -> str:
    axis, (start, end) = new.axis, (wording.named(new.axis, one) for one in (first, last))
    if first < last:
        return f"from {start} to {end}"
    return f"{'at' if axis.column.kind != 'date' else 'in' if axis.sequel.gap >= 28 else 'on'} {start}"


def _bands(distance: np.ndarray) -> dict[tuple[str, float], np.ndarray]:
    """The rows' positions. Those that are not past the data have the side "inside". Short bands join the next."""
    found = {("inside", 0.0): np.flatnonzero(distance == 0)} if (distance == 0).any() else {}
    for side, far in (("upper", distance), ("lower", -distance)):
        near = 0.0
        for reach in far.max() / 2.0 ** np.arange(HALVINGS, -1, -1) if far.max() > 0 else ():
            own = np.flatnonzero((near < far) & (far <= reach))
            if len(own) and (reach == far.max() or min(len(own), np.sum(far > reach)) >= LEAST_ROWS):
                found[side, near := float(far[own].max())] = own
    return found


def _judged(new: NewRows, sets: Sequence[np.ndarray], *, relative: bool = False) -> list[Judged]:
    """Each statistic is standardised by its own draws, and held against the largest of them all in each draw (Westfall
    and Young, 1993). With `relative`, errors count less where those of all the rows are large."""
    if not sets:
        return []
    errors = np.vstack([new.chance.rows["error"].to_numpy(np.float32), new.errors])
    inside = np.abs(errors) <= 1
    if relative:
        usual = np.quantile(np.abs(errors), USUAL, axis=1, keepdims=True)
        errors /= np.maximum(usual / max(np.median(usual[1:]), LEAST_USUAL), 1)
    statistics = np.log1p([_statistics(errors[:, own]) for own in sets])
    middle, high = np.quantile(statistics[..., 1:], [0.5, 0.95], axis=-1, keepdims=True)
    scores = np.max((statistics - middle) / np.maximum(high - middle, LEAST_SPREAD), axis=1)
    fails, found = scores[:, 0] > np.quantile(scores[:, 1:].max(axis=0), 1 - FALSE_ALARMS), []
    for own, failed in zip(sets, fails, strict=True):
        held = inside[:, own].mean(axis=1)
        good = HELD if len(own) >= LEAST_ROWS else FEW
        finding = FAILED if failed and held[0] < 1 else SHORT if falls_short(held[0], new.level) else good
        found.append(Judged(len(own), float(held[0]), np.quantile(held[1:], TAILS), finding))
    return found


def _statistics(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each draw: the size of the nearest of its worst errors, and Page's CUSUM of the errors cut off at that size.

    The CUSUM is the most by which a stretch of rows together lies outside on one side.
    """
    count = max(min(WORST_ROWS, errors.shape[1]), int(np.ceil(WORST_SHARE * errors.shape[1])))
    worst = np.partition(np.abs(errors), -count)[:, -count]
    sums = np.cumsum(np.array([errors, -errors]).clip(0, worst[:, None]) - 1, axis=-1)
    return worst, np.max(sums - np.minimum.accumulate(sums, axis=-1).clip(max=0), axis=(0, 2))


def _breaks(rows: pd.DataFrame) -> pd.DataFrame:
    """One row inside does not end a stretch."""
    outside = rows[rows["error"].abs() > 1]
    outside = outside.assign(side=np.where(outside["error"] > 0, "above", "below"), excess=outside["error"].abs() - 1)
    labels = outside[["unit", "side"]]
    begins = (labels != labels.shift()).any(axis=1) | (outside.index.to_series().diff() > 2)
    found = outside.groupby(begins.cumsum()).agg(
        unit=("unit", "first"),
        side=("side", "first"),
        first=("position", "min"),
        last=("position", "max"),
        rows=("y", "size"),
        excess=("excess", "sum"),
        worst=("excess", "idxmax"),
    )
    return found.sort_values("excess", ascending=False, kind="stable")


def _headline(
    new: NewRows, output: str, whole: Judged, failed: bool, failing: list[str], breaks: pd.DataFrame
) -> tuple[str, str]:
    """With its status."""
    rows, level = new.rows, f"{100 * new.level:g}%"
    held = int(np.sum(rows["error"].abs() <= 1))
    share = f"{held:,} of the {len(rows):,} ({held / len(rows):.0%}) lay inside their {level} intervals"
    if failed:
        whose = f" for {_named(new, failing)}" if failing else ""
        run = _ran(new, breaks.iloc[0], named=len(failing) != 1)
        return "failed", f"The forecast of {output} failed on the test rows{whose}: {run}. In all, {share}."
    if len(rows) < LEAST_ROWS:
        return "too little data", f"There are too few test rows to judge the intervals for {output}: {share}."
    if whole.finding == SHORT:
        return "unclear", (
            f"The intervals for {output} fell short on the test rows, perhaps by chance: "
            f"{_ran(new, breaks.iloc[0], named=True)}. In all, {share}."
        )
    far = rows["distance"].max()
    reach = f", up to {out_to(_end(new, 'upper', {}), far)}" if far > 0 else ""
    return "held", f"The intervals for {output} held on the test rows{reach}: {share}."


def _ran(new: NewRows, stretch: pd.Series, *, named: bool) -> str:
    """With how far off the stretch was: for amounts, as a share of the forecast."""
    who, ends = stretch["unit"], (stretch["first"], stretch["last"])
    rows = new.rows[(new.rows["unit"] == who) & new.rows["position"].between(*ends)]
    gap, size = abs((rows["y"] - rows["median"]).mean()), rows["median"].mean()
    as_share = (new.axis.fitted.y >= 0).all() and size / 100 < gap < size
    off = f"{gap / size:.0%}" if as_share else wording.number(float(f"{gap:.2g}"))
    who = _named(new, [who]) if named and new.axis.fitted.units else "readings"
    return f"{who} ran {stretch['side']} the band {_stretch(new, *ends)}, about {off} off the forecast"


def _unit_sentences(units: dict[str, Judged], failing: list[str]) -> list[str]:
    count = f"{len(failing):,}" if failing else "none"
    return [f"Judged one by one, the forecast failed for {count} of the {len(units):,} units."] * (len(units) > 1)


def _break_sentences(new: NewRows, breaks: pd.DataFrame) -> list[str]:
    if not len(breaks):
        return ["No row broke the band."]
    listed = [
        f"{_named(new, [unit]) + ' ' if new.axis.fitted.units else ''}{_stretch(new, first, last)} ({side})"
        for unit, side, first, last in breaks[["unit", "side", "first", "last"]].to_numpy()[:NAMED]
    ]
    lead = "The band was broken" + " most" * (len(breaks) > NAMED) + " by" * bool(new.axis.fitted.units)
    return [f"{lead} {'; '.join(listed)}."]


def _end(new: NewRows, side: str, bands: dict[tuple[str, float], Judged]) -> End:
    own = [Band(far, one.coverage, 0, 1, one.rows, one.finding) for (at, far), one in bands.items() if at == side]
    return End(new.axis.column.name, new.axis, side, own, 1, sum(int(band.checks) for band in own), np.nan)


def _named(new: NewRows, labels: Sequence[str]) -> str:
    assert new.axis.fitted.units is not None
    return wording.labels_named(new.axis.fitted.units, labels)
