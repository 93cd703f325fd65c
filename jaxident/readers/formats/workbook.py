"""The worksheets of a workbook as rows of cells: xlsx through openpyxl, others through calamine."""

import datetime
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from jaxident.errors import InputError
from jaxident.readers.options import Form, check_size, chosen_sheets
from jaxident.readers.source import Source, decoding
from jaxident.readers.text.delimited import read_delimited
from jaxident.readers.text.rows import Cell, Row, RowStream, as_text
from jaxident.readers.text.tables import read_tables

SheetRows = Callable[[str], Iterable[Sequence[Any]]]

_MAX_ROWS = 2**20  # the format's own limit


def read_xlsx(data: bytes, form: Form) -> list[Source]:
    """Formulas give the values that were saved with them; none is calculated."""
    import openpyxl

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheets[name].reset_dimensions()  # some programs state them wrongly
        return sheets[name].iter_rows(values_only=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        with decoding("an xlsx workbook"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        visible = {name: sheet.sheet_state == "visible" for name, sheet in sheets.items()}
        return _read_sheets("xlsx", visible, rows, form)


def read_other_workbook(data: bytes, kind: str, form: Form) -> list[Source]:
    """An xls, xlsb or ods file."""
    import python_calamine as calamine

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheet = book.get_sheet_by_name(name)
        last_row, last_column = sheet.end or (0, 0)
        check_size(8 * last_row * last_column, "It unpacks to")
        return sheet.to_python(skip_empty_area=False)

    with decoding(f"an {kind} workbook without a password"):
        book = calamine.load_workbook(io.BytesIO(data))
    visible = {s.name: s.visible == calamine.SheetVisibleEnum.Visible for s in book.sheets_metadata}
    return _read_sheets(kind, visible, rows, form)


def _read_sheets(kind: str, visible: dict[str, bool], rows: SheetRows, form: Form) -> list[Source]:
    names, sources = chosen_sheets(list(visible), form.sheet), []
    for name in [name for name in names if visible[name]] or names:
        for source in _tables(_rows(kind, name, rows, form), form):
            source.form, source.sheet = f"{kind}, sheet {name!r}", name
            sources.append(source)
    return sources


def _tables(rows: Iterator[Row], form: Form) -> list[Source]:
    head = list(islice(rows, 50))
    every = chain(head, rows)
    if all(row.width <= 1 for row in head) and not any(row.has_values for row in head):
        # Text that was pasted or opened with the wrong separator lies whole in the first column.
        lines = "\n".join(str(row.cell(0)) for row in every)
        return read_delimited(lines.encode(errors="replace"), form)
    return read_tables(RowStream(every), form)


def _rows(kind: str, name: str, rows: SheetRows, form: Form) -> Iterator[Row]:
    with decoding(f"an {kind} workbook"):
        for line, values in enumerate(rows(name), 1):
            if line > _MAX_ROWS:
                raise InputError(f"Sheet {name!r} has more rows than a workbook may.")
            cells = [_cell(value) for value in values]
            yield Row.of(line, cells, "\t".join(map(as_text, cells)), form.missing)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
