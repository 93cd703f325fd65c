"""Compressed files and zip archives. Whatever their nesting, one limit holds for all they hold."""

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
from collections.abc import Callable, Iterable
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
_CHUNK = 2**18  # bytes at a time; gzip is several times slower with megabytes
_ON_TRUST = 2**27  # bytes that are kept before the whole is known to be within the limit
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
        unpacked, opener = io.BytesIO(), _COMPRESSIONS[name][1]
        with decoding(f"a {name} file"), opener(io.BytesIO(data)) as stream:
            while chunk := stream.read(_CHUNK):
                self._count(len(chunk))
                if unpacked.tell() < _ON_TRUST:
                    unpacked.write(chunk)
            stream.seek(unpacked.tell())
            shutil.copyfileobj(stream, unpacked, _CHUNK)
        return unpacked.getvalue()

    def open_zip(self, data: bytes, layer: int) -> zipfile.ZipFile:
        _check_layer(layer)
        with decoding("a zip archive, as xlsx and npz files are"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError("It is a zip archive with a password. Unpack it first.")
        return archive

    def admit(self, archive: zipfile.ZipFile, names: Iterable[str]) -> None:
        """No member gives more than its stated size, so those can be counted beforehand."""
        self._count(sum(archive.getinfo(name).file_size for name in names))

    def _count(self, size: int) -> None:
        check_size(self._size + size, "It unpacks to")
        self._size += size


def _check_layer(layer: int) -> None:
    if layer >= _MOST_LAYERS:
        raise InputError("It is an archive of archives. Unpack it first.")


def members(archive: zipfile.ZipFile) -> list[str]:
    """Its files, without folders and what file managers add."""
    names = (name for name in archive.namelist() if not name.startswith("__MACOSX/"))
    return [name for name in names if name.rpartition("/")[2][:1] not in ("", ".")]
