"""Round off `sign` over about one step.

A jump has no derivative, so differentiation would miss how the switching times move. The width
halves with the step, so the check of the step covers this change to the model too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
from jaxtyping import Array

from jaxident.language.expression import Call, Expression, Name, Product, map_children, names
from jaxident.model.model import Model, from_equations


@lru_cache(maxsize=256)
def round_switches(model: Model) -> tuple[Model, Callable[[Array, Array, Array], Array]]:
    """A model with a width for each switch as further inputs, and the switches' arguments."""
    equations = model.equations
    widths: dict[Expression, Name] = {}

    def rounded(node: Expression) -> Expression:
        if isinstance(node, Call) and node.function == "sign" and any(names(node)):
            width = widths.setdefault(node.arguments[0], Name(f" {len(widths)}", signal=True))
            return Call("tanh", (Product((rounded(node.arguments[0]),), (width,)),))
        return map_children(node, rounded)

    terms = tuple((i, j, rounded(node)) for i, j, node in (equations.terms if equations else ()))
    if equations is None or not widths:
        return model, lambda state, inputs, t: state[:0]
    inputs = (*model.inputs, *(width.name for width in widths.values()))
    smooth = replace(
        equations, inputs=inputs, terms=terms, signals={Name(n, signal=True): None for n in inputs}
    )
    arguments = replace(equations, terms=tuple((0, None, node) for node in widths))

    def switches(state: Array, inputs: Array, t: Array) -> Array:
        return jnp.stack(
            [value for _, _, value in from_equations(arguments).terms(state, inputs, t)]
        )

    return from_equations(smooth), switches
