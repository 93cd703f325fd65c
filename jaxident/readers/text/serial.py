"""What a serial monitor logs: `name:value` pairs, stamped lines, and a last line cut short."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxident.readers.text.numbers import split_number
from jaxident.readers.text.rows import VALUES, kind_of, rough_value

STAMP_NAME = "monitor stamp"

_STAMPED = re.compile(r"(\d\d:\d\d:\d\d(?:\.\d+)?) -> ?")
_PAIR = re.compile(
    r"[\s,;|>]*+([^\W\d][^:=,;|\t]{0,40}?) *[:=] *"
    r"([-+.\d][^\s,;|]*+(?: [^\s,;|:=]{1,8}(?= *(?:[,;|\t]|$)))?|nan|inf|ovf)[\s,;|]*+",
    re.IGNORECASE,
)
_MOST = 0.8  # of the lines; the rest are a device's messages
_FIRST_LINES = 300
# This many rows of one form show that a last row of another was cut, and is not merely short.
_ROWS_OF_A_FORM = 16
_LEAP = 3  # times the largest step before it; a number that loses a digit moves by far more


def is_stamped(lines: Sequence[str]) -> bool:
    filled = [line for line in lines[:_FIRST_LINES] if line.strip()]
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
    """The names that recur, if most lines are nothing but `name:value` pairs."""
    filled = [split_stamp(line)[1] for line in lines[:_FIRST_LINES] if line.strip()]
    counts = Counter(name for line in filled for name in _pairs(line))
    names = [name for name, count in counts.items() if count > 1]
    regular = sum(bool(pairs := _pairs(line)) and pairs.keys() <= set(names) for line in filled)
    return names if regular > _MOST * len(filled) else []


def pairs_as_table(lines: Sequence[str], names: Sequence[str], stamped: bool) -> list[str]:
    """A header, then the lines with semicolons. Lines that name different signals are one row."""
    rows: list[dict[str, str] | str] = []
    for line in lines:
        stamp, text = split_stamp(line)
        pairs = _pairs(text)
        last = next((row for row in rows[: -len(names) - 1 : -1] if row), "")
        if not pairs or not pairs.keys() <= set(names):
            rows.append(text.replace(";", ","))
        elif isinstance(last, dict) and names[0] not in pairs and not pairs.keys() & last.keys():
            last |= pairs
            rows.append("")
        else:
            rows.append(pairs | {STAMP_NAME: stamp})
    header = [STAMP_NAME] * stamped + list(names)
    written = [r if isinstance(r, str) else ";".join(r.get(n, "") for n in header) for r in rows]
    return [";".join(header), *written]


def _pairs(text: str) -> dict[str, str]:
    pairs, at = {}, 0
    while at < len(text):
        if not (match := _PAIR.match(text, at)) or match[1] in pairs:
            return {}
        pairs[match[1]], at = match[2], match.end()
    return pairs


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
