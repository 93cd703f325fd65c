"""Open a file and tell its format from its content, whatever its name says."""

import contextlib
import io
import mmap
import os
import re
import stat
from dataclasses import replace
from functools import partial

from jaxident.errors import InputError
from jaxident.readers.formats.archives import Unpacker, compression, members
from jaxident.readers.formats.arrays import read_npy, read_npz
from jaxident.readers.formats.hdf5 import read_hdf5
from jaxident.readers.formats.matlab import read_matlab
from jaxident.readers.formats.recordings import read_parquet, read_tdms, read_wav
from jaxident.readers.formats.workbook import read_workbook
from jaxident.readers.options import MAX_TABLES, Form, check_size, chosen_sheets
from jaxident.readers.source import Bytes, Source, decoding, read_parts
from jaxident.readers.text.delimited import read_delimited

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAPPED_ABOVE = 2**24
_WEB_PAGE = re.compile(
    rb"(?i)(?:\xef\xbb\xbf)?(?:\s*<[?!][^>]*>)*\s*<(?:!doctype html|html|head|body|table)\b"
)
_NOT_READ = {
    b"\x80": "It may be a Python pickle, which is never loaded because it can run code. Save "
    "the data as CSV or npz.",
    b"version https://git-lfs": "It is only a Git LFS pointer. Fetch the data with git lfs pull.",
}


def read_sources(path: str, form: Form) -> list[Source]:
    """Every table in the file that has numbers."""
    data = _content(path)
    if not data:
        raise InputError("It is empty, so there are no numbers to read.")
    try:
        sources = [source for source in _parse(data, path, form, Unpacker(), 0) if source.filled]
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


def _parse(data: Bytes, path: str, form: Form, unpacker: Unpacker, layer: int) -> list[Source]:
    head = data[:1024]
    if packing := compression(head):
        content = unpacker.decompress(data[:], packing, layer)
        sources = _parse(content, os.path.splitext(path)[0], form, unpacker, layer + 1)
        return [replace(source, form=f"{source.form}, in {packing}") for source in sources]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(data[:], form, unpacker, layer)
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("It is a tar archive. Unpack it first.")
    if head.startswith(b"\x93NUMPY"):
        return read_npy(data[:], form)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(data[:], "xls", form)
    if head.startswith(b"PAR1") and b"\0" in head:
        return read_parquet(data[:], form)
    if head.startswith(b"TDSm") and b"\0" in head:
        return read_tdms(data[:], form)
    if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE":
        return read_wav(data[:])
    if _HDF5 in (head[:8], head[512:520]):
        return read_hdf5(data[:], form)
    version_4 = path.lower().endswith(".mat") and b"\0" in head[:4]
    if version_4 or (head.startswith(b"MATLAB") and b"\0" in head[:128]):
        return read_matlab(data[:], form)
    for start, advice in _NOT_READ.items():
        if head.startswith(start) and (len(start) > 1 or head[1:2] in b"\2\3\4\5"):
            raise InputError(advice)
    if _WEB_PAGE.match(head):
        raise InputError(
            "It is a web page (HTML), not a table. Download the raw file instead of the page that "
            "shows it, or copy the page's table into a spreadsheet."
        )
    return read_delimited(data, form)


def _read_zip(data: bytes, form: Form, unpacker: Unpacker, layer: int) -> list[Source]:
    """Workbooks and npz files are zip archives. In any other, each file is like a sheet."""
    archive = unpacker.open_zip(data, layer)
    names = members(archive)
    ods = {"mimetype", "content.xml"} <= set(names)
    if ods or any(name.startswith("xl/") for name in names):
        unpacker.admit(archive, names)
        kind = "ods" if ods else "xlsb" if "xl/workbook.bin" in names else "xlsx"
        return read_workbook(data, kind, form)
    arrays = {name: partial(archive.open, name) for name in names if name.endswith(".npy")}
    if len(arrays) == len(names):
        return read_npz(arrays, form)
    if len(names) - len(arrays) > MAX_TABLES:
        raise InputError(f"It holds more than {MAX_TABLES:,} files. Unpack it first.")
    if len(names) > 1:
        names, form = chosen_sheets(names, form.sheet), replace(form, sheet=None)

    def read_member(name: str) -> list[Source]:
        if name in arrays:  # together they are one table, as in an npz file
            together = {each: arrays[each] for each in names if each in arrays}
            return [replace(source, sheet=name) for source in read_npz(together, form)]
        unpacker.admit(archive, [name])
        with decoding("a zip archive"):
            content = archive.read(name)
        found = _parse(content, name, form, unpacker, layer + 1)
        return [replace(s, form=f"{name} in zip, {s.form}", sheet=name) for s in found]

    first = next((name for name in names if name in arrays), None)
    return read_parts([name for name in names if name == first or name not in arrays], read_member)
