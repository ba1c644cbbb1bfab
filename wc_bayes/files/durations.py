"""Lengths of time written like a clock, which may run past 24 hours: 43:30:00, or 1 day, 19:30:00."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import to_mask

# Times of day that are mostly repeats of one another, such as shifts or the hours beside a date, are categories.
MIN_DISTINCT_SHARE = 0.9
MOST_DISTINCT = 100_000

_DURATION = (
    r"^(?P<sign>-?)(?:(?P<days>\d{1,7})(?: ?days?|d),? ?\+?)?"
    r"(?:(?P<first>\d{1,7}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d+))?)?$"
)
_NAME = re.compile(r"elapsed|duration|dauer|dur[ée]e|duraci|duraç|(run|up|test|total|rel)[ _.]?time", re.IGNORECASE)
_DAY = np.timedelta64(1, "D")


def parse_durations(text: pa.Array) -> np.ndarray:
    """Trimmed cells as timedelta64[us], or NaT. Two fields are hours and minutes, unless a fraction follows."""
    parts = pc.extract_regex(text, _DURATION)
    fields = {field.name: part.fill_null("") for field, part in zip(parts.type, parts.flatten(), strict=True)}
    has = {name: to_mask(pc.not_equal(field, "")) for name, field in fields.items()}
    fields["fraction"] = pc.utf8_rpad(pc.utf8_slice_codeunits(fields["fraction"], 0, 6), 6, "0")
    days, first, second, third, fraction = (
        pc.utf8_lpad(fields[name], 1, "0").cast(pa.int64()).to_numpy()
        for name in ("days", "first", "second", "third", "fraction")
    )
    seconds = (60 * first + second) * np.where(has["fraction"] & ~has["third"], 1, 60) + third
    clock, sign = seconds * 10**6 + fraction, np.where(has["sign"], -1, 1)
    # Python and pandas write minus one hour as "-1 day, 23:00:00".
    spans = np.where(has["days"], sign * days * 86_400 * 10**6 + clock, sign * clock).astype("timedelta64[us]")
    return np.where(has["days"] | has["first"], spans, np.timedelta64("NaT", "us"))


class DurationEvidence:
    """Gathers a column's cells, batch by batch, to tell lengths of time from times of day and from labels.

    Attributes:
        count: How many cells can be read as durations.
        clocks: How many of those have a colon.
        clear: Whether the column's name, or a value outside one day, shows that they are not times of day.
        short: Whether some have two fields, which could be hours and minutes or minutes and seconds.
    """

    def __init__(self, name: str) -> None:
        self.count = 0
        self.clear = _NAME.search(name) is not None
        self.short = False
        self.clocks = 0
        self._full = 0
        self._distinct = np.array([], "timedelta64[us]")

    def add(self, text: pa.Array) -> np.ndarray:
        """Take any cells, and return which of them are durations."""
        if not to_mask(pc.match_substring_regex(text, r"\d:\d|\d ?d")).any():
            return np.zeros(len(text), bool)
        spans = parse_durations(text)
        found = ~np.isnat(spans)
        spans, text = spans[found], text.filter(found)
        self.count += len(spans)
        self.clocks += int(to_mask(pc.match_substring(text, ":")).sum())
        self._full += int(to_mask(pc.match_substring_regex(text, r":\d\d:")).sum())
        self.short |= bool(to_mask(pc.match_substring_regex(text, r"^-?\d+:\d\d$")).any())
        self.clear |= bool(((spans > _DAY) | (spans < 0 * _DAY)).any())
        self._distinct = np.union1d(self._distinct, spans)[:MOST_DISTINCT]
        return found

    def merge(self, other: "DurationEvidence") -> None:
        self.count += other.count
        self.clocks += other.clocks
        self._full += other._full
        self.short |= other.short
        self.clear |= other.clear
        self._distinct = np.union1d(self._distinct, other._distinct)[:MOST_DISTINCT]

    def prevails(self, cells: int) -> bool:
        """Whether a column with this many filled cells holds durations. Ratios such as 1:20 and 1:80 do not."""
        if not self.clocks or not (self.count == cells or 2 * self._full > cells):
            return False
        return self.clear or len(self._distinct) >= MIN_DISTINCT_SHARE * min(self.count, MOST_DISTINCT)
