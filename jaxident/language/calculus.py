"""Algebra on expressions: derivatives, determinants, and the split of a linear expression."""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from itertools import pairwise

from jaxident.language.expression import (
    ENTRY,
    FUNCTIONS,
    ONE,
    ZERO,
    Call,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Product,
    Sum,
    fold,
    map_children,
    names,
    substitute,
    table_of,
)
from jaxident.language.parser import parse_expression

_X = Name("x")
_SLOPES = {
    "abs": "sign(x)",
    "arccos": "-1/sqrt(1 - x^2)",
    "arcsin": "1/sqrt(1 - x^2)",
    "arctan": "1/(1 + x^2)",
    "cbrt": "1/(3*cbrt(x)^2)",
    "cos": "-sin(x)",
    "cosh": "sinh(x)",
    "exp": "exp(x)",
    "log": "1/x",
    "log10": f"{1 / math.log(10)}/x",
    "log2": f"{1 / math.log(2)}/x",
    "sin": "cos(x)",
    "sinh": "cosh(x)",
    "sqrt": "0.5/sqrt(x)",
    "tan": "1 + tan(x)^2",
    "tanh": "1 - tanh(x)^2",
}


def total(terms: Iterable[Expression]) -> Expression:
    kept = tuple(term for term in terms if term != ZERO)
    return ZERO if not kept else kept[0] if len(kept) == 1 else fold(Sum(kept))


def product(factors: Iterable[Expression], divisors: Iterable[Expression] = ()) -> Expression:
    above, below = (tuple(part for part in side if part != ONE) for side in (factors, divisors))
    if ZERO in above:
        return ZERO
    above = above or (ONE,)
    return above[0] if len(above) == 1 and not below else fold(Product(above, below))


def negative(node: Expression) -> Expression:
    return node.operand if isinstance(node, Negation) else fold(Negation(node))


def simplified(node: Expression) -> Expression:
    """Without terms that are 0 and factors that are 1."""
    match node := map_children(node, simplified):
        case Sum(terms):
            return total(terms)
        case Product(factors, divisors):
            return product(factors, divisors)
    return fold(node)


def depends_on(node: Expression, symbols: Collection[Name]) -> bool:
    return any(name in symbols for name in names(node))


def line_in_cell(cell: Expression, arguments: Sequence[Expression]) -> Expression:
    """`interp` of these `arguments`, where `cell` counts its points at or below the first."""
    z, points, values = table_of(arguments)
    slopes = (
        product((total((after, negative(before))),), (total((right, negative(left))),))
        for (left, before), (right, after) in pairwise(zip(points, values, strict=True))
    )
    origin, level = (Call(ENTRY, (cell, part[0], *part)) for part in (points, values))
    slope = Call(ENTRY, (cell, ZERO, *slopes, ZERO))
    return total((level, product((slope, total((z, negative(origin)))))))


def derivative(node: Expression, name: Name) -> Expression:
    """The partial derivative along `name`. That of a jump is 0."""

    def slope(part: Expression) -> Expression:
        return derivative(part, name)

    if not depends_on(node, (name,)):
        return ZERO
    match node:
        case Name():
            return ONE
        case Sum(terms):
            return total(map(slope, terms))
        case Negation(operand):
            return negative(slope(operand))
        case Product(factors, divisors):
            above = (
                product((slope(factor), *factors[:i], *factors[i + 1 :]), divisors)
                for i, factor in enumerate(factors)
            )
            below = (negative(product((slope(each), node), (each,))) for each in divisors)
            return total((*above, *below))
        case Power(base, exponent):
            lowered = total((exponent, Number(-1.0)))
            power = ONE if lowered == ZERO else base if lowered == ONE else Power(base, lowered)
            along_exponent = product((node, Call("log", (base,)), slope(exponent)))
            return total((product((exponent, power, slope(base))), along_exponent))
        case Call("atan2", (y, x)):
            turn = total((product((x, slope(y))), negative(product((y, slope(x))))))
            return product((turn,), (total((product((x, x)), product((y, y)))),))
        case Call("max" | "min" as function, (a, b)):
            first, second = (">=", "<") if function == "max" else ("<=", ">")
            return total(product((Call(c, (a, b)), slope(p))) for c, p in ((first, a), (second, b)))
        case Call(function, (index, *choices)) if function == ENTRY:
            return Call(ENTRY, (index, *map(slope, choices)))
        case Call("interp", arguments):
            z, points, _ = table_of(arguments)
            return slope(line_in_cell(Call("cell", (z, *points)), arguments))
        case Call("mod", (a, b)):
            turns = Call("floor", (product((a,), (b,)),))
            return total((slope(a), negative(product((turns, slope(b))))))
        case Call("gamma" | "lgamma" as function, (a,)):
            return product((node if function == "gamma" else ONE, Call("digamma", (a,)), slope(a)))
        case Call(function, (argument,)) if FUNCTIONS.get(function) in _SLOPES:
            outer = substitute(parse_expression(_SLOPES[FUNCTIONS[function]]), {_X: argument})
            return product((outer, slope(argument)))
    return ZERO


def determinant(matrix: Sequence[Sequence[Expression]]) -> Expression:
    """By Laplace's expansion, which needs no pivot and passes over zeros."""

    @cache
    def minor(columns: tuple[int, ...]) -> Expression:
        if not columns:
            return ONE
        row, terms = matrix[-len(columns)], []
        for i, column in enumerate(columns):
            if row[column] != ZERO:
                term = product((row[column], minor(columns[:i] + columns[i + 1 :])))
                terms.append(negative(term) if i % 2 else term)
        return total(terms)

    return minor(tuple(range(len(matrix))))


def split(node: Expression, symbols: Collection[Name]) -> dict[Name | None, Expression] | None:
    """What multiplies each of `symbols`, and under `None` the rest; `None` if it is not linear."""
    if not depends_on(node, symbols):
        return {None: node}
    match node:
        case Name():
            return {node: ONE}
        case Negation(operand):
            parts = split(operand, symbols)
            return parts and {key: negative(part) for key, part in parts.items()}
        case Sum(terms):
            gathered: dict[Name | None, list[Expression]] = {}
            for term in terms:
                if (parts := split(term, symbols)) is None:
                    return None
                for key, part in parts.items():
                    gathered.setdefault(key, []).append(part)
            return {key: total(found) for key, found in gathered.items()}
        case Product(factors, divisors) if not any(depends_on(d, symbols) for d in divisors):
            carriers = [i for i, factor in enumerate(factors) if depends_on(factor, symbols)]
            if len(carriers) == 1 and (parts := split(factors[carriers[0]], symbols)):
                others = factors[: carriers[0]] + factors[carriers[0] + 1 :]
                return {key: product((part, *others), divisors) for key, part in parts.items()}
    return None
