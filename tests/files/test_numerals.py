"""Spellings of numbers, and the choice of a decimal mark."""

import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files.reader import read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def read(tmp_path):
    def read_column(cells, *, beside="1", separator=";", **options):
        path = tmp_path / "table.csv"
        rows = [("x", "y"), *((beside, cell) for cell in cells)]
        path.write_bytes("".join(f'"{x}"{separator}"{y}"\n' for x, y in rows).encode())
        return read_table(path, "y", **options)["y"].tolist()

    return read_column


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,123", 0.123),
        ("1,5E-09", 1.5e-9),
        ("+.5", 0.5),
        ("−2.5", -2.5),
        ("(2.5)", -2.5),
        ("2.5-", -2.5),
        ("-$1,200.50", -1200.5),
        ("($5)", -5),
        ("$ (5)", -5),
        ("-2,5 €", -2.5),
        ("12.5%", 12.5),
        ("１２.５", 12.5),
        ("-Inf", float("-inf")),
        ("1700000000.123456", 1700000000.123456),
        ("0.30000000000000004", 0.1 + 0.2),
    ],
)
def test_spellings(read, cell, value):
    assert read([cell]) == [value]


@pytest.mark.parametrize("cell", ["5$5", "1%5", "$5%", "10²", "1,23,4", "1 2", "0x10", "1_000", "<5", "5 kg"])
def test_near_misses_are_not_numbers(read, cell):
    with pytest.raises(ValueError, match="in row 3 is not a number"):
        read(["1", cell, "2"])


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_two_readings_need_the_option(read, cell, point, comma):
    with pytest.raises(ValueError, match=f"'{cell}' in row 2 could have.*--decimal"):
        read([cell])
    assert read([cell], decimal="point") == [point]
    assert read([cell], decimal="comma") == [comma]


def test_the_column_or_its_neighbours_settle_the_mark(read):
    assert read(["1.234", "2,5"]) == [1234, 2.5]
    assert read(["1,234"], beside="0,5") == [1.234]
    assert read(["1.234"], beside="0.5") == [1.234]
    assert read(["1.234"], separator=",") == [1.234]
    assert read(["1,234"], beside="0.5", separator=",") == [1234]


@pytest.mark.parametrize(("cell", "beside"), [("1.234", "0,5"), ("1,234", "0.5")])
def test_thousands_on_a_neighbours_word_are_reported(read, cell, beside):
    with pytest.warns(DataWarning, match="was read as thousands.*--decimal"):
        assert read([cell], beside=beside) == [1234]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["1.5", "2,5"], {}, "mixes decimal marks: '1.5' in row 2 and '2,5' in row 3"),
        (["$1", "€2"], {}, "mixes units"),
        (["0.5", "50%"], {}, "mixes units"),
        (["1.5"], {"decimal": ","}, "'1.5' in row 2 is not a number with --decimal"),
    ],
)
def test_contradictions_are_refused(read, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(cells, **options)
