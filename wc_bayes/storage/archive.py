"""The container of every format: a zip of plain arrays, one of which is JSON. What is unpacked is bounded."""

import io
import json
import math
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from wc_bayes.schema import Refusal

DESCRIPTION = "wc_bayes"
# Room for half a million category levels. Parsed, text takes up to twelve times its size...
MAX_DESCRIPTION_BYTES = 2**24
# ...and each list or object up to 200 bytes.
MAX_BRACKETS = 500_000
MAX_UNPACKED_BYTES = 2**32
# Sums over many category levels are mostly zeros, so a small file may hold this much, and a larger one more.
FREE_BYTES, MAX_EXPANSION = 2**29, 50
BLOCK_BYTES = 2**20

_BROKEN = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, MemoryError, OverflowError)
_MALFORMED = (ValueError, TypeError, LookupError, SyntaxError, RuntimeError)


class Archive:
    """An open file. An array is unpacked only when it is taken, and can be taken once."""

    def __init__(self, file: IO[bytes]) -> None:
        foreign = Refusal("is not a wc-bayes model; a model is the file that `fit --out` or `save` writes")
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        limit = _unpacked_limit(file.seek(0, io.SEEK_END))
        with _reading():
            self._zip = zipfile.ZipFile(file)
        self._members = {info.filename.removesuffix(".npy"): info for info in self._zip.infolist()}
        if DESCRIPTION not in self._members:
            raise foreign
        _check_size("unpacks to", sum(info.file_size for info in self._members.values()), limit)
        _check_size("has a description of", self._members[DESCRIPTION].file_size, MAX_DESCRIPTION_BYTES)
        text = self.pop(DESCRIPTION).tobytes()
        _check_brackets(text)
        with _reading():
            self.description: dict[str, Any] = {**json.loads(text.decode())}

    def pop(self, name: str) -> np.ndarray:
        with _reading():
            info = self._members.pop(name)
            # zipfile cannot unpack its other methods a block at a time.
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with self._zip.open(info) as member:
                return _read_array(member, info.file_size)


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        yield Archive(file)


def is_model(path: str) -> bool:
    """Whether this is a file that claims to be a saved model. A workbook is a zip too, but has no description."""
    with suppress(*_BROKEN):
        if (file := Path(path).expanduser()).is_file():
            with zipfile.ZipFile(file) as archive:
                return f"{DESCRIPTION}.npy" in archive.namelist()
    return False


def pack(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """A whole file, made in memory, since a zip is patched as it is written and a stream may not allow that."""
    text = json.dumps(description, separators=(",", ":")).encode()
    _check_brackets(text)
    members = {DESCRIPTION: np.frombuffer(text, np.uint8), **arrays}
    for method in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
            for name, array in members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        sizes = [info.file_size for info in archive.infolist()]
        _check_size("has a description of", sizes[0], MAX_DESCRIPTION_BYTES)
        _check_size("unpacks to", sum(sizes), MAX_UNPACKED_BYTES)
        if sum(sizes) <= _unpacked_limit(buffer.tell()):
            break
    return buffer.getvalue()


def _read_array(member: IO[bytes], size: int) -> np.ndarray:
    """The array in a .npy member that declares `size` bytes. No more is allocated or unpacked, whatever it holds."""
    # The later versions of .npy allow a header of gigabytes.
    if np.lib.format.read_magic(member) != (1, 0):
        raise ValueError("unknown .npy version")
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size - member.tell():
        raise ValueError("the header does not describe the member")
    content = np.empty(size - member.tell(), np.uint8)
    for start in range(0, len(content), BLOCK_BYTES):
        block = memoryview(content[start : start + BLOCK_BYTES].data)
        block[:] = member.read(len(block))
    return content.view(dtype).reshape(shape, order="F" if by_column else "C")


def _unpacked_limit(file_size: int) -> int:
    return min(MAX_UNPACKED_BYTES, FREE_BYTES + MAX_EXPANSION * file_size)


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(f"{what} {size:,} bytes, and the limit is {limit:,}")


def _check_brackets(text: bytes) -> None:
    if (count := text.count(b"[") + text.count(b"{")) > MAX_BRACKETS:
        raise Refusal(f"has a description with {count:,} brackets, and the limit is {MAX_BRACKETS:,}")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (*_BROKEN, *_MALFORMED):
        raise Refusal("is truncated or damaged; save or copy it again") from None
