"""Spellings of dates, and the choice of day-first or month-first."""

import pandas as pd
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files.dates import parse_date
from wc_bayes.files.reader import read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def read(tmp_path):
    def read_column(cells, name="date", **options):
        path = tmp_path / "table.csv"
        path.write_bytes((f"{name};y\n" + "".join(f"{cell};1\n" for cell in cells)).encode())
        return read_table(path, **options)[name].tolist()

    return read_column


def stamps(*texts):
    return [pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[
            (cell, "2024-01-31")
            for cell in (
                *("2024-01-31", "2024/1/31", "20240131", "31/01/2024", "1/31/2024", "31.01.2024"),
                *("31-Jan-2024", "31JAN2024", "January 31, 2024", "Wed, 31st Jan 2024", "2024年1月31日"),
            )
        ],
        ("01.02.2024", "2024-02-01"),
        ("2024-03", "2024-03-01"),
        ("Mar 2024", "2024-03-01"),
        ("2024M03", "2024-03-01"),
        ("2024Q2", "2024-04-01"),
        ("2024-W05", "2024-01-29"),
        ("1500-06-01", "1500-06-01"),
        ("31/01/2024 18.00.00", "2024-01-31 18:00"),
        ("1/31/2024 12:30 AM", "2024-01-31 00:30"),
        ("1/31/2024 1:30:15 pm", "2024-01-31 13:30:15"),
        ("2024-01-31 24:00", "2024-02-01"),
        ("2024-01-31T12:00:00.25Z", "2024-01-31 12:00:00.25"),
        ("2024-01-31T12:00:00+05:30", "2024-01-31 06:30"),
        ("31 Jan 2024 12:00 -0500", "2024-01-31 17:00"),
    ],
)
def test_spellings(read, cell, expected):
    assert read([cell]) == [parse_date(cell)] == stamps(expected)


def test_one_cell_decides_the_order_of_the_column(read):
    assert read(["01/02/2024", "13/02/2024"]) == stamps("2024-02-01", "2024-02-13")
    assert read(["01/02/2024", "02/13/2024"]) == stamps("2024-01-02", "2024-02-13")


@pytest.mark.parametrize(
    "cells", [["01/02/2024", "03/04/2024"], ["01/02/2024", "01/01/2024", "01/01/2025", "01/02/2025"]]
)
def test_two_readings_need_the_option(read, cells):
    with pytest.raises(ValueError, match="'01/02/2024' in row 2.*--date-order dmy or --date-order mdy"):
        read(cells)
    assert read(cells, date_order="dmy")[0] == pd.Timestamp("2024-02-01")
    assert read(cells, date_order="mdy")[0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("step", ["MS", "QS"])
def test_the_firsts_of_months_over_several_years(read, spelling, step):
    months = pd.date_range("2020", periods=14, freq=step)
    assert read(months.strftime(spelling)) == months.tolist()


@pytest.mark.parametrize(
    ("cells", "expected", "warning"),
    [
        (["31/01/69", "31/01/68"], ["1969-01-31", "2068-01-31"], "read as 1969 to 2068"),
        (["13/01/05", "25/02/05"], ["2005-01-13", "2005-02-25"], "in the order dmy.*--date-order"),
        (["2024-01-31 12:00+01:00", "2024-01-31 12:00"], ["2024-01-31 11:00", "2024-01-31 12:00"], "row 3"),
        (["2009-10", "2010-11"], ["2009-10-01", "2010-11-01"], "if they span two years"),
    ],
)
def test_guesses_are_reported(read, cells, expected, warning):
    with pytest.warns(DataWarning, match=warning):
        assert read(cells) == stamps(*expected)


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("01/13/2024", {}, "mixes date orders"),
        ("30/02/2024", {}, "in row 3 is not a date"),
        ("14/01/2024 25:00", {}, "in row 3 is not a date"),
        ("14/01/2024 13:00 am", {}, "in row 3 is not a date"),
        ("14/01/2024", {"date_order": "mdy"}, "in row 2 is not a date with --date-order mdy"),
    ],
)
def test_contradictions_are_refused(read, cell, options, message):
    with pytest.raises(ValueError, match=message):
        read(["13/01/2024", cell, "15/01/2024"], **options)


def test_eight_digits_are_a_number_under_another_name(read):
    assert read(["20240131"], name="sales") == [20240131]


def test_one_date():
    assert parse_date(" 2030 ") == pd.Timestamp("2030-01-01")
    assert parse_date("01/02/2030", "mdy") == pd.Timestamp("2030-01-02")
    with pytest.raises(ValueError, match="could be several dates"):
        parse_date("01/02/2030")
    for text in ("", "soon", "2030-02-30"):
        with pytest.raises(ValueError, match="is not a date"):
            parse_date(text)
