"""What a user may say about a file's form, and the limits on what is read."""

import codecs
from dataclasses import dataclass

from jaxident.errors import InputError, unknown_name
from jaxident.readers.units import fold

MAX_BYTES = 4 * 2**30  # of a file, and of what it unpacks to
MAX_LINE_BYTES = 4 * 2**20
MAX_COLUMNS = 20_000
MAX_PREAMBLE = 20_000  # lines above a table
MAX_TABLES = 1_000
MAX_DOSES = 1_000_000  # that ADDL adds to a record
MAX_DEPTH = 16  # of cells and structs within each other

SPACES = " "
DATE_ORDERS = ("dmy", "mdy", "ymd")
CLOCK_ORDERS = ("hm", "ms")

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_KEYWORDS = {"from": "start", "to": "stop", "column": "columns", "time-unit": "time_unit"}


@dataclass
class Form:
    """The options of `read` that settle a file's form. `None` leaves one to be detected."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | int | None = None
    table: int | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = _SEPARATORS.get(self.separator, self.separator)
            mark = str(self.separator)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '".+-\n\r\0':
                raise InputError(
                    f"{option('separator')} is {mark!r}. Give one mark, such as ';', or one of "
                    "the words tab and space."
                )
        if self.decimal is not None:
            if self.decimal not in _DECIMALS:
                raise unknown_name("decimal mark", self.decimal, _DECIMALS)
            self.decimal = _DECIMALS[self.decimal]
        if self.dates not in (None, *DATE_ORDERS, *CLOCK_ORDERS):
            raise unknown_name("order of dates", self.dates, DATE_ORDERS + CLOCK_ORDERS)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Give one such as utf-8 or cp1251."
                ) from None
        for name, value, least in (("header", self.header, 0), ("table", self.table, 1)):
            if value is not None and (type(value) is not int or value < least):
                raise InputError(f"{option(name)} is a whole number from {least}, not {value!r}.")


def option(flag: str) -> str:
    """An option as the command and as Python spell it, for messages that reach both."""
    return f"--{flag} ({_KEYWORDS.get(flag, flag)}= in Python)"


def chosen_sheets(names: list[str], wanted: str | int | None) -> list[str]:
    """Which of a file's worksheets, groups or members a name or a number from 1 means."""
    if wanted is None:
        return names
    alike = [name for name in names if isinstance(wanted, str) and fold(name) == fold(wanted)]
    numbered = [name for number, name in enumerate(names, 1) if str(number) == str(wanted)]
    if not (chosen := [name for name in alike if name == wanted] or alike or numbered):
        raise unknown_name("sheet", wanted, names)
    return chosen


def check_size(size: float, what: str = "It holds") -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{what} more than the limit of {MAX_BYTES / 2**30:g} GiB. Save only the columns and "
            "the stretch of time that you need."
        )


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"Its cells and structs are nested more than {MAX_DEPTH} deep. Save the signals as "
            "variables of their own."
        )


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"It has {columns:,} columns and the limit is {MAX_COLUMNS:,}. Save only the signals "
            "that you need, with one row for each time."
        )
