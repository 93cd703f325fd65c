"""What a serial monitor logs: `name:value` pairs, stamped lines, and a last line cut short."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxident.readers.text.numbers import split_number
from jaxident.readers.text.rows import COMMENT, VALUES, kind_of, rough_value

STAMP_NAME = "monitor stamp"

_STAMPED = re.compile(r"(\d\d:\d\d:\d\d(?:\.\d+)?) -> ?")
_PAIR = re.compile(
    r"(?<![^\s,;|>{])([^\W\d][^:=,;|\t]{0,40}?) *[:=] *"
    r"([-+.\d][^\s,;|}]*+(?: [^\s,;|:=]{1,8}(?= *(?:[,;|\t]|$)))?|nan|inf|ovf)",
    re.IGNORECASE,
)
_MOST = 0.8  # of the lines; the rest are a device's messages
_SAMPLE, _LAST_MESSAGES = 300, 5
# This many rows of one form show that a last row of another was cut, and is not merely short.
_ROWS_OF_A_FORM = 16
_LEAP = 3  # times the largest step before it; a number that loses a digit moves by far more


def _sample(lines: Sequence[str]) -> list[str]:
    """From both ends, since a long preamble of settings looks like pairs too."""
    ends = (*lines[:_SAMPLE], *lines[_SAMPLE:][-_SAMPLE:])
    return [line for line in ends if line.strip()]


def is_stamped(lines: Sequence[str]) -> bool:
    filled = _sample(lines)
    return sum(bool(_STAMPED.match(line)) for line in filled) > _MOST * len(filled)


def split_stamp(line: str) -> tuple[str, str]:
    match = _STAMPED.match(line)
    return (match[1], line[match.end() :]) if match else ("", line)


def stamps_as_column(lines: Sequence[str], separator: str) -> list[str]:
    """The stamps become column 1, named on the line above the data. Messages lose theirs."""
    split = [split_stamp(line) for line in lines]
    data = [any(kind_of(c.strip()) in VALUES for c in text.split(separator)) for _, text in split]
    written = [
        f"{stamp}{separator}{text}" if is_data else text
        for (stamp, text), is_data in zip(split, data, strict=True)
    ]
    first = data.index(True) if any(data) else 0
    if first and written[first - 1].strip():
        written[first - 1] = f'"{STAMP_NAME}"{separator}{written[first - 1]}'
    return written


def pair_names(lines: Sequence[str]) -> list[str]:
    """The names that recur, if most lines give their numbers as `name:value` pairs."""
    filled = [split_stamp(line)[1] for line in _sample(lines)]
    counts = Counter(name for line in filled for name in _pairs(line))
    names = [name for name, count in counts.items() if count > 1]
    regular = sum(not _pairs(line).keys().isdisjoint(names) for line in filled)
    # Settings may outnumber the rows of a short table below them.
    ends_in_pairs = any(_pairs(line) for line in filled[-_LAST_MESSAGES:])
    return names if regular > _MOST * len(filled) and ends_in_pairs else []


def pairs_as_table(lines: Sequence[str], names: Sequence[str], stamped: bool) -> list[str]:
    """A header, then the lines with semicolons. Lines that name different signals are one row."""
    rows: list[dict[str, str] | str] = []
    for line in lines:
        stamp, text = split_stamp(line)
        pairs = _pairs(text)
        last = next((row for row in rows[: -len(names) - 1 : -1] if row), "")
        if pairs.keys().isdisjoint(names):
            rows.append(text.replace(";", ","))
        elif isinstance(last, dict) and names[0] not in pairs and not pairs.keys() & last.keys():
            last |= pairs
            rows.append("")
        else:
            rows.append(pairs | {STAMP_NAME: stamp})
    header = [STAMP_NAME] * stamped + list(names)
    written = [r if isinstance(r, str) else ";".join(r.get(n, "") for n in header) for r in rows]
    return [";".join(header), *written]


def cut_first_pair(lines: Sequence[str], names: Sequence[str]) -> str:
    """The first line, if it has what is left of a pair and so gave no row."""
    skipped = _pairs(lines[0]).keys().isdisjoint(names) and not COMMENT.match(lines[0])
    return lines[0] if skipped and re.search(r"[:=] *[-+.\d]", lines[0]) else ""


def _pairs(text: str) -> dict[str, str]:
    """None, if a name comes twice or a number has no name."""
    found = _PAIR.findall(text := text.replace('"', "")) if ":" in text or "=" in text else []
    unnamed = found and re.search(r"(?<![\w.])\d", _PAIR.sub("", text))
    return {} if unnamed or len(dict(found)) < len(found) else dict(found)


def is_cut_short(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the last cell of the last row has lost digits, judged by the cells above it."""
    *above, last = (row[-1] for row in rows if row and len(row) == len(rows[-1]))
    numbers = [number[0] for cell in above if (number := split_number(cell))]
    last = last.rstrip("eE+-")
    if len(numbers) < 3 or not (number := split_number(last)):
        return False
    places = [len(n.replace(",", ".").partition(".")[2]) for n in (*numbers, number[0])]
    if len(set(places[:-1])) == 1 and places[-1] < places[0]:
        return len(numbers) >= _ROWS_OF_A_FORM or any(n.endswith("0") for n in numbers)
    values = np.array([rough_value(digits) for digits in (*numbers, number[0])])
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values))
        leaps = bool(steps[-1] > _LEAP * steps[:-1].max())
    return leaps and len(numbers) >= _ROWS_OF_A_FORM and len(last) < min(map(len, above))
