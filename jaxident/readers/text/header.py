"""The names and units of a table's columns, from the rows above its data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from jaxident.errors import InputError
from jaxident.readers.options import SPACES, option
from jaxident.readers.text import dialect
from jaxident.readers.text.layout import Layout
from jaxident.readers.text.rows import COMMENT, Kind, Row, as_text, kind_of
from jaxident.readers.text.stamps import is_date_then_clock
from jaxident.readers.units import is_unit, names_time, split_unit, time_rank, time_unit

_REACH = 12  # rows above the data that may hold the names
_WITH_UNIT = re.compile(r"\S+(?:\s+(?:[(\[][^()\[\]]*[)\]]|(?:/|in)\s+\S+))?")
_LEAD_IN = re.compile(r"^(?:columns?|fields?|variables?|names?)\s*[:=]\s*", re.IGNORECASE)


@dataclass
class Header:
    """`others` are the further rows of labels, any of which a user may take for the names."""

    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    others: list[list[str]] = field(default_factory=list)
    row: Row | None = None
    problem: str = ""


def find_header(layout: Layout, separator: str, line: int | None) -> Header:
    """`line` is where the user says that the names are, with 0 for nowhere."""
    if line == 0:
        return Header()
    rows = [row for row in layout.above if not row.blank and row.line >= (line or 0)]
    if not line:  # any number of rows may have been commented out below the names
        rows[:-1] = [row for row in rows[:-1] if not (row.comment and layout.looks_like_data(row))]
    found: list[tuple[Row, list[str]]] = []
    for row in rows[:_REACH][::-1] if line else rows[::-1][:_REACH]:
        labels = next((c for c in _readings(row, layout, separator) if _covers(c, layout)), None)
        if labels and (row.line == line or _are_labels(labels, layout, row is rows[-1])):
            found.append((row, labels))
        elif found and not line and not _are_units(found[-1][1], layout):
            break
    if line and (not found or found[-1][0].line != line):
        raise InputError(
            f"Line {line} does not hold a name for each column of the data, which begin on line "
            f"{layout.sample[0].line}. Correct {option('header')}."
        )
    if not found:
        return Header(problem=_mismatch(rows, layout))
    if not line:  # a comment, or a damaged first row of data, is the header only if nothing else is
        found = [entry for entry in found if not entry[0].comment] or found
        found = [entry for entry in found if not _begins_with_a_number(entry[1], layout)] or found
    named = [entry for entry in found if not _are_units(entry[1], layout)]
    named.sort(key=lambda entry: not any(time_rank(label) in (0, 1) for label in entry[1]))
    row, names = found[-1] if line else (named or found)[0]
    others = [labels for _, labels in found[:4] if labels is not names]
    below = (labels for each, labels in found if each.line > row.line)
    units = next((labels for labels in below if _are_units(labels, layout)), [])
    return Header(names, [split_unit(unit)[1] or unit for unit in units], others, row)


def _readings(row: Row, layout: Layout, separator: str) -> Iterator[list[str]]:
    """Ways to cut a row into labels. Headers are often typed with other marks than the data."""
    cells = [re.sub("^'(.*)'$", r"\1", as_text(cell)) for cell in row.cells]
    text = row.text.strip()
    if mark := COMMENT.match(cells[0]) if row.comment else None:
        text = _LEAD_IN.sub("", text.lstrip('"')[mark.end() :], count=1)
        cells[0] = _LEAD_IN.sub("", cells[0][mark.end() :], count=1)
    elif separator == SPACES and cells[0].endswith(":") and len(cells) > layout.width:
        text = text.removeprefix(cells[0]).lstrip()  # as in "Data:  y  x"
    first = layout.sample[0]
    if separator != SPACES:
        filled = [cell for cell in cells if cell]
        padded = row.width > layout.width == len(filled) == len(layout.core)
        yield filled if padded and separator == "\t" else cells
        if _counts_rows(layout.sample) and len(cells) == layout.width - 1:
            yield ["", *cells]  # R leaves the column of row names without a label
    if not separator or len(text) > 100_000:
        return
    widths = {each.width for each in layout.sample}
    cuts = [dialect.split(text, mark) for mark in "\t;," if mark in text and mark != separator]
    if separator in (SPACES, "\t") or row.comment:
        cuts += [re.split(r"\s{2,}", text), _WITH_UNIT.findall(text), dialect.split(text, SPACES)]
    for labels in [[text]] if layout.width == 1 else cuts:
        labels = [label.strip('"') for label in labels]
        if len(labels) in widths and len(labels) >= layout.width:
            yield labels
        elif len(labels) == len(layout.core) and separator == SPACES:
            by_column = dict(zip(layout.core, labels, strict=True))
            yield [by_column.get(index, "") for index in range(layout.width)]
        elif len(labels) == layout.width - 1 and separator == SPACES:
            if is_date_then_clock(str(first.cell(0)), str(first.cell(1))):
                yield [labels[0], "", *labels[1:]]
            elif _counts_rows(layout.sample):
                yield ["", *labels]


def _counts_rows(sample: Sequence[Row]) -> bool:
    firsts = [as_text(row.cells[0]) for row in sample[:20]]
    quoted = sample[0].text.startswith('"') and '"' not in sample[0].text[3:]
    return quoted and firsts == [str(number + 1) for number in range(len(firsts))]


def _core(labels: Sequence[str], layout: Layout) -> list[str]:
    return [labels[index] for index in layout.core if index < len(labels)]


def _covers(labels: Sequence[str], layout: Layout) -> bool:
    """A title padded with separators fills only its first cell."""
    core = _core(labels, layout)
    if len(core) < len(layout.core):
        return False
    return any(core[1:] or core) or (bool(time_unit(core[0].strip("()[]"))) or names_time(core[0]))


def _are_labels(labels: Sequence[str], layout: Layout, nearest: bool) -> bool:
    """Channels may be named by numbers, but `Gain,2.5` is metadata."""
    core = [label for label in _core(labels, layout) if label]
    kinds = [kind_of(label) for label in core]
    numbers = [label for label, kind in zip(core, kinds, strict=True) if kind is Kind.NUMBER]
    numbers = [label for label in numbers if not label.isalpha()]  # INF is a name here
    if Kind.STAMP in kinds or core[0].endswith((":", "=")):
        return False
    if not numbers or (any(map(names_time, core)) and len(set(numbers)) == len(numbers)):
        return True
    if len(numbers) == len(core):
        return nearest and all(map(str.isdigit, numbers)) and numbers[0] in ("0", "1")
    return len(set(numbers)) == len(numbers) and (len(numbers) > 1 or numbers[0] in list("1234"))


def _begins_with_a_number(labels: Sequence[str], layout: Layout) -> bool:
    first, *rest = _core(labels, layout)
    return any(map(str.isdigit, first)) and Kind.NUMBER in map(kind_of, (first, *rest))


def _are_units(labels: Sequence[str], layout: Layout) -> bool:
    core = [label for label in _core(labels, layout) if label and label != "-"]
    known = [is_unit(label) or not split_unit(label)[0] for label in core]
    spelled = any(is_unit(label) and len(label) > 3 for label in core[1:])
    if not core or any(map(names_time, core)):
        return not core
    return 2 * sum(known) + spelled > len(core) or any(time_unit(label) for label in core[:1])


def _mismatch(rows: Sequence[Row], layout: Layout) -> str:
    if not rows or rows[-1].comment or rows[-1].has_values or rows[-1].width < 2:
        return ""
    return (
        f"Line {rows[-1].line} has {rows[-1].width} words or names but the data have "
        f"{layout.width} columns, so it is not used as a header. Check that no number is split "
        "by a comma, and choose the columns by number."
    )
