"""Parquet files."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wc_bayes.files import parquet
from wc_bayes.files.reader import open_table, read_table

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
