"""A column's cells to floats. The decimal mark is proved from the numbers, never assumed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.readers.options import Form, option
from jaxident.readers.source import Lines, Sides, Values
from jaxident.readers.text.bulk import join
from jaxident.readers.text.numbers import (
    LIMIT,
    MARKS,
    ambiguous_mark,
    proven_marks,
    split_number,
    to_float,
)
from jaxident.readers.text.rows import Cell, Kind, Piece, Row, as_text, kind_of
from jaxident.readers.text.stamps import elapsed


@dataclass
class Converter:
    """`table_mark` is the decimal mark that the table's first rows prove, if they agree on one."""

    pieces: Sequence[Piece]
    form: Form
    separator: str
    table_mark: str | None

    def cells(self, index: int) -> NDArray[Any]:
        return np.concatenate([np.array(piece.columns[index], object) for piece in self.pieces])

    def stamps(self, indices: Sequence[int]) -> tuple[Values, Lines]:
        """One column of stamps, or a column of dates and the column of clock times beside it."""
        columns = [
            [cell for piece in self.pieces for cell in piece.columns[index]] for index in indices
        ]
        columns = [[self._stamp(cell) for cell in column] for column in columns]
        joined = (" ".join(cells) if all(cells) else "" for cells in zip(*columns, strict=True))
        texts = columns[0] if len(columns) == 1 else list(joined)
        lines = np.concatenate([piece.lines for piece in self.pieces])
        return elapsed(texts, lines, self.form.dates)

    def _stamp(self, cell: Cell) -> str:
        if isinstance(cell, str) and cell[:1].isdigit():
            return "" if cell in self.form.missing else cell.rstrip()
        return "" if kind_of(cell, self.form.missing) is Kind.MISSING else as_text(cell)

    def numbers(self, index: int) -> Values:
        written = [piece for piece in self.pieces if isinstance(piece.columns[index], list)]
        cells = dict.fromkeys(cell for piece in written for cell in piece.columns[index])
        try:
            value_of = self._convert(cells)
        except _BadCell as fault:
            piece = next(piece for piece in written if fault.cell in piece.columns[index])
            line = piece.lines[piece.columns[index].index(fault.cell)]
            raise InputError(f"line {line} holds {fault.cell[:60]!r}, {fault.why}") from None
        columns = [piece.columns[index] for piece in self.pieces]
        parts = [[value_of[cell] for cell in c] if isinstance(c, list) else c for c in columns]
        return join(parts, np.float64)

    def sides(self, index: int) -> Sides | None:
        """Which cells are limits. Only a piece that was read row by row can hold one."""
        columns = [piece.columns[index] for piece in self.pieces]
        cells = {cell for column in columns if isinstance(column, list) for cell in column}
        side_of = {
            cell: -1 if limit[1] else 1
            for cell in cells.difference(self.form.missing)
            if isinstance(cell, str) and (limit := LIMIT.match(cell))
        }
        if not side_of:
            return None
        parts = [
            [side_of.get(cell, 0) for cell in c]
            if isinstance(c, list)
            else np.zeros(len(c), np.int8)
            for c in columns
        ]
        return join(parts, np.int8)

    def _convert(self, cells: Iterable[Cell]) -> dict[Cell, float]:
        values: dict[Cell, float] = {}
        numbers: dict[str, str] = {}
        first_unit = None
        for cell in cells:
            if not isinstance(cell, str):
                values[cell] = cell
            elif cell not in self.form.missing and (number := split_number(cell)):
                numbers[cell], unit = number
                first_unit = unit if first_unit is None else first_unit
                if unit != first_unit:
                    raise _BadCell(cell, "but earlier cells have another unit. Use one throughout.")
            elif kind_of(cell) in (Kind.BLANK, Kind.MISSING) or cell in self.form.missing:
                values[cell] = np.nan
            else:
                fix = f"Correct it, or mark it as missing with {option('missing')}."
                raise _BadCell(cell, f"which is not a number. {fix}")
        mark = self.form.decimal or self._decimal_mark(numbers)
        for cell, digits in numbers.items():
            if (value := to_float(digits, mark)) is None:
                fix = f"Correct it, or {option('decimal')}."
                raise _BadCell(cell, f"which is no number with a decimal {MARKS[mark]}. {fix}")
            values[cell] = value
        return values

    def _decimal_mark(self, numbers: dict[str, str]) -> str:
        proofs = proven_marks(numbers.values())
        ambiguous = {ambiguous_mark(digits): cell for cell, digits in reversed(numbers.items())}
        ambiguous.pop(None, None)
        if proofs:
            return next(iter(proofs))
        if not ambiguous:
            return "."
        # A column of counts that passes from 998 to 1.002 groups thousands.
        hundreds = any(re.fullmatch(r"[+-]?[1-9][0-9]{2}", digits) for digits in numbers.values())
        if self.table_mark and (hundreds or set(ambiguous) == {self.table_mark}):
            return self.table_mark
        if set(ambiguous) == {"."} and self.table_mark is None:
            if not hundreds or self.separator == ",":
                return "."
        elif self.table_mark == "." and self.separator == ",":
            return "."
        raise _BadCell(
            next(iter(ambiguous.values())),
            "where the mark may be a decimal mark or group thousands, and no other number "
            f"settles it. Name the decimal mark, point or comma, with {option('decimal')}.",
        )


class _BadCell(Exception):
    def __init__(self, cell: str, why: str) -> None:
        self.cell, self.why = cell, why


def table_mark(sample: Sequence[Row]) -> str | None:
    cells = (cell for row in sample for cell in row.cells if isinstance(cell, str))
    proofs = proven_marks(number[0] for cell in cells if (number := split_number(cell)))
    return next(iter(proofs)) if len(proofs) == 1 else None
