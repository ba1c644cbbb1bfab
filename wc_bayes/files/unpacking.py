"""The sizes that compressed files really unpack to, which their own directories may understate."""

import copy
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

_BLOCK_BYTES = 2**20
_MAX_DEPTH = 8
_MAX_FIELDS = 64


def member_blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """A zip's member in small blocks. BadZipFile as soon as it holds more than it declares.

    `ZipFile.read` first unpacks all that there is, and only then cuts it to the declared size.
    """
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        raise zipfile.BadZipFile("a member is encrypted, or packed in a way that cannot be read in small blocks")
    longer, left = copy.copy(member), member.file_size
    longer.file_size += 1
    with archive.open(longer) as file:
        while block := file.read(_BLOCK_BYTES):
            if (left := left - len(block)) < 0:
                raise zipfile.BadZipFile("a member is larger than it declares")
            yield block


def page_sizes(file: BinaryIO, chunk: Any) -> Iterator[int]:
    """The unpacked size of each page of a Parquet column chunk, from the headers by which Arrow allocates."""
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    at = start
    while chunk.num_values and at < start + chunk.total_compressed_size:
        file.seek(at)
        header = _struct(file, 0)
        unpacked, packed = header.get(2, -1), header.get(3, -1)
        if min(unpacked, packed) < 0:
            raise OSError("a page has no size")
        yield unpacked
        at = file.tell() + packed


def _struct(file: BinaryIO, depth: int) -> dict[int, int]:
    """The integers of a struct in Thrift's compact protocol, by their field's number. Other fields are skipped."""
    fields: dict[int, int] = {}
    number = 0
    for _ in range(_MAX_FIELDS if depth < _MAX_DEPTH else 0):
        step, kind = divmod(_byte(file), 16)
        if not kind:
            return fields
        number = number + step if step else _signed(file)
        if kind in (4, 5, 6):
            fields[number] = _signed(file)
        elif kind == 8:
            file.seek(_unsigned(file), 1)
        elif kind == 12:
            _struct(file, depth + 1)
        elif kind not in (1, 2):
            break
    raise OSError("a page's header is malformed")


def _signed(file: BinaryIO) -> int:
    value = _unsigned(file)
    return (value >> 1) ^ -(value & 1)


def _unsigned(file: BinaryIO) -> int:
    value = 0
    for shift in range(0, 63, 7):
        value |= ((byte := _byte(file)) & 127) << shift
        if byte < 128:
            return value
    raise OSError("a page's header is malformed")


def _byte(file: BinaryIO) -> int:
    if not (read := file.read(1)):
        raise OSError("a page's header is cut short")
    return read[0]
