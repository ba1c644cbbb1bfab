import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from wc_bayes import load


@pytest.fixture(scope="session")
def saved():
    return Path(__file__).parents[1] / "saved"


@pytest.fixture
def path(tmp_path, smooth_model):
    smooth_model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.fixture
def copied(saved, tmp_path):
    """A copy of a format 1 file, as it is or saved again in the present format."""

    def copy(name, version):
        shutil.copyfile(saved / f"format1_{name}.npz", target := tmp_path / "copy.npz")
        if version > 1:
            load(target).save(target)
        return target

    return copy


@pytest.fixture
def rewrite():
    """Apply `change(description, arrays)` to a file."""

    def apply(path, change):
        with np.load(path) as file:
            arrays = dict(file)
        description = json.loads(arrays.pop("wc_bayes").tobytes())
        change(description, arrays)
        np.savez(path, **arrays, wc_bayes=np.frombuffer(json.dumps(description).encode(), np.uint8))

    return apply
