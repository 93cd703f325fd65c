"""Text in any encoding and with any line ends."""

import codecs
import contextlib
import re

from jaxident.errors import InputError
from jaxident.readers.options import option
from jaxident.readers.source import Bytes

LEGACY = "a legacy code page"

_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_CODE_PAGES = (
    *(f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 850, 866, 932, 949, 950)),
    "gbk",
    "mac_roman",
)
_RARE_LINE_ENDS = re.compile("\x85|\u2028|\u2029".encode())
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
_HEAD = 2**16


def ascii_compatible(data: Bytes, encoding: str | None) -> tuple[Bytes, str]:
    """Bytes whose digits and marks are ASCII, for `decode`, and the name of their encoding.

    That holds as it is for UTF-8 and the code pages, so a large file is seldom copied.
    """
    found = next((name for mark, name in _MARKS if data[:4].startswith(mark)), None)
    if not data[:4].startswith(codecs.BOM_UTF8):
        found = found or encoding or _unmarked_wide(data[:4096])
    if found:
        try:
            data = data[:].decode(found).encode(errors="replace")
        except UnicodeError as error:
            raise InputError(
                f"It is not valid {found} text ({str(error)[:120]}). Save it again as UTF-8, "
                f"or name its encoding with {option('encoding')}."
            ) from None
    if data[-1:] in (b"\0", b"\x1a"):  # loggers pad their last block, and DOS marked the end
        data = data[:].rstrip(b"\0\x1a")
    head = data[:_HEAD]
    if 50 * len(_CONTROLS.findall(head)) + 2 * head.count(0) > len(head) + 50:
        raise InputError(
            "It is not text, nor any other format that is read. Export the data as CSV, or if "
            f"it is text, name its encoding with {option('encoding')}."
        )
    if b"\n" not in head and b"\r" not in head:
        data = _RARE_LINE_ENDS.sub(b"\n", data)
    if head.count(b"\r") > head.count(b"\r\n") + head.endswith(b"\r"):
        data = with_line_feeds(data[:])
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return data, LEGACY
    return data, found or "UTF-8"


def decode(line: bytes) -> str:
    """Digits and separators are the same in every code page, so only names are at stake."""
    line = line.removeprefix(codecs.BOM_UTF8)  # of this file, or of one appended to it
    line = line.replace(b"\0", b" ")
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("latin-1").translate(_WESTERN)


def decode_text(data: bytes) -> str:
    """A whole file of text, such as a model's equations."""
    return "\n".join(map(decode, ascii_compatible(data, None)[0][:].split(b"\n")))


def with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def other_readings(name: str) -> list[str]:
    """What a name that was decoded as Western European says in the other code pages."""
    if name.isascii() or not set(name) <= set(_WESTERN):
        return []
    raw, readings = bytes(map(_WESTERN.index, name)), []
    for page in ("utf-8", *_CODE_PAGES):
        with contextlib.suppress(UnicodeError):
            readings.append(raw.decode(page))
    return readings


def _unmarked_wide(head: bytes) -> str | None:
    """ASCII characters in UTF-16 have every other byte zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
