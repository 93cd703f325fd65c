"""Split an expression into one feature for each parameter, or say how to make that possible."""

from collections.abc import Callable, Collection
from itertools import product as combinations
from math import prod

from jaxident.errors import InputError
from jaxident.language.expression import (
    ONE,
    Expression,
    Name,
    Negation,
    Number,
    Product,
    Sum,
    names,
    substitute,
    to_text,
)

_MAX_REWRITTEN_TERMS = 24

# A term multiplied out: whether it is negated, its factors, its divisors.
_Monomial = tuple[bool, tuple[Expression, ...], tuple[Expression, ...]]


class _NonlinearError(Exception):
    pass


def split(node: Expression, parameters: Collection[Name]) -> dict[Name | None, Expression]:
    """The feature that multiplies each parameter, and under `None` the known part."""

    def has_parameter(part: Expression) -> bool:
        return any(name in parameters for name in names(part))

    parts: dict[Name | None, list[Expression]] = {}
    for term in node.terms if isinstance(node, Sum) else (node,):
        try:
            for parameter, feature in _linear_parts(term, has_parameter):
                parts.setdefault(parameter, []).append(feature)
        except _NonlinearError:
            raise InputError(_explain(term, parameters, has_parameter)) from None
    return {key: terms[0] if len(terms) == 1 else Sum(tuple(terms)) for key, terms in parts.items()}


def _linear_parts(
    node: Expression, has_parameter: Callable[[Expression], bool]
) -> list[tuple[Name | None, Expression]]:
    if not has_parameter(node):
        return [(None, node)]
    match node:
        case Name():
            return [(node, ONE)]
        case Negation(operand):
            return [(key, Negation(part)) for key, part in _linear_parts(operand, has_parameter)]
        case Sum(terms):
            return [pair for term in terms for pair in _linear_parts(term, has_parameter)]
        case Product(factors, divisors) if not any(map(has_parameter, divisors)):
            carriers = [factor for factor in factors if has_parameter(factor)]
            if len(carriers) == 1:
                others = tuple(factor for factor in factors if factor is not carriers[0])
                return [
                    (key, _multiply((part, *others), divisors))
                    for key, part in _linear_parts(carriers[0], has_parameter)
                ]
    raise _NonlinearError


def _multiply(factors: tuple[Expression, ...], divisors: tuple[Expression, ...]) -> Expression:
    if factors[:1] == (Negation(ONE),):
        return Negation(_multiply(factors[1:], divisors))
    factors = tuple(factor for factor in factors if factor != ONE) or (ONE,)
    return factors[0] if len(factors) == 1 and not divisors else Product(factors, divisors)


def _explain(
    term: Expression, parameters: Collection[Name], has_parameter: Callable[[Expression], bool]
) -> str:
    """The refusal: products of parameters get new names, buried parameters get numbers."""
    involved = list(dict.fromkeys(name.name for name in names(term) if name in parameters))
    taken = {name.name for name in (*parameters, *names(term))}
    fresh = (name for i in range(1, 10**6) if (name := f"p{i}") not in taken)
    renamed: dict[Expression, Name] = {}
    buried: dict[str, None] = {}

    def only_parameters(part: Expression) -> bool:
        return has_parameter(part) and all(name in parameters for name in names(part))

    def as_number(name: Name) -> Expression:
        if name not in parameters:
            return name
        buried[name.name] = None
        return Number(2.0)

    rewritten: list[Expression] = []
    for negated, *sides in _expand(term, lambda p: has_parameter(p) and not only_parameters(p)):
        above, below = (tuple(filter(only_parameters, side)) for side in sides)
        factors, divisors = (
            tuple(substitute(part, as_number) for part in side if not only_parameters(part))
            for side in sides
        )
        coefficient = _multiply(above, below)
        if coefficient != ONE and not isinstance(coefficient, Name):
            coefficient = renamed.get(coefficient) or renamed.setdefault(
                coefficient, Name(next(fresh))
            )
        piece = _multiply((coefficient, *factors), divisors)
        rewritten.append(Negation(piece) if negated else piece)

    notes = [f"{name.name} stands for {to_text(value)}" for value, name in renamed.items()]
    if buried:
        notes.append(f"2 stands for your value of {' and '.join(buried)}, which must be known")
    return (
        f"The term {to_text(term)[:200]} is not linear in its parameters ({', '.join(involved)}). "
        f"Write it as {to_text(Sum(tuple(rewritten)))[:400]}, where {', and '.join(notes)}. "
        f"If a name is a measured input, write it as {involved[-1]}(t); "
        "if it is an output, give it an equation of its own."
    )


def _expand(node: Expression, is_mixed: Callable[[Expression], bool]) -> list[_Monomial]:
    """Multiply out the brackets that hold both parameters and signals."""
    match node:
        case Negation(operand):
            return [(not sign, above, below) for sign, above, below in _expand(operand, is_mixed)]
        case Sum(terms) if is_mixed(node):
            return [monomial for term in terms for monomial in _expand(term, is_mixed)]
        case Product(factors, divisors):
            options = [_expand(factor, is_mixed) for factor in factors]
            if prod(map(len, options)) > _MAX_REWRITTEN_TERMS:
                return [(False, factors, divisors)]
            return [
                (
                    sum(sign for sign, _, _ in chosen) % 2 == 1,
                    tuple(factor for _, above, _ in chosen for factor in above),
                    tuple(divisor for _, _, below in chosen for divisor in below) + divisors,
                )
                for chosen in combinations(*options)
            ]
        case _:
            return [(False, (node,), ())]
