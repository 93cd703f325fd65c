"""One step of an explicit and of a stiff method, with exact sensitivities and an error estimate.

A bundle is a state followed by its derivative along each unknown, with lanes as the last axis. A
Runge–Kutta or Rosenbrock step of the bundle is the derivative of the step of the state.

`increment(moving, fraction, state)` is the step's length times the rates at that fraction of the
step, where `moving` is whatever else depends on the unknowns. `carry` turns a function of
`(moving, state)` into one of a bundle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

State = Float[Array, "states lanes"]
Bundle = Float[Array, "one_and_unknowns states lanes"]
Increment = Callable[[Any, Any, State], State]
Carry = Callable[[Callable[[Any, State], Array], Bundle], Array]

# A state's error is relative to its size, but near zero to this share of its peak.
_PEAK_SHARE = 0.01
# The usual controller: aim at 0.8 of the allowed step, and change it at most fivefold.
_SAFETY, _MOST_CHANGE = 0.8, 5.0

# Cash and Karp, ACM Trans. Math. Softw. 16 (1990). Unlike Dormand and Prince's pair it shares no
# stage with the next step, which a jump in an input would spoil.
_NODES = (0, 1 / 5, 3 / 10, 3 / 5, 1, 7 / 8)
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_FOURTH = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)


def carrier(moving: Any, slopes: Any) -> Carry:
    """`slopes` are the derivatives of `moving` along each unknown."""

    def carry(function: Callable[..., Array], bundle: Bundle) -> Array:
        def along(slope: Any, change: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (moving, bundle[0]), (slope, change))

        value, derivatives = jax.vmap(along, 0, (None, 0))(slopes, bundle[1:])
        return jnp.concatenate([value[None], derivatives])

    return carry


def error_ratio(error: State, reach: State, peak: State, tolerance: Array) -> Array:
    """Each lane's largest error over what is allowed. `reach` is the state's size in the step."""
    ratio = (error / (reach + _PEAK_SHARE * peak + jnp.finfo(error.dtype).tiny)).max(axis=0)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio / tolerance)


def step_factor(ratio: Array, *, stiff: bool) -> Array:
    """From one step's length to the next."""
    change = _SAFETY * ratio ** (-1 / 3 if stiff else -1 / 5)
    return jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)


def cash_karp(increment: Increment, carry: Carry, bundle: Bundle) -> tuple[Bundle, State]:
    """The next bundle, to order five, and the error of the state at order four."""
    slopes: list[Array] = []

    def combined(weights: Any) -> Any:
        return sum(w * slope for w, slope in zip(weights, slopes, strict=True) if w)

    stage = jax.jit(lambda node, at: carry(lambda m, x: increment(m, node, x), at))  # traced once
    for node, weights in zip(_NODES, _STAGES, strict=True):
        slopes.append(stage(bundle.dtype.type(node), bundle + combined(weights)))
    return bundle + combined(_FIFTH), combined(np.subtract(_FIFTH, _FOURTH).tolist())[0]


def rosenbrock(increment: Increment, carry: Carry, bundle: Bundle) -> tuple[Bundle, State]:
    """The next bundle, to order three and stable at any stiffness, and the error at order two.

    This is RODAS3 (Sandu et al., Atmospheric Environment 31, 1997). The bundle's Jacobian is block
    triangular with the state's on its diagonal, so one inverse serves every row.
    """
    size, dtype = bundle.shape[1], bundle.dtype

    def jacobian(moving: Any, state: State) -> Float[Array, "states time_and_states lanes"]:
        def along(direction: Array) -> State:
            tangents = direction[0], jnp.broadcast_to(direction[1:, None], state.shape)
            return jax.jvp(lambda *at: increment(moving, *at), (dtype.type(0), state), tangents)[1]

        return jax.vmap(along, out_axes=1)(jnp.eye(size + 1, dtype=dtype))

    slopes = carry(jacobian, bundle)
    drift, coupling = slopes[:, :, 0], slopes[:, :, 1:]
    inverse = _invert(2 * jnp.eye(size, dtype=dtype)[..., None] - coupling[0])
    is_derivative = (np.arange(len(bundle)) > 0)[:, None, None]

    def solve(right: Bundle) -> Bundle:
        move = (inverse * right[:1]).sum(axis=1)
        right += jnp.where(is_derivative, (coupling * move[None, None]).sum(axis=2), 0)
        return (inverse[None] * right[:, None]).sum(axis=2)

    stage = jax.jit(lambda node, at: carry(lambda m, x: increment(m, node, x), at))
    here, end = stage(dtype.type(0), bundle), dtype.type(1)
    a = solve(here + drift / 2)
    b = solve(here + 1.5 * drift + 4 * a)
    c = solve(stage(end, bundle + 2 * a) + a - b)
    d = solve(stage(end, bundle + 2 * a + c) + a - b - 8 / 3 * c)
    return bundle + 2 * a + c + d, d[0]


def _invert(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """Gauss–Jordan in place. It does not pivot: a bad pivot fails the step, which then shortens."""
    index = jnp.arange(len(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row = jnp.where(in_column, 1, matrix[k][None]) / matrix[k, k][None, None]
        return jnp.where(in_row, row, jnp.where(in_column, 0, matrix) - matrix[:, k, None] * row)

    return jax.lax.fori_loop(0, len(matrix), sweep, matrix)
