"""Expression trees: their nodes, their value and their text."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import jax.numpy as jnp

FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "abs": (jnp.abs, 1),
    "acos": (jnp.arccos, 1),
    "asin": (jnp.arcsin, 1),
    "atan": (jnp.arctan, 1),
    "atan2": (jnp.arctan2, 2),
    "arccos": (jnp.arccos, 1),
    "arcsin": (jnp.arcsin, 1),
    "arctan": (jnp.arctan, 1),
    "cbrt": (jnp.cbrt, 1),
    "cos": (jnp.cos, 1),
    "cosh": (jnp.cosh, 1),
    "exp": (jnp.exp, 1),
    "ln": (jnp.log, 1),
    "log": (jnp.log, 1),
    "log10": (jnp.log10, 1),
    "log2": (jnp.log2, 1),
    "max": (jnp.maximum, 2),
    "min": (jnp.minimum, 2),
    "sign": (jnp.sign, 1),
    "sin": (jnp.sin, 1),
    "sinh": (jnp.sinh, 1),
    "sqrt": (jnp.sqrt, 1),
    "tan": (jnp.tan, 1),
    "tanh": (jnp.tanh, 1),
}


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A symbol as written: `x'` has one prime, `u(t)` is a signal."""

    name: str
    primes: int = 0
    signal: bool = False


@dataclass(frozen=True)
class Sum:
    terms: tuple["Expression", ...]


@dataclass(frozen=True)
class Product:
    factors: tuple["Expression", ...]
    divisors: tuple["Expression", ...] = ()


@dataclass(frozen=True)
class Negation:
    operand: "Expression"


@dataclass(frozen=True)
class Power:
    base: "Expression"
    exponent: "Expression"


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Sum | Product | Negation | Power | Call

ONE = Number(1.0)
TIME = Name("t")


def children(node: Expression) -> tuple[Expression, ...]:
    match node:
        case Sum(terms):
            return terms
        case Product(factors, divisors):
            return factors + divisors
        case Negation(operand):
            return (operand,)
        case Power(base, exponent):
            return (base, exponent)
        case Call(_, arguments):
            return arguments
        case _:
            return ()


def names(node: Expression) -> Iterator[Name]:
    """Every symbol, with repeats."""
    if isinstance(node, Name):
        yield node
    for child in children(node):
        yield from names(child)


def map_children(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    match node:
        case Sum(terms):
            return Sum(tuple(map(change, terms)))
        case Product(factors, divisors):
            return Product(tuple(map(change, factors)), tuple(map(change, divisors)))
        case Negation(operand):
            return Negation(change(operand))
        case Power(base, exponent):
            return Power(change(base), change(exponent))
        case Call(function, arguments):
            return Call(function, tuple(map(change, arguments)))
        case _:
            return node


def substitute(node: Expression, replace: Callable[[Name], Expression]) -> Expression:
    if isinstance(node, Name):
        return replace(node)
    return map_children(node, lambda child: substitute(child, replace))


def evaluate(node: Expression, values: Mapping[Name, Any]) -> Any:
    """The value of `node`. Numbers stay weakly typed, so it has the dtype of `values`."""
    match node:
        case Number(value):
            return value
        case Name():
            return values[node]
        case Sum(terms):
            return reduce(add, (evaluate(term, values) for term in terms))
        case Product(factors, divisors):
            product = reduce(mul, (evaluate(factor, values) for factor in factors))
            return reduce(jnp.divide, (evaluate(each, values) for each in divisors), product)
        case Negation(operand):
            return -evaluate(operand, values)
        case Power(base, Number(exponent)) if exponent.is_integer() and abs(exponent) <= 1024:
            # A Python integer selects repeated multiplication, which is fast and smooth at 0.
            return jnp.asarray(evaluate(base, values)) ** int(exponent)
        case Power(base, exponent):
            return jnp.power(evaluate(base, values), evaluate(exponent, values))
        case Call(function, arguments):
            return FUNCTIONS[function][0](*(evaluate(each, values) for each in arguments))


def to_text(node: Expression, digits: int | None = None) -> str:
    """Text that parses back to the same value, or with numbers rounded to `digits`."""

    def show(child: Expression, *bracketed: type) -> str:
        text = to_text(child, digits)
        signed = Negation in bracketed and text.startswith("-")
        return f"({text})" if signed or isinstance(child, bracketed) else text

    match node:
        case Number(value):
            if value == math.pi:
                return "pi"
            return repr(value).removesuffix(".0") if digits is None else f"{value:.{digits}g}"
        case Name(name, primes, signal):
            return name + "'" * primes + "(t)" * signal
        case Sum(terms):
            first, *rest = (show(term, Sum) for term in terms)
            return first + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in rest)
        case Product(factors, divisors):
            above = [show(factors[0], Sum), *(show(f, Sum, Negation) for f in factors[1:])]
            return "/".join(["*".join(above), *(show(d, Sum, Product, Negation) for d in divisors)])
        case Negation(operand):
            text = show(operand, Sum)
            return text[1:] if text[0] == "-" else f"-{text}"
        case Power(base, exponent):
            return "^".join(show(side, Sum, Product, Power, Negation) for side in (base, exponent))
        case Call(function, arguments):
            return f"{function}({', '.join(show(each) for each in arguments)})"
