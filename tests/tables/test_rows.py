"""Which rows a fit sees: error bars, positions, far outliers and many levels."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning
from wc_bayes.files.reader import open_table
from wc_bayes.tables import sources
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.sources import Streamed, source_of

TABLE = pd.DataFrame(
    {"x": [1.0, 2, np.nan, 4, 5, 6], "y": [3.0, 1, 4, 1, 5, 9], "sd": [0.1, 0.2, 0.3, 0.4, np.nan, 0.6]}
)


def surveyed(x, y, sigma=None):
    return survey_rows(source_of(x, y, classes=False, sigma=sigma), classes=False)


@pytest.mark.parametrize("source", ["series", "array", "file", "dask"])
def test_error_bars_end_each_row_and_positions_count_dropped_rows(source, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "CHUNK_ROWS", 2)
    table = pytest.importorskip("dask.dataframe").from_pandas(TABLE, npartitions=3) if source == "dask" else TABLE
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(DataWarning, match="dropped 2 of 6"), open_table(tmp_path / "t.csv") as file:
        if source == "file":
            rows = surveyed(Streamed(file, ["x"], ["y"], sigma="sd"), None)
        else:
            rows = surveyed(table[["x"]], table["y"], table["sd"].to_numpy() if source == "array" else table["sd"])
    assert rows.has_sigma and rows.encoder.targets.names == ["y"]
    np.testing.assert_array_equal(rows.survey.ordered, TABLE.dropna())
    assert rows.survey.positions.tolist() == [0, 1, 3, 5]


def test_one_error_bar_serves_every_row():
    rows = surveyed([[1], [2], [3]], [4, 5, 6], 0.5)
    assert rows.survey.ordered.tolist() == [[1, 4, 0.5], [2, 5, 0.5], [3, 6, 0.5]]
    assert not rows.encoder.targets.named and not surveyed([[1], [2], [3]], [4, 5, 6]).has_sigma


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ([1, 0, 1], "holds 0 in row 1, and an error bar must be above zero"),
        ([1, 1, -2], "holds -2 in row 2"),
        ([1, np.inf, 1], "infinity in row 1"),
        ([1, 1], "X has 3 rows, but sigma has 2"),
        (np.ones((3, 2)), "sigma has 2 columns"),
        ("sd", "not a column's name"),
    ],
)
def test_bad_error_bars_are_refused(sigma, message):
    with pytest.raises(ValueError, match=message):
        surveyed([[1], [2], [3]], [4, 5, 6], sigma)


@pytest.mark.parametrize(
    "x",
    [
        100.0 ** np.arange(-3, 4),
        np.append(0, 100.0 ** np.arange(7)),
        np.append(np.geomspace(1e5, 1e9, 40), 1e11),
        np.exp(np.random.default_rng(0).normal(0, 4, 50)),
    ],
)
def test_values_spread_by_factors_are_all_kept(x):
    assert surveyed(x[:, None], np.arange(len(x))).survey.n_rows == len(x)


@pytest.mark.parametrize("count", [8, 30, 1000])
def test_a_lone_far_value_is_dropped(count):
    for seed in range(20):
        x = np.append(np.random.default_rng(seed).uniform(0, 10, count), 1e6)
        with pytest.warns(DataWarning, match="far from all the others"):
            assert surveyed(x[:, None], np.arange(len(x))).survey.positions.tolist() == list(range(count))


def test_ten_thousand_levels_are_the_limit():
    table = pd.DataFrame({"x": np.arange(10_001.0), "unit": [f"u{at:05}" for at in range(10_001)]})
    assert surveyed(table[:-1], table["x"][:-1]).survey.ordered[:, 1].tolist() == list(range(10_000))
    with pytest.raises(ValueError, match="the limit is 10000"):
        surveyed(table, table["x"])


def test_a_level_is_the_same_however_its_accents_are_encoded():
    inputs = surveyed(pd.DataFrame({"x": [1, 2, 3], "site": ["Bern", "Z\u00fcrich", "Bern"]}), [4, 5, 6]).encoder.inputs
    assert inputs.columns[1].encode(pd.Series(["Zu\u0308rich"])).tolist() == [1]
