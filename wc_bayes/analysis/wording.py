"""Values and spans as people say them, with no more digits than they deserve."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.tables.units import Units

if TYPE_CHECKING:
    from wc_bayes.analysis.axis import Axis

# Units of time in days. A span is given in the longest of which it has two.
TIME_UNITS = {"years": 365.25, "months": 365.25 / 12, "days": 1, "hours": 1 / 24, "minutes": 1 / 1440}
SECOND = 1 / 86_400
# How a date is written, where it is known to within so many days.
DATE_FORMATS = {365: "%Y", 28: "%b %Y", 1: "%d %b %Y", 60 * SECOND: "%d %b %Y %H:%M", 0: "%d %b %Y %H:%M:%S"}
# A column of numbers with one of these names, or its plural, says what they count.
COUNTED = re.compile(r"(second|minute|hour|day|week|month|quarter|year|(?:kilo)?cycle|step|epoch|token|mile)s?")
UNITS_NAMED = 4


def in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {in_words(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(in_words, value)) or "none"
    if isinstance(value, pd.Timestamp):
        return str(value.round("s")).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e13 else f"{value:.4g}"
    return getattr(value, "__name__", None) or str(value)


def number(value: float, within: float | None = None) -> str:
    """To the digit of `within`, or else to three digits."""
    if not value or not np.isfinite(value):
        return f"{value + 0:g}"
    size = int(np.floor(np.log10(abs(value))))
    last = size - 2 if not within or not np.isfinite(within) else max(int(np.floor(np.log10(within))), size - 11)
    if not -5 < size < 9 and not -7 < last < 3:
        digits, power = f"{value:.{max(size - last, 1)}e}".split("e")
        return f"{digits.rstrip('0').removesuffix('.')}e{int(power)}"
    text = f"{round(value, -min(last, max(size - 1, 0))) + 0:,.{max(-last, 0)}f}"
    text = text.rstrip("0").removesuffix(".") if within is None and "." in text else text
    # A year has no comma.
    return text.replace(",", "") if abs(float(text.replace(",", ""))) < 1e4 else text


def exactly(value: float) -> str:
    """With all of its digits, up to six."""
    digits, power = f"{value:.5e}".split("e")
    return number(value, 1.01 * 10.0 ** (int(power) - len(digits.rstrip("0").partition(".")[2])))


def counted_in(axis: "Axis") -> str:
    """Such as "hour", for a column of numbers that is named "Hours". Otherwise empty."""
    found = COUNTED.fullmatch(axis.column.name.strip().casefold())
    return found[1] if found and axis.column.kind == "number" else ""


def amount(axis: "Axis", text: str) -> str:
    """A number with what it counts, if the column's name says."""
    return f"{text} {unit}{'s' * (text != '1')}" if (unit := counted_in(axis)) else text


def further(axis: "Axis", text: str) -> str:
    """For a span in a sentence: with the column's name, unless the span already says what it counts."""
    return text + f" ({axis.column.name})" * (axis.column.kind == "number" and not counted_in(axis))


def units_named(fitted: Fitted, codes: Any) -> str:
    assert fitted.units is not None
    return labels_named(fitted.units, [str(fitted.units.labels[int(code)]) for code in codes])


def labels_named(units: Units, labels: Sequence[str]) -> str:
    """Such as "pump 7, 9 and 12". Labels that begin with the column's name, or join several, need no more."""
    listed = [*labels[:UNITS_NAMED], *[f"{len(labels) - UNITS_NAMED:,} more"] * (len(labels) > UNITS_NAMED)]
    text = " and ".join(filter(None, [", ".join(listed[:-1]), listed[-1]]))
    is_plain = len(units.columns) > 1 or text.casefold().startswith(units.name.casefold())
    return text if is_plain else f"{units.name} {text}"


def time_unit(days: float) -> tuple[str, float]:
    return next(((name, size) for name, size in TIME_UNITS.items() if abs(days) >= 1.99 * size), ("seconds", SECOND))


def time_span(days: float) -> str:
    for name, size in TIME_UNITS.items():
        if abs(days / size - 1) < 0.02:
            return f"1 {name[:-1]}"
    name, size = time_unit(days)
    count = days / size
    return f"{number(count if count >= 100 else float(f'{count:.2g}'))} {name}"


def span(axis: "Axis", distance: float) -> str:
    """A distance as `Axis.distance` gives it."""
    if axis.column.kind != "number":
        return time_span(distance)
    if axis.logarithmic:
        return f"a factor of {number(float(f'{np.exp(distance):.{2 if distance > 0.4 else 3}g}'))}"
    return amount(axis, number(distance))


def position(axis: "Axis", value: float, within: float | None = None) -> str:
    """An encoded value, good to `within`: by default, the data's spacing or a hundredth of their range."""
    exact = within is None
    if within is None:
        within = float(np.median(np.diff(axis.seen)))
        within = within if axis.column.kind == "date" else min(within, (axis.high - axis.low) / 100)
    if axis.column.kind == "date":
        date = axis.decode([value])[0]
        if not 1000 <= date.year <= 9999:
            return f"the year {date.year}"
        return date.strftime(next(text for days, text in DATE_FORMATS.items() if within >= days)).lstrip("0")
    name, size = time_unit(axis.high) if axis.column.kind == "duration" else ("", 1.0)
    text = number(value / size, None if axis.logarithmic and exact else within / size)
    text = text.rstrip("0").removesuffix(".") if exact and "." in text and "e" not in text else text
    return f"{text} {name}".strip()


def named(axis: "Axis", value: float, within: float | None = None) -> str:
    """A date speaks for itself. Other values go with their column's name: "400 hours", "cycle 12" or "load = 3"."""
    text, name = position(axis, value, within), axis.column.name
    if counted_in(axis):
        return amount(axis, text) if name.strip().casefold().endswith("s") else f"{name} {text}"
    return text if axis.column.kind == "date" else f"{name} = {text}"
