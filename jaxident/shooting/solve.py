"""From starting values to the nearest optimum: choosing segments and accuracy. Host level."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident import deadline
from jaxident.integrate.accuracy import calibrate, coarser, finer
from jaxident.integrate.march import Path, Solver
from jaxident.model import Status
from jaxident.numerics.compilation import on_host
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import (
    CLOSED,
    NEAR,
    Outcome,
    Settings,
    blank,
    inflation,
    is_short,
    minimise,
)
from jaxident.shooting.nodes import design_smoother
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.step import Local, Step, evaluate, step_from
from jaxident.shooting.task import Task, weighing_gaps

STEP_ERROR = 0.2  # standard errors: the most that a finer solver may move an estimate
MOST_SOLVERS = 10  # each finer than the last
# A segment spans about a quarter of a period, in which a state travels this many of its standard
# deviations. There are enough for a poor start to follow the data, and for the lanes to be used.
TRAVEL, _FEWEST_SEGMENTS, _MOST_SEGMENTS = 1.5, 16, 2000
_GROWTH = 30  # of an error along a segment, beyond which there are more all the same
_PROBES = 256
_UNDERWEIGHT = 1e3  # the factor on a gap's weight that a state 30 times too large causes
WHITE = 1.5  # a misfit that white residuals do not reach
_FALSE_OPTIMUM = 0.1  # in log-likelihood for each sample


class Start(NamedTuple):
    """`values` is as in a `ParameterTable`, with NaN for a start that the data should give.

    `states` is a guess at the trajectory, and `scales` asks for logarithmic steps. `widths` keeps
    jumps as sharp as they were, since wider rounding may move one past a sample. `stiff` begins
    with that stepper.
    """

    values: Float[np.ndarray, "records unknowns"]
    states: Float[np.ndarray, "samples states"] | None = None
    scales: Float[np.ndarray, "records unknowns"] | None = None
    widths: Float[np.ndarray, "1 jumps"] | None = None
    stiff: bool = False


class Optimum(NamedTuple):
    """`local` and `path` are of the last point evaluated, and `point` lies a short step beyond.

    `step_error` is how many standard errors the solver's last refinement moved it. The optima of a
    batch have a leading axis.
    """

    problem: Problem
    point: Point
    local: Local
    path: Path
    penalty_weight: Float[np.ndarray, "*batch"]
    scales: Float[np.ndarray, "*batch records unknowns"] | None
    status: Any
    iterations: Any
    step_error: Any

    def take(self, lanes: Any) -> "Optimum":
        """Some lanes of a batch. `None` makes a batch of one from a single optimum."""
        parts = jax.tree.map(lambda part: np.asarray(part)[lanes], self[1:])
        return Optimum(self.problem if lanes is None else self.problem.take(lanes), *parts)

    @property
    def params(self) -> Float[np.ndarray, "*batch listed"]:
        return listed(self.problem, self.point.values)

    @property
    def loss(self) -> Any:
        return self.local.assessment.loss

    @property
    def noise(self) -> Float[np.ndarray, "*batch outputs"]:
        return np.sqrt(self.local.assessment.variance)

    @property
    def states(self) -> Float[np.ndarray, "samples states"]:
        return self.problem.segments.by_row(self.path.states)

    @property
    def outputs(self) -> Float[np.ndarray, "samples outputs"]:
        return self.problem.segments.by_row(self.path.outputs[:, 0])

    @property
    def as_start(self) -> Start:
        solver = self.problem.solver
        return Start(self.point.values, self.states, self.scales, solver.widths, solver.stiff)

    @property
    def nearby(self) -> Solver:
        """A solver for points that fit about as well, which do not need far more steps."""
        budget = 2 * self.path.steps.max(axis=-1, keepdims=True) + 100
        return coarser(dataclasses.replace(self.problem.solver, step_budget=budget))


def settle(task: Task, start: Start, *, single_first: bool = False) -> Optimum:
    """The first kind of shooting that succeeds, or else the failure that came closest."""
    asked = task.refinement.shooting
    kinds = [asked == "multiple"] if asked != "auto" else [not single_first, single_first]
    first = _converge(task, start, chained=kinds[0])
    if len(kinds) == 1 or (first.status == Status.OK and not _may_be_false(task, start, first)):
        return first
    if not kinds[0] and deadline.is_late():
        return first
    second = _converge(task, start, chained=kinds[1])
    lower, higher = sorted((first, second), key=lambda optimum: optimum.loss)
    near = higher.loss <= lower.loss + _FALSE_OPTIMUM * task.rows.counts.sum()
    if Status.OK not in (first.status, second.status) and (near or deadline.is_late()):
        return first if kinds[1] else second  # in one piece it has a likelihood; open gaps flatter
    # Where one stalled at a far better fit, the other has found a false optimum.
    return higher if lower.status != Status.OK and higher.status == Status.OK and near else lower


@np.errstate(all="ignore")
def _converge(task: Task, start: Start, *, chained: bool) -> Optimum:
    """Minimise, and again with a finer solver, until the estimate stays where it is."""
    problem, point, path = lay_out(task, start, chained=chained)
    settings = task.settings(problem, start.scales)
    begin = blank(problem, point, _penalty_weight(problem, point, path))
    outcome, allowed = _one_step(problem, begin, path, settings), settings.tolerance
    if not outcome.converged:
        outcome, allowed = _minimise(problem, begin, settings), STEP_ERROR
    error, weight = np.inf, outcome.penalty_weight
    for _ in range(MOST_SOLVERS):
        point, coarse = outcome.point, outcome.best
        if error <= STEP_ERROR or not np.isfinite(coarse.assessment.loss):
            break
        closer = finer(problem.solver, partial(problem.shoot_with, point))
        if closer is None:
            error = error if problem.model.jumps.rounded else 0.0
            break
        problem, path = problem.replace(solver=closer[0]), closer[1]
        if problem.segments.chained and allowed == STEP_ERROR:
            problem = _reweighed(problem, path)
        local = evaluate(problem, point, weight, path)
        step, leeway = step_from(problem, local, settings.scales), inflation(problem, coarse)
        moved = moved_by_finer_solver(problem, outcome, step)
        closed = allowed == STEP_ERROR or local.assessment.penalty < CLOSED
        if outcome.converged and closed and moved < allowed:  # the usual case
            counts = int(outcome.iterations), float(moved)
            point = step.point if is_short(step) else point
            return Optimum(problem, point, local, path, weight, start.scales, Status.OK, *counts)
        # A solver that is too coarse can stall the iteration, so a failure goes on if that shows.
        shift = abs(local.assessment.loss - coarse.assessment.loss)
        spent = outcome.iterations >= settings.iterations
        if not outcome.converged and (shift < STEP_ERROR or spent or deadline.is_late()):
            break
        begin = blank(problem, point, min(weight, _penalty_weight(problem, point, path)))
        outcome = _minimise(problem, begin._replace(iterations=outcome.iterations), settings)
        stderr = np.sqrt(np.abs(np.diagonal(covariance(information(problem, coarse))[0]))) * leeway
        moves = np.abs(listed(problem, outcome.point.values - point.values)) / stderr
        # Sharpening a jump beside a sample can move the curve there a lot, and yet move no loose
        # parameter by its error. Under multiple shooting, `moved` also holds the gaps that reopen.
        least = moved if problem.model.jumps.rounded and not problem.segments.chained else 0
        error, weight = float(np.max(moves[stderr > 0], initial=least)), outcome.penalty_weight
        allowed = STEP_ERROR
    point = outcome.point
    local = evaluate(problem, point, weight, path := problem.shoot(point))
    if not local.assessment.loss < outcome.best.assessment.loss + STEP_ERROR:  # a last step too far
        point, local, path = outcome.best.point, outcome.best, problem.shoot(outcome.best.point)
    status = Status.OK if outcome.converged else Status.NOT_CONVERGED
    status = status if np.isfinite(local.assessment.loss) else Status.DIVERGED
    return Optimum(
        problem, point, local, path, weight, start.scales, status, int(outcome.iterations), error
    )


def moved_by_finer_solver(problem: Problem, coarse: Outcome, step: Step) -> Any:
    """In standard errors, given the finer solver's `step` from the `coarse` one's optimum.

    Along a flat valley, the coarse solver too had a step left that was not worth taking.
    """
    left = np.where(is_short(coarse.step), 0, coarse.step.distance)
    return np.abs(step.distance - left) / inflation(problem, coarse.best)


@np.errstate(all="ignore")
def unimproved(task: Task, start: Start, status: Status) -> Optimum:
    """`start` itself, for a fit that is not worth taking further."""
    problem, point, path = lay_out(task, start, chained=False)
    local = evaluate(problem, point, weight := np.ones(()), path)
    return Optimum(problem, point, local, path, weight, start.scales, status, 0, 0.0)


def _reweighed(problem: Problem, path: Path) -> Problem:
    """A poor start, or a later peak, may overstate a state so that its gaps are open at no cost."""
    again = weighing_gaps(problem, path.states, locally=True)
    return again if (again.gap_weights > _UNDERWEIGHT * problem.gap_weights).any() else problem


def _one_step(problem: Problem, begin: Outcome, path: Path, settings: Settings) -> Outcome:
    """Converged, until the finer solver has checked it, if the start was already the optimum.

    The weak form's usually is, but for the small gaps that its polynomials leave between segments.
    """
    if settings.propose:
        return begin
    local = evaluate(problem, begin.point, begin.penalty_weight, path)
    step = step_from(problem, local, settings.scales)
    near = is_short(step) & (step.distance**2 - local.slack < NEAR**2)
    near &= local.assessment.misfit < WHITE
    return begin._replace(best=local, step=step, iterations=begin.iterations + 1, converged=near)


def lay_out(task: Task, start: Start, *, chained: bool) -> tuple[Problem, Point, Path]:
    """Cut the record, place the nodes, and choose a solver."""
    table, samples = task.table, task.samples
    count = _segment_count(task, start) if chained else 0
    while True:
        length = max(len(samples.times) // count, 2 * max(task.model.orders) + 1) if count else None
        problem = task.problem(length)
        nodes = _nodes(task, problem, start)
        values = start.values.copy()
        starts = values[:, : nodes.shape[1]]
        starts[:] = np.where(np.isnan(starts), nodes[problem.segments.firsts], starts)
        values = np.clip(np.nan_to_num(values), table.low, table.high)
        nodes[problem.segments.firsts] = values[:, : nodes.shape[1]]
        if np.isnan(nodes).any():  # hidden, or in a gap, so guessed by simulation
            run = lay_out(task, Start(values, stiff=start.stiff), chained=False)[2]
            simulated = task.single.segments.by_row(run.states)[problem.segments.node_rows]
            starts = values[problem.segments.record, : nodes.shape[1]]
            nodes = np.where(
                np.isnan(nodes), np.where(np.isfinite(simulated), simulated, starts), nodes
            )
        point = Point(values, nodes)
        solver, path = calibrate(
            task.model, partial(problem.shoot_with, point), stiff=start.stiff, widths=start.widths
        )
        problem = problem.replace(solver=solver)
        if not problem.segments.chained:
            return problem, point, path
        problem = weighing_gaps(problem, path.states)
        if (
            count < _MOST_SEGMENTS
            or length == 2 * max(task.model.orders) + 1
            or not _grows(problem, path)
        ):
            return problem, point, path
        count *= 2


def _minimise(problem: Problem, begin: Outcome, settings: Settings) -> Outcome:
    """An optax optimiser needs the whole loop traced."""
    return (on_host(minimise) if settings.propose else minimise)(problem, begin, settings)


def _nodes(task: Task, problem: Problem, start: Start) -> Float[np.ndarray, "segments states"]:
    rows, states = problem.segments.node_rows, len(task.model.states)
    nodes = np.full((len(rows), states), np.nan) if start.states is None else start.states[rows]
    needed = np.isnan(nodes)
    needed[problem.segments.firsts] &= np.isnan(start.values[:, :states])
    if not needed.any():
        return nodes
    smoothed = design_smoother(task.model, task.samples, rows)(task.samples.outputs)
    return np.where(np.isnan(nodes), smoothed, nodes)


def _segment_count(task: Task, start: Start) -> int:
    """From the distance that the busiest output travels, less what its noise adds."""
    samples = task.samples
    curves, noise = samples.outputs, samples.noise if start.states is None else 0
    curves = curves if start.states is None else start.states[:, list(task.model.output_indices)]
    spreads, travel = np.ma.masked_invalid(curves).std(axis=0).filled(0), 0.0
    for lag in 4 ** np.arange(1 if start.states is not None else 6):
        if lag < len(curves) / 4 and np.isfinite(curves[lag:] - curves[:-lag]).any(axis=0).all():
            squares = np.nanmean((curves[lag:] - curves[:-lag]) ** 2, axis=0) - 2 * noise**2
            clear = (squares > 2 * noise**2) & (spreads > 0)
            travel = max(travel, np.max(np.sqrt(squares[clear]) / spreads[clear], initial=0) / lag)
    fewest = _FEWEST_SEGMENTS * (2 if start.states is None else 1)
    return int(np.clip(travel * len(curves) / TRAVEL, fewest, _MOST_SEGMENTS))


def _grows(problem: Problem, path: Path) -> bool:
    states = path.end.shape[-1]
    transitions = np.nan_to_num(path.end[:, 1 : 1 + states], nan=1e100, posinf=1e100, neginf=1e100)
    some = transitions[:: -(-len(transitions) // _PROBES)]
    return bool(np.quantile(np.abs(np.linalg.eigvals(some)).max(axis=1), 0.75) > _GROWTH)


def _penalty_weight(problem: Problem, point: Point, path: Path) -> float:
    """The weight at which the gaps count as much as the residuals: strong, if the start is good."""
    if not problem.segments.chained:
        return 1.0
    squares = (problem.residuals(path)[0] ** 2).sum(axis=(0, 2)) / problem.spreads
    cost = (problem.gap_weights * problem.gaps(point, path) ** 2).sum()
    enough = 1e3 * len(point.nodes) ** 2
    return float(np.clip(np.nan_to_num(squares.sum() / cost), 1, enough))


def _may_be_false(task: Task, start: Start, found: Optimum) -> bool:
    """Multiple shooting may end above its start. That is looked into unless it fits well."""
    if not found.problem.segments.chained or found.local.assessment.misfit < WHITE:
        return False
    problem, point, path = lay_out(task, start, chained=False)
    return bool(problem.linearise(point, path, 1.0)[0].loss < found.loss - 1)
