"""Where a table's data begin among titles and metadata, and which columns carry them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxident.readers.options import MAX_PREAMBLE, SPACES, check_width
from jaxident.readers.text.rows import (
    NUMBERED,
    SUMMARY,
    VALUES,
    Cell,
    Kind,
    Row,
    RowStream,
    as_text,
    rough_value,
)
from jaxident.readers.text.serial import is_cut_short

_SAMPLE = 1000
LEAST_ROWS = 3  # fewer rows of numbers are taken for metadata, if there is anything better
_LABELLED_WEIGHT = 0.15


@dataclass
class Layout:
    """`core` lists the columns that hold values in a typical row, which has `width` cells."""

    above: list[Row]
    sample: list[Row]
    core: tuple[int, ...]
    width: int
    labelled: bool
    record_labels: frozenset[Cell] = frozenset()
    spaced: bool = False

    def is_of_a_record(self, row: Row) -> bool:
        return row.cell(0) in self.record_labels and row.has_values

    def settled(self, row: Row) -> Row:
        """`#2` is a label among labels, but among numbers it is a row that was commented out."""
        marked = row.kinds[:1] == [Kind.TEXT] and NUMBERED.fullmatch(str(row.cells[0]))
        return row.as_comment() if marked and self.core[0] == 0 else row

    def looks_like_data(self, row: Row) -> bool:
        """Whether it fills the table's columns, and does not say that it is something else."""
        if row.comment and self.texts(row := row.uncommented(self.spaced)):
            return False
        kinds, rest = [row.kind(index) for index in self.core], self.core[1:] or self.core
        label = str(row.cell(max(self.core[0] - 1, 0) if row.labelled else 0))
        if any(SUMMARY.search(str(cell)) for cell in (label, row.cell(self.core[0]))):
            return False
        filled = Kind.BLANK not in kinds and any(row.kind(index) in VALUES for index in rest)
        return filled and not label.endswith((":", "="))

    def holds_data(self, row: Row) -> bool:
        if Kind.TEXT not in row.kinds or self.is_of_a_record(row):
            return True
        kinds = [row.kind(index) for index in self.core]
        if Kind.TEXT in kinds or kinds.count(Kind.BLANK) == len(kinds):
            return False
        return self.labelled or row.kind(self.core[0] - 1) is not Kind.TEXT

    def is_fragment(self, row: Row) -> bool:
        """Whether it may be the end of a row, as a log that began in mid-line has."""
        fewer = 0 < len(row.cells) < min(len(each.cells) for each in self.sample)
        return (
            bool(re.match(r"[-+.,\d]", row.text.lstrip()))
            and row.has_values
            and (fewer or len(row.cells) == self.width)
        )

    def texts(self, row: Row) -> list[tuple[int, Cell]]:
        """The text that it has in place of values."""
        return [(index, row.cell(index)) for index in self.core if row.kind(index) is Kind.TEXT]


def find_layout(rows: RowStream, header: int | None, *, first: bool) -> Layout | list[Row]:
    """The next table, with `rows` left at its first row of data; or else the rows passed over."""
    seen: list[Row] = []
    runs: list[list[Row]] = [[]]
    plain = 0
    for row in rows:
        seen.append(row)
        if row.line <= (header or 0) or row.comment:
            pass
        elif row.has_values:
            runs[-1].append(row)
            plain += not row.labelled
        elif Kind.TEXT in row.kinds:
            if plain >= LEAST_ROWS:
                break
            runs, plain = [max(runs, key=_weight), []], 0
        if max(plain, len(runs[-1]) // 4) >= _SAMPLE or len(seen) > MAX_PREAMBLE + _SAMPLE:
            break
    run = runs[-1] if plain >= LEAST_ROWS else max(runs, key=_weight)
    if not run or (not first and _weight(run) < LEAST_ROWS):
        return seen
    layout = _typical(run)
    layout.spaced = rows.separator == SPACES
    check_width(layout.width)
    run = [row for row in map(layout.settled, run) if not row.comment] or run
    layout.record_labels = _record_labels(run, layout)
    start = _first_row(run, layout)
    numbered = header is None and _numbers_the_columns(run[start:], layout.core)
    above = [row for row in seen if row.line < run[start].line]
    if numbered or (rows.separator and _lost_its_start(run[start:], above, layout.spaced)):
        start += 1
    at = next(index for index, row in enumerate(seen) if row.line == run[start].line)
    while at and seen[at - 1].line > (header or 0) and _all_missing(seen[at - 1]):
        at -= 1
    layout.above = list(map(layout.settled, seen[:at]))
    layout.sample = [row for row in run[start:] if _fits(row, layout)]
    rows.put_back(seen[at:])
    return layout


def _weight(run: Sequence[Row]) -> float:
    return sum(_LABELLED_WEIGHT if row.labelled else 1 for row in run)


def _typical(run: Sequence[Row]) -> Layout:
    patterns: dict[tuple[int, ...], list[Row]] = {}
    for row in run:
        if row.is_padding and patterns:
            continue
        pattern = tuple(index for index, kind in enumerate(row.kinds) if kind in VALUES)
        patterns.setdefault(pattern, []).append(row)
    core, alike = max(patterns.items(), key=lambda item: (_weight(item[1]), len(item[0])))
    width = Counter(row.width for row in alike).most_common(1)[0][0]
    labelled = 2 * sum(row.kind(core[0] - 1) is Kind.TEXT for row in alike) > len(alike)
    return Layout([], [], core, width, labelled)


def _fits(row: Row, layout: Layout) -> bool:
    lone = len(row.cells) == 1 < layout.width
    leading = next((row.kind(i) for i in layout.core if row.kind(i) is not Kind.BLANK), Kind.TEXT)
    return leading is not Kind.TEXT and not lone


def _first_row(run: Sequence[Row], layout: Layout) -> int:
    """Walk up from the first few rows in a row that are surely data."""
    sure = [_fits(row, layout) and layout.holds_data(row) for row in run]
    start = next((at for at in range(len(run)) if all(sure[at : at + LEAST_ROWS])), len(run) - 1)
    while start and (_fits(run[start - 1], layout) or layout.is_of_a_record(run[start - 1])):
        start -= 1
    # Text that recurs, or that many rows have, marks a fault such as an overload in rows of data.
    marks = Counter(text for row in run[start:] for text in layout.texts(row))
    if all(map(layout.texts, run[start : start + LEAST_ROWS])) and len(run) - start > LEAST_ROWS:
        return start
    while start < len(run) - 1 and any(marks[text] == 1 for text in layout.texts(run[start])):
        start += 1
    return start


def _record_labels(run: Sequence[Row], layout: Layout) -> frozenset[Cell]:
    """Words among the numbers of a first column, like `control` among doses. Each begins several
    rows that are otherwise plain data, which the keys of metadata do not."""
    rest = layout.core[1:]
    if layout.core[0] != 0 or not rest:
        return frozenset()
    counts = Counter(
        row.cells[0]
        for row in run
        if row.kind(0) is Kind.TEXT
        and row.width == layout.width
        and all(row.kind(index) in VALUES for index in rest)
    )
    return frozenset(label for label, count in counts.items() if count >= LEAST_ROWS)


def _lost_its_start(run: Sequence[Row], above: Sequence[Row], spaced: bool) -> bool:
    """A log that began in mid-line: its first row lacks cells, or digits of its first number."""
    counts = {len(row.cells) for row in run[1:-1]}
    if len(run) <= LEAST_ROWS + 1 or len(counts) != 1:
        return False
    headed = any(row.width >= run[0].width for row in above)
    if len(run[0].cells) < min(counts):  # under a header, it may only lack its last cells
        in_order = rough_value(run[0].cell(0)) <= rough_value(run[1].cell(0))
        return spaced or not (headed and in_order)
    return not headed and is_cut_short([list(map(str, row.cells[::-1])) for row in run[50::-1]])


def _all_missing(row: Row) -> bool:
    markers = [str(cell) for cell in row.cells if cell]
    return set(row.kinds) - {Kind.BLANK} == {Kind.MISSING} and any(map(str.isalpha, markers[0]))


def _numbers_the_columns(run: Sequence[Row], core: Sequence[int]) -> bool:
    """Whether the first row is a header such as `0,1,2`, which the data do not continue."""
    labels = [as_text(cell) for cell in run[0].cells if cell != ""]
    counts = ([str(n) for n in range(first, first + len(labels))] for first in (0, 1))
    if len(run) < 5 or len(core) < 2 or labels not in counts:
        return False
    steps = np.diff([[rough_value(row.cell(index)) for index in core] for row in run[:30]], axis=0)
    if run[0].kind(core[0]) is Kind.BLANK:
        return True
    turns_back = steps[0, 0] <= 0 and (steps[1:, 0] > 0).all()
    return bool(turns_back or (np.abs(steps[0]) > 20 * np.abs(steps[1:]).max(axis=0)).any())
