"""Chunks, streamed files and Dask partitions give the answer of one table in memory."""

import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wc_bayes import WeightCaster, load
from wc_bayes.cli import main
from wc_bayes.files import delimited
from wc_bayes.tables import survey

GRID = pd.DataFrame({"x": np.linspace(-5, 15, 9)})


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, 60_000)
    return pd.DataFrame({"x": x, "y": np.sqrt(x + 1) + generator.normal(0, 0.3, len(x))})


@pytest.fixture(scope="module")
def in_memory(table):
    return WeightCaster().fit(table[["x"]], table["y"])


def assert_same(model, expected):
    assert model._fitted.n_rows == expected._fitted.n_rows
    pd.testing.assert_frame_equal(model.predict_frame(GRID), expected.predict_frame(GRID), rtol=1e-4)


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(cut=st.integers(0, 50_000), distinct=st.sampled_from([30, 15_000, 10**9]))
def test_the_survey_ignores_order_and_chunks(cut, distinct):
    rows = np.random.default_rng(0).integers(distinct, size=(50_000, 1)).astype(float)
    first, second = (survey.Survey.of(part, 0) for part in np.split(rows[::-1], [cut]))
    sample, weight = first.merge(second).sample()
    np.testing.assert_array_equal(sample, survey.Survey.of(rows, 0).sample()[0])
    values, counts = np.unique(rows, return_counts=True)
    np.testing.assert_array_equal(weight, counts[np.searchsorted(values, sample[:, 0])])


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_cli_streams_files(table, in_memory, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2**18)
    getattr(table, f"to_{kind}")(tmp_path / "data", index=False)
    assert main(["fit", str(tmp_path / "data"), "--target", "y", "--out", str(tmp_path / "m.npz")]) == 0
    assert_same(load(tmp_path / "m.npz"), in_memory)


def test_quantiles_take_bounded_memory(smooth_model):
    peaks = []
    for rows in (50_000, 150_000):
        tracemalloc.start()
        smooth_model.predict_quantiles(np.linspace(10, 20, rows)[:, None], [0.9])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 100_000 * 400


def test_dask_equals_memory_even_when_a_worker_dies(table, in_memory, tmp_path):
    dataframe, distributed = pytest.importorskip("dask.dataframe"), pytest.importorskip("distributed")
    marker, home = tmp_path / "killed", os.getpid()

    def partition(at):
        assert os.getpid() != home, "the rows must stay on the workers"
        if at == 7 and not marker.exists():
            marker.touch()
            os._exit(1)
        return table.iloc[at * 5000 : (at + 1) * 5000]

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        frame = dataframe.from_map(partition, range(12), meta=table.iloc[:0])
        assert_same(WeightCaster().fit(frame[["x"]], frame["y"]), in_memory)
        assert marker.exists()
        with pytest.raises(ValueError, match="cannot take a Dask"):
            WeightCaster(recurrence="matrix", base_model="mlp").fit(frame[["x"]], frame["y"])


@pytest.mark.parametrize("recurrence", ["modal", "matrix"])
def test_dask_with_categories_and_no_client(table, recurrence):
    dataframe = pytest.importorskip("dask.dataframe")
    table = table[:12_000].assign(site=np.repeat(["a", "b", "c"], 4000))
    frame, grid = dataframe.from_pandas(table, npartitions=5), GRID.assign(site="b")[2:7]
    models = [WeightCaster(recurrence=recurrence).fit(rows[["x", "site"]], rows["y"]) for rows in (frame, table)]
    np.testing.assert_allclose(*(model.predict(grid) for model in models), rtol=1e-2)
