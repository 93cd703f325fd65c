"""What every reader returns: a table as the file has it, before any column is chosen."""

import re
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from mmap import mmap
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError

Bytes = bytes | mmap
Values = NDArray[np.float64]
Lines = NDArray[np.signedinteger]
# -1 for a sample below its value, 1 for one above, and 0 for one that is exact.
Sides = NDArray[np.int8]
Content = Literal["numbers", "stamps", "text", "nothing"]

_WARNING_FILTERS = threading.RLock()


@dataclass(eq=False)
class Column:
    """Values are converted on first use, so a fault in an unused column stops nothing.

    Stamps load as seconds from the first. A column gathered from the cells of a MATLAB array
    has one of its `parts` for each record. A formula has the `number` 0, and the columns that it
    is worked out from as `operands`, whose values `formula` takes. `length` is given where it is
    known without loading. `find_sides` tells which cells are limits, such as `<0.1`, if any is.
    `cells` gives the column as it is written, where that may be text, and `midnights` the rows
    at which a clock without a date was taken to start a new day.
    """

    name: str
    number: int
    load: Callable[[], Values]
    content: Content = "numbers"
    unit: str = ""
    aliases: tuple[str, ...] = ()
    parts: tuple["Column", ...] = ()
    cells: Callable[[], NDArray[Any]] | None = None
    midnights: Callable[[], NDArray[np.intp]] = lambda: np.zeros(0, np.intp)
    operands: tuple["Column", ...] = ()
    formula: Callable[[Sequence[Values]], Values] | None = None
    length: int | None = None
    find_sides: Callable[[], Sides | None] = lambda: None

    def set_stamps(self, read: Callable[[], tuple[Values, NDArray[Any]]]) -> None:
        """`read` gives the seconds and the midnights."""
        stamps = cache(read)
        self.content, self.unit = "stamps", "s"
        self.load, self.midnights = lambda: stamps()[0], lambda: stamps()[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each of its records."""
        return tuple(part.length or len(part.values) for part in self.parts or (self,))

    @cached_property
    def sides(self) -> Sides | None:
        return None if self.content == "stamps" else self.find_sides()

    @cached_property
    def fault(self) -> str:
        """Why its values cannot be loaded, if they cannot."""
        try:
            for part in self.parts or (self,):
                _ = part.values
        except InputError as error:
            return str(error)
        return ""

    @cached_property
    def values(self) -> Values:
        try:
            return self.load()
        except InputError as error:
            raise InputError(f"In {self}, {error}") from None

    @cached_property
    def categories(self) -> tuple[NDArray[np.intp], list[str]]:
        """Each row's index into the distinct values, which are spelled as a user would."""
        import pandas as pd

        cells = self.cells() if self.cells else self.values
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        merged, labels = pd.factorize(np.array([as_label(cell) for cell in distinct], object))
        return merged[codes], list(labels)

    def __str__(self) -> str:
        if not self.number:
            return f"the formula {self.name[:60]!r}"
        return f"column {self.number}" + (f" {self.name[:60]!r}" if self.name else "")


def as_label(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell != cell else np.format_float_positional(cell, trim="-")
    number = re.fullmatch(r"-?[0-9]{1,15}(?:\.[0-9]+)?", cell := cell.strip())
    return as_label(float(cell)) if number else unicodedata.normalize("NFC", cell)


class AmbiguousColumn(InputError):
    """A name fits several columns, as it does where runs stand side by side."""


class StatedStep(NamedTuple):
    """The spacing of the samples, as a file states it: not for `sure` under a bare word."""

    size: float
    start: float
    unit: str
    origin: str
    sure: bool = True


@dataclass(eq=False)
class Source:
    """One table. `lines` holds each row's line in the file, where the format has lines.

    `headings` are the rows before which the header was repeated, and `pauses` those after any
    other text: a new record may begin at either. `time` is the column that the format itself
    gives as the time. `failures` tell of the file's other parts that could not be read.
    """

    form: str
    columns: list[Column]
    place: str = ""
    sheet: str = ""
    lines: Lines | None = None
    headings: list[int] = field(default_factory=list)
    pauses: list[int] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    find_step: Callable[[], StatedStep | None] = lambda: None
    time: Column | None = None
    naming_problem: str = ""
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def with_columns(self, columns: list[Column], first: bool) -> "Source":
        """One of several views of the table. Only the `first` carries the account of the file."""
        if first:
            return replace(self, columns=columns)
        return replace(self, columns=columns, skipped={}, notes=[], warnings=[], failures=[])

    def warn_once(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    @property
    def row_noun(self) -> str:
        return "sample" if self.lines is None else "line"

    @property
    def filled(self) -> list[Column]:
        return [column for column in self.columns if column.content in ("numbers", "stamps")]


class Run(NamedTuple):
    """One record's columns, its lines in the file, and which `rows` of the table it has."""

    values: dict[str, Values]
    lines: Lines
    rows: slice | NDArray[np.intp]
    sides: dict[str, Sides]
    label: str | None = None

    def take(self, which: NDArray[Any]) -> "Run":
        rows = self.rows
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        values = {name: each[which] for name, each in self.values.items()}
        sides = {name: each[which] for name, each in self.sides.items()}
        return Run(values, self.lines[which], rows[which], sides, self.label)


def read_parts(names: Iterable[str], read: Callable[[str], list[Source]]) -> list[Source]:
    """The tables of each sheet or member. One that fails stops nothing while another has data."""
    sources, failures = [], []
    for name in names:
        try:
            sources += read(name)
        except InputError as error:
            failures.append(f"{name!r} in it was not read: {error}")
    if failures and not any(source.filled for source in sources):
        raise InputError(failures[0])
    for source in sources:
        source.failures += failures[:3]
    return sources


@contextmanager
def decoding(kind: str, subject: str = "It") -> Iterator[None]:
    """Libraries for binary formats raise nearly every kind of exception on a damaged file."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except MemoryError:
        raise InputError(
            f"{subject} needs more memory than is free. Save only the columns and the stretch of "
            "time that you need."
        ) from None
    except BaseException as error:  # a panic in a Rust library is no Exception
        raise InputError(
            f"{subject} is damaged or is not {kind} ({type(error).__name__}: {str(error)[:120]}). "
            "Save or copy it again."
        ) from None


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Python's filters are global, so two threads that saved and restored them would mix them."""
    with _WARNING_FILTERS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
