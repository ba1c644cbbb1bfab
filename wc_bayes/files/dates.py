"""Dates as people write them. Each distinct day is parsed once; times are read a whole array at a time."""

import datetime
import functools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import to_mask, try_cast
from wc_bayes.files.numbered_dates import DESCRIPTIONS, forms_of, parse_numbered
from wc_bayes.files.numerals import to_ascii
from wc_bayes.files.options import DATE_ORDERS, ReadOptions
from wc_bayes.files.zones import seconds_ahead_at_wall
from wc_bayes.names import quote

# The POSIX rule: 69 to 99 are in the 1900s.
FIRST_SHORT_YEAR = 1969

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])} | {
    "sept": 9
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_STAMP = (
    r"^(?P<day>.{4,32}?)(?:(?:t|,? +)(?P<hour>\d\d?)"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_ANY_STAMP = re.compile(_STAMP, re.ASCII)
_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)?$")
_NUMERIC = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d\d|\d{4})", re.ASCII)
# Spellings with one reading, after the day's ordinal suffix and the weekday have gone.
_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)[.日]?",
        r"(?P<y>\d{4})(?:[-/年m](?P<m>\d\d?)月?)?",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[-/ ]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?w(?P<w>\d\d?)(?:-?(?P<d>[1-7]))?",
        r"(?P<y>\d{4})[-/ ]?(?P<name>[a-z]+)(?:[-/ ]?(?P<d>\d\d?))?",
        r"(?P<d>\d\d?)[-/. ]*(?P<name>[a-z]+)[-/., ]*(?P<y>\d\d|\d{4})",
        r"(?P<name>[a-z]+)[-/. ]+(?P<d>\d\d?)[-/, ]+(?P<y>\d\d|\d{4})",
        r"(?P<name>[a-z]+)[-/., ]*(?P<y>\d{4})",
        r"(?P<name>[a-z]+)-(?P<y>\d\d)",
    )
]


class Day(NamedTuple):
    """A day's reading in each of `DATE_ORDERS`, None where it has none."""

    readings: tuple[datetime.date | None, ...]
    short_year: bool = False
    dotted: bool = False


class Dates(NamedTuple):
    """Cells read as dates: for each order, datetime64[us] in UTC, with NaT where there is no reading.

    `zoned` marks those with a zone, and `ahead` has the seconds of each UTC offset written in digits, or else NaN.
    """

    readings: dict[str, np.ndarray]
    zoned: np.ndarray
    ahead: np.ndarray
    short_years: bool = False
    all_dotted: bool = True


def parse_date(text: str, date_order: str | None = None, zone: str | None = None) -> pd.Timestamp:
    """One date, without a zone. A year, quarter, month or week stands for its first day.

    The date is in UTC. If the text has no zone of its own, it is a time on the clock of `zone`.
    """
    ReadOptions(date_order=date_order)  # refuses an unknown order
    cell = pa.array([text.strip()])
    dates = parse_dates(cell)
    for form in forms_of(cell, set(DESCRIPTIONS)):
        dates = dates._replace(readings=dict.fromkeys(DATE_ORDERS, parse_numbered(cell, form)))
    found = {order: values[0] for order, values in dates.readings.items() if not np.isnat(values[0])}
    if date_order is not None:
        found = {order: value for order, value in found.items() if order == date_order}
    elif dates.all_dotted and "dmy" in found:
        found = {"dmy": found["dmy"]}
    if not found:
        raise ValueError(f"{quote(text)} is not a date; write it like 2024-01-31")
    if len(set(found.values())) > 1:
        raise ValueError(f"{quote(text)} could be several dates; write it like 2024-01-31, or give --date-order")
    date = pd.Timestamp(found.popitem()[1])
    if zone is None or dates.zoned[0]:
        return date
    return date - pd.Timedelta(seconds=int(seconds_ahead_at_wall(zone, np.array([date.timestamp()]))[0]))


def is_off_utc(text: str) -> bool:
    """Whether one date is written with a UTC offset other than zero."""
    return bool(np.abs(parse_dates(pa.array([text.strip()])).ahead[0]) > 0)


def looks_like_date(cell: str) -> bool:
    """Whether one cell is a date in some order."""
    stamp = _ANY_STAMP.match(cell.lower())
    return stamp is not None and any(_parse_day(stamp["day"]).readings)


def parse_dates(text: pa.Array) -> Dates:
    """Read trimmed cells in every order."""
    for zone in (None, "UTC"):
        stamps = try_cast(text, pa.timestamp("us", zone))
        if stamps is not None:
            values = stamps.to_numpy(zero_copy_only=False)
            ahead = np.full(len(text), np.nan) if zone is None else _iso_offsets(text)
            return Dates(dict.fromkeys(DATE_ORDERS, values), np.full(len(text), zone is not None), ahead)
    text = pc.if_else(pc.match_substring_regex(text, r"\d\d"), text, None)
    parts = pc.extract_regex(pc.utf8_lower(to_ascii(text)), _STAMP)
    fields = {field.name: part.fill_null("") for field, part in zip(parts.type, parts.flatten(), strict=True)}
    encoded = fields["day"].dictionary_encode()
    days = [_parse_day(day) for day in encoded.dictionary.to_pylist()]
    times, ahead = _times_of_day(fields)
    readings = {
        order: np.array([day.readings[at] for day in days], "datetime64[D]")[encoded.indices.to_numpy()] + times
        for at, order in enumerate(DATE_ORDERS)
    }
    return Dates(
        readings,
        zoned=to_mask(pc.or_(pc.not_equal(fields["zone"], ""), pc.not_equal(fields["sign"], ""))),
        ahead=np.where(to_mask(pc.not_equal(fields["sign"], "")), ahead, np.nan),
        short_years=any(day.short_year and any(day.readings) for day in days),
        all_dotted=all(day.dotted for day in days if len(set(day.readings)) > 1),
    )


def _iso_offsets(text: pa.Array) -> np.ndarray:
    endings = pc.utf8_slice_codeunits(text.fill_null(""), -6).dictionary_encode()
    found = [_OFFSET.search(ending) for ending in endings.dictionary.to_pylist()]
    seconds = [int(f"{at[1]}1") * (3600 * int(at[2]) + 60 * int(at[3] or 0)) if at else np.nan for at in found]
    return np.array(seconds, float)[endings.indices.to_numpy()]


def _times_of_day(fields: dict[str, pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """The time since the day's start in UTC, or NaT for a time that no clock shows; and the offset in seconds."""
    hour, minute, second, zone_hour, zone_minute = (
        pc.utf8_lpad(fields[name], 1, "0").cast(pa.int64()).to_numpy()
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    fraction = pc.utf8_rpad(pc.utf8_slice_codeunits(fields["fraction"], 0, 6), 6, "0").cast(pa.int64())
    morning, afternoon = (to_mask(pc.equal(fields["half"], half)) for half in ("am", "pm"))
    hour = np.where((morning | afternoon) & (hour <= 12), hour % 12 + 12 * afternoon, hour)
    seconds = 3600 * hour + 60 * minute + second
    valid = (seconds <= 24 * 3600) & (minute < 60) & (second <= 60) & (zone_hour < 24) & (zone_minute < 60)
    valid &= ~(morning & (hour > 12))
    ahead = np.where(to_mask(pc.equal(fields["sign"], "-")), -60, 60) * (60 * zone_hour + zone_minute)
    times = ((seconds - ahead) * 10**6 + fraction.to_numpy()).astype("timedelta64[us]")
    return np.where(valid, times, np.timedelta64("NaT", "us")), ahead


@functools.lru_cache(maxsize=2**15)
def _parse_day(text: str) -> Day:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b( of)?", "", _WEEKDAY.sub("", text))
    if numeric := _NUMERIC.fullmatch(text):
        first, mark, second, third = numeric.groups()
        short = len(third) == 2
        year_first = _make_day(y=first, m=second, d=third) if short and len(first) == 2 else None
        readings = (_make_day(y=third, m=second, d=first), _make_day(y=third, m=first, d=second), year_first)
        return Day(readings, short, mark == ".")
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = {name: part for name, part in found.groupdict().items() if part}
            return Day((_make_day(**parts),) * len(DATE_ORDERS), len(found["y"]) == 2)
    return Day((None,) * len(DATE_ORDERS))


def _make_day(y: str, m: str = "1", d: str = "1", name: str = "", q: str = "", w: str = "") -> datetime.date | None:
    """A date from its year and its month, month's name, quarter or ISO week; None if there is no such day."""
    year = int(y) if len(y) == 4 else FIRST_SHORT_YEAR + (int(y) - FIRST_SHORT_YEAR) % 100
    month = _MONTHS.get(name, 0) if name else 3 * int(q) - 2 if q else int(m)
    try:
        return datetime.date.fromisocalendar(year, int(w), int(d)) if w else datetime.date(year, month, int(d))
    except ValueError:
        return None
