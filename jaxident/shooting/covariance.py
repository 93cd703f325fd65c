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
# With each parameter's own information scaled to 1, a direction with less than this has only what
# rounding left in the normal equations. A parameter takes part in it above this share.
_NULL, INVOLVED = 1e-12, 1e-4


class Information(NamedTuple):
    """Of the parameters, listed as in `Table.places`, with the starts unknown.

    `matrix` is in `units`, in which each parameter alone would have a variance of 1. `response` is
    how each record's start follows its parameters.
    """

    matrix: Float[Any, "*batch listed listed"]
    units: Float[Any, "*batch listed"]
    free: Bool[Any, " listed"]
    response: Float[Any, "*batch records states parameters"]


class Identified(NamedTuple):
    """`covariance` leaves out the directions that the data do not determine.

    `null` projects onto those, and the parameters that take part in them are `undetermined`.
    """

    covariance: Float[np.ndarray, "*batch listed listed"]
    undetermined: Bool[np.ndarray, "*batch listed"]
    null: Float[np.ndarray, "*batch listed listed"]
    response: Float[np.ndarray, "*batch records states parameters"]
    units: Float[np.ndarray, "*batch listed"]

    @property
    def stderr(self) -> Float[np.ndarray, "*batch listed"]:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))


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


@np.errstate(all="ignore")
def identify(problem: Problem, local: Local) -> Identified:
    """The pseudoinverse of the information, by its eigenvectors. Host level."""
    matrix, units, free, response = information(problem, local)
    free = np.flatnonzero(free)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix[..., free[:, None], free]))
    # Eliminating the starts loses digits too, which shows as negative eigenvalues.
    lost = values < np.maximum(_NULL, -10 * values.min(axis=-1, keepdims=True, initial=0))
    directions = np.zeros((*units.shape, len(free)))
    directions[..., free, :] = vectors
    null = directions * lost[..., None, :]
    root = directions * np.where(lost, 0, values**-0.5)[..., None, :] * units[..., None]
    undetermined = np.linalg.norm(null, axis=-1) > INVOLVED
    return Identified(root @ root.mT, undetermined, null @ null.mT, response, units)


def listed(
    problem: Problem, values: Float[Any, "*batch records unknowns"]
) -> Float[Any, "*batch listed"]:
    """The parameters, each once."""
    states = len(problem.model.states)
    places = problem.table.places(states)
    where = np.unique(places, return_index=True)[1]
    return values[..., where // places.shape[1], states + where % places.shape[1]]
