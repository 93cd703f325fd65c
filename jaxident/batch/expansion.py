"""The optimum of a record like the pilot, to second order in their difference, without a solve.

Let r be the record's scaled residuals at the pilot's optimum, A their slopes and H the slopes of
A. A move d away, the loss has the gradient

    (A + H d) (r + A'd + d'H d / 2)  =  A r  +  A A'd  +  (H d) (r + A'd) + A (d'H d) / 2  +  ...

A first Gauss–Newton step keeps the first two terms. A second takes the others at the first's d.
That leaves so little that one solve usually confirms the optimum, where three would find it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident.integrate.march import Path
from jaxident.numerics.backend import choose, namespace
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.step import Local, evaluate, step_from

_MOST_NUMBERS = 10**7  # in H
_TRUSTED = 0.25  # the second step's change over the first's, beyond which the series is no guide


class Expansion(NamedTuple):
    """`linear` stacks A and H, which act on r. `quadratic` gives the terms in d twice over, and
    `offset` is what the priors add to the gradient."""

    local: Local
    path: Path
    offset: Float[Any, "records unknowns"]
    linear: Float[Any, "records unknowns_and_pairs values"]
    quadratic: Float[Any, "records unknowns unknowns unknowns"]

    def predict(self, problem: Problem) -> tuple[Point, Any]:
        """Where to start on the rows of `problem`, and how many standard errors away that is."""
        xp, (records, unknowns) = namespace(self, problem.rows), self.offset.shape
        residuals = _scaled(problem.residuals(self.path)[0], self.local)
        batch, home = residuals.shape[:-2], self.local.point.values
        products = (self.linear @ residuals[..., None])[..., 0]
        local = jax.tree.map(lambda part: xp.broadcast_to(part, batch + part.shape), self.local)
        gradient = self.offset + products[..., :unknowns]
        move = step_from(problem, local._replace(gradient=gradient), None).point.values - home

        bends = products[..., unknowns:].reshape(*batch, records, unknowns, unknowns)
        bends += (self.quadratic @ move[..., None, :, None])[..., 0]
        gradient += (bends * move[..., None, :]).sum(axis=-1)
        step = step_from(problem, local._replace(gradient=gradient), None)

        weights = xp.diagonal(self.local.curvature, axis1=-2, axis2=-1)
        first, second = (
            (weights * each**2).sum(axis=(-2, -1))
            for each in (move, step.point.values - home - move)
        )
        unmoved = local.point, xp.zeros_like(step.distance)
        return choose(xp, second < _TRUSTED**2 * first, (step.point, step.distance), unmoved)


@np.errstate(all="ignore")
def expand(problem: Problem, point: Point) -> Expansion | None:
    """About the optimum at `point`. Only single shooting with normal noise has this form."""
    unknowns, states = point.values.shape[-1], point.nodes.shape[-1]
    size = unknowns**2 * problem.segments.rows.size * len(problem.spreads)
    if problem.segments.chained or not problem.is_least_squares or size > _MOST_NUMBERS:
        return None
    path = problem.shoot(point)
    local = evaluate(problem, point, 1.0, path)

    # Each unknown in turn moves by the standard error that it would have alone, if that is small.
    alone = np.diagonal(local.curvature, axis1=-2, axis2=-1) ** -0.5
    nudges = np.fmin(alone, 0.01 * np.where(point.values == 0, alone, np.abs(point.values)))
    nudges = np.where(problem.table.fixed | ~np.isfinite(alone), 0, nudges)
    values = point.values + np.eye(unknowns + 1, unknowns)[:, None] * nudges
    moved = problem.shoot(Point(values, values[..., :states]))
    factor = problem.residuals(moved)[1][..., None, :, :]
    slopes = _scaled(np.where(factor > 0, moved.outputs[..., 1:, :, :] * factor, 0), local)
    moved_slopes, slopes = slopes[:-1], slopes[-1]
    bends = (moved_slopes - slopes).transpose(1, 2, 0, 3)
    bends = bends / np.where(nudges > 0, nudges, np.inf)[:, None, :, None]
    if not np.isfinite(bends).all():
        return None

    both = bends @ slopes.mT[:, None]  # H_ij . A_k
    linear = np.concatenate([slopes, bends.reshape(len(slopes), unknowns**2, -1)], axis=1)
    offset = local.gradient - np.vecdot(slopes, _scaled(problem.residuals(path)[0], local)[:, None])
    return Expansion(local, path, offset, linear, both + both.transpose(0, 3, 1, 2) / 2)


def _scaled(values: Float[Any, "*batch outputs knots"], local: Local) -> Float[Any, "*batch n"]:
    values = values / local.assessment.variance[:, None] ** 0.5
    return values.reshape(*values.shape[:-2], -1)
