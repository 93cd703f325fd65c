"""Factorisations that are safe to batch.

On the CPU, jaxlib 0.10 splits a batched LAPACK call over its thread pool and waits for the parts
from inside that pool. Once every thread holds such a call, the process hangs for good, which two
independent solves can bring about on two cores. So on the CPU these take one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float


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


@partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)")
def solve_upper(
    upper: Float[Array, "*batch n n"], right: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    return serial(partial(jax.lax.linalg.triangular_solve, left_side=True))(upper, right)


@partial(jnp.vectorize, signature="(n,n)->(n,n),(n,n)")
def root_and_inverse(
    matrix: Float[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch n n"]]:
    """The upper Cholesky factor of a positive definite matrix, and the inverse of that factor."""

    def factor(matrix: Array) -> tuple[Array, Array]:
        upper, identity = jnp.linalg.cholesky(matrix).T, jnp.eye(len(matrix), dtype=matrix.dtype)
        return upper, jax.lax.linalg.triangular_solve(upper, identity, left_side=True)

    return serial(factor)(matrix)
