"""Ridge regression in which one factorisation serves a whole grid of ridges.

The factorisation is a QR decomposition, so columns may differ in scale by any factor. With few
parameters it is written entry by entry: a batch of trials then runs as vector arithmetic, where
LAPACK would be called once for each trial.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int32

from jaxident.errors import InputError
from jaxident.model import Status, first_failure
from jaxident.numerics.linalg import serial, solve_upper

# Code written entry by entry grows as the cube of the parameter count, and so does compile time.
MAX_UNROLLED = 5

_qr = serial(lambda matrix: tuple(jnp.linalg.qr(matrix)))


class Factor(NamedTuple):
    """`[features, targets] = Q @ upper`, where the columns of Q are orthogonal.

    `pivots` are their squared lengths. `upper[i][j]` is filled for `j > i`, the targets last, and
    the diagonal is 1. Each entry is an array over the batch.
    """

    pivots: list[Array]
    upper: list[dict[int, Array]]
    rows: int


def solve_ridge(
    features: Float[ArrayLike, "rows parameters"],
    targets: Float[ArrayLike, " rows"],
    ridge: Float[ArrayLike, "*grid"] | Sequence[float] = 0.0,
) -> tuple[Float[Array, "*grid parameters"], Int32[Array, "*grid"]]:
    """Minimise `|features @ params - targets|^2 + ridge^2 |params|^2`, for one ridge or several.

    `ridge` is the paper's lambda. Returns the parameters, which are NaN on failure, and a `Status`.
    A row of zeros has no effect, so rows can be masked under `jit`.
    """
    features, targets = jnp.asarray(features), jnp.asarray(targets)
    if features.ndim != 2 or targets.shape != features.shape[:1] or not features.shape[1]:
        raise InputError(
            f"features has shape {features.shape} and targets has shape {targets.shape}. Give a "
            "matrix and one target for each of its rows, and use vmap for a batch."
        )
    dtype = jnp.result_type(features, targets, 0.0)
    table = jnp.column_stack([features, targets]).astype(dtype)
    # Scaling keeps squares from overflowing, and leaves the solution as it is.
    scale = jax.lax.stop_gradient(jnp.abs(table).max(axis=0, initial=0))
    scale = jnp.where(scale > 0, scale, 1)
    table, ridges = table / scale[None], jnp.asarray(ridge, dtype)
    penalties = ridges.reshape(-1, 1) / scale[None, :-1]
    if features.shape[1] <= MAX_UNROLLED:
        factor = factorise(list(table.T))
        params, status = jax.vmap(lambda row: solve_factored(factor, list(row)))(penalties)
        params = jnp.stack(params, axis=-1)
    else:
        params, status = _solve_large(table, penalties)
    params = params * (scale[-1] / scale[:-1])[None]
    return params.reshape(*ridges.shape, -1), status.reshape(ridges.shape)


def factorise(columns: Sequence[Float[Array, "rows *batch"]]) -> Factor:
    """Modified Gram–Schmidt on the feature columns, with the targets as the last column."""
    columns, pivots, upper = list(columns), [], []
    for i in range(len(columns) - 1):
        pivot = (columns[i] * columns[i]).sum(axis=0)
        row = {}
        for j in range(i + 1, len(columns)):
            row[j] = _ratio((columns[i] * columns[j]).sum(axis=0), pivot)
            columns[j] = columns[j] - row[j][None] * columns[i]
        pivots.append(pivot)
        upper.append(row)
    return Factor(pivots, upper, len(columns[0]))


def solve_factored(
    factor: Factor, penalties: Sequence[Array]
) -> tuple[list[Array], Int32[Array, "..."]]:
    """Each parameter, and the status, with `penalties[i]` the ridge on parameter `i`."""
    pivots, upper, rows = _add_penalties(factor, penalties)
    count = len(pivots)
    params: dict[int, Array] = {}
    for i in reversed(range(count)):
        params[i] = upper[i][count] - sum(upper[i][j] * params[j] for j in range(i + 1, count))
    floor = _rank_tolerance(rows, pivots[0]) ** 2
    dependent = (
        pivots[j] <= floor * sum(pivots[i] * upper[i][j] ** 2 for i in range(j))
        for j in range(count)
    )
    finite = reduce(jnp.logical_and, map(jnp.isfinite, [*pivots, *params.values()]))
    status = first_failure(
        (~finite, Status.NON_FINITE), (reduce(jnp.logical_or, dependent), Status.SINGULAR)
    )
    return [jnp.where(status == 0, params[i], jnp.nan) for i in range(count)], status


def _add_penalties(factor: Factor, penalties: Sequence[Array]) -> Factor:
    """Rotate each penalty row into the factor: Gentleman's Givens rotations, with no roots."""
    pivots, upper = list(factor.pivots), [dict(row) for row in factor.upper]
    count = len(pivots)
    for first, penalty in enumerate(penalties):
        weight = penalty * penalty
        row: dict[int, Array | float] = {j: float(j == first) for j in range(count + 1)}
        for i in range(first, count):
            pivot = pivots[i] + weight * row[i] * row[i]
            inverse = _ratio(jnp.ones_like(pivot), pivot)
            keep, take = jnp.where(pivot == 0, 1, pivots[i] * inverse), weight * row[i] * inverse
            for j in range(i + 1, count + 1):
                row[j], upper[i][j] = (
                    row[j] - row[i] * upper[i][j],
                    keep * upper[i][j] + take * row[j],
                )
            pivots[i], weight = pivot, weight * keep
    return Factor(pivots, upper, factor.rows)


def _solve_large(
    table: Float[Array, "rows columns"], penalties: Float[Array, "grid parameters"]
) -> tuple[Float[Array, "grid parameters"], Int32[Array, " grid"]]:
    rows, count = len(table), penalties.shape[1]
    # Only the features are factorised: with exact targets the full table has no derivative.
    basis, triangle = _qr(jnp.pad(table[:, :-1], ((0, max(0, count - rows)), (0, 0))))
    projected = jnp.matmul(table[:, -1], basis[:rows], precision="highest")

    def solve(penalty: Array) -> tuple[Array, Array]:
        rotation, final = _qr(jnp.concatenate([triangle, jnp.diag(penalty)]))
        right = jnp.matmul(projected, rotation[:count], precision="highest")
        params = solve_upper(final, right[:, None])[:, 0]
        floor = _rank_tolerance(rows, final) * jnp.linalg.norm(final, axis=0)
        status = first_failure(
            (~(jnp.isfinite(final).all() & jnp.isfinite(right).all()), Status.NON_FINITE),
            ((jnp.abs(jnp.diagonal(final)) <= floor).any(), Status.SINGULAR),
        )
        return jnp.where(status == 0, params, jnp.nan), status

    return jax.vmap(solve)(penalties)


def _rank_tolerance(rows: int, like: Array) -> float:
    """What rounding can leave of a column that depends on the others, relative to its length."""
    return float(jnp.finfo(like.dtype).eps) * (8 + rows**0.5)


def _ratio(above: Array, below: Array) -> Array:
    """`above / below` where `below` is not zero; the guard keeps gradients finite too."""
    return above / jnp.where(below == 0, 1, below)
