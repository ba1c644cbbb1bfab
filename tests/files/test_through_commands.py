"""Awkward files, from `fit` to `predict`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wc_bayes.cli import main

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def run(capfd, tmp_path):
    """Fits a file, and gives a function that predicts with the model."""

    def fit(path, *options):
        assert main(["fit", str(path), *options, "--out", str(tmp_path / "m.npz")]) == 0, capfd.readouterr().err
        return predict

    def predict(*options):
        assert main(["predict", str(tmp_path / "m.npz"), *map(str, options)]) == 0, capfd.readouterr().err
        return pd.read_csv(io.StringIO(capfd.readouterr().out))

    return fit


@pytest.mark.parametrize(
    ("file", "options", "end", "rows"),
    [
        ("elapsed_hms.csv", ["strain"], "46:30:00", ["1 days 21:00:00", "1 days 22:30:00"]),
        ("months_yyyymm.csv", ["sales"], "202308", ["2023-07-01", "2023-08-01"]),
        ("months_yyyymm.csv", ["sales", "--numeric", "month"], "202308", [202307, 202308]),
        ("logger_toa5.csv", ["AirT_Avg"], "2024-05-02 06:00", ["2024-05-02 06:00:00"]),
    ],
)
def test_a_model_reads_its_own_file_again_and_goes_on_from_it(run, file, options, end, rows):
    predict = run(SAMPLES / file, "--target", *options)
    assert predict("--to", end).iloc[:, 0].tolist() == rows
    np.testing.assert_allclose(predict(SAMPLES / file)["mean"].iloc[[0, -1]], [20.03, 28.74], atol=1.5)


def test_offsets_are_written_back_on_the_local_clock(run, tmp_path):
    when = pd.date_range("2024-03-15 09:00", periods=30, freq="D", tz="Europe/Oslo")
    noise = np.random.default_rng(0).normal(0, 0.1, 30)
    pd.DataFrame({"when": when, "y": np.arange(30) + noise}).to_csv(tmp_path / "t.csv", index=False)
    predict = run(tmp_path / "t.csv", "--target", "y")
    last = predict("--to", "2024-10-27 09:00")["when"][-2:]
    assert last.tolist() == ["2024-10-26 09:00:00+02:00", "2024-10-27 09:00:00+01:00"]
    assert predict(tmp_path / "t.csv")["when"].tolist() == when.astype(str).tolist()


def test_a_unit_named_na_goes_through_every_command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = pd.DataFrame({"region": np.repeat(["EU", "NA", "nan"], 12), "t": np.tile(np.arange(12), 3)})
    log["y"] = np.repeat([5, 9, 7], 12) + 0.2 * log["t"] + np.random.default_rng(0).normal(0, 0.02, 36)
    log.to_csv("data.csv", index=False)
    Path("new.csv").write_text("region,t\nNA,15\n")

    def run(line):
        assert main(line.split()) == 0, capfd.readouterr().err
        return capfd.readouterr().out

    def table(line):
        return pd.read_csv(io.StringIO(run(line)), keep_default_na=False, index_col="region")

    run("fit data.csv --target y --input t --unit region --out m.npz")
    assert table("predict m.npz --steps 1").index.tolist() == ["EU", "NA", "nan"]
    for way in ("new.csv", "--to 15 --rows 1 --at region=NA"):
        assert table(f"predict m.npz {way}")["mean"].to_dict() == {"NA": pytest.approx(12, abs=0.1)}
    for way in ("", "new.csv"):
        assert table(f"when m.npz {way} --limit 12")["median"]["NA"] == pytest.approx(15, abs=0.5)
