"""The setting `holidays`, as the dates that a model keeps."""

from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.model.modal.bases import Dates

# A model keeps the dates from this many years before its data to this many after, as far as the package knows them.
YEARS_BEFORE, YEARS_AFTER = 10, 50
HOW = 'holidays takes a country or region, as "US" or "US-NY", or a list of dates'


def holiday_dates(holidays: Any, input: int, days: np.ndarray, step_days: float) -> Dates:
    """`days` are the local times of the first and last row. Each holiday is a kind, and a list of dates is one."""
    if isinstance(holidays, str):
        first, last = (np.floor(days).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970).tolist()
        named = _of_region(holidays, range(max(first - YEARS_BEFORE, 1), min(last + YEARS_AFTER, 9998) + 1))
    else:
        named = [(date, "") for date in _listed(holidays)]
    dates, names = np.array([date for date, _ in named], "datetime64[D]").astype(int), [name for _, name in named]
    span = max(round(step_days), 1)
    seen = (days[0] - 1 < dates) & (dates < days[1] + span)
    if not seen.any():
        raise ValueError("none of the holidays falls within the data, so nothing can be learned of them")
    # Those that the data never met share one kind, and take what all holidays have in common.
    known = sorted({name for name, met in zip(names, seen, strict=True) if met})
    kinds = np.array([known.index(name) if name in known else len(known) for name in names])
    return Dates(input, dates, kinds, np.zeros(1, int), span)


def _of_region(region: str, years: range) -> list[tuple[Any, str]]:
    import holidays

    country, _, subdivision = region.strip().partition("-")
    try:
        table = holidays.country_holidays(
            country.upper(), subdiv=subdivision.upper() or None, years=years, language="en_US"
        )
    except NotImplementedError as error:
        raise ValueError(f"{HOW}, and the holidays package does not know {region!r}: {error}") from None
    return [(date, table.get_list(date)[0]) for date in sorted(table)]


def _listed(holidays: Any) -> list[Any]:
    try:
        values = list(holidays)
        # A number would be read as nanoseconds, and a text such as 01/02/2024 either way round.
        if all(not isinstance(value, int | float | np.number) for value in values):
            dates = [
                pd.to_datetime(value, format="ISO8601") if isinstance(value, str) else pd.Timestamp(value)
                for value in values
            ]
            if dates and not any(map(pd.isna, dates)):
                return sorted({date.date() for date in dates})
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{HOW} written as 2024-12-25, not {str(holidays)[:60]}")
