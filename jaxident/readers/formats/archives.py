"""Compressed files and zip archives. Whatever their nesting, one limit holds for all they hold."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from typing import IO, Any

from jaxident.errors import InputError
from jaxident.readers.options import check_size
from jaxident.readers.source import decoding

Opener = Callable[[IO[bytes]], Any]

_COMPRESSIONS: dict[str, tuple[tuple[bytes, ...], Opener]] = {
    "gzip": ((b"\x1f\x8b",), gzip.open),
    "bzip2": (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
    "xz": ((b"\xfd7zXZ",), lzma.open),
}
_CHUNK = 2**24
_MOST_LAYERS = 3  # a workbook in a compressed zip has these; an archive may hold itself


def compression(head: bytes) -> str | None:
    return next(
        (name for name, (marks, _) in _COMPRESSIONS.items() if head.startswith(marks)), None
    )


class Unpacker:
    """Counts the bytes that come out of one file."""

    def __init__(self) -> None:
        self._size = 0

    def decompress(self, data: bytes, name: str, layer: int) -> bytes:
        _check_layer(layer)
        unpacked = io.BytesIO()
        with decoding(f"a {name} file"), _COMPRESSIONS[name][1](io.BytesIO(data)) as stream:
            while size := unpacked.write(stream.read(_CHUNK)):
                self._count(size)
        return unpacked.getvalue()

    def open_zip(self, data: bytes, layer: int) -> zipfile.ZipFile:
        """No member gives more than its stated size, so those can be counted beforehand."""
        _check_layer(layer)
        with decoding("a zip archive, as xlsx and npz files are"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        self._count(sum(member.file_size for member in archive.infolist()))
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError("It is a zip archive with a password. Unpack it first.")
        return archive

    def _count(self, size: int) -> None:
        self._size += size
        check_size(self._size, "It unpacks to")


def _check_layer(layer: int) -> None:
    if layer >= _MOST_LAYERS:
        raise InputError("It is an archive of archives. Unpack it first.")


def members(archive: zipfile.ZipFile) -> list[str]:
    """Its files, without folders and what file managers add."""
    names = (name for name in archive.namelist() if not name.startswith("__MACOSX/"))
    return [name for name in names if name.rpartition("/")[2][:1] not in ("", ".")]
