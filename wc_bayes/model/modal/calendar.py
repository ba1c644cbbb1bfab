"""Where a local time lies in the calendar's cycles."""

import numpy as np

YEAR = 365.2425
MONTH = YEAR / 12
# The length of each clock in days. "months" is the year of monthly or quarterly data, and moves a month at a time.
CLOCKS = {"day": 1.0, "week": 7.0, "year": YEAR, "months": YEAR}
SEASON_NAMES = {"day": "daily", "week": "weekly", "year": "yearly", "months": "yearly"}
# Rows more than this many days apart are monthly, or rarer.
MONTHLY = 27
# Dates and weekdays repeat after this many days.
GREGORIAN_CYCLE = 146_097
# The days before each month of a leap year. Other years skip 29 February, so that a date keeps its place.
MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# A time this many days before midnight is rounding.
ROUNDING = 1e-7


def turns(clock: str, days: np.ndarray) -> np.ndarray:
    """The share of the cycle that has passed, for local times in days since 1970. "month" is one month."""
    if clock in ("day", "week"):
        return days / CLOCKS[clock] % 1
    days = days % GREGORIAN_CYCLE
    months = np.floor(days + ROUNDING).astype(int).astype("datetime64[D]").astype("datetime64[M]")
    month = months.astype(int) % 12
    if clock == "months":
        return month / 12
    first, following = (one.astype("datetime64[D]").astype(int) for one in (months, months + 1))
    return (days - first) / (following - first) if clock == "month" else (MONTH_STARTS[month] + days - first) / 366


def day_numbers(days: np.ndarray) -> np.ndarray:
    """Whole days since 1970. Farther out than any holiday, they stop."""
    return np.floor(np.clip(days, -1e15, 1e15) + ROUNDING).astype(int)


def weekdays(days: np.ndarray) -> np.ndarray:
    """From 0 on Monday."""
    return (day_numbers(days) + 3) % 7


def hours(days: np.ndarray) -> np.ndarray:
    return np.minimum((days + ROUNDING) % 1 * 24, 23).astype(int)


def month_numbers(days: np.ndarray | int) -> np.ndarray:
    """Months since January 1970, for whole days."""
    return np.asarray(days).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def dates_in(months: np.ndarray, date: np.ndarray | int) -> np.ndarray:
    """The day that has this date in each of those months, or the month's last day if it is too short."""
    first, following = ((months + ahead).astype("datetime64[M]").astype("datetime64[D]") for ahead in range(2))
    return np.minimum(first.astype(np.int64) + date, following.astype(np.int64)) - 1


def year_numbers(days: np.ndarray) -> np.ndarray:
    return month_numbers(day_numbers(days)) // 12 + 1970


def commonest(values: np.ndarray) -> int:
    """The mode of some whole numbers. In a tie, it is the least."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def days_of_month(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The date from 1, and the length of its month."""
    dates = day_numbers(days % GREGORIAN_CYCLE).astype("datetime64[D]")
    first, following = ((dates.astype("datetime64[M]") + ahead).astype("datetime64[D]") for ahead in range(2))
    return (dates - first).astype(int) + 1, (following - first).astype(int)


def dates_of_year(days: np.ndarray) -> np.ndarray:
    """As 100 times the month, plus the day of the month."""
    return 100 * (month_numbers(day_numbers(days)) % 12 + 1) + days_of_month(days)[0]
