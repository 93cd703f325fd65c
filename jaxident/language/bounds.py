"""Interval arithmetic: bounds on an expression over a stretch of time.

Each operation maps bounds on its arguments to bounds on its result (Moore, Interval Analysis,
1966). They may be too wide, by less the shorter the stretch. NaN means that nothing is known.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

from jaxident.language.calculus import depends_on
from jaxident.language.expression import (
    FUNCTIONS,
    TIME,
    Call,
    Expression,
    Name,
    Negation,
    Power,
    Product,
    Sum,
    apply,
    children,
    evaluate,
)
from jaxident.language.smoothing import smoothed
from jaxident.numerics.backend import namespace

Range = tuple[Any, Any]

# Where each function that falls and then rises has its least value.
_LOWEST_AT = {"cosh": 0.0, "gamma": 1.4616321449683623, "lgamma": 1.4616321449683623}


def bounds(nodes: Iterable[Expression], values: Mapping[Name, Any], times: Range) -> list[Range]:
    """Of each node, whose conditions of time are held, between the two `times`."""
    xp, known = namespace(times), {}

    def of(node: Expression) -> Range:
        if node == TIME:
            return times
        if node not in known and depends_on(node, (TIME,)):
            known[node] = _operate(xp, node, [of(child) for child in children(node)])
        elif node not in known:
            known[node] = (evaluate(smoothed([node], ())[0][0], values),) * 2
        return known[node]

    return [of(node) for node in nodes]


def _operate(xp: Any, node: Expression, parts: list[Range]) -> Range:
    low, high = parts[0]

    def hull(*values: Any) -> Range:
        return reduce(xp.minimum, values), reduce(xp.maximum, values)

    def corners(operation: Callable[[Any, Any], Any], a: Range, b: Range) -> Range:
        return hull(*(operation(x, y) for x in _ends(a) for y in _ends(b)))

    def unless(unbounded: Any, found: Range) -> Range:
        return xp.where(unbounded, -math.inf, found[0]), xp.where(unbounded, math.inf, found[1])

    def passes(place: float, period: float) -> Any:
        return xp.floor((high - place) / period) >= (low - place) / period

    match node:
        case Sum() | Call("entry"):
            lows, highs = zip(*parts, strict=True)
            return apply(xp, node, list(lows)), apply(xp, node, list(highs))
        case Negation():
            return -high, -low
        case Product(factors):
            found = reduce(lambda a, b: corners(xp.multiply, a, b), parts[: len(factors)])
            for divisor in parts[len(factors) :]:
                found = unless(_holds_zero(divisor), corners(xp.divide, found, divisor))
            return found
        case Power():  # as the solvers take it, a root of a negative number is 0
            found = corners(lambda *at: xp.nan_to_num(xp.power(*at)), *parts)
            zero = _holds_zero(parts[0])
            found = hull(*found, xp.where(zero, 0, found[0]))
            return unless(zero & (parts[1][0] <= 0), found)
        case Call("atan2"):
            return unless(_holds_zero(parts[0]) & (parts[1][0] <= 0), corners(xp.arctan2, *parts))
        case Call("sqrt"):
            return xp.sqrt(xp.maximum(low, 0)), xp.sqrt(xp.maximum(high, 0))
    assert isinstance(node, Call)
    function = FUNCTIONS.get(node.function, node.function)
    found = hull(apply(xp, node, [low]), apply(xp, node, [high]))
    if function in ("sin", "cos"):
        crest = math.pi / 2 if function == "sin" else 0
        lowest, highest = passes(crest + math.pi, math.tau), passes(crest, math.tau)
        return xp.where(lowest, -1, found[0]), xp.where(highest, 1, found[1])
    if function == "tan":
        return unless(passes(math.pi / 2, math.pi), found)
    if function in _LOWEST_AT:
        found = hull(*found, apply(xp, node, [xp.clip(_LOWEST_AT[function], low, high)]))
    return unless(low <= 0, found) if function.endswith("gamma") else found


def _ends(span: Range) -> tuple[Any, ...]:
    return span[:1] if span[0] is span[1] else span


def _holds_zero(span: Range) -> Any:
    return (span[0] <= 0) & (span[1] >= 0)
