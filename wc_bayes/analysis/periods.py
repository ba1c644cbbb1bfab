"""The calendar's periods that dated rows fall in, and whether the rows cover them whole."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.wording import units_named
from wc_bayes.errors import warn_data
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.names import MAX_LISTED, list_names
from wc_bayes.tables.grid import Sequel

# Where the data keep to no calendar, rows cover a period if they come within this many usual gaps of both its ends.
END_GAPS = 2.0
# The names that `resample` has for the same periods.
ALIASES = {f"{period}{end}": period for period in "MQY" for end in "SE"}


def date_axis(fitted: Fitted) -> Axis:
    """The leading input if it is a date, or else the first date."""
    places = [Axis.named(fitted, None).at, *fitted.scaling.varying_columns]
    if (at := next((at for at in places if fitted.inputs.columns[at].kind == "date"), None)) is None:
        raise ValueError(
            f"every is a period of the calendar, and this model has no date among its inputs, "
            f"{list_names(fitted.inputs.names)}; group the rows with by instead"
        )
    return Axis(fitted, at)


def periods_of(fitted: Fitted, x: np.ndarray, every: str) -> pd.PeriodIndex:
    """The period in which each encoded row is dated, on the local clock."""
    axis = date_axis(fitted)
    with suppress(ValueError, TypeError, FutureWarning), warnings.catch_warnings(action="error"):
        # Periods such as "3M" would begin in every month, and overlap.
        if isinstance(every, str) and pd.Period("2000", name := ALIASES.get(every, every)).freq.n == 1:
            return _periods(axis, x[:, axis.at], name)
    raise ValueError(f'every takes one period, such as "h", "D", "W", "M", "Q" or "Y", and not {every!r}')


def straddles(fitted: Fitted, periods: pd.Index) -> bool:
    """Whether a row, such as a week's, can reach from one of these periods into the next."""
    return 1.5 < date_axis(fitted).sequel.gap < 28 and str(getattr(periods, "freqstr", "W"))[0] in "MQY"


def partly_covered(fitted: Fitted, x: np.ndarray, periods: pd.PeriodIndex) -> dict[pd.Period, str]:
    """For each period in which a unit of these rows lacks some of its usual dates: what is lacking, in words."""
    axis, distinct = date_axis(fitted), periods.unique().sort_values()
    units, unit = np.unique(fitted.unit_of(x), return_inverse=True)
    sequels = axis.sequels(units)
    rows = pd.DataFrame({"unit": unit, "period": distinct.get_indexer(periods), "date": x[:, axis.at]})
    dates = rows.groupby(["unit", "period"])["date"].agg(["nunique", "min", "max"])
    dates = dates.reindex(pd.MultiIndex.from_product([range(len(units)), range(len(distinct))]))
    given, first, last = np.moveaxis(dates.to_numpy().reshape(len(units), len(distinct), 3), -1, 0)
    given, each = np.nan_to_num(given), {sequel: _dates_due(axis, sequel, distinct) for sequel in set(sequels)}
    due = np.array([each[sequel] for sequel in sequels])
    starts, ends = (_days(one) for one in (distinct.start_time, distinct.end_time))
    bare = np.fmax(axis.column.local(first) - starts, ends - axis.column.local(last))
    gaps = END_GAPS * np.array([sequel.gap for sequel in sequels])[:, None]
    short = np.where(np.isnan(due), np.where(given > 0, bare, ends - starts) > gaps, given < due)
    found = {}
    for at in np.flatnonzero(short.any(axis=0)):
        # A unit with no row at all is named only if no other is short.
        which = np.flatnonzero(short[:, at])
        worst = min(which, key=lambda one: (not given[one, at], given[one, at]))
        count = f"{given[worst, at]:,.0f} of its {due[worst, at]:,.0f} dates"
        text = "only a part of it" if np.isnan(due[worst, at]) else count
        alike = len(which) == len(units) and not np.ptp(given[:, at])
        if not alike and fitted.units and units[worst] < fitted.units.count:
            text += f" for {units_named(fitted, units[[worst]])}"
            text += f", and too few for {len(which) - 1:,} more" * (len(which) > 1)
        found[distinct[at]] = text
    return found


def warn_of_partial(fitted: Fitted, x: np.ndarray, periods: pd.PeriodIndex) -> None:
    if partial := partly_covered(fitted, x, periods):
        listed = [f"{period} ({text})" for period, text in list(partial.items())[: MAX_LISTED // 4]]
        more = f" and {len(partial) - len(listed):,} more periods" * (len(partial) > len(listed))
        warn_data(f"the rows only partly cover {', '.join(listed)}{more}; each total is of the rows that were given")


def _periods(axis: Axis, days: np.ndarray, every: object) -> pd.PeriodIndex:
    seconds = np.round(axis.column.local(days) * 86_400, 3).astype("int64")
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"), name=axis.column.name).to_period(every)


def _days(times: pd.DatetimeIndex) -> np.ndarray:
    return times.to_numpy().astype("datetime64[s]").astype(float) / 86_400


def _dates_due(axis: Axis, sequel: Sequel, periods: pd.PeriodIndex) -> np.ndarray:
    """How many dates of this calendar fall in each of these rising periods. NaN where the data keep to none."""
    edge, ends = sequel.known[-1], (_days(periods.start_time)[0] - 1, _days(periods.end_time)[-1] + 1)
    both = [sequel.steps(edge, end) for end in (min(ends[0], edge - sequel.gap), max(ends[1], edge + sequel.gap))]
    if any(steps is None for steps in both):
        return np.full(len(periods), np.nan)
    dates = np.unique(np.concatenate([[edge], *(steps.values for steps in both if steps)]))
    places = periods.get_indexer(_periods(axis, dates, periods.freq))
    return np.bincount(places[places >= 0], minlength=len(periods)).astype(float)
