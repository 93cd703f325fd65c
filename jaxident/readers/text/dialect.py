"""Which mark separates the cells of delimited text."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from jaxident.errors import InputError
from jaxident.readers.options import SPACES, option
from jaxident.readers.text.rows import COMMENT, NUMBERED, VALUES, Kind, kind_of
from jaxident.readers.text.stamps import match_stamp

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}

_SAMPLE = 300
_WORDS = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_END_COMMENT = re.compile(r"(?<=[0-9]) +#(?: .*)?$|;$")
_FRAGMENTS = re.compile(r"[-+0-9eE.,;|\s]*")
_INTEGERS = re.compile(r"[+-]?[0-9]+(?:,[+-]?[0-9]+(?:[eE][+-]?[0-9]+)?)*,?")
_PAIR = re.compile(r"[+-]?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?")


def split(line: str, separator: str) -> list[str]:
    if ("#" in line or line.endswith(";")) and '"' not in line and separator != ";":
        line = (
            _END_COMMENT.sub("", line) if line.lstrip()[:1] in "+-.0123456789" else line.rstrip(";")
        )
    if separator == SPACES:
        return [quoted.strip() or bare for quoted, bare in _WORDS.findall(line)]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if len(cells) == 1 and separator in cells[0] and kind_of(cells[0]) is Kind.TEXT:
            cells = cells[0].split(separator)  # a spreadsheet took the whole line for one cell
    return [cell.strip() for cell in cells]


def split_decimal_commas(line: str) -> list[str]:
    """Cells of a line in which commas are both the separator and the decimal mark."""
    cells = split(line, ",")
    if '"' in line or not _INTEGERS.fullmatch(line.replace(" ", "")):
        return cells
    cells = cells if cells[-1] else cells[:-1]
    pairs = [",".join(cells[at : at + 2]) for at in range(0, len(cells), 2)]
    if not all(map(_PAIR.fullmatch, pairs)):
        raise InputError(
            f"Commas are both the separator and the decimal mark, and in {line[:60]!r} not every "
            "number has a fraction, so the two cannot be told apart. Export the data again with "
            "semicolons or with decimal points."
        )
    return pairs


def find_separator(lines: Sequence[str], decimal: str | None) -> str:
    """Each line votes for the first mark that cuts it into whole values."""
    spread = [*lines[:_SAMPLE], *lines[_SAMPLE :: len(lines) // _SAMPLE + 1]]
    sample = [line[:4000] for line in spread if line.strip() and not COMMENT.match(line)]
    if not any(_FRAGMENTS.fullmatch(line) for line in sample):
        sample += [line[:4000] for line in spread if NUMBERED.match(line)]
    votes: Counter[str] = Counter()
    for line in sample:
        for mark in NAMES:
            if share := _share_of_values(line, mark):
                votes[mark] += round(1000 * share**2)
                break
    mark = max(NAMES, key=lambda mark: votes[mark]) if votes.total() else ","
    if mark == "\t" and _aligned_by_tabs(sample):
        return SPACES
    if mark == "," and decimal != "." and _one_column_of_decimal_commas(sample, decimal):
        return _header_mark(sample, "\t;")
    numeric = [line for line in sample if _FRAGMENTS.fullmatch(line)]
    if mark == SPACES and numeric and all(len(line.split()) == 1 for line in numeric):
        return _header_mark(sample, "\t;" + "," * ("," not in "".join(numeric)))
    return mark


def _header_mark(lines: Sequence[str], marks: str) -> str:
    """One column needs no separator, but the metadata above it may use one."""
    text = "".join(line.strip() for line in lines)
    return next((mark for mark in marks if mark in text), ";")


def _share_of_values(line: str, mark: str) -> float:
    if len(line) == 4000:  # its last cell may be cut short
        line = line.rpartition(mark)[0]
    cells = split(line, mark)
    if mark != SPACES and (len(cells) < 2 or _splits_a_stamp(line, mark)):
        return 0
    covered = 0
    for cell in cells:
        kind = kind_of(cell)
        spaced = mark == "," and kind is Kind.NUMBER and " " in cell and '"' not in line
        if (kind is Kind.TEXT or spaced) and _FRAGMENTS.fullmatch(cell) and cell not in "eE":
            return 0
        covered += len(cell) * (kind in VALUES)
    return covered / max(1, sum(map(len, cells)))


def _splits_a_stamp(line: str, mark: str) -> bool:
    """In `12:00:00,5 1,25`, the commas are decimal marks."""
    words = line.split()
    return mark == "," and len(words) > 1 and any("," in w and match_stamp(w) for w in words[:-1])


def _aligned_by_tabs(lines: Sequence[str]) -> bool:
    """Whether runs of tabs only line the columns up, and mark no empty cells."""
    rows = [line for line in lines if _FRAGMENTS.fullmatch(line)]
    by_tabs, by_spaces = ({len(split(row, mark)) for row in rows} for mark in ("\t", SPACES))
    if len(by_tabs) < 2 or len(by_spaces) > 1:
        return False
    above = lines[: lines.index(rows[0])]
    return not above or sum(map(bool, split(above[-1], "\t"))) <= min(by_spaces)


def _one_column_of_decimal_commas(lines: Sequence[str], decimal: str | None) -> bool:
    """`0,25` is one number or two. Settle it from the header and the digits, or refuse."""
    lines = [line.strip() for line in lines]
    numeric = [line for line in lines if _FRAGMENTS.fullmatch(line) and line.strip(",")]
    if not numeric or not all(map(_INTEGERS.fullmatch, numeric)):
        return False
    rows = [line.rstrip(",").split(",") for line in numeric]
    width = max(map(len, rows))
    above = lines[: lines.index(numeric[0])]
    names = len(split(above[-1], ",")) if above else 0
    if width == 1 or names >= width:
        return False
    if decimal == ",":
        return width == 2
    fractions = [cell for row in rows if len(row) == width for cell in row[1::2]]
    padded = any(re.match("0[0-9]", cell) for cell in fractions)
    padded |= any("-0" in row[::2] for row in rows)
    counting = all(float(a[0]) < float(b[0]) for a, b in pairwise(rows))
    signed = any(cell[0] in "+-" for cell in fractions)
    if (signed and names < 2) or (counting and not padded):
        return False
    if width == 2 and (padded or names == 1):
        return True
    if padded or names > 1 or max(map(len, fractions)) == 1:
        example = max(numeric[:50], key=lambda line: line.count(","))
        raise InputError(
            f"The commas in {example[:60]!r} may separate whole numbers or be decimal marks too. "
            f"Give 'point' to {option('decimal')} if they only separate, or 'comma' if every "
            "number has a decimal comma."
        )
    return False
