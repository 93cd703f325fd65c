"""Text to expression trees, by recursive descent. Nothing is evaluated as Python."""

import math
import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple, NoReturn

from jaxident.errors import InputError, unknown_name
from jaxident.language.expression import (
    BINARY,
    BRACKETED,
    COMPARISONS,
    FUNCTIONS,
    TIME,
    UNRESERVED,
    Call,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Product,
    Reading,
    Sum,
    fold,
    to_text,
)

MAX_LENGTH = 100_000
MAX_NESTING = 40
USAGE = {name: f"for the function, write {name}[...] in square brackets" for name in BRACKETED} | {
    "interp": "for a table, write interp(z, [0, 1, 2], [3.1, 3.7, 4.2])",
    "mod": "for the remainder, write mod(t, 8)",
}

# What word processors and PDF files put in place of ASCII.
_TYPOGRAPHY = str.maketrans(
    {"′": "'", "’": "'", "″": "''", "‴": "'''", "−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*"}
    | {"²": "^2", "³": "^3", "π": "pi", "≤": "<=", "≥": ">="}
    | {"‘": "'", "´": "'", "”": "''", "“": "''"}
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*'*)|(?P<mark>\*\*|[<>]=|\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def statements(text: str) -> list[str]:
    """The parts of `text` between semicolons and line ends, without `#` comments."""
    if not isinstance(text, str):
        raise InputError(f'An equation is text, such as "x\' = a*x", not {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The equation has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Give a model this large as a JAX function, with Model.from_functions."
        )
    text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    parts = (part for line in text.splitlines() for part in line.partition("#")[0].split(";"))
    return [part.strip() for part in parts if part.strip()]


def parse_expression(text: str) -> Expression:
    """One expression, with its constant parts worked out."""
    parts = statements(text)
    if len(parts) != 1:
        raise InputError(f"Expected one expression, such as 2*sin(t), but got {text[:80]!r}.")
    return _Parser(parts[0]).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = [_Token(m.lastgroup or "", m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [*found, _Token("end", "", len(text))]
        self.index = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self, *marks: str) -> str:
        """Consume and return the next token if it is one of `marks`."""
        if self.next.text not in marks:
            return ""
        self.index += 1
        return self.tokens[self.index - 1].text

    def fail(self, problem: str) -> NoReturn:
        at = self.next.position
        excerpt = self.text[max(0, at - 40) : at + 40]
        raise InputError(f"Cannot read {excerpt!r} at character {at + 1}: {problem}.")

    def close(self, mark: str) -> None:
        if self.next.text == mark:
            self.index += 1
        elif self.next.kind in ("name", "number") or self.next.text == "(":
            self.fail(f"write * before {self.next.text!r} to multiply")
        elif self.next.kind == "end":
            self.fail(f"a {mark!r} is missing")
        elif self.next.text == ",":
            self.fail("unexpected ','; write decimals with a point, and ';' between equations")
        else:
            self.fail(f"unexpected {self.next.text!r}; the operators are + - * / ^ < >")

    def whole(self) -> Expression:
        node = self.comparison()
        self.close("")
        return node

    def comparison(self) -> Expression:
        """As in Python, `a < t < b` holds where both parts do."""
        left, tests = self.sum(), []
        while mark := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(fold(Call(mark, (left, right))))
            left = right
        return left if not tests else tests[0] if len(tests) == 1 else fold(Product(tuple(tests)))

    def sum(self) -> Expression:
        terms = [self.product()]
        while mark := self.take("+", "-"):
            term = self.product()
            terms.append(term if mark == "+" else fold(Negation(term)))
        return terms[0] if len(terms) == 1 else fold(Sum(tuple(terms)))

    def product(self) -> Expression:
        factors, divisors = [self.signed()], []
        while mark := self.take("*", "/"):
            (factors if mark == "*" else divisors).append(self.signed())
        if Number(0.0) in divisors:
            self.fail("it divides by zero")
        if len(factors) == 1 and not divisors:
            return factors[0]
        return fold(Product(tuple(factors), tuple(divisors)))

    def signed(self) -> Expression:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep; remove some brackets")
        if mark := self.take("+", "-"):
            node = self.signed() if mark == "+" else fold(Negation(self.signed()))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = fold(Power(node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Expression:
        token = self.next
        if self.take("("):
            node = self.comparison()
            self.close(")")
            return node
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail("the number is too large")
            self.index += 1
            return Number(float(token.text))
        if token.kind != "name":
            found = repr(token.text) if token.text else "the end"
            self.fail(f"expected a number, a name or '(' but found {found}")
        self.index += 1
        name = token.text.rstrip("'")
        primes = len(token.text) - len(name)
        if self.take("("):
            return self.call(name, primes)
        if token.text in BRACKETED and self.take("["):
            argument = self.sum()
            self.close("]")
            return fold(Call(name, (argument,)))
        if name in FUNCTIONS:
            self.fail(f"{name} is a function, so write {name}(...) or choose another name")
        return Number(math.pi) if token.text == "pi" else Name(name, primes)

    def call(self, name: str, primes: int) -> Expression:
        arguments = [self.sum()]
        if (name, primes) == ("interp", 0) and self.take(","):
            return self.table(arguments[0])
        while self.take(","):
            arguments.append(self.sum())
        self.close(")")
        if name in FUNCTIONS and not primes:
            if len(arguments) != (count := 2 if name in BINARY else 1):
                self.fail(f"{name} takes {count} argument(s)")
            return fold(Call(name, tuple(arguments)))
        if (name, primes, len(arguments)) == ("mod", 0, 2):
            if arguments[1] == Number(0.0):
                self.fail("it divides by zero")
            return fold(Call(name, tuple(arguments)))
        if len(arguments) > 1 or name in ("t", "pi", *FUNCTIONS):
            raise unknown_function(Name(name, primes))
        if arguments == [TIME]:
            return Name(name, primes, signal=True)
        return Reading(Name(name, primes), arguments[0])

    def table(self, argument: Expression) -> Expression:
        points = self.listed()
        values = self.listed() if self.take(",") else self.fail(USAGE["interp"])
        numbers = [point.value for point in points if isinstance(point, Number)]
        if len(numbers) < len(points):
            self.fail("the points of a table must be numbers; only its values may be parameters")
        if len(points) != len(values) or len(points) < 2:
            self.fail(
                f"the table has {len(points)} point(s) and {len(values)} value(s); give at least "
                "two points, and a value for each"
            )
        for before, after in pairwise(numbers):
            if after <= before:
                self.fail(f"the points of a table must increase, but {after:g} follows {before:g}")
        self.close(")")
        return fold(Call("interp", (argument, *points, *values)))

    def listed(self) -> list[Expression]:
        entries = [self.sum()] if self.take("[") else self.fail(USAGE["interp"])
        while self.take(","):
            entries.append(self.sum())
        self.close("]")
        return entries


def unknown_function(symbol: Name) -> InputError:
    if symbol.name in UNRESERVED and not symbol.primes:
        return InputError(f"These arguments do not suit {symbol.name}: {USAGE[symbol.name]}.")
    unknown = unknown_name("function", to_text(symbol), [*FUNCTIONS, *UNRESERVED])
    return InputError(
        f"{unknown} To multiply, write "
        f"{symbol.name}*(...); a measured input is written u(t), or u(t - L) if delayed."
    )
