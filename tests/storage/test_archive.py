import io
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from wc_bayes import load
from wc_bayes.storage import archive

GRID = np.linspace(-5, 15, 9)[:, None]


def npy(content, shape=None):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": shape or (len(content),)}
    )
    return header.getvalue() + content


def write(path, member, method=zipfile.ZIP_DEFLATED, claimed=None):
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as file:
        file.writestr("wc_bayes.npy", member)
        if claimed:
            file.infolist()[0].file_size = claimed


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: write(path, npy(b"[" + b"[]," * 20_000_000 + b"0]")), "description of 60,000,131 bytes"),
        (lambda path: write(path, npy(b"[" + b"[]," * 1_000_000 + b"0]")), "brackets"),
        (lambda path: write(path, npy(b"[" * 100_000 + b"]" * 100_000)), "damaged"),
        (lambda path: write(path, npy(bytes(60_000_000)), claimed=1000), "damaged"),
        (lambda path: write(path, npy(bytes(60_000_000), (872,)), claimed=1000), "damaged"),
        (lambda path: write(path, npy(bytes(30_000_000), (872,)), zipfile.ZIP_BZIP2, claimed=1000), "damaged"),
        (lambda path: write(path, npy(b"{}", (10**11,))), "damaged"),
        (lambda path: write(path, npy(b"{}", (1000,)), claimed=1128), "damaged"),
        (lambda path: write(path, npy(b"{}"), claimed=2**30), "unpacks to"),
        (lambda path: write(path, b"\x93NUMPY\x02\x00" + struct.pack("<I", 2**31) + bytes(16_000_000)), "damaged"),
        (lambda path: write(path, npy(b'{"format": Infinity}')), "format must be a whole number"),
        (lambda path: write(path, npy(b'{"format": 5}')), "newer format 5"),
        (lambda path: write(path, npy(b"[1]")), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a wc-bayes model"),
        (lambda path: np.savez(path, x=np.ones(2)), "not a wc-bayes model"),
    ],
)
def test_a_bad_file_is_refused_in_little_memory(tmp_path, make, message):
    make(path := tmp_path / "bad.npz")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 12e6
    finally:
        tracemalloc.stop()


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


def test_arrays_that_would_pack_too_well_are_stored_as_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "FREE_BYTES", 1000)
    (tmp_path / "zeros").write_bytes(archive.pack({}, {"zeros": np.zeros(300_000)}))
    with archive.open_archive(tmp_path / "zeros") as opened:
        np.testing.assert_array_equal(opened.pop("zeros"), np.zeros(300_000))
