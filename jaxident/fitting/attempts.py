"""One attempt at a record: a task, and one route to its estimate.

Whether to try again another way is decided in `revisions`.
"""

import dataclasses
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from jaxident.diagnostics.findings import Failure
from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.weak_form.warnings import coarse_sampling
from jaxident.fitting.solution import Solution, from_estimate, from_optimum
from jaxident.model import Status
from jaxident.progress import progress
from jaxident.search.race import LANES
from jaxident.search.search import Search, search
from jaxident.shooting.covariance import identify
from jaxident.shooting.solve import Optimum, Start, settle
from jaxident.shooting.task import Task

# A search in place of the weak form runs each kind of race once, and must explain this much of
# every output's variance: with few samples, a false optimum can leave residuals that look white.
_BRIEF, _EXPLAINED = 6 * LANES, 0.95


class Route(Enum):
    METHOD = "the method alone"
    REFINE = "the method, then maximum likelihood"
    SEARCH = "the search, then maximum likelihood"
    SECOND_OPINION = "a brief search, in place of the weak form"

    @property
    def searches(self) -> bool:
        return self in (Route.SEARCH, Route.SECOND_OPINION)


class Attempt(NamedTuple):
    """A solver may take a solution `near` by as its start, in place of the method or search."""

    task: Task
    route: Route
    near: Solution | None = None


def is_default(method: Estimator) -> bool:
    """Whether the user left the choice of method to us, so that another may stand in for it."""
    return type(method) is WeakForm and method.window is None and method.degree is None


def solve_alone(attempt: Attempt, method: Estimator, names: Sequence[str]) -> Solution:
    """`names` are those of the listed parameters."""
    task, route, near = attempt
    if near is not None and route is not Route.METHOD:
        return _refined(task, near, names)
    if route is Route.SEARCH:
        return _searched(task, names)
    if route is Route.SECOND_OPINION:
        brief = task.with_settings(budget=task.refinement.budget or _BRIEF)
        found = _searched(brief, names, 1 - _EXPLAINED)
        if found.states is not None:
            found.remarks[:0] = coarse_sampling(task.model, task.samples.starts, found.states)
        return found
    first = first_estimate(task, method, final=route is Route.METHOD)
    usable = route is Route.REFINE and np.isfinite(first.params).all()
    return _refined(task, first, names) if usable else first


def first_estimate(task: Task, method: Estimator, *, final: bool) -> Solution:
    """Unless it is `final`, it need only be near enough for maximum likelihood to go on from."""
    if isinstance(method, WeakForm):
        method = dataclasses.replace(method, interpolation=task.interpolation)
    try:
        tuned, estimate = method.tune_and_estimate(task.model, task.samples.record)
    except InputError:
        if not is_default(method):
            raise
        # Too few times for the weak form may be enough for a simulation.
        unknown = np.full((len(task.model.parameters),) * 2, np.nan)
        return Solution(task, unknown[0], unknown, Status.TOO_FEW_SAMPLES, method.name, {})
    return from_estimate(task, tuned, estimate, judged=final)


def as_start(task: Task, params: Any, states: Any) -> Start:
    """From a first estimate, with any `states` at the samples."""
    values = np.full(task.table.low.shape, np.nan)
    values[:, len(task.model.states) :] = np.asarray(params)
    return Start(values, None if states is None else np.asarray(states, float))


def _searched(task: Task, names: Sequence[str], most_unexplained: float = np.inf) -> Solution:
    return from_optimum(task, *search(task, most_unexplained), names)


def _refined(task: Task, first: Solution, names: Sequence[str]) -> Solution:
    """A failure keeps the values of a first estimate, which are better than where it gave up."""
    with progress("refining"):
        start = first.restart or as_start(task, first.params, first.states)
        single = first.settings.get("shooting") == "single"
        optimum = settle(task, start, single_first=single)
    found = from_optimum(task, optimum, _search_that_stands(first, optimum), names)
    found.method = first.method
    stale = ("solver", "starts", "agreed")
    found.settings = {k: v for k, v in first.settings.items() if k not in stale} | found.settings
    if found.converged or first.is_maximum or len(first.params) != len(found.params):
        return found
    ignored = ", which ignores the bounds" * task.table.bounded
    remark = f"{Failure(found.status)} The values shown are the first estimate's{ignored}."
    kept = {name: getattr(first, name) for name in ("params", "covariance", "noise", "states")}
    return dataclasses.replace(found, **kept, remarks=[*first.remarks, remark])


@np.errstate(all="ignore")
def _search_that_stands(first: Solution, optimum: Optimum) -> Search | None:
    """The search that found `first`, if all its optima are within a standard error of the new one.

    The task has then changed too little for another search to say anything else.
    """
    found = first.search
    if found is None or not (found.certain and first.converged and optimum.status == Status.OK):
        return None
    apart = np.abs(np.vstack([first.params, found.rivals]) - optimum.params)
    identified = identify(optimum.problem, optimum.local)
    if not ((apart <= identified.stderr) | identified.undetermined).all():
        return None
    return found._replace(rivals=found.rivals[:0], behind=found.behind[:0])
