"""Delimited text as rows: one by one where it is irregular, in bulk where it is not."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.options import MAX_LINE_BYTES, MAX_PREAMBLE, Form, check_width
from jaxident.readers.source import Bytes, Content, Source
from jaxident.readers.text import dialect, serial
from jaxident.readers.text.bulk import BlockParser
from jaxident.readers.text.encoding import (
    LEGACY,
    ascii_compatible,
    decode,
    other_readings,
    with_line_feeds,
)
from jaxident.readers.text.rows import Piece, Row, RowStream
from jaxident.readers.text.tables import read_tables
from jaxident.readers.units import split_unit

_HEAD, _HEAD_LINES = 2**21, MAX_PREAMBLE + 1000
_LEAST_REACH, _MOST_REACH, _BLOCK = 2**15, 2**28, 2**23
_QUOTED_LINES = 20
_WIDE_LINES = 32  # at the top, which may each hold a whole signal
_TAIL, _TAIL_LINES = 2**16, 50
_EMPTY_LINES = re.compile(rb"(?:[ \t,;]*+\r?\n){100,}+")  # spreadsheets may leave a million
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"[^"]*$')


def read_delimited(data: Bytes, form: Form) -> list[Source]:
    data, encoding = ascii_compatible(data, form.encoding)
    lines = data[:_HEAD].split(b"\n", _HEAD_LINES)
    head = [decode(line).rstrip("\r") for line in (lines[:-1] if len(lines) > 50 else lines)]
    stamped, names = serial.is_stamped(head), serial.pair_names(head)
    head = [serial.split_stamp(line)[1] for line in head] if stamped else head
    separator = ";" if names else form.separator or dialect.find_separator(head, form.decimal)
    if names or stamped:
        log = [decode(line).rstrip("\r") for line in data[:].split(b"\n")]
        log = serial.pairs_as_table(log, names, stamped) if names else log
        data = "\n".join(log if names else serial.stamps_as_column(log, separator)).encode()
    rows = _TextRows(data, separator, form, first_line=0 if names else 1)
    sources = read_tables(rows, form)
    for source in sources:
        apart = f", separated by {dialect.NAMES.get(separator, repr(separator))}"
        apart = ", as name:value pairs" if names else apart * (len(source.columns) > 1)
        source.form = f"text in {encoding}{apart}"
        source.time = source.columns[0] if stamped else None
        for column in source.columns if encoding == LEGACY else ():
            readings = other_readings(column.name)
            column.aliases += (*readings, *(split_unit(name)[0] for name in readings))
    if names and sources and (cut := serial.cut_first_pair(head, names)):
        sources[0].warnings.append(f"Line 1 is not plain data and was skipped: {cut[:60]!r}.")
    for source in sources[-1:] if rows.unfinished else ():
        source.skipped["unfinished"] = 1
        source.warnings.append(
            f"The last line, {rows.unfinished[:60]!r}, has no line end and seems cut short, so it "
            "was skipped. If it is whole, end it with a line break."
        )
    return sources


class _TextRows(RowStream):
    def __init__(self, data: Bytes, separator: str, form: Form, first_line: int) -> None:
        super().__init__(self._one_by_one())
        self.separator = separator
        self._data, self._form = data, form
        self._paired = separator == form.decimal == ","
        self._position, self._careful_until, self._line = 0, 0, first_line - 1
        self._reach = 2 * _BLOCK
        tail = data[-_TAIL:].split(b"\n")[-_TAIL_LINES:][1:]
        cells = [
            dialect.split(decode(line).strip("\r"), separator)
            for line in tail
            if b"\r" not in line[:-1]
        ]
        open_end = cells and cells[-1] and not data[-1:].isspace()
        cut = tail[-1] if open_end and serial.is_cut_short(cells) else b""
        self.unfinished, self._left_out = decode(cut), len(cut)

    @property
    def _end(self) -> int:
        return len(self._data) - self._left_out

    def _line_end(self, start: int) -> int:
        end = self._data.find(b"\n", start, start + MAX_LINE_BYTES)
        if end < 0 and self._end - start > MAX_LINE_BYTES:
            raise InputError(
                f"It has a line longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. Save the "
                "data with one row for each time."
            )
        return self._end if end < 0 else end + 1

    def _one_by_one(self) -> Iterator[Row]:
        while self._position < self._end:
            start, line = self._position, self._line + 1
            end = self._line_end(start)
            if b"\r" in self._data[start:end].rstrip(b"\r\n"):
                self._data = self._data[:start] + with_line_feeds(self._data[start:])
                continue
            text = decode(self._data[start:end]).rstrip("\r\n")
            if text.count('"') % 2 and _OPEN_QUOTE.search(text):
                end = self._closing_line_end(end)
                text = decode(self._data[start:end]).rstrip("\r\n")
            self._position, self._line = end, line + text.count("\n")
            text = text.replace("\n", " ").replace("\r", "")
            if self._paired:
                cells: list[Any] = dialect.split_decimal_commas(text)
            else:
                cells = dialect.split(text, self.separator)
            if line > _WIDE_LINES:
                check_width(len(cells))
            yield Row.of(line, cells, text, self._form.missing)

    def _closing_line_end(self, first_end: int) -> int:
        """A quoted cell may hold line ends. A quote that is not closed soon is only a mark."""
        end = first_end
        for _ in range(_QUOTED_LINES):
            start, end = end, self._line_end(end)
            if self._data[start:end].count(b'"') % 2:
                return end
        return first_end

    def bulk(self, contents: Sequence[Content], core: Sequence[int], decimal: str) -> list[Piece]:
        """The reach grows while rows are regular, and shrinks to close in on one that is not."""
        pieces: list[Piece] = []
        if not self._waiting and (empty := _EMPTY_LINES.match(self._data, self._position)):
            count = empty[0].count(b"\n")
            self._position, self._line = empty.end(), self._line + count
            return [Piece(np.zeros(0, np.int32), [np.zeros(0)] * len(contents), count)]
        if self._waiting or self._paired or self._position < self._careful_until:
            return pieces
        parser = BlockParser(self.separator, decimal, self._form.missing, contents, core)
        while self._end - self._position > _LEAST_REACH // 8:
            stop = min(self._position + self._reach, self._end - 1)
            marks = [*range(self._position + _BLOCK, stop, _BLOCK), stop]
            spans = list(pairwise([self._position, *sorted(set(map(self._line_end, marks)))]))
            parsed = list(parser.parse_all(self._data, spans))
            for piece, (_, end) in zip(parsed, spans, strict=False):
                self._position = end
                piece.lines[:] += self._line
                self._line += len(piece.lines) + piece.empty_rows
            pieces += parsed
            if len(parsed) == len(spans):
                self._reach = min(8 * self._reach, _MOST_REACH)
            elif self._reach > _LEAST_REACH:
                self._reach = max(min(self._reach, _BLOCK) // 8, _LEAST_REACH)
            else:
                self._careful_until = spans[-1][1]
                break
        return pieces
