"""Set apart the parts of a model that depend on its inputs and time alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
from jaxtyping import Array

from jaxident.language.equations import Signal
from jaxident.language.expression import TIME, Expression, Name, evaluate, map_children, names
from jaxident.model.model import Model, from_equations


@lru_cache(maxsize=256)
def separate_signals(model: Model) -> tuple[Model, Callable[[Array, Array], Array]]:
    """A model whose inputs are those parts, such as `u(t)^2`, and `(inputs, t)` to their values.

    A method can then average each part over a window, which differs from a function of the
    averaged input. A feature function is opaque, so its signals are the inputs themselves.
    """
    equations = model.equations
    if equations is None or not model.inputs:
        return model, lambda inputs, t: inputs
    parts: dict[Expression, Name] = {}

    def lift(node: Expression) -> Expression:
        symbols = set(names(node)) - {TIME}
        if symbols and all(name.signal for name in symbols):
            return parts.setdefault(node, Name(f"signal{len(parts)}", signal=True))
        return map_children(node, lift)

    terms = tuple((row, column, lift(node)) for row, column, node in equations.terms or ())
    inputs = tuple(name.name for name in parts.values())
    readings = {name: Signal(name.name) for name in parts.values()}
    sides = tuple(map(lift, equations.sides))
    lifted = replace(equations, inputs=inputs, signals=readings, terms=terms, sides=sides)

    def signals(inputs: Array, t: Array) -> Array:
        values = {Name(name, signal=True): inputs[i] for i, name in enumerate(model.inputs)}
        return jnp.stack([evaluate(part, values | {TIME: t}) for part in parts])

    return from_equations(lifted), signals
