"""The setting `censored`, checked against the rows; and a warning where it seems to be missing."""

import numpy as np

from wc_bayes.errors import warn_data
from wc_bayes.fitting.bounds import pair
from wc_bayes.names import quote
from wc_bayes.settings import Settings
from wc_bayes.tables.survey import SAMPLE_ROWS
from wc_bayes.tables.training import ScaledRows

# The search needs this many readings that are values.
FEWEST_VALUES = 4
# A pile has at least so many rows, that share of them, and so many times as many as any other value.
PILE_ROWS, PILE_SHARE, PILE_FACTOR = 5, 0.05, 4


def limits_of(settings: Settings, training: ScaledRows) -> np.ndarray | None:
    """(outputs, 2), on the standardised scale, or None if no reading is censored."""
    if settings.censored is None:
        return None
    low, high = pair(settings.censored, "censored")
    survey, link, targets = training.rows.survey, training.scaler.link, training.rows.encoder.targets.names
    own = slice(first := len(training.scaler.scaling.inputs.columns), first + len(targets))
    if link is None or not ((survey.low[own] <= low) | (survey.high[own] >= high)).any():
        return None
    if not survey.complete:
        raise ValueError(
            f"censored readings are weighed one by one, which works for up to {SAMPLE_ROWS:,} distinct rows, in memory "
            f"or on Dask, and there are {survey.n_rows:,}; fit a sample of them"
        )
    y = training.unscaled[0][:, own]
    for name, count in zip(targets, np.sum((low < y) & (y < high), axis=0), strict=True):
        if count < FEWEST_VALUES:
            raise ValueError(
                f"only {count} readings of {quote(name)} lie between the censored limits {low:g} and {high:g}, and a "
                f"fit needs {FEWEST_VALUES}"
            )
    return link.standardise(np.array([[low], [high]])).T


def warn_of_piles(training: ScaledRows, ends: tuple[float | None, float]) -> None:
    """Zero and the declared `ends` are true values, and so is a start that all curves share."""
    (rows, weight), scaling = training.unscaled, training.scaler.scaling
    x = rows[:, scaling.varying_columns]
    for name, y in zip(training.rows.encoder.targets.names, rows[:, len(scaling.inputs.columns) :].T, strict=False):
        values, which = np.unique(y, return_inverse=True)
        counts = np.bincount(which, weight)
        least = max(PILE_ROWS, PILE_SHARE * counts.sum(), PILE_FACTOR * counts[1:-1].max(initial=0))
        for end, words in ((0, "({:g}, None)"), (-1, "(None, {:g})")) if len(values) > 2 * PILE_ROWS else ():
            at_start = (x[y == values[end]] == x.min(axis=0)).all(axis=0).any()
            if counts[end] >= least and values[end] not in (0, *ends) and not at_start:
                warn_data(
                    f"{counts[end]:,.0f} readings of {quote(name)} are exactly {values[end]:g}, and none lies beyond; "
                    f"if that stands for a detection limit or the end of a range, give the limit, as in "
                    f"censored={words.format(values[end])}"
                )
