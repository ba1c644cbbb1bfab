"""Dates keep their local clock."""

import datetime
import warnings
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, read_table
from wc_bayes.tables.clocks import on_clock_of
from wc_bayes.tables.columns import Column, Schema, typed_frame
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.scaling import choose_scaling
from wc_bayes.tables.sources import source_of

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
        pytest.param(
            "dateutil/Europe/Oslo",
            "Europe/",
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 fails on this zone"),
        ),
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


@pytest.mark.parametrize("form", ["datetime", "object", "str"])
def test_a_model_without_a_zone_says_that_it_converts_zoned_dates(form):
    column, local = Column("when", "date"), HOURS.dt.tz_convert("Asia/Tokyo")
    with warnings.catch_warnings(action="error"):
        expected = column.encode(HOURS)
    with pytest.warns(DataWarning, match="'when' has a time zone, so it was converted to UTC"):
        np.testing.assert_array_equal(column.encode(local if form == "datetime" else local.astype(form)), expected)


def scaling_of(x):
    rows = survey_rows(source_of(x, np.arange(len(x)), classes=False), classes=False)
    return choose_scaling(rows, None, None, modal=True)


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S%z", "%d %b %Y %H:%M %z"])
@pytest.mark.parametrize(
    "zone", ["Europe/Oslo", "Europe/London", "America/Toronto", "Australia/Lord_Howe", "Asia/Kolkata"]
)
def test_a_files_offsets_give_its_clock_and_the_clock_to_come(tmp_path, zone, spelling):
    when = pd.date_range("2024-03-01", "2025-12-01", freq="7h", tz=zone)
    pd.DataFrame({"when": when[:200].strftime(spelling)}).to_csv(tmp_path / "t.csv", index=False)
    table = read_table(tmp_path / "t.csv")
    assert table["when"].tolist() == when[:200].tz_convert(None).tolist()
    for x in (table, table["when"][10:], pd.read_csv(tmp_path / "t.csv")):
        (column,) = scaling_of(x).inputs.columns
        wall = Column("when", "date").encode(pd.Series(when.tz_localize(None)))
        np.testing.assert_allclose(column.local(column.encode(pd.Series(when))), wall, rtol=0, atol=1e-9)


def test_offsets_of_no_zone_are_reported():
    with pytest.warns(DataWarning, match="no one time zone, so its local clock was taken as -05:00"):
        scaling = scaling_of(pd.Series(["2024-01-01 12:00+01:00", "2024-01-02 12:00+09:00", "2024-01-03 12:00-05:00"]))
    assert scaling.inputs.columns[0].zone == "-05:00"


@pytest.mark.parametrize(("offset", "zone"), [("+01:00", "Europe/Berlin"), ("+09:00", "+02:00"), ("Z", "+02:00")])
def test_rows_to_predict_can_show_that_the_clocks_changed(offset, zone):
    summer = scaling_of(pd.DataFrame({"when": [f"2024-07-0{day} 12:00+02:00" for day in (1, 2, 3)]}))
    winter = pd.DataFrame({"when": [f"2024-12-01 12:00{offset}"]})
    assert on_clock_of(summer, winter).inputs.columns[0].zone == zone


@pytest.mark.parametrize(("name", "numbers"), [("month", [202112, 202201, 202202]), ("date", [45292.5, 45293, 45294])])
def test_numbers_from_python_stay_numbers_even_for_a_file_that_is_read_as_dates(tmp_path, name, numbers):
    table = pd.DataFrame({name: numbers})
    table.to_csv(tmp_path / "t.csv", index=False)
    inputs = scaling_of(table).inputs
    assert inputs.columns[0].kind == scaling_of(table.astype(str)).inputs.columns[0].kind == "number"
    with pytest.warns(DataWarning, match="--numeric"):
        assert inputs.encode(read_table(tmp_path / "t.csv"))[:, 0].tolist() == numbers
