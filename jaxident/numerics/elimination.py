"""Batches of small positive definite systems."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.numerics.backend import scan


def solve_positive(
    xp: Any, matrix: Float[Any, "*batch n n"], right: Float[Any, "*batch n k"]
) -> Float[Any, "*batch n k"]:
    """An unknown whose pivot rounding has used up is left at zero.

    In a traced batch, Gauss–Jordan is several times faster than a LAPACK call for each matrix.
    """
    if xp is np:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrix, right)
    size = matrix.shape[-1]
    least = 8 * np.finfo(matrix.dtype).eps * xp.diagonal(matrix, axis1=-2, axis2=-1)

    def sweep(table: Any, k: Any) -> tuple[Any, None]:
        pivot = table[..., k, k][..., None, None]
        row = xp.where(
            pivot > least[..., k][..., None, None], table[..., k, :][..., None, :] / pivot, 0
        )
        is_pivot = (xp.arange(size) == k).reshape(*(1,) * (table.ndim - 2), size, 1)
        return xp.where(is_pivot, row, table - table[..., k][..., None] * row), None

    table = xp.concatenate([matrix, right], axis=-1)
    return scan(xp, sweep, table, xp.arange(size))[0][..., size:] if size else right


def multiply(xp: Any, a: Float[Any, "*batch i k"], b: Float[Any, "*batch k j"]) -> Any:
    """In a traced batch, a loop that fuses beats the matrix library, and keeps full precision."""
    return a @ b if xp is np else (a[..., None] * b[..., None, :, :]).sum(axis=-2)
