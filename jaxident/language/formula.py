"""Formulas that users write beside a model: an input as a function of time, a derived quantity."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from jaxtyping import ArrayLike

from jaxident.errors import InputError, unknown_name
from jaxident.language.expression import (
    TIME,
    Call,
    Expression,
    Name,
    Reading,
    calls,
    evaluate,
    fold,
    map_children,
    names,
    to_text,
    walk,
)
from jaxident.language.parser import parse_expression, unknown_function
from jaxident.language.statements import with_eulers_number
from jaxident.numerics.backend import namespace


@dataclass(frozen=True)
class Formula:
    """A parsed expression of named values, which NumPy can evaluate and JAX can trace."""

    expression: Expression

    @staticmethod
    def parse(text: str, allowed: Collection[str]) -> "Formula":
        expression = parse_expression(text)
        expression = expression if "e" in allowed else with_eulers_number(expression)
        expression = _with_functions(expression)
        if calls([expression], "change"):
            raise InputError(f"{text[:80]!r} has change, which belongs in a model's observation.")
        for part in walk(expression):
            if isinstance(part, Reading):
                raise unknown_function(part.symbol)
        for name in names(expression):
            if to_text(name) not in allowed:
                raise unknown_name(f"name in {text[:80]!r}:", to_text(name), allowed)
        return Formula(expression)

    def __call__(self, values: Mapping[str, ArrayLike]) -> Any:
        value = evaluate(self.expression, {Name(name): each for name, each in values.items()})
        return namespace(value).asarray(value)

    def __str__(self) -> str:
        return to_text(self.expression)


def _with_functions(node: Expression) -> Expression:
    """A formula has no inputs, so `gamma(t)` is the function."""
    match node := map_children(node, _with_functions):
        case Name("gamma" | "lgamma" as function, 0, True):
            return Call(function, (TIME,))
        case Reading(Name("gamma" | "lgamma" as function, 0), argument):
            return fold(Call(function, (argument,)))
    return node
