"""One race of starts: a few Gauss–Newton steps on all, then on the better half, and so on.

This is successive halving (Jamieson & Talwalkar, AISTATS 2016). No one kind of shooting suits every
record, so there are three courses.
"""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.estimators.shooting.gauss_newton import Settings, blank, descend, minimise, select
from jaxident.estimators.shooting.problem import Point
from jaxident.estimators.shooting.rows import Rows
from jaxident.estimators.shooting.task import weighing_gaps
from jaxident.integrate.accuracy import rough_solver, sized
from jaxident.search.starts import Starts, Values

# "whole": single shooting. "growing": the same over a horizon that doubles, which lets a frequency
# settle before it is asked to hold its phase. "segments": multiple shooting, whose nodes stay near
# the data, so that oscillation and chaos have few false optima.
Course = Literal["whole", "growing", "segments"]

LANES = 64
# The lanes that run each stage, and their iterations.
_STAGES = ((64, 5), (32, 5), (16, 8), (8, 12), (8, 60))
_HORIZONS = (1 / 8, 1 / 4, 1 / 2, 1, 1)
_PENALTY_WEIGHTS = (0.3, 1.0, 3.0, 100.0, 1e3)
_TOLERANCES = (1e-3, 1e-3, 1e-4, 1e-5, 1e-6)
_FIRST_DAMPING = 0.03
# Steps turn from logarithmic to linear at this share of a value, so a sign can change.
LINEAR_SHARE = 0.2
# A lane may take this many steps for each row, and this many more.
_FUEL, _LEAST_FUEL = 3, 200
_FEWEST_SEGMENTS, _FEWEST_ROWS = 8, 4


class Finishers(NamedTuple):
    """Those that ran to the end. `starved` marks those with too few steps."""

    loss: Float[np.ndarray, " lanes"]
    values: Values
    scales: Values
    states: Float[np.ndarray, "lanes rows states"]
    misfit: Float[np.ndarray, " lanes"]
    converged: Bool[np.ndarray, " lanes"]
    starved: Bool[np.ndarray, " lanes"]


@np.errstate(all="ignore")
def race(starts: Starts, values: Values, sizes: Values, course: Course, stiff: bool) -> Finishers:
    task, rows, states = starts.task, starts.rows, len(starts.task.model.states)
    length = None
    if course == "segments":
        count = max(starts.travel * len(task.origins) / 1.5, _FEWEST_SEGMENTS)
        length = max(round(len(rows.times) / count), _FEWEST_ROWS)
    whole = task.problem(length, rows)
    segments, own = whole.segments, np.array(task.table.own)
    nodes = values[:, segments.record, :states]
    if segments.chained:
        shown = starts.as_states(starts.smoothed(segments.node_rows), values[:, segments.record])
        nodes = np.where(np.isnan(shown) | ~segments.joined[:, None], nodes, shown)
    point, scales = Point(values, nodes), LINEAR_SHARE * sizes
    scales[..., :states] = np.maximum(
        scales[..., :states], np.abs(values[..., :states]) * LINEAR_SHARE
    )
    damping, loss = np.full(len(values), _FIRST_DAMPING), None
    solver = rough_solver(task.model, stiff=stiff)

    for stage, (lanes, iterations) in enumerate(_STAGES):
        last, problem = stage == len(_STAGES) - 1, whole
        if course == "growing":
            problem = task.problem(None, _leading(rows, _HORIZONS[stage], 2 * values.shape[-1]))
        if loss is not None:
            point, scales, damping = select((point, scales, damping), np.argsort(loss)[:lanes])
        knots = problem.segments.rows.shape[1]
        fuel = (
            _FUEL * knots + _LEAST_FUEL * (knots / whole.rows.times.size * len(task.origins)) ** 0.5
        ) * (1 + stage // 2)
        solver = dataclasses.replace(
            rough_solver(task.model, stiff=stiff), fuel=fuel, tolerance=_TOLERANCES[stage]
        )
        path = problem.shoot_with(point, solver)
        if loss is None:  # of the draws, those that give a trajectory at all
            lost = ~np.isfinite(path.outputs[:, :, 0].sum(axis=(1, 2, 3)))
            point, scales, damping, path = select(
                (point, scales, damping, path), np.argsort(lost, kind="stable")[:lanes]
            )
        problem = weighing_gaps(problem.replace(solver=sized(solver, path)), path.states)
        begin = blank(problem, point, _PENALTY_WEIGHTS[stage], damping)
        outcome = (minimise if last else descend)(
            problem, begin, Settings(iterations, 0.03, scales)
        )
        point, loss = outcome.point, outcome.best.assessment.loss
        damping = np.minimum(outcome.damping, _FIRST_DAMPING)
        magnitudes = np.abs(point.values)
        magnitudes = np.where(own, magnitudes, magnitudes[:, :1]) * LINEAR_SHARE
        scales = np.clip(magnitudes, scales / 5, scales * 5) if not last else scales

    path, assessment = problem.shoot(point), outcome.best.assessment
    # Open gaps flatter a fit, so such a lane counts for what it would lose with them closed.
    loss = loss + np.where(outcome.converged, 0, 10 * assessment.penalty)
    trajectories = np.moveaxis(path.states, -1, 2)[:, problem.segments.inside]
    starved = (path.steps >= solver.fuel).any(axis=1)
    found = Finishers(
        loss, point.values, scales, trajectories, assessment.misfit, outcome.converged, starved
    )
    return select(found, np.argsort(loss))


def _leading(rows: Rows, share: float, fewest: int) -> Rows:
    """The first `share` of each record's rows."""
    record, firsts = np.cumsum(rows.starts) - 1, np.flatnonzero(rows.starts)
    number, sizes = np.arange(len(record)) - firsts[record], np.bincount(record)[record]
    kept = number < np.maximum(share * sizes, fewest / len(firsts))
    part = (rows.weights[kept] > 0).sum(axis=0) / np.maximum((rows.weights > 0).sum(axis=0), 1)
    return Rows(*(column[kept] for column in rows[:4]), rows.rest * part, rows.counts * part)
