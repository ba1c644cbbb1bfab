"""Writing results without harming what is already on disk, or whoever opens them in a spreadsheet."""

import io
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

import pandas as pd

from wc_bayes.files.parquet import is_parquet

# Where a formula could start. A spreadsheet in another locale also splits cells at semicolons or tabs.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|(?:/dev|/proc/self)/fd/(\d+)")


class _Stream(io.FileIO):
    """Output that only goes forward. A zip writer would go back to patch it, which fails in a file opened with >>."""

    def seekable(self) -> bool:
        return False

    def seek(self, *_: int) -> int:
        raise io.UnsupportedOperation("seek")

    def tell(self) -> int:
        raise io.UnsupportedOperation("tell")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is whole.

    A link is followed, and an old file keeps its permissions, owner, group, attributes and other names. Where a new
    file cannot have those, the whole content is copied into the old one. A device or a pipe is written directly.
    """
    given = Path(path).expanduser()
    target = _target(path)
    if (named := _DESCRIPTOR.fullmatch(given.as_posix())) or (given.exists() and not given.is_file()):
        # The descriptor itself, because standard output may go to a file that others write before and after.
        opened = os.dup({"out": 1, "err": 2}.get(named[1]) or int(named[2])) if named else given
        with io.BufferedWriter(_Stream(opened, "w")) as stream:
            yield stream
        return
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        file = temporary.open("xb")
    except OSError as error:
        raise type(error)(f"cannot write {str(path)!r}: {error.strerror}") from None
    try:
        with file:
            replaceable = not target.exists() or _make_alike(temporary, target)
            if not replaceable and not os.access(target, os.W_OK):
                raise PermissionError(f"cannot write {str(path)!r}: Permission denied")
            yield file
        # Some writers close the file that they are given.
        if replaceable:
            _sync(temporary)
            temporary.replace(target)
        else:
            _copy_into(temporary, target)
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
        # The Parquet files of a folder are all inputs.
        inside = stat.S_ISDIR(status.st_mode) and target.resolve().is_relative_to(Path(source).expanduser().resolve())
        if os.path.samestat(status, target.stat()) or (inside and is_parquet(target)):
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


def _make_alike(new: Path, old: Path) -> bool:
    """Give an empty file all that is not content in an old one. False if it cannot take that one's place."""
    status, made = old.stat(), new.stat()
    new.chmod(0o600)
    if status.st_nlink > 1:
        return False
    try:
        if (made.st_uid, made.st_gid) != (status.st_uid, status.st_gid):
            os.chown(new, status.st_uid, status.st_gid)
    except OSError:
        return False
    # On Linux these hold the access control lists too. Some are the system's own, and cannot be set.
    with suppress(OSError, AttributeError):
        for name in os.listxattr(old):
            with suppress(OSError):
                os.setxattr(new, name, os.getxattr(old, name))
    new.chmod(stat.S_IMODE(status.st_mode))
    return True


def _copy_into(new: Path, old: Path) -> None:
    size = old.stat().st_size
    with new.open("rb") as source:
        # The part beyond the old end goes first, so that a full disk leaves the old content whole.
        try:
            with old.open("ab") as file:
                source.seek(size)
                shutil.copyfileobj(source, file)
        except BaseException:
            os.truncate(old, size)
            raise
        with old.open("r+b") as file:
            source.seek(0)
            shutil.copyfileobj(source, file)
            file.truncate()
    _sync(old)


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
