"""A model keeps the unit of measurement that its columns were written with."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, load, read_table
from wc_bayes.cli import main
from wc_bayes.fitting.steps import prepare
from wc_bayes.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def log():
    seconds = 2 * np.arange(20) + np.random.default_rng(0).normal(5, 0.05, 20)
    return pd.DataFrame({"size": [f"{at} GB" for at in range(20)], "time": [f"{one:.2f} s" for one in seconds]})


@pytest.mark.parametrize("lazy", [False, True])
def test_text_in_a_table_is_read_like_a_file(log, lazy):
    table = dd.from_pandas(log, npartitions=3) if lazy else log
    rows = prepare(Settings(), table[["size"]], table["time"]).rows
    assert [part.columns[0].unit_symbol for part in (rows.encoder.inputs, rows.encoder.targets)] == ["GB", "s"]
    assert rows.survey.ordered[:, 0].tolist() == list(range(20)) and not log.attrs


def test_a_unit_column_and_a_category_stay_labels(log):
    x = pd.DataFrame(
        {"t": range(20), "disk": ["1 TB", "2 TB"] * 10, "fan": pd.Categorical(["5 V"] * 10 + ["9 V"] * 10)}
    )
    columns = prepare(Settings(unit="disk"), x, log["time"]).rows.encoder.inputs.columns
    assert [column.levels for column in columns] == [(), ("1 TB", "2 TB"), ("5 V", "9 V")]


@pytest.fixture
def trial():
    table = pd.DataFrame({"dose": np.repeat(["2.5 mg", "5 mg", "10 mg"], 8), "t": np.tile(np.arange(8.0), 3)})
    noise = np.random.default_rng(0).normal(0, 0.05, 24)
    return table.assign(y=np.repeat([7, 1, 4], 8) + table["t"] + noise)


@pytest.mark.parametrize("lazy", [False, True])
def test_doses_are_labels_unless_numbers_are_needed(trial, lazy):
    trial = trial.sample(frac=1, random_state=0, ignore_index=True)
    table = dd.from_pandas(trial, npartitions=3) if lazy else trial
    training = prepare(Settings(), table[["dose", "t"]], table["y"])
    assert training.scaler.scaling.unit == 0 and len(training.rows.encoder.inputs.columns[0].levels) == 3
    for x, y, at in (("dose", "y", 0), ("y", "dose", 1)):
        assert set(prepare(Settings(), table[[x]], table[y]).rows.survey.ordered[:, at]) == {2.5, 5, 10}


def test_doses_in_files_are_labels_unless_numbers_are_needed(trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)
    trial[["dose", "y"]].to_csv("doses.csv", index=False)
    trial[trial["t"] == 7].to_csv("later.csv", index=False)
    assert main(["fit", "trial.csv", "--target", "y", "--input", "t", "--input", "dose", "--out", "m.npz"]) == 0
    # With each dose once, the later file is read as numbers.
    assert load("m.npz").predict(read_table("later.csv", ["t", "dose"])) == pytest.approx([14, 8, 11], abs=0.2)
    assert main(["fit", "doses.csv", "--target", "y", "--set", "trend=linear", "--out", "m.npz"]) == 0
    assert load("m.npz").chosen_["anchor"] == {"dose": 6.25}


def test_a_target_of_mixed_units_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="mixes units: '900 MB' in row 0 and '1 GB' in row 1"):
        WeightCaster().fit(np.arange(4)[:, None], pd.Series(["900 MB", "1 GB", "2 GB", "3 GB"]))


def test_later_rows_must_be_in_the_same_unit(log, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    log.to_csv("log.csv", index=False)
    assert main(["fit", "log.csv", "--target", "time", "--out", "m.npz"]) == 0
    model = load("m.npz")
    for cell in ("25 GB", "25", 25):
        assert model.predict(pd.DataFrame({"size": [cell]}))[0] == pytest.approx(55, abs=0.5)
    assert model.crossing(["25 s"])["median"].iloc[0] == pytest.approx(10, abs=0.1)
    other, message = pd.DataFrame({"size": ["900.5 MB"]}), "is in 'MB' here, but was in 'GB' in training"
    with pytest.raises(ValueError, match=message):
        model.predict(other)
    other.to_csv("new.csv", index=False)
    assert main(["predict", "m.npz", "new.csv"]) == 1 and message in capfd.readouterr().err
    with pytest.warns(DataWarning, match="was read in 'MB', but was in 'GB'"):
        model.predict(read_table("new.csv"))


def test_a_unit_that_the_model_never_saw_is_pointed_out(smooth_model):
    with pytest.warns(DataWarning, match="is in 'km' here, and had no unit in training"):
        assert smooth_model.predict([["5 km"]]) == smooth_model.predict([[5.0]])
