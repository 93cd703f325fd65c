"""Batches of small positive definite systems."""

import contextlib
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import scan


def solve_positive(
    xp: Any, matrix: Float[Any, "*batch n n"], right: Float[Any, "*batch n k"]
) -> Float[Any, "*batch n k"]:
    """`matrix^-1 @ right`, with zero for an unknown whose pivot rounding has used up.

    That rule is Gauss–Jordan's below, which in a traced batch is also several times faster than a
    LAPACK call for each matrix. On NumPy, LAPACK is quicker, and takes the matrices whose pivots
    are all so clear that the rule cannot apply.
    """
    if xp is not np:
        return _gauss_jordan(xp, matrix, right)
    found, doubtful = np.empty(right.shape, right.dtype), np.ones(matrix.shape[:-2], bool)
    with contextlib.suppress(np.linalg.LinAlgError):
        if not (small := _has_small_pivot(matrix)).any():
            return np.linalg.solve(matrix, right)
        found[~small], doubtful = np.linalg.solve(matrix[~small], right[~small]), small
    with np.errstate(all="ignore"):
        found[doubtful] = _gauss_jordan(np, matrix[doubtful], right[doubtful])
    return found


def _has_small_pivot(matrix: Float[np.ndarray, "*batch n n"]) -> Bool[np.ndarray, "*batch"]:
    """Whether some pivot keeps under a third of the digits of its diagonal entry."""
    margin, raised = _margin(matrix.dtype, matrix.shape[-1])
    pivots = np.linalg.cholesky(matrix * raised).diagonal(0, -2, -1) ** 2
    return np.asarray((pivots <= margin * matrix.diagonal(0, -2, -1)).any(axis=-1))


@cache
def _margin(dtype: np.dtype, size: int) -> tuple[float, np.ndarray]:
    """With a tenth of the margin added to the diagonal, a singular matrix can be factorised."""
    margin = float(np.finfo(dtype).eps) ** (2 / 3)
    return margin, 1 + margin / 10 * np.eye(size)


def _gauss_jordan(xp: Any, matrix: Any, right: Any) -> Any:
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
