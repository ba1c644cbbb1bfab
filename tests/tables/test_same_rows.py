"""Every source gives the columns and the rows that the same table gives in memory."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wc_bayes import read_table
from wc_bayes.files.reader import open_table
from wc_bayes.tables.columns import as_frame
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.sources import Streamed, in_memory, source_of

dataframe = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

ROWS = 60
DAYS = pd.Series(pd.date_range("2024-03-01", periods=ROWS, freq="25h"))
INPUTS = {
    "numbers": np.arange(ROWS) / 8,
    "decimal commas": [f"{at},5" for at in range(ROWS)],
    "dates": DAYS,
    "day first, as only late rows show": DAYS.dt.strftime("%d/%m/%Y %H:%M"),
    "zoned": DAYS.dt.tz_localize("UTC").dt.tz_convert("America/Denver"),
    "offsets": DAYS.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").astype(str),
    "durations": [f"{at}:30:00" for at in range(ROWS)],
}
STEPS = {
    "plain": lambda frame: frame,
    "shuffle": lambda frame: frame.shuffle("site"),
    "merge": lambda frame: frame.merge(
        dataframe.from_pandas(pd.DataFrame({"key": range(7), "more": 1}), npartitions=3), on="key", broadcast=False
    ),
    "index": lambda frame: frame.set_index("key"),
    "empty parts": lambda frame: dataframe.concat([frame[frame["key"] < 0], frame]),
}


def surveyed(x, y=None, sigma=None):
    rows = survey_rows(source_of(x, y, classes=False, sigma=sigma), classes=False)
    return rows.encoder, rows.survey.dropped, rows.survey.sample()[0].tolist()


def of_columns(table):
    return surveyed(table[["x", "site"]], table["y"], table["sd"])


@pytest.mark.parametrize("kind", INPUTS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), parts=st.integers(2, 11))
def test_every_source_gives_the_rows_in_memory(kind, seed, parts, tmp_path_factory):
    generator, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("sources")
    table = pd.DataFrame({"x": INPUTS[kind], "site": generator.choice(["a", "b", "c"], ROWS)})
    table = table.assign(y=generator.normal(size=ROWS), sd=generator.uniform(1, 2, ROWS))
    table = table.mask(generator.random(table.shape) < 0.05).assign(key=np.arange(ROWS) % 7)
    expected, frame = of_columns(table), dataframe.from_pandas(table, npartitions=parts)
    assert expected[0].inputs.columns[0].kind != "category"
    step = list(STEPS)[(seed + list(INPUTS).index(kind)) % len(STEPS)]
    assert of_columns(STEPS[step](frame)) == expected, step
    frame.to_parquet(folder / "parts")
    assert of_columns(dataframe.read_parquet(folder / "parts")) == expected
    table.to_csv(folder / "t.csv", index=False)
    for path in (folder / "parts", folder / "t.csv"):
        assert of_columns(read_table(path)) == expected
        with open_table(path) as file:
            assert surveyed(Streamed(file, ["x", "site"], ["y"], sigma="sd")) == expected


@pytest.fixture
def frame():
    table = pd.DataFrame({"key": np.arange(300) % 7, "x": np.arange(300.0), "site": np.resize(["a", "b", "c"], 300)})
    return dataframe.from_pandas(table.assign(y=2 * table["x"]), npartitions=6)


@pytest.mark.parametrize("step", STEPS)
def test_each_row_keeps_its_target(frame, step):
    frame = STEPS[step](frame)
    assert surveyed(frame[["x"]], frame["y"], 0.5)[2] == [[at, 2 * at, 0.5] for at in range(300)]
    x, y = in_memory(frame[["x"]], frame["y"])
    assert y["y"].tolist() == (2 * x["x"]).tolist()


def test_collections_made_apart_are_paired_only_by_a_sound_index(frame):
    apart = dataframe.from_pandas(frame["y"].compute(), npartitions=6)
    assert surveyed(frame[["x"]], apart) == surveyed(frame[["x"]], frame["y"])
    for step in ("merge", "index"):
        mixed = STEPS[step](frame)
        with pytest.raises(ValueError, match="columns of the same Dask DataFrame"):
            surveyed(mixed[["x"]].persist(), mixed["y"].persist())
    with pytest.raises(ValueError, match="y cannot be a Dask collection here"):
        as_frame(frame["y"], "y")


def test_rows_to_predict_are_matched_by_name(frame):
    inputs = surveyed(frame[["x", "key"]], frame["y"])[0].inputs
    found = inputs.encode(inputs.select(as_frame(frame[["key", "y", "x"]])))
    assert found.tolist() == [[at, at % 7] for at in range(300)]
