"""One race of starts: a few Gauss–Newton steps on all, then on the better half, and so on.

This is successive halving (Jamieson & Talwalkar, AISTATS 2016). No one kind of shooting suits every
record, so there are three strategies.
"""

import dataclasses
import itertools
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.integrate.accuracy import rough_solver, sized
from jaxident.integrate.march import Solver
from jaxident.search.starts import Starts, Values
from jaxident.shooting.gauss_newton import (
    Outcome,
    Settings,
    blank,
    descend,
    minimise,
    select,
)
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.rows import Rows
from jaxident.shooting.solve import TRAVEL
from jaxident.shooting.task import weighing_gaps

# "whole": single shooting. "growing": the same over a horizon that doubles, which lets a frequency
# settle before it is asked to hold its phase. "segments": multiple shooting, whose nodes stay near
# the data, so that oscillation and chaos have few false optima.
Strategy = Literal["whole", "growing", "segments"]


class _Stage(NamedTuple):
    lanes: int
    iterations: int
    horizon: float  # of the strategy that grows
    penalty_weight: float  # of the strategy in segments
    tolerance: float  # of the solver
    step_budget: float
    # The share of its spread that each output's variance counts as having besides. Otherwise a
    # lane gains most by fitting one output closely and giving up on the rest.
    variance_floor: float


LANES = 64
_STAGES = (
    _Stage(LANES, 6, 1 / 8, 0.3, 1e-3, 1, 0.3),
    _Stage(32, 6, 1 / 4, 1.0, 1e-3, 1, 0.03),
    _Stage(16, 10, 1 / 2, 3.0, 1e-4, 2, 3e-3),
    _Stage(8, 12, 1, 100.0, 1e-5, 2, 0),
    _Stage(8, 50, 1, 1e3, 1e-5, 4, 0),
)
_TOLERANCE = 0.1  # standard errors: the winner is refined afterwards
_FIRST_DAMPING = 0.03
# Steps turn from logarithmic to linear at this share of a value, so a sign can change. Between
# stages that scale follows the value, by at most this factor.
LINEAR_SHARE, _RESCALING = 0.2, 5.0
# A lane's step budget is this many steps for each row, and this many more for a whole record.
_STEPS_A_ROW, _LEAST_STEPS = 2, 200
DISTINCT = 0.1  # e-folds in some value, between lanes that have not met
# Beyond so many lanes at one place, each ranks as if it left this many times the variance.
_COPIES, _CROWDING, _MOST_COMPARED = 4, 3.0, 256
_FEWEST_SEGMENTS, _FEWEST_ROWS = 8, 4


class _Field(NamedTuple):
    """The lanes that are still in the race."""

    point: Point
    scales: Values
    damping: Float[np.ndarray, " lanes"]


class Candidates(NamedTuple):
    """Those that ran to the end, the best first.

    `unexplained` is the share of its variance that the worst output has left. `exhausted` marks
    those that had too few steps, and `unbroken` those that ran in one piece.
    """

    loss: Float[np.ndarray, " lanes"]
    values: Values
    scales: Values
    states: Float[np.ndarray, "lanes rows states"]
    misfit: Float[np.ndarray, " lanes"]
    unexplained: Float[np.ndarray, " lanes"]
    exhausted: Bool[np.ndarray, " lanes"]
    unbroken: Bool[np.ndarray, " lanes"]


@np.errstate(all="ignore")
def race(
    starts: Starts, values: Values, sizes: Values, strategy: Strategy, stiff: bool
) -> Candidates:
    """There may be more `values` than lanes: those that give a trajectory at all go first."""
    whole, point = _line_up(starts, values, strategy)
    field = _Field(point, LINEAR_SHARE * sizes, np.full(len(values), _FIRST_DAMPING))
    for stage, following in itertools.pairwise(_STAGES):
        problem = whole
        if strategy == "growing":
            rows = _leading(whole.rows, stage.horizon, fewest=2 * values.shape[-1])
            problem = starts.task.problem(None, rows)
        field, _, outcome = _round(field, problem, stage, _solver(problem, whole, stage, stiff))
        order = _ranking(outcome.best.assessment.loss, field, whole.rows.counts.sum())
        field = select(field, order[: following.lanes])

    last = _STAGES[-1]
    field, problem, outcome = _round(field, whole, last, _solver(whole, whole, last, stiff))
    path, assessment = problem.shoot(field.point), outcome.best.assessment
    found = Candidates(
        # Open gaps flatter a fit, and cost far more when they are closed.
        loss=assessment.loss + np.where(outcome.converged, 0, 10 * assessment.penalty),
        values=field.point.values,
        scales=field.scales,
        states=np.moveaxis(path.states, -1, 2)[:, problem.segments.inside],
        misfit=assessment.misfit,
        unexplained=(assessment.variance / problem.spreads).max(axis=-1),
        exhausted=(path.steps >= problem.solver.step_budget).any(axis=1),
        unbroken=np.full(len(field.scales), not problem.segments.chained),
    )
    return select(found, np.argsort(found.loss))


def _round(
    field: _Field, problem: Problem, stage: _Stage, solver: Solver
) -> tuple[_Field, Problem, Outcome]:
    """One stage's iterations, and the problem as they saw it."""
    rest = problem.rows.rest + stage.variance_floor * problem.rows.counts * problem.spreads
    problem = problem.replace(rows=problem.rows._replace(rest=rest))
    path = problem.shoot_with(field.point, solver)
    lost = ~np.isfinite(path.outputs[:, :, 0].sum(axis=(1, 2, 3)))
    field, path = select((field, path), np.argsort(lost, kind="stable")[: stage.lanes])
    problem = weighing_gaps(problem.replace(solver=sized(solver, path)), path.states)

    begin = blank(problem, field.point, stage.penalty_weight, field.damping)
    solve = minimise if stage is _STAGES[-1] else descend
    outcome = solve(problem, begin, Settings(stage.iterations, _TOLERANCE, field.scales))
    point, before = outcome.point, field.scales
    scales = np.clip(LINEAR_SHARE * np.abs(point.values), before / _RESCALING, before * _RESCALING)
    return _Field(point, scales, np.minimum(outcome.damping, _FIRST_DAMPING)), problem, outcome


def _ranking(loss: Float[np.ndarray, " lanes"], field: _Field, samples: float) -> np.ndarray:
    """Best first. Lanes that have met at one optimum must not crowd out those near another."""
    places = (field.point.values / np.median(field.scales, axis=0)).reshape(len(loss), -1)
    places = np.arcsinh(places[:, :: -(-places.shape[1] // _MOST_COMPARED)])
    met = np.abs(places[:, None] - places[None]).max(axis=-1) < DISTINCT
    surplus = (met & (loss[None] < loss[:, None])).sum(axis=1) >= _COPIES
    return np.argsort(loss + surplus * samples * np.log(_CROWDING) / 2)


def _line_up(starts: Starts, values: Values, strategy: Strategy) -> tuple[Problem, Point]:
    """Inner nodes begin where the data show them, and otherwise at their record's start."""
    task, rows, length = starts.task, starts.rows, None
    if strategy == "segments":
        count = max(starts.travel * len(task.origins) / TRAVEL, _FEWEST_SEGMENTS)
        length = max(round(len(rows.times) / count), _FEWEST_ROWS)
    problem = task.problem(length, rows)
    segments = problem.segments
    nodes = values[:, segments.record, : len(task.model.states)]
    if segments.chained:
        shown = starts.as_states(starts.smoothed(segments.node_rows), values[:, segments.record])
        nodes = np.where(np.isnan(shown) | ~segments.joined[:, None], nodes, shown)
    return problem, Point(values, nodes)


def _solver(problem: Problem, whole: Problem, stage: _Stage, stiff: bool) -> Solver:
    knots = problem.segments.rows.shape[1]
    share = knots * len(whole.origins) / len(whole.rows.times)
    step_budget = stage.step_budget * (_STEPS_A_ROW * knots + _LEAST_STEPS * share**0.5)
    solver = rough_solver(problem.model, stiff=stiff)
    return dataclasses.replace(solver, step_budget=step_budget, tolerance=stage.tolerance)


def _leading(rows: Rows, share: float, fewest: int) -> Rows:
    """The first `share` of each record's rows."""
    record, firsts = np.cumsum(rows.starts) - 1, np.flatnonzero(rows.starts)
    number, sizes = np.arange(len(record)) - firsts[record], np.bincount(record)[record]
    kept = number < np.maximum(share * sizes, fewest / len(firsts))
    part = (rows.weights[kept] > 0).sum(axis=0) / np.maximum((rows.weights > 0).sum(axis=0), 1)
    columns = rows.times[kept], rows.starts[kept], rows.values[kept], rows.weights[kept]
    return Rows(*columns, rows.rest * part, rows.counts * part)
