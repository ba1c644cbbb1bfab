"""Parquet files."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from wc_bayes.errors import DataWarning
from wc_bayes.files import parquet, reader
from wc_bayes.files.output import refuse_overwrite
from wc_bayes.files.reader import open_table, read_table
from wc_bayes.files.unpacking import page_sizes

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def save(tmp_path):
    def write(**columns):
        pd.DataFrame(columns).to_parquet(tmp_path / "table.parquet")
        return tmp_path / "table.parquet"

    return write


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ([2**40], 2.0**40),
        ([Decimal("1.234")], 1.234),
        (["1,5"], 1.5),
        ([pd.Timedelta(minutes=2)], 120),
        ([True], "True"),
        (pd.Categorical(["7"]), "7"),
        ([datetime.date(2024, 1, 31)], pd.Timestamp("2024-01-31")),
        ([pd.Timestamp("2024-01-31 12:00+01:00").as_unit("ns")], pd.Timestamp("2024-01-31 11:00")),
        (pd.PeriodIndex(["2024Q2"], freq="Q"), pd.Timestamp("2024-04-01")),
    ],
)
def test_types(save, stored, expected):
    assert read_table(save(value=stored, nested=[[1, 2]])).to_dict("list") == {"value": [expected]}


def test_nulls_and_a_code_in_single_precision(save):
    path = save(x=pd.array([1, None], "Int64"), y=np.float32([-99.9, 0.5]))
    assert_array_equal(read_table(path, missing=-99.9), [[1, np.nan], [np.nan, 0.5]])


def test_streaming(save, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 4)
    with open_table(save(x=np.arange(10))) as table:
        chunks = list(table.chunks(["x"]))
        assert table.position == table.size
    assert list(map(len, chunks)) == [4, 4, 2]
    assert pd.concat(chunks)["x"].to_dict() == {row: row - 1 for row in range(1, 11)}


def test_a_file_cut_short(save):
    path = save(x=[1, 2])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged, cut short"):
        read_table(path)


def test_a_named_range_is_a_column_in_every_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 2)
    pd.DataFrame({"y": range(5)}, pd.RangeIndex(50, 0, -10, name="depth")).to_parquet(tmp_path / "t")
    assert read_table(tmp_path / "t", "depth")["depth"].tolist() == [50, 40, 30, 20, 10]


def test_a_folder_is_one_table(tmp_path):
    for at in range(12):
        (tmp_path / f"site={at // 6}%20a").mkdir(exist_ok=True)
        pd.DataFrame({"x": [at], "y": [at or None]}).to_parquet(tmp_path / f"site={at // 6}%20a/part.{at}.parquet")
    (tmp_path / "_SUCCESS").touch()
    frame = read_table(tmp_path).fillna(0)
    assert frame.to_dict("list") == {"x": [*range(12)], "y": [*range(12)], "site": ["0 a"] * 6 + ["1 a"] * 6}
    assert frame.index.tolist() == list(range(1, 13))
    with pytest.raises(ValueError, match="would overwrite the input"):
        refuse_overwrite(tmp_path / "site=0%20a/part.1.parquet", tmp_path)
    (tmp_path / "more.csv").write_text("x\n1\n")
    with pytest.warns(DataWarning, match="and not 'more.csv'"):
        read_table(tmp_path)


@pytest.mark.parametrize("other", [{"z": [1]}, {"x": ["one"]}])
def test_a_folder_of_different_tables_is_refused(tmp_path, other):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame(other).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match="'b.parquet' differs from the folder's other Parquet files in 'x'"):
        read_table(tmp_path)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_page_sizes_add_up_to_what_an_honest_file_declares(tmp_path, version):
    table = pd.DataFrame({"x": np.arange(50_000.0), "site": np.resize(["a", "b"], 50_000)})
    table.to_parquet(tmp_path / "t", data_page_size=10_000, data_page_version=version, write_page_checksum=True)
    group = pyarrow.parquet.read_metadata(tmp_path / "t").row_group(0)
    with (tmp_path / "t").open("rb") as file:
        for chunk in map(group.column, range(2)):
            sizes = list(page_sizes(file, chunk))
            assert 0 < chunk.total_uncompressed_size - sum(sizes) < 100 * len(sizes)


@pytest.mark.parametrize("repeats", [True, False])
def test_a_small_file_cannot_unpack_to_much(tmp_path, monkeypatch, repeats):
    monkeypatch.setattr(parquet, "MAX_UNPACKED_BYTES", 10**6)
    table = pd.DataFrame({"x": 1, "note": ["a" * 10_000] * 500})
    table.to_parquet(tmp_path / "t", compression="zstd", use_dictionary=repeats)
    with pytest.raises(ValueError, match="'note' of the Parquet file unpacks to 5,00"):
        read_table(tmp_path / "t")
    assert len(read_table(tmp_path / "t", "x")) == 500


def test_a_small_file_cannot_fill_memory_with_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_READ_BYTES", 10**6)
    pd.DataFrame({"x": np.ones(10**6)}).to_parquet(tmp_path / "t", compression="zstd", write_statistics=False)
    with pytest.raises(ValueError, match="more than 1000 times its size"):
        read_table(tmp_path / "t")
