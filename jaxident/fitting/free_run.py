"""A fitted model, run freely over one record. Its start is a fit with the parameters fixed."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.integrate.accuracy import calibrate, refinements
from jaxident.integrate.march import Path
from jaxident.model import Model
from jaxident.model.rows import APART
from jaxident.search.starts import Starts
from jaxident.shooting.gauss_newton import Settings, blank, descend
from jaxident.shooting.problem import Point
from jaxident.shooting.rows import as_rows
from jaxident.shooting.segments import cut
from jaxident.shooting.task import Task

Vector = Float[np.ndarray, " n"]

# Solvers have agreed when the outputs change by this share of their range; where jumps are
# rounded, the error falls only as fast as their width.
_AGREED, _AGREED_WITH_JUMPS = 1e-8, 1e-5
_GROWTH = 3  # of the stretch that a start is fitted to
_LOST = 0.5  # a misfit above this share of the outputs' spread means that the run has left them
# Jumps are rounded this much less than usual. The start needs no slope of one that it cannot move.
_NARROWER, _SHARPER = 16, 1e6
_CANDIDATES = 8  # starts of the hidden states


class Run(NamedTuple):
    """`change` is what the last refinement of the solver did, as a share of the states' range.

    `slopes` are the derivatives of the `outputs` along the start and then the parameters.
    `deviations` are the values of any noise formulas.
    """

    states: Float[np.ndarray, "times states"]
    outputs: Float[np.ndarray, "times outputs"]
    slopes: Float[np.ndarray, "times outputs unknowns"]
    change: float
    deviations: Float[np.ndarray, "times outputs"] | None


@dataclass(frozen=True)
class FreeRun:
    """The `task` has one record, and its table fixes every parameter. Call it in float64."""

    task: Task

    @np.errstate(all="ignore")
    def solve(self, model: Model, start: Vector, times: Vector, *, given: bool = False) -> Run:
        """Outputs of `model` at sorted `times`. A `given` start overrides initial conditions."""
        problem, starts = self.task.single, np.arange(len(times)) == 0
        rows = as_rows(times, starts, np.zeros((len(times), 1)), None, problem.likelihoods[:1])
        segments = cut(starts)._replace(joined=np.array([given]))
        problem = problem.replace(model=model, rows=rows, segments=segments)
        begins = self.task.samples.times[:1] if given else self.task.origins
        if given and model.impulses:  # those at the first time are still to come
            begins = begins - APART * (np.abs(times).max() or 1)
        point = Point(np.append(start, self.task.table.low[0, len(start) :])[None], start[None])
        agreed, change, states = _AGREED_WITH_JUMPS if model.jumps.rounded else _AGREED, 0.0, None
        path: Path | None = None
        for path in refinements(
            model, partial(problem.shoot_with, point, begins=begins), 10 * _AGREED
        ):
            before, states = states, np.where(np.isfinite(path.states[0]), path.states[0], np.nan)
            if before is not None:
                sizes = np.fmax.reduce(states, 1) - np.fmin.reduce(states, 1)
                sizes += 1e-6 * np.fmax.reduce(np.abs(states), 1) + 1e-300
                change = float(
                    np.nan_to_num(np.fmax.reduce(np.abs(states - before), 1) / sizes).max()
                )
                if change <= 32 * agreed:  # the finer solver is that much better again
                    break
        assert path is not None
        assert states is not None
        outputs = np.where(np.isfinite(path.outputs[0]), path.outputs[0], np.nan)
        change = max(change, float(path.error.max()))
        deviations = None if path.deviations is None else path.deviations[0, 0].T
        return Run(states.T, outputs[0].T, outputs[1:].T, change, deviations)

    @np.errstate(all="ignore")
    def fit_start(self, count: int, known: list[Vector]) -> Vector:
        """Least squares over a growing part of the first `count` samples, while the model follows.

        `known` are starts worth trying, such as those of the fit.
        """
        task, model = self.task, self.task.model
        states, unknown = len(model.states), ~task.table.fixed[0]
        if not unknown.any():
            return np.zeros(states)
        seen = np.cumsum((~np.isnan(task.samples.outputs[:count])).sum(axis=1))
        if not count or seen[-1] < unknown.sum():
            raise InputError(
                f"Too few samples of {', '.join(model.outputs)} to find the start state. Give "
                "more, or give the state with start=."
            )
        horizon = int(np.searchsorted(seen, min(4 * unknown.sum() + 2, seen[-1]))) + 1
        narrower = np.where(model.jumps.stateless, _SHARPER, _NARROWER)
        best, misfit, carried = None, np.inf, None
        while True:
            part = task.part(np.arange(len(task.samples.times)) < horizon)
            values = _candidates(part, known)
            values = values if carried is None else np.concatenate([carried, values])
            problem = part.single.replace(spreads=task.single.spreads)
            at = Point(values, values[..., :states])
            leader = Point(values[0], values[0, :, :states])
            solver = calibrate(model, partial(problem.shoot_with, leader), 1e-8)[0]
            problem = problem.replace(
                solver=dataclasses.replace(solver, widths=solver.widths / narrower)
            )
            found = descend(problem, blank(problem, at), Settings(30))
            order = np.argsort(found.best.assessment.loss)
            carried = found.point.values[order[:_CANDIDATES]]
            left = np.sqrt(np.max(found.best.assessment.variance[order[0]] / problem.spreads))
            if best is not None and not left <= max(_LOST, 3 * misfit) and horizon > 30 * states:
                return best
            best, misfit = carried[0, 0, :states], left
            if horizon == count:
                return best
            horizon = min(_GROWTH * horizon, count)


def _candidates(task: Task, known: list[Vector]) -> Float[np.ndarray, "lanes 1 unknowns"]:
    """What the data show of the start, with the rest from `known` starts and from draws."""
    starts, table = Starts(task, task.rows), task.table
    states = len(task.model.states)
    values = np.repeat(np.where(table.fixed, table.low, 0)[None], max(len(known), 1), axis=0)
    values[: len(known), 0, :states] = np.reshape(known, (-1, states))
    shown = starts.as_states(starts.opening, values)
    values[..., :states] = np.where(np.isnan(shown), values[..., :states], shown)
    if not np.isnan(shown).any():
        return np.clip(values[:1], table.low, table.high)
    drawn = starts.draw(np.random.default_rng(0), _CANDIDATES)[0]
    return np.clip(np.concatenate([values, drawn])[:_CANDIDATES], table.low, table.high)
