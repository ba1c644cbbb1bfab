"""The reader's front: sources, names, kinds of column, missing values and streaming."""

import argparse
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wc_bayes.errors import DataWarning
from wc_bayes.files import delimited
from wc_bayes.files.missing import suspected_missing_code
from wc_bayes.files.options import ReadOptions, add_read_arguments
from wc_bayes.files.reader import open_table, read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def save(tmp_path):
    def write(text):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode())
        return path

    return write


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("x;y\n1,5;2\n".encode("utf-16"))))
    with open_table("-") as table:
        assert table.read(["x"])["x"].tolist() == [1.5]
        assert table.read(["y"])["y"].tolist() == [2]


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read_table(tmp_path)


def test_names_match_apart_from_case_and_spaces(save):
    frame = read_table(save(" Air  Temp ,RH\n1,2\n"), ["rh", "airtemp"])
    assert frame.to_dict("list") == {"RH": [2], "Air Temp": [1]}


@pytest.mark.parametrize(
    ("header", "name", "message"),
    [
        ("temperature,rain", "temprature", "nearest names are 'temperature'$"),
        ("a,b", "wind", "the columns are 'a', 'b'"),
        ("Rain,RAIN", "rain", "could be any of 'Rain', 'RAIN'"),
        ("rain,rain", "rain", r"'rain \([12]\)', 'rain \([12]\)'"),
    ],
)
def test_a_name_that_is_not_one_column_gets_the_choices(save, header, name, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(f"{header}\n1,2\n"), name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dose,site,y\n1,a,2\n", "dose"),
        (",dose,y\n0,1,2\n", "dose"),
        ("dose,empty,y\n1,,2\n", "dose"),
        ("when,dose,y\n2024-01-31,1,2\n", "when"),
        ("Year,dose,y\n2024,1,2\n", "Year"),
    ],
)
def test_the_obvious_input(save, text, expected):
    with open_table(save(text)) as table:
        assert table.choose_input("Y") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b,y\n1,2,3\n", "--input with one of 'a', 'b'"), ("site,y\na,1\n", "no column of numbers or dates")],
)
def test_no_obvious_input(save, text, message):
    with open_table(save(text)) as table, pytest.raises(ValueError, match=message):
        table.choose_input("y")


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "null", "None", "-", "?", ".", "#DIV/0!"])
def test_a_missing_value_keeps_its_row(save, word):
    frame = read_table(save(f"x,y,date\n1,2,2024-01-31\n3,{word},{word}\n5,6,2024-02-01\n"))
    assert_array_equal(frame["y"], [2, np.nan, 6])
    assert frame["date"].isna().tolist() == [False, True, False]
    assert frame.index.tolist() == [2, 3, 4]


def test_none_is_a_level_among_categories(save):
    frame = read_table(save("x,dose\n1,None\n2, high \n3,NA\n"))
    assert frame["dose"].fillna("<missing>").tolist() == ["None", "high", "<missing>"]


def test_a_declared_code_matches_every_spelling_of_its_number(save):
    frame = read_table(save("x;y\n1;-200\n2;-200,0\n3;broken\n4;2,5\n"), missing=[-200, "Broken"])
    assert_array_equal(frame["y"], [np.nan, np.nan, np.nan, 2.5])


def test_an_undeclared_code_is_named_and_kept(save):
    with pytest.warns(DataWarning, match="'y': -200 looks like a missing code; if so, give --missing=-200"):
        frame = read_table(save("y\n5\n-200\n6\n7\n-200\n9\n"))
    assert frame["y"].min() == -200


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([1, 2, 3, 4, 9999], 9999),
        ([0.1, 0.2, 0.3, 0.4, -99.9, -99.9], -99.9),
        ([96, 97, 98, 95, 99, 99], None),
        ([-1, -1, 0, 1, 2, 3], None),
        ([-200, -100, 0, 100, 200], None),
        ([np.nan], None),
    ],
)
def test_suspected_missing_code(values, code):
    assert suspected_missing_code(np.array(values)) == code


def test_a_stray_word_is_named_with_its_row(save):
    path = save("x,y\n1,2\n\n2,about 3\n3,4\n")
    with pytest.raises(ValueError, match="'y': 'about 3' in row 4 is not a number.*--missing.*--categorical"):
        read_table(path)
    assert read_table(path, "x")["x"].tolist() == [1, 2, 3]
    assert read_table(path, categorical="y")["y"].tolist() == ["2", "about 3", "4"]


def test_a_frequent_remark_does_not_make_categories(save):
    with pytest.raises(ValueError, match="'<LOD' in row 22 is not a number, nor are 29 later cells"):
        read_table(save("x,y\n" + "".join(f"{i},{i if i < 20 else '<LOD'}\n" for i in range(50))))


def test_kinds_can_be_fixed(save):
    with open_table(save("year,code\n2020,007\n2021,010\n")) as table:
        frame = table.read(["year", "code"], kinds={"YEAR": "date", "code": "category"})
        assert frame["year"].tolist() == [pd.Timestamp("2020"), pd.Timestamp("2021")]
        assert frame["code"].tolist() == ["007", "010"]
        assert table.read(["code"])["code"].tolist() == [7, 10]
        with pytest.raises(ValueError, match="kind is one of"):
            table.read(["year"], kinds={"year": "integer"})


def test_chunks_are_bounded_and_the_last_row_decides_for_all(save, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1000)
    path = save("date;y\n" + "01/02/2024;1.250\n" * 600 + "01/13/2024;2,5\n")
    with open_table(path) as table:
        chunks, positions = zip(*((chunk, table.position) for chunk in table.chunks(["date", "y"])), strict=True)
        assert list(positions) == sorted(positions)
        assert positions[0] < positions[-1] == table.size
    assert max(map(len, chunks)) < 130
    frame = pd.concat(chunks)
    assert frame.index.tolist() == list(range(2, 603))
    assert frame["y"].tolist() == [1250] * 600 + [2.5]
    assert frame["date"].iloc[0] == pd.Timestamp("2024-01-02")


def test_options_from_the_command_line():
    parser = argparse.ArgumentParser()
    add_read_arguments(parser)
    assert ReadOptions.from_arguments(parser.parse_args([])) == ReadOptions()
    given = parser.parse_args(["--missing", "-200", "--missing", "x", "--separator", "tab", "--decimal", "comma"])
    assert ReadOptions.from_arguments(given) == ReadOptions(("-200", "x"), separator="\t", decimal=",")


@pytest.mark.parametrize(
    ("name", "value"),
    [("separator", "::"), ("decimal", ";"), ("date_order", "dym"), ("header_row", -1), ("encoding", "ansi9")],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match="--" + name.replace("_", "-")):
        ReadOptions(**{name: value})


def test_reading_imports_no_modelling_library():
    code = (
        "import sys, wc_bayes.files.examples, wc_bayes.files.workbook;"
        "assert not {'jax', 'arviz', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
