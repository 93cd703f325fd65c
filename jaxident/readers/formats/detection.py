"""Open a file and tell its format from its content, whatever its name says."""

import contextlib
import io
import mmap
import os
import stat
import zipfile

from jaxident.errors import InputError
from jaxident.readers.formats.arrays import read_npy, read_npz
from jaxident.readers.formats.matlab import read_hdf5, read_matlab
from jaxident.readers.formats.workbook import read_workbook
from jaxident.readers.options import Form, check_size
from jaxident.readers.source import Bytes, Source, decoding
from jaxident.readers.text.delimited import read_delimited

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAPPED_ABOVE = 2**24
_PACKED = "It is compressed. Unpack it first."
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "It is an old xls workbook or has a password. Save it as xlsx or CSV.",
    b"\x80": "It may be a Python pickle, which is never loaded because it can run code. Save "
    "the data as CSV or npz.",
    b"\x1f\x8b": _PACKED,
    b"BZh9": _PACKED,
    b"\xfd7zXZ": _PACKED,
    b"version https://git-lfs": "It is only a Git LFS pointer. Fetch the data with git lfs pull.",
}


def read_sources(path: str, form: Form) -> list[Source]:
    """Every table in the file that has numbers."""
    data = _content(path)
    if not data:
        raise InputError("It is empty, so there are no numbers to read.")
    try:
        sources = [source for source in _parse(data, path, form) if source.filled]
    finally:
        if isinstance(data, mmap.mmap):
            data.close()
    if not sources:
        raise InputError(
            "It holds no numbers in columns. Check that it is the right file and that the export "
            "included the data."
        )
    return sources


def _content(path: str) -> Bytes:
    try:
        status = os.stat(path)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
            what = "a folder" if stat.S_ISDIR(status.st_mode) else "a device"
            raise InputError(f"It is {what}. Name the data files themselves.")
        check_size(status.st_size)
        with open(path, "rb") as file:
            if status.st_size > _MAPPED_ABOVE:
                with contextlib.suppress(OSError):  # not every file system can
                    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            if stat.S_ISREG(status.st_mode):
                return file.read()
            piped = io.BytesIO()
            while piped.write(file.read(2**24)):
                check_size(piped.tell())
            return piped.getvalue()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"It cannot be opened ({reason}). Check the path.") from None


def _parse(data: Bytes, path: str, form: Form) -> list[Source]:
    head = data[:1024]
    if head.startswith(b"\x93NUMPY"):
        return read_npy(data[:])
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_archive(data[:], form)
    if _HDF5 in (head[:8], head[512:520]):
        return read_hdf5(data[:])
    version_4 = path.lower().endswith(".mat") and b"\0" in head[:4]
    if version_4 or (head.startswith(b"MATLAB") and b"\0" in head[:128]):
        return read_matlab(data[:])
    for start, advice in _NOT_READ.items():
        if head.startswith(start) and (len(start) > 1 or head[1:2] in b"\2\3\4\5"):
            raise InputError(advice)
    return read_delimited(data, form)


def _read_archive(data: bytes, form: Form) -> list[Source]:
    with decoding("a zip archive, as xlsx and npz files are"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()), "It unpacks to")
    names = archive.namelist()
    if any(name.endswith(".npy") for name in names):
        return read_npz(archive)
    if any(name.startswith("xl/") for name in names):
        return read_workbook(data, form)
    raise InputError(
        "It is a zip archive, but no xlsx or npz file with data. Unpack it, or save the "
        "spreadsheet as xlsx or CSV."
    )
