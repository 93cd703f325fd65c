"""One race of starts: a few Gauss–Newton steps on all, then on the better half, and so on.

This is successive halving (Jamieson & Talwalkar, AISTATS 2016). Early rounds are cheap and rough,
and later ones exact. No one kind of shooting suits every record, so there are three strategies.
"""

import dataclasses
import itertools
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.integrate.accuracy import rough_solver, sized
from jaxident.integrate.march import Path, Solver
from jaxident.numerics.backend import select
from jaxident.search.starts import Starts, Values
from jaxident.shooting.gauss_newton import (
    Outcome,
    Settings,
    blank,
    descend,
    minimise,
)
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.rows import Rows
from jaxident.shooting.solve import TRAVEL
from jaxident.shooting.step import LINEAR_SHARE
from jaxident.shooting.task import weighing_gaps

# "whole": single shooting. "growing": the same over a horizon that doubles, which lets a frequency
# settle before it is asked to hold its phase. "segments": multiple shooting, whose nodes stay near
# the data, so that oscillation and chaos have few false optima.
Strategy = Literal["whole", "growing", "segments"]
# "cheaper" is the explicit one, until the lanes prove stiff.
Stepper = Literal["explicit", "stiff", "cheaper"]


class _Round(NamedTuple):
    """So many `lanes` take so many `iterations`.

    The strategy that grows sees a `horizon` of each record, and that in segments weighs its gaps by
    `penalty_weight`. The solver has a `tolerance`, and `effort` times the usual step budget. Each
    output's variance counts as having a `variance_floor` of its spread besides: otherwise a lane
    gains most by fitting one output closely and giving up on the rest.
    """

    lanes: int
    iterations: int
    horizon: float
    penalty_weight: float
    tolerance: float
    effort: float
    variance_floor: float


LANES = 64
_ROUNDS = (
    _Round(LANES, 6, 1 / 8, 0.3, 1e-3, 1, 0.3),
    _Round(32, 6, 1 / 4, 1.0, 1e-3, 1, 0.03),
    _Round(16, 10, 1 / 2, 3.0, 1e-4, 2, 3e-3),
    _Round(8, 12, 1, 100.0, 1e-5, 2, 0),
    _Round(8, 50, 1, 1e3, 1e-5, 4, 0),
)
_COPIES = 4  # lanes at one optimum, which are enough to agree
DISTINCT = 0.1  # e-folds in some value, between lanes that have not met
_FIRST_DAMPING = 0.03
_SHORT_OF_STEPS = 0.4  # of its budget, which a lane presses against as it grows stiff
_COSTLIER = 4  # times its steps, which a lane may come to need within a round
_STIFF_COST = 4  # explicit steps that take as long as a stiff one


class _Field(NamedTuple):
    """The lanes that are still in the race."""

    point: Point
    scales: Values
    damping: Float[np.ndarray, " lanes"]


class _Run(NamedTuple):
    """The end of a round, with the problem as its iterations saw it."""

    field: _Field
    problem: Problem
    outcome: Outcome
    work: float


class Candidates(NamedTuple):
    """Those that ran to the end, the best first.

    `unexplained` is the share of its variance that the worst output has left. `exhausted` marks
    those that had too few steps, `unbroken` those that ran in one piece, and `stiff` those that
    ended with that stepper.
    """

    loss: Float[np.ndarray, " lanes"]
    values: Values
    scales: Values
    states: Float[np.ndarray, "lanes rows states"]
    misfit: Float[np.ndarray, " lanes"]
    unexplained: Float[np.ndarray, " lanes"]
    exhausted: Bool[np.ndarray, " lanes"]
    unbroken: Bool[np.ndarray, " lanes"]
    stiff: Bool[np.ndarray, " lanes"]


@np.errstate(all="ignore")
def race(
    starts: Starts, values: Values, sizes: Values, strategy: Strategy, stepper: Stepper, lanes: int
) -> tuple[Candidates, float]:
    """There may be more `values` than `lanes`: those that give a trajectory at all go first.

    Also returns the work: how many numbers the solver carried over a step, in all.
    """
    whole, point = _line_up(starts, values, strategy)
    field = _Field(point, LINEAR_SHARE * sizes, np.full(len(values), _FIRST_DAMPING))
    fewest = min(lanes, _COPIES)
    rounds = [each._replace(lanes=max(each.lanes * lanes // LANES, fewest)) for each in _ROUNDS]
    work = 0.0
    for round_, following in itertools.pairwise(rounds):
        problem = whole
        if strategy == "growing":
            rows = _leading(whole.rows, round_.horizon, fewest=2 * values.shape[-1])
            problem = starts.task.problem(None, rows)
        field, problem, outcome, spent = _round(field, problem, whole, round_, stepper)
        work, stepper = work + spent, "stiff" if problem.solver.stiff else stepper
        loss = np.where(starts.too_fast(field.point.values), np.inf, outcome.best.assessment.loss)
        loss += _handicap(problem, field.point)
        order = _ranking(loss, field, whole.rows.counts.sum())
        field = select(field, order[: following.lanes])

    field, problem, outcome, spent = _round(field, whole, whole, rounds[-1], stepper, final=True)
    path, assessment = problem.shoot(field.point), outcome.best.assessment
    # Open gaps flatter a fit, and cost far more when they are closed.
    loss = assessment.loss + np.where(outcome.converged, 0, 10 * assessment.penalty)
    loss += _handicap(problem, field.point)
    found = Candidates(
        loss=np.where(starts.too_fast(field.point.values), np.inf, loss),
        values=field.point.values,
        scales=field.scales,
        states=problem.segments.by_lane_and_row(path.states),
        misfit=assessment.misfit,
        unexplained=(assessment.variance / problem.spreads).max(axis=-1),
        exhausted=(path.steps >= problem.solver.step_budget).any(axis=1),
        unbroken=np.full(len(field.scales), not problem.segments.chained),
        stiff=np.full(len(field.scales), problem.solver.stiff),
    )
    return select(found, np.argsort(found.loss)), work + spent


def affordable_lanes(starts: Starts, work: float) -> int:
    """How many starts a race may have, a power of two, if it is to take no more than that `work`.

    A start is solved about 18 times, with a step for each row and 50 more for each record.
    """
    task = starts.task
    steps = len(starts.rows.times) + 50 * len(task.origins)
    each = 18 * steps * len(task.model.states) * (1 + len(task.table.own))
    return int(np.clip(2 ** np.floor(np.log2(work / each)), 2, LANES))


def _round(
    field: _Field,
    problem: Problem,
    whole: Problem,
    round_: _Round,
    stepper: Stepper,
    *,
    final: bool = False,
) -> _Run:
    """The iterations stop a tenth of a standard error short, since the winner is refined later.

    The scale of each value's steps then follows the value, by at most a factor of 5.
    """
    rest = problem.rows.rest + round_.variance_floor * problem.rows.counts * problem.spreads
    problem = problem.replace(rows=problem.rows._replace(rest=rest))
    solver = _solver(problem, whole, round_, stiff=stepper == "stiff")
    path = problem.shoot_with(field.point, solver)
    if stepper == "cheaper":
        solver, path = _cheaper_stepper(problem, field.point, solver, path)
    trouble = 2 * _is_lost(path) + (path.steps >= solver.step_budget).any(axis=1)
    field, path = select((field, path), np.argsort(trouble, kind="stable")[: round_.lanes])
    if not final:  # a step that makes a lane far costlier is seldom a good one, and all wait for it
        own = _COSTLIER * path.steps.max(axis=1, keepdims=True) + solver.step_budget / 8
        solver = dataclasses.replace(solver, step_budget=np.minimum(own, solver.step_budget))
    problem = weighing_gaps(problem.replace(solver=sized(solver, path)), path.states)

    begin = blank(problem, field.point, round_.penalty_weight, field.damping)
    solve = minimise if final else descend
    low, scales = problem.table.low, field.scales
    if not final:  # in pure logarithms, a positive value is not thrown onto its bound at once
        scales = np.where(low > 0, np.minimum(low, scales), scales)
    outcome = solve(problem, begin, Settings(round_.iterations, 0.1, scales))
    point, before = outcome.point, field.scales
    scales = np.clip(LINEAR_SHARE * np.abs(point.values), before / 5, before * 5)
    steps = (path.steps + path.states.shape[-1]).sum(axis=1) @ outcome.iterations
    work = float(steps) * path.end[0, 0].size * (_STIFF_COST if solver.stiff else 1)
    field = _Field(point, scales, np.minimum(outcome.damping, _FIRST_DAMPING))
    return _Run(field, problem, outcome, work)


def _is_lost(path: Path) -> Bool[np.ndarray, " lanes"]:
    return ~np.isfinite(path.outputs[:, :, 0].sum(axis=(1, 2, 3)))


def _cheaper_stepper(
    problem: Problem, point: Point, solver: Solver, path: Path
) -> tuple[Solver, Path]:
    """The stiff one must be compiled, so it is tried only once most lanes are short of steps.

    Their budget holds the explicit count down, so half as many steps already show stiffness.
    """
    alive = ~_is_lost(path)

    def usual_steps(path: Path) -> float:
        return float(np.median(path.steps[alive].max(axis=1))) if alive.any() else 0.0

    if usual_steps(path) < _SHORT_OF_STEPS * solver.step_budget:
        return solver, path
    other = problem.shoot_with(point, stiff := dataclasses.replace(solver, stiff=True))
    return (stiff, other) if 2 * usual_steps(other) < usual_steps(path) else (solver, path)


def _handicap(problem: Problem, point: Point) -> Float[np.ndarray, " lanes"] | float:
    """A lane loses all that it could gain where its noise formula has `collapsed`."""
    if not problem.model.deviations.formulas:
        return 0.0
    return -np.log(np.finfo(float).tiny) * problem.collapsed(problem.shoot(point)).sum((1, 2, 3))


def _ranking(loss: Float[np.ndarray, " lanes"], field: _Field, samples: float) -> np.ndarray:
    """Best first. Lanes that have met at one optimum must not crowd out those near another, so
    beyond a few copies each ranks as if it left three times the variance."""
    places = (field.point.values / np.median(field.scales, axis=0)).reshape(len(loss), -1)
    places = np.arcsinh(places[:, :: -(-places.shape[1] // 256)])  # enough to compare
    met = np.abs(places[:, None] - places[None]).max(axis=-1) < DISTINCT
    surplus = (met & (loss[None] < loss[:, None])).sum(axis=1) >= _COPIES
    return np.argsort(loss + surplus * samples * np.log(3) / 2)


def _line_up(starts: Starts, values: Values, strategy: Strategy) -> tuple[Problem, Point]:
    """Inner nodes begin where the data show them, and otherwise at their record's start.

    There are at least 8 segments, of at least 4 rows.
    """
    task, rows, length = starts.task, starts.rows, None
    if strategy == "segments":
        count = max(starts.travel * len(task.origins) / TRAVEL, 8)
        length = max(round(len(rows.times) / count), 4)
    problem = task.problem(length, rows)
    segments = problem.segments
    nodes = values[:, segments.record, : len(task.model.states)]
    if segments.chained:
        shown = starts.as_states(starts.smoothed(segments.node_rows), values[:, segments.record])
        nodes = np.where(np.isnan(shown) | ~segments.joined[:, None], nodes, shown)
    return problem, Point(values, nodes)


def _solver(problem: Problem, whole: Problem, round_: _Round, *, stiff: bool) -> Solver:
    """The usual step budget is 2 for each row, and 200 more for a whole record."""
    knots = problem.segments.rows.shape[1]
    share = knots * len(whole.origins) / len(whole.rows.times)
    step_budget = round_.effort * (2 * knots + 200 * share**0.5)
    solver = rough_solver(problem.model, stiff=stiff)
    return dataclasses.replace(solver, step_budget=step_budget, tolerance=round_.tolerance)


def _leading(rows: Rows, share: float, fewest: int) -> Rows:
    """The first `share` of each record's rows."""
    record, firsts = np.cumsum(rows.starts) - 1, np.flatnonzero(rows.starts)
    number, sizes = np.arange(len(record)) - firsts[record], np.bincount(record)[record]
    kept = number < np.maximum(share * sizes, fewest / len(firsts))
    part = (rows.weights[kept] > 0).sum(axis=0) / np.maximum((rows.weights > 0).sum(axis=0), 1)
    columns = rows.times[kept], rows.starts[kept], rows.values[kept], rows.weights[kept]
    sides = None if rows.sides is None else rows.sides[kept]
    return Rows(*columns, rows.rest * part, rows.counts * part, sides)
