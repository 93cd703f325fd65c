"""Maximum likelihood for many sets of data that differ from a fitted one by their noise alone.

Host level. Each set is a lane of the solver that the fit compiled, so nothing is compiled again.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.integrate.forcing import Forcing, tabulate
from jaxident.model import Estimate, Status
from jaxident.numerics.backend import choose
from jaxident.shooting.batch_plan import loosest, repeated, verdict
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.expansion import Expansion, expand
from jaxident.shooting.gauss_newton import Settings, blank, is_short, minimise, select
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.solve import Optimum
from jaxident.shooting.task import Task

# Iterations in each round. Only the sets that have not converged go on to the next.
_ROUNDS = 1, 3, 12, 100
# Single shooting stands in for the fit's own if it finds the same optimum to this share of a
# standard error, and the same errors to this share of themselves.
_SAME_OPTIMUM, _SAME_ERRORS = 0.3, 0.05


class Route(NamedTuple):
    """One way to fit: a `problem`, and its optimum for the fitted data."""

    problem: Problem
    home: Point
    penalty_weight: float
    expansion: Expansion | None = None


class Refits(NamedTuple):
    """A set that fails on the first of the `routes` takes the next."""

    task: Task
    routes: list[Route]
    settings: Settings

    @staticmethod
    @np.errstate(all="ignore")
    def near(task: Task, optimum: Optimum) -> "Refits":
        own, values = optimum.problem, optimum.point.values
        routes = [Route(own, optimum.point, float(optimum.penalty_weight))]
        step_budget = own.solver.step_budget * np.bincount(own.segments.record).max()
        solver = dataclasses.replace(own.solver, step_budget=step_budget)
        start = Point(values, values[:, : len(task.model.states)])
        if task.refinement.shooting != "multiple":
            single = loosest(task.single.replace(solver=solver), start, optimum.scales)
            stderr = np.sqrt(np.diagonal(covariance(information(own, optimum.local))[0]))
            if single.agrees(listed(own, values), stderr, _SAME_OPTIMUM, _SAME_ERRORS):
                expansion = expand(single.problem, single.point)
                routes.insert(0, Route(single.problem, single.point, 1.0, expansion))
        return Refits(task, routes, task.settings(own, optimum.scales))

    @np.errstate(all="ignore")
    def __call__(
        self,
        outputs: Float[np.ndarray, "sets samples outputs"],
        inputs: Float[np.ndarray, "sets samples inputs"] | None,
    ) -> Estimate:
        """`inputs` are given where they too differ from set to set."""
        count, size = len(outputs), len(listed(self.task.single, self.task.table.low))
        params, spread = np.empty((count, size)), np.empty((count, size, size))
        status = np.full(count, Status.NOT_CONVERGED, np.int32)
        for problem, home, weight, expansion in self.routes:
            if not len(lanes := np.flatnonzero(status)):
                break
            start, approach = repeated(home, len(lanes)), 0.0
            if expansion is not None:
                start, approach = expansion.predict(self._on(problem, outputs, None, lanes))
            for iterations in _ROUNDS:
                own = self._on(problem, outputs, inputs, lanes)
                settings = self.settings._replace(iterations=iterations, approach=approach)
                found = minimise(own, blank(own, start, weight), settings)
                params[lanes] = listed(own, found.point.values)
                spread[lanes], singular = covariance(information(own, found.best))
                status[lanes] = verdict(found, singular)
                if found.converged.all():
                    break
                lanes, found = lanes[~found.converged], select(found, ~found.converged)
                usable, short = np.isfinite(found.best.assessment.loss), is_short(found.step)
                start = choose(np, short, found.step.point, found.best.point)
                start = choose(np, usable, start, home)
                approach, weight = np.where(short, found.step.distance, 0), found.penalty_weight
        return Estimate(params, spread, status)  # pyright: ignore[reportArgumentType]

    def _on(
        self, problem: Problem, outputs: np.ndarray, inputs: np.ndarray | None, lanes: np.ndarray
    ) -> Problem:
        task, forcing = self.task, problem.forcing
        values = np.log(outputs[lanes]) if task.logarithmic else outputs[lanes]
        if inputs is not None:  # laid end to end, as if they were further records
            times, starts = task.samples.times, task.samples.starts
            times, starts = np.tile(times, len(lanes)), np.tile(starts, len(lanes))
            kind = task.refinement.interpolation
            pieces, spans = tabulate(times, np.concatenate(inputs[lanes]), starts, kind)
            forcing = Forcing(pieces, spans.reshape(len(lanes), -1, 2))
        return problem.replace(rows=problem.rows._replace(values=values), forcing=forcing)
