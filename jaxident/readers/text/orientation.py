"""Tables that lie on their side, with a row for each signal and a column for each time."""

from collections.abc import Sequence
from itertools import groupby, islice, pairwise, zip_longest

from jaxident.readers.options import Form, check_width
from jaxident.readers.text.rows import VALUES, Cell, Kind, Row, RowStream, as_text, rough_value
from jaxident.readers.units import time_rank

_HEAD = 32  # rows that show which way a table lies
_LEAST_DATES, _LEAST_TIMES = 3, 6  # fewer rising numbers side by side may be chance
_LEAST_SAMPLES = 20  # in each of a few lines that have no line of times above them


def upright(rows: RowStream, form: Form) -> tuple[RowStream, list[list[str]] | None]:
    """The rows, turned if need be; and if they were, the labels that each signal had."""
    head = list(islice(rows, _HEAD))
    rows.put_back(head)
    lines = [row for row in head if row.has_values]
    if form.header or not lines:
        return rows, None
    if found := _line_of_times(head):
        top, span = found
        lines = [row for row in rows if row.line >= top.line and row.has_values]
        check_width(len(lines))
        labels = [_labels(row, span) for row in lines]
        named = [[name for name in each if time_rank(name) in (0, 1, 2)] for each in labels]
        # The first line may only number the cycles, above a line of times.
        timed = any(each and _is_timed(row, span) for each, row in zip(named, lines, strict=True))
        labels[0] = named[0][:1] or (labels[0] if timed else ["time"])
        cells = [
            [", ".join(names), *row.cells[span]] for names, row in zip(labels, lines, strict=True)
        ]
    elif len(head) < _HEAD and _few_and_long(head, lines):
        labels, cells = [], [row.cells for row in lines]
    else:
        return rows, None
    turned = enumerate(zip_longest(*cells, fillvalue=""), 1)
    return RowStream(Row.of(n, list(each), "", form.missing) for n, each in turned), labels


def _few_and_long(head: Sequence[Row], lines: Sequence[Row]) -> bool:
    least = max(_LEAST_SAMPLES, 2 * len(lines))
    named = any(row.kinds.count(Kind.TEXT) >= lines[0].width for row in head)
    return not named and all(row.kinds.count(Kind.NUMBER) >= least for row in lines)


def _line_of_times(head: Sequence[Row]) -> tuple[Row, slice] | None:
    """A line of dates or rising numbers, above lines of numbers that each have their own name."""
    for at, top in enumerate(head):
        kind, span = _longest_stretch(top)
        count = span.stop - span.start
        if count < (_LEAST_DATES if kind is Kind.STAMP else _LEAST_TIMES):
            continue
        below = [row for row in head[at + 1 :] if row.has_values]
        names = [tuple(_labels(row, span)) for row in below]
        headed = any(row.kinds[span].count(Kind.TEXT) > count / 2 for row in head[:at])
        numbered = kind is Kind.NUMBER and not span.start  # the first row of an ordinary table
        if headed or numbered or not below or not all(names) or len(set(names)) < len(names):
            return None
        numbers = sum(Kind.STAMP in row.kinds[span] for row in below) <= (
            kind is Kind.NUMBER and len(below) > 1
        )
        return (top, span) if numbers and (kind is Kind.STAMP or _rises(top.cells[span])) else None
    return None


def _longest_stretch(row: Row) -> tuple[Kind, slice]:
    kind, span, at = Kind.BLANK, slice(0, 0), 0
    for each, alike in groupby(row.kinds):
        count = len(list(alike))
        if each in VALUES and count > span.stop - span.start:
            kind, span = each, slice(at, at + count)
        at += count
    return kind, span


def _is_timed(row: Row, span: slice) -> bool:
    return Kind.STAMP in row.kinds[span] or _rises([cell for cell in row.cells[span] if cell != ""])


def _rises(cells: Sequence[Cell]) -> bool:
    return all(a < b for a, b in pairwise(map(rough_value, cells)))


def _labels(row: Row, span: slice) -> list[str]:
    """Its text before the samples, or else after them."""
    sides = (range(span.start), range(span.stop, len(row.cells)))
    texts = [[as_text(row.cell(i)) for i in side if row.kind(i) is Kind.TEXT] for side in sides]
    return texts[0] or texts[1]
