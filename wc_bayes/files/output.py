"""Writing results without harming what is already on disk, or whoever opens them in a spreadsheet."""

import io
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import pandas as pd

# Where a formula could start. A spreadsheet in another locale also splits cells at semicolons or tabs.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/dev/fd/\d+|/proc/self/fd/\d+")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is whole.

    A link is followed, and an old file's permissions are kept. A device or a pipe is written directly.
    """
    given = Path(path).expanduser()
    target = _target(path)
    if _DESCRIPTOR.fullmatch(given.as_posix()) or (given.exists() and not given.is_file()):
        # Appending, because standard output may be redirected to a file that already holds something.
        with given.open("ab") as stream:
            yield stream
        return
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        file = temporary.open("xb")
    except OSError as error:
        raise type(error)(f"cannot write {str(path)!r}: {error.strerror}") from None
    try:
        with file:
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
        # Some writers close the file that they are given.
        _sync(temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_output(output: str, *inputs: str | None) -> None:
    """Refuse now, and not after the work, an output that cannot be written or that is one of the inputs."""
    refuse_overwrite(output, *inputs)
    _target(output)


def refuse_overwrite(output: str | os.PathLike[str] | None, *inputs: str | os.PathLike[str] | None) -> None:
    """Raise ValueError if `output` is one of the input files, under any name. "-" is standard input."""
    if output is None or output == "-" or not (target := Path(output).expanduser()).is_file():
        return
    for source in inputs:
        if source is None:
            continue
        try:
            status = os.fstat(0) if source == "-" else Path(source).expanduser().stat()
        except OSError:
            continue
        if os.path.samestat(status, target.stat()):
            raise ValueError(f"writing {str(output)!r} would overwrite the input {str(source)!r}; choose another name")


def write_csv(frame: pd.DataFrame, file: IO[Any], header: bool = True) -> None:
    """Write the columns, without the index, as UTF-8 CSV. Text that could run as a formula gets a `'`."""
    safe = frame.copy(deep=False)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(at, frame.iloc[:, at].astype(object).map(_defuse, na_action="ignore"))
    safe.columns = pd.Index([_defuse(name) for name in frame.columns])
    text = safe.to_csv(index=False, header=header, lineterminator="\n")
    file.write(
        text.encode()
        if isinstance(file, io.RawIOBase | io.BufferedIOBase) or "b" in getattr(file, "mode", "")
        else text
    )


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {str(path)!r}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {str(path)!r}: there is no folder {str(target.parent)!r}")
    return target


def _defuse(value: object) -> str:
    # The csv module leaves a lone carriage return unquoted, where it would start a new row.
    text = re.sub(r"\r\n?", "\n", str(value))
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
