"""The covariance of the parameters at an optimum: the inverse of the Fisher information."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import namespace
from jaxident.numerics.elimination import multiply, solve_positive
from jaxident.shooting.problem import Problem
from jaxident.shooting.step import Local

# The normal equations resolve a variance up to this share of the reciprocal of the rounding.
RESOLVED = 1e-4


class Information(NamedTuple):
    """Of the parameters, listed as in `Table.places`, with the starts unknown.

    `matrix` is in `units`, in which each parameter alone would have a variance of 1. `response` is
    how each record's start follows its parameters.
    """

    matrix: Float[Any, "*batch listed listed"]
    units: Float[Any, "*batch listed"]
    free: Bool[Any, " listed"]
    response: Float[Any, "*batch records states parameters"]


def information(problem: Problem, local: Local) -> Information:
    xp, table, states = namespace(local), problem.table, local.point.nodes.shape[-1]
    curvature, dtype = local.curvature, local.curvature.dtype
    idle = table.fixed | (xp.diagonal(curvature, axis1=-2, axis2=-1) <= 0)
    curvature = xp.where(idle[..., None, :] | idle[..., None], 0, curvature)
    top, bottom = curvature[..., :states, :], curvature[..., states:, :]
    identity = np.eye(states, dtype=dtype)[None]
    starts = top[..., :states] * (1 + 10 * np.finfo(dtype).eps * identity)
    response = -solve_positive(xp, starts + identity * idle[..., :states, None], top[..., states:])
    reduced = bottom[..., states:] + multiply(xp, bottom[..., :states], response)

    places = table.places(states)
    size = places.max(initial=-1) + 1

    def summed(index: Any, values: Any) -> Any:
        sums = xp.zeros(values.shape[: -1 - len(index)] + (size,) * len(index), dtype)
        if xp is np:
            xp.add.at(sums, (..., *index), values)
            return sums
        return sums.at[..., *index].add(values)

    alone = summed((places,), xp.diagonal(bottom[..., states:], axis1=-2, axis2=-1))
    units = 1 / xp.sqrt(xp.where(alone > 0, alone, 1))
    matrix = summed((places[:, :, None], places[:, None]), reduced)
    free = summed((places,), (~table.fixed[:, states:]).astype(dtype)) > 0
    return Information(matrix * units[..., None] * units[..., None, :], units, free, response)


def covariance(found: Information) -> tuple[Float[Any, "*batch listed listed"], Bool[Any, "..."]]:
    """Zero for fixed parameters; and whether rounding has swamped it."""
    xp, (matrix, units, free, _) = namespace(found), found
    identity, eps = xp.eye(len(free), dtype=matrix.dtype), np.finfo(matrix.dtype).eps
    steadied = matrix + identity * xp.where(free, eps, 1)[None]
    inverse = solve_positive(xp, steadied, xp.broadcast_to(identity, matrix.shape))
    variances = xp.diagonal(inverse, axis1=-2, axis2=-1)
    sound = (variances > 0.5) & (variances * eps < max(RESOLVED, 30 * eps**0.5))
    inverse = xp.where(free[:, None] & free[None], (inverse + inverse.mT) / 2, 0)
    return inverse * units[..., None] * units[..., None, :], ~sound.all(axis=-1)


def listed(
    problem: Problem, values: Float[Any, "*batch records unknowns"]
) -> Float[Any, "*batch listed"]:
    """The parameters, each once."""
    states = len(problem.model.states)
    places = problem.table.places(states)
    where = np.unique(places, return_index=True)[1]
    return values[..., where // places.shape[1], states + where % places.shape[1]]
