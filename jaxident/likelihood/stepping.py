"""Fixed steps of an explicit and of a stiff solver.

A state here is a tuple of scalars, so that XLA works on each entry across segments and trials.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxident.numerics.linalg import serial

State = tuple[Array, ...]
Field = Callable[[Array, State], State]

_NODES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1)
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
)
_WEIGHTS = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)


def dormand_prince(field: Field, t: Array, state: State, step: Array) -> State:
    """One explicit step of order five."""
    rates: list[State] = []
    for node, weights in zip(_NODES, _STAGES, strict=True):
        rates.append(field(t + node * step, _move(state, step, weights, rates)))
    return _move(state, step, _WEIGHTS, rates)


def rosenbrock(field: Field, t: Array, state: State, step: Array) -> State:
    """One linearly implicit step of order three, stable at any stiffness (Sandu's RODAS3)."""

    def rate(t: Array, state: Array) -> Array:
        return jnp.stack(field(t, tuple(state)))

    x = jnp.stack(state)
    drift, jacobian = jax.jacfwd(rate, (0, 1))(t, x)
    inverse = serial(jnp.linalg.inv)(2 * jnp.eye(len(x), dtype=x.dtype) - step * jacobian)
    here = rate(t, x)
    a = inverse @ (step * (here + step * drift / 2))
    b = inverse @ (step * (here + step * drift * 1.5) + 4 * a)
    c = inverse @ (step * rate(t + step, x + 2 * a) + a - b)
    d = inverse @ (step * rate(t + step, x + 2 * a + c) + a - b - 8 / 3 * c)
    return tuple(x + 2 * a + c + d)


def _move(state: State, step: Array, weights: Sequence[float], rates: Sequence[State]) -> State:
    if not weights:
        return state
    moved = []
    for index, value in enumerate(state):
        first, *rest = (w * rate[index] for w, rate in zip(weights, rates, strict=True) if w)
        moved.append(value + step * sum(rest, first))
    return tuple(moved)
