"""Formulas that users write beside a model: an input as a function of time, a derived quantity."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxident.errors import unknown_name
from jaxident.language.expression import Expression, Name, evaluate, names, to_text
from jaxident.language.parser import parse_expression


@dataclass(frozen=True)
class Formula:
    """A parsed expression of named values, which JAX can trace and differentiate."""

    expression: Expression

    @staticmethod
    def parse(text: str, allowed: Collection[str]) -> "Formula":
        expression = parse_expression(text)
        for name in names(expression):
            if to_text(name) not in allowed:
                raise unknown_name(f"name in {text[:80]!r}:", to_text(name), allowed)
        return Formula(expression)

    def __call__(self, values: Mapping[str, ArrayLike]) -> Array:
        return jnp.asarray(evaluate(self.expression, {Name(k): v for k, v in values.items()}))

    def __str__(self) -> str:
        return to_text(self.expression)
