"""The step to the minimum of the Gauss–Newton model, in time linear in the data.

First the inner nodes are eliminated, from the last to the first. That is the Riccati recursion of
a smoother: no sensitivity is ever carried across a whole unstable record. It leaves a small
quadratic for each record, in its start and the parameters. Then each record's own unknowns are
eliminated, which leaves one for the shared parameters.

The weak form solves its chain by orthogonal steps, for the sake of its leverages. That solver is
too slow to share: for 64 lanes of 32 segments, with 3 states and 3 parameters, it took 44 ms as one
chain and 89 ms lane by lane, against 12 ms here.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.integrate.march import Path
from jaxident.numerics.backend import namespace, scan
from jaxident.numerics.elimination import multiply, solve_positive
from jaxident.shooting.priors import prior_terms
from jaxident.shooting.problem import Assessment, Point, Problem, Quadratic

# Logarithmic steps change a value at most e^2-fold. They also feel a prior 100 e-folds wide, which
# biases nothing, since it is centred on each iterate, but ends a slide along an asymptote.
_LONGEST, _FAINT_PRIOR = 2.0, 1e-4
# They turn linear at this share of a value's size, so that its sign can change.
LINEAR_SHARE = 0.2
_PINNING_ROUNDS = 3


class Local(NamedTuple):
    """The loss near `point`, with the inner nodes at their best for any change of the rest.

    `response` maps the columns of the segment before to the change of a node. `slack` is twice
    what the loss falls by moving the inner nodes alone.
    """

    point: Point
    assessment: Assessment
    curvature: Float[Any, "*batch records unknowns unknowns"]
    gradient: Float[Any, "*batch records unknowns"]
    response: Float[Any, "*batch segments states columns"]
    slack: Float[Any, "*batch"]


class Step(NamedTuple):
    """Where a step leads. `distance` is its length in standard errors, `length` that relative to
    the values' sizes, and `stiffness` the curvature along it, in the unit of the damping."""

    point: Point
    distance: Float[Any, "*batch"]
    length: Float[Any, "*batch"]
    stiffness: Float[Any, "*batch"]


def evaluate(
    problem: Problem, point: Point, penalty_weight: Any, path: Path | None = None
) -> Local:
    path = problem.shoot(point) if path is None else path
    assessment, quadratic = problem.linearise(point, path, penalty_weight)
    xp, normal = namespace(quadratic), quadratic.normal
    response, slack = quadratic.arrival, xp.zeros_like(assessment.penalty)
    if problem.segments.chained:
        normal, response = _eliminate_nodes(xp, quadratic, problem.segments.joined)
        normal = normal[..., problem.segments.firsts, :, :]
        before = quadratic.normal[..., -1, -1].sum(axis=-1) + 2 * assessment.penalty
        slack = xp.maximum(before - normal[..., -1, -1].sum(axis=-1), 0)
    _, slope, bend = prior_terms(xp, problem.table, point.values)
    curvature = normal[..., :-1, :-1] + _diagonal(xp, bend)
    return Local(point, assessment, curvature, normal[..., :-1, -1] + slope, response, slack)


def step_from(
    problem: Problem,
    local: Local,
    scales: Any | None,
    damping: Any = 0.0,
    reach: Any = 1.0,
    pinned: Any = False,
    secant: Any | None = None,
) -> Step:
    """Levenberg–Marquardt's step, within the bounds. The inner nodes go `reach` of their own way.

    With `scales`, each value moves in `asinh(value / scale)`: like its logarithm, in which valleys
    such as `a*b = 1` are straight, but with either sign. A `damping` of 1 is strong.
    `pinned` values stay as they are, besides those that the table fixes. A `secant` adds to the
    curvature.
    """
    xp, table, values = namespace(local), problem.table, local.point.values
    information, own = local.assessment.information[..., None, None], np.array(table.own)[None]
    diagonal = xp.diagonal(local.curvature, axis1=-2, axis2=-1)

    def whole(parts: Any) -> Any:
        return xp.where(own, parts, parts.sum(axis=-2, keepdims=True))

    if scales is None:
        units = xp.sqrt(information / xp.where(whole(diagonal) > 0, whole(diagonal), information))
        low, high = ((limit - values) / units for limit in (table.low, table.high))
    else:
        units, place = xp.hypot(scales, values), xp.arcsinh(values / scales)
        low, high = (xp.arcsinh(limit / scales) - place for limit in (table.low, table.high))
    curvature, gradient = (
        local.curvature * units[..., None] * units[..., None, :],
        local.gradient * units,
    )
    if secant is not None:
        curvature = curvature + secant[..., None, :, :] / values.shape[-2]
    eps = np.finfo(values.dtype).eps
    ridge = xp.asarray(damping)[..., None, None] * information + eps * eps * information
    ridge = (ridge + (0 if scales is None else _FAINT_PRIOR)) * table.share[None]
    curvature = curvature + _diagonal(xp, ridge + 30 * eps * diagonal * units * units)

    held = still = xp.broadcast_to(table.fixed, values.shape) | pinned
    move = xp.zeros_like(values)
    if table.bounded:  # Bertsekas's projected Newton step, then pins for what it carries outside
        held = held | xp.where(whole(gradient) > 0, values <= table.low, values >= table.high)
    for _ in range(_PINNING_ROUNDS if table.bounded else 1):
        move = _solve_arrow(xp, curvature, gradient, held, move, table.own)
        held = held | (move < low) | (move > high)
        move = xp.where(still, 0, xp.clip(move, low, high))
    gain = -(gradient * move).sum(axis=(-2, -1))
    length = (move * move * table.share[None]).sum(axis=(-2, -1))

    if scales is None:
        moved = values + units * move
    else:
        move = move / xp.maximum(xp.abs(move).max(axis=(-2, -1), keepdims=True) / _LONGEST, 1)
        moved = scales * xp.sinh(xp.arcsinh(values / scales) + move)
    moved = xp.where(move <= low, table.low, xp.where(move >= high, table.high, moved))
    stiffness = xp.abs(gain) / (length * local.assessment.information + np.finfo(values.dtype).tiny)
    distance = xp.sqrt(xp.abs(gain) + local.slack)
    return Step(moved_to(problem, local, moved, reach), distance, xp.sqrt(length), stiffness)


def log_scales(values: Any, typical: Any) -> Any:
    """The `scales` for logarithmic steps from `values`. A zero takes its `typical` size."""
    xp = namespace(values)
    return LINEAR_SHARE * xp.where(values == 0, typical, xp.abs(values))


def moved_to(problem: Problem, local: Local, values: Any, reach: Any) -> Point:
    """The point with these `values`, and the inner nodes following."""
    xp, (before, nodes), segments = namespace(local, values), local.point, problem.segments
    starts = values[..., segments.record, : nodes.shape[-1]]
    if not segments.chained:
        return Point(values, starts)
    reach = xp.broadcast_to(
        xp.asarray(reach, values.dtype)[..., None, None], (*before.shape[:-1], 1)
    )
    changes = follow(problem, local, xp.concatenate([values - before, reach], axis=-1)[..., None])
    return Point(values, xp.where(segments.joined[:, None], nodes + changes[..., 0], starts))


def follow(
    problem: Problem, local: Local, changes: Float[Any, "*batch records columns cases"]
) -> Float[Any, "*batch segments states cases"]:
    """How each node moves with some changes of its record's columns."""
    xp, states = namespace(local, changes), local.response.shape[-2]
    changes, joined = (
        changes[..., problem.segments.record, :, :],
        problem.segments.joined[:, None, None],
    )
    pushed = multiply(xp, local.response[..., states:], changes[..., states:, :])
    pushed = xp.where(joined, pushed, changes[..., :states, :])
    carried = xp.where(joined, local.response[..., :states], 0)

    def onward(before: Any, segment: tuple[Any, Any]) -> tuple[Any, Any]:
        node = multiply(xp, segment[0], before) + segment[1]
        return node, node

    items = xp.moveaxis(carried, -3, 0), xp.moveaxis(pushed, -3, 0)
    return xp.moveaxis(scan(xp, onward, xp.zeros_like(items[1][0]), items)[1], 0, -3)


def _eliminate_nodes(xp: Any, quadratic: Quadratic, joined: Any) -> tuple[Any, Any]:
    """For each segment, the quadratic of it and all after it in its record, and its `response`.

    A node s with quadratic M is tied by weights W to where the segment before arrives, a. Its best
    value is a - G (a, parameters, 1), with G = (M_ss + W)^-1 M_s. That leaves M - M_s' G, whose
    rows for a are written W G, since the difference would cancel under a weak penalty.
    """
    normal, arrival, weights = quadratic
    states, columns = arrival.shape[-2:]
    rest = xp.eye(columns, dtype=normal.dtype)[states:]
    rest = xp.broadcast_to(rest, (*arrival.shape[:-2], *rest.shape))
    change = xp.where(joined[:, None, None], xp.concatenate([arrival, rest], axis=-2), 0)

    def eliminate(later: Any, segment: tuple[Any, ...]) -> tuple[Any, tuple[Any, Any]]:
        normal, change, weights, diagonal = segment
        whole = normal + later
        top = whole[..., :states, :]
        gains = solve_positive(xp, top[..., :states] + diagonal, top)
        tied = weights * gains
        corner = whole[..., states:, states:] - multiply(
            xp, top[..., states:].mT, gains[..., states:]
        )
        left = xp.concatenate([tied, xp.concatenate([tied[..., states:].mT, corner], -1)], axis=-2)
        return multiply(xp, change.mT, multiply(xp, left, change)), (whole, gains)

    parts = normal, change, weights[..., None], _diagonal(xp, weights)
    items = tuple(xp.moveaxis(part, -3, 0) for part in parts)
    found = scan(xp, eliminate, xp.zeros_like(items[0][0]), items, reverse=True)[1]
    whole, gains = (xp.moveaxis(part, 0, -3) for part in found)
    return whole, arrival - multiply(xp, gains, change)


def _solve_arrow(
    xp: Any, curvature: Any, gradient: Any, held: Any, move: Any, own: tuple[bool, ...]
) -> Any:
    """The minimum of the records' quadratics, where the `held` entries keep their `move`."""
    move = xp.where(held, move, 0)
    right = xp.where(held, 0, -gradient - (curvature * move[..., None, :]).sum(axis=-1))[..., None]
    identity = xp.eye(len(own), dtype=move.dtype)
    matrix = xp.where(held[..., None] | held[..., None, :], identity, curvature)
    if move.shape[-2] == 1:
        return move + solve_positive(xp, matrix, right)[..., 0]
    order, count = np.argsort(np.logical_not(own), kind="stable"), sum(own)
    table = xp.concatenate([matrix[..., order], right], axis=-1)[..., order, :]
    gains = solve_positive(xp, table[..., :count, :count], table[..., :count, count:])
    border = (table[..., count:, count:] - multiply(xp, table[..., count:, :count], gains)).sum(-3)
    shared = solve_positive(xp, border[..., :-1], border[..., -1:])[..., None, :, :]
    shared = xp.broadcast_to(shared, (*gains.shape[:-2], *shared.shape[-2:]))
    local = gains[..., -1:] - multiply(xp, gains[..., :-1], shared)
    return move + xp.concatenate([local, shared], axis=-2)[..., np.argsort(order), 0]


def _diagonal(xp: Any, values: Float[Any, "*batch n"]) -> Float[Any, "*batch n n"]:
    return xp.where(np.eye(values.shape[-1], dtype=bool), values[..., None], 0)
