"""Numbers as people write them: either decimal mark, grouped digits, a unit behind."""

import re
from collections.abc import Iterable

from jaxident.readers.units import is_unit

MARKS = {".": "point", ",": "comma"}
PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]+|\.)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")

LIMIT = re.compile(r"(?:([<≤])|[>≥])=? ?")

_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009’０１２３４５６７８９．", "--   '0123456789.")
_WRAPPED = re.compile(r"""'(.+)|="(.+)"|\(([0-9., ]+)\)|([0-9.,]+)-""")
_SUFFIXED = re.compile(r"(.*?[0-9]) ?([^0-9 .,+-].*)")
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    indian = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|{indian}"
    fraction = rf"{decimal}[0-9]+"
    bare_mark = r"|\." if decimal == r"\." else ""
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:{fraction}{bare_mark})?|{fraction})(?:[eEdD][+-]?[0-9]+)?"
    )


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")


def split_number(text: str) -> tuple[str, str] | None:
    """The digits of a number in either notation and the unit behind them, if it is one.

    A limit, such as `<0.1`, gives its number.
    """
    if PLAIN.fullmatch(text):
        return text, ""
    if len(text) > 400:
        return None
    text = text.translate(_TYPOGRAPHY).replace("∞", "inf")
    text = text[limit.end() :] if (limit := LIMIT.match(text)) else text
    if wrapped := _WRAPPED.fullmatch(text):  # kept as text by a spreadsheet, or an accountant's
        text = wrapped[1] or wrapped[2] or f"-{wrapped[3] or wrapped[4]}"
    if _is_number(text) or _INFINITE.fullmatch(text):
        return text, ""
    for match in (_SUFFIXED.fullmatch(text), re.fullmatch(r"(.*[0-9]) ?([^0-9 ]+)", text)):
        if match and _is_number(match[1]) and is_unit(match[2]):
            return match[1], match[2]
    return None


def to_float(digits: str, decimal: str) -> float | None:
    if _GRAMMARS[decimal].fullmatch(digits):
        return float(digits.translate(_TO_PYTHON[decimal]))
    return float(digits) if _INFINITE.fullmatch(digits) else None


def ambiguous_mark(digits: str) -> str | None:
    """The mark in a number such as 1,234, which may be a decimal mark or group thousands."""
    match = _EITHER.fullmatch(digits)
    return match[1] if match else None


def proven_marks(numbers: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some number cannot be read without, and the first such number."""
    proofs: dict[str, str] = {}
    for digits in numbers:
        for mark, other in (".,", ",."):
            if mark in proofs or not (mark in digits or other in digits) or ambiguous_mark(digits):
                continue
            scientific = mark in digits and other not in digits and "e" in digits.lower()
            grouped = _GRAMMARS[other].fullmatch(digits) and not scientific
            if not grouped and _GRAMMARS[mark].fullmatch(digits):
                proofs[mark] = digits
    return proofs


def _is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())
