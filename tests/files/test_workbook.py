"""xlsx workbooks."""

import datetime
import re
import zipfile
import zlib

import openpyxl
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files import workbook
from wc_bayes.files.reader import open_table, read_table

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


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return members[name]


def test_a_merged_title_is_not_a_header_and_an_empty_cell_stays_empty(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Trial"], ["x", "y", "site"], [1, 5, "a"], [2, 6], [3, 7], [4, 8, "b"], ["Total", "=SUM(B3:B6)"]]:
        book.active.append(row)
    for cells in ("A1:C1", "C3:C4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(DataWarning, match="as totals"):
        frame = read_table(tmp_path / "book.xlsx")
    assert frame.fillna("").to_dict("list") == {"x": [1, 2, 3, 4], "y": [5, 6, 7, 8], "site": ["a", "a", "", "b"]}


def test_formulas_with_values_with_zeros_and_with_none(save):
    def with_values(value):
        path = save(Data=[["x", "y"], [1, "=A2*2"], [2, "=A3"]])
        rewrite(path, "xl/worksheets/sheet1.xml", lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, xml))
        return read_table(path)["y"].tolist()

    assert with_values(2) == [2, 2]
    with pytest.warns(DataWarning, match="'y' holds formulas that all give 0"):
        with_values(0)
    with pytest.raises(ValueError, match="formulas with no stored values"):
        read_table(save(Data=[["x", "y"], ["=1", "=2"]]))


def test_times_that_run_past_a_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["clock", "span"])
    for row, days in enumerate([0.5, 1.25, 2.5], 2):
        for column, form in enumerate(["h:mm:ss", "[h]:mm:ss"], 1):
            book.active.cell(row, column, days).number_format = form
    book.save(tmp_path / "book.xlsx")
    spans = [datetime.timedelta(hours=hours) for hours in (12, 30, 60)]
    with open_table(tmp_path / "book.xlsx") as table:
        assert table.read(["clock", "span"]).to_dict("list") == {"clock": spans, "span": [43_200, 108_000, 216_000]}
        assert table.read(["span"], kinds={"span": "duration"})["span"].tolist() == spans


def test_a_small_file_cannot_unpack_to_much(save):
    path = save(Data=ROWS)
    rewrite(path, "xl/worksheets/sheet1.xml", lambda xml: xml + b" " * 2**25)
    with pytest.raises(ValueError, match="unpacks to more than 16,777,216 bytes"):
        read_table(path)


def test_a_member_that_understates_its_size_is_not_unpacked(save):
    path = save(Data=ROWS)
    honest = rewrite(path, "xl/styles.xml", lambda xml: xml)
    whole = rewrite(path, "xl/styles.xml", lambda xml: xml + b" " * 2**25)
    content = path.read_bytes()
    for measure in (len, zlib.crc32):
        content = content.replace(*(measure(xml).to_bytes(4, "little") for xml in (whole, honest)))
    path.write_bytes(content)
    with zipfile.ZipFile(path) as archive:
        assert archive.read("xl/styles.xml") == honest
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)
