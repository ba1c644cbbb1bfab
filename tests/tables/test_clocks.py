"""Dates keep their local clock."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning
from wc_bayes.tables.columns import Column, Schema, typed_frame

HOURS = pd.Series(pd.date_range("2024-03-29", periods=120, freq="h", tz="UTC", unit="us"), name="when")


@pytest.mark.parametrize("zone", ["Europe/Oslo", "Australia/Lord_Howe", "America/St_Johns"])
def test_local_days_are_what_the_wall_clock_shows(zone):
    seconds = np.append(np.arange(1711843200, 1712620800, 900), np.random.default_rng(0).integers(0, 9e10, 500))
    clocks = [datetime.datetime.fromtimestamp(int(second), zoneinfo.ZoneInfo(zone)) for second in seconds]
    expected = [
        (clock.replace(tzinfo=None) - datetime.datetime(1970, 1, 1)).total_seconds() / 86400 for clock in clocks
    ]
    np.testing.assert_allclose(Column("t", "date", zone=zone).local(seconds / 86400), expected, rtol=1e-15)


def test_local_days_take_any_float():
    days = np.array([np.nan, np.inf, -1e300, 1e12, -1e9])
    np.testing.assert_allclose(Column("t", "date", zone="Europe/Oslo").local(days), days)
    assert Column("t", "date", zone="-03:30").local(np.array([1.0])) == 20.5 / 24
    assert Column("t", "date", zone="UTC").local(np.array([])).size == 0


@pytest.mark.parametrize(
    ("given", "zone"),
    [
        ("Europe/Oslo", "Europe/Oslo"),
        ("dateutil/Europe/Oslo", "Europe/"),
        (datetime.timezone(datetime.timedelta(hours=5.5)), "+05:30"),
        ("UTC", "UTC"),
    ],
)
@pytest.mark.parametrize("form", ["plain", "object"])
def test_a_column_records_its_zone_and_decodes_to_it(given, zone, form):
    when = HOURS.dt.tz_convert(given)
    frame = typed_frame((when.astype(object) if form == "object" else when).to_frame())
    schema = Schema.of(frame, "x")
    decoded = schema.decode(schema.encode(frame))
    assert schema.columns[0].zone.startswith(zone) and Schema.of(decoded, "x") == schema
    assert decoded["when"].astype(str).tolist() == when.astype(str).tolist()


def test_dates_without_a_zone_are_utc_and_a_zoned_model_says_so():
    naive = HOURS.dt.tz_localize(None)
    assert Schema.of(typed_frame(naive.astype(object).to_frame()), "x").columns[0].zone is None
    column = Column("when", "date", zone="Europe/Oslo")
    with pytest.warns(DataWarning, match="read as UTC"):
        np.testing.assert_array_equal(column.encode(naive), column.encode(HOURS))
