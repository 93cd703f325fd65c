"""Expression trees: their nodes, their value and their text."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from jaxident.errors import InputError
from jaxident.numerics.backend import namespace

# Each function as users write it, and as NumPy and JAX call it.
_SAME = ("abs", "arccos", "arcsin", "arctan", "cbrt", "cos", "cosh", "exp", "log", "log10", "log2")
FUNCTIONS = {name: name for name in (*_SAME, "sign", "sin", "sinh", "sqrt", "tan", "tanh")}
FUNCTIONS |= {"acos": "arccos", "asin": "arcsin", "atan": "arctan", "atan2": "arctan2"}
FUNCTIONS |= {"ln": "log", "max": "maximum", "min": "minimum"}
BINARY = ("atan2", "max", "min")
COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
# A power that is 0, with no slope, where its base is not positive and it would be undefined.
CLIPPED_POWER = "clipped power"
# Of the arguments after the first, the one that the first numbers from 0.
ENTRY = "entry"
# Functions whose names are also free for parameters and inputs. `interp` has its argument, its
# points and its values. In square brackets, those of one argument are never taken for an input.
UNRESERVED = ("change", "gamma", "interp", "lgamma", "mod")
BRACKETED = ("change", "gamma", "lgamma")
# These have a value only along a trajectory. "limit" is written `x(inf)`.
ALONG = ("change", "limit")
_SPECIAL = {"gamma": "gamma", "lgamma": "gammaln", "digamma": "digamma"}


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
class Reading:
    """A symbol at another time than `t`: `u(t - L)` or `x'(0)`."""

    symbol: Name
    time: "Expression"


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
    """A function, or a comparison, which is 1 or 0."""

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Reading | Sum | Product | Negation | Power | Call

ZERO, ONE = Number(0.0), Number(1.0)
TIME = Name("t")


class Signal(NamedTuple):
    """An input read at `t - delay`, or if it does not `move`, at the fixed time `-delay`."""

    input: str
    delay: Expression = ZERO
    moves: bool = True


def children(node: Expression) -> tuple[Expression, ...]:
    match node:
        case Sum(terms):
            return terms
        case Product(factors, divisors):
            return factors + divisors
        case Negation(operand) | Reading(_, operand):
            return (operand,)
        case Power(base, exponent):
            return (base, exponent)
        case Call(_, arguments):
            return arguments
        case _:
            return ()


def walk(node: Expression) -> Iterator[Expression]:
    """The node and all below it, in written order."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += reversed(children(node))


def names(node: Expression) -> Iterator[Name]:
    """Every symbol, with repeats."""
    return (part for part in walk(node) if isinstance(part, Name))


def calls(nodes: Iterable[Expression], *functions: str) -> list[Call]:
    """Each distinct call of one of the `functions`."""
    parts = (part for node in nodes for part in walk(node) if isinstance(part, Call))
    return list(dict.fromkeys(part for part in parts if part.function in functions))


def table_of(arguments: Any) -> tuple[Any, Any, Any]:
    """The argument, the points and the values of `interp`."""
    middle = 1 + len(arguments) // 2
    return arguments[0], arguments[1:middle], arguments[middle:]


def map_children(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    match node:
        case Sum(terms):
            return Sum(tuple(map(change, terms)))
        case Product(factors, divisors):
            return Product(tuple(map(change, factors)), tuple(map(change, divisors)))
        case Negation(operand):
            return Negation(change(operand))
        case Reading(symbol, time):
            return Reading(symbol, change(time))
        case Power(base, exponent):
            return Power(change(base), change(exponent))
        case Call(function, arguments):
            return Call(function, tuple(map(change, arguments)))
        case _:
            return node


def substitute(node: Expression, values: Mapping[Name, Expression]) -> Expression:
    if isinstance(node, Name):
        return values.get(node, node)
    return map_children(node, lambda child: substitute(child, values))


def fold(node: Expression) -> Expression:
    """Replace an operation on numbers by its result, in float64 whatever JAX is set to."""
    parts = children(node)
    if isinstance(node, Reading) or not parts or not all(isinstance(p, Number) for p in parts):
        return node
    if isinstance(node, Call) and node.function in ALONG:
        return ZERO if node.function == "change" else parts[0]
    if not math.isfinite(value := float(evaluate(node, {}))):
        raise InputError(f"The constant {to_text(node)[:80]} is not a finite number. Correct it.")
    return Number(value)


def evaluate(node: Expression, values: Mapping[Name, Any]) -> Any:
    """The value of `node`, entry by entry: by JAX if `values` has its arrays, else by NumPy.

    Numbers stay weakly typed, so the result has the dtype of `values`.
    """
    return evaluate_all([node], values)[0]


@np.errstate(all="ignore")
def evaluate_all(nodes: Iterable[Expression], values: Mapping[Name, Any]) -> list[Any]:
    """As `evaluate`. A part that several nodes share, such as a definition, is computed once."""
    xp, known, nodes = namespace(list(values.values())), {}, list(nodes)

    def value(node: Expression) -> Any:
        if isinstance(node, Number):
            return node.value
        if isinstance(node, Name):
            return values[node]
        if id(node) not in known:
            known[id(node)] = apply(xp, node, [value(child) for child in children(node)])
        return known[id(node)]

    return [value(node) for node in nodes]


def apply(xp: Any, node: Expression, parts: list[Any]) -> Any:
    """The operation of `node` on `parts`, the values of its children."""
    match node:
        case Sum():
            return reduce(add, parts)
        case Product(factors):
            return reduce(xp.divide, parts[len(factors) :], reduce(mul, parts[: len(factors)]))
        case Negation():
            return -parts[0]
        case Power(_, Number(exponent)) if exponent.is_integer() and 0 < abs(exponent) <= 8:
            product = reduce(mul, parts[:1] * int(abs(exponent)))  # fast, and smooth at 0
            return product if exponent > 0 else xp.divide(1.0, product)
        case Power(_, Number(exponent)) if exponent.is_integer() and abs(exponent) <= 1024:
            return xp.power(parts[0], int(exponent))
        case Power():
            return xp.power(*parts)
        case Call(function) if function in COMPARISONS:
            one = xp.ones((), xp.result_type(*parts))
            return getattr(xp, COMPARISONS[function])(*parts) * one
        case Call(function) if function == CLIPPED_POWER:
            return _clipped_power(xp, *parts)
        case Call(function) if function == ENTRY:
            return _entry(xp, parts[0], parts[1:])
        case Call("cell"):  # how many of the points that follow lie at or below the first
            options = {} if xp is np else {"method": "compare_all"}
            cell = xp.searchsorted(xp.asarray(parts[1:]), parts[0], side="right", **options)
            return cell.astype(xp.result_type(parts[0], 0.0))
        case Call("interp"):
            return _interpolated(xp, *table_of(parts))
        case Call("mod" | "floor" as function):
            return getattr(xp, function)(*parts)
        case Call(function) if function in _SPECIAL:
            special = import_module("scipy.special" if xp is np else "jax.scipy.special")  # slow
            return getattr(special, _SPECIAL[function])(*parts)
        case Call(function) if function in FUNCTIONS:
            return getattr(xp, FUNCTIONS[function])(*parts)
    raise TypeError(f"{node} has no value")


def _entry(xp: Any, index: Any, choices: list[Any]) -> Any:
    dtype = xp.result_type(index, *choices)
    if len(choices) > 2 and all(isinstance(each, float) for each in choices):
        return xp.asarray(choices, dtype)[xp.asarray(index).astype(np.int32)]
    found = xp.asarray(choices[0], dtype)
    for number, choice in enumerate(choices[1:], 1):
        found = xp.where(index == number, choice, found)
    return found


def _interpolated(xp: Any, z: Any, points: list[float], values: list[Any]) -> Any:
    cell = apply(xp, Call("cell", ()), [z, *points[1:-1]]) if points[2:] else 0
    left, right, before, after = (
        _entry(xp, cell, part) for part in (points[:-1], points[1:], values[:-1], values[1:])
    )
    share = xp.where(z < left, 0, xp.where(z > right, 1, (z - left) / (right - left)))
    return before + share * (after - before)


def _clipped_power(xp: Any, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float):
        outside = (base <= 0) & (exponent > 0)
        safe = xp.where(outside, 1, base)
        return xp.where(outside, 0, xp.sqrt(safe) if exponent == 0.5 else xp.power(safe, exponent))
    # An exponent that is a parameter may be held at a whole number, which any base can take.
    whole = xp.round(exponent)
    outside = (base == 0) | ((base < 0) & (exponent != whole))
    size = xp.power(xp.where(outside, 1, xp.abs(base)), exponent)
    signed = xp.where((base < 0) & (whole % 2 == 1), -size, size)
    return xp.where(outside, xp.where(exponent > 0, 0, xp.nan), signed)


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
        case Reading(symbol, time):
            return f"{show(symbol)}({show(time)})"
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
        case Call(function, (left, right)) if function in COMPARISONS:
            return f"({show(left)} {function} {show(right)})"
        case Call("interp", arguments):
            z, *lists = table_of([show(each) for each in arguments])
            return f"interp({z}, {', '.join('[' + ', '.join(each) + ']' for each in lists)})"
        case Call(function, (argument,)) if function in BRACKETED:
            clear = digits is not None and {*names(argument)} and TIME not in names(argument)
            return f"{function}({show(argument)})" if clear else f"{function}[{show(argument)}]"
        case Call(function, arguments):
            return f"{function}({', '.join(show(each) for each in arguments)})"
