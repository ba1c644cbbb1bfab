"""Text files: encodings, separators, quotes, and what surrounds the table."""

import gzip

import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files import delimited
from wc_bayes.files.reader import read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")

CLEAN = {"x": [1.5, 3], "y": [2, 4.25]}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options).to_dict("list")

    return write_and_read


SAME = {
    "commas": "x,y\n1.5,2\n3,4.25\n",
    "tabs": "x\ty\n1.5\t2\n3\t4.25\n",
    "semicolons": "x;y\n1,5;2\n3;4,25\n",
    "pipes": "x|y\n1.5|2\n3|4.25\n",
    "spaces": "   x     y\n 1.5 \t   2\n   3  4.25  \n",
    "spaces and decimal commas": "x y\n1,5 2\n3 4,25\n",
    "quoted decimal commas": '"x","y"\n"1,5","2"\n"3","4,25"\n',
    "declared separator": "sep=:\nx:y\n1.5:2\n3:4.25\n",
    "padded": "x , y\n1.5 , 2\n3 , 4.25\n",
    "CRLF": "x,y\r\n1.5,2\r\n3,4.25\r\n",
    "CR": "x,y\r1.5,2\r3,4.25\r",
    "no last line break": "x,y\n1.5,2\n3,4.25",
    "Ctrl-Z": "x,y\n1.5,2\n3,4.25\n\x1a",
    "title": "Results, 2024\n\nx,y\n1.5,2\n3,4.25\n",
    "padded title": "Results;\nx;y\n1,5;2\n3;4,25\n",
    "preamble": "Site,Oslo\nHeight,12\n\nx,y\n1.5,2\n3,4.25\n",
    "commented header": "# made by a logger\n# x y\n1.5 2\n3 4.25\n",
    "empty rows": "\n\nx,y\n\n1.5,2\n,\n3,4.25\n,\n\n",
    "empty columns": ",x,,y,,\n,1.5,,2,,\n,3,,4.25,,\n",
    "trailing separator": "x,y\n1.5,2,\n3,4.25,\n",
    "quoted, with a trailing separator": '"x","y"\n"1.5","2",\n"3","4.25",\n',
}


@pytest.mark.parametrize("form", SAME)
def test_forms_that_change_nothing(read, form):
    assert read(SAME[form]) == CLEAN


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("x,y\n(s),m/s\n1.5,2\n3,4.25\n", "row 2 was taken for the columns' units"),
        ("x,y\n1.5,2\n3,4.25\nTotal,6.25\n\nSource: us\n", r"row 4 \('Total'\) and the 1 after it"),
        ("x,y\n1.5,2\n# paused, then resumed, at noon\n3,4.25\n", "skipped as comments"),
        ("x y\n1.5 2\n# paused\n3 4.25\n", "skipped as comments"),
        ('"x" "y"\n"1" 1.5 2\n"2" 3 4.25\n', "taken for row names"),
        ('"x","y"\n"1",1.5,2\n"2",3,4.25\n', "taken for row names"),
        ('"x";"y"\n"1";1,5;2\n"2";3;4,25\n', "taken for row names"),
    ],
)
def test_what_is_skipped_is_reported(read, text, warning):
    with pytest.warns(DataWarning, match=warning):
        assert read(text, columns=["x", "y"]) == CLEAN


def test_decimal_commas_beside_quoted_names_are_not_taken_for_separators(read):
    assert read('"site" "y"\n"a" 1,5\n"b" 4,25\n') == {"site": ["a", "b"], "y": [1.5, 4.25]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(read, encoding):
    assert read("Größe,site\n1,Zürich\n".encode(encoding)) == {"Größe": [1], "site": ["Zürich"]}


@pytest.mark.parametrize(
    ("encoding", "name", "level"),
    [
        ("cp1252", "Température °C", "Besançon"),
        ("cp1251", "Температура воздуха", "Нижний Новгород"),
        ("cp932", "気温の平均", "東京都のデータ"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(read, encoding, name, level):
    content, expected = f"{name};site\n1,5;{level}\n".encode(encoding), {name: [1.5], "site": [level]}
    with pytest.warns(DataWarning, match=f"read as {encoding}.*--encoding"):
        assert read(content) == expected
    assert read(content, encoding=encoding) == expected


def test_a_stray_nul_in_text_does_not_refuse_the_file(read):
    assert read("x,y,note\n1.5,2,a\0\n3,4.25,b\n", columns=["x", "y"]) == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("weight, kg\n1\n2\n", {"weight, kg": [1, 2]}),
        ("x,2020\n1,5\n2,25\n", {"x": [1, 2], "2020": [5, 25]}),
        ("Time (s)  Speed (m/s)\n1  2\n3  4\n", {"Time (s)": [1, 3], "Speed (m/s)": [2, 4]}),
        ('x,note\n1,"a, ""b""\nc"\n2,5" pipe\n', {"x": [1, 2], "note": ['a, "b"\nc', '5" pipe']}),
        ("kind,y\n# 1,2\n# 2,3\nother,4\n", {"kind": ["# 1", "# 2", "other"], "y": [2, 3, 4]}),
    ],
)
def test_cells_are_split_where_the_header_says(read, text, expected):
    assert read(text) == expected


def test_no_header(read):
    with pytest.warns(DataWarning, match="no header"):
        assert read("1,2\n3,4\n") == {"column1": [1, 3], "column2": [2, 4]}
    assert read("1,2\n3,4\n", header_row=1) == {"1": [3], "2": [4]}


def test_a_title_taken_for_the_header_names_the_option(read):
    with pytest.raises(ValueError, match="--header-row 2"):
        read("Doses\nx\n1\n2\n")
    assert read("Doses\nx\n1\n2\n", header_row=2) == {"x": [1, 2]}


def test_a_short_row_is_reported(read):
    with pytest.warns(DataWarning, match="row 3 has 1 cell"):
        assert read("x,y\n1,2\n3\n5,6\n", columns="x") == {"x": [1, 3, 5]}


def test_quoted_line_breaks_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 97)
    path = tmp_path / "notes.csv"
    path.write_text("x,note\n" + "".join(f'{i},"one\n7,two"\n' for i in range(60)))
    frame = read_table(path)
    assert frame.to_dict("list") == {"x": list(range(60)), "note": ["one\n7,two"] * 60}
    assert frame.index.tolist() == list(range(2, 122, 2))


REFUSED = {
    "the file is empty": "\n,,\n",
    "no rows of data": "x,y\n",
    "row 3 has 3 cells where the table has 2": "x,y\n1,2\n3,4,5\n6,7\n",
    "row 3 has 2 cells where the table has 3": "x y z\n1 2 3\n4 6\n7 8 9\n",
    "row 3 opens a quote": 'x,y\n1,a\n2,"b\n3,c\n',
    "cut short": "x,y\n1,2\n".encode("utf-16")[:-1],
    "gzip": gzip.compress(b"x,y\n1,2\n"),
    "old or password-protected Excel": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "not CSV, text, xlsx or Parquet": bytes(range(256)),
    "longer than the limit": "x" * delimited.MAX_LINE_CHARACTERS,
    "more than the limit of 16,384": "1;" * 17_000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])
