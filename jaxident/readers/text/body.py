"""The rows of one table, and what to make of the lines that interrupt or follow them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.options import MAX_PREAMBLE, SPACES, option
from jaxident.readers.source import Content
from jaxident.readers.text.header import Header
from jaxident.readers.text.layout import LEAST_ROWS, Layout
from jaxident.readers.text.rows import VALUES, Cell, Kind, Piece, Row, RowStream, rough_value

EMPTY = "empty"

_STEPS = 50  # that show the usual one


class Body:
    """Reads on until the rows end or a table with another header begins.

    `stray` holds the text among the data, and `unread` the rows left out that look like data.
    """

    def __init__(
        self, rows: RowStream, layout: Layout, header: Header, contents: Sequence[Content]
    ) -> None:
        self.pieces: list[Piece] = []
        self.headings: list[int] = []
        self.pauses: list[int] = []
        self.skipped: Counter[str] = Counter()
        self.stray: list[Row] = []
        self.unread: list[Row] = []
        self.short: list[int] = []
        self._rows, self._layout, self._header, self._contents = rows, layout, header, contents
        self._width = len(contents)
        self._lines: list[int] = []
        self._cells: list[list[Cell]] = []
        self._count = 0
        filled = [row for row in layout.sample if len(row.cells) >= layout.width]
        self._full = 2 * len(filled) > len(layout.sample)

    def read(self, decimal: str) -> None:
        """Rows that are not plainly data wait in `gap` until what follows shows what they are."""
        gap: list[Row] = []
        while True:
            if not gap and (pieces := self._rows.bulk(self._contents, self._layout.core, decimal)):
                self._close_piece()
                self.pieces += pieces
                self._count += sum(len(piece.lines) for piece in pieces)
                self.skipped[EMPTY] += sum(piece.empty_rows for piece in pieces)
            elif (row := next(self._rows, None)) is None:
                self._finish(gap)
                break
            elif (row := self._layout.settled(row)).blank and not gap:
                self.skipped[EMPTY] += 1
            elif not self._is_plain(row, gap):
                gap.append(row)
                if len(gap) > MAX_PREAMBLE and not self._settle_long(gap):
                    break
            elif gap and not self._bridge(gap):
                self.unread += [row] * self._runs_on(row)
                self._rows.put_back([*gap, row])
                break
            else:
                gap = []
                self._add(row)
        self._close_piece()

    def _is_plain(self, row: Row, gap: Sequence[Row]) -> bool:
        """After text, the data go on only with a row that has their first column."""
        if row.blank or not self._layout.holds_data(row) or self._is_short(row):
            return False
        if self._count and row.is_padding:
            return False
        headless = row.kind(self._layout.core[0]) is Kind.BLANK
        return not (headless and any(each.labelled and not each.comment for each in gap))

    def _finish(self, gap: list[Row]) -> None:
        """The last rows are data, faults and all, while they look alike or the time runs on."""
        gap = [row for row in gap if not row.blank]
        texts = [[c for c, k in zip(r.cells, r.kinds, strict=True) if k is Kind.TEXT] for r in gap]
        marks = Counter(text for each in texts for text in set(each))
        unlabelled = sum(
            row.kind(self._layout.core[0]) in VALUES and not row.labelled for row in gap
        )
        taken = 0
        for row, own in zip(gap, texts, strict=True):
            whole = row.has_values and not row.is_padding and not self._is_short(row)
            if not whole or not self._is_damaged_data(row):
                break
            recurs = all(marks[text] > 1 for text in own)
            if not (
                recurs or (unlabelled >= LEAST_ROWS and not row.labelled) or self._runs_on(row)
            ):
                break
            self._add(row)
            taken += 1
        footer = gap[taken:]
        self.skipped["footer"] += len(footer)
        self.unread += filter(self._looks_like_data, footer)

    def _looks_like_data(self, row: Row) -> bool:
        if not self._layout.looks_like_data(row):
            return False
        # A remark may hold two numbers by chance, but they do not continue the time.
        bare = row.uncommented(self._layout.spaced)
        return not row.comment or bare.width > 2 or self._runs_on(bare)

    def _runs_on(self, row: Row) -> bool:
        """Whether a column that rises throughout takes one more usual step in this row."""
        sample = [each for each in self._layout.sample if each.line < row.line][:_STEPS]
        if sum(row.kind(index) in VALUES for index in self._layout.core) < 2:
            return False  # a time alone adds nothing, and may be that of a closing message
        for index in self._layout.core:
            if row.kind(index) is self._layout.sample[0].kind(index) is Kind.STAMP:
                return True
            steps = np.diff([rough_value(each.cell(index)) for each in sample])
            above = [piece.columns[index][-1] for piece in self.pieces if len(piece.lines)]
            last = self._cells[-1][index] if self._cells else above[-1] if above else ""
            step = rough_value(row.cell(index)) - rough_value(last)
            if len(steps) and (steps > 0).all() and 0 < step < 2 * steps.max():
                return True
        return False

    def _is_short(self, row: Row) -> bool:
        """A short row at the very end was cut off, perhaps in the middle of a number."""
        if not self._rows.separator or not self._count:
            return False
        if self._rows.separator == SPACES:
            return len(row.cells) < self._layout.width
        return self._full and len(row.cells) <= self._layout.core[-1]

    def _settle_long(self, gap: list[Row]) -> bool:
        """So many waiting rows are no footer, and must not pile up."""
        if bridged := self._bridge(gap):
            gap.clear()
        else:
            self._rows.put_back(gap)
        return bridged

    def _bridge(self, gap: Sequence[Row]) -> bool:
        """Take in the rows between two rows of data, unless they head another table."""
        written = [row for row in gap if not row.blank]
        heading = self._header.row
        if heading and any(r.cells[: r.width] == heading.cells[: heading.width] for r in written):
            self.headings.append(self._count)
            self.skipped["repeated header"] += len(gap)
            return True
        if self._count and any(map(self._heads_a_table, written)):
            return False
        self.skipped[EMPTY] += len(gap) - len(written)
        for row in written:
            if row.comment:
                self.skipped["comment"] += 1
                self.unread += [row] * self._looks_like_data(row)
                self.pauses.append(self._count)
            elif self._is_damaged_data(row):
                self._add(row)
            else:
                self.skipped["text"] += 1
                self.pauses.append(self._count)
                self.stray.append(row)
        return True

    def _heads_a_table(self, row: Row) -> bool:
        labels = [cell for cell in row.cells if cell]
        if row.comment or row.has_values or len(set(labels)) < max(2, len(labels) // 2):
            return False
        # Any sentence has several cells when spaces separate them.
        return self._rows.separator != SPACES or not self._header.row or self._like_names(row)

    def _like_names(self, row: Row) -> bool:
        return abs(row.width - self._layout.width) <= 1 and row.text.strip()[-1] not in ".!"

    def _is_damaged_data(self, row: Row) -> bool:
        """Such a row is kept, so that its faults are named and later samples keep their times."""
        kinds = [row.kind(index) for index in self._layout.core]
        if Kind.TEXT not in kinds:
            return kinds.count(Kind.BLANK) < len(kinds)
        if self._rows.separator == SPACES:
            return len(row.cells) == self._layout.width
        return Kind.BLANK not in kinds or any(kind in VALUES for kind in kinds)

    def _add(self, row: Row) -> None:
        cells, spaced = row.cells, self._rows.separator == SPACES
        if self._rows.separator and row.kind(self._width) in VALUES:
            raise InputError(
                f"Line {row.line} has {row.width} values but the table has {self._width} columns: "
                f"{row.text[:60]!r}. If its numbers hold the separator, as 1,234.5 does, put them "
                f"in quotes; otherwise correct the line or {option('separator')}."
            )
        if self._is_short(row) or (spaced and len(cells) < len(self._header.names)):
            self.short.append(row.line)
            cells = [] if spaced else cells  # nothing shows which of its cells are absent
        self._lines.append(row.line)
        self._cells.append(cells[: self._width] + [""] * (self._width - len(cells)))
        self._count += 1

    def _close_piece(self) -> None:
        if self._lines:
            columns = [list(cells) for cells in zip(*self._cells, strict=True)]
            self.pieces.append(Piece(np.array(self._lines, np.int32), columns))
            self._lines, self._cells = [], []
