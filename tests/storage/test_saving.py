import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, load

GRID = np.linspace(-5, 15, 9)[:, None]
posix = pytest.mark.skipif(not Path("/dev/fd").exists(), reason="there is no /dev/fd")


def test_a_model_comes_back_whole(either_model, tmp_path):
    either_model.save(tmp_path / "model")
    for again in (load(tmp_path / "model"), pickle.loads(pickle.dumps(either_model))):
        assert again.get_params() == either_model.get_params()
        pd.testing.assert_frame_equal(again.predict_frame(GRID), either_model.predict_frame(GRID), check_exact=True)
        pd.testing.assert_frame_equal(again.modes(), either_model.modes())
        pd.testing.assert_frame_equal(again.diagnostics(), either_model.diagnostics())
        np.testing.assert_array_equal(again.sample(GRID, 3), either_model.sample(GRID, 3))


def test_settings_come_back_as_they_were_fitted(tmp_path):
    periods, anchor = {"day": [pd.Timedelta(days=7)]}, pd.Timestamp("2024-01-05", tz="UTC")
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=9)})
    model = WeightCaster(anchor=anchor, periods=periods).fit(days, [1, 2, 4, 5, 4, 2, 1, 1.1, 2.1])
    periods["day"].append(3)
    model.set_params(positive=True).save(tmp_path / "model.npz")
    found = load(tmp_path / "model.npz")
    assert (found.anchor, found.periods, found.positive) == (anchor, {"day": [pd.Timedelta(days=7)]}, False)


def test_a_model_that_could_not_be_opened_is_not_written(path):
    model, before = load(path), path.read_bytes()
    model._fitted = replace(model._fitted, rows=model._fitted.rows * np.nan)
    with pytest.raises(ValueError, match="cannot be saved.*kept_rows must be finite"):
        model.save(path)
    assert path.read_bytes() == before


def test_an_interrupted_save_leaves_the_old_file(path, smooth_model, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        smooth_model.save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@posix
@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_a_redirected_stream_gets_the_same_bytes(path, smooth_model, mode):
    with path.with_name("stream").open(mode) as stream:
        smooth_model.save(f"/dev/fd/{stream.fileno()}")
    assert path.with_name("stream").read_bytes() == path.read_bytes()


@posix
def test_a_model_passes_through_a_pipe(smooth_model, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        opened = pool.submit(load, pipe)
        smooth_model.save(pipe)
        np.testing.assert_array_equal(opened.result().predict(GRID), smooth_model.predict(GRID))
