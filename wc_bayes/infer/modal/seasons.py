"""The calendar's cycles that a chain of dates can show, as far as its span and spacing allow."""

import numpy as np

from wc_bayes.model.modal.calendar import CLOCKS, YEAR

# A cycle is offered once the dates span this many.
FEWEST_SEASONS = 1.5
# The finest features: a quarter of an hour in a day, half an hour in a week, a day in a year.
MOST_HARMONICS = {"day": 48, "week": 168, "year": 182, "months": 6}
MONTH = YEAR / 12
# A given period within this share of a calendar's is that one, as 365 days is a year.
SAME_PERIOD = 0.004


def offered(clock: np.ndarray) -> dict[str, int]:
    """For local times in days: each clock, shortest first, with the highest harmonic that the spacing resolves."""
    spacing, span = _spacing(clock), np.ptp(clock)
    found = {name: highest_harmonic(name, clock) for name in ("day", "week", "months" if spacing > 27 else "year")}
    return {name: count for name, count in found.items() if count and span + spacing >= FEWEST_SEASONS * CLOCKS[name]}


def clock_of(period: float, clock: np.ndarray) -> str:
    """The clock that a period in days stands for, or ""."""
    names = ("day", "week", "months" if _spacing(clock) > 27 else "year")
    return next((name for name in names if abs(period / CLOCKS[name] - 1) < SAME_PERIOD), "")


def highest_harmonic(name: str, clock: np.ndarray) -> int:
    spacing = _spacing(clock)
    spacing = round(spacing / MONTH) * MONTH if name == "months" else spacing
    return min(int(CLOCKS[name] / spacing / 2 + 1e-3), MOST_HARMONICS[name])


def _spacing(clock: np.ndarray) -> float:
    gaps = np.diff(np.unique(clock))
    return float(np.median(gaps)) if len(gaps) else np.inf
