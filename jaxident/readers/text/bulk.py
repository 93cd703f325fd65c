"""The fast path for delimited text: blocks of regular rows, parsed side by side by pandas."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxident.numerics.machine import cores, thread_pool
from jaxident.readers.options import SPACES
from jaxident.readers.source import Bytes, Content, Lines
from jaxident.readers.text.rows import MISSING, Piece

_MISSING = {form for text in MISSING for form in (text, text.upper(), text.title())} | {"NaN", ""}
_COMMENT = re.compile(rb"\n *(?:#(?! ?\d)|[%!]|//)")
_THREADS = min(cores(), 8)


@dataclass
class BlockParser:
    """Accepts a block only if reading it row by row would find nothing to remark on.

    An empty `decimal` accepts only whole numbers, since a first 1.002 may be a thousand and two.
    """

    separator: str
    decimal: str
    missing: Sequence[str]
    contents: Sequence[Content]
    core: Sequence[int]

    def parse_all(self, data: Bytes, spans: Sequence[tuple[int, int]]) -> Iterator[Piece]:
        """A piece for each span up to the first irregular one, with its lines counted from 1."""
        with thread_pool(_THREADS) as pool:
            for piece in pool.map(lambda span: self._parse(data[span[0] : span[1]]), spans):
                if piece is None:
                    return
                yield piece

    def _parse(self, block: bytes) -> Piece | None:
        if not self.decimal and b"." in block:
            return None
        marked = self.contents[0] == "text" and any(mark in block for mark in b"#%!/")
        if marked and _COMMENT.search(b"\n" + block):
            return None
        if b"\0" in block or (frame := self._frame(block)) is None:
            return None
        found, width = [frame[index].to_numpy() for index in frame], len(self.contents)
        absent = [values != values for values in found]
        if len(found) <= max(self.core) or not all(each.all() for each in absent[width:]):
            return None
        if np.logical_and.reduce([absent[index] for index in self.core]).any():
            return None
        lines, total = _filled_lines(block, len(frame))
        if len(lines) != len(frame) or self._ragged(block, absent):
            return None
        columns: list[Any] = [np.broadcast_to(np.nan, len(frame))] * width
        for index, (content, values) in enumerate(zip(self.contents, found, strict=False)):
            if content in ("stamps", "text"):
                columns[index] = np.where(absent[index], "", values).tolist()
            else:
                columns[index] = values
        return Piece(lines, columns, total - len(lines))

    def _frame(self, block: bytes) -> Any:
        import pandas as pd

        kinds = (object if content in ("text", "stamps") else float for content in self.contents)
        options: dict[str, Any] = {"dtype": dict(enumerate(kinds))}
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            options["float_precision"] = "round_trip"  # their default drops digits
        options |= {
            "sep": r"\s+" if self.separator == SPACES else self.separator,
            "header": None,
            "decimal": self.decimal or ".",
            "skipinitialspace": b" " in block,
            "keep_default_na": False,
            "encoding_errors": "replace",
            "low_memory": False,
        }
        # Each mark of a missing value slows every cell, so the first try knows only of empty ones.
        for marks in ([""], _MISSING):
            with contextlib.suppress(ValueError):
                return pd.read_csv(io.BytesIO(block), na_values=[*marks, *self.missing], **options)
        return None

    def _ragged(self, block: bytes, absent: Sequence[NDArray[np.bool_]]) -> bool:
        """pandas fills short rows in silence, so count the cells if any last one is absent."""
        found, rows, width = len(absent), len(absent[0]), len(self.contents)
        if self.separator == SPACES:
            return found != width or bool(absent[-1].any() and len(block.split()) < rows * width)
        if not absent[min(found, width) - 1].any():
            return False
        return block.count(self.separator.encode()) != rows * (found - 1)


def join(parts: Sequence[Any], dtype: type) -> Any:
    """`numpy.concatenate` on several threads, since filling new memory is much of a large read."""
    ends = np.cumsum([len(part) for part in parts], dtype=int)
    whole = np.empty(ends[-1] if len(parts) else 0, dtype)

    def place(part: Any, end: int) -> None:
        whole[end - len(part) : end] = part

    with thread_pool(_THREADS) as pool:
        list((pool.map if len(whole) > 2**20 else map)(place, parts, ends))
    return whole


def _filled_lines(block: bytes, expected: int) -> tuple[Lines, int]:
    """The numbers of the lines that are not empty, and the count of all lines."""
    characters = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
    feeds = characters == ord("\n")
    if np.count_nonzero(feeds) == expected:
        return np.arange(1, expected + 1, dtype=np.int32), expected
    ends = np.flatnonzero(feeds)
    lengths = np.diff(ends, prepend=-1) - (characters[ends - 1] == ord("\r"))
    return np.flatnonzero(lengths > 1) + 1, len(ends)
