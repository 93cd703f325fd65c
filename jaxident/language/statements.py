"""A model's text as statements, with the textbook's spellings turned into one."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from jaxident.errors import InputError
from jaxident.language.expression import (
    Call,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Reading,
    fold,
    map_children,
    names,
    substitute,
    to_text,
    walk,
)
from jaxident.language.parser import parse_expression, statements

_EQUALS = re.compile(r"(?<![<>])=")
# dx/dt, d(x)/dt, d2x/dt2 and d^2x/dt^2
_LEIBNIZ = re.compile(
    r"(?<![\w.])d(?:(?:\^|\*\*)?(?P<order>[2-9]) ?)?(?P<open>\()?(?P<name>[^\W\d]\w*)(?(open)\))"
    r"\s*/\s*dt(?(order)(?:\^|\*\*)?(?P=order))(?![\w(])"
)
# dx(t)/dt and d2x(t)/dt2, whose (t) says nothing more
_OF_TIME = re.compile(r"(?<![\w.])(d(?:\^|\*\*)?\w+)\(t\)(?=\s*/\s*dt(?:[2-9]|\b))")
# d/dt x, d/dt(x) and d^2/dt^2 x, but not d/dt(x + y)
_OPERATOR = re.compile(
    r"(?<![\w.])d(?:\^|\*\*)?(?P<order>[2-9]?)\s*/\s*dt(?:\^|\*\*)?(?P=order)"
    r"(?:\s*(?P<open>\()\s*|\s+)(?P<name>[^\W\d]\w*)(?:\(t\))?(?(open)\s*\)|(?![\w(^']|\*\*))"
)
_PRIMED = re.compile(r"([^\W\d]\w*)'")
_PLAIN = re.compile(r"\s*([^\W\d]\w*)\s*(\(\s*t\s*\)\s*)?")
_E, _INF = Name("e"), Name("inf")

Kind = Literal["equation", "definition", "initial condition", "jump"]


@dataclass(frozen=True)
class Statement:
    """`left = right`, or for a jump `left += right`.

    Spacing and spelling, which only `line` keeps, do not count in comparison.
    """

    kind: Kind
    left: Expression
    right: Expression
    line: str = field(compare=False)

    def to_text(self, values: Mapping[str, float], digits: int | None = None) -> str:
        numbers = {Name(name): Number(float(value)) for name, value in values.items()}
        sides = (substitute(side, numbers) for side in (self.left, self.right))
        mark = " += " if self.kind == "jump" else " = "
        return mark.join(to_text(side, digits) for side in sides)

    def changed(self, change: Callable[[Expression], Expression]) -> "Statement":
        return Statement(self.kind, change(self.left), change(self.right), self.line)


@contextmanager
def quoting(line: str) -> Iterator[None]:
    """Errors raised within name `line`."""
    try:
        yield
    except InputError as error:
        if str(error).startswith('In "'):
            raise
        raise InputError(f'In "{line[:100]}": {error}') from None


def read_statements(text: str, fixed: Collection[str] = ()) -> tuple[Statement, ...]:
    """`fixed` names the parameters that have values, since `e` or `dt` may be among them."""
    lines = statements(text)
    if not lines:
        raise InputError("The equation is empty. Write one such as \"x'' = a*x + b*x'\".")
    pairs = [_sides(line) for line in lines]
    defined = {match[1] for left, _ in pairs if (match := _PLAIN.fullmatch(left))}
    if "dt" not in {*fixed, *defined}:
        pairs = _without_leibniz(pairs)
    states = {name for pair in pairs for side in pair for name in _PRIMED.findall(side)}

    parsed = []
    for line, pair in zip(lines, pairs, strict=True):
        jumps = pair[0].endswith(("+", "-"))
        with quoting(line):
            left, right = map(parse_expression, (pair[0][:-1] if jumps else pair[0], pair[1]))
        right = fold(Negation(right)) if pair[0].endswith("-") else right
        kind = "jump" if jumps else _kind(left, right, states)
        if kind == "definition":
            left = _without_time(left, defined)
        parsed.append((kind, left, right, line))
    internal = states | {
        left.name for kind, left, _, _ in parsed if kind == "definition" and isinstance(left, Name)
    }
    found = [
        Statement(kind, _without_time(left, internal), _without_time(right, internal), line)
        for kind, left, right, line in parsed
    ]
    if "inf" not in internal:
        found = [each.changed(_with_infinity) for each in found]
    return tuple(found if "e" in {*fixed, *internal} else _with_exponentials(found))


def with_eulers_number(node: Expression) -> Expression:
    """`e^x` as `exp(x)`."""
    if isinstance(node, Power) and node.base == _E:
        return fold(Call("exp", (with_eulers_number(node.exponent),)))
    return map_children(node, with_eulers_number)


def _sides(line: str) -> tuple[str, str]:
    if line.startswith("@"):
        raise InputError(
            f"Only the command reads {line[:80]} as a file. From Python, pass the file's text."
        )
    if "==" in line or "!=" in line:
        raise InputError(
            f"{line[:80]!r} has == or !=. An equation takes one '=', and a comparison takes < or "
            ">, as in P*(2 < t < 3)."
        )
    left, *right = _EQUALS.split(line.replace('"', "''"))
    if len(right) != 1 or not left.strip() or not right[0].strip():
        raise InputError(
            f"{line[:80]!r} needs one '=' with text on both sides, as in \"x'' = a*x + b*x'\". "
            "Put ';' between equations."
        )
    return left, right[0]


def _without_leibniz(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Rewrite Leibniz's notation for each state: a name that some equation differentiates."""
    states = {name for pair in pairs for side in pair for name in _PRIMED.findall(side)}
    for left, right in pairs:
        left, right = _plain_leibniz(left), _plain_leibniz(right)
        subject = left if _LEIBNIZ.search(left) or _PRIMED.search(left) else right
        states |= {match["name"] for match in _LEIBNIZ.finditer(subject)}
    return [(with_primes(left, states), with_primes(right, states)) for left, right in pairs]


def _plain_leibniz(side: str, states: Collection[str] | None = None) -> str:
    """`d/dt x` and `dx(t)/dt` as `dx/dt`, for these `states` or else for any name."""

    def without_time(match: re.Match[str]) -> str:
        name = match[1].removeprefix("d").lstrip("^*23456789")
        return match[1] if states is None or name in states else match[0]

    def as_quotient(match: re.Match[str]) -> str:
        known = states is None or match["name"] in states
        return match.expand(r"d\g<order>\g<name>/dt\g<order>") if known else match[0]

    return _OPERATOR.sub(as_quotient, _OF_TIME.sub(without_time, side))


def with_primes(text: str, states: Collection[str]) -> str:
    """`text` with each derivative of the `states` written with primes."""

    def primed(match: re.Match[str]) -> str:
        name = match["name"]
        return name + "'" * int(match["order"] or 1) if name in states else match[0]

    return _LEIBNIZ.sub(primed, _plain_leibniz(text, states))


def _kind(left: Expression, right: Expression, states: Collection[str]) -> Kind:
    if isinstance(left, Reading):
        return "initial condition"
    if not isinstance(left, Name) or left.name in states:
        return "equation"
    # In u(t) = m*x'' + k*x, the left side is an input.
    drives = left.signal and any(name.primes for name in names(right))
    return "equation" if drives else "definition"


def _without_time(node: Expression, internal: Collection[str]) -> Expression:
    """`x(t)` as `x`, where x is no input."""
    if isinstance(node, Name) and node.name in internal:
        return Name(node.name, node.primes)
    return map_children(node, lambda child: _without_time(child, internal))


def _with_infinity(node: Expression) -> Expression:
    """`inf` is a number only as the time of a reading. Elsewhere it is an ordinary name."""
    if isinstance(node, Reading) and node.time in (_INF, Negation(_INF)):
        return Reading(node.symbol, Number(math.inf if node.time == _INF else -math.inf))
    return map_children(node, _with_infinity)


def _with_exponentials(found: list[Statement]) -> list[Statement]:
    parts = [part for each in found for side in (each.left, each.right) for part in walk(side)]
    if Name("e", signal=True) in parts or any(getattr(p, "symbol", None) == _E for p in parts):
        return found
    changed = [each.changed(with_eulers_number) for each in found]
    if changed != found:
        for each in changed:
            if _E in (*names(each.left), *names(each.right)):
                with quoting(each.line):
                    raise InputError(
                        "e is a parameter here, but the base of a power too. Write exp(...) for "
                        "Euler's number, or give the parameter another name."
                    )
    return changed
