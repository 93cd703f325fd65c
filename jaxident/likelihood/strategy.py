"""Try plans on one record until one succeeds. Host level."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxident.likelihood.kernel import FIRST_TIGHTNESS, Task, conclude, first_guess, search
from jaxident.likelihood.plan import Plan
from jaxident.likelihood.quadratic import Unknowns
from jaxident.likelihood.residuals import widen
from jaxident.likelihood.search import ROUGHNESS, STEP_ERROR, Solution
from jaxident.likelihood.survey import Survey
from jaxident.model import Estimate, Status
from jaxident.numerics.compilation import on_host

_HALVINGS = 2  # between looks at the residuals
_MOST_STEPS = 4_000_000  # across the record
_MOST_SUBSTEPS = 1024  # times the first count
_CELLS = 20_000  # a longer record without inputs is interpolated within cells
_FALSE_OPTIMUM = 0.1  # in log-likelihood for each sample
_SMOOTH = 0.05  # a cell's length, times the fastest rate


class Attempt(NamedTuple):
    """The plan of `task` steps twice as far as the last search did."""

    task: Task
    solution: Solution
    estimate: Estimate

    @property
    def loss(self) -> float:
        return float(self.solution.outcome.evaluation.value)

    def or_else(self, first: Estimate) -> Estimate:
        """The estimate, or after a failure the `first` one under the failure's status."""
        found = self.estimate
        return found if found.ok else dataclasses.replace(first, status=found.status)


def settle(survey: Survey) -> Attempt:
    """The first attempt that succeeds, or else the first failure."""
    failures: list[Attempt] = []
    for each in _surveys(survey):
        for plan in _plans(each):
            tried = attempt(each, plan)
            # Where another plan stalled at a far better fit, this one has found a false optimum.
            reached = min((failure.loss for failure in failures), default=np.inf)
            margin = _FALSE_OPTIMUM * each.outputs.size
            settled = int(tried.estimate.status) in (Status.OK, Status.SINGULAR)
            if settled and tried.loss <= reached + margin:
                return tried
            failures.append(tried)
        if any(np.isfinite(failure.loss) for failure in failures):
            break
    return failures[0]


def attempt(survey: Survey, plan: Plan) -> Attempt:
    """Search, and go on halving the step while that matters and can be afforded."""
    task = Task(survey.model, survey.record, survey.refinement, plan)
    start = at = on_host(first_guess)(task, survey.first)
    tightness, iterations = np.array(FIRST_TIGHTNESS, start.params.dtype), 0
    affordable = min(_MOST_SUBSTEPS, _MOST_STEPS / plan.substeps.sum() / len(plan.layout.knots))
    doubtful = not survey.interpolates or survey.fastest * survey.step > _SMOOTH
    while True:
        solution = on_host(search)(task, at, tightness, task.limits(_HALVINGS))
        iterations += int(solution.outcome.iterations)
        estimate = _assess(task, start, solution)
        halvings = max(int(solution.halvings), 1)
        affordable /= 2**halvings
        if affordable < 2**_HALVINGS:
            break
        if estimate.ok and estimate.diagnostics["step_error"] > STEP_ERROR:
            at, tightness = solution.outcome.at, solution.outcome.tightness
        elif doubtful and int(solution.status) in (Status.DIVERGED, Status.NOT_CONVERGED):
            doubtful = False  # a step that is too long can look like either, so try one shorter
        else:
            break
        task = _finer(task, halvings)
    error, covariance = estimate.diagnostics["step_error"], estimate.covariance
    if estimate.ok and error > STEP_ERROR:
        # The step cannot be made fine enough, so its error joins the statistical one.
        covariance = covariance * (1 + error**2)
    diagnostics = estimate.diagnostics | {"iterations": iterations}
    estimate = dataclasses.replace(estimate, covariance=covariance, diagnostics=diagnostics)
    return Attempt(_finer(task, halvings - 1), solution, estimate)


def _assess(task: Task, start: Unknowns, solution: Solution) -> Estimate:
    """The estimate with its errors widened, and its step error measured by them but not judged."""
    measured = (
        np.isfinite(solution.step_error) and solution.outcome.evaluation.roughness <= ROUGHNESS
    )
    if measured and int(solution.status) == Status.UNRESOLVED:
        solution = solution._replace(status=np.array(Status.OK, np.int32))
    estimate = conclude(task, start, solution, on_host)
    if not estimate.ok:
        return estimate
    estimate = widen(task, solution, estimate)
    error = solution.step_error / np.min(estimate.diagnostics.get("widening", 1))
    return dataclasses.replace(estimate, diagnostics=estimate.diagnostics | {"step_error": error})


def _surveys(survey: Survey) -> Iterator[Survey]:
    """From the first estimate; then from zero, which short segments can often recover from."""
    params = np.asarray(survey.first.params)
    if np.isfinite(params).all():
        yield survey
    blank = dataclasses.replace(survey.first, params=np.zeros_like(params), states=None)
    yield dataclasses.replace(survey, first=blank)


def _finer(task: Task, halvings: int) -> Task:
    plan, factor = task.plan, 2**halvings
    changed = (plan.substeps * factor, plan.widths / factor)
    return task._replace(plan=eqx.tree_at(lambda p: (p.substeps, p.widths), plan, changed))


def _plans(survey: Survey) -> Iterator[Plan]:
    shooting, samples = survey.refinement.shooting, len(survey.times)
    multiple = shooting != "single"
    stride = int(min(samples / _CELLS, _SMOOTH / max(survey.fastest * survey.step, 1e-300)))
    if survey.interpolates and stride > 1:
        yield survey.plan(multiple=multiple, stride=stride)
    yield (plan := survey.plan(multiple=multiple))
    if shooting == "auto" and plan.chained:
        yield survey.plan(multiple=False)
    if survey.fastest * survey.step > 1:
        yield survey.plan(multiple=multiple, stiff=not plan.stiff)
