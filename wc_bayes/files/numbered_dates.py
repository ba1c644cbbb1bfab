"""Dates that a file holds as plain numbers: months typed as 202212, and a spreadsheet's day numbers."""

import re

import numpy as np
import pyarrow as pa

from wc_bayes.files.numerals import parse_numbers

MONTHS, SERIALS = "months", "serials"
DESCRIPTIONS = {MONTHS: "years and months", SERIALS: "a spreadsheet's day numbers"}
# 1927 to 2064. Smaller numbers under a date's name are more often years, or days since some start.
FIRST_SERIAL, LAST_SERIAL = 10_000, 60_000

_SERIAL_EPOCH = np.datetime64("1899-12-30", "us")
_DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "日付", "日期", "дата"}
_MONTH_WORDS = {"month", "months", "yearmonth", "yearmon", "yrmo", "ym", "yyyymm", "period", "periode", "periodo"}
_MONTH_WORDS |= {"monat", "mois", "mes", "mês", "mese", "maand", "年月"}
# Amounts "to date" or "per month", and the days of astronomers.
_OTHER_WORDS = {"to", "per", "julian", "mjd", "jd", "id"}


def forms_for(name: str) -> set[str]:
    """The forms that numbers under this name may be taken for, without being asked."""
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if words & _OTHER_WORDS:
        return set()
    if words & _DATE_WORDS or words == {"month"}:
        return {MONTHS, SERIALS}
    return {MONTHS} if words & _MONTH_WORDS else set()


def forms_of(text: pa.Array, among: set[str]) -> set[str]:
    """The forms that every one of these trimmed cells has, apart from the null ones."""
    text = text.drop_null()
    # The first cells usually tell.
    for cells in (text[:8], text):
        numbers = _numbers(cells) if among else np.empty(0)
        among = {form for form in among if not np.isnat(to_dates(numbers, form)).any()}
    return among


def parse_numbered(text: pa.Array, form: str) -> np.ndarray:
    return to_dates(_numbers(text), form)


def to_dates(numbers: np.ndarray, form: str) -> np.ndarray:
    """datetime64[us], with NaT for a number that is not of this form. A day's fraction is rounded to a second."""
    numbers = np.where(np.abs(numbers) < 1e6, numbers, 0)
    if form == MONTHS:
        year, month = np.divmod(numbers, 100)
        valid = (year >= 1800) & (year < 2200) & np.isin(month, range(1, 13))
        dates = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]").astype("datetime64[us]")
    else:
        valid = (numbers >= FIRST_SERIAL) & (numbers <= LAST_SERIAL)
        dates = _SERIAL_EPOCH + np.round(numbers * 86_400).astype("timedelta64[s]")
    return np.where(valid, dates, np.datetime64("NaT", "us"))


def to_numbers(dates: np.ndarray, form: str) -> np.ndarray:
    """The inverse of `to_dates`."""
    if form == SERIALS:
        return (dates - _SERIAL_EPOCH) / np.timedelta64(1, "D")
    year, month = np.divmod((dates.astype("datetime64[M]") - np.datetime64("1970-01")) / np.timedelta64(1, "M"), 12)
    return 100 * (1970 + year) + month + 1


def _numbers(text: pa.Array) -> np.ndarray:
    numbers = parse_numbers(text, ".")
    return np.where(np.isnan(numbers), parse_numbers(text, ","), numbers) if np.isnan(numbers).any() else numbers
