"""The calendar's cycles that a column of dates can show, as far as its span and spacing allow."""

import numpy as np

from wc_bayes.model.modal.calendar import CLOCKS, MONTH, MONTHLY, turns
from wc_bayes.model.modal.specification import LATEST

# A cycle is offered once the dates span this many.
FEWEST_SEASONS = 1.5
# The finest features: a quarter of an hour in a day, half an hour in a week, a day in a year.
MOST_HARMONICS = {"day": 48, "week": 168, "year": 182, "months": 6}
# Monthly readings that scatter by more days than this are kept this many sds from the turn of the month.
STEADY_DAYS, CLEAR_SDS = 0.5, 6.0
# A given period within this share of a calendar's is that one, as 365 days is a year.
SAME_PERIOD = 0.004


def offered(clock: np.ndarray) -> dict[str, int]:
    """For local times in days: each clock, shortest first, with the highest harmonic that the spacing resolves."""
    spacing, span = _spacing(clock), np.ptp(clock)
    found = {name: highest_harmonic(name, clock) for name in ("day", "week", _yearly(clock))}
    return {name: count for name, count in found.items() if count and span + spacing >= FEWEST_SEASONS * CLOCKS[name]}


def clock_of(period: float, clock: np.ndarray) -> str:
    """The clock that a period in days stands for, or ""."""
    names = ("day", "week", _yearly(clock))
    return next((name for name in names if abs(period / CLOCKS[name] - 1) < SAME_PERIOD), "")


def highest_harmonic(name: str, clock: np.ndarray) -> int:
    spacing = _spacing(clock)
    spacing = round(spacing / MONTH) * MONTH if name == "months" else spacing
    return min(int(CLOCKS[name] / spacing / 2 + 1e-3), MOST_HARMONICS[name])


def month_lead(clock: np.ndarray) -> float:
    """Days by which the months must turn early, so that readings scattered around the 1st keep their own month."""
    centre, scatter = _day_of_month(clock)
    clear = min(CLEAR_SDS * scatter, MONTH / 2)
    return 0.0 if scatter < STEADY_DAYS or abs(centre) > clear else float(np.copysign(clear, centre) - centre)


def _yearly(clock: np.ndarray) -> str:
    """Readings that keep to about one day of the month follow the months. Four-weekly ones drift through them."""
    return "months" if _spacing(clock) > MONTHLY and _day_of_month(clock)[1] < MONTH / 5 else "year"


def _day_of_month(clock: np.ndarray) -> tuple[float, float]:
    """The circular mean and sd of the readings' noons, in days from the turn of the month."""
    mean = np.mean(np.exp(2j * np.pi * turns("month", np.floor(clock) + 0.5)))
    days = MONTH / (2 * np.pi)
    return days * float(np.angle(mean)), days * float(np.sqrt(-2 * np.log(np.clip(abs(mean), 1e-9, 1))))


def _spacing(clock: np.ndarray) -> float:
    gaps = np.diff(np.unique(clock)[-LATEST:])
    return float(np.median(gaps)) if len(gaps) else np.inf
