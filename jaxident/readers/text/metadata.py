"""The time step, where a file states it in place of a column of times."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxident.errors import InputError
from jaxident.readers.options import option
from jaxident.readers.source import StatedStep
from jaxident.readers.text.numbers import ambiguous_mark, proven_marks, to_float
from jaxident.readers.text.rows import COMMENT, Kind, Row, as_text
from jaxident.readers.units import SECONDS, fold, split_unit, time_unit

_SAMPLE = r"(?:sampl(?:e|ing)|scan|acquisition|frame|data)"
_KEYS = {
    "step": rf"{_SAMPLE}[ -]?(?:interval|period|step)|sampl(?:e|ing) ?time|abtastintervall"
    r"|(?:time|x|t|horizontal)[ -]?(?:step|interval|inc(?:r|rement)?)|(?:delta|δ) ?[tx]"
    r"|increment|dt|ts",
    "rate": rf"{_SAMPLE}[ -]?(?:rate|freq(?:uency)?)|abtastrate|fs|fps",
    "start": r"start(?: ?time)?|[xt] ?(?:0|zero|start|origin)",
    # These words have other uses, so without a unit of the right kind they are ambiguous.
    "vague step": r"step(?: ?size)?|interval|(?:sampled )?every",
    "vague rate": r"rate|(?:sampled|recorded) at",
}
_KEY = re.compile("|".join(f"({pattern})" for pattern in _KEYS.values()))
_NUMBER = r"[+-]?[.,]?[0-9](?:[0-9.,']|[ \xa0](?=[0-9]{3}\b))*(?<![,'])(?:[eE][+-]?[0-9]+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*[(\[]?([^\s,;()\[\]\"]*)")
_STATEMENT = re.compile(
    rf"(?:^|[,;\t|]|\s\s)\s*([^:=,;\t|]{{1,60}}?)\s*[:=\s]\s*({_NUMBER}[^,;\t|]{{0,20}})"
)
_RATE = re.compile(r"([kKMG]?)(?:(?i:hz|sps|fps|(?:sa?|samples?)/s(?:ec(?:ond)?)?)|/s|1/s)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class _Entry(NamedTuple):
    key: str
    value: str
    place: str


def step_in_rows(rows: Sequence[Row], mark: str | None) -> StatedStep | None:
    """A value may follow its key in the same cell, in the next cell, or in the cell below."""
    return _step(list(_entries(rows)), mark)


def step_in_constants(constants: Mapping[str, float]) -> StatedStep | None:
    entries = (
        _Entry(name.rpartition(".")[2], f"{value:.17e}", f"the variable {name}")
        for name, value in constants.items()
    )
    return _step(list(entries), ".")


def _role(key: str) -> str | None:
    for name in (key, split_unit(key)[0]):
        if (match := _KEY.fullmatch(fold(name))) and match.lastindex:
            return list(_KEYS)[match.lastindex - 1]
    return None


def _entries(rows: Sequence[Row]) -> Iterator[_Entry]:
    for number, row in enumerate(rows):
        place = f"line {row.line}"
        below = rows[number + 1] if number + 1 < len(rows) else None
        in_cells = False
        for index, cell in enumerate(row.cells[:100]):
            key = COMMENT.sub("", as_text(cell)[:80], count=1).strip(":= ")
            if not _role(key):
                continue
            in_cells = True
            after = [_spelled(each) for each in row.cells[index + 1 : index + 4]]
            value, unit, *_ = [*(each for each in after if each not in (":", "=")), "", ""]
            if _QUANTITY.match(value):
                yield _Entry(key, f"{value} {unit if _is_unit_cell(unit) else ''}", place)
                if _QUANTITY.fullmatch(unit):  # each channel may have its own
                    yield _Entry(key, unit, place)
            elif below and below.kind(index) is Kind.NUMBER:
                yield _Entry(key, _spelled(below.cell(index)), f"line {below.line}")
        if not in_cells:
            text = re.sub(r"\s\s+", "  ", row.text[:1000].replace('"', ""))
            text = text[mark.end() :] if (mark := COMMENT.match(text)) else text
            yield from (_Entry(key, value, place) for key, value in _STATEMENT.findall(text))


def _spelled(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:.17e}"


def _is_unit_cell(text: str) -> bool:
    return len(text) < 12 and not _QUANTITY.match(text) and not _role(text)


def _step(entries: Sequence[_Entry], mark: str | None) -> StatedStep | None:
    steps, starts = [], []
    for entry in entries:
        role, quantity = _role(entry.key), _QUANTITY.match(entry.value)
        if not role or not quantity or re.match(r"[-:/][0-9]", quantity[2]):
            continue  # another key, or a date
        unit = quantity[2].rstrip(".") or split_unit(entry.key)[1]
        scale = _scale(role, unit)
        if scale is None:
            continue
        if role == "start" and quantity[1].count(".") > 1:
            continue  # a date
        value = _value(quantity[1], mark, entry) * scale
        if role == "start":
            starts.append(value if math.isfinite(value) else 0.0)
        elif 1e-300 < value < 1e300:
            size = 1 / value if "rate" in role else value
            origin, sure = f"{entry.key!r} in {entry.place}", bool(unit) or "vague" not in role
            steps.append(StatedStep(size, 0.0, "s" if unit else "", origin, sure))
    steps = [step for step in steps if step.sure] or [step for step in steps if step.size < 1]
    for other in steps[1:]:
        if not math.isclose(other.size, steps[0].size, rel_tol=1e-3):
            raise InputError(
                f"The time step is {steps[0].size:.6g} by {steps[0].origin} but {other.size:.6g} "
                f"by {other.origin}. Give the right one with {option('dt')}."
            )
    return steps[0]._replace(start=starts[0] if starts else 0.0) if steps else None


def _scale(role: str, unit: str) -> float | None:
    """To seconds or to hertz; `None` if the unit shows that this is another quantity."""
    if not unit:
        return 1.0
    if "rate" in role:
        return _PREFIXES[match[1]] if (match := _RATE.fullmatch(unit)) else None
    return SECONDS.get(time_unit(unit) or "")


def _value(digits: str, mark: str | None, entry: _Entry) -> float:
    digits = digits.replace("\xa0", " ")
    either = ambiguous_mark(digits)
    value = to_float(digits, next(iter(proven_marks([digits])), mark or "."))
    if value is None or (either and (either, mark) not in ((".", "."), (".", None), (",", "."))):
        raise InputError(
            f"{entry.key!r} in {entry.place} is {digits!r}, which can be read in more than one "
            f"way. Give the time step with {option('dt')}."
        )
    return value
