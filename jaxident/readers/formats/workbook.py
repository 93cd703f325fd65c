"""The worksheets of an xlsx, xlsb, xls or ods workbook as rows of cells, through calamine."""

import io
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from typing import Any

from jaxident.readers.options import Form, check_size, chosen_sheets
from jaxident.readers.source import Source, decoding, read_parts
from jaxident.readers.text.delimited import read_delimited
from jaxident.readers.text.rows import Cell, Row, RowStream, as_text
from jaxident.readers.text.tables import read_tables

# Day 0 of a workbook's two calendars, by the year in which its first days fall.
_EPOCHS = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
_ISO_DURATION = re.compile(r"(-?)PT(\d{1,6})H(\d\d?)M(\d\d?(?:\.\d+)?)S")  # as ods stores one


def read_workbook(data: bytes, kind: str, form: Form) -> list[Source]:
    """Formulas give the values that were saved with them; none is calculated."""
    import python_calamine as calamine

    def read_sheet(name: str) -> list[Source]:
        with decoding(f"an {kind} workbook"):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            check_size(8 * last_row * last_column, "It unpacks to")
            values = sheet.to_python(skip_empty_area=False)
        sources = _tables(_rows(values, form), form)
        for source in sources:
            source.form, source.sheet = f"{kind}, sheet {name!r}", name
        return sources

    with decoding(f"an {kind} workbook without a password"):
        book = calamine.load_workbook(io.BytesIO(data))
    sheets = {s.name: s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet}
    names = chosen_sheets(list(sheets), form.sheet)
    visible = [name for name in names if sheets[name].visible == calamine.SheetVisibleEnum.Visible]
    return read_parts(visible or names, read_sheet)


def _tables(rows: Iterator[Row], form: Form) -> list[Source]:
    head = list(islice(rows, 50))
    every = chain(head, rows)
    if all(row.width <= 1 for row in head) and not any(row.has_values for row in head):
        # Text that was pasted or opened with the wrong separator lies whole in the first column.
        lines = "\n".join(str(row.cell(0)) for row in every)
        return read_delimited(lines.encode(errors="replace"), form)
    return read_tables(RowStream(every), form)


def _rows(values: Sequence[list[Any]], form: Form) -> Iterator[Row]:
    clocks: set[int] = set()  # the columns that have held a time of day
    for line, row in enumerate(values, 1):
        while row and row[-1] == "":
            row.pop()
        clocks.update(index for index, value in enumerate(row) if type(value) is time)
        cells = [_cell(value, index in clocks) for index, value in enumerate(row)]
        yield Row.of(line, cells, "\t".join(map(as_text, cells)), form.missing)


def _cell(value: Any, is_clock: bool) -> Cell:
    if isinstance(value, int | float):
        return float(value)
    if is_clock and isinstance(value, date) and value.year in _EPOCHS:  # it has passed 24 hours
        value = datetime.fromisoformat(value.isoformat()) - _EPOCHS[value.year]
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    if match := _ISO_DURATION.fullmatch(value):
        return f"{match[1]}{match[2]}:{match[3]:0>2}:{float(match[4]):09.6f}"
    return value.strip()
