"""The quickest way to refine many records like a pilot that is still safe. Host level."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxident.estimators.shooting.covariance import covariance, information, listed
from jaxident.estimators.shooting.gauss_newton import Settings, blank, descend, minimise
from jaxident.estimators.shooting.nodes import Smoother, design_smoother
from jaxident.estimators.shooting.problem import Point, Problem
from jaxident.estimators.shooting.rows import Pooling, design_pooling
from jaxident.estimators.shooting.segments import Segments, from_edges
from jaxident.estimators.shooting.solve import STEP_ERROR, WHITE, Optimum, Start, prepare
from jaxident.estimators.shooting.task import Task
from jaxident.integrate.accuracy import TIGHTER, fuelled
from jaxident.model import Status

_EASY = 12  # iterations of single shooting, from starts well beyond the pilot's own
_NODES, _FEWEST_CELLS, _LONGER = 8, 3, 1.4  # of a cell, in a record, and from one try to the next
# A coarser problem must leave the estimates and their errors all but alone. Under multiple
# shooting the errors also vary with what is left of the gaps.
_SHIFT, _ERROR_CHANGE = STEP_ERROR / 10, (0.001, 0.03)
_LOOSEST = 1e-4


class Plan(eqx.Module):
    """Valid for records with the pilot's `times` and similar signals.

    Trials are fitted as `problem`, on rows from `pooling` if there is one, and `whole` has every
    sample. `nearest` is the sample at each row, and `pilot` the pilot's optimum.
    """

    times: Float[Any, " samples"]
    problem: Problem
    whole: Problem
    pooling: Pooling | None
    nearest: Any
    smoother: Smoother | None
    pilot: Point
    scales: Any
    firsts: tuple[int, ...] = eqx.field(static=True)
    # The pilot left white residuals, so a record that does not has found a false optimum.
    expects_fit: bool = eqx.field(static=True)


@np.errstate(all="ignore")
def plan_batch(task: Task, pilot: Optimum, first: Start | None) -> Plan:
    """`first` is the pilot's first estimate, or `None` if trials start from its optimum."""
    fitted, asked = pilot.status == Status.OK, task.refinement.shooting
    fits = fitted and bool(pilot.local.assessment.misfit < WHITE)
    chained = asked == "multiple" or (
        asked == "auto" and not (fits and _is_easy(task, pilot, first))
    )
    whole, point, _ = prepare(
        task, pilot.as_start if fitted or first is None else first, chained=chained
    )
    checked = pilot.problem.solver
    solver = dataclasses.replace(whole.solver, tolerance=checked.tolerance, widths=checked.widths)
    whole = whole.replace(solver=fuelled(partial(whole.shoot_with, point), solver)[0])
    plan = Plan(
        times=task.samples.times,
        problem=whole,
        whole=whole,
        pooling=None,
        nearest=np.arange(len(task.samples.times), dtype=np.int32),
        smoother=None,
        pilot=point,
        scales=pilot.scales,
        firsts=tuple(task.samples.firsts.tolist()),
        expects_fit=fits,
    )
    plan = _coarsest(task, pilot, plan) if fitted else plan
    if first is None:
        return plan
    nodes = plan.nearest[plan.problem.segments.node_rows]
    return dataclasses.replace(plan, smoother=design_smoother(task.model, task.samples, nodes))


def _between_nodes(task: Task, problem: Problem) -> Segments:
    """The samples in the segments of a `problem` on pooled rows."""
    samples, segments = task.samples, problem.segments
    edges = np.append(samples.firsts, len(samples.times))
    first = np.array(
        [
            edges[record]
            + joined * np.searchsorted(samples.times[edges[record] : edges[record + 1]], t)
            for record, joined, t in zip(
                segments.record, segments.joined, problem.begins, strict=True
            )
        ]
    )
    return from_edges(first, np.append(first[1:], edges[-1]), segments.record)


def _is_easy(task: Task, pilot: Optimum, first: Start | None) -> bool:
    """Whether single shooting returns from twice the first error, or four standard errors."""
    problem, best, _ = prepare(task, Start(pilot.point.values), chained=False)
    spread, states = (
        covariance(found := information(pilot.problem, pilot.local))[0],
        best.nodes.shape[1],
    )
    stderr = np.sqrt(np.diagonal(spread))
    if first is None:
        moves = np.nan_to_num(4 * spread / stderr[:, None])[:, task.table.places(states)]
        moves = np.concatenate([(found.response @ moves[..., None])[..., 0], moves], axis=-1)
    else:
        moves = 2 * (prepare(task, first, chained=False)[1].values - best.values)[None]
    values = np.clip(best.values + np.concatenate([moves, -moves]), task.table.low, task.table.high)
    begin = blank(problem, Point(values, values[..., :states]))
    ended = descend(problem, begin, Settings(_EASY * (1 if first else 2), scales=pilot.scales))
    distance = np.abs(listed(problem, ended.point.values - best.values))
    return bool(ended.converged.all() and (distance <= stderr).all())


def _coarsest(task: Task, pilot: Optimum, plan: Plan) -> Plan:
    """Pool the samples, and then loosen the solver, for as long as the pilot's fit stays put."""
    plan, params, stderr = _refitted(plan)

    def checked(candidate: Plan) -> Plan | None:
        candidate, moved, errors = _refitted(candidate)
        change = _ERROR_CHANGE[candidate.problem.segments.chained] * stderr
        same = (np.abs(moved - params) <= _SHIFT * stderr) & (np.abs(errors - stderr) <= change)
        return candidate if same.all() else None

    count, size, every = len(plan.times), 2 * _NODES, plan
    poolable = plan.whole.degrees is None and (task.rows.counts == count).all()
    while (
        poolable
        and size * _FEWEST_CELLS <= count
        and (coarser := checked(_pooled(task, pilot, every, size)))
    ):
        plan, size = coarser, int(_LONGER * size)
    while (tolerance := plan.problem.solver.tolerance * TIGHTER**0.5) <= _LOOSEST:
        looser = eqx.tree_at(lambda plan: plan.problem.solver.tolerance, plan, tolerance)
        if not (coarser := checked(looser)):
            break
        plan = coarser
    return plan


def _refitted(plan: Plan) -> tuple[Plan, np.ndarray, np.ndarray]:
    """The plan with its own optimum as the pilot's, and the parameters there with their errors."""
    problem = plan.problem
    found = minimise(problem, blank(problem, plan.pilot), Settings(60, _SHIFT / 5, plan.scales))
    stderr = np.sqrt(np.diagonal(covariance(information(problem, found.best))[0]))
    params = np.where(found.converged, listed(problem, found.point.values), np.nan)
    return dataclasses.replace(plan, pilot=found.point), params, stderr


def _pooled(task: Task, pilot: Optimum, plan: Plan, size: int) -> Plan:
    whole, times = plan.whole, plan.times
    pooling = design_pooling(task.rows, np.ones(len(times)), size, _NODES)
    offsets = np.abs(times[pooling.index][:, None] - pooling.times[..., None]).argmin(axis=2)
    nearest, knots = (
        np.take_along_axis(pooling.index, offsets, axis=1).ravel(),
        whole.segments.rows.shape[1],
    )
    length = max(-(-knots * _NODES // size), 2) if whole.segments.chained else None
    problem = task.problem(length, pooling(task.rows))
    segments, values, weights = problem.segments, plan.pilot.values, whole.gap_weights
    if len(weights) > 1:
        weights = weights[
            np.searchsorted(whole.segments.rows[:, -1], nearest[segments.rows[:, -1]])
        ]
    solver = dataclasses.replace(whole.solver, fuel=whole.solver.fuel + 2 * knots)
    problem = problem.replace(solver=solver, gap_weights=weights)
    nodes = pilot.states[nearest[segments.node_rows]]
    nodes[segments.firsts] = values[:, : nodes.shape[1]]
    whole = whole.replace(segments=_between_nodes(task, problem), gap_weights=weights)
    changes = {"problem": problem, "whole": whole, "pooling": pooling, "nearest": nearest}
    return dataclasses.replace(plan, **changes, pilot=Point(values, nodes))
