"""Files as loggers and spreadsheets write them, each of 30 simulated rows, and their near relations."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files.reader import open_table, read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")

SAMPLES = Path(__file__).parent / "samples"
HOURS = pd.date_range("2024-05-01", periods=30, freq="h")


@pytest.fixture
def read(tmp_path):
    def read_column(name, cells, **options):
        (tmp_path / "t.csv").write_bytes((f"{name};y\n" + "".join(f"{cell};1\n" for cell in cells)).encode())
        return read_table(tmp_path / "t.csv", **options)[name].tolist()

    return read_column


@pytest.mark.parametrize(
    ("file", "name", "expected", "warning"),
    [
        ("logger_toa5.csv", "TIMESTAMP", HOURS, None),
        ("logger_toa5_wide.csv", "TIMESTAMP", HOURS, None),
        ("elapsed_hms.csv", "elapsed", pd.to_timedelta(90 * np.arange(30), "min"), None),
        ("months_yyyymm.csv", "month", pd.date_range("2021", periods=30, freq="MS"), "months.*--numeric 'month'"),
        ("quarters.csv", "quarter", pd.date_range("2015", periods=30, freq="QS"), None),
        ("serial_dates.csv", "date", pd.date_range("2023-01-05", periods=30, freq="9D"), "44931 as 2023-01-05"),
        ("portuguese_cp1252.csv", "duração", range(30), "read as cp1252"),
        ("merged_batch_cells.xlsx", "batch", np.repeat(["A", "B", "C"], 10), None),
        ("named_range_index.parquet", "year", range(1990, 2020), None),
    ],
)
def test_the_right_reading(file, name, expected, warning):
    with pytest.warns(DataWarning, match=warning) if warning else nullcontext():
        frame = read_table(SAMPLES / file)
    assert frame[name].tolist() == list(expected)
    assert [20.03, 28.74] in [values.iloc[[0, -1]].tolist() for _, values in frame.items()]


def test_formulas_without_values_are_named_only_when_they_are_read():
    path = SAMPLES / "formulas_never_calculated.xlsx"
    with pytest.raises(ValueError, match="'depth' holds formulas with no stored values, from row 2; open the workbook"):
        read_table(path)
    assert read_table(path, "hours")["hours"].tolist() == list(range(30))
    with open_table(path) as table:
        assert table.choose_input("hours") == "depth"


def test_a_loggers_lines_under_a_header_that_is_given_or_stands_first(tmp_path):
    lines = (SAMPLES / "logger_toa5_wide.csv").read_text().splitlines()
    (tmp_path / "t.csv").write_text("\n".join(lines[1:]))
    for path, options in ((SAMPLES / "logger_toa5_wide.csv", {"header_row": 2}), (tmp_path / "t.csv", {})):
        with pytest.warns(DataWarning, match="units and skipped, with the words down to row"):
            assert read_table(path, **options)["TIMESTAMP"].tolist() == HOURS.tolist()


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Period", [202112, "", 202201], ["2021-12-01", None, "2022-01-01"]),
        ("YearMonth", [199912], ["1999-12-01"]),
        ("sample_date", ["45292,25", "45293"], ["2024-01-01 06:00", "2024-01-02 00:00"]),
    ],
)
def test_numbers_taken_for_dates_and_the_option_that_undoes_it(read, name, cells, expected):
    with pytest.warns(DataWarning, match="give --numeric"):
        assert read(name, cells) == pd.to_datetime(expected).tolist()
    assert read(name, cells, numeric=name)[0] == float(str(cells[0]).replace(",", "."))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *[(name, [45292, 45293]) for name in ("sales", "sales to date", "updates", "time", "Julian date", "period")],
        *[(name, [202112, 202201]) for name in ("sales", "visits_per_month", "monthly", "week")],
        ("month", [202112, 202113]),
        ("month", [1, 2]),
        ("date", [2020, 2021]),
    ],
)
def test_other_numbers_stay_numbers(read, name, cells):
    assert read(name, cells) == cells


def test_the_kind_that_a_model_asks_for_decides(tmp_path):
    pd.DataFrame({"month": [202112, 202201], "t": [45292, 45293]}).to_parquet(tmp_path / "t")
    with open_table(tmp_path / "t") as table, pytest.warns(DataWarning, match="day numbers"):
        frame = table.read(["month", "t"], kinds={"month": "number", "t": "date"})
    assert frame.to_dict("list") == {"month": [202112, 202201], "t": list(pd.date_range("2024", periods=2))}


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0:00:01,5", "100:00:00", "-0:30:00"], [1.5, 360_000, -1800]),
        (["0 days 01:00:00", "1 day, 0:00:30", "2 days", "-1 days +23:00:00"], [3600, 86_430, 172_800, -3600]),
        (["00:00:10", "00:00:20"], [10, 20]),
        (["01:02.5", "75:00.0"], [62.5, 4500]),
    ],
)
def test_durations(read, cells, seconds):
    assert [span.total_seconds() for span in read("t", cells)] == seconds


def test_what_only_looks_like_durations(read):
    for cells in (["08:00:00", "16:00:00"] * 3, ["1:10", "1:20", "1:40", "1:80"], ["7 days", "14 days"]):
        assert read("t", cells) == cells
    assert read("elapsed", ["08:00:00"] * 2) == [pd.Timedelta(hours=8)] * 2
    with pytest.warns(DataWarning, match="hours and minutes"):
        assert read("t", ["0:30", "25:00"]) == [pd.Timedelta(hours=0.5), pd.Timedelta(hours=25)]
    with pytest.raises(ValueError, match="'stop' in row 4 is not a duration"):
        read("t", ["1:00:00", "30:00:00", "stop", "40:00:00"])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[(name, "cp1252") for name in ("Größe", "créée à", "AÇÃO (°C)", "pääkäyttö", "dose µg/m³ condições")],
        ("температура воздуха", "cp1251"),
        ("příliš žluťoučký kůň", "cp1250"),
    ],
)
def test_western_accents_are_told_from_other_code_pages(tmp_path, name, encoding):
    (tmp_path / "t.csv").write_bytes(f"x;{name}\n1;2\n".encode(encoding))
    with pytest.warns(DataWarning, match=encoding):
        assert list(read_table(tmp_path / "t.csv")) == ["x", name]


def test_a_loggers_table_among_empty_rows_and_columns(tmp_path):
    lines = (SAMPLES / "logger_toa5.csv").read_text().splitlines()
    (tmp_path / "t.csv").write_text("".join(f",{line}\n\n" for line in lines))
    assert read_table(tmp_path / "t.csv")["TIMESTAMP"].tolist() == HOURS.tolist()


def test_a_time_of_day_beside_the_date_is_pointed_out(tmp_path):
    pd.DataFrame({"Date": HOURS.date, "Time": HOURS.time, "y": 1}).to_csv(tmp_path / "t.csv", index=False)
    with open_table(tmp_path / "t.csv") as table, pytest.warns(DataWarning, match="if 'Time' holds it, join"):
        assert table.choose_input("y") == "Date"
