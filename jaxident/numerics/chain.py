"""Least squares on a chain of blocks, in time linear in its length.

Each block's rows touch only its own inner unknowns, the state at each of its two edges, and a few
parameters that all share. Neighbours share an edge. A QR decomposition of each block leaves a few
rows on its edges alone, and several neighbours' rows make one block of a shorter chain, which is
solved in the same way (cyclic reduction: Wright, SIAM J. Sci. Stat. Comput. 13, 1992). The normal
equations would be cheaper, but rows of very unequal weight make their condition number too large.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import namespace
from jaxident.numerics.linalg import orthogonalise, short_sum, solve_upper

_GROUP = 3  # blocks merged at a time: fewer make more levels, and more make wasteful zeros
_DENSE = 64  # edge unknowns, up to which one LAPACK call is quicker than another level
_ROUNDING = 30  # machine epsilons of a column's size, which are all that dependent columns leave


class ChainSolution(NamedTuple):
    local: Float[Any, "blocks local"]
    params: Float[Any, " parameters"]
    # The parameters' information is root.T @ root, and their covariance spread @ spread.T.
    root: Float[Any, "parameters parameters"]
    spread: Float[Any, "parameters parameters"]
    singular: Bool[Any, ""]
    # The length of `params` in standard errors.
    distance: Float[Any, ""]
    residuals: Float[Any, "blocks rows"]
    leverage: Float[Any, "blocks rows"]
    # How far a unit of each row's target moves the parameters.
    influence: Float[Any, "blocks rows parameters"]

    @staticmethod
    def zeros(local: Float[Any, "blocks local"], rows: int, parameters: int) -> "ChainSolution":
        """What a loop carries before its first solve."""
        xp, by_row, square = namespace(local), (len(local), rows), (parameters, parameters)
        shapes = local.shape, parameters, square, square, (), (), by_row, by_row
        parts = (xp.zeros(shape, local.dtype) for shape in (*shapes, (*by_row, parameters)))
        return ChainSolution(*parts)._replace(singular=xp.asarray(False))


def solve_chain(
    blocks: Float[Any, "blocks rows local"],
    border: Float[Any, "blocks rows parameters+1"],
    joined: Bool[Any, " blocks"],
    states: int,
) -> ChainSolution:
    """Minimise `|blocks @ local + border[..., :-1] @ params - border[..., -1]|`.

    The columns of `blocks` are the inner unknowns, the left state and the right state, and each
    block has full rank. Where `joined`, the left state is the right state of the block before.
    """
    xp, count = namespace(blocks, border), border.shape[-1] - 1
    response, rest, leverage = project(blocks, border, joined, states)

    # A ridge of the size of rounding keeps the parameters off directions that only it determines.
    flat = border.reshape(-1, count + 1)
    sizes = xp.einsum("rp,rp->p", flat, flat)
    floor = _ROUNDING * float(np.finfo(blocks.dtype).eps) * xp.sqrt(xp.where(sizes > 0, sizes, 1))
    identity = xp.eye(count, count + 1, dtype=blocks.dtype)
    rows = xp.concatenate([identity * floor[None], rest.reshape(flat.shape)])
    q, upper, target, residuals = orthogonalise(rows[:, :-1], rows[:, -1:])
    spread, q = solve_upper(upper, identity[:, :-1]), q[count:]
    params = spread @ target[:, 0]

    local = response[..., -1] - response[..., :-1] @ params
    # Each block finds a shared edge for itself, and rounding must not part them.
    left = xp.where(joined[1:, None], local[:-1, -states:], local[1:, -2 * states : -states])
    left = xp.concatenate([local[:1, -2 * states : -states], left])
    return ChainSolution(
        local=xp.concatenate([local[:, : -2 * states], left, local[:, -states:]], axis=1),
        params=params,
        root=upper,
        spread=spread,
        # The ridge then holds over a hundredth of what is known of some parameter.
        singular=((spread**2).sum(axis=1) * floor[:-1] ** 2 > 0.01).any(),
        distance=xp.sqrt((target**2).sum()),
        residuals=residuals[count:].reshape(leverage.shape),
        leverage=leverage + short_sum(q * q, 1).reshape(leverage.shape),
        influence=(q @ spread.T).reshape(*leverage.shape, count),
    )


def project(
    blocks: Float[Any, "blocks rows local"],
    columns: Float[Any, "blocks rows k"],
    joined: Bool[Any, " blocks"],
    states: int,
) -> tuple[Float[Any, "blocks local k"], Float[Any, "blocks rows k"], Float[Any, "blocks rows"]]:
    """Fit each of `columns` by the chain alone: its unknowns, its residuals, and the leverages."""
    xp, edge = namespace(blocks, columns), 2 * states
    q, upper, along, rest = orthogonalise(blocks, columns)
    # A left state that is not shared meets its rows exactly, so they leave the chain.
    private = ~joined & (xp.arange(len(joined)) > 0)
    kept = ~(private[:, None] & (np.arange(edge) < states)[None])[..., None]
    misses, slack = _reduce(xp, upper[:, -edge:, -edge:] * kept, along[:, -edge:] * kept)
    misses, on_edges = misses * kept, q[..., -edge:] * kept.mT
    fitted = xp.concatenate([along[:, :-edge], along[:, -edge:] - misses], axis=1)
    leverage = short_sum(q * q, 2) - short_sum(on_edges @ slack * on_edges, 2)
    return solve_upper(upper, fitted), rest + on_edges @ misses, leverage


def _reduce(
    xp: Any, edges: Float[Any, "blocks edge edge"], columns: Float[Any, "blocks edge k"]
) -> tuple[Float[Any, "blocks edge k"], Float[Any, "blocks edge edge"]]:
    """For a chain with no inner unknowns: the residuals, and each block's part of `I - hat`."""
    count, edge, _ = edges.shape
    states, dtype = edge // 2, edges.dtype
    size = count if xp is np and count * states <= _DENSE else min(count, _GROUP)
    if spare := -count % size:  # blocks that only hold a new right state at zero
        filler = xp.broadcast_to(xp.eye(edge, k=states, dtype=dtype), (spare, edge, edge))
        edges = xp.concatenate([edges, filler])
        columns = xp.concatenate([columns, xp.zeros((spare, *columns.shape[1:]), dtype)])
    groups = len(edges) // size
    merged = edges.reshape(groups, size, edge, edge) @ _placement(size, states, dtype)[None]
    q, upper, along, rest = orthogonalise(
        merged.reshape(groups, size * edge, -1), columns.reshape(groups, size * edge, -1)
    )
    by_block = q.reshape(groups, size, edge, -1)
    slack = xp.eye(edge, dtype=dtype)[None, None] - by_block @ by_block.mT
    if groups > 1:
        misses, outer = _reduce(xp, upper[:, -edge:, -edge:], along[:, -edge:])
        rest = rest + q[..., -edge:] @ misses
        slack = slack + by_block[..., -edge:] @ outer[:, None] @ by_block[..., -edge:].mT
    return rest.reshape(columns.shape)[:count], slack.reshape(edges.shape)[:count]


@cache
def _placement(size: int, states: int, dtype: np.dtype) -> Float[np.ndarray, "size edge columns"]:
    """From each block's two edges to its group's columns, which end with the two outer edges."""
    columns = np.eye((size + 1) * states, dtype=dtype).reshape(size + 1, states, -1)
    in_order = columns[[size - 1, *range(size - 1), size]]
    return np.concatenate([in_order[:-1], in_order[1:]], axis=1)
