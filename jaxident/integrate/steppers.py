"""One step of an explicit and of a stiff method, with exact sensitivities and an error estimate.

A bundle is a state followed by its derivative along each unknown, with lanes as the last axis. A
Runge–Kutta or Rosenbrock step of the bundle is the derivative of the step of the state.

`increment(moving, fraction, state)` is the step's length times the rates at that fraction of the
step, where `moving` is whatever else depends on the unknowns. `carry` turns a function of
`(moving, state)` into one of a bundle.
"""

from collections.abc import Callable
from functools import partial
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

# RODASP (Steinebach, TH Darmstadt preprint 1741, 1995). It is Hairer and Wanner's RODAS with other
# coefficients, which keep their order where a fast state follows a slow one. Its last stage is
# evaluated at the solution of order three, and is the error of that.
_DRIFTS = (0.25, -0.5, -0.023504, -0.0362, 0, 0)
_LAST = (-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401, 1)
_RODAS = (
    (0, 0.75, 0.21, 0.63, 1, 1),
    _DRIFTS,
    (
        (0, 0, 0, 0, 0),
        (3, 0, 0, 0, 0),
        (1.831036793486759, 0.4955183967433795, 0, 0, 0),
        (2.304376582692669, -0.05249275245743001, -1.176798761832782, 0, 0),
        (*_LAST[:-1], 0),
        _LAST,
    ),
    (
        (0, 0, 0, 0, 0),
        (-12, 0, 0, 0, 0),
        (-8.791795173947035, -2.207865586973518, 0, 0, 0),
        (10.81793056857153, 6.780270611428266, 19.5348594464241, 0, 0),
        (34.19095006749676, 15.49671153725963, 54.7476087596413, 14.16005392148534, 0),
        (34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -40 / 7),
    ),
)


def carrier(moving: Any, slopes: Any) -> Carry:
    """`slopes` are the derivatives of `moving` along each unknown."""

    def carry(function: Callable[..., Array], bundle: Bundle) -> Array:
        if len(bundle) == 1:
            return function(moving, bundle[0])[None]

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
    change = _SAFETY * ratio ** (-1 / 4 if stiff else -1 / 5)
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


def cash_karp_loop(increment: Increment, carry: Carry, bundle: Bundle) -> tuple[Bundle, State]:
    """The same, as a loop. It compiles in half the time, and slows a large batch by a quarter."""
    dtype, stages = bundle.dtype, len(_NODES)
    table = np.array([[*row, *[0] * (stages - len(row))] for row in (*_STAGES[1:], _FIFTH)], dtype)

    def stage(index: Array, carried: tuple[Array, Bundle]) -> tuple[Array, Bundle]:
        slopes, at = carried
        node, weights = jnp.asarray(_NODES, dtype)[index], jnp.asarray(table)[index]
        slope = carry(lambda m, x: increment(m, node, x), at)
        slopes = jax.lax.dynamic_update_index_in_dim(slopes, slope, index, 0)
        return slopes, bundle + sum(weights[j] * slopes[j] for j in range(stages))

    first = jnp.zeros((stages, *bundle.shape), dtype), bundle
    slopes, moved = jax.lax.fori_loop(0, stages, stage, first)
    errors = np.subtract(_FIFTH, _FOURTH).tolist()
    return moved, sum(w * slopes[j, 0] for j, w in enumerate(errors))  # pyright: ignore


def rosenbrock(increment: Increment, carry: Carry, bundle: Bundle) -> tuple[Bundle, State]:
    """The next bundle, to order four and stable at any stiffness, and the error at order three.

    With f the increment and J its Jacobian, stage i solves

        (I / g_1 - J) k_i = f(c_i, x + sum a_ij k_j) + sum b_ij k_j + g_i df/dt.

    The bundle's Jacobian is block triangular with the state's on its diagonal, so one inverse
    serves every row. The blocks below it act through a derivative, which keeps them sparse.
    """
    size, dtype = bundle.shape[1], bundle.dtype

    def slope(moving: Any, state: State, delay: Array, move: State) -> State:
        tangents = delay, jnp.broadcast_to(move, state.shape)
        return jax.jvp(lambda *at: increment(moving, *at), (dtype.type(0), state), tangents)[1]

    def jacobian(moving: Any, state: State) -> Float[Array, "states states lanes"]:
        directions = jnp.eye(size, dtype=dtype)[..., None]
        return jax.vmap(partial(slope, moving, state, dtype.type(0)))(directions)

    unit = jnp.eye(size, dtype=dtype)[..., None]
    inverse = _invert(unit / _DRIFTS[0] - carry(jacobian, bundle[:1])[0])  # transposed
    drift = carry(lambda m, x: slope(m, x, dtype.type(1), jnp.zeros_like(x)), bundle[:1])[0]
    is_derivative = (np.arange(len(bundle)) > 0)[:, None, None]

    def solve(right: Array) -> Array:
        return sum(inverse[j][None] * right[:, j, None] for j in range(size))  # pyright: ignore

    def stage(index: Array, slopes: Array) -> Array:
        node, weight, moves, gains = (jnp.asarray(part, dtype)[index] for part in _RODAS)
        at = bundle + sum(moves[j] * slopes[j] for j in range(len(moves)))
        right = carry(lambda m, x: increment(m, node, x), at)
        right += sum(gains[j] * slopes[j] for j in range(len(gains)))
        move = solve(right[:1] + weight * drift[None])[0]
        coupled = carry(lambda m, x: slope(m, x, weight, move), bundle)
        right += jnp.where(is_derivative, coupled, weight * drift[None])
        return slopes.at[index].set(solve(right))

    stages = len(_DRIFTS)
    slopes = jax.lax.fori_loop(0, stages, stage, jnp.zeros((stages, *bundle.shape), dtype))
    return bundle + sum(w * slopes[j] for j, w in enumerate((*_LAST, 1))), slopes[-1, 0]


def _invert(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """Gauss–Jordan in place. It does not pivot: a bad pivot fails the step, which then shortens."""
    index = jnp.arange(len(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row = jnp.where(in_column, 1, matrix[k][None]) / matrix[k, k][None, None]
        return jnp.where(in_row, row, jnp.where(in_column, 0, matrix) - matrix[:, k, None] * row)

    return jax.lax.fori_loop(0, len(matrix), sweep, matrix)
