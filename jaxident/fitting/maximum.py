"""The two steps for one record: starting values, then the likelihood's maximum. Host level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxident.diagnostics.identifiability import Identified, identify
from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.integrate.steady import NO_STEADY_STATE, never_rests
from jaxident.model import Estimate, Model, Record, Status
from jaxident.progress import progress
from jaxident.search.search import AS_GOOD, Found, search
from jaxident.shooting.covariance import listed
from jaxident.shooting.settings import Refinement
from jaxident.shooting.solve import STEP_ERROR, Optimum, Start, settle
from jaxident.shooting.task import Task

Settings = dict[str, bool | int | float | str]

_FIXES = {
    Status.NON_FINITE: "Check that every term is defined on the data.",
    Status.UNEVEN_TIMES: "Tune the method on a record with these times.",
    Status.SINGULAR: "Remove or fix a parameter, give it a prior, or add data.",
    Status.DIVERGED: "Check the equation's signs, or give a guess or bounds in a stable range.",
    Status.NOT_CONVERGED: "Check that the model fits, give a guess, or fit a shorter stretch.",
    Status.UNRESOLVED: "Replace any jump in the equation by a steep tanh.",
}


class Maximum(NamedTuple):
    """`identified` is `None` after a failure, and `found` where there was no search."""

    optimum: Optimum
    identified: Identified | None
    estimate: Estimate
    settings: Settings
    warnings: list[str]
    found: Found | None = None


def searches(model: Model, method: Estimator) -> bool:
    """Whether the search stands in for `method`: the default does so for a model beyond it."""
    default = type(method) is WeakForm and method.window is None and method.degree is None
    return default and not model.is_linear


def first_step(method: Estimator, task: Task, record: Record) -> tuple[Estimator, Estimate | None]:
    """The tuned method and its estimate, or `None` where the search must find the start."""
    if searches(task.model, method):
        return method, None
    try:
        return method.tune_and_estimate(task.model, record)
    except InputError:
        if type(method) is not WeakForm or method.window or method.degree:
            raise
        return method, None  # too few times for the weak form may be enough for a simulation


def as_start(task: Task, first: Estimate) -> Start:
    samples, states = task.samples, len(task.model.states)
    values = np.full(task.table.low.shape, np.nan)
    values[:, states:] = np.asarray(first.params)
    if first.states is None:
        return Start(values)
    return Start(values, np.asarray(first.states, float)[np.cumsum(samples.distinct) - 1])


def locate(task: Task, start: Start | None) -> tuple[Optimum, Found | None]:
    """The optimum near `start`. Without a start, or if that fails, the search's."""
    near = None
    if start is not None and np.isfinite(start.values[:, len(task.model.states) :]).all():
        with progress("refining"):
            near = settle(task, start)
        if near.status == Status.OK or task.refinement.max_iterations:
            return near, None
    try:
        found = search(task)
    except InputError:
        if near is None:
            raise
        return near, None  # beyond the search's limits
    return (near, None) if near and near.loss < found.best.loss - AS_GOOD else (found.best, found)


def maximise(task: Task, start: Start | None, names: Sequence[str] = ()) -> Maximum:
    """`names` are those of the listed parameters, by default the model's."""
    return conclude(task, *locate(task, start), names)


def conclude(task: Task, optimum: Optimum, found: Found | None, names: Sequence[str]) -> Maximum:
    """The estimate at an `optimum`, with errors for white noise. `found` is any search for it."""
    names = names or task.model.parameters
    problem, params = optimum.problem, listed(optimum.problem, optimum.point.values)
    settings = describe(task.refinement, optimum)
    if found is not None:
        settings = {"starts": found.tried, "agreed": found.agreed} | settings
    if optimum.status != Status.OK:
        unknown = np.full((len(names),) * 2, np.nan)
        estimate = Estimate(params, unknown, np.int32(optimum.status))
        why = [NO_STEADY_STATE] if never_rests(task.model, optimum.outputs) else []
        return Maximum(optimum, None, estimate, settings, why or [failure(optimum.status)], found)

    identified = identify(optimum, names)
    covariance, warnings = identified.covariance, list(identified.warnings)
    freedom = np.inf if problem.known.all() else float(problem.noise.freedom.sum())
    if optimum.step_error > STEP_ERROR:
        covariance = covariance * (1 + optimum.step_error**2)
        warnings.append(
            f"The solver's finest step still moved the estimates by {optimum.step_error:.2g} "
            "standard errors, and the errors shown include that. A jump in the equation is the "
            "usual cause."
        )
    lost = identified.undetermined
    covariance = np.where(
        lost[:, None] | lost[None], np.diag(np.where(lost, np.inf, 0)), covariance
    )

    noise = np.sqrt(optimum.local.assessment.variance)
    if task.samples.sigma is not None:
        given = np.sqrt(np.nanmean(np.where(problem.known, task.samples.sigma, 1) ** 2, axis=0))
        noise = np.where(problem.known, given, noise)
    diagnostics = {
        "degrees_of_freedom": freedom,
        "misfit": optimum.local.assessment.misfit,
        "iterations": optimum.iterations,
        "step_error": optimum.step_error,
        "log_likelihood": float(problem.log_likelihood(optimum.path)),
    }
    settings |= {"iterations": optimum.iterations, "log_likelihood": diagnostics["log_likelihood"]}
    status = np.int32(Status.SINGULAR if lost.any() else Status.OK)
    estimate = Estimate(params, covariance, status, optimum.states, noise, diagnostics)
    return Maximum(optimum, identified, estimate, settings, warnings, found)


def failure(status: Status) -> str:
    return f"Refinement failed: {status.message}. {_FIXES.get(status, '')}".strip()


def describe(refinement: Refinement, optimum: Optimum | None = None) -> Settings:
    settings: Settings = {"likelihood": refinement.likelihood}
    if refinement.likelihood == "student-t":
        settings["degrees_of_freedom"] = refinement.degrees_of_freedom
    if (optimiser := refinement.optimiser) is not None:
        settings["optimiser"] = optimiser if isinstance(optimiser, str) else "optax"
    if refinement.priors:
        settings["priors"] = ", ".join(refinement.priors)
    if refinement.start:
        settings["start_known"] = True
    if optimum is not None:
        settings["shooting"] = "multiple" if optimum.problem.segments.chained else "single"
        if optimum.problem.solver.stiff:
            settings["solver"] = "stiff"
    return settings
