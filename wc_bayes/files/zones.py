"""Local clocks. A zone is named as in the IANA database, or is a fixed offset such as "+02:00"."""

import datetime
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from wc_bayes.files.batches import Warn

DAY = 86_400

_FIXED = re.compile(r"([+-])([01]\d|2[0-3]):([0-5]\d)")
# The calendar repeats every 400 years, and with it the rules of summer time. No zone has a rule before 1800.
_CYCLE = 146_097 * DAY
_EARLIEST, _LATEST = -170 * 365 * DAY, 130 * 365 * DAY
# Where several zones fit a column's offsets, these are the likeliest to go on fitting: they share the common rules.
COMMON_ZONES = [
    *(f"Europe/{city}" for city in ("Berlin", "London", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Anchorage")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago"),
]


class Offsets(NamedTuple):
    """Instants, in seconds since 1970 UTC, and the seconds by which a clock was then ahead of UTC.

    Only the first and last instants of each offset in each month are kept, which include each change of clocks.
    """

    instants: np.ndarray = np.empty(0, np.int64)
    ahead: np.ndarray = np.empty(0, np.int64)

    @classmethod
    def of(cls, instants: np.ndarray, ahead: np.ndarray) -> "Offsets":
        if not len(instants):
            return cls()
        order = np.lexsort((instants, ahead))
        instants, ahead = instants[order], ahead[order]
        border = (np.diff(instants // (30 * DAY)) != 0) | (np.diff(ahead) != 0)
        keep = np.append(True, border) | np.append(border, True)
        return cls(instants[keep], ahead[keep])

    def merge(self, other: "Offsets") -> "Offsets":
        return self.of(*map(np.concatenate, zip(self, other, strict=True)))

    def fit(self, zone: str) -> bool:
        """Whether the zone's clock showed all these offsets."""
        clock = time_zone(zone)
        return all(
            datetime.datetime.fromtimestamp(instant, clock).utcoffset() == datetime.timedelta(seconds=ahead)
            for instant, ahead in zip(_usual(self.instants).tolist(), self.ahead.tolist(), strict=True)
        )

    def clock(self, name: str, warn: Warn) -> str:
        """The one offset of the column `name`, or a zone that changed its clocks in this way, or the last offset."""
        minutes = round(self.ahead[self.instants.argmax()] / 60)
        last = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" if minutes else "UTC"
        if np.ptp(self.ahead) == 0:
            return last
        if zone := next(filter(self.fit, _named_zones()), None):
            return zone
        warn(f"column {name!r}: its UTC offsets are those of no one time zone, so its local clock was taken as {last}")
        return last


def time_zone(zone: str) -> datetime.tzinfo:
    if zone == "UTC":
        return datetime.UTC
    if fixed := _FIXED.fullmatch(zone):
        sign, hours, minutes = fixed.groups()
        return datetime.timezone(int(f"{sign}1") * datetime.timedelta(hours=int(hours), minutes=int(minutes)))
    try:
        return zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"the time zone {zone!r} is unknown here; install or upgrade the package tzdata") from None


def zone_name(clock: datetime.tzinfo | str | None) -> str | None:
    """The name of a zone from zoneinfo, pytz, dateutil or datetime, if it has one."""
    try:
        name = pa.timestamp("s", clock).tz
        time_zone(name)
    except (ValueError, TypeError, pa.ArrowException):
        return None
    return "UTC" if name == "+00:00" else name


def is_fixed(zone: str) -> bool:
    return zone == "UTC" or _FIXED.fullmatch(zone) is not None


def seconds_ahead(zone: str, instants: np.ndarray) -> np.ndarray:
    """How far the zone's clock is ahead of UTC, at any finite numbers of seconds since 1970."""
    clock, instants = time_zone(zone), _usual(instants)

    def look_up(seconds: np.ndarray) -> np.ndarray:
        utc = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC")
        return utc.tz_convert(clock).tz_localize(None).to_numpy("datetime64[s]").astype(np.int64) - seconds

    # Looking up is slow, so it is done once for each day on which the clocks did not change.
    which, days = pd.factorize(instants // DAY)
    early, late = look_up(np.concatenate([days, days + 1]) * DAY).reshape(2, -1)
    ahead, changing = early[which], (early != late)[which]
    if changing.any():
        ahead[changing] = look_up(instants[changing])
    return ahead


def seconds_ahead_at_wall(zone: str, wall: np.ndarray) -> np.ndarray:
    """The same, at times on the zone's own clock. A time shown twice is the first, and one skipped moves later."""
    before, after = seconds_ahead(zone, wall - DAY), seconds_ahead(zone, wall + DAY)
    changed = (seconds_ahead(zone, wall - before) != before) & (seconds_ahead(zone, wall - after) == after)
    return np.where(changed, after, before)


def in_zone(dates: np.ndarray, zone: str | None) -> Any:
    """Dates in UTC as an array that shows them on the zone's clock, if there is one."""
    return dates if zone is None else pd.DatetimeIndex(dates, tz="UTC").tz_convert(time_zone(zone)).array


def _usual(instants: np.ndarray) -> np.ndarray:
    """Whole seconds at which every zone has the same offset as at these, in years that every library takes."""
    folded = np.where(instants > _LATEST, _LATEST + (instants - _LATEST) % _CYCLE, np.maximum(instants, _EARLIEST))
    return np.floor(folded).astype(np.int64)


def _named_zones() -> Iterator[str]:
    yield from COMMON_ZONES
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)
