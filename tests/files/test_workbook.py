"""xlsx workbooks."""

import datetime
import zipfile

import openpyxl
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files import workbook
from wc_bayes.files.reader import read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")

ROWS = [["x", "y"], [1, 1.234], [2, 2.345]]


@pytest.fixture
def save(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_a_table_among_titles_and_empty_cells(save):
    days = [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 3, 4, 12, 30)]
    rows = [
        ["Report"],
        [],
        [None, "day", "y", "site"],
        [None, days[0], 1e-9, "a"],
        [],
        [None, days[1], 2, "b"],
    ]
    frame = read_table(save(Data=rows))
    assert frame.to_dict("list") == {"day": days, "y": [1e-9, 2], "site": ["a", "b"]}
    assert frame.index.tolist() == [4, 6]


def test_stored_numbers_beside_numbers_typed_as_text(save):
    assert read_table(save(Data=[*ROWS, [3, "4,5"]]))["y"].tolist() == [1.234, 2.345, 4.5]
    assert read_table(save(Data=ROWS), decimal="comma")["y"].tolist() == [1.234, 2.345]


def test_choice_of_sheet(save):
    path = save(Notes=[["Exported by hand"], ["Ask Kim"]], First=ROWS, Second=[["y"], [7]])
    with pytest.warns(DataWarning, match="read the sheet 'First'; for 'Notes', 'Second', give --sheet"):
        assert read_table(path)["y"].tolist() == [1.234, 2.345]
    for sheet in ("second", "3", 3):
        assert read_table(path, sheet=sheet)["y"].tolist() == [7]
    with pytest.raises(ValueError, match="--sheet: no sheet 'Secnd'; the nearest names are 'Second'"):
        read_table(path, sheet="Secnd")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_UNPACKED_BYTES", "unpacks to more than 2 bytes"),
        ("MAX_CELLS", "2 cells"),
        ("MAX_ROWS", "2 rows"),
    ],
)
def test_limits(save, monkeypatch, limit, message):
    monkeypatch.setattr(workbook, limit, 2)
    with pytest.raises(ValueError, match=message):
        read_table(save(Data=ROWS))


def test_files_that_are_not_whole_workbooks(save):
    path = save(Data=ROWS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_table(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", "x\n1\n")
    with pytest.raises(ValueError, match="zip archive but not an xlsx workbook"):
        read_table(path)
    path.write_text("x\n1\n")
    with pytest.raises(ValueError, match="--sheet was given"):
        read_table(path, sheet=1)
