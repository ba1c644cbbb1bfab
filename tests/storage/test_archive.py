import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, load
from wc_bayes.storage import archive

SAVED = Path(__file__).parents[1] / "saved"
GRID = np.linspace(-5, 15, 9)[:, None]


@pytest.fixture
def path(tmp_path, smooth_model):
    smooth_model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, change):
    arrays = dict(np.load(path))
    header = json.loads(arrays["wc_bayes"].tobytes())
    change(header, arrays)
    np.savez(path, **arrays | {"wc_bayes": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def test_a_model_comes_back_whole(either_model, tmp_path):
    either_model.save(tmp_path / "model")
    for again in (load(tmp_path / "model"), pickle.loads(pickle.dumps(either_model))):
        assert again.get_params() == either_model.get_params()
        pd.testing.assert_frame_equal(again.predict_frame(GRID), either_model.predict_frame(GRID), check_exact=True)
        pd.testing.assert_frame_equal(again.modes(), either_model.modes())
        pd.testing.assert_frame_equal(again.diagnostics(), either_model.diagnostics())
        np.testing.assert_array_equal(again.sample(GRID, 3), either_model.sample(GRID, 3))


def test_settings_with_dates_come_back(tmp_path):
    settings = {"anchor": pd.Timestamp("2024-01-05", tz="UTC"), "periods": {"day": [pd.Timedelta(days=7)]}}
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=9)})
    WeightCaster(**settings).fit(days, [1, 2, 4, 5, 4, 2, 1, 1.1, 2.1]).save(tmp_path / "model.npz")
    assert settings.items() <= load(tmp_path / "model.npz").get_params().items()


@pytest.mark.parametrize("name", ["modal", "matrix", "network", "classes"])
def test_format_1_still_gives_its_predictions(name):
    expected = pd.read_csv(SAVED / f"format1_{name}.csv", parse_dates=["day"])
    frame = load(SAVED / f"format1_{name}.npz").predict_frame(expected)
    pd.testing.assert_frame_equal(frame, expected[frame.columns], rtol=1e-7, check_dtype=False)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_says_so(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        load(path)


def test_a_flipped_byte_is_an_error_or_harmless(path, smooth_model):
    content = path.read_bytes()
    for at in np.random.default_rng(0).integers(len(content), size=60):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            model = load(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a wc-bayes" in str(error) or "limit" in str(error)
        else:
            np.testing.assert_array_equal(model.predict(GRID), smooth_model.predict(GRID))


def test_foreign_files_say_so(path):
    for write in (lambda: path.write_bytes(pickle.dumps({})), lambda: np.savez(path, x=np.ones(2))):
        write()
        with pytest.raises(ValueError, match="not a wc-bayes model"):
            load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(format=2), "newer format 2"),
        (lambda header, _: header.update(content={"record": "Popen", "fields": {}}), "damaged"),
        (lambda _, arrays: arrays.pop("array3"), "damaged"),
        (lambda _, arrays: arrays.update(array3=np.array([{}])), "damaged"),
    ],
)
def test_newer_or_altered_files_say_so(path, change, message):
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_file_that_unpacks_too_large_is_refused(path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="limit is 1,000"):
        load(path)


def test_an_interrupted_save_leaves_the_old_file(path, smooth_model, monkeypatch):
    def interrupt(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        smooth_model.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
