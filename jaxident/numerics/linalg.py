"""Factorisations of many small matrices at once, on NumPy or JAX arrays.

NumPy arrays go to LAPACK. JAX arrays take a loop over the columns whose arithmetic runs along the
batch, because on the CPU jaxlib 0.10 splits a batched LAPACK call over its thread pool and waits
for the parts from inside that pool. Once every thread holds such a call, the process hangs for
good. Where JAX must call LAPACK, `serial` hands it one matrix at a time.

None of these raises on a singular matrix: the result is then not finite.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from jaxident.numerics.backend import namespace

_SHORT = 24  # terms, beyond which writing a sum out costs more compilation than it saves


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of single float matrices, which `vmap` turns into a loop on the CPU."""

    @jax.custom_jvp
    def looped(*arrays: Array) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    # A custom batching rule cannot be transposed, so derivatives take the plain route.
    looped.defjvp(partial(jax.jvp, function))
    return looped


@partial(jnp.vectorize, signature="(m,n)->(k,n)")
def triangle(matrix: Float[Array, "*batch m n"]) -> Float[Array, "*batch k n"]:
    """The factor R of a QR decomposition."""
    return serial(partial(jnp.linalg.qr, mode="r"))(matrix)


def orthogonalise(
    matrix: Float[Any, "*batch m n"], others: Float[Any, "*batch m k"]
) -> tuple[
    Float[Any, "*batch m n"],
    Float[Any, "*batch n n"],
    Float[Any, "*batch n k"],
    Float[Any, "*batch m k"],
]:
    """`Q`, `R`, `C` and `rest`, with `matrix = Q R`, `others = Q C + rest` and `Q^T rest = 0`.

    JAX takes modified Gram–Schmidt, which is as stable for least squares as Householder's method
    when the right sides are carried along (Björck, Numerical Methods for Least Squares Problems).
    """
    if isinstance(matrix, np.ndarray) and isinstance(others, np.ndarray):
        q, r = np.linalg.qr(matrix)
        along = q.mT @ others
        return q, r, along, others - q @ along
    count = matrix.shape[-1]

    # The products are carried, or XLA would compute them again for every entry that uses them.
    def with_products(columns: Array, j: Any) -> tuple[Array, Array]:
        return columns, short_sum(columns * columns[j][None], 1)

    def remove(carried: tuple[Array, Array], j: Array) -> tuple[Any, tuple[Array, Array]]:
        columns, products = carried
        scale = jax.lax.rsqrt(jnp.where(products[j] == 0, 1, products[j]))[None]
        q, row = columns[j] * scale, products * scale
        return with_products(columns - row[:, None] * q[None], j + 1), (q, row)

    both = with_products(_batch_last(jnp.concatenate([matrix, others], axis=-1).mT), 0)
    (rest, _), (q, rows) = jax.lax.scan(remove, both, jnp.arange(count, dtype=jnp.uint32))
    rows = _batch_first(rows)
    q, rest = _batch_first(q).mT, _batch_first(rest[count:]).mT
    return q, jnp.triu(rows[..., :count]), rows[..., count:], rest


def solve_upper(
    upper: Float[Any, "*batch n n"], right: Float[Any, "*batch n k"]
) -> Float[Any, "*batch n k"]:
    """`upper^-1 @ right`, for a triangular `upper`."""
    if isinstance(upper, np.ndarray) and isinstance(right, np.ndarray):
        try:
            return np.linalg.solve(upper, right)
        except np.linalg.LinAlgError:
            return np.full_like(right, np.nan)
    columns, rows = _batch_last(jnp.asarray(upper).mT), jnp.arange(right.shape[-2], dtype="uint32")

    def substitute(left: Array, j: Array) -> tuple[Array, Array]:
        found = left[j] / columns[j, j][None]
        return left - columns[j][:, None] * found[None], found

    return _batch_first(jax.lax.scan(substitute, _batch_last(right), rows, reverse=True)[1])


def root_and_inverse(
    matrix: Float[Any, "*batch n n"],
) -> tuple[Float[Any, "*batch n n"], Float[Any, "*batch n n"]]:
    """The upper Cholesky factor of a positive definite matrix, and the inverse of that factor."""
    if isinstance(matrix, np.ndarray):
        try:
            root = np.linalg.cholesky(matrix).mT
            return root, np.linalg.inv(root)
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan), np.full_like(matrix, np.nan)
    count = matrix.shape[-1]

    def eliminate(rows: Array, j: Array) -> tuple[Array, Array]:
        row = rows[j] * jax.lax.rsqrt(rows[j, j])[None]
        return rows - row[:count, None] * row[None], row

    identity = jnp.broadcast_to(jnp.eye(count, dtype=matrix.dtype), matrix.shape)
    both = _batch_last(jnp.concatenate([matrix, identity], axis=-1))
    rows = _batch_first(jax.lax.scan(eliminate, both, jnp.arange(count, dtype=jnp.uint32))[1])
    return jnp.triu(rows[..., :count]), rows[..., count:].mT


def solve_tridiagonal(
    below: Float[Any, "n 1"],
    diagonal: Float[Any, "n 1"],
    above: Float[Any, "n 1"],
    right: Float[Any, "n k"],
) -> Float[Any, "n k"]:
    """Row `i` holds `below[i]`, `diagonal[i]` and `above[i]`. Entries outside the matrix are 0.

    NumPy has no such solver, so it takes cyclic reduction, which does not pivot.
    """
    if namespace(diagonal, right) is jnp:
        return jax.lax.linalg.tridiagonal_solve(below[:, 0], diagonal[:, 0], above[:, 0], right)
    if len(right) <= 1:
        return right / diagonal
    # The odd unknowns in terms of their even neighbours, with a row of zeros beyond each end.
    rows = np.hstack([below, above, right])
    odd = np.zeros((len(right) // 2 + 2, rows.shape[1]), rows.dtype)
    odd[1:-1] = rows[1::2] / diagonal[1::2]
    count = len(rows[::2])
    before, after = below[::2] * odd[:count], above[::2] * odd[1 : count + 1]
    even = solve_tridiagonal(
        -before[:, :1],
        diagonal[::2] - before[:, 1:2] - after[:, :1],
        -after[:, 1:2],
        right[::2] - before[:, 2:] - after[:, 2:],
    )
    solution, odd = np.empty_like(rows[:, 2:]), odd[1:-1]
    solution[::2], solution[1::2] = even, odd[:, 2:] - odd[:, :1] * even[: len(odd)]
    solution[1:-1:2] -= odd[: count - 1, 1:2] * even[1:]
    return solution


def sum_by_group(
    values: Float[Any, "items *rest"], groups: Int[Any, " items"], count: int
) -> Float[Any, "count *rest"]:
    """The sum of `values` in each of `count` groups. `groups` must not decrease."""
    if not (isinstance(values, np.ndarray) and isinstance(groups, np.ndarray)):
        return jax.ops.segment_sum(values, groups, count, indices_are_sorted=True)
    firsts = np.concatenate([[True], groups[1:] != groups[:-1]]).nonzero()[0]
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    sums[groups[firsts]] = np.add.reduceat(values, firsts)
    return sums


def short_sum(values: Any, axis: int) -> Any:
    """`values.sum(axis)`. XLA fuses a few additions, but hands a sum to a library."""
    if isinstance(values, np.ndarray) or values.shape[axis] > _SHORT:
        return values.sum(axis)
    return reduce(add, jnp.unstack(values, axis=axis))


def _batch_last(matrices: Any) -> Array:
    return jnp.moveaxis(matrices, (-2, -1), (0, 1))


def _batch_first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (0, 1), (-2, -1))
