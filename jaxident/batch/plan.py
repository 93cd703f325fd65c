"""The quickest way to refine many records like a pilot that is still safe. Host level."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxident.batch.expansion import Expansion, expand
from jaxident.integrate.accuracy import TIGHTER, with_enough_steps
from jaxident.model import Status
from jaxident.numerics.backend import select
from jaxident.search.dictionary import Dictionary, draw_entries
from jaxident.search.search import Search
from jaxident.search.shared import CLEAR_SIGNAL, Mirrors
from jaxident.search.signal import signal_strength
from jaxident.search.starts import Starts
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import Settings, blank, descend, minimise
from jaxident.shooting.nodes import Smoother, design_smoother
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.rows import Pooling, design_pooling
from jaxident.shooting.segments import Segments, from_edges
from jaxident.shooting.solve import STEP_ERROR, WHITE, Optimum, Start, lay_out
from jaxident.shooting.step import LINEAR_SHARE, log_scales
from jaxident.shooting.task import Task

_EASY = 12  # iterations of single shooting, from starts well beyond the pilot's own
_NODES, _FEWEST_CELLS = 8, 3  # of a cell, and in a record
_LONGER = 4, 1.4  # from one cell size to the next: in strides, and then in steps
# A coarser problem must leave the estimates and their errors all but alone. Under multiple
# shooting the errors also vary with what is left of the gaps.
_SHIFT, _ERROR_CHANGE = STEP_ERROR / 10, (0.001, 0.03)
_LOOSEST, _RUNGS = 1e-4, 13  # of the solver's tolerances, and enough to reach it from the finest
# A trial's loss at a rival optimum that is L behind in the pilot's differs from L by about
# 2 sqrt(L). So no trial in 30,000 prefers one that is this far behind.
_ISOLATED = 64


class PilotSearch(eqx.Module):
    """What a trial needs to find its own global optimum.

    `curve` and `variance` are those of the pilot's fit, which is `isolated` if no other optimum
    came near it. `dictionary()` gives the starts for a trial that cannot rely on that.
    """

    dictionary: Callable[[], Dictionary]
    mirrors: Mirrors
    typical: Float[Any, "records unknowns"]
    curve: Float[Any, "segments outputs knots"]
    variance: Float[Any, " outputs"]
    isolated: Any


class BatchPlan(eqx.Module):
    """Valid for records with the pilot's `times` and similar signals.

    Trials are fitted as `problem`, on rows from `pooling` if there is one, and `whole` has every
    sample. `nearest` is the sample at each row, and `pilot` the pilot's optimum. Trials start
    there, or with a `smoother` for the nodes from a first estimate, or as the `search` finds. An
    `expansion` skips ahead.
    """

    times: Float[Any, " samples"]
    problem: Problem
    whole: Problem
    pooling: Pooling | None
    nearest: Any
    smoother: Smoother | None
    pilot: Point
    expansion: Expansion | None
    scales: Any
    search: PilotSearch | None
    firsts: tuple[int, ...] = eqx.field(static=True)
    # The pilot had a clear signal, so a record that has none is a blank.
    expects_signal: bool = eqx.field(static=True)
    # The pilot left white residuals, so a record that does not has found a false optimum.
    expects_fit: bool = eqx.field(static=True)


class Coarse(NamedTuple):
    """The pilot's optimum under a coarser `problem`. `params` are NaN if it was not found."""

    problem: Problem
    point: Point
    params: Float[np.ndarray, "*batch listed"]
    stderr: Float[np.ndarray, "*batch listed"]

    def agrees(self, params: Any, stderr: Any) -> Any:
        change = _ERROR_CHANGE[self.problem.segments.chained]
        same = np.abs(self.params - params) <= _SHIFT * stderr
        return (same & (np.abs(self.stderr - stderr) <= change * stderr)).all(axis=-1)


@np.errstate(all="ignore")
def plan_batch(
    task: Task, pilot: Optimum, first: Start | None, search: Search | None, *, pools: bool = True
) -> BatchPlan:
    """`first` is the pilot's first estimate, or `None` if trials get none. `search` is any that
    found the pilot's optimum. Finding how far samples can be pooled repays only a large batch.

    Single shooting is the quicker. It is taken if it converges on the pilot from well beyond its
    start, or if trials can search for themselves and the pilot's own fit needed no segments.
    """
    asked, single = task.refinement.shooting, not pilot.problem.segments.chained
    fits = pilot.status == Status.OK and bool(pilot.local.assessment.misfit < WHITE)
    searches = first is None and search is not None
    make = partial(_plan, task, pilot, first, fits=fits, pools=pools)
    if asked == "multiple" or (asked == "auto" and not (fits or single)):
        return make(chained=True)
    plan = make(chained=False)
    if asked == "auto" and not ((searches and single) or _is_easy(task, pilot, plan, first)):
        return make(chained=True)
    plan = dataclasses.replace(plan, expansion=expand(plan.problem, plan.pilot) if fits else None)
    return _searching(plan, task, pilot, search) if search and searches else plan


def _searching(plan: BatchPlan, task: Task, pilot: Optimum, search: Search) -> BatchPlan:
    problem, values = plan.problem, plan.pilot.values
    scales = log_scales(values, 1) if plan.scales is None else plan.scales

    @cache
    def dictionary() -> Dictionary:
        return Dictionary.of(problem, draw_entries([Starts(task, problem.rows)], values[None]))

    curve = problem.shoot(plan.pilot).outputs[:, 0]
    variance, mirrors = pilot.local.assessment.variance, Mirrors.of(pilot, search)
    isolated = np.bool_(search.lead > _ISOLATED and plan.expects_signal)
    found = PilotSearch(dictionary, mirrors, scales / LINEAR_SHARE, curve, variance, isolated)
    return dataclasses.replace(plan, search=found, scales=scales)


def for_tracing(plan: BatchPlan) -> BatchPlan:
    """With the dictionary made, and every number an array, so that no value compiles again."""
    if plan.search is not None:
        held = jax.tree_util.Partial(_itself, plan.search.dictionary())
        plan = dataclasses.replace(plan, search=dataclasses.replace(plan.search, dictionary=held))
    return jax.tree.map(np.asarray, plan)


def _itself(dictionary: Dictionary) -> Dictionary:
    return dictionary


def _plan(
    task: Task, pilot: Optimum, first: Start | None, *, chained: bool, fits: bool, pools: bool
) -> BatchPlan:
    fitted = pilot.status == Status.OK
    start = pilot.as_start if fitted or first is None else first
    whole, point, _ = lay_out(task, start, chained=chained)
    checked = pilot.problem.solver
    solver = dataclasses.replace(whole.solver, tolerance=checked.tolerance, widths=checked.widths)
    whole = whole.replace(solver=with_enough_steps(partial(whole.shoot_with, point), solver)[0])
    plan = BatchPlan(
        times=task.samples.times,
        problem=whole,
        whole=whole,
        pooling=None,
        nearest=np.arange(len(task.samples.times), dtype=np.int32),
        smoother=None,
        pilot=point,
        expansion=None,
        scales=pilot.scales,
        firsts=tuple(task.samples.firsts.tolist()),
        search=None,
        expects_signal=bool(signal_strength(pilot.problem, pilot.loss) > CLEAR_SIGNAL),
        expects_fit=fits,
    )
    plan = _coarsest(task, pilot, plan, pools) if fitted else plan
    if first is None:
        return plan
    nodes = plan.nearest[plan.problem.segments.node_rows]
    return dataclasses.replace(plan, smoother=design_smoother(task.model, task.samples, nodes))


def _between_nodes(task: Task, problem: Problem) -> Segments:
    """The samples in the segments of a `problem` on pooled rows."""
    samples, segments, begins = task.samples, problem.segments, problem.begins
    first, records = samples.firsts[segments.record], np.split(samples.times, samples.firsts[1:])
    for k in np.flatnonzero(segments.joined):
        first[k] += np.searchsorted(records[segments.record[k]], begins[k])
    return from_edges(first, np.append(first[1:], len(samples.times)), segments.record)


def _is_easy(task: Task, pilot: Optimum, plan: BatchPlan, first: Start | None) -> bool:
    """Whether the plan's single shooting returns from twice the first error, or else from four
    standard errors."""
    problem, best = plan.problem, pilot.point
    found, states = information(pilot.problem, pilot.local), best.nodes.shape[1]
    spread = covariance(found)[0]
    stderr = np.sqrt(np.diagonal(spread))
    if first is None or plan.smoother is None:
        moves = np.nan_to_num(4 * spread / stderr[:, None])[:, task.table.places(states)]
        moves = np.concatenate([(found.response @ moves[..., None])[..., 0], moves], axis=-1)
    else:
        starts = plan.smoother(task.samples.outputs)
        starts = starts if first.states is None else first.states[task.samples.firsts]
        moves = 2 * np.nan_to_num(np.hstack([starts, first.values[:, states:]]) - best.values)[None]
    values = np.clip(best.values + np.concatenate([moves, -moves]), task.table.low, task.table.high)
    begin = blank(problem, Point(values, values[..., :states]))
    ended = descend(problem, begin, Settings(_EASY * (1 if first else 2), scales=pilot.scales))
    distance = np.abs(listed(problem, ended.point.values - best.values))
    return bool(ended.converged.all() and (distance <= stderr).all())


def _coarsest(task: Task, pilot: Optimum, plan: BatchPlan, pools: bool) -> BatchPlan:
    """Pool the samples, and then loosen the solver, for as long as the pilot's fit stays put."""
    count, every = len(plan.times), plan
    poolable = pools and plan.whole.is_least_squares and (task.rows.counts == count).all()
    poolable = poolable and not task.model.changes
    exact, good, bad = None, _NODES, count / _FEWEST_CELLS + 1
    for longer in _LONGER if poolable else ():
        while (size := max(int(longer * good), 2 * _NODES)) < bad:
            exact = exact or _refit(plan.problem, plan.pilot, plan.scales)
            if np.isnan(exact.params).any():
                return plan
            coarser = _pooled(task, pilot, every, size)
            found = _refit(coarser.problem, coarser.pilot, plan.scales)
            if found.agrees(exact.params, exact.stderr):
                plan, good = dataclasses.replace(coarser, pilot=found.point), size
            else:
                bad = size
    found = _loosest(plan.problem, plan.pilot, plan.scales, exact)
    return dataclasses.replace(plan, problem=found.problem, pilot=found.point)


def _loosest(problem: Problem, point: Point, scales: Any, exact: Coarse | None = None) -> Coarse:
    """The fit near `point` at the loosest tolerance that agrees, as all tighter ones do, with
    `exact` or else with the problem's own. The tolerances are tried at once, as lanes."""
    ladder = problem.solver.tolerance * TIGHTER ** (np.arange(_RUNGS) / 2)
    ladder = ladder[: max(1, np.count_nonzero(ladder <= _LOOSEST))]

    def at(tolerance: Any) -> Problem:
        return problem.replace(solver=dataclasses.replace(problem.solver, tolerance=tolerance))

    starts = Point(*(np.repeat(part[None], len(ladder), axis=0) for part in point))
    found = _refit(at(ladder[:, None]), starts, scales)
    params, stderr = (exact.params, exact.stderr) if exact else (found.params[0], found.stderr[0])
    rung = int(np.cumprod(found.agrees(params, stderr)[1:]).sum())
    return Coarse(at(ladder[rung]), *select(found[1:], rung))


def _refit(problem: Problem, point: Point, scales: Any) -> Coarse:
    settings = Settings(_EASY * (5 if problem.segments.chained else 1), _SHIFT / 5, scales)
    found = minimise(problem, blank(problem, point), settings)
    spread = covariance(information(problem, found.best))[0]
    params = np.where(found.converged[..., None], listed(problem, found.point.values), np.nan)
    return Coarse(problem, found.point, params, np.sqrt(np.diagonal(spread, axis1=-2, axis2=-1)))


def _pooled(task: Task, pilot: Optimum, plan: BatchPlan, size: int) -> BatchPlan:
    whole, times = plan.whole, plan.times
    pooling = design_pooling(task.rows, np.ones(len(times)), size, _NODES)
    offsets = np.abs(times[pooling.index][:, None] - pooling.times[..., None]).argmin(axis=2)
    nearest = np.take_along_axis(pooling.index, offsets, axis=1).ravel()
    knots = whole.segments.rows.shape[1]
    length = max(-(-knots * _NODES // size), 2) if whole.segments.chained else None
    problem = task.problem(length, pooling(task.rows))
    segments, values, weights = problem.segments, plan.pilot.values, whole.gap_weights
    if len(weights) > 1:
        ends = whole.segments.rows[:, -1], nearest[segments.rows[:, -1]]
        weights = weights[np.searchsorted(*ends)]
    solver = dataclasses.replace(whole.solver, step_budget=whole.solver.step_budget + 2 * knots)
    problem = problem.replace(solver=solver, gap_weights=weights)
    nodes = pilot.states[nearest[segments.node_rows]]
    nodes[segments.firsts] = values[:, : nodes.shape[1]]
    whole = whole.replace(segments=_between_nodes(task, problem), gap_weights=weights)
    changes = {"problem": problem, "whole": whole, "pooling": pooling, "nearest": nearest}
    return dataclasses.replace(plan, **changes, pilot=Point(values, nodes))
