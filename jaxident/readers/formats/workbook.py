"""The worksheets of an xlsx file, as rows of cells."""

import datetime
import io
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from jaxident.errors import InputError, unknown_name
from jaxident.readers.options import Form
from jaxident.readers.source import Source, decoding
from jaxident.readers.text.delimited import read_delimited
from jaxident.readers.text.rows import Cell, Row, Rows, as_text
from jaxident.readers.text.tables import read_tables
from jaxident.readers.units import fold

_KIND = "an xlsx workbook"
_MAX_ROWS = 2**20  # the format's own limit


def read_workbook(data: bytes, form: Form) -> list[Source]:
    """Formulas give the values that were saved with them; none is calculated."""
    import openpyxl

    sources = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        with decoding(_KIND):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = list(book.worksheets)
        for sheet in _chosen(sheets, form.sheet):
            for source in _tables(_rows(sheet, form), form):
                source.form, source.sheet = f"xlsx, sheet {sheet.title!r}", sheet.title
                sources.append(source)
    return sources


def _chosen(sheets: list[Any], wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    named = [sheet for sheet in sheets if isinstance(wanted, str) and sheet.title == wanted]
    alike = [s for s in sheets if isinstance(wanted, str) and fold(s.title) == fold(wanted)]
    numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(wanted)]
    if not (named or alike or numbered):
        raise unknown_name("sheet", wanted, [sheet.title for sheet in sheets])
    return named or alike or numbered


def _tables(rows: Iterator[Row], form: Form) -> list[Source]:
    head = list(islice(rows, 50))
    every = chain(head, rows)
    if all(row.width <= 1 for row in head) and not any(row.has_values for row in head):
        # Text that was pasted or opened with the wrong separator lies whole in the first column.
        lines = "\n".join(str(row.cell(0)) for row in every)
        return read_delimited(lines.encode(errors="replace"), form)
    return read_tables(Rows(every), form)


def _rows(sheet: Any, form: Form) -> Iterator[Row]:
    with decoding(_KIND):
        sheet.reset_dimensions()  # some programs state them wrongly
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > _MAX_ROWS:
                raise InputError(f"Sheet {sheet.title!r} has more rows than a workbook may.")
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
