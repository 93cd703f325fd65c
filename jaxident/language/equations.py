"""Equation text to a checked system: which name is what, and the feature of each parameter."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from jaxident.errors import InputError, unknown_name
from jaxident.language.expression import (
    TIME,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    substitute,
    to_text,
)
from jaxident.language.linearity import split
from jaxident.language.parser import parse_expression, statements

MAX_ORDER = 8

# Which output, which parameter (None for a known term), and the term's value or expression.
Term = tuple[int, int | None, Any]


@dataclass(frozen=True)
class Equations:
    """A parsed system. Calling it evaluates its terms; equal text compares and hashes equal."""

    text: str
    outputs: tuple[str, ...] = field(compare=False)
    orders: tuple[int, ...] = field(compare=False)
    parameters: tuple[str, ...] = field(compare=False)
    inputs: tuple[str, ...]
    sides: tuple[Expression, ...] = field(compare=False, repr=False)
    terms: tuple[Term, ...] = field(compare=False, repr=False)

    def __call__(self, state: Any, inputs: Any, t: Any) -> list[Term]:
        pairs = zip(self.outputs, self.orders, strict=True)
        slots = [Name(output, primes) for output, order in pairs for primes in range(order)]
        values = {TIME: t} | {slot: state[i] for i, slot in enumerate(slots)}
        values |= {Name(name, signal=True): inputs[i] for i, name in enumerate(self.inputs)}
        return [(row, column, evaluate(node, values)) for row, column, node in self.terms]


def parse_equations(text: str) -> Equations:
    return _parse(tuple(statements(text)))


def with_values(text: str, values: Mapping[str, float]) -> str:
    """The equations with numbers for some parameters, which may stand anywhere in a term."""
    sides = [_sides(line) for line in statements(text)]
    reserved = {"t", *(left.name for left, _ in sides)}
    symbols = (name for _, right in sides for name in names(right) if name == Name(name.name))
    parameters = dict.fromkeys(name.name for name in symbols if name.name not in reserved)
    for name in values:
        if name not in parameters:
            raise unknown_name("parameter", name, parameters)
    numbers = {Name(name): Number(value) for name, value in values.items()}
    return "; ".join(
        f"{to_text(left)} = {to_text(substitute(right, lambda name: numbers.get(name, name)))}"
        for left, right in sides
    )


@lru_cache(maxsize=256)
def _parse(lines: tuple[str, ...]) -> Equations:
    if not lines:
        raise InputError("The equation is empty. Write one such as \"x'' = a*x + b*x'\".")
    orders: dict[str, int] = {}
    written = []
    for line in lines:
        left, right = _sides(line)
        if left.name in orders:
            raise InputError(f"{left.name} has two equations. Keep one for each output.")
        orders[left.name] = left.primes
        written.append(right)
    sides = tuple(substitute(side, lambda name: _resolve(name, orders)) for side in written)

    symbols = dict.fromkeys(name for side in sides for name in names(side))
    inputs = tuple(name.name for name in symbols if name.signal)
    parameters = {
        name: None for name in symbols if not (name.signal or name.name in orders or name == TIME)
    }
    for name in inputs:
        if Name(name) in parameters:
            raise InputError(
                f"{name} is both an input and a parameter. Write {name}(t) throughout."
            )

    columns: dict[Name | None, int] = {name: i for i, name in enumerate(parameters)}
    terms = tuple(
        (row, columns.get(parameter), feature)
        for row, side in enumerate(sides)
        for parameter, feature in split(side, parameters).items()
    )
    return Equations(
        "; ".join(lines),
        tuple(orders),
        tuple(orders.values()),
        tuple(name.name for name in parameters),
        inputs,
        sides,
        terms,
    )


def _sides(line: str) -> tuple[Name, Expression]:
    left_text, *right_text = line.split("=")
    if len(right_text) != 1 or not left_text.strip() or not right_text[0].strip():
        raise InputError(
            f"{line[:80]!r} needs one '=' with text on both sides, as in \"x'' = a*x + b*x'\". "
            "Put ';' between equations."
        )
    left = parse_expression(left_text.replace('"', "''"))
    if not isinstance(left, Name) or not left.primes:
        raise InputError(
            f"The left side, {left_text.strip()[:80]}, must be an output's highest derivative "
            f"alone, written with primes. {_left_side_mend(left, left_text)}"
        )
    if left.name in ("t", "pi"):
        raise InputError(f"{left.name} is reserved and cannot be an output. Choose another name.")
    if left.primes > MAX_ORDER:
        raise InputError(
            f"{left.name} has order {left.primes} and the limit is {MAX_ORDER}. "
            "Noisy samples cannot determine derivatives that high; check the primes."
        )
    return left, parse_expression(right_text[0])


def _left_side_mend(left: Expression, text: str) -> str:
    if leibniz := re.fullmatch(r"\s*d(\w+)\s*/\s*dt\s*", text):
        return f"Write {leibniz[1]}' for it."
    if isinstance(left, Name):
        return f"Write {left.name}' = ..., or put this definition where {left.name} is used."
    return "Solve for it: \"m*x'' + k*x = u(t)\" becomes \"x'' = a*x + b*u(t)\"."


def _resolve(name: Name, orders: dict[str, int]) -> Name:
    """Check a symbol on a right side, and read `x(t)` as `x` where x is an output."""
    if name.name in orders:
        if name.primes >= orders[name.name]:
            highest = to_text(Name(name.name, orders[name.name]))
            raise InputError(
                f"{to_text(name)} cannot be on a right side, which may hold only derivatives "
                f"below {highest}. Solve the equations for their highest derivatives."
            )
        return Name(name.name, name.primes)
    if name.primes:
        raise InputError(
            f"{to_text(name)} is a derivative, but {name.name} has no equation. Give it one, or "
            f"supply the derivative as a measured input, such as d{name.name}(t)."
        )
    return name
