"""Least squares on a chain of windows, in time linear in its length.

Each window's rows touch only its interior unknowns, its two edge states and the parameters, which
makes the problem banded with a dense border. Orthogonal eliminations solve it: the normal equations
would square a condition number that grows without limit as the equations are trusted more.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxident.numerics.linalg import serial, solve_upper, triangle


class ChainSolution(NamedTuple):
    local: Float[Array, "windows local"]
    params: Float[Array, " parameters"]
    # The covariance is spread @ spread.T.
    spread: Float[Array, "parameters parameters"]
    singular: Bool[Array, ""]
    # The length of `params` in standard errors.
    distance: Float[Array, ""]
    residuals: Float[Array, "windows rows"]
    leverage: Float[Array, "windows rows"]
    # How far a unit of each row's residual moves the parameters.
    influence: Float[Array, "windows rows parameters"]


def solve_chain(
    blocks: Float[Array, "windows rows columns"],
    joined: Bool[Array, " windows"],
    states: int,
    parameters: int,
) -> ChainSolution:
    """Columns are interior, left state, right state, parameters and right-hand side.

    Where `joined`, a window's left state is the right state of the one before.
    """
    windows, _, columns = blocks.shape
    local = columns - parameters - 1
    inner = local - 2 * states
    reduced = _eliminate(blocks, local)
    edges = _sweep_forward(reduced[:, inner:local, inner:], joined, states)
    border = [reduced[:, local:, local:], edges[:, 2 * states :, 2 * states :]]
    params, spread, singular, distance = _solve_border(
        jnp.concatenate(border, axis=1).reshape(-1, parameters + 1),
        jnp.linalg.norm(blocks[:, :, local:-1], axis=(0, 1)),
    )

    # local = inverse @ (border terms + unit noise), were the window the last of its curve.
    top = jnp.pad(edges[:, : 2 * states], ((0, 0), (0, 0), (inner, 0)))
    top = jnp.concatenate([reduced[:, :inner], top], axis=1)
    identity = jnp.broadcast_to(jnp.eye(local, dtype=blocks.dtype), (windows, local, local))
    solved = solve_upper(
        top[:, :-states, : local - states],
        jnp.concatenate(
            [identity[:, :-states, :-states], top[:, :-states, local - states :]], axis=2
        ),
    )
    own, on_right, on_border = jnp.split(solved, [local - states, local], axis=2)
    last = solve_upper(
        top[:, -states:, local - states : local],
        jnp.concatenate([identity[:, :states, :states], top[:, -states:, local:]], axis=2),
    )
    right_border, right_variance = _sweep_back(
        own[:, inner:, inner:], on_right[:, inner:], on_border[:, inner:], last, joined
    )

    # Given the parameters, local = response @ (-params, 1), plus noise of its own and its right's.
    response = jnp.concatenate([on_border - on_right @ right_border, right_border], axis=1)
    near, far = blocks[:, :, : local - states], blocks[:, :, local - states : local]
    through_right = far - near @ on_right
    left_over = blocks[:, :, local:] - blocks[:, :, :local] @ response
    weights = jnp.append(-params, 1)
    residuals = left_over @ weights
    influence = left_over[..., :-1] @ spread
    leverage = (
        jnp.sum((near @ own) ** 2, axis=2)
        + jnp.sum(through_right @ right_variance * through_right, axis=2)
        + jnp.sum(influence**2, axis=2)
    )
    return ChainSolution(
        response @ weights,
        params,
        spread,
        singular,
        distance,
        residuals,
        leverage,
        influence @ spread.T,
    )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _eliminate(matrix: Float[Array, "*batch m n"], unknowns: int) -> Float[Array, "*batch k n"]:
    """Rotate the rows until the first `unknowns` columns are triangular."""
    return triangle(matrix)


@_eliminate.defjvp
def _eliminate_jvp(unknowns: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX's own rule divides by every pivot, and those past the unknowns may be zero."""
    factor = serial(lambda matrix: tuple(jnp.linalg.qr(matrix, mode="complete")))
    q, r = jnp.vectorize(factor, signature="(m,n)->(m,m),(m,n)")(*primals)
    rotated, corner = q.mT @ tangents[0], r[..., :unknowns, :unknowns]
    identity = jnp.broadcast_to(jnp.eye(unknowns, dtype=r.dtype), corner.shape)
    lower = jnp.tril(rotated[..., :unknowns] @ solve_upper(corner, identity), -1)
    change = (rotated - lower @ r[..., :unknowns, :]).at[..., :unknowns, :].add(lower.mT @ r)
    kept = min(r.shape[-2:])
    return r[..., :kept, :], change[..., :kept, :]


def _sweep_forward(
    edges: Float[Array, "windows 2*states columns"], joined: Bool[Array, " windows"], states: int
) -> Float[Array, "windows rows columns"]:
    """Fold what earlier windows know of each left state into the window's own rows."""

    def step(known: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, continues = window
        merged = _eliminate(jnp.vstack([rows, jnp.where(continues, known, 0)]), 2 * states)
        right = merged[states : 2 * states]
        on_left, on_right, rest = jnp.split(right, [states, 2 * states], axis=1)
        return jnp.hstack([on_right, on_left, rest]), merged

    return jax.lax.scan(step, jnp.zeros_like(edges[0, :states]), (edges, joined))[1]


def _sweep_back(
    own: Array, on_right: Array, on_border: Array, last: Array, joined: Bool[Array, " windows"]
) -> tuple[Float[Array, "windows states border"], Float[Array, "windows states states"]]:
    """Each right state's response to the border, and its variance given the parameters."""
    states = own.shape[1]
    final = last[:, :, states:], last[:, :, :states] @ last[:, :, :states].mT

    def step(
        later: tuple[Array, Array], window: tuple
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        noise, gain, offset, continued, alone = window
        mean, variance = (jnp.where(continued, a, b) for a, b in zip(later, alone, strict=True))
        return (
            offset - _product(gain, mean),
            noise + _product(_product(gain, variance), gain.T),
        ), (mean, variance)

    windows = own @ own.mT, on_right, on_border, jnp.roll(joined, -1), final
    return jax.lax.scan(step, (final[0][0], final[1][0]), windows, reverse=True)[1]


def _product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """For matrices this small, a loop that fuses beats a call to the matrix library."""
    return (a[:, :, None] * b[None]).sum(axis=1)


def _solve_border(
    rows: Float[Array, "rows parameters+1"], sizes: Float[Array, " parameters"]
) -> tuple[Array, Array, Array, Array]:
    """Solve for the parameters, but not along directions that only rounding determines."""
    count = len(sizes)
    sizes = jax.lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))
    floor = 30 * float(jnp.finfo(rows.dtype).eps)
    ridge = jnp.eye(count, count + 1, dtype=rows.dtype) * jnp.append(floor * sizes, 0)[None]
    upper = _eliminate(jnp.vstack([ridge, rows]), count)
    spread = solve_upper(upper[:count, :count], jnp.eye(count, dtype=rows.dtype))
    target = upper[:count, count]
    singular = (jnp.linalg.norm(spread, axis=1) * sizes * floor > 0.1).any()
    return spread @ target, spread, singular, jnp.linalg.norm(target)
