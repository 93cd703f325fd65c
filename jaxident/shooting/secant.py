"""The curvature that Gauss–Newton leaves out, learnt from how the gradient changes.

Gauss–Newton drops the residuals' own second derivatives. Along a flat valley they may be most of
the curvature, so its steps overshoot. Damping cures that, but holds back every other direction too.

Over a step s, let y be the change of the gradient that Gauss–Newton's curvature does not explain.
The missing curvature S should satisfy S s = y. As in NL2SOL (Dennis, Gay & Welsch, ACM Trans. Math.
Softw. 7, 1981), S first shrinks if it promised more than s'y. The symmetric update of rank one,

    S + r r' / r's   with   r = y - S s,

then adds what is left, if that is positive. So S only ever shortens a step.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.numerics.backend import namespace
from jaxident.shooting.problem import Problem
from jaxident.shooting.step import Local

Secant = Float[Any, "*batch unknowns unknowns"]

# Points that differ more in log-likelihood say little of one another's curvature.
_NEARBY = 5.0
# The least cosine between r and s. Below it, the update would be mostly a guess across the step.
_ALIGNED = 0.1
# The least share that is kept. One step says little of the directions that it did not take.
_KEPT = 0.5


def updated(secant: Secant, problem: Problem, scales: Any, before: Local, after: Local) -> Secant:
    """In the logarithmic coordinates of `step_from`, under single shooting.

    Several records learn it for their shared parameters alone, which keeps them separable.
    """
    xp = namespace(secant, after)

    def logarithmic(local: Local) -> tuple[Any, Any, Any]:
        units = xp.hypot(scales, local.point.values)
        curvature = local.curvature * units[..., None] * units[..., None, :]
        return xp.arcsinh(local.point.values / scales), local.gradient * units, curvature

    def times(matrix: Any, vector: Any) -> Any:
        return (matrix * vector[..., None, :]).sum(axis=-1)

    def dot(one: Any, other: Any) -> Any:
        return (one * other).sum(axis=-1, keepdims=True)

    (x0, g0, h0), (x1, g1, h1) = logarithmic(before), logarithmic(after)
    learns = (~np.array(problem.table.own) | (x0.shape[-2] == 1)) & ~problem.table.fixed[0]
    s = xp.where(learns, (x1 - x0)[..., 0, :], 0)
    y = xp.where(learns, (g1 - g0 - times((h0 + h1) / 2, x1 - x0)).sum(axis=-2), 0)

    promised = times(secant, s)
    kept = xp.where(dot(s, promised) > 0, xp.clip(dot(s, y) / dot(s, promised), _KEPT, 1), 1)
    r = y - kept * promised
    aligned = dot(r, s) > _ALIGNED * xp.sqrt(dot(r, r) * dot(s, s))
    added = xp.where(aligned, r / dot(r, s), 0)[..., None] * r[..., None, :]
    nearby = xp.abs(after.assessment.loss - before.assessment.loss) < _NEARBY
    return xp.where(nearby[..., None, None], kept[..., None] * secant + added, _KEPT * secant)
