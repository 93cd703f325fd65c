"""Rows of cells to tables, in the same way for text and for worksheets."""

from collections import Counter
from collections.abc import Sequence
from functools import cache, partial
from typing import NoReturn

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.options import MAX_PREAMBLE, MAX_TABLES, Form, check_width, option
from jaxident.readers.source import Column, Content, Source
from jaxident.readers.text.body import Body
from jaxident.readers.text.bulk import join
from jaxident.readers.text.conversion import Converter, table_mark
from jaxident.readers.text.header import Header, find_header
from jaxident.readers.text.layout import Layout, find_layout
from jaxident.readers.text.metadata import step_in_rows
from jaxident.readers.text.numbers import split_number
from jaxident.readers.text.orientation import upright
from jaxident.readers.text.rows import MISSING, VALUES, Kind, Row, RowStream, as_text
from jaxident.readers.text.stamps import is_date_then_clock
from jaxident.readers.units import is_unit, split_unit
from jaxident.text import counted

_BESIDE = 60  # rows of data beside which metadata may stand


def read_tables(rows: RowStream, form: Form) -> list[Source]:
    """Every table, from the top."""
    rows, labels = upright(rows, form)
    sources = _read_tables(rows, form)
    for source in sources if labels is not None else ():
        source.notes.append("each line holds one signal")
        for column, names in zip(source.columns, labels or (), strict=False):
            column.aliases += tuple(names)
    return sources


def _read_tables(rows: RowStream, form: Form) -> list[Source]:
    sources: list[Source] = []
    while len(sources) <= MAX_TABLES:
        header = None if sources else form.header
        layout = find_layout(rows, header, first=not sources)
        if isinstance(layout, Layout) and layout.sample:
            sources.append(_table(rows, layout, find_header(layout, rows.separator, header), form))
            continue
        if sources and isinstance(layout, list):
            footer = sources[-1].skipped.get("footer", 0)
            sources[-1].skipped["footer"] = footer + sum(not row.blank for row in layout)
            if len(layout) > MAX_PREAMBLE:
                sources[-1].warnings.append(f"Nothing from line {layout[0].line} on was read.")
        return [source for source in sources if source.lines is not None and len(source.lines)]
    raise InputError(f"It has more than {MAX_TABLES:,} tables. Save the one to fit on its own.")


def _table(rows: RowStream, layout: Layout, header: Header, form: Form) -> Source:
    width = _width(layout, header, rows.separator)
    check_width(width)
    contents: list[Content] = [_content(layout, index) for index in range(width)]
    mark = form.decimal or table_mark(layout.sample)
    body = Body(rows, layout, header, contents)
    points = rows.separator == "," or any("." in row.text for row in layout.sample)
    body.read(mark or ("." if points else ""))
    converter = Converter(body.pieces, form, rows.separator, mark)
    lines = join([piece.lines for piece in body.pieces], np.int32)
    columns = [_column(i, content, layout, header, converter) for i, content in enumerate(contents)]
    for column in columns:
        column.length = len(lines)
    beside = [_beside(row, layout) for row in layout.sample[:_BESIDE]]
    return Source(
        form="",
        columns=columns,
        place=f"from line {layout.sample[0].line}",
        lines=lines,
        headings=body.headings,
        pauses=body.pauses,
        skipped={"header": len(layout.above)} | dict(body.skipped),
        find_step=cache(partial(step_in_rows, [*layout.above, *beside], mark)),
        naming_problem=header.problem,
        notes=["decimal commas"] * (mark == ","),
        warnings=_header_warnings(layout, header) + _warnings(body),
    )


def _width(layout: Layout, header: Header, separator: str) -> int:
    """Named columns count even if they are empty at first, and so do those often filled."""
    named = max((index + 1 for index, name in enumerate(header.names) if name), default=0)
    if not separator:
        return max(named, *(row.width for row in layout.sample))
    cells = Counter(len(row.cells) for row in layout.sample)
    even = len(cells) == 1 or len(header.names) == cells.most_common(1)[0][0]
    widest = max(row.width for row in layout.sample if len(row.cells) == cells.most_common(1)[0][0])
    return max(named, layout.width, widest if even else 0)


def _content(layout: Layout, index: int) -> Content:
    kinds = Counter(row.kind(index) for row in layout.sample)
    if index not in layout.core and kinds[Kind.TEXT] > sum(kinds[kind] for kind in VALUES):
        return "text"
    return "stamps" if kinds[Kind.STAMP] > kinds[Kind.NUMBER] else "numbers"


def _column(
    index: int, content: Content, layout: Layout, header: Header, converter: Converter
) -> Column:
    def at(labels: Sequence[str]) -> str:
        return labels[index] if index < len(labels) else ""

    name, cells = at(header.names), [as_text(row.cell(index)) for row in layout.sample]
    first = next((row for row in layout.sample if row.kind(index) in VALUES), layout.sample[0])
    suffix = (split_number(as_text(first.cell(index))) or ("", ""))[1]
    aliases = tuple(at(labels) for labels in header.others if not split_number(at(labels)))
    bare, stated = split_unit(name)
    argument = name == f"{bare}({stated})" and not is_unit(stated)  # as in x(t) and V(out)
    unit = at(header.units) or ("" if argument else stated) or suffix
    column = Column(name, index + 1, partial(converter.numbers, index), content, unit, aliases)
    column.cells = partial(converter.cells, index)
    column.find_sides = partial(converter.sides, index)
    if content == "stamps":
        column.set_stamps(partial(converter.stamps, _stamp_columns(first, index)))
    elif content == "text":
        if first.kind(index) not in VALUES:
            example = max(cells, key=bool)[:40]
            fix = f"If that marks a missing value, give it to {option('missing')}."
            column.load = partial(_refuse, f"the cells hold text, such as {example!r}. {fix}")
    elif len(units := _units_beside(layout, index)) > 1:
        column.load = partial(_refuse, f"the unit in the next column changes ({', '.join(units)}).")
    elif index not in layout.core:
        named = bool(name) or (bool(header.row) and index - 1 in layout.core)
        column.content = "nothing" if _is_empty(converter, index, named=named) else content
    return column


def _stamp_columns(row: Row, index: int) -> list[int]:
    for left in (index - 1, index):
        if left >= 0 and is_date_then_clock(str(row.cell(left)), str(row.cell(left + 1))):
            return [left, left + 1]
    return [index]


def _units_beside(layout: Layout, index: int) -> list[str]:
    """A meter that changes its range logs 999 mV and then 1.0 V."""
    if index not in layout.core or layout.sample[0].kind(index + 1) is not Kind.TEXT:
        return []
    labels = sorted({as_text(row.cell(index + 1)) for row in layout.sample}, key=len)
    scaled = all(is_unit(label) and label.endswith(labels[0][-1:]) for label in labels)
    return labels if scaled else []


def _is_empty(converter: Converter, index: int, *, named: bool) -> bool:
    """A few cells at the top, without a name and apart from the data, are metadata."""
    filled = rows = 0
    for piece in converter.pieces:
        cells = piece.columns[index]
        if isinstance(cells, list):
            absent = sum(not cell or cell.lower() in MISSING for cell in cells if type(cell) is str)
        else:
            absent = np.isnan(cells).sum()
        filled, rows = filled + len(cells) - absent, rows + len(cells)
    return filled == 0 or (not named and filled < min(_BESIDE, rows / 2))


def _refuse(why: str) -> NoReturn:
    raise InputError(f"{why} Choose a column of numbers in one unit with {option('column')}.")


def _beside(row: Row, layout: Layout) -> Row:
    cells = ["" if index in layout.core else cell for index, cell in enumerate(row.cells)]
    return Row.of(row.line, cells, " ".join(map(as_text, cells)), ())


def _header_warnings(layout: Layout, header: Header) -> list[str]:
    """A row with numbers that is neither names nor data may be a damaged first sample."""
    if header.row:
        between = [row for row in layout.above if row.line > header.row.line]
    else:
        between = [row for row in layout.above[-1:] if layout.is_fragment(row)]
    for row in between:
        row = row.uncommented(layout.spaced) if row.comment and layout.looks_like_data(row) else row
        numbers = [
            as_text(c) for c, kind in zip(row.cells, row.kinds, strict=True) if kind in VALUES
        ]
        in_core = any(row.kind(index) in VALUES for index in layout.core)
        if (in_core and set(numbers) - {"1"}) or not header.row:
            names = f"The names are from line {header.row.line}. " if header.row else ""
            return [f"{names}Line {row.line} is not plain data and was skipped: {row.text[:60]!r}."]
    return [header.problem] if header.problem else []


def _warnings(body: Body) -> list[str]:
    warnings = []
    if body.stray:
        warnings.append(
            f"Skipped {counted(len(body.stray), 'line')} of text among the data, first line "
            f"{body.stray[0].line}: {body.stray[0].text[:60]!r}."
        )
    if body.unread:
        warnings.append(
            f"Left out {counted(len(body.unread), 'line')} of numbers as a comment or a footer, "
            f"first line {body.unread[0].line}: {body.unread[0].text[:60]!r}."
        )
    if body.short:
        warnings.append(
            f"Cells are absent from {counted(len(body.short), 'row')}, first on line "
            f"{body.short[0]}, and count as missing. Check that no value moved to another column."
        )
    return warnings
