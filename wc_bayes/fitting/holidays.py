"""The setting `holidays`, as the dates that a model keeps."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.fitting.holiday_coverage import extent, outside_table
from wc_bayes.fitting.holiday_periods import with_periods
from wc_bayes.fitting.regions import Region
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.calendar import year_numbers
from wc_bayes.model.rings import Observed

# A model keeps the dates from this many years before its data to this many after, as far as the package knows them.
YEARS_BEFORE, YEARS_AFTER = 10, 50
HOW = 'holidays takes a country or region, as "US" or "US-NY", or a list of dates'


def holiday_dates(holidays: Any, input: int, ends: np.ndarray, rows: Observed) -> Dates:
    """`ends` are the local times of the first and last row. Each holiday is a kind, and a list of dates is one."""
    if isinstance(holidays, str):
        named, source = _of_region(holidays, *year_numbers(ends).tolist()), f"the table of {holidays!r}"
    else:
        named, source = [(date, "") for date in _listed(holidays)], "the list"
    days = np.array([date for date, _ in named], "datetime64[D]").astype(int)
    names, kinds = np.unique([name for _, name in named], return_inverse=True)
    dates = with_periods(Dates(input, days, kinds, np.zeros(1, int)), rows)
    starts, stops = dates.periods(ends)
    met = np.unique(kinds[(starts.min() <= days) & (days < stops.max())])
    dates = dates._replace(names=tuple(filter(None, names.tolist())))
    if not len(met):
        raise ValueError(
            f"none of the holidays falls within the data, so nothing can be learned of them; {source} {extent(dates)}"
        )
    if message := outside_table(dates, ends):
        warn_data(message)
    # Those that the data never met share one kind, and take what all holidays have in common.
    kinds = np.where(np.isin(kinds, met), np.searchsorted(met, kinds), len(met))
    return dates._replace(kinds=kinds, names=tuple(filter(None, names[met].tolist())))


def _of_region(text: str, first: int, last: int) -> list[tuple[datetime.date, str]]:
    """The dates and names to keep, for data from the year `first` to the year `last`."""
    try:
        region = Region.named(text)
    except LookupError as error:
        raise ValueError(f"{HOW}, and the holidays package does not know {text!r}: {error}") from None
    named = region.holidays(range(max(first - YEARS_BEFORE, 1), min(last + YEARS_AFTER, 9998) + 1))
    if not named:
        raise ValueError(
            f"the holidays package has no holidays for {text!r} from {first} to {last}; give a list of dates"
        )
    for caveat in region.caveats(range(max(first, 1), min(last, 9998) + 1)):
        warn_data(f"the table of holidays for {text!r} is incomplete in the years of the data: {caveat}")
    return named


def _listed(holidays: Any) -> list[datetime.date]:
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
