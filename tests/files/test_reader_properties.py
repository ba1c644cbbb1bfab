"""However a table is saved, the reader gives its values or names an option; whatever the bytes, no traceback."""

import csv
import datetime
import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from wc_bayes.errors import DataWarning
from wc_bayes.files import delimited
from wc_bayes.files.reader import read_table

seeded = settings(
    max_examples=120, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

DATE_ORDERS = {"%Y-%m-%d": None, "%d %b %Y": None, "%d.%m.%Y": "dmy", "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy"}
ROW = st.tuples(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
    st.integers(-(10**7), 10**7),
    st.none() | st.integers(-(10**7), 10**7),
    st.sampled_from(["Oslo", "Le Mans", "Zürich", "a, b; c", '5" pipe', "two\nlines"]),
)
PIECES = [
    *',,;;\t |""\n\n\n\r#.-%$()é\0\ufeff',
    "1",
    "23",
    "456",
    "x",
    "NA",
    "e9",
    "1/2/2024",
    "Total",
    "sep=",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", DataWarning)
        return read_table(path, **options), [str(warning.message) for warning in caught]


@seeded
@given(
    rows=st.lists(ROW, min_size=1, max_size=12),
    order=st.permutations(range(4)),
    places=st.tuples(st.integers(0, 4), st.integers(0, 4)),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]),
    date_spelling=st.sampled_from(list(DATE_ORDERS)),
    missing=st.sampled_from(["", "NA", "n/a", "-"]),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from(["", "Results\n", "Export of 2024, draft; v2\n\n", "# logger 7\n"]),
    gaps=st.booleans(),
    block=st.sampled_from([64, 2**22]),
)
def test_no_silent_misread(
    path,
    rows,
    order,
    places,
    marks,
    date_spelling,
    missing,
    separator,
    quoting,
    newline,
    encoding,
    title,
    gaps,
    block,
):
    # Between commas, 1.000 with no decimal comma anywhere is one, by the convention of CSV itself.
    assume(not (separator == "," and marks == (",", ".") and 0 in places))
    expected = pd.DataFrame(rows, columns=["day", "x", "y", "site"]).astype({"day": "M8[us]", "x": float, "y": float})
    expected[["x", "y"]] /= 10.0 ** np.array(places)
    cells = expected.assign(day=expected["day"].dt.strftime(date_spelling))
    for name, digits in zip("xy", places, strict=True):
        spelt = [missing if np.isnan(value) else f"{value:,.{digits}f}" for value in expected[name]]
        cells[name] = [cell.translate({ord("."): marks[0], ord(","): marks[1]}) for cell in spelt]
    expected, cells = expected.iloc[:, order], cells.iloc[:, order]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    for row in [list(cells), *cells.to_numpy().tolist()]:
        writer.writerows([[*row, ""], []] if gaps else [row])
    path.write_text(title + text.getvalue(), encoding=encoding, newline=newline)

    with mock.patch.object(delimited, "BLOCK_CHARACTERS", block):
        try:
            frame, _ = read(path)
        except ValueError as error:
            assert "give --decimal" in str(error) or "give --date-order" in str(error)
            frame, _ = read(path, decimal=marks[0], date_order=DATE_ORDERS[date_spelling])
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_exact=True)


@seeded
@given(
    content=st.binary(max_size=40)
    | st.lists(st.sampled_from(PIECES), min_size=5, max_size=40).map("".join).map(str.encode),
    start=st.sampled_from([b"", b"x,y\n1,2\n", b"x y\n1 2\n"]),
    header_row=st.sampled_from([None, None, 0, 1, 2]),
)
def test_no_traceback(path, content, start, header_row):
    path.write_bytes(start + content)
    try:
        frame, messages = read(path, header_row=header_row)
    except ValueError as error:
        # Raised on purpose, not passed on from a library.
        assert type(error).__module__ in ("builtins", delimited.__name__)
        messages = [str(error)]
        assert messages[0].startswith(("the file ", "column ", "row ", "--"))
    else:
        assert len(frame) and frame.index.is_unique and frame.index.is_monotonic_increasing
    assert not any("\n" in message for message in messages)
