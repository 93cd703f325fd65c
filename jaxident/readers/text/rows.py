"""Rows of cells, from text or from a worksheet, and what kind of thing each cell holds."""

import math
import re
from collections import deque
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple, Self

from jaxident.readers.source import Content, Lines
from jaxident.readers.text.numbers import split_number, to_float
from jaxident.readers.text.stamps import match_stamp

Cell = str | float

MISSING = frozenset(
    {"nan", "-nan", "+nan", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "missing", "\\n"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "1.#qnan", "-1.#ind", "-nan(ind)"}
    | {"-", "--", "---", "–", "—", "?", "."}
)
COMMENT = re.compile(r"\s*(?:#+|%+|//+|!|;(?= ?[^\W\d]))\s*")
NUMBERED = re.compile(r"# ?\d+[A-Za-z]?\b")  # a label, unless its column holds numbers
SUMMARY = re.compile(
    r"(?i)\b(?:(?:sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median)\b"
    r"|^(?:sd|sem?|cv|std\.?(?: ?dev)?|stdev|min(?:imum)?|max(?:imum)?|count)$"
)
_ZERO_CLOCK = re.compile(r"00?:00:00(?:\.0+)?")
_RULE = re.compile(r"(?=.*[-=_*]{3})[-=_*+|:,;\s]*+")


class Kind(Enum):
    BLANK = 0
    MISSING = 1
    NUMBER = 2
    STAMP = 3
    TEXT = 4


VALUES = (Kind.NUMBER, Kind.STAMP)


def kind_of(cell: Cell, missing: Sequence[str] = ()) -> Kind:
    if not isinstance(cell, str):
        return Kind.NUMBER
    if not cell:
        return Kind.BLANK
    if split_number(cell):
        return Kind.NUMBER
    if cell.lower() in MISSING or cell in missing:
        return Kind.MISSING
    return Kind.STAMP if match_stamp(cell) else Kind.TEXT


class Row(NamedTuple):
    """`text` is the line as written. All the cells of a comment count as text."""

    line: int
    cells: list[Cell]
    kinds: list[Kind]
    text: str
    comment: bool

    @staticmethod
    def of(line: int, cells: list[Cell], text: str, missing: Sequence[str]) -> "Row":
        kinds = [kind_of(cell, missing) for cell in cells]
        if Kind.NUMBER not in kinds and _RULE.fullmatch(text):
            return Row(line, [], [], text, False)
        comment = kinds[:1] == [Kind.TEXT] and bool(COMMENT.match(str(cells[0])))
        row = Row(line, cells, kinds, text, False)
        is_label = comment and NUMBERED.fullmatch(str(cells[0])) and row.has_values
        return row.as_comment() if comment and not is_label else row

    def as_comment(self) -> "Row":
        return self._replace(kinds=[Kind.TEXT] * len(self.cells), comment=True)

    def uncommented(self, spaced: bool) -> "Row":
        """The row that a comment would be without its mark."""
        first = COMMENT.sub("", str(self.cells[0]), count=1)
        cells = [first] * (bool(first) or not spaced) + self.cells[1:]
        return self._replace(cells=cells, kinds=list(map(kind_of, cells)), comment=False)

    def kind(self, index: int) -> Kind:
        return self.kinds[index] if 0 <= index < len(self.kinds) else Kind.BLANK

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def blank(self) -> bool:
        return self.kinds.count(Kind.BLANK) == len(self.kinds)

    @property
    def has_values(self) -> bool:
        return Kind.NUMBER in self.kinds or Kind.STAMP in self.kinds

    @property
    def is_padding(self) -> bool:
        """Whether it holds only a clock at zero, as the unused cycles of a plate reader do."""
        if Kind.STAMP not in self.kinds or self.kinds.count(Kind.BLANK) < len(self.kinds) - 1:
            return False
        return bool(_ZERO_CLOCK.fullmatch(str(self.cells[self.width - 1])))

    @property
    def labelled(self) -> bool:
        """Whether it begins with text, as a line of metadata does."""
        return next((kind for kind in self.kinds if kind is not Kind.BLANK), None) is Kind.TEXT

    @property
    def width(self) -> int:
        """The number of cells up to the last that holds something."""
        width = len(self.kinds)
        while width and self.kinds[width - 1] is Kind.BLANK:
            width -= 1
        return width


class Piece(NamedTuple):
    """Consecutive rows of a table, by column: each a list of cells or an array of floats."""

    lines: Lines
    columns: list[Any]
    empty_rows: int = 0


class RowStream:
    """A stream of rows that can take some back. `separator` is empty for a worksheet."""

    separator = ""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = iter(rows)
        self._waiting: deque[Row] = deque()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Row:
        return self._waiting.popleft() if self._waiting else next(self._rows)

    def put_back(self, rows: Sequence[Row]) -> None:
        self._waiting.extendleft(reversed(rows))

    def bulk(self, contents: Sequence[Content], core: Sequence[int], decimal: str) -> list[Piece]:
        """Many regular rows at once, where the format has a fast way to read them."""
        return []


def rough_value(cell: Cell) -> float:
    """A cell's number, before the table's decimal mark is known; NaN if it has none."""
    if not isinstance(cell, str):
        return cell
    value = to_float((split_number(cell) or ("",))[0].replace(",", "."), ".")
    return value if value is not None and abs(value) < 1e300 else math.nan


def as_text(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"
